"""The one place that judges whether a transfer is still going anywhere.

Progress is a packet that is new to some peer, or a peer that appears or ends. A frame by itself
is none, so nodes cannot keep each other waiting. Gossip says how long ago the last progress was,
so news that arrives late buys no extra time.
"""

from typing import Final

_SLOWEST_DISK: Final = 10e6
"""Bytes a second at which a peer is given time to verify and unpack what it has received."""
_AFTER_ABORT: Final = 2.0
"""Seconds that peers go on without progress, once the source has said that it gives up."""
_TRANSIT: Final = 0.1
"""Added to an age that is passed on, or it would grow younger with each hop."""


class Liveness:
    def __init__(self, timeout: float, size: int, now: float) -> None:
        self.timeout = timeout
        self.progress_at = now
        self.abort = ""
        """Why the source gave up, if it has."""
        self._disk_seconds = size / _SLOWEST_DISK
        self._excused_at = now

    def note(self, now: float) -> None:
        self.progress_at = now

    def hope(self, now: float) -> None:
        """A peer hears another at last. That may lead nowhere, and buys half the time."""
        self.progress_at = max(self.progress_at, now - self.timeout / 2)

    def hear(self, quiet_ms: int, now: float) -> None:
        self.progress_at = max(self.progress_at, now - quiet_ms / 1000)

    def quiet_ms(self, now: float) -> int:
        return min(round(1000 * (now - self.progress_at + _TRANSIT)), 0xFFFFFFFF)

    def excuse(self, now: float) -> None:
        """This node could not listen until now. That is no news for the others."""
        self._excused_at = now

    def on_abort(self, reason: str, now: float) -> None:
        if reason and not self.abort:
            self.abort, self._excused_at = reason, now

    def on_new_run(self, now: float) -> None:
        self.abort, self._excused_at = "", now

    @property
    def longest_wait(self) -> float:
        """For something that may never come. The rest of the timeout is for going on without it."""
        return self.timeout / 3

    def give_up_at(self, waits_for_a_disk: bool) -> float:
        patience = min(self.timeout, _AFTER_ABORT) if self.abort else self.timeout
        return (
            max(self.progress_at, self._excused_at)
            + patience
            + waits_for_a_disk * self._disk_seconds
        )
