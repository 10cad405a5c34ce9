"""What the parts of one node share: its identity, its links, and its ways out to the driver."""

import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Final, TypeVar

from batsnode.protocol.events import Event, Notice, Sent
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import Message, clip_text, kind_of, pack_message
from batsnode.protocol.limits import MAX_NODE_NAME_BYTES
from batsnode.protocol.medium.links import Links
from batsnode.protocol.options import IP_UDP_BYTES, SEAL_BYTES, NodeOptions
from batsnode.protocol.ports import Job

if TYPE_CHECKING:
    from batsnode.protocol.format.sealing import Sealer

T = TypeVar("T")

NOTICE_INTERVAL: Final = 10.0
_MAX_BACKLOG: Final = 64
_ON_AIR_SECONDS: Final = 0.3
_MOST_ON_AIR: Final = 16


@dataclass
class Tally:
    data: int = 0
    control: int = 0

    def sent(self) -> Sent:
        return Sent(self.data, self.control)


class Station:
    def __init__(
        self, options: NodeOptions, rng: random.Random, sealer: "Sealer | None", is_source: bool
    ) -> None:
        self.id = rng.randrange(1, 1 << 32)
        self.tag = wire.tag_of(self.id)
        self.name = clip_text(options.name, MAX_NODE_NAME_BYTES)
        self.timeout, self.port = options.timeout, options.port
        self.is_source = is_source
        self.rng = rng
        self.sealer = sealer
        self.envelope = IP_UDP_BYTES + SEAL_BYTES * (sealer is not None)
        """The bytes that a frame gains on its way to the air."""
        self.links = Links()
        self.sequence = 0
        """Of the next frame."""
        self._on_air: dict[int, float] = {}
        """When data of each transfer was last heard or sent."""
        self.tally = Tally()
        self.stray = Tally()
        """Frames of no transfer, such as asks. The next summary accounts for them."""
        self.dropped: Counter[str] = Counter()
        self.clue: str | None = None
        """What the frames that could not be read say about a fault, and its cure."""
        self.outgoing: list[bytes] = []
        self.events: list[Event] = []
        self.jobs: list[Job] = []
        self.unfinished_jobs = 0
        self._version = 0
        self._noticed: dict[str, float] = {}

    def add_stray(self, tally: Tally) -> None:
        self.stray = Tally(self.stray.data + tally.data, self.stray.control + tally.control)

    def take_stray(self) -> Tally:
        stray, self.stray = self.stray, Tally()
        return stray

    def next_version(self) -> int:
        self._version = (self._version + 1) & 0xFFFF
        return self._version

    def note_on_air(self, transfer: int, now: float) -> None:
        if len(self._on_air) > _MOST_ON_AIR:
            self._on_air.clear()
        self._on_air[transfer] = now

    def sharers(self, transfer: int, now: float) -> int:
        """The transfers that are on the air, this one included."""
        self._on_air = {t: at for t, at in self._on_air.items() if now - at < _ON_AIR_SECONDS}
        return len(self._on_air.keys() | {transfer})

    def send_data(self, transfer: int, data: wire.Data, tally: Tally) -> None:
        self._send(wire.pack_data(transfer, self.sequence, data))
        tally.data += 1
        self.tally.data += 1

    def send_fresh(
        self, transfer: int, first: wire.Data, payloads: memoryview, size: int, tally: Tally
    ) -> None:
        """`first` has the header of the first frame, and no body."""
        header = wire.pack_data(transfer, self.sequence, first)
        frames = wire.frames_like(header, payloads, size, first.left)
        self.outgoing.extend(map(self.sealer.seal, frames) if self.sealer else frames)
        self.sequence = (self.sequence + len(frames)) & 0xFFFF
        tally.data += len(frames)
        self.tally.data += len(frames)

    def send_message(self, transfer: int, message: Message, tally: Tally) -> int:
        """Returns the bytes it takes on the air."""
        return self.send_control(transfer, kind_of(message), pack_message(message), tally)

    def send_control(self, transfer: int, kind: int, body: bytes, tally: Tally) -> int:
        if len(self.outgoing) >= _MAX_BACKLOG:
            return 0  # The interface is down. No single frame matters.
        control = wire.Control(kind, self.is_source, transfer, self.id, self.sequence, body)
        frame = wire.pack_control(control)
        self._send(frame)
        tally.control += 1
        self.tally.control += 1
        return len(frame) + self.envelope

    def _send(self, frame: bytes) -> None:
        self.outgoing.append(self.sealer.seal(frame) if self.sealer else frame)
        self.sequence = (self.sequence + 1) & 0xFFFF

    def submit(
        self,
        work: Callable[[], T],
        done: Callable[[T, float], Any],
        failed: Callable[[Exception, float], Any],
    ) -> None:
        self.jobs.append(Job(work, done, failed))
        self.unfinished_jobs += 1

    def notice(self, code: str, message: str, now: float) -> None:
        if code not in self._noticed or now - self._noticed[code] >= NOTICE_INTERVAL:
            self._noticed[code] = now
            self.events.append(Notice(time=now, code=code, message=message))


def ignore(_outcome: object, _now: float) -> None:
    """For a job whose outcome changes nothing."""
