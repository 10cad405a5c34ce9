"""What one peer has heard of one segment, batch by batch."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Final

_LONGEST_GAP: Final = 64
"""Each maker counts its batches up from a random id, so a longer gap lies between two makers."""


@dataclass
class BatchLog:
    batch_size: int
    fresh: dict[int, int] = field(default_factory=dict)
    """A bitmap of the fresh packets heard, for every batch of which something is held."""
    packets: int = 0
    """All bits of those bitmaps."""
    last: tuple[int, int] | None = None
    """The batch and index of the latest fresh packet."""
    changes: int = 0

    def note_fresh(self, batch: int, indexes: list[int]) -> None:
        self.fresh[batch] = self.fresh.get(batch, 0) | sum([1 << index for index in indexes])
        self.last = batch, indexes[-1]
        self.packets += len(indexes)
        self.changes += 1

    def note_recoded(self, batch: int) -> None:
        if batch not in self.fresh:
            self.fresh[batch] = 0
            self.changes += 1

    def missed_batches(self) -> int:
        gaps = (later - earlier - 1 for earlier, later in pairwise(sorted(self.fresh)))
        return sum(gap for gap in gaps if gap < _LONGEST_GAP)

    def slots(self) -> int:
        """The fresh packets that have been sent, as far as this peer can tell."""
        to_come = self.batch_size - 1 - self.last[1] if self.last else 0
        return self.batch_size * (len(self.fresh) + self.missed_batches()) - to_come
