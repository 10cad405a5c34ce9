"""The paper's queue: batches in the order of the usefulness matrix S, largest element first."""

import heapq
from collections import Counter

from batsnode.model import usefulness
from batsnode.protocol.plan.batches import BatchLog

_Place = tuple[int, float, int, int]


class UsefulnessQueue:
    """Rests on this peer's own phase-1 counts and its own sends, and on nothing else."""

    def __init__(self, log: BatchLog, source_loss: float, peer_loss: float) -> None:
        self._log = log
        self._losses = source_loss, peer_loss
        self._sent: Counter[int] = Counter()
        self._queue: list[_Place] = []
        self._changes = -1

    def take(self) -> int:
        """The batch to recode next. Something must be held."""
        if self._changes != self._log.changes:
            self._changes = self._log.changes
            self._queue = sorted(map(self._place, self._log.fresh))
        batch = self._queue[0][-1]
        self._sent[batch] += 1
        heapq.heapreplace(self._queue, self._place(batch))
        return batch

    def _place(self, batch: int) -> _Place:
        # The paper's matrix has M rows. Later rows follow it, and useless ones take turns.
        sent = self._sent[batch]
        value = usefulness(self._log.fresh[batch].bit_count(), sent, *self._losses)
        return sent // self._log.batch_size, -value, 0 if value > 0 else sent, batch
