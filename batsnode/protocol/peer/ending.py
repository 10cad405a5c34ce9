"""How a peer's part ends: why it is stuck, whether the source knows, and when it may leave."""

import math
from typing import Final

from batsnode.protocol.format.messages import State
from batsnode.protocol.group.voice import FIRST_BEATS, Voice
from batsnode.protocol.peer.reporter import source_link
from batsnode.protocol.timers import JITTER, Timer
from batsnode.protocol.transfer.transfer import Transfer

LINGER: Final = 0.6
"""Seconds of quiet after which nobody else is expected to speak up."""

_CONFIRMATIONS: Final = 10
_TELLING_FRAMES: Final = 8
"""So many data frames should have arrived, going by the control frames that did."""
_BACK_OFF: Final = 1.3
_GONE_BEATS: Final = 5
"""A node of which there is no news for so long has left, and its last words were missed."""


def diagnose(transfer: Transfer) -> str:
    """What is known to hold this peer up, if anything."""
    for node in () if transfer.air.frames else transfer.neighbours:
        link, member = transfer.station.links.get(node), transfer.members.all.get(node)
        sent = sum(burst.frames for burst in member.row.bursts) if member else 0
        if link and (link.passes_only_small_frames or sent * link.quality >= _TELLING_FRAMES):
            break
    else:
        return ""
    half = transfer.manifest.packet_size // 2
    return f"it hears small frames but no full-size one; send with --packet-size {half}"


def why_stuck(transfer: Transfer, held: int, since: float) -> str:
    if transfer.liveness.abort:
        return f"the source stopped: {transfer.liveness.abort}"
    if diagnosis := diagnose(transfer):
        return diagnosis
    source = source_link(transfer)
    if not transfer.terms.uplink:
        cause = "the source cannot hear that; use more --batches"
    elif source and source.heard_at > since:
        cause = "the source sends no more; check that it can hear this peer"
    else:
        cause = "no source can be heard"
    if transfer.manifest.is_stream:
        return cause
    return (
        f"the group has heard too little ({held} of {transfer.catalogue.packets} packets "
        f"here) and {cause}; what arrived is kept, so send the file again"
    )


class Farewell:
    """From a peer's own end until the source knows of it and nobody needs the peer."""

    def __init__(self, transfer: Transfer, voice: Voice, now: float) -> None:
        self._transfer, self._voice = transfer, voice
        self._needed_at = now
        self._tries = 0
        self._next_try: tuple[float, float] | None = None
        """From this time on, and this far down the line of peers that wait."""
        self._answered_at = -math.inf

    def begin(self, state: State, now: float) -> None:
        self._transfer.roster.on_own_ending(state)
        self._tries, self._next_try = 0, None
        self.on_needed(now)

    def on_needed(self, now: float) -> None:
        self._needed_at = now
        self._transfer.timers.by(Timer.END, now + JITTER)

    def on_straggler(self, node: int, now: float) -> None:
        """A neighbour that has ended has not heard that the source has closed."""
        transfer = self._transfer
        if now > self._answered_at + LINGER / 4 and not transfer.is_quiet:
            self._answered_at = self._needed_at = now
            self._voice.tell(node, now, 4 * len(transfer.neighbours))

    def is_over(self, has_failed: bool, is_sending: bool, now: float) -> bool:
        """If not, the timer is set for the next look."""
        transfer = self._transfer
        transfer.forget_silent(now - self._gone_seconds)
        try_at = self._confirm(has_failed, now)
        end = now if try_at is None else try_at
        if not has_failed:
            end = max(end, self._needed_until())
        if is_sending or self._voice.is_busy:
            end = max(end, now + 2 * JITTER)
        if now < end:
            transfer.timers.set(Timer.END, min(end, try_at or end, now + transfer.heartbeat))
        return now >= end

    @property
    def _gone_seconds(self) -> float:
        return _GONE_BEATS * max(self._transfer.heartbeat, LINGER)

    def _needed_until(self) -> float:
        transfer = self._transfer
        crowd = 4 * len(transfer.neighbours) * transfer.air.tick
        until = max(self._needed_at, transfer.air.sent_at) + LINGER + crowd
        if self._voice.beats < FIRST_BEATS and transfer.timers[Timer.BEAT] < math.inf:
            until = max(until, transfer.timers[Timer.BEAT] + JITTER)
        if transfer.roster.unfinished:
            until = max(until, transfer.give_up_at)
        elif not transfer.is_closed:
            # The source may yet need this peer to pass on the last news.
            heard_at = max(transfer.members.source_heard_at, self._needed_at)
            until = max(until, min(heard_at + self._gone_seconds, transfer.give_up_at))
        return until

    def _confirm(self, has_failed: bool, now: float) -> float | None:
        """Once the group has nothing else to do, see to it that the source knows what we know.

        Returns when to try next, if at all.
        """
        transfer, roster = self._transfer, self._transfer.roster
        unknown = transfer.is_closed and any(not r.is_echoed for r in roster.unfinished.values())
        is_quiet = transfer.is_closed or has_failed or not roster.unfinished
        lately = 4 * (LINGER if transfer.is_closed else max(transfer.heartbeat, LINGER))
        # News of the source does not pass through release 1, though news for it does.
        may_listen = now - transfer.members.source_heard_at < lately
        tries = _CONFIRMATIONS if may_listen or transfer.members.has_release_1 else 1
        if now > transfer.liveness.progress_at + 1.25 * transfer.station.timeout:
            tries = 0
        is_settled = roster.own_is_acknowledged and not unknown
        if is_settled or not is_quiet or not transfer.terms.uplink or self._tries > tries:
            self._next_try = None
            return None
        if self._next_try and now < (try_at := self._time_of(*self._next_try)):
            return try_at
        source = transfer.members.source or 0
        if self._next_try:
            self._tries += 1
            if self._tries <= tries:
                self._voice.ask(source, self._tries - 1, now)
        wait = 2 * self._voice.round_trip(source) * _BACK_OFF**self._tries
        self._next_try = now + min(wait, LINGER / 2), transfer.station.rng.random()
        return self._time_of(*self._next_try)

    def _time_of(self, earliest: float, place: float) -> float:
        """The line shortens with each acknowledgement, so the last of a crowd get many tries."""
        frames = 4 * place * self._transfer.roster.unacknowledged
        return earliest + frames * self._transfer.frame_seconds
