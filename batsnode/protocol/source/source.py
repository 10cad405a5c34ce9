"""The source as its driver sees it."""

import random

from batsnode.protocol import events
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import Message
from batsnode.protocol.format.sealing import Sealer
from batsnode.protocol.medium.links import Link
from batsnode.protocol.node import Node
from batsnode.protocol.options import SourceOptions
from batsnode.protocol.ports import Content, Feed
from batsnode.protocol.source.offering import Offering, Stage

_BUSY_PEER = "a peer in range is busy with another file; send this one again when it is done"


class Source(Node):
    def __init__(
        self,
        content: Content | Feed,
        options: SourceOptions,
        rng: random.Random,
        now: float,
        sealer: Sealer | None = None,
    ) -> None:
        super().__init__(options, rng, sealer, is_source=True)
        self._offering = Offering(self._station, content, options, now)
        self._transfer, self._listens = self._offering.transfer, options.uplink

    def _on_data(
        self, transfer: int, data: wire.Data, frame: bytes, link: Link, lost: int, now: float
    ) -> None:
        if self._listens and transfer == self._transfer.id:
            self._offering.on_data(data, lost, now)

    def _on_probe(self, control: wire.Control, now: float) -> None:
        """Only peers answer probes."""

    def _on_message(self, control: wire.Control, message: Message, octets: int, now: float) -> None:
        if self._listens and control.transfer in (0, self._transfer.id):
            self._offering.on_message(control, message, octets, now)
        elif control.kind == wire.REPORT:
            self._station.clue = self._station.clue or _BUSY_PEER

    def _advance(self, now: float, room: int) -> None:
        for timer in self._transfer.timers.take_due(now):
            self._offering.on_timer(timer, now, room)
        self._note_end(now)

    def _rouse(self, now: float) -> None:
        self._offering.rouse(now)
        self._note_end(now)

    def stop(self, now: float, reason: str) -> None:
        self._offering.finish(now, reason)
        self._note_end(now)

    def _note_end(self, now: float) -> None:
        if self._offering.stage is Stage.ENDED and self._ended_at is None:
            self._ended_at = now

    def link_restored(self, now: float) -> None:
        self._renew_patience(now)

    def _renew_patience(self, now: float) -> None:
        self._transfer.liveness.excuse(now)

    def _wake(self) -> float:
        return self._transfer.timers.next

    def _transfer_statuses(self, now: float) -> list[events.TransferStatus]:
        return [self._offering.status(now)]
