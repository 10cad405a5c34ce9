#!/usr/bin/env python3
"""Measure batsnode, NORM, uftp, udpcast and TCP side by side. Needs root.

Frames, in the namespace lab:
    table     both schedulers and every rival, on four channels
    weak      where batsnode has little to gain: small files, one peer, a fast clean link
    spread    batsnode against the bound, over group sizes, losses and file sizes
    late      a peer that starts after the source has gone
    line      lines of 2 to 5 hops
    fields    unequal networks, one to four hops wide
    one-hop   unequal networks in which the rivals can reach every peer
    measured  groups drawn from the networks of --table
    one       the case of --channel, --size and --mbit

Seconds, with no options for batsnode and the best rate for each rival:
    seconds   in the namespace lab
    wifi      on the 802.11 of ns-3
    peers     the same against TCP, as the group grows
    hard      the same with hidden terminals, slow fading and several hops

    show      print the saved results, put them in the docs, and redraw the plot

The exit code is 1 if a run of batsnode did not deliver, or a case could not be measured.
docs/benchmark.md gives the method.
"""

import argparse
import math
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import Pool
from pathlib import Path

import bench_cases as cases
import bench_results as results
from bench_cases import CLEAN, FAR, MILD, TOOLS, Case, Late, Radio, Timed
from bench_results import Row, by_case_and_tool, in_seconds, over_networks

from batsnode.errors import BatsnodeError
from batsnode.experiment import lab
from batsnode.experiment.lab import TESTBED, TESTBED_BYTES
from batsnode.model import Channel

RIVALS = ("norm-tuned", "udpcast", "uftp")
BROADCASTERS = ("batsnode", "batsnode-usefulness", "norm", *RIVALS)
RACERS = ("batsnode", "tcp", *RIVALS)

_PAPERS = "peers; p0, p1, p2"
_COMPARED = ("tool", "delivered", "frames", "ratio to the bound", "from the source")
_ALONE = ("delivered", "bound", "frames", "ratio to the bound", "worst run")


@dataclass(frozen=True)
class Suite:
    cases: Callable[[argparse.Namespace], Sequence[Case]]
    table: results.Table
    tools: Sequence[str] = ("batsnode",)
    runs: int = 3


def _seeds(args: argparse.Namespace) -> range:
    return range(args.seed, args.seed + args.networks)


SUITES = {
    "table": Suite(
        lambda _: [Case(each) for each in (TESTBED, Channel(9, 0.05, 0.5, 0.1), MILD, CLEAN)],
        by_case_and_tool(_PAPERS, *_COMPARED, "MB on air", "seconds"),
        BROADCASTERS,
        runs=5,
    ),
    "weak": Suite(
        lambda _: cases.weak(),
        by_case_and_tool(_PAPERS, "tool", "delivered", "frames", "seconds", "peak memory, MB"),
        BROADCASTERS,
    ),
    "spread": Suite(lambda args: cases.spread(args.seed), by_case_and_tool(_PAPERS, *_ALONE)),
    "late": Suite(
        lambda _: [Late(Channel(4, 0.05, 0.5, 0.2)), Late(Channel(2, 0.01, 0.1, 0.4))],
        by_case_and_tool(_PAPERS, *_ALONE),
    ),
    "line": Suite(
        lambda _: [*(cases.line(*[0.2] * n) for n in range(2, 6)), cases.line(0.5, 0.1, 0.3)],
        by_case_and_tool("hops; loss of each", *_ALONE),
    ),
    "fields": Suite(lambda args: list(map(cases.drawn_field, _seeds(args))), over_networks, runs=1),
    "one-hop": Suite(
        lambda args: [cases.drawn_field(seed, hops=1) for seed in _seeds(args)[:3]],
        by_case_and_tool("network", *_COMPARED),
        ("batsnode", *RIVALS),
    ),
    "measured": Suite(
        lambda args: [cases.drawn_group(args.table[s % len(args.table)], s) for s in _seeds(args)],
        over_networks,
        runs=1,
    ),
    "one": Suite(
        lambda args: [Case(args.channel, args.size, args.mbit)],
        by_case_and_tool(_PAPERS, *_COMPARED, "MB on air", "seconds", "peak memory, MB"),
        BROADCASTERS,
    ),
    "seconds": Suite(
        lambda _: [Timed(each, 5_000_000, 20) for each in (CLEAN, MILD, TESTBED)],
        in_seconds(_PAPERS),
        RACERS,
    ),
    "wifi": Suite(
        lambda _: [cases.near(3), cases.far(3), cases.access_point(3, FAR, phy=24)],
        in_seconds("site; peers"),
        RACERS,
    ),
    "peers": Suite(
        lambda _: [
            *map(cases.near, (1, 2, 3)),
            *map(cases.far, (1, 2)),
            *map(cases.access_point, (1, 2, 3)),
        ],
        in_seconds("site; peers"),
        ("batsnode", "tcp"),
    ),
    "hard": Suite(
        lambda _: cases.hard_sites(),
        by_case_and_tool("site; peers", "delivered", "frames", "seconds"),
    ),
}

Job = tuple[str, Case, str, int]
"""Suite, case, tool and seed."""


def measure(job: Job) -> Row:
    suite, case, tool, seed = job
    folder = Path(tempfile.mkdtemp(prefix="batsnode-bench-"))
    keep = False
    try:
        with _unwinding_on_sigterm():
            result = case.run(TOOLS[tool](case), folder, seed)
        delivered = result.delivered == case.channel.peers and not any(result.exit_codes.values())
        keep = not delivered and tool.startswith("batsnode")
    finally:
        if not keep:
            shutil.rmtree(folder)
    mbit = case.mbit if _needs_rate(case, tool) else 0
    outcome = f"{result.seconds:.2f} s" if delivered else f"FAILED, {result.delivered} delivered"
    ratio = f", {result.frames / case.bound:.3f} x the bound" if case.bound else ""
    logs = f"; exit codes {result.exit_codes}, logs in {folder}" * keep
    told = f" at {mbit:g} Mbit/s" * bool(mbit)
    print(
        f"{case.name}: {tool}{told}: {outcome}, {result.frames} frames{ratio}{logs}",
        file=sys.stderr,
    )
    counts = round(case.bound), result.source_frames, result.frames, result.octets
    memory = max(result.peak_memory.values(), default=0)
    return Row(suite, case.name, tool, delivered, *counts, round(result.seconds, 2), memory, mbit)


def _needs_rate(case: Case, tool: str) -> bool:
    return isinstance(case, Radio) and tool not in ("batsnode", "tcp")


def _at_best_rate(suite: str, case: Radio, tool: str) -> Radio:
    """One run at each rate chooses it. Those runs are not kept, so that luck is not."""

    def seconds(candidate: Radio) -> float:
        row = measure((suite, candidate, tool, 0))
        return row.seconds if row.delivered else math.inf

    return min(case.surveyed().at_each_rate(), key=seconds)


def _runs_or_none(suite: str, case: Case, tool: str, runs: int) -> list[Row]:
    """A lab that fails in one case must not cost the results of the others."""
    try:
        return _runs(suite, case, tool, runs)
    except lab.LabError as error:
        print(f"error: {tool} is not measured: {error}", file=sys.stderr)
        return []


def _runs(suite: str, case: Case, tool: str, runs: int) -> list[Row]:
    if _needs_rate(case, tool):
        with _unwinding_on_sigterm():
            case = _at_best_rate(suite, case, tool)
    rows = []
    for seed in range(1, runs + 1):
        rows.append(measure((suite, case, tool, seed)))
        # A failure takes until the limit, so a race gives up on a rival that fails twice.
        if isinstance(case, Timed) and tool != "batsnode" and [r.delivered for r in rows] == [0, 0]:
            break
    return rows


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """A pool ends its workers with SIGTERM, which must still take their labs down.

    Only while there is work: an idle worker that has a handler can sleep through the signal.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _leave_ctrl_c_to_the_parent() -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # the tools would inherit SIG_IGN


def show(suites: Sequence[str]) -> None:
    saved = results.load()
    for name in suites:
        if rows := [row for row in saved if row.suite == name]:
            table = SUITES[name].table(rows)
            print(f"\n{name}\n\n{table}")
            results.put_in_docs(name, table)
    if "table" in suites:
        results.draw(saved)


def channel(text: str) -> Channel:
    peers, p0, p1, p2 = text.split(",")
    return Channel(int(peers), float(p0), float(p1), float(p2))


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("suite", choices=[*SUITES, "show"], metavar="SUITE")
    add("--tool", choices=TOOLS, action="append", help="only this tool; may be repeated")
    add("--case", default="", metavar="TEXT", help="only the cases whose names begin so")
    add("--runs", type=int, help="of each case and tool (default: 1 to 5, by suite)")
    add("--jobs", type=int, default=1, help="labs side by side; more than one spoils the times")
    add("--save", action="store_true", help="keep the results, and put their table in the docs")
    add("--seed", type=int, default=1, help="draws the cases of spread, and the first network")
    add("--networks", type=int, default=20, help="of fields and measured (default: 20)")
    add("--table", type=Path, nargs="+", metavar="JSON", help="the networks of measured")
    add("--channel", type=channel, default=TESTBED, metavar="PEERS,P0,P1,P2")
    add("--size", type=int, default=TESTBED_BYTES, metavar="BYTES")
    add("--mbit", type=float, default=5)
    args = parser.parse_args()
    if args.suite == "show":
        return args
    suite = SUITES[args.suite]
    args.runs = suite.runs if args.runs is None else args.runs
    if min(args.runs, args.jobs, args.size, args.mbit, args.networks) <= 0:
        parser.error("--runs, --jobs, --networks, --size and --mbit must be above 0")
    if args.suite in ("spread", "late", "line") and args.tool not in (None, ["batsnode"]):
        parser.error(f"{args.suite} is for batsnode alone; drop --tool")
    if (args.suite == "measured") != bool(args.table):
        parser.error("measured needs --table, and no other suite takes it")
    args.cases = [case for case in suite.cases(args) if case.name.startswith(args.case)]
    if not args.cases:
        parser.error(f"no case of {args.suite} begins with {args.case!r}")
    if args.jobs > 1 and isinstance(args.cases[0], Timed):
        parser.error(f"{args.suite} measures time, so its runs take turns; drop --jobs")
    return args


def main() -> int:
    args = _arguments()
    if args.suite == "show":
        show(list(SUITES))
        return 0
    tools = args.tool or SUITES[args.suite].tools
    for tool in tools:
        lab.require_tool(TOOLS[tool](Case(TESTBED)))
    jobs = [(args.suite, case, tool, args.runs) for case in args.cases for tool in tools]
    with Pool(args.jobs, _leave_ctrl_c_to_the_parent) as pool, _unwinding_on_sigterm():
        measured = pool.starmap(_runs_or_none, jobs, chunksize=1)
    rows = [row for runs in measured for row in runs]
    if args.save:
        results.save(rows)
        show([args.suite])
    else:
        print(SUITES[args.suite].table(rows))
    has_failed = any(row.tool.startswith("batsnode") and not row.delivered for row in rows)
    return int(has_failed or not all(measured))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except BatsnodeError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
