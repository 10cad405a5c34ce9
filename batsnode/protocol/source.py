"""The source: it announces a file, broadcasts it, and waits to hear how each peer ended.

    calling -> sending and waiting -> closing -> finished

It sends data once a peer has asked for some, and success means that every peer it has heard of
has verified its copy and said so to this run.
"""

import math
import random
from typing import Final

from batsnode.protocol import events
from batsnode.protocol.air import JITTER
from batsnode.protocol.broadcaster import Broadcaster
from batsnode.protocol.exchange import Exchange
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import (
    WHOLE,
    Announcement,
    Ask,
    Message,
    Report,
    Terms,
    to_share,
)
from batsnode.protocol.format.sealing import Sealer
from batsnode.protocol.fountain import Fountain
from batsnode.protocol.links import Link
from batsnode.protocol.node import Node
from batsnode.protocol.options import SourceOptions
from batsnode.protocol.ports import Content
from batsnode.protocol.roster import result_of
from batsnode.protocol.verdict import NOBODY_CURE, final_results, shortfall, write_beacon

_LEAST_FRAMES: Final = 14
"""However small the file, so many frames go out, so that every peer in range hears of it."""
_BEACONS_BEFORE_ROLL_CALL: Final = 8
_POLLS_BEFORE_GIVING_UP: Final = 20
_SLOWEST_CALL: Final = 0.4
_LINGER: Final = 0.45
_CHECK_INTERVAL: Final = 0.5
_LONELY_SECONDS: Final = 3.0
_ON_AIR_SECONDS: Final = 0.3
_SLOWEST_DISK: Final = 10e6
"""Bytes a second at which a peer is given time to verify and unpack what it has received."""


class Source(Node):
    def __init__(
        self,
        content: Content,
        options: SourceOptions,
        rng: random.Random,
        now: float,
        sealer: Sealer | None = None,
    ) -> None:
        super().__init__(options, rng, sealer, is_source=True)
        terms = Terms(
            rng.getrandbits(63),
            options.issued_ms,
            max(round(options.rate), 1),
            options.scheduler == "informed",
            options.objective == "source",
            options.uplink,
            to_share(options.source_loss),
            to_share(options.peer_loss),
            self._station.name,
        )
        self._content, self._options = content, options
        self._exchange = exchange = Exchange(self._station, content.manifest, terms, now)
        exchange.hashes, exchange.is_whole = dict(enumerate(content.hashes)), True
        self._fountain = Fountain(
            self._station, content.manifest, content.read_segment, self._abort
        )
        self._broadcaster = Broadcaster(exchange, options, self._fountain)
        self._due = self._call_at = self._busy_at = self._confirmed_at = now
        self._check_at = now + _CHECK_INTERVAL
        self._is_calling = False
        self._calls = self._beacons = 0
        self._beacon_at, self._answer_at = now, math.inf
        self._closing_since: float | None = None
        self._is_last_check_due = True
        self._foreign: dict[int, float] = {}
        exchange.emit_started(now)
        self._broadcaster.start(now)

    def _on_data(
        self, transfer: int, data: wire.Data, frame: bytes, link: Link, lost: int, now: float
    ) -> None:
        exchange = self._exchange
        if not self._options.uplink:
            return
        if transfer != exchange.transfer:
            if link.heard > 8 and (transfer in self._foreign or len(self._foreign) < 16):
                self._foreign[transfer] = now
        elif data.segment < exchange.manifest.layout.segments:
            exchange.air.heard(data, link, lost, now)
            exchange.audience.on_data(data, lost, now)
            if exchange.air.frames >= exchange.progress_frames:
                self._due = now

    def _on_probe(self, control: wire.Control, now: float) -> None:
        """Only peers answer probes."""

    def _on_message(self, control: wire.Control, message: Message, octets: int, now: float) -> None:
        exchange = self._exchange
        if not self._options.uplink or control.transfer not in (0, exchange.transfer):
            return
        exchange.air.charge(octets, now)
        self._due = now
        if isinstance(message, Ask) and self._is_calling:
            self._confirmed_at = now if self._closing_since is None else self._confirmed_at
            exchange.on_ask(control.sender, message, now)
        elif isinstance(message, Announcement):
            exchange.on_announcement(message)
        elif isinstance(message, Report):
            self._on_report(message, now)

    def _on_report(self, report: Report, now: float) -> None:
        exchange = self._exchange
        if exchange.terms.run not in report.runs:
            exchange.announce_soon(0, now)
            return
        # What it passes on was gathered under its newest run, and counts for that run alone.
        others = report.others if report.runs[-1] == exchange.terms.run else []
        known = set(exchange.roster.records) if len(others) > 0 else None
        is_first = report.own.node not in exchange.roster.records
        for entry in exchange.merge_gossip([report.own, *others], now):
            is_new = is_first if known is None else entry.node not in known
            if is_new or entry.is_final:
                result = result_of(exchange.roster.records[entry.node], exchange.started_at)
                change = events.PeerChanged(time=now, transfer=exchange.label, peer=result)
                self._station.events.append(change)
                self._confirmed_at, self._beacons = now, 0
        exchange.audience.on_report(report, now)
        self._broadcaster.on_report(report.survey, now)
        if report.own.is_final and not report.own.acknowledged and self._closing_since is not None:
            self._answer_at = min(self._answer_at, exchange.after(now, 1, 3))

    def _advance(self, now: float, room: int) -> None:
        exchange = self._exchange
        if not self._is_calling:
            # Announce only when data can follow, or the peers would complain of the wait.
            self._is_calling = self._broadcaster.is_ready
            if not self._is_calling:
                self._due = self._broadcaster.wake = math.inf
                return
            self._broadcaster.wake = self._busy_at = now
            self._call(now)
        if self._foreign or exchange.air.is_shared:
            self._foreign = {t: at for t, at in self._foreign.items() if now - at < _ON_AIR_SECONDS}
            exchange.air.share_with(1 + len(self._foreign))
        self._broadcaster.advance(now, room)
        if now >= self._due or exchange.air.frames >= exchange.progress_frames:
            self._due = self._attend(now)

    def _attend(self, now: float) -> float:
        """Everything but data. Returns when to call again."""
        exchange, air = self._exchange, self._exchange.air
        if now >= exchange.progress_due or air.frames >= exchange.progress_frames:
            exchange.emit_progress(self._progress(now))
        if now >= self._check_at:
            self._check_at = math.inf
            self._station.submit(self._content.check_unchanged, self._on_checked, self._abort)
        if not exchange.audience.all_stalled():
            self._busy_at = max(self._busy_at, air.heard_at, air.sent_at)
        wakes = [exchange.answer_asks(now), exchange.progress_due, self._check_at]
        wakes.append(self._keep_calling(now))
        if self._is_done():
            wakes.append(self._close(now))
        else:
            self._closing_since, self._is_last_check_due = None, True
            exchange.is_closed = not self._options.uplink
            wakes.append(self._wait(now) if self._options.uplink else math.inf)
        return min(wakes)

    def _on_checked(self, _nothing: None, now: float) -> None:
        self._check_at = now + _CHECK_INTERVAL

    def _lacks_peers(self) -> bool:
        found = len(self._exchange.roster.places)
        return self._options.uplink and found < (self._options.peers or 1)

    def _has_said_enough(self) -> bool:
        tally = self._exchange.tally
        if self._options.uplink:
            return tally.data + tally.control >= _LEAST_FRAMES
        return tally.control >= 2 * _LEAST_FRAMES

    def _keep_calling(self, now: float) -> float:
        exchange = self._exchange
        is_stuck = self._beacons > _BEACONS_BEFORE_ROLL_CALL and exchange.roster.unfinished
        if not self._lacks_peers() and not is_stuck and self._has_said_enough():
            return math.inf
        due = max(self._call_at, exchange.air.idle_at())
        if now < due:
            return due
        if self._options.uplink and (is_stuck or self._calls > _LEAST_FRAMES):
            exchange.roll_call = min(exchange.roll_call + 1, 0xFFFF)
        self._call(now)
        is_lonely = self._options.uplink and not exchange.roster.records
        if is_lonely and now - exchange.started_at > _LONELY_SECONDS:
            message = f"no peer has answered yet: {self._mismatch or NOBODY_CURE}"
            self._station.notice("nobody", message, now)
        return self._call_at

    def _call(self, now: float) -> None:
        self._exchange.announce(0, now)
        self._calls += 1
        quick = 2 * JITTER + 12 * self._exchange.air.tick
        slow = max(_SLOWEST_CALL, quick, 50 * self._exchange.group * self._exchange.air.tick)
        if self._exchange.roll_call:
            self._call_at = now + slow
        elif self._lacks_peers():
            self._call_at = now + min(quick * 1.3 ** max(self._calls - _LEAST_FRAMES // 2, 0), slow)
        else:
            self._call_at = now + quick / 2

    def _is_done(self) -> bool:
        exchange = self._exchange
        if not self._options.uplink:
            is_sent = len(self._broadcaster.over) == exchange.manifest.layout.segments
            return is_sent and self._has_said_enough()
        return not exchange.roster.unfinished and not self._lacks_peers()

    def _wait(self, now: float) -> float:
        """While the air is idle, name the peers whose word is missing."""
        exchange, air = self._exchange, self._exchange.air
        waiting = exchange.roster.unfinished.values()
        patience = self._station.timeout
        if any(record.entry.busy for record in waiting):
            patience += exchange.manifest.size / _SLOWEST_DISK
        give_up_at = max(self._busy_at, exchange.roster.progress_at) + patience
        if now >= give_up_at:
            self._finish(now, None)
            return math.inf
        if not waiting:
            return give_up_at
        wait = 5 * JITTER + 4 * exchange.group * air.tick
        wait = min(wait * 1.25 ** min(self._beacons, 20), max(wait, exchange.heartbeat / 3))
        wait = min(wait, self._station.timeout / _POLLS_BEFORE_GIVING_UP)
        since = max(air.idle_at(), self._broadcaster.quiet_until, self._confirmed_at)
        due = max(since, self._beacon_at) + wait
        if exchange.roster.stall_seen_at > self._beacon_at - exchange.heartbeat:
            due = min(due, self._beacon_at + exchange.heartbeat / 5)
        if now < due:
            return min(due, give_up_at)
        self._beacon(now)
        return now + wait

    def _beacon(self, now: float, reason: str = "") -> None:
        self._exchange.send(write_beacon(self._exchange, reason), now)
        self._beacon_at, self._answer_at = now, math.inf
        self._beacons += 1

    def _close(self, now: float) -> float:
        """Say so twice, and stay a moment for peers that are yet to be heard of."""
        exchange = self._exchange
        if self._closing_since is None:
            self._closing_since, exchange.is_closed = now, True
            self._beacon(now)
            self._answer_at = now + 2 * JITTER
        if now >= self._answer_at:
            self._beacon(now)
        end = max(self._closing_since, self._confirmed_at)
        end += (
            _LINGER + 4 * exchange.group * exchange.air.tick if self._options.uplink else 3 * JITTER
        )
        if now < end:
            return min(end, self._answer_at)
        if self._is_last_check_due and self._has_said_enough():
            self._is_last_check_due = False
            self._station.submit(self._content.check_unchanged, self._on_last_check, self._abort)
        return math.inf

    def _on_last_check(self, _nothing: None, now: float) -> None:
        if self._ended_at is None and self._is_done():
            self._finish(now, None)

    def _abort(self, error: Exception, now: float) -> None:
        self.stop(now, str(error) or type(error).__name__)

    def stop(self, now: float, reason: str) -> None:
        if self._ended_at is None:
            self._finish(now, reason)

    def link_restored(self, now: float) -> None:
        self._renew_patience(now)

    def _renew_patience(self, now: float) -> None:
        self._busy_at = self._due = now
        self._beacons = 0

    def _finish(self, now: float, fault: str | None) -> None:
        exchange, peers = self._exchange, final_results(self._exchange, now)
        if self._closing_since is None and self._is_calling:
            exchange.is_closed = True
            for _ in range(3):
                self._beacon(now, fault or "")
        reason = fault or shortfall(exchange, peers, self._options.peers, self._mismatch)
        status: events.Status = "complete" if self._options.uplink else "unconfirmed"
        confirmed = max((peer.seconds or 0.0 for peer in peers), default=0.0)
        self._ended_at = now
        self._fountain.keep_only([])
        exchange.emit_progress(self._progress(now))
        self._station.events.append(
            events.Finished(
                time=now,
                transfer=exchange.label,
                role="source",
                status="failed" if reason else status,
                reason=reason,
                file=exchange.manifest.display_name,
                size=exchange.manifest.size,
                packets=exchange.manifest.layout.packets,
                seconds=confirmed if confirmed and not reason else now - exchange.started_at,
                sent=exchange.tally.sent(),
                dropped=dict(self._station.dropped),
                links=exchange.links(),
                batches=self._fountain.batches,
                peers=peers,
            )
        )

    def _progress(self, now: float) -> events.Progress:
        exchange = self._exchange
        entries = [record.entry for record in exchange.roster.records.values()]
        losses = [entry.loss / WHOLE for entry in entries if entry.loss is not None]
        done = 1.0 if self._is_done() else min(self._broadcaster.share_done(now), 0.999)
        return exchange.progress(now, done, sum(losses) / len(losses) if losses else None)

    def _wake(self) -> float:
        return min(self._due, self._broadcaster.wake)

    def _rouse(self, now: float) -> None:
        self._due = now
        self._broadcaster.wake = min(self._broadcaster.wake, now)

    def _transfer_statuses(self, now: float) -> list[events.TransferStatus]:
        exchange = self._exchange
        peers = [result_of(record, exchange.started_at) for record in exchange.roster.peers()]
        return [events.TransferStatus(self._progress(now), "sending", exchange.links(), peers)]
