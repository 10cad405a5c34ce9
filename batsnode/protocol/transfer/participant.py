"""One node's part in one transfer: it hears gossip, speaks, takes turns and sends."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from typing import Final

from msgspec import Raw

from batsnode.protocol import events
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import (
    HASHES_PER_PAGE,
    Ask,
    Entry,
    Gossip,
    Report,
    State,
    pack_message,
    unpack,
)
from batsnode.protocol.format.rows import CLOSED, SOURCE, Part, Row, micros, pack_links
from batsnode.protocol.group.voice import FIRST_BEATS, Voice
from batsnode.protocol.limits import KNOWN_PEERS
from batsnode.protocol.plan.senders import Choice
from batsnode.protocol.timers import Timer
from batsnode.protocol.transfer import release_1
from batsnode.protocol.transfer.announcer import Announcer
from batsnode.protocol.transfer.fountain import Fountain
from batsnode.protocol.transfer.narrator import Narrator
from batsnode.protocol.transfer.segment import OpenSegment
from batsnode.protocol.transfer.sender import Sender, Stint
from batsnode.protocol.transfer.transfer import Transfer
from batsnode.protocol.transfer.turns import Role, Turns

_TOO_OLD: Final = "its batsnode is too old for this transfer; upgrade it"
_SOURCE_PAUSE: Final = 0.3
"""A source that takes no turns, and falls silent in phase 1 for this long, has ended it."""
_CLASHES: Final = 6
"""Changes of sender in quick succession that show two nodes to be sending at once."""
_ANNOUNCING_BEATS: Final = 3
_LATE_ANSWERS: Final = 6
_LIST_BYTES: Final = 8


class Participant(ABC):
    def __init__(self, transfer: Transfer, announcement: bytes, now: float) -> None:
        self.transfer = transfer
        self.announcer = Announcer(transfer, announcement)
        self.narrator = Narrator(transfer)
        self._fountain: Fountain | None = None
        self._join_run(now)

    def _join_run(self, now: float) -> None:
        self._voice = Voice(self.transfer)
        self._turns = Turns(self.transfer, self._voice, now)
        self._sender = Sender(self.transfer, self._voice)
        self._data_from = self._clashes = self._changed_at = 0
        self._source_until = -math.inf
        self._page = 0
        self._late_answers: Counter[int] = Counter()

    # What it hears

    def _note_data(self, data: wire.Data, lost: int, now: float) -> None:
        transfer, air = self.transfer, self.transfer.air
        if data.sender != self._data_from:
            self._on_other_sender(data, now)
        air.heard(lost + len(data.earlier), now)
        if self._sender.stint:
            air.charge((1 + len(data.earlier)) * air.frame_bytes, now)
        if data.left and not (transfer.terms.informed and transfer.source_takes_turns):
            # It counts down, so the end is known even if its last frames are lost.
            pause = _SOURCE_PAUSE if data.left == wire.MANY_LEFT else 0.0
            self._source_until = now + max(pause, data.left * air.tick)
        if air.frames >= self.narrator.progress_frames:
            transfer.timers.by(Timer.PROGRESS, now)

    def _on_other_sender(self, data: wire.Data, now: float) -> None:
        transfer, earlier = self.transfer, self._data_from
        self._data_from = data.sender
        transfer.note_neighbour(data.sender, now)
        self._turns.on_data_from(data.sender, now)
        is_brief = transfer.air.frames - self._changed_at < _CLASHES**2
        self._clashes = (self._clashes + 1) * (is_brief and data.kind != wire.QUEUED)
        self._changed_at = transfer.air.frames
        if self._clashes >= _CLASHES and self._clashes.bit_count() == 2 and not transfer.is_quiet:
            for node in (earlier, data.sender):
                if transfer.members.takes_turns(node) and node != transfer.station.id:
                    self._voice.ask(node, 0, now)

    def _on_ask(self, control: wire.Control, ask: Ask, now: float) -> None:
        transfer = self.transfer
        entry = Entry(control.sender, ask.version, State.ASKING, 0, 0, None, ask.name, ask.place)
        entry.feeder = ask.feeder
        if transfer.manifest.features and not ask.reads_features:
            entry.state, entry.reason = State.FAILED, _TOO_OLD
        elif self._is_worth_answering(control.sender, now):
            self.announcer.soon(ask.page, now)
        if ask.page == 0 and ask.attempt:
            self._merge_entry(entry, pack_message(entry), True, now)

    def _is_worth_answering(self, asker: int, now: float) -> bool:
        """A peer that has been given up on may be back in range, or may never hear an answer."""
        if now < self.transfer.give_up_at or asker not in self.transfer.roster.records:
            return True
        self._late_answers[asker] += 1
        return self._late_answers[asker] <= _LATE_ANSWERS

    def _on_report(self, control: wire.Control, report: Report, now: float) -> None:
        """Of the current run."""
        transfer, entry = self.transfer, unpack(Entry, report.own)
        record = transfer.roster.records.get(entry.node)
        if report.gossip is None and not entry.declined:
            if release_1.is_gaining(report, entry, record.entry if record else None):
                transfer.liveness.note(now)
            self._merge_row(release_1.peer_row(transfer, report, entry, control.sequence), now)
        self._on_gossip(control.sender, report.gossip, now)
        self._merge_entry(entry, bytes(report.own), True, now)
        self._merge_entries(report.others, now)

    def _on_gossip(self, speaker: int, gossip: Gossip | None, now: float) -> None:
        transfer = self.transfer
        transfer.note_neighbour(speaker, now)
        self._turns.on_news(now)
        if gossip is None:
            return
        transfer.air.note_queue(transfer.station.links[speaker].note_clock(gossip.micros, now))
        transfer.liveness.hear(gossip.quiet_ms, now)
        transfer.liveness.on_abort(gossip.abort, now)
        if not transfer.station.is_source and transfer.catalogue.add(gossip.pieces):
            self._on_pieces(now)
        for packed in gossip.rows:
            row = self._merge_row(packed, now)
            if row and row.echo and row.echo.sender == transfer.station.id:
                answered = gossip.micros if row.node == speaker else None
                transfer.control.on_echo(row.node, row.echo, answered, now)
        self._turns.on_turn(gossip.turn, self._may_send, now)
        if self._turns.role is not Role.HOLDING and not self._is_scripted:
            self._sender.stop()
        sought = self._voice.on_errands(gossip.errands, speaker, now)
        if transfer.roster.retell(sought) and not transfer.is_quiet:
            self._voice.tell(self._turns.holder, now, 2 * len(transfer.neighbours))

    def _merge_row(self, packed: bytes, now: float) -> Row | None:
        """The row, if it is news."""
        transfer, me = self.transfer, self.transfer.station.id
        row = transfer.members.merge(packed, now)
        if row is None:
            return None
        if row.flags & SOURCE and not transfer.station.is_source:
            self._set_closed(bool(row.flags & CLOSED), now)
        if record := transfer.roster.records.get(row.node):
            transfer.members.on_entry(record.entry)
            if record.is_replaced:
                transfer.members.drop(row.node)
        if row.node in transfer.neighbours and (link := transfer.station.links.get(row.node)):
            link.catch_up(row.sequence)
        if row.page is not None and me in transfer.members.links[row.node]:
            self.announcer.soon(row.page, now)
        return row

    def _set_closed(self, is_closed: bool, now: float) -> None:
        if is_closed != self.transfer.is_closed:
            self.transfer.set_closed(is_closed)
            self.transfer.timers.by(Timer.END, now)
            self._turns.on_news(now)

    def _merge_entries(self, entries: Iterable[Raw], now: float) -> None:
        for packed in map(bytes, entries):
            if not self.transfer.roster.knows(packed):
                try:
                    self._merge_entry(unpack(Entry, packed), packed, False, now)
                except wire.MalformedFrame:
                    continue  # One entry that cannot be read does not spoil the others.

    def _merge_entry(self, entry: Entry, packed: bytes, is_first_hand: bool, now: float) -> None:
        transfer, roster, members = self.transfer, self.transfer.roster, self.transfer.members
        record = roster.records.get(entry.node)
        before, lives = record.entry if record else None, roster.own_earlier_lives
        if not roster.merge(entry, packed, is_first_hand, now):
            if roster.is_full:
                message = f"more than {KNOWN_PEERS} peers are in range; the rest are not followed"
                transfer.station.notice("too_many_peers", message, now)
            return
        is_change = before is None or before.state != entry.state
        # Gossip has told when any progress was, unless it came through release 1.
        is_step = is_change and entry.state != State.FAILED
        has_gained = is_step or (before is not None and entry.held > before.held)
        is_met = is_step and is_first_hand
        if (members.has_release_1 and has_gained) or (is_met and transfer.station.is_source):
            transfer.liveness.note(now)
        elif is_met:
            transfer.liveness.hope(now)
        members.on_entry(entry)
        for node in roster.replaced_at(entry.place):
            members.drop(node)
        if (
            entry.feeder == transfer.station.id
            and entry.state == State.ASKING
            and now < transfer.give_up_at
        ):
            self.announcer.soon(0, now)
        elif entry.feeder == transfer.station.id and entry.need and not entry.is_final:
            self._merge_row(release_1.fed_row(transfer, entry), now)
        is_stranger = before is None and is_first_hand and self._voice.beats >= FIRST_BEATS
        if (is_stranger and not transfer.is_quiet) or lives != roster.own_earlier_lives:
            self._voice.tell(self._turns.holder, now, 4 * len(transfer.neighbours))
        if transfer.timers[Timer.BEAT] == math.inf and not entry.is_final:
            self._voice.restart_beat(now)
        self._on_entry(entry, is_change, now)

    # What it does

    def on_timer(self, timer: Timer, now: float, room: int) -> None:
        """It may queue at most `room` data frames."""
        match timer:
            case Timer.TURN:
                self._take_turn(now)
            case Timer.SEND:
                self._send(now, room)
            case Timer.ANNOUNCE:
                self.announcer.advance(now)
            case Timer.BEAT if self._should_beat(now):
                self._speak(now)
            case Timer.SPEAK if self._voice.is_busy:
                self._speak(now)

    def _should_beat(self, now: float) -> bool:
        transfer = self.transfer
        if transfer.is_quiet and self._turns.role is not Role.HOLDING:
            return not self._voice.beats
        is_under_way = bool(transfer.roster.unfinished) or not self.announcer.is_whole
        return self._voice.beats < FIRST_BEATS or (is_under_way and now < transfer.give_up_at)

    def _take_turn(self, now: float) -> None:
        if not self._may_send or self._is_scripted:
            return
        if now < self._source_until:
            self.transfer.timers.set(Timer.TURN, self.transfer.after(self._source_until, 0, 8))
            return
        self.transfer.members.set_own(self._own_row(0, now))
        if self._fountain:
            self._fountain.release(below=min(self._turns.wanted(), default=0))
        if choice := self._turns.advance(now):
            self._begin(choice, now)
        else:
            self._sender.stop()

    def _begin(self, choice: Choice, now: float) -> None:
        self._sender.begin(Stint(choice.segment, choice.frames, choice.peers), now)

    @property
    def _is_scripted(self) -> bool:
        return self._sender.stint is not None and self._sender.stint.recipe is not None

    def _send(self, now: float, room: int) -> None:
        stint, transfer = self._sender.stint, self.transfer
        if stint is None or self._fountain is None:
            return
        if now < self._source_until or stint.segment not in transfer.catalogue.available:
            self._sender.stop()
            transfer.timers.set(Timer.TURN, self._source_until)
            return
        if not (count := self._sender.allowance(now, room)):
            return
        self._data_from = transfer.station.id
        self.narrator.enter_phase(stint.segment, 1 if transfer.station.is_source else 2, now)
        if self._holds(stint.segment):
            page = 0 if transfer.manifest.is_stream else stint.segment // HASHES_PER_PAGE
            if self._page != page:
                self._page = page
                self.announcer.announce(page, now)
            self._sender.send_fresh(self._fountain, count, now)
        elif (segment := self._open_segment(stint.segment)) and segment.need:
            self._sender.send_recoded(segment, count, now)
        if transfer.air.frames >= self.narrator.progress_frames:
            transfer.timers.by(Timer.PROGRESS, now)

    def rouse(self, now: float) -> None:
        """A job has ended."""
        if self._sender.stint:
            self.transfer.timers.by(Timer.SEND, now)

    def _own_row(self, version: int, now: float) -> Row:
        transfer, station = self.transfer, self.transfer.station
        lowest, parts, page = self._stock()
        sender = self._data_from or self._turns.holder
        link = station.links.get(sender or 0)
        return Row(
            station.id,
            version,
            (SOURCE | CLOSED * transfer.is_closed) * station.is_source,
            (station.sequence - 1) & 0xFFFF,
            lowest,
            parts,
            pack_links(station.links.heard_most(transfer.neighbours, transfer.panel)),
            tuple(self._sender.bursts),
            link.echo(sender) if link and sender else None,
            page,
            min(round(transfer.control.carried(station.is_source, now) / 1000), 0xFFFFFFFF),
        )

    def _gossip(self, version: int, octets: int, now: float) -> tuple[Gossip, list[Raw]]:
        """With the entries to pass on, in at most `octets`."""
        transfer, roster = self.transfer, self.transfer.roster
        transfer.members.set_own(self._own_row(version, now))
        is_wanted = self._may_send and self._is_announcement_wanted(now)
        gossip = Gossip(
            transfer.members.gossip(0),
            self._turns.packed(),
            transfer.liveness.quiet_ms(now),
            micros(now),
            self._voice.take_errands(now),
            abort=transfer.liveness.abort,
            pieces=transfer.catalogue.latest(),
        )
        octets -= len(pack_message(gossip)) + _LIST_BYTES
        announcement = self.announcer.packed(0) if is_wanted else b""
        if len(announcement) <= octets:
            gossip.announcement, octets = announcement, octets - len(announcement)
        entries = roster.gossip(octets // 2)
        octets += len(gossip.rows[0]) - sum(map(len, entries))
        gossip.rows = transfer.members.gossip(octets)
        return gossip, entries

    def _is_announcement_wanted(self, now: float) -> bool:
        transfer, beats = self.transfer, self._voice.beats
        # The source may have restarted with its clock behind, and hear nobody but this peer.
        is_starved = transfer.station.id in transfer.members.in_need and (
            now - transfer.air.busy_at > transfer.heartbeat
        )
        return (
            beats < _ANNOUNCING_BEATS
            or (is_starved and beats % 2 == 0)
            or any(r.entry.state == State.ASKING for r in transfer.roster.unfinished.values())
        )

    # What differs between a source and a peer

    @property
    @abstractmethod
    def _may_send(self) -> bool: ...

    @abstractmethod
    def _stock(self) -> tuple[int, list[Part], int | None]:
        """For this node's row: `lowest`, `parts` and `page`."""

    @abstractmethod
    def _holds(self, segment: int) -> bool: ...

    @abstractmethod
    def _open_segment(self, segment: int) -> OpenSegment | None: ...

    @abstractmethod
    def _speak(self, now: float) -> None: ...

    @abstractmethod
    def _on_pieces(self, now: float) -> None:
        """A stream has grown, or ended."""

    @abstractmethod
    def _on_entry(self, entry: Entry, is_change: bool, now: float) -> None:
        """News of a peer. `is_change`: it is new, or its state is."""

    @abstractmethod
    def progress(self, now: float) -> events.Progress: ...
