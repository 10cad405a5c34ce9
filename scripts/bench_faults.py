#!/usr/bin/env python3
"""Measures what resuming, a key, a long life and directories cost, in the lab. Needs root.

    scripts/bench_faults.py                  every figure, for docs/benchmark.md
    scripts/bench_faults.py resume --runs 5

Three peers on the paper's testbed channel, packets of 1,000 bytes, frames counted by the kernel.
Exits 1 if a figure misses its target or a copy is wrong.
"""

import argparse
import json
import os
import random
import signal
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

from batsnode.errors import BatsnodeError
from batsnode.experiment.lab import SOURCE, TESTBED, Batsnode, Result, Trial
from batsnode.experiment.lab.medium import BROADCAST
from batsnode.experiment.lab.tools import PACKET_BYTES
from batsnode.model import fewest_frames
from batsnode.settings import DEFAULT_PORT
from batsnode.storage.keys import write_key

# Runs on each host, and hands its node a damaged copy of every frame that the host hears.
SPOILER = """
import random, socket, sys
broadcast, address, port = sys.argv[1], sys.argv[2], int(sys.argv[3])
heard, out = (socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2))
heard.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
heard.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
heard.bind((broadcast, port))
while True:
    frame, origin = heard.recvfrom(4096)
    if origin[0] != address:
        damaged = bytearray(frame)
        damaged[random.randrange(len(frame))] ^= random.randrange(1, 256)
        out.sendto(damaged, (address, port))
"""


class WrongOutcome(Exception):
    pass


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    least: float | None = None
    most: float | None = None
    detail: str = ""

    @property
    def is_met(self) -> bool:
        return (self.least is None or self.value >= self.least) and (
            self.most is None or self.value <= self.most
        )

    def __str__(self) -> str:
        target = f"at least {self.least}" if self.most is None else f"at most {self.most}"
        verdict = "met" if self.is_met else "MISSED"
        return f"{self.what}: {self.value:.3f} ({target}: {verdict}); {self.detail}"


def finish(trial: Trial) -> Result:
    trial.wait()
    result = trial.result()
    if result.delivered < len(trial.lab.peers) or set(result.exit_codes.values()) != {0}:
        raise WrongOutcome(f"{result.delivered} copies, exits {result.exit_codes}: {result.stdout}")
    return result


def transfer(trial: Trial) -> Result:
    trial.start_peers()
    trial.start_source()
    return finish(trial)


def frames_of(tool: Batsnode, **options) -> int:
    with Trial(tool, **options) as trial:
        return transfer(trial).frames


def with_key(folder: Path) -> Batsnode:
    write_key(folder / "key")
    return Batsnode(("--key-file", folder / "key"), ("--once", "--key-file", folder / "key"))


def share_held(trial: Trial, peer: str) -> float:
    lines = (trial.folder / peer / "log.jsonl").read_bytes().split(b"\n")[:-1]
    events = map(json.loads, reversed(lines))
    return next((event["done"] for event in events if event["event"] == "progress"), 0.0)


def measure_resume(folder: Path, runs: int, mbit: float) -> Iterator[Figure]:
    size = 10_000_000
    bound = fewest_frames(size // PACKET_BYTES, TESTBED)

    def cost(is_time: Callable[[Trial], bool]) -> int:
        with Trial(Batsnode(), size=size, mbit=mbit) as trial:
            trial.start_peers()
            trial.start_source()
            reached = trial.wait(lambda: is_time(trial))
            trial.kill()
            if not reached or any(map(trial.has_file, trial.lab.peers)):
                raise WrongOutcome("the nodes were not killed in the middle of the transfer")
            return transfer(trial).frames

    moments = {
        "70 % of the bound was sent": lambda trial: trial.frames() >= 0.7 * bound,
        "a peer held 70 % of the file": lambda trial: share_held(trial, "p1") >= 0.7,
    }
    for moment, is_time in moments.items():
        costs = [cost(is_time) for _ in range(runs)]
        what = f"both runs over the bound, all nodes killed when {moment}"
        detail = f"frames {costs}, bound {bound:.0f}"
        yield Figure(what, statistics.median(costs) / bound, most=1.25, detail=detail)


def measure_key(folder: Path, runs: int, mbit: float) -> Iterator[Figure]:
    tools = Batsnode(), with_key(folder)
    # One run varies by about as much as the target, so this takes more of them.
    pairs = [[frames_of(tool, mbit=mbit) for tool in tools] for _ in range(4 * runs)]
    plain, sealed = (statistics.mean(column) for column in zip(*pairs, strict=True))
    error = statistics.stdev(b - a for a, b in pairs) / len(pairs) ** 0.5 / plain
    detail = f"means of {len(pairs)}: {sealed:.0f} and {plain:.0f}, standard error {error:.3f}"
    yield Figure("frames with a key over frames without", sealed / plain, most=1.01, detail=detail)


def measure_damage(folder: Path, runs: int, mbit: float) -> Iterator[Figure]:
    tool, frames, dropped, good = with_key(folder), [], 0, 0
    for _ in range(runs):
        with Trial(tool, mbit=mbit) as trial:
            for host in trial.lab.hosts:
                place = BROADCAST, trial.lab.address(host), DEFAULT_PORT
                trial.lab.spawn(host, [sys.executable, "-c", SPOILER, *place])
            result = transfer(trial)
        frames.append(result.frames)
        for summary in map(json.loads, result.stdout.values()):
            dropped += sum(summary["dropped"].values())
            good += sum(round(link["frames"] * (1 - link["loss"])) for link in summary["links"])
    what = "damaged frames dropped for each good one, in transfers that completed under a key"
    yield Figure(what, dropped / good, least=0.95, detail=f"{dropped} dropped; frames {frames}")


def measure_soak(folder: Path, runs: int, mbit: float) -> Iterator[Figure]:
    file, samples = folder / "pic.jpg", {}
    tool = Batsnode(source_args=("--peers", TESTBED.peers), peer_args=())
    with Trial(tool, file=file, mbit=10 * mbit) as trial:
        trial.start_peers()
        peers = [psutil.Process(trial.processes[peer].pid) for peer in trial.lab.peers]
        for number in range(1, 201):
            file.write_bytes(os.urandom(100_000))
            trial.start_source()
            trial.wait()
            result = trial.result()
            if result.delivered < len(peers) or result.exit_codes[SOURCE]:
                raise WrongOutcome(f"transfer {number}: {result.stdout[SOURCE].splitlines()[-1]}")
            samples[number] = [(peer.memory_info().rss, peer.num_fds()) for peer in peers]
            for peer in trial.lab.peers:
                trial.copy_at(peer).unlink()
        trial.kill(*trial.lab.peers, how=signal.SIGTERM)
    # By 40 a peer's table of offered transfers has long been full.
    memory, files = (
        {number: max(peer[kind] for peer in samples[number]) for number in (1, 40, 120, 200)}
        for kind in (0, 1)
    )
    detail = ", ".join(f"{size / 1e6:.1f} MB after {number}" for number, size in memory.items())
    what = "a peer's memory after 200 transfers over that after 40"
    yield Figure(what, memory[200] / memory[40], most=1.05, detail=detail)
    yield Figure("open files gained", files[200] - files[40], most=0, detail=f"{files[200]} open")


def measure_directory(folder: Path, runs: int, mbit: float) -> Iterator[Figure]:
    rng, root, size = random.Random(1), folder / "album", 0
    for number in range(10_000):
        path = root / f"{number % 100:02}" / f"{rng.randbytes(4).hex()}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        size += path.write_bytes(rng.randbytes(rng.randint(0, 200))) + len(path.name)
    directory = [frames_of(Batsnode(), file=root, mbit=mbit) for _ in range(runs)]
    single = [frames_of(Batsnode(), size=size, mbit=mbit) for _ in range(runs)]
    what = "frames for 10,000 files of 0 to 200 bytes over one file of their contents and names"
    ratio = statistics.median(directory) / statistics.median(single)
    yield Figure(what, ratio, most=1.15, detail=f"frames {directory} and {single}")


MEASURES = {
    "resume": measure_resume,
    "key": measure_key,
    "damage": measure_damage,
    "soak": measure_soak,
    "directory": measure_directory,
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=", ".join(MEASURES))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--mbit", type=float, default=5, help="the rate; soak uses ten times it")
    args = parser.parse_args()
    if not set(args.measures) <= set(MEASURES) or args.runs < 1 or args.mbit <= 0:
        parser.error(f"the measures are {', '.join(MEASURES)}; --runs and --mbit are positive")
    is_met = True
    for name in args.measures or MEASURES:
        try:
            with tempfile.TemporaryDirectory() as folder:
                for figure in MEASURES[name](Path(folder), args.runs, args.mbit):
                    print(f"{name}: {figure}", flush=True)
                    is_met &= figure.is_met
        except WrongOutcome as outcome:
            print(f"{name}: FAILED: {outcome}", flush=True)
            is_met = False
        except BatsnodeError as error:
            parser.exit(2, f"{error}\n")
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
