"""Which kind of fresh batches suits a sender's listeners."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

from batsnode.protocol.plan.standings import Standing
from batsnode.protocol.transfer.fountain import Recipe
from batsnode.protocol.transfer.transfer import Transfer

_CLEAN: Final = 0.995
"""The quality of a link over which packets go uncoded, to save the arithmetic."""
_WELL_MEASURED: Final = 500
LARGE_SEGMENT: Final = 4_096
"""Packets from which the arithmetic takes long, and a few uncoded ones on a bad link do no harm."""
_FEW_KNOWN: Final = 0.04
"""So small a share of uncoded packets needs no other degrees."""


@dataclass
class _Uncoded:
    segment: int
    sent: int = 0
    is_over: bool = False


class Recipes:
    def __init__(self, transfer: Transfer) -> None:
        self._transfer = transfer
        self._uncoded = _Uncoded(-1)

    def choose(self, segment: int, listeners: Sequence[Standing]) -> Recipe:
        transfer, me = self._transfer, self._transfer.station.id
        packets = transfer.catalogue.packets_in(segment)
        links = [transfer.members.links[peer.node][me] for peer in listeners]
        samples = min((link.samples for link in links), default=math.inf)
        is_large = packets >= LARGE_SEGMENT
        is_clean = all(link.quality >= _CLEAN for link in links)
        is_new = segment != self._uncoded.segment and all(p.need >= packets for p in listeners)
        if is_new and is_clean and (is_large or samples >= _WELL_MEASURED):
            self._uncoded = _Uncoded(segment)
        known = max((peer.part.plain for peer in listeners), default=0)
        if (uncoded := self._uncoded).segment == segment:
            uncoded.is_over |= not is_clean or uncoded.sent >= packets
            if not uncoded.is_over:
                return Recipe(is_plain=True)
            least_need = min((peer.need for peer in listeners), default=0)
            known = max(known, min(uncoded.sent, int(packets - least_need)))
        missing = 1 - known / packets if known > _FEW_KNOWN * packets else 1.0
        best = 1 - math.prod(1 - min(peer.hopes[me], 1) for peer in listeners)
        if not is_large or samples < _WELL_MEASURED / 4:
            best = 1.0
        # In powers of two, since every new recipe is a job.
        return Recipe(
            known_share=1 - 2.0 ** math.floor(math.log2(max(missing, 1e-4))),
            best_share=min(2.0 ** (math.ceil(2 * math.log2(1.1 * best)) / 2), 1.0),
        )

    @property
    def uncoded_left(self) -> int:
        return self._transfer.catalogue.packets_in(self._uncoded.segment) - self._uncoded.sent

    def on_uncoded(self, packets: int) -> None:
        self._uncoded.sent += packets
