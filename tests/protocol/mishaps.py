"""Random transfers in which things go wrong, and what must hold however they end.

python -m tests.protocol.mishaps FIRST_SEED RUNS
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import permutations
from random import Random
from unittest.mock import patch

from batsnode.experiment.simulator.channels import LinkTable
from batsnode.experiment.simulator.world import Host, World
from batsnode.protocol import events
from batsnode.protocol.format import manifest, wire
from batsnode.protocol.format.sealing import Sealer, SealError
from batsnode.protocol.options import PeerOptions, SourceOptions
from batsnode.protocol.transfer.segment import OpenSegment
from batsnode.storage.memory import MemoryContent, MemoryInbox

SOURCE = "source"
START = 0.5
USABLE_LOSS = 0.7
PACKET, SMALL_MTU = 1300, 1280
FRAME_SECONDS = 0.0022


def draw_losses(names, rng):
    """Like a measured network: most links are nearly perfect or nearly dead, and many one-way."""

    def any_loss():
        return rng.choice([0, 0.05, rng.random(), 0.97, 1, 1, 1])

    losses = {pair: any_loss() for pair in permutations(names, 2)}
    for place, name in enumerate(names[1:], 1):
        for link in (rng.choice(names[:place]), name), (name, rng.choice(names[:place])):
            losses[link] = min(losses[link], rng.choice([0, 0.1, rng.uniform(0, USABLE_LOSS)]))
    return losses


def reach(links, members):
    reached = {SOURCE}
    while further := {to for sender, to in links if sender in reached and to in members} - reached:
        reached |= further
    return reached


@dataclass
class Story:
    seed: int
    log: list[str] = field(default_factory=list)
    lives: dict[str, list[Host]] = field(default_factory=dict)
    unable: set[str] = field(default_factory=set)
    """Peers that cannot be expected to get the file, nor to pass it on."""
    progress_at: float = START
    spoke_at: float = 0.0
    asked_at: float = 0.0
    met: set[tuple[Host, Host]] = field(default_factory=set)
    lies: list[str] = field(default_factory=list)

    def __post_init__(self):
        rng = self.rng = Random(f"mishaps {self.seed}")
        self.peers = [f"p{n}" for n in range(1, rng.choice([1, 2, 3, 3, 4, 6]) + 1)]
        self.losses = draw_losses([SOURCE, *self.peers], rng)
        self.world = World(LinkTable(self.losses), seed=self.seed)
        self.timeout = rng.choice([4, 6])
        self.once, self.has_key = rng.random() < 0.5, rng.random() < 0.15
        self.segment_packets = rng.choice([16, 40, 16_384])
        self.data = rng.randbytes(int(80 * PACKET * rng.random() ** 2))
        self.options = {
            "scheduler": rng.choice(["informed", "informed", "usefulness"]),
            "peers": rng.choice([None, len(self.peers)]),
        }
        self.small_mtu = set()
        self.log += [f"{len(self.data)} bytes, once={self.once}, {self.options}"]

    def moment(self):
        span = 0.1 + 3 * len(self.peers) ** 0.5 * len(self.data) / PACKET * FRAME_SECONDS
        return START + self.rng.uniform(0, span)

    def sealer(self, key=1):
        return Sealer(bytes([key]) * 32, self.rng.randbytes) if self.has_key or key != 1 else None

    def add_peer(self, name, at, inbox, key=1):
        options = PeerOptions(name=name, once=self.once, timeout=self.timeout, wait=self.timeout)
        host = self.world.add_peer(options, inbox, at, self.sealer(key))
        self.lives.setdefault(name, []).append(host)
        return host

    def add_source(self, at, clock_ms):
        content = MemoryContent(b"file", self.data, PACKET, 16)
        options = SourceOptions(
            name=SOURCE, timeout=self.timeout, issued_ms=clock_ms, **self.options
        )
        host = self.world.add_source(content, options, at, self.sealer())
        self.lives.setdefault(SOURCE, []).append(host)
        self.progress_at = max(self.progress_at, at)
        return host

    def cast(self):
        rng, world = self.rng, self.world
        for name in self.peers:
            fate = rng.choice(
                ["dies", "restarts", "is wiped", "other key", "small MTU", *[""] * 20]
            )
            self.log += [f"{name} {fate}"] * bool(fate)
            host = self.add_peer(name, 0, MemoryInbox(), 2 if fate == "other key" else 1)
            self.unable |= {name} if fate in ("dies", "other key", "small MTU") else set()
            self.small_mtu |= {name} if fate == "small MTU" else set()
            if fate in ("dies", "restarts", "is wiped"):
                world.remove(host, at := self.moment())
            if fate in ("restarts", "is wiped"):
                inbox = host.inbox if fate == "restarts" else MemoryInbox()
                self.add_peer(name, at := at + rng.uniform(0, 0.3), inbox)
                self.progress_at = max(self.progress_at, at)
        world.on_receive = self.on_receive
        source = self.add_source(START, 5_000)
        fate = rng.choice(["dies", "restarts", "restarts with its clock behind", *[""] * 7])
        self.log += [f"the source {fate}"] * bool(fate)
        if fate:
            world.remove(source, at := self.moment())
            self.unable |= set(self.peers) if fate == "dies" else set()
        if fate.startswith("restarts"):
            self.add_source(at + rng.uniform(0, 0.3), 1_000 if "clock" in fate else 9_000)

    def on_receive(self, sender, to, frame):
        if (sender, to) not in self.met and self.kind_of(frame) == wire.ASK:
            # A peer appears, however long it has been asking.
            self.progress_at = max(self.progress_at, self.world.now)
        self.met.add((sender, to))
        return [] if to.name in self.small_mtu and len(frame) > SMALL_MTU else None

    def kind_of(self, frame):
        if frame[1] == wire.VERSION:
            return frame[2]
        for key in (1, 2):
            with suppress(SealError):
                return Sealer(bytes([key]) * 32, os.urandom).open(frame)[2]
        raise AssertionError("a frame under no known key")

    def play(self):
        add = OpenSegment.add

        def watched_add(segment, data, lost):
            need, is_new = segment.need, add(segment, data, lost)
            if is_new and need:
                self.progress_at = max(self.progress_at, self.world.now)
            return is_new

        def on_send(host, frame):
            """An idle peer's slow request, and the few answers to it, do not count."""
            now, kind = self.world.now, self.kind_of(frame)
            self.asked_at = now if kind == wire.ASK else self.asked_at
            if kind != wire.ASK and not (kind == wire.ANNOUNCEMENT and now < self.asked_at + 0.5):
                self.spoke_at = now

        self.world.on_send = on_send
        with (
            patch.object(manifest, "SEGMENT_PACKETS", self.segment_packets),
            patch.object(OpenSegment, "add", watched_add),
        ):
            self.cast()
            source = self.lives[SOURCE][-1]
            self.world.run(
                60,
                stop_when=lambda: (
                    source.result is not None if source.events and not source.running else False
                ),
            )
            self.lies = self.check_the_table(source)
            self.world.run(self.world.now + 10 * self.timeout)
        return self

    def has_file(self, name):
        started = [life for life in self.lives[name] if life.events or life.frames_sent]
        return bool(started) and started[-1].inbox.files.get(b"file") == self.data

    def check_the_table(self, source):
        """At the moment when the source ends."""
        if source.result is None:
            return []
        known, faults = source.node._transfer.roster.records, []
        for row in source.result.peers:
            if row.name not in self.lives:
                faults.append(f"the table takes {row.name} for a clone")
                continue
            last = self.lives[row.name][-1]
            is_unheard = not hasattr(last, "node") or last.node._station.id not in known
            if row.status == "complete" and not self.has_file(row.name) and not is_unheard:
                faults.append(f"the table calls {row.name} complete")
            if row.status != "complete" and source.result.status == "complete":
                faults.append(f"success without {row.name}")
        return faults

    def faults(self):
        hosts, faults = self.world.hosts, list(self.lies)
        news = (events.Started, events.Delivered, events.PeerChanged)
        times = [e.time for host in hosts for kind in news for e in host.events_of(kind)]
        deadline = max(self.progress_at, *times) + 2 * self.timeout
        if self.spoke_at > deadline:
            faults.append(f"frames until {self.spoke_at:.1f} s, not {deadline:.1f}")
        for host in hosts:
            started, ends = host.events_of(events.Started), host.events_of(events.Finished)
            if ends and ends[-1].time > deadline:
                faults.append(f"{host.name} ends at {ends[-1].time:.1f} s, not {deadline:.1f}")
            if host.running and (self.once or host.is_source or len(ends) < len(started)):
                faults.append(f"{host.name} never ends")
            if host.inbox and host.inbox.files.get(b"file", self.data) != self.data:
                faults.append(f"{host.name} has a wrong file")
        return faults + [
            f"{name} was not served" for name in self.owed() if not self.has_file(name)
        ]

    def owed(self):
        """Peers that the source knew of or waited for, with a usable path both ways."""
        source = self.lives[SOURCE][-1]
        links = [link for link, loss in self.losses.items() if loss <= USABLE_LOSS]
        able = set(self.peers) - self.unable
        both_ways = reach(links, able) & reach([link[::-1] for link in links], able)
        served = reach(links, both_ways) & reach([link[::-1] for link in links], both_ways)
        has_restarts = any(len(lives) > 1 for lives in self.lives.values())
        if source.result is None or (self.once and has_restarts):
            return set()  # A relay may have left, its work done, before the restart.
        known = self.peers if self.options["peers"] else [row.name for row in source.result.peers]
        return {
            name
            for name in served.intersection(known)
            if len(self.lives[name]) == 1 or source.result.status != "complete"
        }


def faults_of(seed):
    story = Story(seed).play()
    return [f"seed {seed} ({'; '.join(story.log)}): {fault}" for fault in story.faults()]


if __name__ == "__main__":
    first, runs = map(int, sys.argv[1:])
    failed = 0
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        for found in filter(None, pool.map(faults_of, range(first, first + runs), chunksize=20)):
            failed += 1
            print(*found, sep="\n", flush=True)
    print(f"{runs - failed} of {runs} runs hold")
    sys.exit(failed > 0)
