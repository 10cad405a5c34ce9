"""A peer: it takes up the transfers that it hears of, and offers the ones that it has finished."""

import math
import random
import zlib
from typing import Final

from batsnode.protocol import events, limits
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import Announcement, Ask, Beacon, Message, State
from batsnode.protocol.format.sealing import Sealer
from batsnode.protocol.links import Link
from batsnode.protocol.node import Node, Rejected
from batsnode.protocol.options import PeerOptions
from batsnode.protocol.ports import Inbox
from batsnode.protocol.probe import ProbeResponder
from batsnode.protocol.reception import Reception
from batsnode.protocol.strangers import Strangers

_MAX_RECEPTIONS: Final = 4 * limits.OFFERED_TRANSFERS
_REMEMBERED_SECONDS: Final = 600.0
_ON_AIR_SECONDS: Final = 0.3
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
        if reception is None or reception.is_opening:
            ask = reception is None and self._has_room
            self._strangers.note(transfer, data.sender, (data, frame, link, lost), ask, now)
            return
        if (
            reception.state == State.FAILED
            and data.kind == wire.FRESH
            and self._may_retry(reception)
        ):
            self._strangers.note(transfer, data.sender, None, True, now)
        reception.on_data(data, frame, link, lost, now)

    @property
    def _has_room(self) -> bool:
        return not (self._options.once and self._receptions)

    def _on_message(self, control: wire.Control, message: Message, octets: int, now: float) -> None:
        if isinstance(message, Ask):
            if self._has_room and control.transfer not in self._receptions:
                self._strangers.on_ask(control.transfer, message, now)
            if control.transfer == 0:
                for offered in self._receptions.values():
                    offered.on_message(control, message, octets, now)
                return
        reception = self._receptions.get(control.transfer)
        if isinstance(message, Announcement):
            if reception and reception.exchange.manifest.digest != message.manifest().digest:
                raise Rejected("foreign")
            if reception is None or self._is_new_start(reception, message, control.from_source):
                reception = self._take_up(message, now)
        if reception:
            reception.on_message(control, message, octets, now)
            self._tidy_at = min(self._tidy_at, now + _REMEMBERED_SECONDS)
        elif not isinstance(message, Ask | Announcement) and self._has_room:
            is_over = isinstance(message, Beacon) and bool(message.reason)
            self._strangers.note(control.transfer, control.sender, None, not is_over, now)

    @property
    def _is_busy(self) -> bool:
        active = sum(reception.state == State.RECEIVING for reception in self._receptions.values())
        return active >= limits.ACTIVE_TRANSFERS

    def _may_retry(self, reception: Reception) -> bool:
        has_failed = reception.state == State.FAILED and reception.summarised_at is not None
        return has_failed and reception.may_retry and not self._is_busy

    def _is_new_start(
        self, reception: Reception, announcement: Announcement, from_source: bool
    ) -> bool:
        """Whether a transfer that is over should be taken up again."""
        terms = announcement.terms
        if reception.summarised_at is not None and terms.run not in reception.exchange.runs:
            return from_source or terms.issued_ms >= reception.exchange.terms.issued_ms
        return announcement.whole and self._may_retry(reception)

    def _take_up(self, announcement: Announcement, now: float) -> Reception | None:
        manifest = announcement.manifest()
        if not self._has_room and not self._replace_abandoned(announcement, now):
            return None
        earlier = self._receptions.pop(manifest.transfer, None)
        if len(self._receptions) >= _MAX_RECEPTIONS:
            raise Rejected("too_many_transfers")
        is_busy = self._is_busy
        reception = Reception(self._station, self._inbox, self._place, announcement, now)
        if earlier:
            older = [run for run in earlier.exchange.runs if run not in reception.exchange.runs]
            reception.exchange.runs[:0] = older[1 - limits.SOURCE_RUNS :]
        self._receptions[manifest.transfer] = reception
        self._strangers.stop_calling()
        self._strangers.note(manifest.transfer, 0, None, False, now)
        self._give_up_at = math.inf
        self._may_have_missed |= announcement.closed and announcement.terms.uplink
        if (
            manifest.size > limits.MAX_TRANSFER_BYTES
            or manifest.layout.segments > limits.MAX_SEGMENTS
        ):
            largest = limits.MAX_TRANSFER_BYTES // 10**9
            reception.refuse(f"too large: at most {largest} GB; send it in parts", now)
        elif is_busy:
            self._may_have_missed = True
            busy = (
                f"busy with its limit of {limits.ACTIVE_TRANSFERS} transfers; send it again later"
            )
            reception.fail(busy, now)
        else:
            reception.open()
        return reception

    def _replace_abandoned(self, announcement: Announcement, now: float) -> bool:
        """A peer that takes one transfer still follows its source to a newer version."""
        (transfer, reception), *_ = self._receptions.items()
        exchange = reception.exchange
        if (
            reception.state != State.RECEIVING
            or exchange.manifest.name != announcement.name
            or exchange.terms.issued_ms >= announcement.terms.issued_ms
            or now - reception.exchange.gained_at < _ABANDONED_SECONDS
        ):
            return False
        reception.fail("a newer version of the file is being sent", now)
        self._station.stray.data += exchange.tally.data
        self._station.stray.control += exchange.tally.control
        del self._receptions[transfer]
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
        for reception in [r for r in self._receptions.values() if r.exchange.wake <= now]:
            before = len(station.outgoing)
            if len(self._receptions) > 1 or reception.exchange.air.is_shared:
                reception.exchange.air.share_with(1 + self._others_on_air(reception, now))
            reception.advance(now, room)
            room -= len(station.outgoing) - before
            if reception.is_newly_summarised:
                reception.is_newly_summarised = False
                self._on_summarised(reception, now)
        if now >= self._tidy_at:
            self._tidy(now)
        if now >= self._give_up_at:
            self._end_with_nothing(now)

    def _others_on_air(self, reception: Reception, now: float) -> int:
        airs = (other.exchange.air for other in self._receptions.values() if other is not reception)
        return sum(now - max(air.heard_at, air.sent_at) < _ON_AIR_SECONDS for air in airs)

    def _on_summarised(self, reception: Reception, now: float) -> None:
        if self._options.once:
            self._ended_at = now
            return
        self._strangers.take(reception.exchange.transfer)
        if self._may_retry(reception):
            self._strangers.call(now)
        elif self._may_have_missed and not self._is_busy:
            self._may_have_missed = False
            self._strangers.call(now, _FURTHER_CALLS)
        self._tidy(now)

    def _tidy(self, now: float) -> None:
        """Withdraw old offers, and forget transfers that are long over."""
        over = [
            (r.summarised_at, r) for r in self._receptions.values() if r.summarised_at is not None
        ]
        newest: dict[bytes, int] = {}
        for _, reception in over:
            if reception.state == State.COMPLETE:
                name, issued = reception.exchange.manifest.name, reception.exchange.terms.issued_ms
                newest[name] = max(newest.get(name, 0), issued)
        self._tidy_at = math.inf
        over.sort(key=lambda item: -item[0])
        for age, (since, reception) in enumerate(over):
            exchange = reception.exchange
            withdraw_at = since + self._options.offer
            if exchange.terms.issued_ms < newest.get(exchange.manifest.name, 0):
                reception.withdraw()
            if now >= withdraw_at:
                # Whoever is being served gets to finish.
                withdraw_at = exchange.air.sent_at + exchange.heartbeat
            forget_at = max(withdraw_at, since + _REMEMBERED_SECONDS)
            if now >= withdraw_at:
                reception.withdraw()
            if now >= forget_at or age >= limits.OFFERED_TRANSFERS:
                del self._receptions[exchange.transfer]
                reception.forget_source()
            else:
                self._tidy_at = min(self._tidy_at, withdraw_at if now < withdraw_at else forget_at)
        self._station.links.forget_before(now - _REMEMBERED_SECONDS)

    def _end_with_nothing(self, now: float) -> None:
        cause = self._mismatch or "check that a source runs on the same network and port"
        self._summarise_nothing(f"no transfer was announced: {cause}", now)
        self._ended_at = now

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
            wake = min(wake, reception.exchange.wake)
        return wake

    def _rouse(self, now: float) -> None:
        if self._ended_at is not None:
            for reception in self._receptions.values():
                reception.stop(self._stop_reason, now)
            return
        for transfer, reception in self._receptions.items():
            reception.rouse(now)
            if reception.is_opening or reception.state == State.FAILED:
                continue
            for early in self._strangers.take(transfer):
                try:
                    reception.on_data(*early, now)
                except wire.MalformedFrame:
                    self._station.dropped["malformed"] += 1

    def link_restored(self, now: float) -> None:
        if all(reception.state != State.RECEIVING for reception in self._receptions.values()):
            self._strangers.call(now, _FURTHER_CALLS if self._receptions else math.inf)
        self._renew_patience(now)

    def _renew_patience(self, now: float) -> None:
        for reception in self._receptions.values():
            if reception.state == State.RECEIVING:
                reception.exchange.gained_at = now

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
