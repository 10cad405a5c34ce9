"""A peer's part in the protocol of one transfer: what it hears, reports and sends."""

import math
from typing import Final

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
from batsnode.protocol.group.members import EVERYTHING
from batsnode.protocol.medium.links import Link
from batsnode.protocol.peer import reporter
from batsnode.protocol.peer.collector import Collector
from batsnode.protocol.peer.cues import Cues
from batsnode.protocol.peer.ending import Farewell, diagnose
from batsnode.protocol.peer.paper import PaperPhase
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


class Receiver(Participant):
    """Its `Reception` tells it when the disk is open and when it has ended."""

    def __init__(self, transfer: Transfer, announcement: bytes, now: float) -> None:
        super().__init__(transfer, announcement, now)
        self.state, self.reason = State.RECEIVING, ""
        self._has_declined = False
        self._collector: Collector | None = None
        self._received = [[0, 0], [0, 0]]
        """By phase: redundant and innovative packets."""
        self._segment: OpenSegment | None = None
        """The one that the last packet went to."""
        self._asked_at = -math.inf
        transfer.timers.set(Timer.BEAT, now + _OPENING_SECONDS)

    def _join_run(self, now: float) -> None:
        super()._join_run(now)
        self._cues = Cues(self.transfer, self._voice)
        self._farewell = Farewell(self.transfer, self._voice, now)
        self._paper = None if self.transfer.terms.informed else PaperPhase(self.transfer)

    # What its reception tells it

    def begin(self, collector: Collector, fountain: Fountain, now: float) -> None:
        self._collector, self._fountain = collector, fountain
        self._voice.join(now)
        self.transfer.timers.set(Timer.SILENCE, now + self._cues.silence())
        for timer in (Timer.PROGRESS, Timer.TURN):
            self.transfer.timers.set(timer, now)

    def on_stored(self, now: float) -> None:
        """A segment is verified or discarded, so there is room for another."""
        self._turns.on_news(now)
        if self._collector and self._collector.parts():
            self._voice.tell(self._listener(now), now, len(self.transfer.neighbours))

    def end(self, state: State, reason: str, has_declined: bool, now: float) -> None:
        self.state, self.reason, self._has_declined = state, reason, has_declined
        self._segment = None
        self.announcer.set_whole(state == State.COMPLETE)
        self._farewell.begin(state, now)
        self._voice.tell(self._listener(now), now, len(self.transfer.neighbours))
        self._turns.on_news(now)
        if state == State.FAILED:
            self.stop_sending()
            self._speak(now)

    def stop_sending(self) -> None:
        self._fountain = None
        self.announcer.set_whole(False)
        self._sender.stop()

    def say_goodbye(self, now: float) -> None:
        if not self.transfer.roster.own_is_acknowledged:
            self._speak(now)

    @property
    def is_sending(self) -> bool:
        return self._sender.stint is not None

    def may_leave(self, now: float) -> bool:
        """Whether nobody needs this peer any more. If not, the timer is set for another look."""
        is_offering = self._turns.role is Role.OFFERING and now < self.transfer.give_up_at
        is_sending = self._may_send and (is_offering or self.is_sending)
        is_over = self._farewell.is_over(self.state == State.FAILED, is_sending, now)
        if is_over and self._fountain:
            self._fountain.release()
        return is_over

    def answer_run(self, announcement: Announcement, packed: bytes, now: float) -> None:
        transfer, terms = self.transfer, announcement.terms
        if terms.issued_ms >= transfer.terms.issued_ms:
            transfer.begin_run(terms)
            transfer.set_closed(announcement.closed)
            transfer.liveness.on_new_run(now)
            self.announcer.begin_run(packed)
            self._join_run(now)
            self.announcer.soon(0, now)
        else:
            transfer.answer_older_run(terms.run)
        self._voice.join(now)
        if self.state != State.RECEIVING:
            self._farewell.begin(self.state, now)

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
            if self._may_send or (self._collector is None and self.state == State.RECEIVING):
                self._farewell.on_needed(now)
                self._on_ask(control, message, now)
        elif isinstance(message, Holdings):
            self._on_holdings(control.sender, message)
        elif isinstance(message, Report):
            self._on_peer_report(control, message, now)
        elif isinstance(message, Beacon) and control.from_source:
            self._on_beacon(control, message, now)

    def on_announcement(
        self, control: wire.Control, announcement: Announcement, now: float
    ) -> None:
        """Of the current run."""
        transfer = self.transfer
        if control.from_source:
            is_release_1 = announcement.terms.ceiling is None
            self._note_source(control, is_release_1, announcement.closed, now)
            if self._is_overlooked:
                self._voice.tell(control.sender, now, 2 * len(transfer.neighbours))
        if self.announcer.on_announcement(announcement, self._may_send, now):
            self._farewell.on_needed(now)
            # Long after the end, a neighbour may still be passing on the last roll call.
            is_current = control.from_source or now < transfer.give_up_at
            if is_current and transfer.roster.awaits_acknowledgement and not transfer.is_quiet:
                self._voice.speak(now, 2 * len(transfer.neighbours))

    @property
    def _is_overlooked(self) -> bool:
        """This peer has reported twice, and the source still seems to hear nobody."""
        transfer, members = self.transfer, self.transfer.members
        if transfer.air.frames or members.links.get(members.source or 0):
            return False
        is_waiting = self.state == State.RECEIVING and transfer.source_takes_turns
        return is_waiting and self._voice.beats > 1

    def _note_source(
        self, control: wire.Control, is_release_1: bool, is_closed: bool, now: float
    ) -> None:
        self.transfer.note_neighbour(control.sender, now)
        if is_release_1 and self.transfer.terms.uplink:
            self._merge_row(release_1.source_row(control.sender, control.sequence, is_closed), now)

    def _on_peer_report(self, control: wire.Control, report: Report, now: float) -> None:
        transfer = self.transfer
        if report.runs[-1] != transfer.runs[-1]:
            self._on_other_run(report.runs[-1], now)
            return
        if control.sender not in transfer.neighbours:
            self._voice.make_way(now)
        if report.closed and (report.gossip is None or transfer.members.has_release_1):
            self._set_closed(True, now)  # The source's row does not pass through release 1.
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
        else:
            self._note_source(control, beacon.gossip is None, beacon.closed, now)
            transfer.liveness.on_abort(beacon.reason, now)
            self._on_gossip(control.sender, beacon.gossip, now)
            self._merge_entries(beacon.entries, now)
            for node in beacon.acknowledged:
                if node in transfer.roster.unfinished:
                    transfer.members.retire(node)
                transfer.roster.acknowledge(node)
            transfer.timers.by(Timer.END, now)
        is_missed = transfer.station.id in beacon.missing or beacon.run in transfer.runs[:-1]
        if is_missed or (not transfer.is_quiet and transfer.roster.retell(beacon.missing)):
            self._voice.speak(
                now, 2 * len(beacon.missing) + 2 * len(transfer.neighbours) * (not is_missed)
            )

    def _on_holdings(self, sender: int, holdings: Holdings) -> None:
        index = self.transfer.catalogue.unwrap(holdings.segment)
        if self._collector and (segment := self._collector.open.get(index)):
            records = unpack_holdings(holdings, segment.log.batch_size)
            segment.neighbours.on_holdings(sender, records)

    def _on_pieces(self, now: float) -> None:
        self.transfer.timers.by(Timer.STORE, now)
        self.transfer.timers.by(Timer.END, now)

    def _on_entry(self, entry: Entry, is_change: bool, now: float) -> None:
        if self._paper:
            self._paper.on_entry(entry, now)
        if is_change:
            self.transfer.timers.by(Timer.END, now)
        if is_change and entry.is_final and self.transfer.members.has_release_1:
            self._voice.speak(now, 4 * len(self.transfer.neighbours))  # It runs no errands.

    # What it does

    def on_timer(self, timer: Timer, now: float, room: int) -> None:
        collector = self._collector if self.state == State.RECEIVING else None
        match timer:
            case Timer.STORE if collector:
                collector.advance(now)
                if (page := collector.missing_page()) is not None:
                    self._ask(page, now)
            case Timer.SCRIPT:
                self._work_down_the_queue(now, room)
            case Timer.SILENCE if collector and collector.lowest_wanted in self.transfer.catalogue:
                self._on_silence(collector, now)
            case Timer.PROGRESS if collector:
                self.narrator.emit(self.progress(now))
            case _:
                super().on_timer(timer, now, room)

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

    def _listener(self, now: float) -> int | None:
        """Who should hear this peer's news: the node that is sending, or else the turn's holder."""
        air = self.transfer.air
        if self.transfer.is_quiet:
            return None  # The crowd passes it on soon enough.
        return self._data_from if now - air.heard_at < self._cues.silence() else self._turns.holder

    def _ask(self, page: int, now: float) -> None:
        if now >= self._asked_at + _ASK_SECONDS and self.state != State.FAILED:
            self._asked_at, name = now, self.transfer.station.name
            ask = Ask(page, 0, 0, name, self.transfer.place or 0, 0, reads_features=True)
            self.transfer.send(ask, now)

    @property
    def _planned_up_to(self) -> float:
        return self._paper.planned_up_to if self._paper else math.inf

    def _speak(self, now: float) -> None:
        transfer, collector = self.transfer, self._collector
        is_receiving = collector is not None and self.state == State.RECEIVING
        reason = diagnose(transfer) if is_receiving else self.reason
        entry = reporter.own_entry(transfer, collector, self.state, reason)
        entry.declined = self._has_declined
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
        if segment is None or not segment.need or segment.is_uncoded or transfer.is_quiet:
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
        if self.state != State.RECEIVING:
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
