"""When a frame is on the air: through one shared queue, or from radios that take turns."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from random import Random
from typing import Final, Generic, Protocol, TypeVar

from batsnode.protocol.options import IP_UDP_BYTES

H = TypeVar("H")
H_contra = TypeVar("H_contra", contravariant=True)
Schedule = Callable[[float, Callable[[], object]], None]
Carried = Callable[[H, bytes, Sequence[H]], None]
"""Takes a frame that has ended, with its sender and the hosts whose frames overlapped it."""

_MOST_ROOM: Final = 64
"""The frames that the daemon hands the kernel at once."""
_LEAST_ROOM: Final = 3
_ROOM_SECONDS: Final = 0.004
"""The daemon lets the kernel hold what the device sends in this time."""
_ROOM_FRAME_BYTES: Final = 1_100
_BURST_BYTES: Final = 16 << 10
_ETHERNET_BYTES: Final = 14


class Conditions(Protocol):
    now: float
    capacity: float
    queue_bytes: float


class Medium(Protocol[H_contra]):
    def room(self, sender: H_contra) -> int:
        """How many frames a host may hand over now."""

    def offer(self, sender: H_contra, frame: bytes) -> bool:
        """Queue a frame. False if the queue is full and drops it."""


class SharedQueue(Generic[H]):
    """The lab's medium, and an access point's: one token bucket, far from the senders' sockets."""

    def __init__(self, conditions: Conditions, schedule: Schedule, carried: Carried[H]) -> None:
        self._conditions, self._schedule, self._carried = conditions, schedule, carried
        self._waiting: deque[tuple[H, bytes, int]] = deque()
        self._waiting_bytes = 0
        self._tokens: float = _BURST_BYTES
        self._filled_at = 0.0

    def room(self, sender: H) -> int:
        return _MOST_ROOM

    def offer(self, sender: H, frame: bytes) -> bool:
        octets = len(frame) + IP_UDP_BYTES + _ETHERNET_BYTES
        if self._waiting and self._waiting_bytes + octets > self._conditions.queue_bytes:
            return False
        self._waiting.append((sender, frame, octets))
        self._waiting_bytes += octets
        if len(self._waiting) == 1:
            self._serve()
        return True

    def _serve(self) -> None:
        now, per_second = self._conditions.now, self._conditions.capacity / 8
        self._tokens = min(self._tokens + (now - self._filled_at) * per_second, _BURST_BYTES)
        self._tokens -= self._waiting[0][2]
        self._filled_at = now
        if self._tokens >= 0:
            self._release()
        else:
            self._filled_at, self._tokens = now - self._tokens / per_second, 0.0
            self._schedule(self._filled_at, self._release)

    def _release(self) -> None:
        sender, frame, octets = self._waiting.popleft()
        self._waiting_bytes -= octets
        self._carried(sender, frame, ())
        if self._waiting:
            self._serve()


@dataclass
class _Radio:
    frames: deque[bytes] = field(default_factory=deque)
    """The first stays here while it is on the air, as it stays charged to its socket."""
    octets: int = 0


class Radios(Generic[H]):
    """Each host has a queue, and sends when it senses no other. Chance picks among those who wait.

    With `on_room` there is back-pressure: a host gets only the room that the daemon would find,
    and is called when half of it is free. Without `senses`, all hosts sense each other.
    """

    def __init__(
        self,
        conditions: Conditions,
        schedule: Schedule,
        carried: Carried[H],
        rng: Random,
        on_room: Callable[[H], None] | None,
        senses: Callable[[H, H], bool] | None,
    ) -> None:
        self._conditions, self._schedule, self._carried = conditions, schedule, carried
        self._rng, self._on_room, self._senses = rng, on_room, senses
        self._backlogged: dict[H, _Radio] = {}
        self._on_air: dict[H, list[H]] = {}
        """Each sender, with those whose frames have overlapped its own."""

    def room(self, sender: H) -> int:
        if self._on_room is None:
            return _MOST_ROOM
        radio = self._backlogged.get(sender)
        return max(0, self._queue_length() - (len(radio.frames) if radio else 0))

    def offer(self, sender: H, frame: bytes) -> bool:
        radio = self._backlogged.setdefault(sender, _Radio())
        octets = len(frame) + IP_UDP_BYTES
        if radio.frames and radio.octets + octets > self._conditions.queue_bytes:
            return False
        radio.frames.append(frame)
        radio.octets += octets
        self._send_if_clear(sender)
        return True

    def _queue_length(self) -> int:
        frames = int(self._conditions.capacity * _ROOM_SECONDS / (8 * _ROOM_FRAME_BYTES))
        return min(max(frames, _LEAST_ROOM), _MOST_ROOM)

    def _send_if_clear(self, sender: H) -> None:
        senses = self._senses
        for other in self._on_air:
            if other is sender or senses is None or senses(other, sender):
                return
        for overlaps in self._on_air.values():
            overlaps.append(sender)
        self._on_air[sender] = list(self._on_air)
        octets = len(self._backlogged[sender].frames[0]) + IP_UDP_BYTES
        ends = self._conditions.now + 8 * octets / self._conditions.capacity
        self._schedule(ends, partial(self._end, sender))

    def _end(self, sender: H) -> None:
        radio = self._backlogged[sender]
        frame = radio.frames.popleft()
        radio.octets -= len(frame) + IP_UDP_BYTES
        if not radio.frames:
            del self._backlogged[sender]
        self._carried(sender, frame, self._on_air.pop(sender))
        contenders = list(self._backlogged)
        self._rng.shuffle(contenders)
        for host in contenders:
            self._send_if_clear(host)
        if self._on_room and 2 * len(radio.frames) < self._queue_length():
            self._on_room(sender)
