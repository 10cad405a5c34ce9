"""How well this node hears each other node, from the gaps in their sequence numbers.

Small frames are lost less often than full ones, so only data frames measure a link. Until there
are enough of them, control frames give a hope, which is worth a short trial and no more.
"""

import math
from collections.abc import Container, Iterable
from typing import Final

from batsnode.protocol.format.rows import MAX_LINKS, Echo, Gap, Inbound, micros
from batsnode.protocol.limits import KNOWN_PEERS
from batsnode.protocol.medium.clock import Lag
from batsnode.protocol.medium.gauge import LEAST_SILENCE

DUPLICATE: Final = -1
OVERTAKEN: Final = -2

MEASURED: Final = 16
"""So many data frames measure a link. No node sends as many control frames unnoticed."""
DEAD: Final = 0.05
"""Below this quality, a control frame that does arrive casts doubt on the measurement."""

_DOUBT_SECONDS: Final = 0.5
"""Between doubts, times those that came to nothing. A sender's own questions come much faster."""
_MEMORY: Final = 1_024
"""Samples are halved at this many, so that the estimate follows a link that drifts."""
_CONTROL_MEMORY: Final = 32
_BLOCK: Final = 64
"""Frames that are compared with the estimate, to notice a link that changes at once."""
_SURPRISE: Final = 4.5
"""Standard deviations. Chance gets this far about once in a hundred thousand blocks."""
_LONGEST_GAP: Final = 0x7FFF
_GAP_SECONDS: Final = 0.35
"""The longest that an access point is likely to hold frames. A gap is remembered for so long."""
_WINDOW: Final = 60
_WINDOW_MASK: Final = (1 << _WINDOW) - 1


class Link:
    __slots__ = (
        "_block_end",
        "_block_start",
        "_doubt_from",
        "_doubts",
        "_gap",
        "_is_met_late",
        "_lag",
        "_letdowns",
        "_window",
        "control_heard",
        "control_sent",
        "data_frames",
        "heard",
        "heard_at",
        "is_source",
        "last_data",
        "sent",
        "sequence",
    )  # fmt: skip

    def __init__(self, sequence: int, is_source: bool) -> None:
        # A node first heard early in its life has been in range since its first frame.
        self._is_met_late = sequence >= MEASURED
        self.sequence = (sequence - 1 if self._is_met_late else -1) & 0xFFFF
        """The last frame that the sender is known to have sent."""
        self.is_source = is_source
        self.heard = self.sent = self.control_heard = self.control_sent = 0
        self.data_frames = 0
        """All that were ever heard."""
        self.heard_at = self._doubt_from = 0.0
        self.last_data = self.sequence, -math.inf
        """The sequence number of the last data frame heard, and when."""
        self._window = self._doubts = self._letdowns = 0
        self._block_start, self._block_end = (0, 0), _BLOCK
        self._lag = Lag()
        self._gap = 0.0, -math.inf, 0, 0
        """Its seconds, its end, and the sequence numbers on both sides."""

    def note(self, sequence: int, is_data: bool, now: float, earlier: int = 0) -> int:
        """Count a frame and a bitmap of earlier ones. Returns the lost, DUPLICATE or OVERTAKEN."""
        step = (sequence - self.sequence) & 0xFFFF
        if not 0 < step <= _LONGEST_GAP:
            behind = -step & 0xFFFF
            if behind < _WINDOW:
                return self._note_late(1 << behind, is_data)
            step, self._window = 1, 0
        self._window = (self._window << step | earlier | 1) & _WINDOW_MASK
        self.sequence, self.heard_at, frames = sequence, now, 1 + earlier.bit_count()
        if is_data:
            before, since = self.last_data
            if now - since >= self._gap[0] or now > self._gap[1] + _GAP_SECONDS:
                self._gap = now - since, now, before, sequence
            self.last_data = sequence, now
            self.data_frames += frames
            self.sent += step
            self._count_heard(frames)
            if self.sent >= self._block_end:
                self._end_block()
        else:
            self._count_lost(step - 1)
            self._count_control(1, 1)
            self._doubt()
        return step - frames

    def catch_up(self, sequence: int) -> None:
        """Gossip says that the sender has come this far, so the frames in between are lost."""
        lost = (sequence - self.sequence) & 0xFFFF
        if 0 < lost <= _LONGEST_GAP:
            self._window = self._window << lost & _WINDOW_MASK
            self.sequence = sequence
            self._count_lost(lost)

    def note_clock(self, theirs: int, now: float) -> float:
        """How long this frame has queued."""
        return max(self._lag.queued(micros(now) - theirs, now), 0)

    def echo(self, sender: int) -> Echo | None:
        if not self.data_frames:
            return None
        sequence, heard_at = self.last_data
        seconds, _, before, after = self._gap
        is_told = LEAST_SILENCE < seconds < _GAP_SECONDS
        gap = Gap(before, after, micros(seconds)) if is_told else None
        return Echo(sender, sequence, micros(heard_at), self._lag.least(heard_at), gap)

    def retract(self, sequence: int) -> None:
        """The data frame just noted was damaged: it counts as lost, and a whole copy may follow."""
        self._window &= ~(1 << min((self.sequence - sequence) & 0xFFFF, _WINDOW))
        self.heard = max(self.heard - 1, 0)

    def _note_late(self, bit: int, is_data: bool) -> int:
        if self._window & bit:
            return DUPLICATE
        self._window |= bit
        self._count_heard(is_data)
        return OVERTAKEN

    def _count_heard(self, frames: int) -> None:
        self.heard = min(self.heard + frames, self.sent)

    def _count_lost(self, frames: int) -> None:
        if frames < MEASURED:
            self._count_control(0, frames)
            return
        self.sent += frames
        if self.sent >= self._block_end:
            self._end_block()

    def _count_control(self, heard: int, sent: int) -> None:
        self.control_heard += heard
        self.control_sent += sent
        if self.control_sent > _CONTROL_MEMORY:
            self.control_heard = -(-self.control_heard // 2)
            self.control_sent = -(-self.control_sent // 2)

    def _end_block(self) -> None:
        earlier_heard, earlier_sent = self._block_start
        sent = self.sent - earlier_sent
        heard = min(self.heard - earlier_heard, sent)  # Late frames may belong to the block before.
        usual = (earlier_heard + 1) / (earlier_sent + 2)
        variance = sent * usual * (1 - usual) * (1 + sent / (earlier_sent + 1))
        if abs(heard - usual * sent) > 2 + _SURPRISE * math.sqrt(variance):
            # The past keeps the weight of one block, since this may be a short fade.
            self.heard, self.sent = max(heard + round(usual * _BLOCK), 0), sent + _BLOCK
        while self.sent > _MEMORY:
            self.heard, self.sent = -(-self.heard // 2), -(-self.sent // 2)
        self._block_start, self._block_end = (self.heard, self.sent), self.sent + _BLOCK

    def _doubt(self) -> None:
        """A dead link may have come back. Each hope that fails makes the next one slower."""
        if not self.is_measured:
            return
        if self.heard > DEAD * self.sent:
            self._doubts = self._letdowns = 0
            return
        if not self._doubts:
            letdowns = self._letdowns + (not self.data_frames)
            self._doubt_from = self.heard_at + _DOUBT_SECONDS * letdowns
        self._doubts += 1
        if self._doubts >> self._letdowns and self.heard_at >= self._doubt_from:
            self._doubts, self._letdowns = 0, self._letdowns + 1
            self.heard = self.sent = 0
            self._block_start, self._block_end = (0, 0), _BLOCK

    @property
    def is_measured(self) -> bool:
        return self.sent >= MEASURED

    @property
    def passes_only_small_frames(self) -> bool:
        return not self.data_frames and self._letdowns > 1

    @property
    def quality(self) -> float:
        """The chance that a frame arrives."""
        if self.is_measured:
            return self.heard / self.sent
        # The first frame of a node that has long been sending may be a lucky one.
        sent = self.sent + self.control_sent + self._is_met_late
        return (self.heard + self.control_heard + 1) / (sent + 1)

    @property
    def loss(self) -> float:
        """Of the data frames, and of the control frames while those are few."""
        if self.is_measured:
            return 1 - self.heard / self.sent
        return 1 - (self.heard + self.control_heard) / max(self.sent + self.control_sent, 1)


class Links(dict[int, Link]):
    """By node id."""

    def add(self, node: int, sequence: int, is_source: bool) -> Link:
        if len(self) >= KNOWN_PEERS:
            for stale in sorted(self, key=lambda other: self[other].heard_at)[: KNOWN_PEERS // 4]:
                del self[stale]
        self[node] = link = Link(sequence, is_source)
        return link

    def forget_before(self, time: float) -> None:
        for node in [node for node, link in self.items() if link.heard_at < time]:
            del self[node]

    def heard_most(
        self, nodes: Iterable[int], first: Container[int] = ()
    ) -> list[tuple[int, Inbound]]:
        """For a row: of these nodes, the source, those in `first`, and the few heard most."""
        links = [(node, self[node]) for node in nodes if node in self]
        links.sort(
            key=lambda n: (not n[1].is_source, n[0] not in first, -n[1].heard - n[1].control_heard)
        )
        return [
            (node, Inbound(link.quality, link.sent * link.is_measured, link.sequence))
            for node, link in links[:MAX_LINKS]
        ]
