#!/usr/bin/env python3
"""Measure whole transfers in the namespace lab. docs/benchmark.md has a result.

With no part named it runs the codec's benchmark too, so one run prints every ratio. It needs
root, nftables, uftp on PATH and 5 GB under TMPDIR; `streams` runs on loopback and needs no root.
Exits 1 if a figure misses its limit.
"""

import argparse
import statistics
import sys
from collections.abc import Callable, Iterator

import bench_codec
import bench_streams
from bench_codec import Figure

from batsnode.errors import BatsnodeError
from batsnode.experiment.lab import TESTBED, TESTBED_BYTES, Batsnode, Lab, Result, Tool, Trial, Uftp
from batsnode.experiment.lab.tools import PACKET_BYTES
from batsnode.model import Channel, fewest_frames

MB = 10**6
CLEAN = Channel(3, 0.0, 0.0, 0.0)


def transfer(
    tool: Tool,
    channel: Channel,
    size: int,
    mbit: float,
    prepare: Callable[[Lab], None] = lambda lab: None,
) -> Result:
    with Trial(tool, channel, mbit=mbit, size=size) as trial:
        prepare(trial.lab)
        trial.start_peers()
        trial.start_source()
        trial.wait(limit=120 + size / MB)
        result = trial.result()
        if result.delivered < channel.peers:
            sys.exit(f"{tool} delivered {size:,} bytes to only {result.delivered} peers")
        if any(map(trial.lab.queue_drops, trial.lab.hosts)):
            sys.exit(f"{tool} lost frames in a host's own queue")
        return result


def at_most(what: str, measured: str, ratio: float, limit: float) -> Figure:
    return Figure(what, f"{measured}; ratio {ratio:.3f} (limit {limit})", ratio <= limit)


def socket(options: argparse.Namespace) -> Iterator[Figure]:
    ways = {"no options": Batsnode(is_told=False), "uftp's packets": Batsnode()}
    turns = [
        [transfer(tool, CLEAN, 100 * MB, 400).seconds for tool in (*ways.values(), Uftp())]
        for _ in range(options.runs)
    ]
    *times, theirs = map(statistics.median, zip(*turns, strict=True))
    for way, ours in zip(ways, times, strict=True):
        measured = f"{ours:.2f} s; uftp {theirs:.2f} s"
        yield at_most(f"100 MB, 400 Mbit/s, {way}", measured, ours / theirs, 1.3)


def frames(options: argparse.Namespace) -> Iterator[Figure]:
    results = [transfer(Batsnode(), TESTBED, 100 * MB, options.mbit) for _ in range(options.runs)]
    sent = statistics.median(result.frames for result in results)
    bound = fewest_frames(100 * MB // PACKET_BYTES, TESTBED)
    measured = f"{sent:,.0f} frames; the bound {bound:,.0f}"
    yield at_most(f"100 MB, testbed, {options.mbit:g} Mbit/s", measured, sent / bound, 1.05)


def scale(options: argparse.Namespace) -> Iterator[Figure]:
    small, large = (transfer(Batsnode(), TESTBED, n * MB, options.mbit) for n in (100, 1000))
    measured = f"{large.seconds:.1f} s; {small.seconds:.1f} s"
    yield at_most("1 GB against 100 MB, time", measured, large.seconds / small.seconds, 11)
    yield from memory("1 GB against 100 MB", large.peak_memory, small.peak_memory)


def streams(_options: argparse.Namespace) -> Iterator[Figure]:
    small, large = (bench_streams.peak_memories(n * MB) for n in (200, 2000))
    yield from memory("stream, 2 GB against 200 MB", large, small)
    delays = bench_streams.line_delays(20)
    measured = f"at worst {max(delays):.2f} s (limit 1); median {statistics.median(delays):.2f} s"
    yield Figure("stream, delay of 20 single lines", measured, max(delays) <= 1)


def memory(what: str, large: dict[str, int], small: dict[str, int]) -> Iterator[Figure]:
    for host, peak in large.items():
        usual = small[host]
        measured = f"{peak / MB:.0f} MB (limit 300); {usual / MB:.0f} MB"
        figure = at_most(f"{what}, memory of {host}", measured, peak / usual, 1.3)
        yield figure._replace(passed=figure.passed and peak < 300 * MB)


def radio(options: argparse.Namespace) -> Iterator[Figure]:
    def throttle(lab: Lab) -> None:
        for host in lab.hosts:
            lab.throttle(host, 1)

    turns = [
        [
            transfer(Batsnode(), TESTBED, TESTBED_BYTES, 5, throttle).frames,
            transfer(Batsnode(), TESTBED, TESTBED_BYTES, 5).frames,
        ]
        for _ in range(options.runs)
    ]
    slow, usual = map(statistics.median, zip(*turns, strict=True))
    measured = f"{slow:,.0f} frames; usually {usual:,.0f}"
    yield at_most("1 Mbit/s cards, --rate 5M", measured, slow / usual, 1.15)


def codec(_options: argparse.Namespace) -> Iterator[Figure]:
    for part in (bench_codec.kernel, bench_codec.speed, bench_codec.overhead):
        yield from part()


def run_parts(
    parser: argparse.ArgumentParser, *parts: Callable[[argparse.Namespace], Iterator[Figure]]
) -> int:
    """Print the figures of the parts that the command line names. Returns the exit code."""
    named = {part.__name__: part for part in parts}
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(named)}; default: all")
    parser.add_argument("--runs", type=int, default=3, help="for a median (default: 3)")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(named):
        parser.error(f"no part is called {unknown.pop()!r}: choose from {', '.join(named)}")
    if options.runs < 1:
        parser.error("--runs must be above 0")
    print(bench_codec.processor(), flush=True)
    missed = False
    try:
        for name in options.parts or named:
            for figure in named[name](options):
                verdict = "" if figure.passed else "  MISSED"
                print(f"{figure.what:36} {figure.measured}{verdict}", flush=True)
                missed |= not figure.passed
    except BatsnodeError as error:
        sys.exit(f"error: {error}")
    return int(missed)


def rate(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError("give Mbit/s above 0")
    return float(text)


if __name__ == "__main__":
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--mbit", type=rate, default=100, help="on lossy links (default: 100)")
    sys.exit(run_parts(command, codec, socket, frames, scale, streams, radio))
