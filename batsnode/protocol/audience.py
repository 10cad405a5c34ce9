"""What a node believes about the peers it hears: their links, and how much each still needs.

A report fixes a need exactly. Between reports the need falls by what the peer should have
received, and its uncertainty grows. A node sends while some need may still be above zero, so a
lost report costs a few frames and a dead peer a bounded number.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Final

from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import WHOLE, Entry, Hunger, Report, State, Want
from batsnode.protocol.hearing import TELLING_FRAMES, Hearing, LinkEstimator
from batsnode.protocol.limits import KNOWN_PEERS
from batsnode.protocol.station import Station

_PROBING_FRAMES: Final = 32
"""What one report buys a peer that does not seem to hear this node."""
_CROWD: Final = 32
"""Beyond so many neighbours, their links from peers are taken to be alike."""
_ANY_PEER: Final = 0
_MOST_FRAMES: Final = 1 << 24
_RECODED_USEFULNESS: Final = 0.95


@dataclass
class Need:
    """One peer's need in one segment, in packets."""

    want: Want
    mean: float
    allowance: float = math.inf
    variance: float = 0.0
    drift: float = 0.0
    """The error that comes of not knowing the link exactly."""
    overheard: float = 0.0
    """The frames of others since its report."""

    @property
    def is_unsaid(self) -> bool:
        return self.want.need == 0

    @property
    def deviation(self) -> float:
        return math.sqrt(max(self.variance, 0) + self.drift**2)

    @property
    def at_most(self) -> float:
        return math.inf if self.is_unsaid else self.mean + 2 * self.deviation + 1

    def limit_if_stale(self) -> None:
        """Others may have met it unheard. If not, the peer will say so when the air is quiet."""
        if self.overheard >= self.want.need:
            self.allowance = min(self.allowance, _PROBING_FRAMES)

    def supply(self, frames: float, quality: float, error: float) -> None:
        self.mean -= frames * quality
        self.variance += frames * quality * (1 - quality)
        self.drift += frames * error


@dataclass
class Neighbour:
    node: int
    entry: Entry
    heard_at: float
    needs: dict[int, Need] = field(default_factory=dict)
    hearing: Hearing = field(default_factory=Hearing)


@dataclass(eq=False)
class Claim:
    """A neighbour that may still need a segment, seen from this node."""

    neighbour: Neighbour
    need: Need
    quality: float
    urgency: float

    @property
    def frames(self) -> float:
        """The most that this node should send on the strength of it."""
        return min(self.need.at_most / self.quality, self.need.allowance, _MOST_FRAMES)


class Audience:
    def __init__(self, station: Station) -> None:
        self.neighbours: dict[int, Neighbour] = {}
        self._overheard: dict[tuple[int, int], float] = {}
        """Frames not yet set against the needs, by segment and sender."""
        self._bursts: deque[tuple[int, int]] = deque(maxlen=8)
        """Our own latest data: segment and frames."""
        self._overheard_lately = 0.0
        self._estimator = LinkEstimator(station)
        self._station = station
        self._wanting: dict[int, dict[int, Neighbour]] = {}

    def segments(self) -> list[int]:
        return sorted(self._wanting)

    def on_data(self, data: wire.Data, lost: int, now: float) -> None:
        is_pooled = not data.from_source and len(self.neighbours) > _CROWD
        key = data.segment, _ANY_PEER if is_pooled else data.sender
        frames = 1 + lost if data.kind == wire.FRESH else (1 + lost) * _RECODED_USEFULNESS
        self._overheard[key] = self._overheard.get(key, 0) + frames
        if not data.from_source:
            self._note_own_need(data, now)

    def _note_own_need(self, data: wire.Data, now: float) -> None:
        """A peer's data frame says what it needs itself, which beats any estimate."""
        neighbour = self.neighbours.get(data.sender)
        need = neighbour.needs.get(data.segment) if neighbour else None
        if not data.need:
            if neighbour and need:
                self._withdraw(neighbour, data.segment)
            return
        said = data.need if data.kind == wire.RECODED else 0
        if need is None:
            if neighbour and self._station.id in neighbour.hearing.deaf_to:
                return
            stand_in = Entry(data.sender, 0, State.RECEIVING, data.segment, 0, None, "", 0)
            if neighbour := neighbour or self._neighbour(stand_in, now):
                self._add_want(neighbour, Want(data.segment, said, Hunger.FED))
        elif neighbour and said:
            need.mean, need.variance, need.drift, need.overheard = said, 0.0, 0.0, 0.0
            self._exempt(neighbour, need)

    def on_sent(self, segment: int, frames: int, now: float, usefulness: float = 1.0) -> None:
        self._estimator.on_sent(now)
        earlier = self._bursts.pop()[1] if self._bursts and self._bursts[-1][0] == segment else 0
        self._bursts.append((segment, earlier + frames))
        for neighbour in self._wanting.get(segment, {}).values():
            need = neighbour.needs[segment]
            need.supply(frames * usefulness, *self.link(neighbour, self._station.id))
            need.allowance -= frames

    def on_report(self, report: Report, now: float) -> None:
        neighbour = self._neighbour(report.own, now)
        if neighbour is None:
            return
        if report.wants:
            self._estimator.read(neighbour.hearing, report, now)
        self._set_wants(neighbour, report.wants)
        mine = neighbour.hearing.reported.get(self._station.id)
        if report.wants and mine and mine.just_now:
            self._supply_under_way(neighbour, (self._station.sequence - 1 - mine.sequence) & 0xFFFF)

    def _supply_under_way(self, neighbour: Neighbour, frames: int) -> None:
        """Our latest frames were still in some queue when the report was written."""
        for segment, sent in reversed(self._bursts):
            if frames <= 0:
                break
            if need := neighbour.needs.get(segment):
                need.supply(min(frames, sent), *self.link(neighbour, self._station.id))
            frames -= sent

    def on_gossip(self, entry: Entry, now: float) -> None:
        """A newer entry, passed on by a third node."""
        neighbour = self.neighbours.get(entry.node)
        if entry.feeder == self._station.id and entry.need and not entry.is_final:
            if neighbour := self._neighbour(entry, now):
                neighbour.hearing.deaf_to.discard(self._station.id)
                neighbour.hearing.estimates.clear()
                self._set_wants(neighbour, [Want(entry.segment, entry.need, Hunger.POLLUTED)])
        elif neighbour:
            neighbour.entry, neighbour.heard_at = entry, now
            for segment in list(neighbour.needs):
                if entry.is_final or segment < entry.segment:
                    self._withdraw(neighbour, segment)

    def withdraw(self, segment: int) -> None:
        """Believe that nobody needs the segment, until a report says otherwise."""
        for neighbour in list(self._wanting.get(segment, {}).values()):
            self._withdraw(neighbour, segment)

    def on_finished(self, node: int) -> None:
        if neighbour := self.neighbours.get(node):
            self._set_wants(neighbour, [])

    def claims(self, segment: int, heartbeat: float, now: float) -> list[Claim]:
        self._settle()
        claims = []
        for neighbour in list(self._wanting.get(segment, {}).values()):
            need = neighbour.needs[segment]
            if need.at_most <= 0 or need.allowance <= 0 or self.is_gone(neighbour, heartbeat, now):
                self._withdraw(neighbour, segment)
                continue
            quality, _ = self.link(neighbour, self._station.id)
            urgency = max(need.mean, 0) + need.deviation / 2 + 1
            claims.append(Claim(neighbour, need, quality, urgency))
        return claims

    def is_gone(self, neighbour: Neighbour, heartbeat: float, now: float) -> bool:
        if now - neighbour.heard_at < 2 * heartbeat:
            return False
        link = self._station.links.get(neighbour.node)
        heard_at = max(neighbour.heard_at, link.heard_at if link else -math.inf)
        loss = min(max(1 - link.quality, 0.01), 0.8) if link else 0.5
        return now - heard_at > heartbeat * (1 + math.log(0.02) / math.log(loss))

    def holders(self, segment: int) -> dict[int, Neighbour]:
        return {
            node: neighbour
            for node, neighbour in self.neighbours.items()
            if neighbour.entry.state != State.FAILED and neighbour.entry.segment > segment
        }

    def all_stalled(self) -> bool:
        lowest = [n.needs[min(n.needs)] for n in self.neighbours.values() if n.needs]
        return bool(lowest) and all(need.want.hunger >= Hunger.STALLED for need in lowest)

    def link(self, neighbour: Neighbour, sender: int) -> tuple[float, float]:
        """The chance that the neighbour gets a frame of `sender`, and that estimate's error."""
        return self._estimator.link(neighbour.hearing, sender)

    def source_quality(self, neighbour: Neighbour) -> float:
        if self._station.is_source:
            return self.link(neighbour, self._station.id)[0]
        if neighbour.entry.loss is not None:
            return 1 - neighbour.entry.loss / WHOLE
        own = (link.quality for link in self._station.links.values() if link.is_source)
        return max(own, default=0.5)

    def _neighbour(self, entry: Entry, now: float) -> Neighbour | None:
        neighbour = self.neighbours.get(entry.node)
        if neighbour is None and len(self.neighbours) < KNOWN_PEERS:
            neighbour = self.neighbours[entry.node] = Neighbour(entry.node, entry, now)
            neighbour.hearing.own_frames = self._station.tally.data
        if neighbour:
            neighbour.entry, neighbour.heard_at = entry, now
        return neighbour

    def _set_wants(self, neighbour: Neighbour, wants: list[Want]) -> None:
        for segment in list(neighbour.needs):
            self._withdraw(neighbour, segment)
        for want in wants:
            self._add_want(neighbour, want)

    def _add_want(self, neighbour: Neighbour, want: Want) -> None:
        allowance = math.inf
        if self._station.id in neighbour.hearing.deaf_to:
            # Try again after 1, 2, 4, ... of its reports.
            allowance = _PROBING_FRAMES * (neighbour.hearing.deaf_reports.bit_count() <= 1)
        neighbour.needs[want.segment] = need = Need(want, want.need, allowance)
        self._wanting.setdefault(want.segment, {})[neighbour.node] = neighbour
        self._exempt(neighbour, need)

    def _exempt(self, neighbour: Neighbour, need: Need) -> None:
        """A need stated just now already allows for the frames that are yet to be settled."""
        for (segment, sender), frames in self._overheard.items():
            if segment == need.want.segment and sender != neighbour.node:
                need.supply(-frames, *self.link(neighbour, sender))
                need.overheard -= frames
        # Settling costs a step for every neighbour, so a large group puts it off.
        if len(self.neighbours) <= _CROWD:
            self._settle()

    def _withdraw(self, neighbour: Neighbour, segment: int) -> None:
        del neighbour.needs[segment]
        del self._wanting[segment][neighbour.node]
        if not self._wanting[segment]:
            del self._wanting[segment]

    def _settle(self) -> None:
        for (segment, sender), frames in self._overheard.items():
            for neighbour in self._wanting.get(segment, {}).values():
                if neighbour.node != sender:
                    need = neighbour.needs[segment]
                    need.supply(frames, *self.link(neighbour, sender))
                    need.overheard += frames
        self._overheard_lately += sum(self._overheard.values())
        self._overheard.clear()
        if self._overheard_lately > TELLING_FRAMES + len(self.neighbours):
            self._overheard_lately = 0.0
            self._estimator.refresh()
