"""A peer as its driver sees it: which transfers it takes up, keeps on offer and forgets."""

import math
import random
import zlib
from fnmatch import fnmatchcase
from typing import Final

from batsnode.protocol import events, limits
from batsnode.protocol.format import wire
from batsnode.protocol.format.manifest import FEATURES, Manifest
from batsnode.protocol.format.messages import (
    Announcement,
    Ask,
    Beacon,
    Message,
    Report,
    State,
    unpack_enclosed,
)
from batsnode.protocol.format.sealing import Sealer
from batsnode.protocol.medium.links import Link
from batsnode.protocol.node import Node, Rejected
from batsnode.protocol.options import PeerOptions
from batsnode.protocol.peer.reception import Reception, Stage
from batsnode.protocol.peer.strangers import Strangers
from batsnode.protocol.ports import Inbox
from batsnode.protocol.probe import ProbeResponder

_MAX_RECEPTIONS: Final = 4 * limits.OFFERED_TRANSFERS
_REMEMBERED_SECONDS: Final = 600.0
_FURTHER_CALLS: Final = 3
_ABANDONED_SECONDS: Final = 1.0


class Peer(Node):
    def __init__(
        self,
        inbox: Inbox,
        options: PeerOptions,
        rng: random.Random,
        now: float,
        sealer: Sealer | None = None,
    ) -> None:
        super().__init__(options, rng, sealer, is_source=False)
        self._inbox, self._options = inbox, options
        self._receptions: dict[int, Reception] = {}
        self._summarised: set[int] = set()
        self._place = zlib.crc32(f"{options.name!a} {options.place!a}".encode())
        self._strangers = Strangers(self._station, self._place)
        self._strangers.call(now)
        self._probe = ProbeResponder(self._station.id, self._station.name, rng)
        self._started_at = now
        self._give_up_at = now + options.wait if options.once and options.wait else math.inf
        self._tidy_at = math.inf
        self._may_have_missed = False
        self._stop_reason = "stopped"

    def _on_data(
        self, transfer: int, data: wire.Data, frame: bytes, link: Link, lost: int, now: float
    ) -> None:
        reception = self._receptions.get(transfer)
        if reception is None or reception.stage is Stage.OPENING:
            ask = reception is None and self._has_room
            self._strangers.note(transfer, data.sender, (data, frame, link, lost), ask, now)
            return
        if reception.stage is Stage.FAILED and data.kind == wire.FRESH:
            reception.on_new_chance()
            self._strangers.note(transfer, data.sender, None, self._may_retry(reception), now)
        reception.receiver.on_data(data, frame, link, lost, now)

    @property
    def _has_room(self) -> bool:
        return not (self._options.once and self._receptions)

    def _on_message(self, control: wire.Control, message: Message, octets: int, now: float) -> None:
        if isinstance(message, Ask):
            if self._has_room and control.transfer not in self._receptions:
                self._strangers.on_ask(control.transfer, message, now)
            if control.transfer == 0:
                for offered in self._receptions.values():
                    offered.receiver.on_message(control, message, octets, now)
                return
        if isinstance(message, Announcement):
            self._on_announcement(control, message, control.body, now)
        elif isinstance(message, Report | Beacon) and message.gossip:
            self._on_enclosed(control, message.gossip.announcement, now)
        if reception := self._receptions.get(control.transfer):
            reception.receiver.on_message(control, message, octets, now)
            self._tidy_at = min(self._tidy_at, now + _REMEMBERED_SECONDS)
        elif not isinstance(message, Ask | Announcement) and self._has_room:
            is_over = isinstance(message, Beacon) and bool(message.reason)
            self._strangers.note(control.transfer, control.sender, None, not is_over, now)

    def _on_enclosed(self, control: wire.Control, packed: bytes, now: float) -> None:
        if packed:
            self._on_announcement(control, unpack_enclosed(packed, control.transfer), packed, now)

    def _on_announcement(
        self, control: wire.Control, announcement: Announcement, packed: bytes, now: float
    ) -> None:
        reception, manifest = self._receptions.get(control.transfer), announcement.manifest()
        if reception and reception.transfer.manifest.digest != manifest.digest:
            raise Rejected("foreign")
        if reception is None or self._is_new_start(reception, announcement, control):
            if reason := self._why_not(announcement, now):
                self._strangers.decline(control.transfer, announcement.terms, reason, now)
                return
            reception = self._take_up(announcement, packed, now)
        reception.on_announcement(control, announcement, packed, now)

    @property
    def _is_busy(self) -> bool:
        active = sum(reception.state == State.RECEIVING for reception in self._receptions.values())
        return active >= limits.ACTIVE_TRANSFERS

    def _may_retry(self, reception: Reception) -> bool:
        return reception.stage is Stage.FAILED and not (reception.is_refused or self._is_busy)

    def _is_new_start(
        self, reception: Reception, announcement: Announcement, control: wire.Control
    ) -> bool:
        """Whether to take up a transfer that is over. The same try would only fail again."""
        terms, transfer = announcement.terms, reception.transfer
        if reception.summarised_at is not None and terms.run not in transfer.runs:
            # A source whose clock is behind mends that, if it can and this peer tells it.
            can_mend = (
                terms.ceiling is not None and terms.uplink and reception.stage is Stage.OFFERING
            )
            return (
                control.from_source and not can_mend
            ) or terms.issued_ms >= transfer.terms.issued_ms
        is_new_chance = announcement.whole and not reception.has_tried(control.sender)
        return is_new_chance and self._may_retry(reception)

    def _why_not(self, announcement: Announcement, now: float) -> str:
        manifest, only = announcement.manifest(), self._options.only
        is_named = any(fnmatchcase(manifest.display_name, pattern) for pattern in only)
        is_other = only and not is_named and "bundle" not in manifest.features
        if is_other or self._strangers.is_shunned(manifest.transfer):
            return "takes only other names (--only)"
        if not self._has_room and not self._replace_abandoned(announcement, now):
            return "is busy with another file; send this one again when it is done"
        return ""

    def _take_up(self, announcement: Announcement, packed: bytes, now: float) -> Reception:
        manifest = announcement.manifest()
        earlier = self._receptions.pop(manifest.transfer, None)
        if len(self._receptions) >= _MAX_RECEPTIONS:
            raise Rejected("too_many_transfers")
        is_busy = self._is_busy
        reception = Reception(self._station, self._inbox, self._place, announcement, packed, now)
        for run in earlier.transfer.runs if earlier else ():
            if run not in reception.transfer.runs:
                reception.transfer.answer_older_run(run)
        self._receptions[manifest.transfer] = reception
        self._summarised.discard(manifest.transfer)
        self._strangers.on_taken_up(manifest.transfer)
        self._give_up_at = math.inf
        self._may_have_missed |= is_busy or (announcement.closed and announcement.terms.uplink)
        if refusal := _why_impossible(manifest):
            reception.refuse(refusal, now)
        elif is_busy:
            most = limits.ACTIVE_TRANSFERS
            reception.fail(f"busy with its limit of {most} transfers; send it again later", now)
        else:
            reception.open()
        return reception

    def _replace_abandoned(self, announcement: Announcement, now: float) -> bool:
        """A peer that takes one transfer still follows its source to a newer version."""
        (reception,) = self._receptions.values()
        transfer = reception.transfer
        if (
            reception.state != State.RECEIVING
            or transfer.manifest.name != announcement.name
            or transfer.terms.issued_ms >= announcement.terms.issued_ms
            or now - transfer.liveness.progress_at < _ABANDONED_SECONDS
        ):
            return False
        reception.fail("a newer version of the file is being sent", now)
        self._station.add_stray(transfer.tally)
        self._receptions.clear()
        return True

    def _on_probe(self, control: wire.Control, now: float) -> None:
        if not self._probe.receive(control.sender, control.body, now):
            raise Rejected("malformed")

    def _advance(self, now: float, room: int) -> None:
        station = self._station
        if now >= self._strangers.wake:
            self._strangers.advance(now)
        if now >= self._probe.deadline():
            for body in self._probe.poll(now, max(room, 0)):
                station.send_control(0, wire.PROBE, body, station.stray)
        for reception in [r for r in self._receptions.values() if r.transfer.timers.next <= now]:
            before = len(station.outgoing)
            reception.advance(now, room)
            room -= len(station.outgoing) - before
            self._note_summary(reception, now)
        if now >= self._tidy_at:
            self._tidy(now)
        if now >= self._give_up_at:
            cause = station.clue or "check that a source runs on the same network and port"
            self._summarise_nothing(f"no transfer was announced: {cause}", now)
            self._ended_at = now

    def _note_summary(self, reception: Reception, now: float) -> None:
        if reception.summarised_at is None or reception.transfer.id in self._summarised:
            return
        self._summarised.add(reception.transfer.id)
        if reception.is_unwanted:
            del self._receptions[reception.transfer.id]
            self._strangers.shun(reception.transfer.id)
            return
        if self._options.once:
            self._ended_at = now
            return
        self._strangers.take(reception.transfer.id)
        if self._may_retry(reception):
            self._strangers.call(now)
        elif self._may_have_missed and not self._is_busy:
            self._may_have_missed = False
            self._strangers.call(now, _FURTHER_CALLS)
        self._tidy_at = now

    def _tidy(self, now: float) -> None:
        """Withdraw old offers, and forget transfers that are long over."""
        over = [
            (r.summarised_at, r) for r in self._receptions.values() if r.summarised_at is not None
        ]
        newest: dict[bytes, int] = {}
        for _, reception in over:
            if reception.state == State.COMPLETE:
                name, issued = reception.transfer.manifest.name, reception.transfer.terms.issued_ms
                newest[name] = max(newest.get(name, 0), issued)
        self._tidy_at = math.inf
        over.sort(key=lambda item: -item[0])
        for age, (since, reception) in enumerate(over):
            transfer = reception.transfer
            withdraw_at = since + self._options.offer
            if now >= withdraw_at:
                # Whoever is being served gets to finish.
                withdraw_at = transfer.air.sent_at + 4 * transfer.heartbeat
            forget_at = max(withdraw_at, since + _REMEMBERED_SECONDS)
            is_outdated = transfer.terms.issued_ms < newest.get(transfer.manifest.name, 0)
            if now >= withdraw_at or is_outdated:
                reception.withdraw(now)
            if now >= forget_at or age >= limits.OFFERED_TRANSFERS:
                del self._receptions[transfer.id]
                self._summarised.discard(transfer.id)
            else:
                self._tidy_at = min(self._tidy_at, withdraw_at if now < withdraw_at else forget_at)
        self._station.links.forget_before(now - _REMEMBERED_SECONDS)

    def _summarise_nothing(self, reason: str, now: float) -> None:
        self._station.events.append(
            events.Finished(
                time=now,
                transfer="",
                role="peer",
                status="failed",
                reason=reason,
                file="",
                size=0,
                packets=0,
                seconds=now - self._started_at,
                sent=self._station.stray.sent(),
                dropped=dict(self._station.dropped),
            )
        )

    def _wake(self) -> float:
        wake = min(self._strangers.wake, self._probe.deadline(), self._tidy_at, self._give_up_at)
        for reception in self._receptions.values():
            wake = min(wake, reception.transfer.timers.next)
        return wake

    def _rouse(self, now: float) -> None:
        for transfer, reception in list(self._receptions.items()):
            if self._ended_at is not None:
                reception.stop(self._stop_reason, now)
                continue
            reception.rouse(now)
            self._note_summary(reception, now)
            for early in (
                self._strangers.take(transfer) if reception.stage is not Stage.OPENING else ()
            ):
                try:
                    reception.receiver.on_data(*early, now)
                except wire.MalformedFrame:
                    self._station.dropped["malformed"] += 1

    def link_restored(self, now: float) -> None:
        for reception in self._receptions.values():
            reception.on_new_chance()
        if all(reception.state != State.RECEIVING for reception in self._receptions.values()):
            self._strangers.call(now, _FURTHER_CALLS if self._receptions else math.inf)
        self._renew_patience(now)

    def _renew_patience(self, now: float) -> None:
        for reception in self._receptions.values():
            if reception.state == State.RECEIVING:
                reception.transfer.liveness.excuse(now)

    def stop(self, now: float, reason: str) -> None:
        if self._ended_at is None:
            self._stop_reason = reason
            for reception in self._receptions.values():
                reception.stop(reason, now)
            if self._options.once and not self._receptions:
                self._summarise_nothing(reason, now)
            self._ended_at = now

    def _transfer_statuses(self, now: float) -> list[events.TransferStatus]:
        return [status for r in self._receptions.values() if (status := r.status(now))]


def _why_impossible(manifest: Manifest) -> str:
    if unknown := sorted(set(manifest.features) - FEATURES):
        return f"its batsnode is too old for this transfer ({', '.join(unknown)}); upgrade it"
    if manifest.size > limits.MAX_TRANSFER_BYTES or manifest.layout.segments > limits.MAX_SEGMENTS:
        return f"too large: at most {limits.MAX_TRANSFER_BYTES // 10**9} GB; send it in parts"
    return ""
