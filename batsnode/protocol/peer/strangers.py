"""Transfers that a peer has heard of but whose announcement it lacks, and the asking for one."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Final

from msgspec import Raw

from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import Ask, Entry, Report, State, Terms, pack_message
from batsnode.protocol.limits import UNANNOUNCED_BYTES
from batsnode.protocol.medium.links import Link
from batsnode.protocol.station import Station

Early = tuple[wire.Data, bytes, Link, int]

_MAX_STRANGERS: Final = 16
_FORGOTTEN_AFTER: Final = 20.0
_FRAME_OVERHEAD: Final = 200
"""What Python adds to each frame that is kept, in bytes."""
_UNANSWERED: Final = 3
_MAX_HOPS: Final = 4
_HURRY_FRAMES: Final = 200
_ASK_SECONDS: Final = 0.025
_QUICK_ASKS: Final = 20
"""A peer that loses 90 % of its frames has to be heard before a small transfer closes."""
_SLOWEST_ASK: Final = 1.0
_SLOWEST_CALL: Final = 30.0


@dataclass
class _Stranger:
    heard_at: float
    feeder: int
    signs: int = 0
    attempt: int = 0
    hops: int = 0
    ask_at: float = math.inf
    frames: list[Early] = field(default_factory=list)
    octets: int = 0


class Strangers:
    def __init__(self, station: Station, place: int) -> None:
        self.wake = math.inf
        self._station, self._place = station, place
        self._strangers: dict[int, _Stranger] = {}
        self._declined: dict[int, tuple[int, float]] = {}
        """How often this peer has said that it stays out of a transfer, and when last."""
        self._shunned: deque[int] = deque(maxlen=_MAX_STRANGERS)
        self._octets = 0
        self._call_at, self._calls, self._most_calls = math.inf, 0, math.inf

    def call(self, now: float, most: float = math.inf) -> None:
        """Ask, ever more slowly, whether anybody offers anything."""
        self._calls, self._most_calls = 0, most
        self._call_at = now + self._call_interval()
        self.wake = min(self.wake, self._call_at)

    def on_taken_up(self, transfer: int) -> None:
        self._call_at = math.inf
        self._declined.pop(transfer, None)
        if stranger := self._strangers.get(transfer):
            stranger.ask_at = math.inf

    def shun(self, transfer: int) -> None:
        self._shunned.append(transfer)

    def is_shunned(self, transfer: int) -> bool:
        return transfer in self._shunned

    def decline(self, transfer: int, terms: Terms, reason: str, now: float) -> None:
        """Say so, ever more slowly, lest the group wait for a peer that it has heard ask."""
        station = self._station
        self.take(transfer)
        times, said_at = self._declined.pop(transfer, (0, -math.inf))
        if terms.ceiling is not None and now > said_at + _ASK_SECONDS * 2 ** min(times, 5):
            entry = Entry(
                station.id,
                station.next_version(),
                State.FAILED,
                0,
                0,
                None,
                station.name,
                self._place,
            )
            entry.reason, entry.declined = reason, True
            report = Report([terms.run], False, Raw(pack_message(entry)), [], [], False)
            station.send_message(transfer, report, station.stray)
            times, said_at = times + 1, now
        self._declined[transfer] = times, said_at
        if len(self._declined) > _MAX_STRANGERS:
            del self._declined[next(iter(self._declined))]

    def _call_interval(self) -> float:
        interval = min(0.15 * 2.0 ** min(self._calls, 10), _SLOWEST_CALL)
        return interval * self._station.rng.uniform(0.7, 1.3)

    def on_ask(self, transfer: int, ask: Ask, now: float) -> None:
        """Somebody else has asked for what this peer lacks too. One answer may do for both."""
        if transfer in self._declined:
            return
        if transfer and transfer not in self._strangers:
            if ask.attempt >= _UNANSWERED and ask.hops < _MAX_HOPS:
                self.note(transfer, 0, None, True, now)
                self._strangers[transfer].hops = ask.hops + 1
        elif transfer == 0 and self._call_at < math.inf:
            self._calls = max(self._calls, 1)
            self._call_at = max(self._call_at, now + self._call_interval())
        elif (stranger := self._strangers.get(transfer)) and not stranger.attempt:
            stranger.ask_at = max(stranger.ask_at, now + self._station.rng.uniform(0.02, 0.2))

    def note(self, transfer: int, sender: int, early: Early | None, ask: bool, now: float) -> None:
        stranger = self._strangers.get(transfer)
        if stranger is None:
            if transfer in self._declined:
                return
            if len(self._strangers) >= _MAX_STRANGERS:
                self._drop(min(self._strangers, key=lambda other: self._strangers[other].signs))
            stranger = self._strangers[transfer] = _Stranger(now, sender)
            self.wake = min(self.wake, now + _FORGOTTEN_AFTER)
        stranger.heard_at, stranger.feeder = now, sender
        # A control frame has a checksum. One data frame alone may be noise.
        stranger.signs += 1 if early else 2
        if early:
            self._keep(stranger, early)
        if not ask:
            stranger.ask_at = math.inf
        elif stranger.signs >= 2 and stranger.ask_at == math.inf:
            stranger.ask_at = now + self._station.rng.uniform(0.04, 0.15)
        elif stranger.signs == _HURRY_FRAMES:
            stranger.ask_at = now
        self.wake = min(self.wake, stranger.ask_at)

    def _keep(self, stranger: _Stranger, early: Early) -> None:
        octets = (2 + len(early[0].earlier)) * len(early[1]) + _FRAME_OVERHEAD
        if self._octets + octets > UNANNOUNCED_BYTES:
            self._station.dropped["unannounced"] += 1
            return
        stranger.frames.append(early)
        stranger.octets += octets
        self._octets += octets

    def take(self, transfer: int) -> list[Early]:
        stranger = self._strangers.pop(transfer, None)
        if stranger is None:
            return []
        self._octets -= stranger.octets
        return stranger.frames

    def _drop(self, transfer: int) -> None:
        if frames := self.take(transfer):
            self._station.dropped["unannounced"] += len(frames)

    def advance(self, now: float) -> None:
        if now >= self._call_at:
            self._calls += 1
            self._ask(0, self._calls, 0, 0)
            more = self._calls < self._most_calls
            self._call_at = now + self._call_interval() if more else math.inf
        self.wake = self._call_at
        for transfer, stranger in list(self._strangers.items()):
            if now >= stranger.heard_at + _FORGOTTEN_AFTER:
                self._drop(transfer)
                continue
            if now >= stranger.ask_at:
                stranger.attempt += 1
                self._ask(transfer, stranger.attempt, stranger.feeder, stranger.hops)
                slowing = min(max(stranger.attempt - _QUICK_ASKS, 0), 30)
                interval = min(_ASK_SECONDS * 1.2**slowing, _SLOWEST_ASK)
                if slowing:
                    interval = max(interval, (now - stranger.heard_at) / 2)  # It may be over.
                stranger.ask_at = now + interval * self._station.rng.uniform(0.7, 1.3)
            self.wake = min(self.wake, stranger.ask_at, stranger.heard_at + _FORGOTTEN_AFTER)

    def _ask(self, transfer: int, attempt: int, feeder: int, hops: int) -> None:
        station = self._station
        attempt, version = min(attempt, 0xFFFF), station.next_version()
        ask = Ask(0, attempt, version, station.name, self._place, feeder, hops, reads_features=True)
        station.send_message(transfer, ask, station.stray)
