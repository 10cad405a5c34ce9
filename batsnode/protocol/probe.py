"""The link probe: its messages, and the part that every peer plays in it.

`batsnode doctor --probe` leads. A peer only counts the test frames it hears, sends its own when
called, and reports its counts when queried. docs/wire-format.md gives the byte layout.
"""

import math
import random
import struct
from dataclasses import dataclass, field

from batsnode.protocol.limits import MAX_NODE_NAME_BYTES

TEST_BODY_BYTES = 1_000
"""Test frames are as long as data frames, since loss grows with length."""

MAX_BEACONS = 1_024
MAX_ECHOES = 200
MAX_REPORTS = 64
MAX_LISTED = 128
"""Node ids in one query or report."""

MAX_PROBES = 4
MIN_ECHO_GAP = 0.001
MAX_ECHO_GAP = 1.0

# Across probes, so that a stream of fresh probe ids cannot keep a peer talking.
_ALLOWANCE_FRAMES = 1_000
_ALLOWANCE_PER_SECOND = 10

_QUERY, _REPORT, _BURST, _BEACON, _CALL, _ECHO = range(1, 7)
_HEAD = struct.Struct("!BI")
_SHORT = struct.Struct("!H")
_NODE = struct.Struct("!I")
_CALL_FIELDS = struct.Struct("!HI")
_REPORT_FIELDS = struct.Struct("!IIHBB")
_HEARD = struct.Struct("!IH")
_U32_MAX = 0xFFFF_FFFF


@dataclass(frozen=True)
class Query:
    """Asks every peer but the `answered` ones to report, at a random time within `spread` s."""

    probe: int
    spread: float
    answered: tuple[int, ...] = ()


@dataclass(frozen=True)
class Burst:
    """A test frame that the leader sends as fast as its link takes it."""

    probe: int


@dataclass(frozen=True)
class Beacon:
    """A numbered test frame that the leader sends slowly."""

    probe: int
    index: int


@dataclass(frozen=True)
class Call:
    """Asks every peer for `count` echoes, `gap` seconds apart."""

    probe: int
    count: int
    gap: float


@dataclass(frozen=True)
class Echo:
    """A peer's test frame."""

    probe: int


@dataclass(frozen=True)
class Report:
    probe: int
    name: str
    burst_frames: int
    burst_seconds: float
    """From the first burst frame heard to the last."""
    beacons: int
    """Bit i is set if beacon i was heard."""
    echoes_sent: int
    echoes_heard: dict[int, int]
    """By the sender's node id."""


Message = Query | Burst | Beacon | Call | Echo | Report


def _microseconds(seconds: float) -> int:
    return max(0, min(round(seconds * 1e6), _U32_MAX))


def pack(message: Message) -> bytes:
    """The body of a probe frame."""
    match message:
        case Query(probe, spread, answered):
            nodes = b"".join(_NODE.pack(node) for node in answered[:MAX_LISTED])
            return _HEAD.pack(_QUERY, probe) + _SHORT.pack(round(spread * 1e3)) + nodes
        case Burst(probe):
            return _padded(_HEAD.pack(_BURST, probe))
        case Beacon(probe, index):
            return _padded(_HEAD.pack(_BEACON, probe) + _SHORT.pack(index))
        case Call(probe, count, gap):
            return _HEAD.pack(_CALL, probe) + _CALL_FIELDS.pack(count, _microseconds(gap))
        case Echo(probe):
            return _padded(_HEAD.pack(_ECHO, probe))
        case Report():
            return _HEAD.pack(_REPORT, message.probe) + _pack_report(message)


def _padded(body: bytes) -> bytes:
    return body.ljust(TEST_BODY_BYTES, b"\0")


def _pack_report(report: Report) -> bytes:
    name = report.name.encode(errors="replace")[:MAX_NODE_NAME_BYTES]
    bitmap = report.beacons.to_bytes((report.beacons.bit_length() + 7) // 8, "little")
    fields = _REPORT_FIELDS.pack(
        min(report.burst_frames, _U32_MAX),
        _microseconds(report.burst_seconds),
        report.echoes_sent,
        len(name),
        len(bitmap),
    )
    heard = b"".join(_HEARD.pack(*entry) for entry in report.echoes_heard.items())
    return fields + name + bitmap + heard


def unpack(body: bytes) -> Message | None:
    """The message in a probe frame's body, or None if it is malformed."""
    try:
        kind, probe = _HEAD.unpack_from(body)
        return _unpack_fields(kind, probe, body[_HEAD.size :])
    except struct.error:
        return None


def _unpack_fields(kind: int, probe: int, rest: bytes) -> Message | None:
    if kind == _QUERY:
        answered = tuple(node for (node,) in _NODE.iter_unpack(rest[_SHORT.size :]))
        spread = _SHORT.unpack_from(rest)[0] / 1e3
        return Query(probe, spread, answered) if len(answered) <= MAX_LISTED else None
    if kind == _BURST:
        return Burst(probe)
    if kind == _BEACON:
        (index,) = _SHORT.unpack_from(rest)
        return Beacon(probe, index) if index < MAX_BEACONS else None
    if kind == _CALL:
        count, gap = _CALL_FIELDS.unpack(rest)
        allowed = count <= MAX_ECHOES and MIN_ECHO_GAP <= gap / 1e6 <= MAX_ECHO_GAP
        return Call(probe, count, gap / 1e6) if allowed else None
    if kind == _ECHO:
        return Echo(probe)
    return _unpack_report(probe, rest) if kind == _REPORT else None


def _unpack_report(probe: int, rest: bytes) -> Report | None:
    frames, span, sent, name_bytes, bitmap_bytes = _REPORT_FIELDS.unpack_from(rest)
    name_end = _REPORT_FIELDS.size + name_bytes
    bitmap_end = name_end + bitmap_bytes
    if name_bytes > MAX_NODE_NAME_BYTES or bitmap_bytes > MAX_BEACONS // 8:
        return None
    if not bitmap_end <= len(rest) <= bitmap_end + MAX_LISTED * _HEARD.size:
        return None
    return Report(
        probe,
        name=rest[_REPORT_FIELDS.size : name_end].decode(errors="replace"),
        burst_frames=frames,
        burst_seconds=span / 1e6,
        beacons=int.from_bytes(rest[name_end:bitmap_end], "little"),
        echoes_sent=sent,
        echoes_heard=dict(_HEARD.iter_unpack(rest[bitmap_end:])),
    )


@dataclass
class _Tally:
    """What a peer has heard of one probe, and what it still owes to it."""

    burst_frames: int = 0
    burst_start: float = 0.0
    burst_end: float = 0.0
    beacons: int = 0
    echoes_heard: dict[int, int] = field(default_factory=dict)
    call: Call | None = None
    echoes_sent: int = 0
    reports_sent: int = 0
    echo_due: float = math.inf
    report_due: float = math.inf


class ProbeResponder:
    """A peer's side of the probe. It sends at most MAX_ECHOES + MAX_REPORTS frames for each."""

    def __init__(self, node_id: int, name: str, rng: random.Random) -> None:
        self._node_id = node_id
        self._name = name
        self._rng = rng
        self._tallies: dict[int, _Tally] = {}
        self._deadline = math.inf
        self._allowance = float(_ALLOWANCE_FRAMES)
        self._allowance_time = -math.inf

    def receive(self, sender: int, body: bytes, now: float) -> bool:
        """Takes the body of a probe frame. False if it is malformed."""
        message = unpack(body)
        if message is None:
            return False
        if not isinstance(message, Report):
            self._note(self._tally(message.probe), sender, message, now)
            self._update_deadline()
        return True

    def poll(self, now: float, limit: int) -> list[bytes]:
        """At most `limit` bodies to broadcast now."""
        if now < self._deadline:
            return []
        earned = max(0.0, now - self._allowance_time) * _ALLOWANCE_PER_SECOND
        self._allowance = min(self._allowance + earned, _ALLOWANCE_FRAMES)
        self._allowance_time = now
        bodies: list[bytes] = []
        for probe, tally in self._tallies.items():
            while len(bodies) < limit and min(tally.echo_due, tally.report_due) <= now:
                if self._allowance < 1:
                    tally.echo_due = tally.report_due = math.inf
                    break
                self._allowance -= 1
                bodies.append(pack(self._next_message(probe, tally, now)))
        self._update_deadline()
        return bodies

    def deadline(self) -> float:
        """When `poll` next has something to send."""
        return self._deadline

    def _update_deadline(self) -> None:
        self._deadline = min(min(t.echo_due, t.report_due) for t in self._tallies.values())

    def _tally(self, probe: int) -> _Tally:
        if probe not in self._tallies:
            if len(self._tallies) == MAX_PROBES:
                del self._tallies[next(iter(self._tallies))]
            self._tallies[probe] = _Tally()
        return self._tallies[probe]

    def _note(self, tally: _Tally, sender: int, message: Message, now: float) -> None:
        match message:
            case Query(_, spread, answered):
                wanted = self._node_id not in answered and tally.reports_sent < MAX_REPORTS
                if wanted and tally.report_due == math.inf:
                    tally.report_due = now + self._rng.random() * spread
            case Burst():
                if tally.burst_frames == 0:
                    tally.burst_start = now
                tally.burst_frames += 1
                tally.burst_end = now
            case Beacon(_, index):
                tally.beacons |= 1 << index
            case Call(_, count, gap) if tally.call is None and count > 0:
                tally.call = message
                tally.echo_due = now + self._rng.random() * gap
            case Echo() if sender in tally.echoes_heard or len(tally.echoes_heard) < MAX_LISTED:
                tally.echoes_heard[sender] = min(tally.echoes_heard.get(sender, 0) + 1, MAX_ECHOES)

    def _next_message(self, probe: int, tally: _Tally, now: float) -> Message:
        if tally.call is not None and tally.echo_due <= now:
            tally.echoes_sent += 1
            # After a late poll, catch up by one frame at most: a burst would itself cause loss.
            following = max(tally.echo_due + tally.call.gap, now)
            tally.echo_due = following if tally.echoes_sent < tally.call.count else math.inf
            return Echo(probe)
        tally.report_due = math.inf
        tally.reports_sent += 1
        return Report(
            probe,
            name=self._name,
            burst_frames=tally.burst_frames,
            burst_seconds=tally.burst_end - tally.burst_start,
            beacons=tally.beacons,
            echoes_sent=tally.echoes_sent,
            echoes_heard=tally.echoes_heard,
        )
