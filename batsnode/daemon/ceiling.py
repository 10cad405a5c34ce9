"""Learns from events whether `--rate` was given, and whether the link stays far below it."""

import math

from batsnode.protocol.events import Event, Finished, Progress, Started

_LASTING_SECONDS = 1.5


class Ceiling:
    def __init__(self) -> None:
        self.rate: float | None = None
        self.found: float | None = None
        """The rate in use, once the link has held it under half the ceiling for a while."""
        self._first_rate = 0.0
        self._low_since = math.inf

    def observe(self, event: Event) -> None:
        if isinstance(event, Started):
            self._first_rate, self.rate = event.rate, None
        elif isinstance(event, Finished):
            self.found, self._low_since = None, math.inf
        elif isinstance(event, Progress):
            if event.rate_limit == "ceiling":
                self.rate = self._first_rate  # A transfer that has a ceiling starts at it.
            is_low = event.rate_limit == "link" and event.rate < (self.rate or 0) / 2
            self._low_since = min(self._low_since, event.time) if is_low else math.inf
            self.found = event.rate if event.time >= self._low_since + _LASTING_SECONDS else None
