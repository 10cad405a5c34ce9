#!/usr/bin/env python3
"""Measure how batsnode finds the rate, and what it leaves to others. Needs root and ping.

The medium is the namespace lab's: one queue of 256 kB that never pushes back, like an access
point's. Exits 1 if a figure misses its limit. docs/benchmark.md has a result.
"""

import argparse
import re
import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from subprocess import DEVNULL

from bench_codec import Figure
from bench_transfer import CLEAN, at_most, rate, run_parts

from batsnode.experiment.lab import INTERFACE, SOURCE, TESTBED, Batsnode, Lab, Result, Trial, tcpcp
from batsnode.experiment.lab.medium import AIR
from batsnode.experiment.lab.trial import HEADROOM, random_file
from batsnode.model import Channel, fewest_frames

AUTO = Batsnode(is_told=False)
SECONDS = 5
"""The shortest transfer that the limits are for."""
_SETTLED = 0.2
_SAMPLE_SECONDS = 0.25


def _size(channel: Channel, mbit: float, seconds: float) -> int:
    return round(mbit * 1e6 / 8 * seconds * 1000 / fewest_frames(1000, channel))


def _transfer(tool: Batsnode, channel: Channel, mbit: float) -> Result:
    with Trial(tool, channel, mbit=mbit, size=_size(channel, mbit, SECONDS)) as trial:
        result = trial.complete()
    if result.delivered < channel.peers:
        sys.exit(f"{tool} delivered to only {result.delivered} peers at {mbit:g} Mbit/s")
    return result


def finding(options: argparse.Namespace) -> Iterator[Figure]:
    for mbit in options.mbit:
        told = Batsnode(["--rate", f"{mbit:g}M"], is_told=False)
        for name, channel in (("clean", CLEAN), ("testbed", TESTBED)):
            runs = [
                [_transfer(t, channel, mbit) for t in (AUTO, told)] for _ in range(options.runs)
            ]
            for what, limit in (("seconds", 1.2), ("frames", 1.1)):
                auto, right = (
                    statistics.median(getattr(result, what) for result in results)
                    for results in zip(*runs, strict=True)
                )
                measured = f"{auto:.5g}; with the right --rate {right:.5g}"
                yield at_most(f"{mbit:g} Mbit/s, {name}, {what}", measured, auto / right, limit)


def _mbit_sent(lab: Lab, seconds: float, *hosts: str) -> list[float]:
    before, started = lab.sent(), time.monotonic()
    time.sleep(seconds)
    after, seconds = lab.sent(), time.monotonic() - started
    return [(after[host] - before[host]).octets * 8e-6 / seconds for host in hosts]


@contextmanager
def _under_way(trial: Trial) -> Iterator[None]:
    trial.start_peers()
    trial.start_source()
    time.sleep(3)
    yield
    if failed := [host for host, process in trial.processes.items() if process.poll()]:
        sys.exit(f"batsnode failed on {', '.join(failed)} during the measurement")


def _settling(before: int, after: int) -> float:
    size = _size(CLEAN, max(before, after), 10)
    with Trial(AUTO, CLEAN, mbit=before, size=size) as trial, _under_way(trial):
        bucket = f"tbf rate {after * HEADROOM}mbit burst 16k limit 256k"
        trial.lab.run(AIR, f"tc qdisc change dev inlet root {bucket}")
        changed, settled = time.monotonic(), 0.0
        while time.monotonic() < changed + 4:
            [sent] = _mbit_sent(trial.lab, _SAMPLE_SECONDS, SOURCE)
            if abs(sent / (after * HEADROOM) - 1) > _SETTLED:
                settled = time.monotonic() - changed
    return settled


def following(options: argparse.Namespace) -> Iterator[Figure]:
    for before, after in ((4, 2), (4, 8), (20, 10), (20, 40)):
        runs = sorted(_settling(before, after) for _ in range(options.runs))
        settled = statistics.median(runs)
        measured = f"within {_SETTLED:.0%} after {settled:.1f} s (limit 2); at worst {runs[-1]:.1f}"
        yield Figure(f"from {before} to {after} Mbit/s", measured, settled <= 2)


def _ping(lab: Lab) -> float:
    said = lab.run("p1", f"ping -q -c 30 -i 0.1 {lab.address('p2')}")
    return float(re.findall(r"= [\d.]+/([\d.]+)/", said)[0])


def _tcp(trial: Trial, size: int) -> float:
    """Mbit/s of a copy from one peer's host to another's."""
    lab, program = trial.lab, [sys.executable, "-I", tcpcp.__file__]
    file = random_file(trial.folder / "beside", size)
    lab.spawn("p2", [*program, "receive", trial.folder / "copy"])
    time.sleep(0.5)
    started = time.monotonic()
    sender = lab.spawn("p1", [*program, "send", file, lab.address("p2")])
    if sender.wait(120):
        sys.exit("the TCP copy failed")
    return size * 8e-6 / (time.monotonic() - started)


def _beside(mbit: float) -> tuple[float, float]:
    """The milliseconds that a transfer adds to a ping, and the share that it leaves to TCP."""
    with Trial(AUTO, CLEAN, mbit=mbit, size=_size(CLEAN, mbit, 25)) as trial:
        size = _size(CLEAN, mbit, 3)
        idle, alone = _ping(trial.lab), _tcp(trial, size)
        with _under_way(trial):
            return _ping(trial.lab) - idle, _tcp(trial, size) / alone


def neighbours(options: argparse.Namespace) -> Iterator[Figure]:
    for mbit in (2, 20, 50):
        delays, shares = zip(*(_beside(mbit) for _ in range(options.runs)), strict=True)
        more, kept = statistics.median(delays), statistics.median(shares)
        measured = f"{more:.0f} ms more (limit 50); at worst {max(delays):.0f}"
        yield Figure(f"ping, {mbit} Mbit/s", measured, more <= 50)
        measured = f"keeps {kept:.0%} (at least a third); at worst {min(shares):.0%}"
        yield Figure(f"TCP, {mbit} Mbit/s", measured, kept >= 1 / 3)


def _on_other_port(trial: Trial, host: str, *words: object) -> None:
    command = [sys.executable, "-m", "batsnode", *words, "--interface", INTERFACE, "--port", 23456]
    trial.lab.spawn(host, command, stdout=DEVNULL, stderr=DEVNULL)


def _smaller_share(mbit: float) -> float:
    """A second transfer, on another port, joins one that has the link to itself."""
    with Trial(AUTO, CLEAN, mbit=mbit, size=_size(CLEAN, mbit, 25)) as trial:
        _on_other_port(trial, "p3", "peer", "--output-dir", trial.folder / "other")
        with _under_way(trial):
            _on_other_port(trial, "p2", "source", "--file", trial.file)
            time.sleep(4)
            sent = _mbit_sent(trial.lab, 6, SOURCE, "p2")
    return min(sent) / sum(sent)


def sharing(options: argparse.Namespace) -> Iterator[Figure]:
    for mbit in (2, 20):
        shares = [_smaller_share(mbit) for _ in range(options.runs)]
        share = statistics.median(shares)
        measured = f"the smaller has {share:.0%} (at least a third); at worst {min(shares):.0%}"
        yield Figure(f"two transfers, {mbit} Mbit/s", measured, share >= 1 / 3)


if __name__ == "__main__":
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("--mbit", type=rate, nargs="+", default=[0.5, 2, 12, 50])
    sys.exit(run_parts(command, finding, following, neighbours, sharing))
