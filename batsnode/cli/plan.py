"""`batsnode plan`: the paper's analysis for one file and channel, or the bound for any links."""

from pathlib import Path
from typing import Annotated, Any

from batsnode.cli import research
from batsnode.cli.console import escape, print_json, say
from batsnode.cli.research import PROTOCOL, option
from batsnode.errors import UsageError
from batsnode.model import Analysis, Channel, fewest_frames, fewest_source_frames
from batsnode.settings import values
from batsnode.settings.nodes import MAX_BATCH_SIZE

_DEFAULTS = {"packets": 2083, "peers": 3, "p0": 0.05, "p1": 0.5, "p2": 0.2, "batch_size": 16}
_MOST_BATCHES = 10**12
_VISIBLE_SHARE = 5e-5

_PARSERS: dict[str, values.Parser[Any]] = {
    "packets": values.whole_number(1, 10**9),
    "peers": values.whole_number(1, 10**6),
    "p0": values.parse_probability,
    "p1": values.parse_probability,
    "p2": values.parse_probability,
    "batch_size": values.whole_number(1, MAX_BATCH_SIZE),
    "batches": values.whole_number(1, _MOST_BATCHES),
    "objective": values.one_of("total", "source"),
    "model": values.one_of("paper", "corrected"),
    "epsilon": values.parse_number,
    "overhead": values.parse_probability,
}


def option_parsers() -> dict[str, values.Parser[Any]]:
    return _PARSERS


def plan(
    packets: research.Packets = None,
    peers: research.Peers = None,
    p0: research.P0 = None,
    p1: research.P1 = None,
    p2: research.P2 = None,
    batch_size: Annotated[
        str | None, option("M", "Packets in a batch. Default: 16.", PROTOCOL)
    ] = None,
    objective: research.ObjectiveName = None,
    batches: research.Batches = None,
    model: Annotated[
        str | None,
        option("NAME", "Whether the paper's errors are mended. Default: corrected.", PROTOCOL),
    ] = None,
    epsilon: Annotated[
        str | None,
        option(
            "P",
            "Risk that the group hears too little: above 0, up to 0.5. Default: 1e-6.",
            PROTOCOL,
        ),
    ] = None,
    overhead: Annotated[
        str | None, option("ETA", "The code's assumed overhead. Default: 0.01.", PROTOCOL)
    ] = None,
    json: research.Json = False,
    links: research.Links = None,
) -> None:
    """Work out the paper's analysis: batches, frames, ranks and degrees.

    With no options: the paper's testbed. With --links: the fewest frames that any protocol needs
    on those links, and each node's share of them.

    Example: batsnode plan --packets 5000 --peers 5 --p2 0.1
    """
    texts = {"packets": packets, "peers": peers, "p0": p0, "p1": p1, "p2": p2}
    texts |= {"batch_size": batch_size, "objective": objective, "batches": batches}
    texts |= {"model": model, "epsilon": epsilon, "overhead": overhead}
    given: dict[str, Any] = _DEFAULTS | research.parse_given(texts, _PARSERS)
    if links is not None:
        for name, text in texts.items():
            if text is not None and name != "packets":
                flag = name.replace("_", "-")
                raise UsageError(f"--{flag}: that is for the paper's channel; drop it or --links")
        _plan_links(links, given["packets"], json)
        return
    channel = Channel(given["peers"], given["p0"], given["p1"], given["p2"])
    tuning = {name: given[name] for name in ("model", "epsilon", "overhead") if name in given}
    analysis = Analysis(given["packets"], given["batch_size"], channel, **tuning)
    if analysis.max_batches > _MOST_BATCHES:
        raise UsageError("p0 and p1 let almost nothing through; lower one of them")

    answer = _work_out(analysis, given.get("objective", "total"), given.get("batches"))
    if json:
        print_json(answer)
    else:
        _show(answer)
    if not answer["feasible"]:
        say(
            f"n = {answer['batches']} is infeasible: by this model no phase 2 lets every peer "
            f"decode; the least feasible n is {answer['least_feasible_batches']}"
        )
    elif answer["batches"] < analysis.min_batches:
        say(f"n is below n_l = {analysis.min_batches}: the group as a whole may hear too little")


def _plan_links(path: Path, packets: int, json: bool) -> None:
    from batsnode.experiment.simulator.link_file import read_links

    links = read_links(path)
    try:
        bound = links.table.bound(links.peers)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    total, shares = round(packets * bound.frames_per_packet), bound.shares
    sent = {name: round(packets * frames) for name, frames in bound.sends.items()}
    if json:
        answer = {"packets": packets, "peers": len(links.peers), "links": str(path)}
        answer |= {"p0": links.table.common_loss, "bound": total, "bound_exact": bound.exact}
        print_json(answer | {"bound_shares": shares, "sent": sent})
        return
    print(escape(f"{packets} packets to {len(links.peers)} peer(s); links from {path}"))
    print(f"The lower bound is {total} frames, or {bound.frames_per_packet:.3f} for each packet.")
    if not bound.exact:
        print(research.SEARCHED)
    print()
    research.print_table(
        ("node", "frames", "share"),
        ((name, str(frames), f"{shares[name]:.1%}") for name, frames in sent.items()),
    )


def _work_out(analysis: Analysis, objective: Any, batches: int | None) -> dict[str, Any]:
    chosen = analysis.plan(objective, batches)
    batches, repair, channel = chosen.batches, chosen.repair_frames, analysis.channel
    return {
        "packets": analysis.packets,
        "peers": channel.peers,
        "p0": channel.common_loss,
        "p1": channel.source_loss,
        "p2": channel.peer_loss,
        "batch_size": analysis.batch_size,
        "model": analysis.model,
        "epsilon": analysis.epsilon,
        "overhead": analysis.overhead,
        "min_batches": analysis.min_batches,
        "max_batches": analysis.max_batches,
        "best_batches": analysis.best_batches,
        "least_feasible_batches": analysis.least_feasible_batches,
        "batches": batches,
        "feasible": repair is not None,
        "source": batches * analysis.batch_size,
        "repair": repair,
        "total": analysis.total_frames(batches),
        "heard": None if repair is None else round(analysis.heard_frames(repair), 1),
        "redundant": None
        if repair is None
        else round(analysis.redundant_frames(batches, repair), 1),
        "bound": round(fewest_frames(analysis.packets, channel)),
        "source_bound": round(fewest_source_frames(analysis.packets, channel)),
        "rank_distribution": None if repair is None else chosen.rank_distribution,
        "approximate_rank_distribution": analysis.approximate_rank_distribution(),
        "degree_distribution": analysis.degree_distribution(chosen.rank_distribution),
    }


def _show(answer: dict[str, Any]) -> None:
    print(
        "{packets} packets in batches of {batch_size} to {peers} peer(s); "
        "p0 = {p0:g}, p1 = {p1:g}, p2 = {p2:g}; {model} model\n".format(**answer)
    )
    quantities = (
        ("n_l", "fewest batches of which the group hears enough", "min_batches"),
        ("n_u", "batches that need no phase 2", "max_batches"),
        ("n*", "batches for the fewest frames in total", "best_batches"),
        ("n", "batches in this plan", "batches"),
        ("nM", "frames of phase 1", "source"),
        ("T", "frames of phase 2", "repair"),
        ("P(T)", "of those, heard by one peer", "heard"),
        ("R(T)", "of those, redundant", "redundant"),
        ("nM + T", "frames in total", "total"),
        ("", "lower bound on the total, for any protocol", "bound"),
        ("", "lower bound on the source's frames", "source_bound"),
    )
    research.print_table(
        ("symbol", "meaning", "value"),
        (
            (symbol, meaning, "infeasible" if answer[key] is None else str(answer[key]))
            for symbol, meaning, key in quantities
        ),
        left=2,
    )
    approximate = answer["approximate_rank_distribution"]
    exact = answer["rank_distribution"]
    print()
    research.print_table(
        ("rank", "share of batches", "approximation"),
        (
            (str(rank), f"{exact[rank]:.4f}" if exact else "-", f"{share:.4f}")
            for rank, share in enumerate(approximate)
            if max(share, exact[rank] if exact else 0) >= _VISIBLE_SHARE
        ),
        left=0,
    )
    print()
    research.print_table(
        ("degree", "share of batches"),
        (
            (str(degree), f"{share:.4f}")
            for degree, share in answer["degree_distribution"].items()
            if share >= _VISIBLE_SHARE
        ),
        left=0,
    )
