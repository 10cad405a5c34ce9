"""The source looks for its peers."""

from typing import Final

from batsnode.protocol.group import verdict
from batsnode.protocol.timers import JITTER, Timer
from batsnode.protocol.transfer.announcer import Announcer
from batsnode.protocol.transfer.transfer import Transfer

_LEAST_FRAMES: Final = 16
"""However small the file, so many frames go out, so that a peer that hears one in five is there."""
_SLOWEST_CALL: Final = 0.4
_LONELY_SECONDS: Final = 3.0


class Caller:
    def __init__(
        self, transfer: Transfer, announcer: Announcer, expected: verdict.Expectation
    ) -> None:
        self._transfer, self._announcer, self._expected = transfer, announcer, expected
        self._calls = 0

    def begin(self, now: float) -> None:
        self._announcer.announce(0, now)
        self._transfer.timers.set(Timer.CALL, now + self._call_interval())

    @property
    def has_said_enough(self) -> bool:
        tally = self._transfer.tally
        if self._transfer.terms.uplink:
            return tally.data + tally.control >= _LEAST_FRAMES
        return tally.control >= 2 * _LEAST_FRAMES

    def call(self, now: float) -> None:
        """Repeat the announcement on idle air, while somebody may have missed it."""
        transfer = self._transfer
        lacks_peers = transfer.terms.uplink and not self._expected.is_met(transfer.roster)
        is_stuck = (
            bool(transfer.roster.unfinished)
            and now - transfer.liveness.progress_at > transfer.heartbeat
        )
        is_idle = now - transfer.air.busy_at > 2 * JITTER + 8 * transfer.air.tick
        if is_idle and (lacks_peers or is_stuck or not self.has_said_enough):
            self._calls += 1
            if is_stuck or (lacks_peers and self._calls > _LEAST_FRAMES):
                self._announcer.call_the_roll()
            self._announcer.announce(0, now)
            is_lonely = lacks_peers and not transfer.roster.peers()
            if is_lonely and now - transfer.started_at > _LONELY_SECONDS:
                cause = verdict.why_nobody(transfer.roster, transfer.station.clue)
                transfer.station.notice("nobody", f"no peer has answered yet: {cause}", now)
        transfer.timers.set(Timer.CALL, now + self._call_interval())

    def _call_interval(self) -> float:
        transfer = self._transfer
        quick = JITTER + 6 * transfer.air.tick
        slow = max(_SLOWEST_CALL, quick, 50 * len(transfer.neighbours) * transfer.air.tick)
        if not self.has_said_enough:
            return quick
        if self._announcer.roll_call or transfer.tally.data:
            return slow
        return min(quick * 1.3 ** min(self._calls / 2, 30), slow)
