"""One transfer at a peer, from its announcement until it is forgotten.

    OPENING --> RECEIVING --> HELPING --> OFFERING --> WITHDRAWN
       |            |
       +------------+-------> FAILING --> FAILED

The summary is emitted on leaving HELPING or FAILING, when nobody needs this peer any more, so that
it counts every frame.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Literal

from batsnode.errors import Unwanted
from batsnode.protocol import events
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import (
    Announcement,
    State,
)
from batsnode.protocol.group import verdict
from batsnode.protocol.limits import OPEN_SEGMENTS
from batsnode.protocol.peer.collector import Collector
from batsnode.protocol.peer.ending import diagnose, why_stuck
from batsnode.protocol.peer.receiver import Receiver
from batsnode.protocol.peer.stream import StreamDownload
from batsnode.protocol.ports import Download, Inbox
from batsnode.protocol.station import Station, ignore
from batsnode.protocol.timers import Timer
from batsnode.protocol.transfer.fountain import Fountain
from batsnode.protocol.transfer.transfer import Transfer

Journal = dict[int, Sequence[bytes] | None]


class Stage(Enum):
    OPENING = auto()
    RECEIVING = auto()
    HELPING = auto()
    OFFERING = auto()
    WITHDRAWN = auto()
    FAILING = auto()
    FAILED = auto()


class Reception:
    def __init__(
        self,
        station: Station,
        inbox: Inbox,
        place: int,
        announcement: Announcement,
        packed: bytes,
        now: float,
    ) -> None:
        self.transfer = transfer = Transfer(
            station, announcement.manifest(), announcement.terms, place, now
        )
        transfer.set_closed(announcement.closed)
        self.receiver = Receiver(transfer, packed, now)
        self.stage = Stage.OPENING
        self.is_refused = False
        """It has failed for a cause that another try would meet again."""
        self.is_unwanted = False
        """It has turned out to hold nothing that this peer takes. That is no failure."""
        self.summarised_at: float | None = None
        self._tried: set[int] = set()
        """The nodes in earshot when it gave up."""
        self._inbox = inbox
        self._download: Download | None = None
        self._collector: Collector | None = None
        self._fountain: Fountain | None = None
        self._ended_at, self._changes, self._is_rechecking = now, 0, False

    @property
    def state(self) -> State:
        return self.receiver.state

    def has_tried(self, node: int) -> bool:
        """Whether that node was there and could not help."""
        return node in self._tried

    def on_new_chance(self) -> None:
        self._tried.clear()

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
        self.stage, self._download = Stage.RECEIVING, download
        self._collector = collector = Collector(transfer, download)
        self._fountain = Fountain(transfer.station, transfer.catalogue, download.read_segment)
        transfer.liveness.excuse(now)
        transfer.timers.set(Timer.END, now)
        self.receiver.narrator.started(
            now, 0 if collector.path else collector.restore(journal, now)
        )
        self.receiver.begin(collector, self._fountain, now)
        if collector.path:
            self._deliver(collector.path, True, now)

    def rouse(self, now: float) -> None:
        """A job has ended."""
        self.receiver.rouse(now)
        collector, lost = self._collector, self._fountain.error if self._fountain else None
        if lost and self.stage in (Stage.HELPING, Stage.OFFERING):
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
            self.receiver.on_stored(now)

    def advance(self, now: float, room: int) -> None:
        for timer in self.transfer.timers.take_due(now):
            if timer is Timer.END:
                self._review(now)
            elif self.stage not in (Stage.WITHDRAWN, Stage.FAILED):
                self.receiver.on_timer(timer, now, room)

    def _review(self, now: float) -> None:
        if self.stage is Stage.RECEIVING and self._collector:
            self._give_up_if_stuck(self._collector, now)
        elif self.state != State.RECEIVING and self.receiver.may_leave(now):
            self._summarise(now)

    def _give_up_if_stuck(self, collector: Collector, now: float) -> None:
        transfer = self.transfer
        if collector.lowest_wanted < transfer.catalogue.available.start:
            cause = "fell too far behind" if collector.held() else "joined too late"
            self.refuse(f"it {cause}: a stream is sent only once; start it again", now)
            return
        if collector.is_busy and not transfer.manifest.is_stream:
            transfer.liveness.excuse(now)
        if now < transfer.give_up_at:
            transfer.timers.set(Timer.END, min(transfer.give_up_at, now + transfer.heartbeat))
            return
        if collector.is_busy:
            self.refuse(f"its reader took no segment in {transfer.station.timeout:g} s", now)
            return
        since = now - transfer.station.timeout / 2
        self._tried = {node for node, heard_at in transfer.neighbours.items() if heard_at > since}
        self.is_refused = bool(diagnose(transfer))
        self.fail(why_stuck(transfer, collector.held(), since), now)

    def _deliver(self, path: str, already_present: bool, now: float) -> None:
        transfer = self.transfer
        self.stage, self._ended_at = Stage.HELPING, now
        transfer.liveness.note(now)
        self.receiver.end(State.COMPLETE, "", False, now)
        self.receiver.narrator.emit(self.receiver.progress(now))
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
            reason = f"the stream is cut short after {self._download.cut()} bytes: {reason}"
        self.stage, self._ended_at, self._fountain = Stage.FAILING, now, None
        self.receiver.end(State.FAILED, reason, self.is_unwanted, now)
        if self._collector:
            self._collector.close()

    def withdraw(self, now: float) -> None:
        """Offer the file no longer."""
        if self.state == State.COMPLETE:
            self._summarise(now)
            self.stage, self._fountain = Stage.WITHDRAWN, None
            self.receiver.stop_sending()

    def stop(self, reason: str, now: float) -> None:
        """Call again after each job: a file that is being put in place still counts."""
        self.rouse(now)
        if self.stage is Stage.RECEIVING and self._collector and self._collector.is_delivering:
            return
        self.fail(reason, now)
        if self.stage is Stage.HELPING:
            self.receiver.say_goodbye(now)
        self._summarise(now)

    def _summarise(self, now: float) -> None:
        if self.summarised_at is not None:
            return
        transfer, station = self.transfer, self.transfer.station
        is_complete = self.stage is Stage.HELPING
        self.stage, self.summarised_at = Stage.OFFERING if is_complete else Stage.FAILED, now
        if self._collector and is_complete:
            self._collector.close()
        if transfer.manifest.is_stream:
            self._fountain = None  # A stream is sent once, so nothing is kept for latecomers.
            self.receiver.stop_sending()
        if self.is_unwanted:
            station.notice("unwanted", self.receiver.reason, now)
            return
        tally, stray, progress = transfer.tally, station.take_stray(), self.receiver.progress(now)
        station.events.append(
            events.Finished(
                time=now,
                transfer=transfer.label,
                role="peer",
                status="complete" if is_complete else "failed",
                reason=self.receiver.reason or None,
                file=transfer.manifest.display_name,
                size=transfer.catalogue.size,
                packets=transfer.catalogue.packets,
                seconds=self._ended_at - transfer.started_at,
                sent=events.Sent(tally.data + stray.data, tally.control + stray.control),
                dropped=dict(station.dropped),
                links=self.receiver.narrator.links(),
                path=self._collector.path if self._collector else None,
                phase1=progress.phase1,
                phase2=progress.phase2,
            )
        )

    def on_announcement(
        self, control: wire.Control, announcement: Announcement, packed: bytes, now: float
    ) -> None:
        transfer, terms = self.transfer, announcement.terms
        transfer.catalogue.learn(announcement.page_hashes())
        if self._collector and self._collector.open:
            transfer.timers.by(Timer.STORE, now)
        is_older = terms.issued_ms < transfer.terms.issued_ms
        if is_older and (terms.run not in transfer.runs or terms.ceiling is not None):
            self.receiver.announcer.soon(0, now)  # Until the source knows that its clock is behind.
        if terms.run not in transfer.runs:
            if is_older and not control.from_source:
                return
            if self.state == State.COMPLETE:
                self._recheck(announcement, packed)
            else:
                self.receiver.answer_run(announcement, packed, now)
        if terms.run == transfer.runs[-1]:
            self.receiver.on_announcement(control, announcement, now)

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
                self.receiver.answer_run(announcement, packed, now)
            else:
                self.withdraw(now)  # The next announcement starts the transfer anew.

        self.transfer.station.submit(work, done, lambda _error, now: done(False, now))

    def status(self, now: float) -> events.TransferStatus | None:
        state: Literal["receiving", "helping", "offering", "failed"] = "receiving"
        if self.stage is Stage.WITHDRAWN:
            return None
        if self.state == State.FAILED:
            state = "failed"
        elif self.state == State.COMPLETE:
            state = (
                "helping" if self.stage is Stage.HELPING or self.receiver.is_sending else "offering"
            )
        peers = [row for _, row in verdict.table(self.transfer.roster, self.transfer.started_at)]
        return events.TransferStatus(
            self.receiver.progress(now), state, self.receiver.narrator.links(), peers
        )
