"""A segment that a peer is collecting, in memory."""

from typing import Final

from batsnode.codec import SYSTEMATIC, CodeParameters, SegmentDecoder
from batsnode.protocol.format import wire
from batsnode.protocol.format.rows import Part, Yield
from batsnode.protocol.plan.batches import BatchLog
from batsnode.protocol.plan.informed import Neighbours
from batsnode.protocol.plan.standings import has_renewed

_YIELDS: Final = 4
_YIELD_WEIGHT: Final = 1 / 12
_POOR_YIELD: Final = 0.7
"""Above this the recoder's own estimate is the better guide."""


class OpenSegment:
    def __init__(self, code: CodeParameters, index: int, fresh_only: bool) -> None:
        self.index, self.fresh_only = index, fresh_only
        self.decoder = SegmentDecoder(code)
        self.packets = self.need = code.packets
        self.log = BatchLog(code.batch_size)
        self.neighbours = Neighbours(self.log)
        self.innovative = self.plain = 0
        self.unjournalled: list[bytes] = []
        self._useful = 100, 0
        self._yields: dict[int, tuple[float, int]] = {}

    def add(self, data: wire.Data, lost: int) -> int:
        """How many of its packets were innovative. Raises ValueError if one does not fit."""
        if data.kind == wire.FRESH:
            new = self._add_fresh(data)
        elif self.fresh_only:
            return 0
        else:
            new = is_new = self.decoder.add_coded(data.batch, data.degree, data.body)
            if is_new:
                self.log.note_recoded(data.batch)
            self.neighbours.on_recoded(data.sender, data.batch, is_new, lost)
            self._note_yield(data, is_new)
        if new and self.need:
            self.innovative += min(new, self.need)
            self.recount()
        return new

    def _add_fresh(self, data: wire.Data) -> int:
        batch, degree, indexes = data.batch, data.degree, wire.indexes_of(data.earlier)
        # The last one is checked for its length, and the others are as long.
        new = int(self.decoder.add_unit(batch, degree, data.index, data.body))
        if indexes:
            new += self.decoder.add_framed_units(batch, degree, indexes, data.earlier)
        self.log.note_fresh(batch, [*indexes, data.index])
        self.plain += new * (degree == SYSTEMATIC)
        return new

    @property
    def is_uncoded(self) -> bool:
        """Then its sender knows of no loss, and nobody recodes."""
        return 0 < self.plain >= self.innovative

    def recount(self) -> None:
        """A lower bound that is nearly always exact. Solving finds out, off the receive path."""
        self.need = self.decoder.least_need

    def _note_yield(self, data: wire.Data, is_new: bool) -> None:
        share, need = self._yields.pop(data.sender, (1.0, data.need))
        share = 1.0 if has_renewed(data.need, need) else share
        self._yields[data.sender] = share + (is_new - share) * _YIELD_WEIGHT, data.need
        if len(self._yields) > _YIELDS:
            del self._yields[next(iter(self._yields))]

    def note_useful(self, chance: float) -> None:
        """What this peer recodes is new to its listeners with this chance."""
        self._useful = int(100 * chance), self.need

    def part(self) -> Part:
        if not self.need:
            return Part(self.index, 0)
        fresh = min(self.log.packets, self.packets - self.need)
        pool = round(self.log.slots() * self.neighbours.reaching)
        part = Part(self.index, self.need, fresh, pool, self.plain, *self._useful, self.fresh_only)
        part.yields = tuple(
            Yield(node, int(100 * share), need)
            for node, (share, need) in self._yields.items()
            if share < _POOR_YIELD
        )
        return part

    def holdings(self) -> dict[int, tuple[int, int]]:
        """Rank and bitmap, by batch."""
        ranks = self.decoder.ranks()
        return {batch: (ranks.get(batch, 0), fresh) for batch, fresh in self.log.fresh.items()}
