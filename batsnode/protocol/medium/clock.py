"""How long frames queue, from two clocks that are not set alike."""

from typing import Final

from batsnode.protocol.format.rows import micros_between

DRIFT: Final = 200e-6
"""Seconds a second by which two quartz clocks may part."""


class Lag:
    """A frame's lag is the hearer's clock less the sender's. The least is that of idle air."""

    __slots__ = ("_least", "_seen_at")

    def __init__(self) -> None:
        self._least: int | None = None
        self._seen_at = 0.0

    def least(self, now: float) -> int | None:
        if self._least is None:
            return None
        return (self._least + round(1e6 * DRIFT * (now - self._seen_at))) % (1 << 32)

    def queued(self, lag: int, now: float) -> float:
        """The seconds that a frame with this lag took longer than the quickest before it."""
        least = self.least(now)
        late = 0 if least is None else micros_between(least, lag)
        self._least, self._seen_at = lag - max(late, 0), now
        return late / 1e6
