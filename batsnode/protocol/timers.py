"""Every timer of a transfer, in one table."""

import math
from collections.abc import Iterator
from enum import IntEnum, auto
from typing import Final

JITTER: Final = 0.015
"""Seconds by which a busy host may be late."""


class Timer(IntEnum):
    """Timers that are due together run in this order."""

    STORE = auto()
    """A peer: solve what is decodable, write the journal."""
    INPUT = auto()
    """The source: look whether the file has changed, or the stream has more."""
    TURN = auto()
    """Plan, hand the turn on, ask for missing news, or take a turn that is lost."""
    SCRIPT = auto()
    """Send what the paper prescribes: the source its n batches, a peer its queue."""
    SEND = auto()
    """The rate allows the next frames of this node's turn."""
    SILENCE = auto()
    """A peer in need has heard no data for a while."""
    END = auto()
    """Confirm, close, leave or give up."""
    CALL = auto()
    """The source: look for more peers."""
    ANNOUNCE = auto()
    """Answer a request for the announcement."""
    BEAT = auto()
    """Tell the group what this node knows, though nobody has asked."""
    SPEAK = auto()
    """The same for a reason: an errand, or news that should not wait."""
    PROGRESS = auto()
    """Tell the driver how far the transfer has come."""


_ORDER: Final = tuple(Timer)


class Timers:
    def __init__(self) -> None:
        self.next = math.inf
        self._due = dict.fromkeys(Timer, math.inf)

    def __getitem__(self, timer: Timer) -> float:
        return self._due[timer]

    def set(self, timer: Timer, time: float) -> None:
        self._due[timer] = time
        self.next = min(self._due.values())

    def by(self, timer: Timer, time: float) -> None:
        """No later than `time`."""
        if time < self._due[timer]:
            self._due[timer] = time
            self.next = min(self.next, time)

    def clear(self, timer: Timer) -> None:
        self.set(timer, math.inf)

    def take_due(self, now: float) -> Iterator[Timer]:
        """Each at most once, in order. One that an earlier one sets for now runs too."""
        for timer in _ORDER:
            if self.next > now:
                return
            if self._due[timer] <= now:
                self.clear(timer)
                yield timer
