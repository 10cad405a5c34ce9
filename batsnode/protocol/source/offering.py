"""The source's side of its transfer.

    LOADING --> SENDING <--> CLOSING --> CHECKING --> ENDED

It sends data once a peer has asked for some. Success means that every peer that it has heard of
has verified its copy and said so to this run.
"""

import math
from dataclasses import fields
from enum import Enum, auto
from functools import partial
from typing import Final

from msgspec.structs import replace

from batsnode.errors import UsageError
from batsnode.protocol import events
from batsnode.protocol.format import wire
from batsnode.protocol.format.manifest import Manifest
from batsnode.protocol.format.messages import (
    MAX_BODY,
    WHOLE,
    Announcement,
    Ask,
    Beacon,
    Entry,
    Message,
    Report,
    Terms,
    clip_text,
    pack_message,
    to_share,
    unpack,
    unpack_enclosed,
)
from batsnode.protocol.format.rows import Part
from batsnode.protocol.group import verdict
from batsnode.protocol.group.members import EVERYTHING
from batsnode.protocol.limits import MAX_REASON_BYTES
from batsnode.protocol.medium.rate import FIRST_RATE
from batsnode.protocol.options import SourceOptions
from batsnode.protocol.plan.senders import Choice
from batsnode.protocol.ports import Content, Feed
from batsnode.protocol.source.caller import Caller
from batsnode.protocol.source.script import Script
from batsnode.protocol.source.stream import GATHER_SECONDS, POLL_SECONDS, Cutter
from batsnode.protocol.station import Station
from batsnode.protocol.timers import JITTER, Timer
from batsnode.protocol.transfer.fountain import Fountain, Recipe
from batsnode.protocol.transfer.participant import Participant
from batsnode.protocol.transfer.transfer import Transfer
from batsnode.protocol.transfer.turns import Role

_LINGER: Final = 0.5
"""Seconds without news before the source ends. A faint peer asks twenty times in that time."""
_IDLE_SECONDS: Final = 0.1
_CHECK_SECONDS: Final = 0.5
_LISTED: Final = 96
"""Ids in each of a beacon's lists."""
_BLIND_ANNOUNCEMENT_FRAMES: Final = 256
_OVERTAKINGS: Final = 3
"""Two live sources of one file must not overtake each other for ever."""


class Stage(Enum):
    LOADING = auto()
    SENDING = auto()
    CLOSING = auto()
    CHECKING = auto()
    ENDED = auto()


def _announcement(manifest: Manifest, terms: Terms) -> bytes:
    shape = {field.name: getattr(manifest, field.name) for field in fields(manifest)}
    return pack_message(
        Announcement(
            terms=terms, whole=True, closed=False, roll_call=0, page=0, hashes=b"", **shape
        )
    )


class Offering(Participant):
    def __init__(
        self, station: Station, content: Content | Feed, options: SourceOptions, now: float
    ) -> None:
        if isinstance(content, Feed) and not options.uplink:
            raise UsageError("a stream needs a source that hears its peers; drop --no-uplink")
        has_ceiling, manifest = options.rate < math.inf, content.manifest
        terms = Terms(
            run=station.rng.getrandbits(63),
            issued_ms=options.issued_ms,
            rate=max(round(options.rate if has_ceiling else FIRST_RATE), 1),
            informed=options.scheduler == "informed" or manifest.is_stream,
            spare_source=options.objective == "source",
            uplink=options.uplink,
            source_loss=to_share(options.source_loss),
            peer_loss=to_share(options.peer_loss),
            source_name=station.name,
        )
        terms.ceiling = terms.rate if has_ceiling else 0
        transfer = Transfer(station, manifest, terms, None, now)
        super().__init__(transfer, _announcement(manifest, terms), now)
        self.stage = Stage.LOADING
        self.announcer.set_whole(True)
        self._content = Cutter(transfer, content) if isinstance(content, Feed) else content
        if not isinstance(content, Feed):
            transfer.catalogue.learn(dict(enumerate(content.hashes)))
        self._expected = verdict.Expectation(options.peers, options.expect)
        self._fountain: Fountain = Fountain(station, transfer.catalogue, self._content.read_segment)
        is_scripted = options.batches or not (terms.informed and options.uplink)
        self._script = Script(transfer, options) if is_scripted and manifest.size else None
        self._caller = Caller(transfer, self.announcer, self._expected)
        self._overtakings = 0
        self._news_at, self._share_done = now, 0.0
        self._announce_after = 0
        self.narrator.started(now)
        if self._script:
            station.events.append(self._script.event(now))
        self.rouse(now)

    def rouse(self, now: float) -> None:
        super().rouse(now)
        if error := self._fountain.error:
            self._abort(error, now)
        elif self.stage is Stage.LOADING:
            # Announce only when data can follow, or the peers would complain of the wait.
            recipe = self._script.first_recipe if self._script else Recipe()
            if not self.transfer.manifest.size or self._fountain.prepare(0, recipe):
                self.stage = Stage.SENDING
                self.transfer.liveness.excuse(now)
                self._caller.begin(now)
                self._voice.speak(now)  # On idle air, so that the peers learn our clock.
                for timer in (Timer.SCRIPT, Timer.END, Timer.PROGRESS, Timer.INPUT):
                    self.transfer.timers.set(timer, now)

    # What it hears

    def on_data(self, data: wire.Data, lost: int, now: float) -> None:
        if self.transfer.catalogue.unwrap(data.segment) in self.transfer.catalogue:
            self._note_data(data, lost, now)

    def on_message(self, control: wire.Control, message: Message, octets: int, now: float) -> None:
        transfer = self.transfer
        if self.stage is Stage.LOADING:
            return
        transfer.air.charge(octets, now)
        if isinstance(message, Ask):
            self._on_ask(control, message, now)
        elif isinstance(message, Announcement) and message.terms.run == transfer.terms.run:
            self.announcer.on_announcement(message, False, now)
        elif isinstance(message, Announcement) and not control.from_source:
            self._overtake(message.terms, now)
            self.announcer.soon(0, now)
        elif isinstance(message, Report) and transfer.terms.run not in message.runs:
            if message.gossip and message.gossip.announcement:
                enclosed = unpack_enclosed(message.gossip.announcement, control.transfer)
                self._overtake(enclosed.terms, now)
            self.announcer.soon(0, now)
        elif isinstance(message, Report):
            if message.runs[-1] == transfer.terms.run:
                self._on_report(control, message, now)
            else:
                # What it passes on was gathered under its newest run, and counts for that alone.
                self._merge_entry(unpack(Entry, message.own), bytes(message.own), True, now)
            if self.stage is not Stage.SENDING and not message.closed and message.gossip is None:
                self._voice.speak(now, 3)

    def _overtake(self, other: Terms, now: float) -> None:
        """Peers order runs by their sources' clocks. If ours is behind, begin one that is later."""
        terms = self.transfer.terms
        if other.issued_ms >= terms.issued_ms and self._overtakings < _OVERTAKINGS:
            self._overtakings += 1
            run, later = self.transfer.station.rng.getrandbits(63), min(other.issued_ms + 1, 2**62)
            self.transfer.rename_run(terms := replace(terms, run=run, issued_ms=later))
            self.announcer.begin_run(_announcement(self.transfer.manifest, terms))
            self._news_at = now

    def _on_entry(self, entry: Entry, is_change: bool, now: float) -> None:
        transfer = self.transfer
        if entry.is_final:
            transfer.roster.acknowledge(entry.node)
        if is_change and not entry.declined:
            result = verdict.result_of(transfer.roster.records[entry.node], transfer.started_at)
            change = events.PeerChanged(time=now, transfer=transfer.label, peer=result)
            transfer.station.events.append(change)
            self._news_at = now
        transfer.timers.by(Timer.END, now)
        transfer.timers.by(Timer.SCRIPT, now)

    # What it does

    def on_timer(self, timer: Timer, now: float, room: int) -> None:
        if self.stage in (Stage.LOADING, Stage.ENDED):
            return
        match timer:
            case Timer.INPUT:
                self._look_at_input(now)
            case Timer.SCRIPT:
                self._follow_script(now)
            case Timer.CALL:
                self._caller.call(now)
            case Timer.END:
                self._review(now)
            case Timer.PROGRESS:
                self.narrator.emit(self.progress(now))
            case _:
                super().on_timer(timer, now, room)

    def _take_turn(self, now: float) -> None:
        transfer = self.transfer
        if transfer.terms.uplink:
            super()._take_turn(now)
        stint, bursts = self._sender.stint, self._sender.bursts
        if bursts and (stint is None or stint.segment != bursts[-1].segment):
            has_ended = stint or self._script or self._turns.role is not Role.HOLDING
            if has_ended:
                self.narrator.enter_phase(bursts[-1].segment, 2, now)
        if self._script and stint is None:
            transfer.timers.by(Timer.SCRIPT, now)
            transfer.timers.by(Timer.END, now)

    def _begin(self, choice: Choice, now: float) -> None:
        if self._script and choice.segment not in self._script.begun:
            self._sender.begin(self._script.begin(choice.segment), now)
        else:
            super()._begin(choice, now)

    def _follow_script(self, now: float) -> None:
        """Where no row tells of a need, the script alone says when a segment begins."""
        terms = self.transfer.terms
        if self._script is None or self._sender.stint or (terms.informed and terms.uplink):
            return
        segment, due = self._script.upcoming()
        if now >= due:
            self._sender.begin(self._script.begin(segment), now)
        else:
            self.transfer.timers.set(Timer.SCRIPT, due)

    def _send(self, now: float, room: int) -> None:
        super()._send(now, room)
        if self._is_scripted:
            self.transfer.liveness.note(now)  # Others wait for its end, which is sure to come.
        sent = self.transfer.tally.data
        if not self.transfer.terms.uplink and sent >= self._announce_after:
            self._announce_after = sent + min(sent + 4, _BLIND_ANNOUNCEMENT_FRAMES)
            self.announcer.announce(self._page, now)

    def _is_done(self) -> bool:
        transfer = self.transfer
        if transfer.terms.uplink:
            return not transfer.roster.unfinished and self._expected.is_met(transfer.roster)
        begun = len(self._script.begun) if self._script else 0
        return begun == transfer.manifest.layout.segments and self._sender.stint is None

    def _review(self, now: float) -> None:
        transfer, timers = self.transfer, self.transfer.timers
        if not self._is_done():
            if self.stage is not Stage.SENDING:
                self._voice.tell_all(now)
            self.stage = Stage.SENDING
            transfer.set_closed(False)
            if transfer.terms.uplink and now >= transfer.give_up_at:
                self.finish(now, None)
            elif transfer.terms.uplink:
                timers.set(Timer.END, transfer.give_up_at)
            return
        if self.stage is Stage.SENDING:
            self.stage, self._news_at = Stage.CLOSING, now
            transfer.set_closed(True)
            self._sender.stop()
            if transfer.terms.uplink:
                self._voice.tell_all(now)
        # Stay a moment for peers that are yet to be heard of.
        frames = 6 * len(transfer.roster.records)
        end = self._news_at + (_LINGER + frames * transfer.air.tick) * transfer.terms.uplink
        if now < end or not self._caller.has_said_enough:
            timers.set(Timer.END, max(end, now + JITTER))
        elif self.stage is Stage.CLOSING:
            self.stage = Stage.CHECKING
            if isinstance(self._content, Cutter):
                self.finish(now, None)
            else:
                transfer.station.submit(
                    self._content.check_unchanged, self._on_last_check, self._abort
                )

    def _on_last_check(self, _nothing: None, now: float) -> None:
        if self.stage is Stage.CHECKING and self._is_done():
            self.finish(now, None)

    def _look_at_input(self, now: float) -> None:
        transfer, content = self.transfer, self._content
        if not isinstance(content, Cutter):
            transfer.station.submit(content.check_unchanged, self._on_checked, self._abort)
            return
        has_begun = transfer.catalogue.count or (
            now > self._news_at + GATHER_SECONDS and self._expected.is_met(transfer.roster)
        )
        if has_begun and transfer.roster.unfinished:
            # A writer may pause for as long as it likes, and `has_room` times each reader.
            transfer.liveness.note(now)
            if content.has_room(now):
                transfer.station.submit(content.read, partial(self._on_read, content), self._abort)
                return
        transfer.timers.set(Timer.INPUT, now + POLL_SECONDS)

    def _on_checked(self, _nothing: None, now: float) -> None:
        self.transfer.timers.set(Timer.INPUT, now + _CHECK_SECONDS)

    def _on_read(self, cutter: Cutter, segment: tuple[bytes, bytes] | None, now: float) -> None:
        if segment:
            cutter.cut(*segment)
            self._on_pieces(now)
        if not self.transfer.catalogue.is_complete:
            self.transfer.timers.set(Timer.INPUT, now + POLL_SECONDS * (segment is None))
        self.transfer.timers.by(Timer.END, now)

    def _on_pieces(self, now: float) -> None:
        self._voice.tell_all(now)
        self._turns.on_news(now + 2 * self.transfer.air.tick)

    def _abort(self, error: Exception, now: float) -> None:
        self.finish(now, str(error) or type(error).__name__)

    def _speak(self, now: float) -> None:
        transfer, roster = self.transfer, self.transfer.roster
        # Release 1 answers at once if it is listed, so only while there is nothing else to do.
        is_waiting = transfer.members.has_release_1 and now - transfer.air.busy_at > _IDLE_SECONDS
        missing = list(roster.unfinished) * is_waiting
        beacon = Beacon(
            transfer.terms.run,
            transfer.is_closed,
            roster.acknowledgements(_LISTED * (1 + transfer.is_closed)),
            transfer.station.rng.sample(missing, min(len(missing), _LISTED // 3)),
            transfer.liveness.abort,
        )
        if transfer.terms.uplink:
            room = MAX_BODY - len(pack_message(beacon))
            beacon.gossip, beacon.entries = self._gossip(transfer.station.next_version(), room, now)
        transfer.send(beacon, now)
        if transfer.is_closed and roster.has_untold_endings:
            self._voice.speak(now + 2 * transfer.air.tick)

    def finish(self, now: float, fault: str | None) -> None:
        transfer, station = self.transfer, self.transfer.station
        if self.stage is Stage.ENDED:
            return
        silent_since = now - min(3 * transfer.heartbeat, station.timeout / 2)
        peers = verdict.final_results(
            transfer.roster, transfer.started_at, silent_since, station.port, now
        )
        reason = fault
        if transfer.terms.uplink and not fault:
            reason = verdict.shortfall(transfer.roster, peers, self._expected, station.clue)
        if reason and not transfer.catalogue.is_complete:
            reason = f"the stream is cut short after {transfer.catalogue.size} bytes: {reason}"
        progress = self.progress(now)
        if self.stage is Stage.SENDING:
            transfer.liveness.on_abort(clip_text(fault or "", MAX_REASON_BYTES), now)
            transfer.set_closed(True)
            self._voice.tell_all(now)
            for _ in range(3):
                self._speak(now)
        self.stage = Stage.ENDED
        self._fountain.release()
        self.narrator.emit(progress)
        status: events.Status = "complete" if transfer.terms.uplink else "unconfirmed"
        confirmed = max((peer.seconds or 0.0 for peer in peers), default=0.0)
        station.events.append(
            events.Finished(
                time=now,
                transfer=transfer.label,
                role="source",
                status="failed" if reason else status,
                reason=reason,
                file=transfer.manifest.display_name,
                size=transfer.catalogue.size,
                packets=transfer.catalogue.packets,
                seconds=confirmed if confirmed and not reason else now - transfer.started_at,
                sent=transfer.tally.sent(),
                dropped=dict(station.dropped),
                links=self.narrator.links(),
                batches=self._fountain.batches,
                peers=peers,
            )
        )

    def progress(self, now: float) -> events.Progress:
        """Of the slowest peer, by its reports; or of the script, if peers tell nothing."""
        transfer = self.transfer
        waiting = [record.entry for record in transfer.roster.unfinished.values()]
        done = min((entry.held / WHOLE for entry in waiting), default=0.0)
        if self._script:
            done = transfer.air.frames / self._script.frames
        self._share_done = min(max(self._share_done, done), 0.999)
        is_done = self.stage in (Stage.CLOSING, Stage.CHECKING)
        losses = [r.entry.loss / WHOLE for r in transfer.roster.peers() if r.entry.loss is not None]
        loss = sum(losses) / len(losses) if losses else None
        return self.narrator.progress(now, 1.0 if is_done else self._share_done, loss)

    def status(self, now: float) -> events.TransferStatus:
        peers = [row for _, row in verdict.table(self.transfer.roster, self.transfer.started_at)]
        return events.TransferStatus(self.progress(now), "sending", self.narrator.links(), peers)

    @property
    def _may_send(self) -> bool:
        return True

    def _stock(self) -> tuple[int, list[Part], int | None]:
        return EVERYTHING, [], None

    def _holds(self, segment: int) -> bool:
        return True

    def _open_segment(self, segment: int) -> None:
        return None
