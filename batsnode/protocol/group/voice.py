"""When a node speaks. A report carries all that it knows, so only the moment is in question.

A node speaks by itself at its beat: often at first, when the map is being drawn, and then seldom.
News that one node is waiting for goes as an errand: the report names the next node on the best
path, which speaks in turn. Where no path is known, everybody passes it on once.
"""

import math
from dataclasses import dataclass
from typing import Final

from msgspec.structs import replace

from batsnode.protocol.format.messages import Errand
from batsnode.protocol.medium.gauge import BLUR
from batsnode.protocol.medium.routes import first_hop
from batsnode.protocol.timers import JITTER, Timer
from batsnode.protocol.transfer.transfer import Transfer

FIRST_BEATS: Final = 5
"""However small the file, a node speaks so often, so that a faint neighbour hears of it."""

_FIRST_BEAT_FRAMES: Final = 6
"""For each node of the group."""
_BEAT_GROWTH: Final = 2.5
_UNHEARD_BEATS: Final = 20
"""A peer keeps to the first pace for so many beats, unless it hears its own name."""
_MOST_COPIES: Final = 6
_MOST_ERRANDS: Final = 20
_ENOUGH_COPIES: Final = 3
"""A node that nobody depends on leaves news for everybody to others, once it has heard so many."""
_OWN_QUEUE: Final = 0.025
"""About the seconds of queue that a sender keeps. To wait behind that leaves no air unused."""
_STANDING_QUEUE: Final = 0.05
"""Seconds. What is longer came of an overrun, and is gone once a frame each way has passed it."""
_REMEMBERED: Final = 256


@dataclass
class _Pending:
    errand: Errand
    copies: int
    is_optional: bool
    heard: int = 1


class Voice:
    def __init__(self, transfer: Transfer) -> None:
        self.beats = 0
        self._transfer = transfer
        self._pending: dict[tuple[int, int], _Pending] = {}
        """By origin and goal: a later errand between them does for an earlier."""
        self._seen: dict[tuple[int, int], None] = {}
        self._number = self._unheard = 0
        self._has_news = False

    @property
    def is_busy(self) -> bool:
        return self._has_news or bool(self._pending)

    def join(self, now: float) -> None:
        """The first beat, at a moment that leaves room for the others' first."""
        transfer = self._transfer
        frames = _FIRST_BEAT_FRAMES * (1 + len(transfer.neighbours))
        transfer.timers.set(Timer.BEAT, transfer.after(now, 0, frames))

    def make_way(self, now: float) -> None:
        """Another peer has spoken first, so the group is larger than this one thought."""
        if not self.beats and self._transfer.timers[Timer.BEAT] < math.inf:
            self.join(now)

    def speak(self, now: float, frames: float = 0) -> None:
        """To whoever is in earshot, within so many frames."""
        self._has_news = True
        self._transfer.timers.by(Timer.SPEAK, self._transfer.after(now, 0, frames))

    def tell(self, goal: int | None, now: float, frames: float = 0) -> None:
        """Have our news carried to one node, if there is one to tell."""
        if goal is None or goal == self._transfer.station.id:
            self.speak(now, frames)
        else:
            self._start(goal, False, False, self._transfer.after(now, 0, frames))

    def tell_all(self, now: float) -> None:
        self._start(0, False, True, now)

    def ask(self, goal: int, attempt: int, now: float) -> None:
        """The same, and have its news carried back. After failures the map is not trusted."""
        self._start(goal, True, attempt >= 2 and attempt % 2 == 0, now)

    def round_trip(self, goal: int) -> float:
        """How long an answer may take."""
        return self._seconds_for(self.round_trip_frames(goal))

    def idle_frames(self, goal: int) -> float:
        """What the air could carry meanwhile."""
        air, frames = self._transfer.air, self.round_trip_frames(goal)
        busy = frames * min(air.queue_seconds, _OWN_QUEUE)
        return (self._seconds_for(frames) - busy) / max(air.tick, BLUR)

    def _seconds_for(self, frames: float) -> float:
        passing = max(self._transfer.air.queue_seconds - _STANDING_QUEUE, 0)
        return frames * self._spacing() - max(frames - 2, 0) * passing

    def round_trip_frames(self, goal: int) -> float:
        transfer, me = self._transfer, self._transfer.station.id
        ways = (
            first_hop(transfer.members.links, me, goal),
            first_hop(transfer.members.links, goal, me),
        )
        return sum(min(way[2], 4 * _MOST_COPIES) if way else 3 for way in ways)

    def _spacing(self) -> float:
        """Between copies of an errand: long enough to overhear that it has been passed on."""
        return self._transfer.air.queue_seconds + 2 * self._transfer.air.tick

    def _start(self, goal: int, wants_answer: bool, floods: bool, at: float) -> None:
        me = self._transfer.station.id
        self._number = (self._number + 1) & 0xFFFF
        earlier = self._pending.get((me, goal))
        wants_answer |= earlier is not None and earlier.errand.wants_answer
        self._carry(Errand(me, self._number, goal, 0, wants_answer), floods, at)

    def _carry(self, errand: Errand, floods: bool, at: float) -> None:
        transfer, via, quality = self._transfer, 0, 1.0
        is_optional = False
        if floods:
            dependant = self._weakest_dependant()
            quality = dependant or 1.0
            is_optional = not dependant and (transfer.is_quiet or not errand.to)
        elif hop := first_hop(transfer.members.links, transfer.station.id, errand.to):
            via, quality, _ = hop
        elif errand.to in transfer.neighbours:
            # No row says that it hears us. The way back is the best guess.
            back = transfer.station.links.get(errand.to)
            via, quality = errand.to, max(back.quality if back else 1.0, 1 / _MOST_COPIES)
        if len(self._pending) < _MOST_ERRANDS:
            copies = min(int(1 / quality + 0.25), _MOST_COPIES)
            self._pending[errand.origin, errand.to] = _Pending(
                replace(errand, via=via), copies, is_optional
            )
            transfer.timers.by(Timer.SPEAK, at)

    def _weakest_dependant(self) -> float | None:
        """The worst link from this node to one that hears it better than all others together."""
        me = self._transfer.station.id
        qualities = (
            links[me].quality
            for links in self._transfer.members.links.values()
            if me in links and 2 * links[me].quality > sum(link.quality for link in links.values())
        )
        return min(qualities, default=None)

    def on_errands(self, errands: list[Errand], speaker: int, now: float) -> list[int]:
        """Returns the nodes that everybody is being asked for."""
        transfer, me, sought = self._transfer, self._transfer.station.id, []
        for errand in errands[:_MOST_ERRANDS]:
            self._note_progress(errand, speaker)
            is_ours = errand.to == me or errand.via in (0, me)
            if errand.origin == me or not is_ours or (errand.origin, errand.number) in self._seen:
                continue
            self._seen[errand.origin, errand.number] = None
            if len(self._seen) > _REMEMBERED:
                del self._seen[next(iter(self._seen))]
            if errand.to == me:
                if errand.wants_answer:
                    self._answer(errand, transfer.after(now, 0, 2 * len(errands) - 2))
            elif errand.via:
                self._carry(errand, False, now)
            else:
                self._carry(errand, True, transfer.after(now, 0, 2 * len(transfer.neighbours)))
                sought += [errand.to] * errand.wants_answer
        return sought

    def _answer(self, question: Errand, at: float) -> None:
        """If the asker no longer trusts its map and ours shows no way back, all pass it on."""
        transfer = self._transfer
        floods = not (
            question.via
            or transfer.panel
            or first_hop(transfer.members.links, transfer.station.id, question.origin)
        )
        self._start(question.origin, False, floods, at)

    def _note_progress(self, errand: Errand, speaker: int) -> None:
        """Drop the copies that are no longer needed."""
        pending = self._pending.get((errand.origin, errand.to))
        if pending and pending.errand.number == errand.number:
            pending.heard += 1
            is_covered = pending.is_optional and pending.heard > _ENOUGH_COPIES
            if speaker == pending.errand.via or is_covered:
                del self._pending[errand.origin, errand.to]
        answered = self._pending.get((errand.to, errand.origin))
        if answered and answered.errand.wants_answer and not errand.wants_answer:
            del self._pending[errand.to, errand.origin]

    def take_errands(self, now: float) -> list[Errand]:
        """For the report that is being sent now. It counts as a beat too."""
        timers = self._transfer.timers
        errands = [pending.errand for pending in self._pending.values()]
        for pending in self._pending.values():
            pending.copies -= 1
        self._pending = {key: pending for key, pending in self._pending.items() if pending.copies}
        self._has_news = False
        timers.set(Timer.SPEAK, now + self._spacing() if self._pending else math.inf)
        is_unheard = not self._transfer.is_known and self._unheard < _UNHEARD_BEATS
        self._unheard += is_unheard
        self.beats += not is_unheard or not self.beats
        self.restart_beat(now)
        return errands

    def restart_beat(self, now: float) -> None:
        transfer = self._transfer
        first = max(_FIRST_BEAT_FRAMES * transfer.speakers * transfer.air.tick, JITTER / 3)
        first += 2 * transfer.air.queue_seconds
        interval = min(first * _BEAT_GROWTH ** min(self.beats - 1, 30), transfer.heartbeat)
        transfer.timers.set(Timer.BEAT, now + interval * transfer.station.rng.uniform(0.75, 1.25))
