"""One transfer at a peer, from its announcement until it is forgotten.

    opening -> receiving -> delivered -> summarised, and offered for a while
                        `-> failed    -> summarised

The summary waits until nobody in earshot needs this peer, so that it counts every frame.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Final, Literal

from batsnode.protocol import events
from batsnode.protocol.collector import Collector
from batsnode.protocol.exchange import HEARTBEAT, Exchange
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import (
    Announcement,
    Ask,
    Beacon,
    Holdings,
    Message,
    Report,
    State,
)
from batsnode.protocol.fountain import Fountain
from batsnode.protocol.intake import Intake
from batsnode.protocol.limits import OPEN_SEGMENTS, SOURCE_RUNS
from batsnode.protocol.links import Link
from batsnode.protocol.ports import Download, Inbox
from batsnode.protocol.repairer import Repairer
from batsnode.protocol.report_timer import ReportTimer
from batsnode.protocol.reporter import Reporter
from batsnode.protocol.roster import result_of
from batsnode.protocol.station import Station, ignore

LINGER: Final = 0.6
"""Seconds of quiet after which nobody else is expected to speak up."""
_AFTER_ABORT: Final = 2.0
_ASK_INTERVAL: Final = 0.2
_OPENING_SECONDS: Final = 0.3
"""A peer that takes longer to look at its disk says that it is there."""


class Reception:
    def __init__(
        self, station: Station, inbox: Inbox, place: int, announcement: Announcement, now: float
    ) -> None:
        self.exchange = Exchange(station, announcement.manifest(), announcement.terms, now)
        self.exchange.is_closed |= announcement.closed
        self.exchange.hashes.update(announcement.page_hashes())
        self.state = State.RECEIVING
        self.may_retry = True
        self.summarised_at: float | None = None
        self.is_newly_summarised = False
        self._segments = self.exchange.manifest.layout.segments
        self._station = station
        self._inbox, self._place = inbox, place
        self._is_rechecking = False
        self._timer = ReportTimer(self.exchange, now)
        self._collector: Collector | None = None
        self._repairer: Repairer | None = None
        self._intake: Intake | None = None
        self._reporter = Reporter(self.exchange, self._timer, self._place)
        self._reason = self._abort = ""
        self._ended_at = self._needed_at = now
        self._asked_at = -math.inf
        self._busy_report_at = now + _OPENING_SECONDS

    @property
    def is_opening(self) -> bool:
        return self._collector is None and self.state == State.RECEIVING

    def open(self) -> None:
        manifest, issued = self.exchange.manifest, self.exchange.terms.issued_ms

        def work() -> tuple[Download, dict[int, Sequence[bytes]]]:
            download = self._inbox.open(manifest, issued)
            journal = download.journalled()
            return download, {index: journal[index] for index in sorted(journal)[:OPEN_SEGMENTS]}

        self._station.submit(
            work,
            lambda opened, now: self._on_opened(*opened, now),
            lambda error, now: self.refuse(str(error), now),
        )

    def _on_opened(
        self, download: Download, journal: Mapping[int, Sequence[bytes]], now: float
    ) -> None:
        exchange = self.exchange
        if self.state != State.RECEIVING:
            self._station.submit(download.close, ignore, ignore)
            return
        self._collector = collector = Collector(exchange, download, self._on_change, self.refuse)
        fountain = Fountain(self._station, exchange.manifest, download.read_segment, self._on_lost)
        self._repairer = Repairer(exchange, collector, fountain)
        self._intake = Intake(exchange, collector, self._repairer, self._timer)
        self._reporter.collector = collector
        if now > exchange.started_at + _OPENING_SECONDS:
            self._timer.soon(now, 12)
        exchange.gained_at = self._timer.fed_at = now
        exchange.emit_started(now, 0 if collector.path else collector.restore(journal, now))
        if collector.path:
            self._deliver(collector.path, True, now)

    def _on_change(self, now: float) -> None:
        """A segment is verified or discarded, or the file is in place."""
        if self._collector is None or self._repairer is None or self.state != State.RECEIVING:
            return
        self.exchange.gained_at = self._timer.fed_at = now
        self._repairer.wake = now
        if self._collector.path:
            self._deliver(self._collector.path, False, now)
        elif self._collector.wanted():
            self._timer.soon(now, 2)

    def _deliver(self, path: str, already_present: bool, now: float) -> None:
        exchange = self.exchange
        self.state, exchange.is_whole = State.COMPLETE, True
        self._ended_at = self._needed_at = now
        self._timer.on_ending(now)
        exchange.emit_progress(self.progress(now))
        self._station.events.append(
            events.Delivered(
                time=now,
                transfer=exchange.label,
                file=exchange.manifest.display_name,
                path=path,
                size=exchange.manifest.size,
                already_present=already_present,
            )
        )

    def _on_lost(self, error: Exception, now: float) -> None:
        """What was stored cannot be read back."""
        if self.state == State.RECEIVING:
            self.fail(str(error), now)
        else:
            self._station.notice("cannot_offer", f"no longer offering a file: {error}", now)
            self.withdraw()

    def withdraw(self) -> None:
        """Offer the file no longer."""
        self.exchange.is_whole, self._repairer = False, None

    def forget_source(self) -> None:
        links = self._station.links
        for node in [node for node, link in links.items() if link is self.exchange.source]:
            del links[node]

    def rouse(self, now: float) -> None:
        self.exchange.wake = now
        if self._repairer and self._repairer.is_loading:
            self._repairer.wake = now

    def refuse(self, reason: str, now: float) -> None:
        """Fail for a cause that another try would meet again."""
        if self.state == State.RECEIVING:
            self.may_retry = False
            self.fail(reason, now)

    def fail(self, reason: str, now: float) -> None:
        if self.state != State.RECEIVING:
            return
        self.state, self._reason, self._repairer = State.FAILED, reason, None
        self._ended_at = self._needed_at = self.exchange.wake = now
        self._timer.on_ending(now)
        self._report(now)
        if self._collector:
            self._collector.close()

    def on_data(self, data: wire.Data, frame: bytes, link: Link, lost: int, now: float) -> None:
        if data.segment >= self._segments:
            raise wire.MalformedFrame("no such segment")
        self.exchange.air.heard(data, link, lost, now)
        if self._intake and self._repairer:
            self._intake.on_data(data, frame, link, lost, now)

    def on_message(self, control: wire.Control, message: Message, octets: int, now: float) -> None:
        exchange = self.exchange
        exchange.air.charge(octets, now)
        exchange.wake = now
        if control.from_source:
            exchange.source = self._station.links[control.sender]
            exchange.source.name = exchange.terms.source_name
        if isinstance(message, Report):
            self._on_report(message, now)
        elif isinstance(message, Holdings):
            self._on_holdings(control.sender, message)
        elif isinstance(message, Beacon) and control.from_source:
            self._on_beacon(message, now)
        elif isinstance(message, Announcement):
            self._on_announcement(message, control.from_source, now)
        elif isinstance(message, Ask) and self.can_announce:
            self._needed_at = now
            exchange.on_ask(control.sender, message, now)

    @property
    def can_announce(self) -> bool:
        return self.is_opening or self._repairer is not None

    def _on_announcement(self, announcement: Announcement, from_source: bool, now: float) -> None:
        exchange, terms = self.exchange, announcement.terms
        for index, digest in announcement.page_hashes().items():
            exchange.hashes.setdefault(index, digest)
        if terms.run not in exchange.runs:
            if terms.issued_ms < exchange.terms.issued_ms and not from_source:
                return
            if self.state == State.COMPLETE:
                self._recheck(announcement)
            else:
                self._answer_run(announcement, now)
        exchange.on_announcement(announcement)
        if terms.run == exchange.runs[-1] and announcement.roll_call > exchange.roll_call:
            exchange.roll_call, self._needed_at = announcement.roll_call, now
            self._timer.on_roll_call(now)
            if self.can_announce:
                exchange.announce_soon(0, now)

    def _answer_run(self, announcement: Announcement, now: float) -> None:
        exchange, terms = self.exchange, announcement.terms
        if terms.issued_ms >= exchange.terms.issued_ms:
            exchange.renew(terms, now)
            exchange.is_closed |= announcement.closed
            self._abort = ""
        else:
            exchange.runs.insert(-1, terms.run)
        del exchange.runs[:-SOURCE_RUNS]
        self._needed_at = now
        self._timer.on_ending(now)

    def _recheck(self, announcement: Announcement) -> None:
        """A new run is confirmed from the disk, not from memory: the copy may have been moved."""
        if self._is_rechecking:
            return
        self._is_rechecking, manifest = True, self.exchange.manifest

        def work() -> bool:
            download = self._inbox.open(manifest, announcement.terms.issued_ms)
            download.close()
            return download.delivered is not None

        def done(is_there: bool, now: float) -> None:
            self._is_rechecking = not is_there
            if is_there:
                self._answer_run(announcement, now)
            elif self.summarised_at is None:
                self.summarise(now)  # The next announcement starts the transfer anew.

        self._station.submit(work, done, lambda _error, now: done(False, now))

    def _on_report(self, report: Report, now: float) -> None:
        exchange, roster = self.exchange, self.exchange.roster
        is_current = report.runs[-1] == exchange.runs[-1]
        endings = knows_better = False
        if is_current:
            entries = [report.own, *report.others]
            if report.own.is_final:
                knows_better = sum(map(roster.knows_better, entries)) > 0
                knows_better |= exchange.is_closed and not report.closed
            if report.closed and not exchange.is_closed:
                exchange.on_closed()
                roster.acknowledge(self._station.id)
            elif exchange.is_closed and not report.closed:
                entries = [e for e in entries if e is report.own or e.is_final]
            endings = any(entry.is_final for entry in exchange.merge_gossip(entries, now))
            own = roster.records.get(self._station.id)
            if own and any(e.node == own.entry.node and e.acknowledged for e in report.others):
                roster.acknowledge(self._station.id)
        elif report.runs[-1] not in exchange.runs:
            self._ask(0, now)
        if report.wants or knows_better:
            self._needed_at = now
        exchange.audience.on_report(report, now)
        if report.holdings:
            self._on_holdings(report.own.node, report.holdings)
        self._timer.on_report(report, endings, knows_better, now)
        if self._repairer and exchange.audience.segments():
            self._repairer.rouse(now)

    def _on_holdings(self, sender: int, holdings: Holdings) -> None:
        neighbour = self.exchange.audience.neighbours.get(sender)
        segment = self._collector.open.get(holdings.segment) if self._collector else None
        if neighbour and segment:
            segment.informed.on_holdings(neighbour, holdings)

    def _on_beacon(self, beacon: Beacon, now: float) -> None:
        exchange = self.exchange
        if beacon.run not in exchange.runs:
            self._ask(0, now)
            return
        if beacon.run == exchange.runs[-1]:
            if beacon.closed:
                exchange.on_closed()
            exchange.is_closed = beacon.closed
            if beacon.reason and not self._abort:
                self._abort, exchange.gained_at = beacon.reason, now
            for node in beacon.acknowledged:
                exchange.roster.acknowledge(node)
                exchange.audience.on_finished(node)
            if exchange.merge_gossip(beacon.stalled, now) and self._repairer:
                self._repairer.rouse(now)
        if exchange.terms.uplink and not beacon.reason:
            self._timer.on_beacon(beacon, now)

    def _ask(self, page: int, now: float) -> None:
        if now >= self._asked_at + _ASK_INTERVAL and self.can_announce:
            self._asked_at = now
            self.exchange.send(Ask(page, 0, 0, self._station.name, self._place, 0), now)

    def advance(self, now: float, room: int) -> None:
        if self.is_opening:
            self._advance_opening(now)
            return
        exchange, wakes = self.exchange, [self.exchange.answer_asks(now)]
        if self.state == State.RECEIVING:
            wakes.append(self._advance_receiving(now))
        receiving = self._collector if self.state == State.RECEIVING else None
        report_at = self._timer.wake(receiving)
        if report_at <= now:
            self._report_if_due(receiving, now)
            report_at = self._timer.wake(receiving)
        if self._repairer:
            self._repairer.advance(now, room)
            wakes.append(self._repairer.wake)
        wakes.append(report_at)
        if self.state != State.RECEIVING and self.summarised_at is None:
            wakes.append(self._released_at())
            if now >= wakes[-1] and not self._timer.is_pending:
                self.summarise(now)
            if now >= wakes[-1]:
                wakes[-1] = now + 20 * exchange.air.tick + 0.01
        exchange.wake = min(wakes)

    def _report_if_due(self, receiving: Collector | None, now: float) -> None:
        if self._timer.is_due(receiving, now):
            self._report(now)
            if self._timer.seems_unheard and self.can_announce:
                self.exchange.announce(0, now)

    def _advance_opening(self, now: float) -> None:
        if now >= self._busy_report_at:
            self._busy_report_at = now + HEARTBEAT / 2
            self._report(now)
        self.exchange.wake = min(self.exchange.answer_asks(now), self._busy_report_at)

    def _advance_receiving(self, now: float) -> float:
        assert self._collector is not None
        exchange, collector = self.exchange, self._collector
        wake = collector.advance(now)
        if (page := collector.missing_page()) is not None:
            self._ask(page, now)
            wake = min(wake, self._asked_at + _ASK_INTERVAL)
        if now >= exchange.progress_due:
            exchange.emit_progress(self.progress(now))
        if collector.is_delivering or any(s.is_solving for s in collector.open.values()):
            exchange.gained_at = now
        patience = min(self._station.timeout, _AFTER_ABORT if self._abort else math.inf)
        give_up_at = max(exchange.gained_at, exchange.roster.progress_at) + patience
        if now >= give_up_at:
            self.fail(self._why_stuck(now), now)
        return min(wake, exchange.progress_due, give_up_at)

    def _why_stuck(self, now: float) -> str:
        assert self._collector is not None
        exchange = self.exchange
        if self._abort:
            return f"the source stopped: {self._abort}"
        held = f"{self._collector.held()} of {exchange.manifest.layout.packets} packets"
        cure = "what arrived is kept, so send the file again"
        if not exchange.terms.uplink:
            cause = "the source cannot hear that; use more --batches"
        elif exchange.source and now - exchange.source.heard_at < self._station.timeout / 2:
            cause = "the source sends no more; check that it can hear this peer"
        else:
            cause = "no source can be heard"
        return f"the group has heard too little ({held} here) and {cause}; {cure}"

    def _released_at(self) -> float:
        """When this peer will no longer be needed as a helper or a relay."""
        exchange, air = self.exchange, self.exchange.air
        if self.state == State.FAILED:
            return self._ended_at
        quiet = max(self._needed_at, air.sent_at) + LINGER + 4 * exchange.group * air.tick
        # News of a peer out of earshot travels slowly, and the source waits for it.
        far, near = self._station.timeout, min(self._station.timeout, 4 * exchange.heartbeat)
        if exchange.is_closed:
            far = near = min(near, 2 * HEARTBEAT)
        signs = (
            record.updated_at + (near if node in self._station.links else far)
            for node, record in exchange.roster.unfinished.items()
        )
        return max(quiet, max(signs, default=quiet))

    def _report(self, now: float) -> None:
        self._reporter.send(self.state, self._reason, now)

    def progress(self, now: float) -> events.Progress:
        return self._intake.progress(now) if self._intake else self.exchange.progress(now, 0, None)

    def status(self, now: float) -> events.TransferStatus | None:
        exchange = self.exchange
        state: Literal["receiving", "helping", "offering", "failed"] = "receiving"
        if self.state == State.FAILED:
            state = "failed"
        elif self.state == State.COMPLETE:
            if self._repairer is None:
                return None
            is_helping = self.summarised_at is None or exchange.air.is_sending(now)
            state = "helping" if is_helping else "offering"
        others = [r for r in exchange.roster.peers() if r.entry.node != self._station.id]
        peers = [result_of(record, exchange.started_at) for record in others]
        return events.TransferStatus(self.progress(now), state, exchange.links(), peers)

    def stop(self, reason: str, now: float) -> None:
        """Call again after each job: a file that is being put in place still counts."""
        if self.state == State.RECEIVING and self._collector and self._collector.is_delivering:
            return
        self.fail(reason, now)
        if self.summarised_at is None:
            if self.state == State.COMPLETE and not self._reporter.has_told_ending:
                self._report(now)
            self.summarise(now)

    def summarise(self, now: float) -> None:
        exchange, station = self.exchange, self._station
        self.summarised_at, self.is_newly_summarised = now, True
        if self._repairer:
            self._repairer.forget_segments()
        if self._collector and self.state == State.COMPLETE:
            self._collector.close()
        tally, stray, progress = exchange.tally, station.take_stray(), self.progress(now)
        station.events.append(
            events.Finished(
                time=now,
                transfer=exchange.label,
                role="peer",
                status="complete" if self.state == State.COMPLETE else "failed",
                reason=self._reason or None,
                file=exchange.manifest.display_name,
                size=exchange.manifest.size,
                packets=exchange.manifest.layout.packets,
                seconds=self._ended_at - exchange.started_at,
                sent=events.Sent(tally.data + stray.data, tally.control + stray.control),
                dropped=dict(station.dropped),
                links=exchange.links(),
                path=self._collector.path if self._collector else None,
                phase1=progress.phase1,
                phase2=progress.phase2,
            )
        )
