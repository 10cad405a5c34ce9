"""The face that a source and a peer show to their driver, and the gate that frames pass.

A driver hands in datagrams and the time, and takes out datagrams, jobs, events and the next
deadline. The daemon, the simulator and the tests all drive these same few methods.
"""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Final

from batsnode.errors import BatsnodeError
from batsnode.protocol.emulation import EmulatedLoss
from batsnode.protocol.events import Event, NodeStatus, TransferStatus
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import Message, is_newer, unpack_message
from batsnode.protocol.format.sealing import Sealer, SealError
from batsnode.protocol.medium.links import DUPLICATE, OVERTAKEN, Link
from batsnode.protocol.options import NodeOptions
from batsnode.protocol.ports import Job
from batsnode.protocol.station import Station

_MISMATCHES: Final = {
    "other_key": "frames under another key are on the air; give every node the same --key-file",
    "sealed": "frames under a key are on the air and this node has none; give it --key-file",
    "unsealed": "frames with no key are on the air and this node has one; "
    "give every node the same --key-file",
    "other_version": "frames of another protocol version are on the air; "
    f"this node speaks version {wire.VERSION}, so install the same batsnode everywhere",
}
_LONELY_SECONDS: Final = 5.0
_ABSENT_SECONDS: Final = 1.5
"""A node in a transfer is polled more often than this, unless its process was stopped."""
_FLUSH_SECONDS: Final = 1.0


class Rejected(Exception):
    def __init__(self, cause: str) -> None:
        self.cause = cause


def open_datagram(datagram: bytes, sealer: Sealer | None) -> bytes:
    """The plain frame. With a key, nothing beyond the preamble is read before it is authentic."""
    if len(datagram) < wire.HEADER.size or datagram[0] != wire.MAGIC:
        raise Rejected("foreign")
    if datagram[1] & ~wire.SEALED != wire.VERSION:
        raise Rejected("other_version")
    if sealer is None:
        if datagram[1] & wire.SEALED:
            raise Rejected("sealed")
        return datagram
    if not datagram[1] & wire.SEALED:
        raise Rejected("unsealed")
    try:
        frame = sealer.open(datagram)
    except SealError as error:
        raise Rejected(error.cause) from None
    if len(frame) < wire.HEADER.size:
        raise Rejected("malformed")
    return frame


class Framer:
    """Frames for a prober, which is no node."""

    def __init__(self, node_id: int, sealer: Sealer | None, is_source: bool = True) -> None:
        self._id, self._sealer, self._is_source = node_id, sealer, is_source
        self._sequence = 0

    def pack_probe(self, body: bytes) -> bytes:
        control = wire.Control(wire.PROBE, self._is_source, 0, self._id, self._sequence, body)
        self._sequence = (self._sequence + 1) & 0xFFFF
        frame = wire.pack_control(control)
        return self._sealer.seal(frame) if self._sealer else frame

    def unpack_probe(self, datagram: bytes) -> tuple[int, bytes] | None:
        try:
            control = wire.unpack_control(open_datagram(datagram, self._sealer))
        except (Rejected, wire.MalformedFrame):
            return None
        if control.kind != wire.PROBE or control.sender == self._id:
            return None
        return control.sender, control.body


class Node(ABC):
    def __init__(
        self, options: NodeOptions, rng: random.Random, sealer: Sealer | None, is_source: bool
    ) -> None:
        self._station = Station(options, rng, sealer, is_source)
        self._own_sender = self._station.id.to_bytes(4)
        self._emulated = None
        if options.emulate_loss:
            seed = rng.getrandbits(64) if options.loss_seed is None else options.loss_seed
            self._emulated = EmulatedLoss(options.emulate_loss, seed, options.name, is_source)
        self._understood_at = -math.inf
        self._polled_at = math.inf
        self._ended_at: float | None = None

    def receive(self, datagram: bytes, now: float) -> None:
        """Take any bytes. What cannot be used is counted and dropped."""
        if self._ended_at is None and (frame := self._open(datagram, now)):
            self._receive(frame, (), now, now)

    def receive_all(self, datagrams: Iterable[bytes], now: float, waited: float = 0.0) -> None:
        """The same for many. On a fast link most come in runs, which cost little more than one.

        The last has `waited` so long on this host, which is not the link's doing.
        """
        if self._station.sealer or self._emulated:
            runs = wire.runs_in(filter(None, [self._open(each, now) for each in datagrams]))
        else:
            runs = [run for run in wire.runs_in(datagrams) if self._open(run[0], now)]
        for run in runs:
            if self._ended_at is not None:
                return
            if len(run) > 1 and self._is_next(run[0]):
                self._receive(run[-1], run[:-1], now - waited, now)
            else:
                for frame in run:
                    self._receive(frame, (), now - waited, now)

    def _is_next(self, frame: bytes) -> bool:
        _, _, _, sender, sequence = wire.HEADER.unpack_from(frame)
        link = self._station.links.get(sender)
        return link is not None and is_newer(sequence, link.sequence)

    def _open(self, datagram: bytes, now: float) -> bytes | None:
        """The plain frame, unless it is unreadable or this node's own."""
        sealer = self._station.sealer
        if sealer or len(datagram) < wire.HEADER.size or datagram[:2] != wire.PREAMBLE:
            try:
                datagram = open_datagram(datagram, sealer)
            except Rejected as rejected:
                self._drop(rejected.cause, now)
                return None
        is_lost = self._emulated and self._emulated.drops(datagram)
        return None if is_lost or datagram[wire.SENDER] == self._own_sender else datagram

    def _receive(
        self, frame: bytes, earlier: Sequence[bytes], arrived_at: float, now: float
    ) -> None:
        try:
            if wire.FRESH <= frame[2] & ~wire.FROM_SOURCE <= wire.QUEUED:
                self._receive_data(frame, earlier, arrived_at, now)
            else:
                self._receive_control(wire.unpack_control(frame), len(frame), now)
        except Rejected as rejected:
            self._drop(rejected.cause, now)
        except wire.MalformedFrame:
            self._drop("malformed", now)

    def _receive_data(
        self, frame: bytes, earlier: Sequence[bytes], arrived_at: float, now: float
    ) -> None:
        station = self._station
        transfer, sequence, data = wire.unpack_data(frame)
        data.earlier = earlier
        link = station.links.get(data.sender) or station.links.add(
            data.sender, sequence, data.from_source
        )
        station.note_on_air(transfer, now)
        before = wire.sent_before(frame, earlier) if earlier else 0
        lost = link.note(sequence, True, arrived_at, before)
        if lost == DUPLICATE:
            raise Rejected("duplicate")
        self._understood_at = now
        try:
            self._on_data(transfer, data, frame, link, max(lost, 0), now)
        except wire.MalformedFrame:
            link.retract(sequence)
            raise

    def _receive_control(self, control: wire.Control, size: int, now: float) -> None:
        station = self._station
        message = unpack_message(control)
        link = station.links.get(control.sender) or station.links.add(
            control.sender, control.sequence, control.from_source
        )
        lost = link.note(control.sequence, False, now)
        if control.kind == wire.PROBE:
            self._on_probe(control, now)
        elif lost < 0:
            raise Rejected("reordered" if lost == OVERTAKEN else "duplicate")
        elif message is None:
            raise Rejected("unknown_kind")
        else:
            self._understood_at = now
            self._on_message(control, message, size + station.envelope, now)

    def _drop(self, cause: str, now: float) -> None:
        if cause == "own":
            return
        self._station.dropped[cause] += 1
        if cause in _MISMATCHES:
            self._station.clue = _MISMATCHES[cause]
            if now - self._understood_at > _LONELY_SECONDS:
                self._station.notice(cause, _MISMATCHES[cause], now)

    def poll(self, now: float, limit: int) -> list[bytes]:
        """Run the timers, and return at most `limit` datagrams to broadcast now."""
        outgoing = self._station.outgoing
        if self._ended_at is None:
            if now - self._polled_at > _ABSENT_SECONDS:
                self._renew_patience(now)
            self._polled_at = now
            self._advance(now, limit - len(outgoing))
        elif now >= self._ended_at + _FLUSH_SECONDS:
            outgoing.clear()
        frames = outgoing[: max(limit, 0)]
        del outgoing[: len(frames)]
        return frames

    def deadline(self) -> float:
        """When to poll next."""
        if self._station.outgoing:
            return -math.inf
        return self._wake() if self._ended_at is None else math.inf

    def take_jobs(self) -> list[Job]:
        """Blocking work, to be run in order and one at a time."""
        jobs, self._station.jobs = self._station.jobs, []
        return jobs

    def finish_job(self, job: Job, now: float) -> None:
        self._station.unfinished_jobs -= 1
        if job.error is None:
            job.done(job.result, now)
        elif isinstance(job.error, BatsnodeError | OSError | MemoryError):
            # A traceback would hold the job, and through it the whole transfer, in a cycle.
            job.error.__context__ = job.error.__cause__ = None
            job.failed(job.error.with_traceback(None), now)
        else:
            raise job.error
        self._rouse(now)

    def take_events(self) -> list[Event]:
        events, self._station.events = self._station.events, []
        return events

    def status(self, now: float) -> NodeStatus:
        station = self._station
        role: Final = "source" if station.is_source else "peer"
        sent, transfers = station.tally.sent(), self._transfer_statuses(now)
        return NodeStatus(station.name, role, sent, dict(station.dropped), transfers)

    @property
    def finished(self) -> bool:
        station = self._station
        return self._ended_at is not None and not station.outgoing and not station.unfinished_jobs

    @abstractmethod
    def stop(self, now: float, reason: str) -> None:
        """End every transfer. The driver goes on until `finished`."""

    @abstractmethod
    def link_restored(self, now: float) -> None:
        """The interface is back after a break."""

    @abstractmethod
    def _renew_patience(self, now: float) -> None:
        """Time in which this node could not listen does not count towards its timeout."""

    @abstractmethod
    def _on_data(
        self, transfer: int, data: wire.Data, frame: bytes, link: Link, lost: int, now: float
    ) -> None: ...

    @abstractmethod
    def _on_message(
        self, control: wire.Control, message: Message, octets: int, now: float
    ) -> None: ...

    @abstractmethod
    def _on_probe(self, control: wire.Control, now: float) -> None: ...

    @abstractmethod
    def _advance(self, now: float, room: int) -> None:
        """Run the timers and queue at most `room` data frames."""

    @abstractmethod
    def _wake(self) -> float: ...

    @abstractmethod
    def _rouse(self, now: float) -> None:
        """Something changed: look at everything in the next poll."""

    @abstractmethod
    def _transfer_statuses(self, now: float) -> list[TransferStatus]: ...
