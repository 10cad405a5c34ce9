"""The fuzzer's target `nodes`: whole transfers with no key, whose frames are changed on the air.

An input chooses a group and lists changes. A change names one item of the wire format, however
deeply it is packed, and the frames in which it gets another value. Checksums are repaired.
"""

import json
import random
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from unittest.mock import patch

import msgspec

from batsnode.experiment.simulator.channels import LinkTable, PaperChannel
from batsnode.experiment.simulator.world import Host, World
from batsnode.protocol.format import manifest, messages, rows, wire
from batsnode.protocol.options import PeerOptions, SourceOptions
from batsnode.storage.memory import MemoryContent, MemoryFeed

NAME, PACKET, BATCH, RATE, TIMEOUT = b"pic.jpg", 500, 8, 5e6, 1.5
FORGING_SECONDS = 3.0
LAST_SECOND = 30.0
"""By then every node has to have ended."""
MOST_FRAMES = 20_000

PACKED = {
    "report.own": messages.Entry,
    "report.others": messages.Entry,
    "beacon.entries": messages.Entry,
    "gossip.rows": rows.Row,
    "gossip.turn": rows.Turn,
    "gossip.announcement": messages.Announcement,
}
LINK = struct.Struct("!IBBH")


class Link(msgspec.Struct):
    node: int
    quality: int
    samples: int
    sequence: int


SHAPES = [wire.Data, wire.Control, Link, *messages.Message.__subclasses__()]
ITEMS_OF = {
    shape: {name: f"{shape.__name__.lower()}.{name}" for name in shape.__struct_fields__}
    for shape in SHAPES
}
ITEMS = [item for items in ITEMS_OF.values() for item in items.values()]
NUMBERS = [0, 0, 0, 1, 2, 3, 4, 5, 17, 100, 255, 10_000, 0x7FFF, 0x8000, 0xFFFE, 0xFFFF]
LARGE_NUMBERS = [0x10000, 2**31, 2**32 - 2, 2**32 - 1, 10**12, 2**63 - 1, -1]
TEXTS = ["", "\x1b[2J<b>$\\x$", "stream", "bundle", "a", "ü" * 24]
_CHANGE = struct.Struct("!BBBB")


@dataclass(frozen=True)
class Group:
    packets: int = 40
    segment_packets: int = 40
    """Small, so that a file of many segments is quick."""
    is_stream: bool = False
    scheduler: str = "informed"
    is_line: bool = False
    has_ceiling: bool = True
    seed: int = 0
    reads_in_runs: bool = False
    """As the daemon does on a fast link."""

    @classmethod
    def chosen_by(cls, mode: int, seed: int) -> "Group":
        shape = [(40, 40, False), (60, 12, False), (72, 4, False), (48, 40, True)][mode & 3]
        scheduler = "usefulness" if mode & 4 and not shape[2] else "informed"
        return cls(*shape, scheduler, bool(mode & 8), not mode & 16, seed, bool(mode & 32))

    @property
    def data(self) -> bytes:
        return random.Random(0).randbytes(self.packets * PACKET - 3)

    def run(self, changes: Sequence["Change"] = (), heard: list[bytes] | None = None) -> World:
        line = LinkTable.symmetric({("source", "a"): 0.2, ("a", "b"): 0.2, ("b", "c"): 0.2})
        world = World(line if self.is_line else PaperChannel(0.05, 0.4, 0.1), RATE, self.seed)
        world.on_send = Forger(world, changes, [] if heard is None else heard)
        if self.reads_in_runs:
            world.on_receive = partial(hand_over_in_runs, world, {})
        with patch.object(manifest, "SEGMENT_PACKETS", self.segment_packets):
            for name in "abc":
                world.add_peer(PeerOptions(name=name, once=True, timeout=TIMEOUT, wait=TIMEOUT))
            rate = RATE if self.has_ceiling else float("inf")
            options = SourceOptions(
                name="source", rate=rate, scheduler=self.scheduler, timeout=TIMEOUT
            )
            world.add_source(self._content(world), options, at=0.001)
            world.run(LAST_SECOND, stop_when=lambda: world.frames_sent > MOST_FRAMES)
        return world

    def _content(self, world: World) -> MemoryContent | MemoryFeed:
        if not self.is_stream:
            return MemoryContent(NAME, self.data, PACKET, BATCH)
        feed, step = MemoryFeed(NAME, PACKET, BATCH), 6 * PACKET
        for number, start in enumerate(range(0, len(self.data), step)):
            piece = self.data[start : start + step]
            world.at(0.6 + 0.05 * number, lambda piece=piece: feed.write(piece))
        world.at(1.1, feed.end)
        return feed


def hand_over_in_runs(
    world: World,
    held: dict[Host, list[tuple[float, bytes]]],
    _sender: Host,
    host: Host,
    frame: bytes,
) -> list[bytes]:
    """Like the daemon, it says how long they waited. Else the wait would pass for a queue."""
    run = held.setdefault(host, [])
    if frame[2] & ~wire.FROM_SOURCE == wire.FRESH and len(run) < 4:
        run.append((world.now, frame))
        return []
    if held.pop(host):
        host.node.receive_all([each for _, each in run], world.now, world.now - run[-1][0])
    return [frame]


@dataclass(frozen=True)
class Pick:
    """One of the values that suit the item."""

    number: int


@dataclass(frozen=True)
class Change:
    item: str
    value: object
    first: int = 0
    """Counts the frames that have this item."""
    frames: int = 1
    every: int = 1
    """Of the places that the item has in one frame."""
    is_beside: bool = False
    """The true frame is sent too."""

    @classmethod
    def chosen_by(cls, item: int, pick: int, first: int, how: int) -> "Change":
        frames, every = (1, 3, 20, 10_000)[how & 3], (1, 1, 2, 3)[how >> 2 & 3]
        return cls(ITEMS[item % len(ITEMS)], Pick(pick), first**2 >> 9, frames, every, how > 200)


class Forger:
    def __init__(self, world: World, changes: Sequence[Change], heard: list[bytes]) -> None:
        self._world, self._changes, self._heard = world, changes, heard
        self._wanted = {change.item for change in changes}
        self._counts = [0] * len(changes)
        self._nodes: list[int] = []
        self._places: dict[str, int] = {}
        """How often each item has been met in this frame."""
        self._due: dict[str, Change] = {}

    def __call__(self, host: object, frame: bytes) -> list[bytes]:
        self._heard.append(frame)
        if (sender := int.from_bytes(frame[wire.SENDER])) not in self._nodes:
            self._nodes.append(sender)
        if self._world.now > FORGING_SECONDS or not self._changes:
            return [frame]
        is_data = frame[2] & ~wire.FROM_SOURCE <= wire.QUEUED
        self._places, self._due, forged = {}, {}, frame
        with suppress(struct.error, OverflowError):  # The value does not fit its place.
            forged = self._data(frame) if is_data else self._control(frame)
        return [frame, forged] if any(c.is_beside for c in self._due.values()) else [forged]

    def _data(self, frame: bytes) -> bytes:
        transfer, sequence, data = wire.unpack_data(frame)
        return wire.pack_data(transfer, sequence, self._rewrite("", data))

    def _control(self, frame: bytes) -> bytes:
        control = wire.unpack_control(frame)
        message = self._rewrite("", messages.unpack_message(control))
        control.body = messages.pack_message(message)
        if isinstance(message, messages.Announcement):
            with suppress(TypeError):
                control.transfer = message.manifest().transfer
        return wire.pack_control(self._rewrite("", control))

    def _rewrite(self, item: str, value):
        inner = self._rewrite_inside(item, value)
        if item not in self._wanted:
            return inner
        if item not in self._places:
            self._places[item] = -1
            for number, change in enumerate(self._changes):
                if change.item == item:
                    if 0 <= self._counts[number] - change.first < change.frames:
                        self._due[item] = change
                    self._counts[number] += 1
        self._places[item] += 1
        change = self._due.get(item)
        if change is None or (self._places[item] + 1) % change.every:
            return inner
        if not isinstance(change.value, Pick):
            return change.value
        others = self._others(item, inner)
        return others[change.value.number % len(others)]

    def _rewrite_inside(self, item: str, value):
        if isinstance(value, msgspec.Struct):
            for name, inner_item in ITEMS_OF[type(value)].items():
                inner = getattr(value, name)
                if inner_item in self._wanted or not isinstance(inner, int):
                    setattr(value, name, self._rewrite(inner_item, inner))
        elif isinstance(value, list | tuple):
            return [self._rewrite_inside(item, inner) for inner in value]
        elif item in PACKED and value:
            inside = self._rewrite_inside(item, messages.unpack(PACKED[item], value))
            return type(value)(messages.pack_message(inside))
        elif item == "row.links":
            links = [self._rewrite_inside(item, Link(*link)) for link in LINK.iter_unpack(value)]
            return b"".join(LINK.pack(*msgspec.structs.astuple(link)) for link in links)
        return value

    def _others(self, item: str, value) -> list:
        """Values of the same type, so that most get past the parser."""
        match value:
            case bool():
                return [not value]
            case int():
                near = [value - 1, value + 1, value + 7, value ^ 0x8000]
                return [*NUMBERS, *LARGE_NUMBERS, *near, *(self._nodes * 8)[:8]]
            case str():
                return TEXTS
            case bytes():
                flipped = bytes(byte ^ 1 for byte in value[:1]) + value[1:]
                return [
                    b"",
                    value[:-1],
                    value * 2,
                    flipped,
                    bytes(len(value)),
                    b"\xff" * len(value),
                ]
            case list() if item == "announcement.features":
                return [[], *([text] for text in TEXTS)]
            case list():
                numbers = [self._nodes, self._nodes[:1], [0]]
                return [[], value[1:], value[:-1], value[::-1], value * 2, value[:1] * 6, *numbers]
        return [None, 0, 1, 0xFFFF] if value is None else [None]


def read_input(script: bytes) -> tuple[Group, list[Change]]:
    mode, seed = script[:2].ljust(2, b"\0")
    rest = script[2 : 2 + (len(script) - 2) // _CHANGE.size * _CHANGE.size]
    changes = [Change.chosen_by(*fields) for fields in _CHANGE.iter_unpack(rest)]
    return Group.chosen_by(mode, seed), changes


def assert_sound(group: Group, changes: Sequence[Change]) -> None:
    """No node raises, spins or stays for ever, and none delivers a wrong file."""
    world = group.run(changes)
    for host in world.hosts:
        host.node.status(world.now)
        for event in host.events:
            json.dumps(event.record(), allow_nan=False)
        if host.inbox:
            assert host.inbox.files.get(NAME, group.data) == group.data, "a wrong file"
    # With no key, whoever can forge an announcement can also raise the rate.
    has_forged_rate = any(change.item in ("terms.rate", "terms.ceiling") for change in changes)
    if world.frames_sent > MOST_FRAMES:
        assert has_forged_rate or not group.has_ceiling, "the nodes flood the air"
    else:
        assert not any(host.running for host in world.hosts), "a node never ends"


def seeds() -> list[bytes]:
    """With few changes a transfer gets further; with many, more is tried."""
    return [
        bytes([mode]) + random.Random(mode).randbytes(1 + changes * _CHANGE.size)
        for mode, changes in enumerate((24, 16, 8, 4))
    ]
