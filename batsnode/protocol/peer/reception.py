"""One transfer at a peer, from its announcement until it is forgotten.

    OPENING --> RECEIVING --> HELPING --> OFFERING --> WITHDRAWN
       |            |
       +------------+-------> FAILING --> FAILED

The summary is emitted on leaving HELPING or FAILING, when nobody needs this peer any more, so that
it counts every frame.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import Final, Literal

from batsnode.errors import Unwanted
from batsnode.protocol import events
from batsnode.protocol.format import wire
from batsnode.protocol.format.holdings import unpack_holdings
from batsnode.protocol.format.messages import (
    MAX_BODY,
    Announcement,
    Ask,
    Beacon,
    Entry,
    Holdings,
    Message,
    Report,
    State,
    pack_message,
)
from batsnode.protocol.format.rows import Part
from batsnode.protocol.group import verdict
from batsnode.protocol.group.members import EVERYTHING
from batsnode.protocol.limits import OPEN_SEGMENTS
from batsnode.protocol.medium.links import Link
from batsnode.protocol.peer import reporter
from batsnode.protocol.peer.collector import Collector
from batsnode.protocol.peer.cues import Cues
from batsnode.protocol.peer.ending import Farewell, diagnose, why_stuck
from batsnode.protocol.peer.paper import PaperPhase
from batsnode.protocol.peer.stream import StreamDownload
from batsnode.protocol.ports import Download, Inbox
from batsnode.protocol.station import Station, ignore
from batsnode.protocol.timers import Timer
from batsnode.protocol.transfer import release_1
from batsnode.protocol.transfer.fountain import Fountain
from batsnode.protocol.transfer.participant import Participant
from batsnode.protocol.transfer.segment import OpenSegment
from batsnode.protocol.transfer.transfer import Transfer
from batsnode.protocol.transfer.turns import Role

_ASK_SECONDS: Final = 0.2
_OPENING_SECONDS: Final = 0.3
"""A peer that takes longer to look at its disk says that it is there."""

Journal = dict[int, Sequence[bytes] | None]


class Stage(Enum):
    OPENING = auto()
    RECEIVING = auto()
    HELPING = auto()
    OFFERING = auto()
    WITHDRAWN = auto()
    FAILING = auto()
    FAILED = auto()


_STATES: Final = {
    Stage.OPENING: State.RECEIVING,
    Stage.RECEIVING: State.RECEIVING,
    Stage.HELPING: State.COMPLETE,
    Stage.OFFERING: State.COMPLETE,
    Stage.WITHDRAWN: State.COMPLETE,
    Stage.FAILING: State.FAILED,
    Stage.FAILED: State.FAILED,
}


class Reception(Participant):
    def __init__(
        self,
        station: Station,
        inbox: Inbox,
        place: int,
        announcement: Announcement,
        packed: bytes,
        now: float,
    ) -> None:
        transfer = Transfer(station, announcement.manifest(), announcement.terms, place, now)
        transfer.set_closed(transfer.is_closed or announcement.closed)
        super().__init__(transfer, packed, now)
        self.stage = Stage.OPENING
        self.is_refused = False
        """It has failed for a cause that another try would meet again."""
        self.is_unwanted = False
        """It has turned out to hold nothing that this peer takes. That is no failure."""
        self.tried: set[int] = set()
        """The nodes in earshot when it gave up. They could not help."""
        self.summarised_at: float | None = None
        self.transfer.catalogue.learn(announcement.page_hashes())
        self._inbox = inbox
        self._download: Download | None = None
        self._collector: Collector | None = None
        self._received = [[0, 0], [0, 0]]
        """By phase: redundant and innovative packets."""
        self._segment: OpenSegment | None = None
        """The one that the last packet went to."""
        self._reason, self._ended_at = "", now
        self._changes, self._asked_at, self._is_rechecking = 0, -math.inf, False
        transfer.timers.set(Timer.BEAT, now + _OPENING_SECONDS)

    def _join_run(self, now: float) -> None:
        super()._join_run(now)
        self._cues = Cues(self.transfer, self._voice)
        self._farewell = Farewell(self.transfer, self._voice, now)
        self._paper = None if self.transfer.terms.informed else PaperPhase(self.transfer)

    @property
    def state(self) -> State:
        return _STATES[self.stage]

    # Its life cycle

    def open(self) -> None:
        inbox, manifest, issued = self._inbox, self.transfer.manifest, self.transfer.terms.issued_ms
        catalogue = self.transfer.catalogue

        def work() -> tuple[Download, Journal]:
            if manifest.is_stream:
                return StreamDownload(inbox.open_stream(manifest, issued), catalogue), {}
            download = inbox.open(manifest, issued)
            journal = download.journalled()
            first = sorted(journal)[:OPEN_SEGMENTS]
            return download, {
                **dict.fromkeys(journal),
                **{index: journal[index] for index in first},
            }

        self.transfer.station.submit(
            work,
            lambda opened, now: self._on_opened(*opened, now),
            lambda error, now: self.refuse(str(error), now),
        )

    def _on_opened(self, download: Download, journal: Journal, now: float) -> None:
        transfer = self.transfer
        if self.stage is not Stage.OPENING:
            transfer.station.submit(download.close, ignore, ignore)
            return
        self.stage = Stage.RECEIVING
        self._download = download
        self._collector = collector = Collector(transfer, download)
        self._fountain = Fountain(transfer.station, transfer.catalogue, download.read_segment)
        transfer.liveness.excuse(now)
        self.narrator.started(now, 0 if collector.path else collector.restore(journal, now))
        self._voice.join(now)
        transfer.timers.set(Timer.SILENCE, now + self._cues.silence())
        for timer in (Timer.END, Timer.PROGRESS, Timer.TURN):
            transfer.timers.set(timer, now)
        if collector.path:
            self._deliver(collector.path, True, now)
        self._on_pieces(now)

    def rouse(self, now: float) -> None:
        super().rouse(now)
        collector, lost = self._collector, self._fountain.error if self._fountain else None
        if lost and self.state == State.COMPLETE:
            self.transfer.station.notice("cannot_offer", f"no longer offering a file: {lost}", now)
            self.withdraw(now)
        if collector is None or self.stage is not Stage.RECEIVING:
            return
        if lost:
            self.fail(str(lost), now)
        elif collector.fault:
            self.is_unwanted = isinstance(collector.fault, Unwanted)
            self.refuse(str(collector.fault) or type(collector.fault).__name__, now)
        elif collector.path:
            self._deliver(collector.path, False, now)
        elif collector.changes != self._changes or collector.is_whole:
            self._changes = collector.changes
            self.transfer.liveness.note(now)
            self.transfer.timers.set(Timer.STORE, now)
            self._turns.on_news(now)
            if collector.parts():
                self._voice.tell(self._listener(now), now, len(self.transfer.neighbours))

    def _deliver(self, path: str, already_present: bool, now: float) -> None:
        transfer = self.transfer
        self.stage = Stage.HELPING
        self.announcer.set_whole(True)
        transfer.liveness.note(now)
        self._end(now)
        self.narrator.emit(self.progress(now))
        transfer.station.events.append(
            events.Delivered(
                time=now,
                transfer=transfer.label,
                file=transfer.manifest.display_name,
                path=path,
                size=transfer.catalogue.size,
                already_present=already_present,
            )
        )

    def refuse(self, reason: str, now: float) -> None:
        self.is_refused |= self.state == State.RECEIVING
        self.fail(reason, now)

    def fail(self, reason: str, now: float) -> None:
        if self.state != State.RECEIVING:
            return
        if isinstance(self._download, StreamDownload):
            self.is_refused = True
            reason = f"the stream is cut short after {self._download.written} bytes: {reason}"
        self.stage, self._reason, self._fountain, self._segment = Stage.FAILING, reason, None, None
        self._sender.stop()
        self._end(now)
        self._speak(now)
        if self._collector:
            self._collector.close()

    def _end(self, now: float) -> None:
        self._ended_at = now
        self._farewell.begin(self.state, now)
        self._voice.tell(self._listener(now), now, len(self.transfer.neighbours))
        self._turns.on_news(now)

    def withdraw(self, now: float) -> None:
        """Offer the file no longer."""
        if self.stage is Stage.HELPING:
            self._summarise(now)
        if self.stage is Stage.OFFERING:
            self.stage, self._fountain = Stage.WITHDRAWN, None
            self.announcer.set_whole(False)
            self._sender.stop()

    def stop(self, reason: str, now: float) -> None:
        """Call again after each job: a file that is being put in place still counts."""
        self.rouse(now)
        if self.stage is Stage.RECEIVING and self._collector and self._collector.is_delivering:
            return
        self.fail(reason, now)
        if self.stage is Stage.HELPING and not self.transfer.roster.own_is_acknowledged:
            self._speak(now)
        if self.summarised_at is None:
            self._summarise(now)

    def _summarise(self, now: float) -> None:
        transfer, station = self.transfer, self.transfer.station
        is_complete = self.stage is Stage.HELPING
        self.stage, self.summarised_at = Stage.OFFERING if is_complete else Stage.FAILED, now
        self._segment = None
        if self._collector and is_complete:
            self._collector.close()
        if self.is_unwanted:
            station.notice("unwanted", self._reason, now)
            return
        tally, stray, progress = transfer.tally, station.take_stray(), self.progress(now)
        station.events.append(
            events.Finished(
                time=now,
                transfer=transfer.label,
                role="peer",
                status="complete" if is_complete else "failed",
                reason=self._reason or None,
                file=transfer.manifest.display_name,
                size=transfer.catalogue.size,
                packets=transfer.catalogue.packets,
                seconds=self._ended_at - transfer.started_at,
                sent=events.Sent(tally.data + stray.data, tally.control + stray.control),
                dropped=dict(station.dropped),
                links=self.narrator.links(),
                path=self._collector.path if self._collector else None,
                phase1=progress.phase1,
                phase2=progress.phase2,
            )
        )

    # What it hears

    def on_data(self, data: wire.Data, frame: bytes, link: Link, lost: int, now: float) -> None:
        """This runs for every packet, so it only files it and takes notes."""
        transfer, collector, segment = self.transfer, self._collector, self._segment
        if segment is None or segment.index != data.segment:
            data.segment = transfer.catalogue.unwrap(data.segment)
            if data.segment not in transfer.catalogue:
                if transfer.manifest.is_stream:
                    return  # Gossip has yet to tell of it.
                raise wire.MalformedFrame("no such segment")
        if collector is None or self._fountain is None:
            return
        self._note_data(data, lost, now)
        if self._paper:
            self._paper.on_data(data, now)
        if segment is None or segment is not collector.open.get(data.segment):
            segment = self._segment = collector.segment_for(data.segment)
        is_needed = segment is not None and segment.need > 0
        if data.asked == transfer.station.tag and (data.report_now or not is_needed):
            self._cues.on_named(data, now)
        if segment is None or not (is_needed or (self._paper and not data.from_source)):
            return
        try:
            need, new = segment.need, segment.add(data, lost)
        except ValueError as error:
            raise wire.MalformedFrame(str(error)) from None
        if not is_needed:
            return
        phase = 2 - data.from_source
        is_new, counts = new > 0, self._received[phase - 1]
        counts[0] += 1 + len(data.earlier) - new
        counts[1] += min(new, need)
        self.narrator.enter_phase(segment.index, phase, now)
        if is_new:
            segment.unjournalled += (*data.earlier, frame)
            transfer.liveness.note(now)
        if not segment.need:
            self._on_decodable(collector, segment, now)
        elif self._paper and self._paper.stalls_on(segment, is_new):
            self._on_stall(now)
        else:
            self._cues.on_data(segment, data, link, is_new, now)

    def _on_decodable(self, collector: Collector, segment: OpenSegment, now: float) -> None:
        collector.on_decodable(segment, now)
        self.narrator.emit(self.progress(now))
        if self._paper:
            self._voice.speak(now)

    def _on_stall(self, now: float) -> None:
        self._voice.tell(self._turns.holder, now)
        self._turns.on_news(now)

    def on_message(self, control: wire.Control, message: Message, octets: int, now: float) -> None:
        transfer = self.transfer
        transfer.air.charge(octets, now)
        if isinstance(message, Ask):
            if self._may_send or self.stage is Stage.OPENING:
                self._farewell.on_needed(now)
                self._on_ask(control, message, now)
        elif isinstance(message, Holdings):
            self._on_holdings(control.sender, message)
        elif isinstance(message, Report):
            self._on_peer_report(control, message, now)
        elif isinstance(message, Beacon) and control.from_source:
            self._on_beacon(control, message, now)

    def on_announcement(
        self, control: wire.Control, announcement: Announcement, packed: bytes, now: float
    ) -> None:
        transfer, terms = self.transfer, announcement.terms
        self.transfer.catalogue.learn(announcement.page_hashes())
        transfer.timers.by(
            Timer.STORE, now if self._collector and self._collector.open else math.inf
        )
        if terms.run not in transfer.runs:
            is_older = terms.issued_ms < transfer.terms.issued_ms
            if is_older:
                self.announcer.soon(0, now)  # A source whose clock is behind learns of it so.
            if is_older and not control.from_source:
                return
            if self.state == State.COMPLETE:
                self._recheck(announcement, packed)
            else:
                self._answer_run(announcement, packed, now)
        if terms.run != transfer.runs[-1]:
            return
        if control.from_source:
            self._note_source(control, terms.ceiling is None, now)
        if self.announcer.on_announcement(announcement, self._may_send, now):
            self._farewell.on_needed(now)
            if transfer.roster.awaits_acknowledgement and not transfer.is_quiet:
                self._voice.speak(now, 2 * len(transfer.neighbours))

    def _note_source(self, control: wire.Control, is_release_1: bool, now: float) -> None:
        self.transfer.note_neighbour(control.sender, now)
        if is_release_1 and self.transfer.terms.uplink:
            self._merge_row(release_1.source_row(control.sender, control.sequence), now)

    def _answer_run(self, announcement: Announcement, packed: bytes, now: float) -> None:
        transfer, terms = self.transfer, announcement.terms
        if terms.issued_ms >= transfer.terms.issued_ms:
            transfer.begin_run(terms)
            transfer.set_closed(transfer.is_closed or announcement.closed)
            transfer.liveness.on_new_run(now)
            self.announcer.begin_run(packed)
            self._join_run(now)
            self.announcer.soon(0, now)
        else:
            transfer.answer_older_run(terms.run)
        self._voice.join(now)
        if self.state != State.RECEIVING:
            self._farewell.begin(self.state, now)

    def _recheck(self, announcement: Announcement, packed: bytes) -> None:
        """A new run is confirmed from the disk, not from memory: the copy may have been moved."""
        if self._is_rechecking:
            return
        self._is_rechecking, inbox, manifest = True, self._inbox, self.transfer.manifest

        def work() -> bool:
            download = inbox.open(manifest, announcement.terms.issued_ms)
            download.close()
            return download.delivered is not None

        def done(is_there: bool, now: float) -> None:
            self._is_rechecking = not is_there
            if is_there:
                self._answer_run(announcement, packed, now)
            else:
                self.withdraw(now)  # The next announcement starts the transfer anew.

        self.transfer.station.submit(work, done, lambda _error, now: done(False, now))

    def _on_peer_report(self, control: wire.Control, report: Report, now: float) -> None:
        transfer = self.transfer
        if report.runs[-1] != transfer.runs[-1]:
            self._on_other_run(report.runs[-1], now)
            return
        if control.sender not in transfer.neighbours:
            self._voice.make_way(now)
        if report.closed:
            self._close(now)
        self._on_report(control, report, now)
        if report.holdings:
            self._on_holdings(control.sender, report.holdings)
        if report.wants or control.sender in transfer.members.in_need:
            self._farewell.on_needed(now)
        elif transfer.is_closed and not report.closed:
            self._farewell.on_straggler(control.sender, now)

    def _on_other_run(self, run: int, now: float) -> None:
        if run in self.transfer.runs:
            self.announcer.soon(0, now)
        else:
            self._ask(0, now)

    def _on_beacon(self, control: wire.Control, beacon: Beacon, now: float) -> None:
        transfer = self.transfer
        if beacon.run != transfer.runs[-1]:
            self._on_other_run(beacon.run, now)
        if beacon.run == transfer.runs[-1]:
            self._note_source(control, beacon.gossip is None, now)
            transfer.liveness.on_abort(beacon.reason, now)
            self._on_gossip(control.sender, beacon.gossip, now)
            self._merge_entries(beacon.entries, now)
            for node in beacon.acknowledged:
                if node in transfer.roster.unfinished:
                    transfer.members.retire(node)
                transfer.roster.acknowledge(node)
            if beacon.closed:
                self._close(now)
            transfer.set_closed(beacon.closed)
            transfer.timers.by(Timer.END, now)
        is_missed = transfer.station.id in beacon.missing or beacon.run in transfer.runs[:-1]
        if is_missed or (not transfer.is_quiet and transfer.roster.retell(beacon.missing)):
            self._voice.speak(
                now, 2 * len(beacon.missing) + 2 * len(transfer.neighbours) * (not is_missed)
            )

    def _close(self, now: float) -> None:
        if not self.transfer.is_closed:
            self.transfer.set_closed(True)
            self.transfer.timers.by(Timer.END, now)
            self._turns.on_news(now)

    def _on_holdings(self, sender: int, holdings: Holdings) -> None:
        if self._collector and (
            segment := self._collector.open.get(self.transfer.catalogue.unwrap(holdings.segment))
        ):
            segment.neighbours.on_holdings(
                sender, unpack_holdings(holdings, segment.log.batch_size)
            )

    def _on_pieces(self, now: float) -> None:
        collector, catalogue = self._collector, self.transfer.catalogue
        if collector and collector.lowest_wanted < catalogue.available.start:
            cause = "fell too far behind" if collector.held() else "joined too late"
            self.refuse(f"it {cause}: a stream is sent only once; start it again", now)
        self.transfer.timers.by(Timer.STORE, now)

    def _on_entry(self, entry: Entry, is_change: bool, now: float) -> None:
        if self._paper:
            self._paper.on_entry(entry, now)
        if is_change:
            self.transfer.timers.by(Timer.END, now)
        if is_change and entry.is_final and self.transfer.members.has_release_1:
            self._voice.speak(now, 4 * len(self.transfer.neighbours))  # It runs no errands.

    # What it does

    def _on_timer(self, timer: Timer, now: float, room: int) -> None:
        collector = self._collector if self.stage is Stage.RECEIVING else None
        match timer:
            case Timer.STORE if collector:
                collector.advance(now)
                if (page := collector.missing_page()) is not None:
                    self._ask(page, now)
            case Timer.SCRIPT:
                self._work_down_the_queue(now, room)
            case Timer.SILENCE if collector and collector.lowest_wanted in self.transfer.catalogue:
                self._on_silence(collector, now)
            case Timer.END if collector:
                self._give_up_if_stuck(collector, now)
            case Timer.END if self.state != State.RECEIVING:
                self._take_leave(now)
            case Timer.PROGRESS if collector:
                self.narrator.emit(self.progress(now))
            case _ if self.stage not in (Stage.WITHDRAWN, Stage.FAILED):
                super()._on_timer(timer, now, room)

    def _on_silence(self, collector: Collector, now: float) -> None:
        if now < self._source_until:
            self.transfer.timers.set(Timer.SILENCE, self._source_until)
            return
        self._cues.on_silence(self._turns.holder, now)
        if self._paper and self._paper.stalls_in_silence(collector.lowest_wanted, now):
            self._on_stall(now)

    def _work_down_the_queue(self, now: float, room: int) -> None:
        paper, collector = self._paper, self._collector
        if paper is None or collector is None or not self._may_send:
            return
        if now < self._source_until:
            self.transfer.timers.set(Timer.SCRIPT, self._source_until)
            return
        for index, nodes in sorted(paper.wanted(now).items()):
            segment = collector.held_segment(index)
            if segment and segment.log.fresh and now < self.transfer.give_up_at:
                self.narrator.enter_phase(index, 2, now)
                paper.send(self._sender, segment, nodes, now, room)
                return

    def _give_up_if_stuck(self, collector: Collector, now: float) -> None:
        transfer = self.transfer
        if collector.is_busy and not transfer.manifest.is_stream:
            transfer.liveness.excuse(now)
        if now < transfer.give_up_at:
            transfer.timers.set(Timer.END, min(transfer.give_up_at, now + transfer.heartbeat))
            return
        since = now - transfer.station.timeout / 2
        self.tried = {node for node, heard_at in transfer.neighbours.items() if heard_at > since}
        self.is_refused = bool(diagnose(transfer))
        self.fail(why_stuck(transfer, collector.held(), since), now)

    def _take_leave(self, now: float) -> None:
        is_offering = self._turns.role is Role.OFFERING and now < self.transfer.give_up_at
        is_sending = self._may_send and (is_offering or self._sender.stint is not None)
        if self._farewell.is_over(self.stage is Stage.FAILING, is_sending, now):
            if self.summarised_at is None:
                self._summarise(now)
            if self._fountain:
                self._fountain.release()

    def _listener(self, now: float) -> int | None:
        """Who should hear this peer's news: the node that is sending, or else the turn's holder."""
        air = self.transfer.air
        if self.transfer.is_quiet:
            return None  # The crowd passes it on soon enough.
        return self._data_from if now - air.heard_at < self._cues.silence() else self._turns.holder

    def _ask(self, page: int, now: float) -> None:
        if now >= self._asked_at + _ASK_SECONDS and self.stage is not Stage.FAILED:
            self._asked_at, name = now, self.transfer.station.name
            ask = Ask(page, 0, 0, name, self.transfer.place or 0, 0, reads_features=True)
            self.transfer.send(ask, now)

    @property
    def _planned_up_to(self) -> float:
        return self._paper.planned_up_to if self._paper else math.inf

    def _speak(self, now: float) -> None:
        transfer, collector = self.transfer, self._collector
        is_receiving = collector is not None and self.stage is Stage.RECEIVING
        reason = diagnose(transfer) if is_receiving else self._reason
        entry = reporter.own_entry(transfer, collector, self.state, reason)
        entry.declined = self.is_unwanted
        parts = collector.parts() if collector and is_receiving else []
        report = reporter.write_report(
            transfer, entry, parts, self._planned_up_to, self._cues.complaints, now
        )
        more: list[Holdings] = []
        if segment := self._shared_segment() if is_receiving else None:
            report.holdings, *more = reporter.holdings_of(transfer, segment, now)
        room = MAX_BODY - len(pack_message(report))
        report.gossip, report.others = self._gossip(entry.version, room, now)
        for message in (report, *more * self._cues.wants_holdings):
            transfer.send(message, now)
        self._cues.on_report(
            self._segment if self._cues.wants_holdings or (segment and not more) else None
        )

    def _shared_segment(self) -> OpenSegment | None:
        """The segment on the air, if a neighbour could use what this peer holds of it."""
        transfer, segment = self.transfer, self._segment
        if segment is None or not segment.need or segment.plain or transfer.is_quiet:
            return None
        is_shared = not transfer.members.in_need.isdisjoint(transfer.neighbours)
        return segment if is_shared and segment.index <= self._planned_up_to else None

    @property
    def _may_send(self) -> bool:
        return self._fountain is not None

    def _stock(self) -> tuple[int, list[Part], int | None]:
        collector = self._collector
        if collector is None or not self._may_send:
            return 0, [], None
        if self.stage is not Stage.RECEIVING:
            return EVERYTHING, [], None
        told = self._planned_up_to
        parts = [part for part in collector.parts() if part.segment <= told]
        return collector.lowest_wanted, parts, collector.missing_page()

    def _holds(self, segment: int) -> bool:
        collector = self._collector
        return collector is not None and collector.holds(segment)

    def _open_segment(self, segment: int) -> OpenSegment | None:
        return self._collector.recodable(segment) if self._collector else None

    def progress(self, now: float) -> events.Progress:
        collector, source = self._collector, reporter.source_link(self.transfer)
        held = collector.held() / max(self.transfer.catalogue.packets, 1) if collector else 0
        received = [events.Received(new, redundant) for redundant, new in self._received]
        done = 1.0 if self.state == State.COMPLETE else held
        return self.narrator.progress(now, done, source.loss if source else None, received)

    def status(self, now: float) -> events.TransferStatus | None:
        state: Literal["receiving", "helping", "offering", "failed"] = "receiving"
        if self.stage is Stage.WITHDRAWN:
            return None
        if self.state == State.FAILED:
            state = "failed"
        elif self.state == State.COMPLETE:
            state = "helping" if self.stage is Stage.HELPING or self._sender.stint else "offering"
        peers = [row for _, row in verdict.table(self.transfer.roster, self.transfer.started_at)]
        return events.TransferStatus(self.progress(now), state, self.narrator.links(), peers)
