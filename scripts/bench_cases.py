"""The networks and tools of bench_tools.py."""

import dataclasses
import json
import math
import random
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, ClassVar

import msgspec

from batsnode.errors import UsageError
from batsnode.experiment import lab
from batsnode.experiment.lab import SOURCE, TESTBED, TESTBED_BYTES, Batsnode, Result, Tool, Trial
from batsnode.experiment.lab.tools import PACKET_BYTES
from batsnode.experiment.lab.wifi import Site, WifiLab, ring
from batsnode.experiment.simulator.field import USABLE_LOSS, draw_field
from batsnode.model import Channel, cut_set_bound, fewest_frames

Losses = Mapping[tuple[str, str], float]

CLEAN = Channel(3, 0, 0, 0)
MILD = Channel(3, 0.01, 0.1, 0.02)
FULL_PACKET = 1400
FAR = 90
"""Metres at which about half the frames fade at 24 Mbit/s."""


@dataclass(frozen=True)
class Case:
    """Frames on the paper's channel. Every tool is told the rate, and the same packet size."""

    channel: Channel
    """What a tool that plans ahead is told."""
    size: int = TESTBED_BYTES
    mbit: float = 5

    packet_bytes: ClassVar[int] = PACKET_BYTES
    tells_batsnode: ClassVar[bool] = True

    @property
    def packets(self) -> int:
        return math.ceil(self.size / self.packet_bytes)

    @property
    def name(self) -> str:
        peers, *losses = dataclasses.astuple(self.channel)
        parts = [str(peers), ", ".join(f"{p:g}" for p in losses) if any(losses) else "no loss"]
        parts += [f"{self.packets:,} packets"] * (self.size != TESTBED_BYTES)
        parts += [f"{self.mbit:g} Mbit/s"] * (self.mbit != 5)
        return "; ".join(parts)

    @property
    def bound(self) -> float:
        """0 where none is known."""
        return fewest_frames(self.packets, self.channel)

    @property
    def limit(self) -> float:
        return 30 + 4 * self.bound * self.packet_bytes * 8 / (self.mbit * 1e6)

    def run(self, tool: Tool, folder: Path, seed: int) -> Result:
        with self._trial(tool, folder) as trial:
            self.shape(trial.lab)
            return trial.complete(self.limit)

    def shape(self, medium: lab.Lab) -> None:
        """Change the links from the paper's."""

    def _trial(self, tool: Tool, folder: Path, medium: lab.Lab | None = None) -> Trial:
        options = {"mbit": self.mbit, "size": self.size, "packet_bytes": self.packet_bytes}
        return Trial(tool, self.channel, folder=folder, lab=medium, **options)


@dataclass(frozen=True)
class Unequal(Case):
    """A loss for each link, by the lab's hosts."""

    title: str = ""
    losses: Losses = field(default_factory=dict)

    @classmethod
    def of(cls, title: str, names: Sequence[str], losses: Losses, mbit: float = 10) -> "Unequal":
        """`names` begins with the source. A tool that plans ahead is told its worst link."""
        host = {name: f"p{place}" if place else SOURCE for place, name in enumerate(names)}
        links = {(host[a], host[b]): p for (a, b), p in losses.items() if {a, b} <= host.keys()}
        worst = min(max(losses.get((names[0], peer), 1) for peer in names[1:]), USABLE_LOSS)
        return cls(Channel(len(names) - 1, 0, worst, 0), mbit=mbit, title=title, losses=links)

    @property
    def name(self) -> str:
        return self.title

    @cached_property
    def bound(self) -> float:
        return self.packets * cut_set_bound(self.losses, SOURCE).frames_per_packet

    def shape(self, medium: lab.Lab) -> None:
        medium.set_loss(0, lambda *link: self.losses.get(link, 1))


class Late(Case):
    """The last peer starts when the source has gone. Only what it then causes is counted."""

    @property
    def bound(self) -> float:
        return self.packets / (1 - self.channel.peer_loss)

    def run(self, tool: Tool, folder: Path, seed: int) -> Result:
        with self._trial(Batsnode(peer_args=()), folder) as trial:
            *early, late = trial.lab.peers
            trial.start_peers(*early)
            trial.start_source()
            trial.wait(limit=2 * self.limit)
            _wait_for_silence(trial)
            before, started = trial.lab.sent(), time.monotonic()
            trial.start_peers(late)
            arrived = trial.wait(lambda: trial.has_file(late), self.limit)
            seconds = time.monotonic() - started if arrived else math.inf
            _wait_for_silence(trial)
            whole = trial.result()
        sent = {host: traffic - before[host] for host, traffic in whole.sent.items()}
        return dataclasses.replace(whole, sent=sent, seconds=seconds)


def _wait_for_silence(trial: Trial) -> None:
    for _ in range(15):
        frames = trial.frames()
        time.sleep(2)
        if trial.frames() == frames:
            return


class Timed(Case):
    """Seconds. batsnode gets no options. The rivals are told the rate, and use full frames."""

    packet_bytes = FULL_PACKET
    tells_batsnode = False
    bound = 0
    limit = 40

    @property
    def name(self) -> str:
        return f"{Case(self.channel).name}; {self.size / 1e6:.0f} MB at {self.mbit:g} Mbit/s"


@dataclass(frozen=True)
class Radio(Timed):
    """Seconds on the 802.11 of ns-3."""

    title: str = ""
    site: Site = field(default_factory=lambda: Site([]))

    @classmethod
    def of(cls, title: str, site: Site) -> "Radio":
        peers = len(site.places) - 1
        return cls(Channel(peers, 0, 0, 0), title=f"{title}; {peers}", site=site)

    @property
    def name(self) -> str:
        return self.title

    def surveyed(self) -> "Radio":
        """With the measured loss of the worst placed peer, for the tools that plan ahead."""
        with WifiLab(self.site) as radio:
            loss = radio.worst_source_loss(self.packet_bytes)
        return dataclasses.replace(self, channel=Channel(self.channel.peers, 0, min(loss, 0.9), 0))

    def at_each_rate(self) -> list["Radio"]:
        """Headers and gaps leave some two thirds of the radio's rate, and less through a relay."""
        shares = (0.3, 0.45, 0.6) if self.site.access_point else (0.5, 0.65, 0.8)
        return [dataclasses.replace(self, mbit=round(s * self.site.phy, 1)) for s in shares]

    def run(self, tool: Tool, folder: Path, seed: int) -> Result:
        for attempt in range(3):
            radio = WifiLab(self.site, seed)
            with self._trial(tool, folder / str(attempt), radio) as trial:
                result = trial.complete(self.limit)
                if radio.has_kept_time():
                    return result
        raise lab.LabError(f"{self.name}: ns-3 fell behind three times; use an idle machine")


def _told(case: Case) -> Batsnode:
    peers, p0, p1, p2 = dataclasses.astuple(case.channel)
    return Batsnode(f"--scheduler usefulness --peers {peers} --p0 {p0} --p1 {p1} --p2 {p2}".split())


TOOLS: dict[str, Callable[[Case], Tool]] = {
    "batsnode": lambda case: Batsnode(is_told=case.tells_batsnode),
    "batsnode-usefulness": _told,
    "norm": lambda case: lab.Norm(),
    "norm-tuned": lambda case: lab.Norm.tuned(case.channel, case.packets),
    "tcp": lambda case: lab.Tcp(),
    "udpcast": lambda case: lab.Udpcast(),
    "uftp": lambda case: lab.Uftp(),
}


def line(*hop_losses: float) -> Unequal:
    """Each peer is one hop further from the source."""
    losses = {(str(near), str(near + 1)): loss for near, loss in enumerate(hop_losses)}
    losses |= {(far, near): loss for (near, far), loss in losses.items()}
    title = f"{len(hop_losses)} hops; " + ", ".join(f"{loss:g}" for loss in hop_losses)
    return Unequal.of(title, [str(hop) for hop in range(len(hop_losses) + 1)], losses, mbit=5)


def spread(seed: int) -> list[Case]:
    """The corners of the range, then cases drawn from inside it."""
    corners = [(1, 0.05, 0.7, 0.2), (2, 0.05, 0.7, 0.05), (12, 0.05, 0.7, 0.05), (12, 0, 0.1, 0.3)]
    corners += [(12, 0.05, 0.5, 0.5), (12, 0, 0.3, 0.3), (6, 0.2, 0.3, 0)]
    cases = [Case(Channel(*corner), 1500 * PACKET_BYTES) for corner in corners]
    rng = random.Random(seed)
    for _ in range(7):
        losses = [rng.randint(0, most) / 100 for most in (15, 70, 40)]
        size = rng.randrange(1500, 4001, 100) * PACKET_BYTES
        cases.append(Case(Channel(rng.randint(1, 12), *losses), size))
    return cases


def drawn_field(seed: int, hops: int | None = None) -> Unequal:
    drawn = draw_field(seed, hops=hops)
    title = f"field {seed}; {len(drawn.peers)} peers, {drawn.hops} hop{'s' * (drawn.hops != 1)}"
    return Unequal.of(title, ["source", *drawn.peers], drawn.table().losses)


def drawn_group(table: Path, seed: int) -> Unequal:
    """A source and 3 to 11 peers from a larger network. Each has a usable path there and back."""
    shape = dict[str, dict[str, Annotated[float, msgspec.Meta(ge=0, le=1)]]]
    try:
        rows = msgspec.convert(json.loads(table.read_bytes())["loss"], shape)
    except OSError as error:
        raise UsageError(f"cannot read {table}: {error.strerror}; check the path") from None
    except (ValueError, KeyError, TypeError, msgspec.ValidationError) as error:
        example = '{"loss": {"a": {"b": 0.3}}}'
        raise UsageError(f"{table} is no table of losses ({error}); write {example}") from None
    losses = {(a, b): loss for a, row in rows.items() for b, loss in row.items() if a != b}
    usable = {link for link, loss in losses.items() if loss <= USABLE_LOSS}
    rng, members = random.Random(seed), []
    size = min(rng.randint(4, 12), max(len(rows), 2))
    for _ in range(10_000 if rows else 0):
        near = [
            node
            for node in sorted(rows.keys() - set(members))
            if any((m, node) in usable for m in members)
            and any((node, m) in usable for m in members)
        ]
        members = [*members, rng.choice(near)] if near else [rng.choice(sorted(rows))]
        if len(members) == size:
            return Unequal.of(f"{table.stem} {seed}; {size - 1} peers", members, losses)
    raise UsageError(f"{table} has no {size} nodes that hear each other; give a larger network")


def near(peers: int) -> Radio:
    return Radio.of("ad-hoc, 10 m", Site([(0, 0), *ring(10, peers)]))


def far(peers: int) -> Radio:
    return Radio.of(f"ad-hoc, {FAR} m", Site([(0, 0), *ring(FAR, peers)], nakagami=1))


def access_point(peers: int, metres: int = 10, phy: int = 6) -> Radio:
    site = Site([(-5, 0), *ring(metres, peers)], phy, float(metres >= FAR), access_point=(0, 0))
    return Radio.of(f"access point at {phy} Mbit/s, {metres} m", site)


def hard_sites() -> list[Radio]:
    """With ns-3's own sensitivity, under which hosts are soon out of each other's earshot."""
    sites = {
        "two groups, hidden from each other": Site(
            [(0, 0), *ring(76, 3), *ring(-76, 3)], nakagami=1
        ),
        "slow fading": Site([(0, 0), *ring(76, 3)], doppler=1),
        "a line, 55 m apart": Site([(55 * hop, 0) for hop in range(5)], nakagami=3),
    }
    return [Radio.of(title, dataclasses.replace(s, sensitivity=-82)) for title, s in sites.items()]


def weak() -> list[Case]:
    small = [Case(channel, 20 * PACKET_BYTES) for channel in (CLEAN, TESTBED)]
    return [*small, Case(Channel(1, 0.05, 0.5, 0.2)), Case(CLEAN, 100_000_000, 400)]
