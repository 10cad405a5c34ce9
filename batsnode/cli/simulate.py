"""`batsnode simulate`: the protocol, or one of the paper's baselines, on a virtual clock."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from batsnode.cli import research
from batsnode.cli.console import escape, print_json, say
from batsnode.cli.research import CHANNEL, MEDIUM, PROTOCOL, RUNS, option, switch
from batsnode.errors import UsageError
from batsnode.settings import values

if TYPE_CHECKING:
    from batsnode.experiment.simulator.results import Summary
    from batsnode.experiment.simulator.scenario import Scenario

_REASONS_SHOWN = 3


def option_parsers() -> dict[str, values.Parser[Any]]:
    from batsnode.experiment.simulator.scenario import PARSERS
    from batsnode.experiment.simulator.sweep import parse_runs, parse_seed

    return PARSERS | {"runs": parse_runs, "seed": parse_seed, "jobs": research.parse_jobs}


def simulate(
    packets: research.Packets = None,
    peers: research.Peers = None,
    p0: research.P0 = None,
    p1: research.P1 = None,
    p2: research.P2 = None,
    burst: Annotated[
        str | None,
        option(
            "FRAMES",
            "Lose frames in runs of this mean length, 1 or more. Default: independently.",
            CHANNEL,
        ),
    ] = None,
    links: research.Links = None,
    scheme: Annotated[
        str | None, option("NAME", "The protocol, or a baseline. Default: two-phase.", PROTOCOL)
    ] = None,
    scheduler: Annotated[
        str | None,
        option("NAME", "Who sends what; usefulness is the paper's. Default: informed.", PROTOCOL),
    ] = None,
    objective: research.ObjectiveName = None,
    batches: research.Batches = None,
    batch_size: Annotated[
        str | None, option("M", "Packets in a batch. Default: the scheduler's choice.", PROTOCOL)
    ] = None,
    packet_size: Annotated[
        str | None, option("BYTES", "Payload of a frame. Default: 1000.", PROTOCOL)
    ] = None,
    rate: Annotated[
        str | None,
        option(
            "BIT/S",
            "The most that the group may send; auto needs --capacity. Default: 5M.",
            PROTOCOL,
        ),
    ] = None,
    no_uplink: Annotated[
        bool, switch("--no-uplink", "The source cannot hear the peers.", PROTOCOL)
    ] = False,
    plan_peers: Annotated[
        str | None, option("K", "Tell the source this many peers. Default: the truth.", PROTOCOL)
    ] = None,
    overhead: Annotated[
        str | None, option("ETA", "Of the baselines' erasure code. Default: 0.01.", PROTOCOL)
    ] = None,
    runs: Annotated[str | None, option("N", "Runs to average. Default: 10.", RUNS)] = None,
    seed: Annotated[str | None, option("N", "One seed gives one result. Default: 1.", RUNS)] = None,
    jobs: research.Jobs = None,
    log_dir: Annotated[
        Path | None,
        option("DIR", "Write each node's log to DIR/run-N/NAME.jsonl. Default: no logs.", RUNS),
    ] = None,
    json: research.Json = False,
    field: Annotated[
        str | None,
        option(
            "SEED",
            "Strew the nodes over a field, drawn from this number. Default: no field.",
            CHANNEL,
        ),
    ] = None,
    hops: Annotated[
        str | None, option("N", "The field's width. Default: drawn from 1 to 4.", CHANNEL)
    ] = None,
    fade: Annotated[
        str | None, option("TIME", "How long the field's fades last. Default: one frame.", CHANNEL)
    ] = None,
    loss_by_size: Annotated[
        bool, switch("--loss-by-size", "Lose short frames less often than full ones.", CHANNEL)
    ] = False,
    capacity: Annotated[
        str | None, option("BIT/S", "What the medium carries. Default: 1.06 x --rate.", MEDIUM)
    ] = None,
    queue: Annotated[
        str | None, option("BYTES", "What may wait for the medium. Default: 256KiB.", MEDIUM)
    ] = None,
    delay: Annotated[
        str | None, option("TIME", "Until a frame's hearers act on it. Default: 1ms.", MEDIUM)
    ] = None,
    back_pressure: Annotated[
        bool, switch("--back-pressure", "Each node has a radio that holds it back.", MEDIUM)
    ] = False,
    hidden_terminals: Annotated[
        bool, switch("--hidden-terminals", "Nodes that cannot sense each other collide.", MEDIUM)
    ] = False,
) -> None:
    """Run the real source and peers on a virtual clock, and report means over several runs.

    With no options: the paper's testbed. Exits with 1 if a run does not deliver to every peer.

    Example: batsnode simulate --field 7 --runs 5
    """
    from batsnode.experiment.simulator import sweep
    from batsnode.experiment.simulator.link_file import read_links
    from batsnode.experiment.simulator.scenario import Scenario
    from batsnode.experiment.simulator.workers import simulate_all

    texts = {"packets": packets, "peers": peers, "p0": p0, "p1": p1, "p2": p2, "burst": burst}
    texts |= {"scheme": scheme, "scheduler": scheduler, "objective": objective, "rate": rate}
    texts |= {"batches": batches, "batch_size": batch_size, "packet_size": packet_size}
    texts |= {"plan_peers": plan_peers, "overhead": overhead}
    texts |= {"field": field, "hops": hops, "fade": fade}
    texts |= {"capacity": capacity, "queue": queue, "delay": delay}
    parsers = option_parsers()
    given = research.parse_given(texts, parsers)
    given |= {"no_uplink": no_uplink, "loss_by_size": loss_by_size}
    given |= {"back_pressure": back_pressure, "hidden_terminals": hidden_terminals}
    if links is not None:
        given["links"] = read_links(links)
    scenario = Scenario.from_given(given)
    repeats = {"runs": sweep.DEFAULT_RUNS, "seed": sweep.DEFAULT_SEED} | research.parse_given(
        {"runs": runs, "seed": seed, "jobs": jobs}, parsers
    )
    if log_dir is not None:
        _prepare_log_dir(log_dir, scenario)

    with research.run_progress(repeats["runs"]) as advance:
        (summary,) = simulate_all(
            [scenario],
            repeats["runs"],
            repeats["seed"],
            jobs=repeats.get("jobs"),
            log_dir=log_dir,
            on_run=advance,
        )
    if json:
        bound, optimum = scenario.bound, scenario.optimum
        context = {
            "parameters": scenario.parameters(),
            "seed": repeats["seed"],
            "bound": bound and round(bound),
            "against_bound": sweep.against_bound(scenario, summary),
            "bound_exact": optimum.exact if optimum else bound and True,
            "bound_shares": optimum and optimum.shares,
        }
        print_json(asdict(summary) | context)
    else:
        _show(scenario, summary)
    reasons = Counter(summary.failures).most_common()
    for reason, count in reasons[:_REASONS_SHOWN]:
        say(f"{count} of {summary.runs} runs failed: {reason}")
    if others := sum(count for _, count in reasons[_REASONS_SHOWN:]):
        say(f"{others} more failed; --json lists every reason")
    if summary.failures:
        raise typer.Exit(1)


def _prepare_log_dir(log_dir: Path, scenario: "Scenario") -> None:
    if scenario.scheme != "two-phase":
        raise UsageError(f"--log-dir: the {scenario.scheme} scheme has no nodes; leave it out")
    try:
        log_dir.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"--log-dir: cannot make {log_dir}: {error.strerror}") from None
    if any(log_dir.glob("run-*/*.jsonl")):
        raise UsageError(f"--log-dir: {log_dir} holds earlier runs; remove them or choose another")


def _show(scenario: "Scenario", summary: "Summary") -> None:
    from batsnode.experiment.simulator.results import MEASURES

    method = f", {scenario.scheduler} scheduler" if scenario.scheme == "two-phase" else ""
    losses = f"p0 = {scenario.p0:g}, p1 = {scenario.p1:g}, p2 = {scenario.p2:g}"
    channel = f"links from {scenario.links}" if scenario.links else losses
    if scenario.field is not None:
        channel = f"field {scenario.field}, {scenario.parameters()['hops']} hop(s) wide"
    bursts = f", in bursts of {scenario.burst:g}" if scenario.burst else ""
    print(f"{scenario.scheme}{method}: {summary.delivered} of {summary.runs} runs delivered")
    group = f"{scenario.packets} packets to {len(scenario.peer_names)} peer(s)"
    print(escape(f"{group}; {channel}{bursts}"))
    if not summary.delivered:
        return

    def cell(name: str, value: float | None, sign: str = "") -> str:
        style = {"overhead": ".2%", "seconds": ".2f"}.get(name, ".1f")
        return "-" if value is None else sign + format(value, style)

    print()
    research.print_table(
        ("", "mean", "95 % interval"),
        (
            (meaning, cell(name, summary.mean[name]), cell(name, summary.ci95[name], "+/- "))
            for name, meaning in MEASURES.items()
        ),
    )
    if scenario.bound and (total := summary.mean["total"]):
        print(f"\nThat is {total / scenario.bound:.3f} x the lower bound of {scenario.bound:.0f}.")
    if scenario.optimum and not scenario.optimum.exact:
        print(research.SEARCHED)
    if scenario.optimum and summary.sent:
        _show_shares(summary.sent, scenario.optimum.shares)


def _show_shares(sent: dict[str, float], at_bound: dict[str, float]) -> None:
    total = sum(sent.values())
    print()
    research.print_table(
        ("node", "frames", "share", "share at the bound"),
        (
            (name, f"{frames:.0f}", f"{frames / total:.1%}", f"{at_bound[name]:.1%}")
            for name, frames in sent.items()
        ),
    )
