"""The informed queue: which batch to recode, going by what the neighbours say that they hold.

A packet that peer i recodes is new to peer j while dim(V_i + V_j) exceeds j's rank. The joint
dimension is what their two bitmaps cover, plus what third peers have sent since, and no more than
the group holds. j's rank is its last report plus what it should have received. The chance that
the difference is positive, summed over the listeners, is the batch's usefulness.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final

import numpy as np
from numpy.typing import NDArray

from batsnode.protocol.plan.batches import BatchLog
from batsnode.protocol.plan.standings import Standing

Floats = NDArray[np.float64]

_FOLLOWED: Final = 16
"""Neighbours whose holdings are kept. In a larger group they stand for the rest."""
_MOST_BATCHES: Final = 8_192
_MODEL_VARIANCE: Final = 0.1
"""Doubt that remains after a fresh report: what third peers have sent is only estimated."""
_LEAST_OVERLAP: Final = 40
"""Packets heard by both of two peers, before their overlap says anything."""


@dataclass
class _Neighbour:
    holdings: dict[int, tuple[int, int]] = field(default_factory=dict)
    """Rank and bitmap, by batch."""
    seen: dict[int, Counter[int]] = field(default_factory=dict)
    """The recoded frames, by sender and batch, that its ranks take into account."""
    overlap: tuple[int, int, int] = 0, 0, 0
    """Its fresh packets times ours, those in common, and those sent."""


class Neighbours:
    """What a peer knows of its neighbours in one segment. The receive path only takes notes."""

    def __init__(self, log: BatchLog) -> None:
        self.log = log
        self.followed: dict[int, _Neighbour] = {}
        self.traffic: dict[int, Counter[int]] = {}
        """Recoded frames heard and sent, by sender and batch."""
        self.gains: dict[int, Counter[int]] = {}
        """Those of them that were new to this peer."""
        self.missed: Counter[int] = Counter()
        self.reports = 0
        self.reaching = 1.0
        """The share of the fresh packets that are not lost for everybody at once."""

    def on_recoded(self, sender: int, batch: int, is_new: bool, lost: int) -> None:
        if sender not in self.traffic:
            if len(self.traffic) >= 4 * _FOLLOWED:
                return
            self.traffic[sender], self.gains[sender] = Counter(), Counter()
        if batch in self.log.fresh:
            self.traffic[sender][batch] += 1
            self.gains[sender][batch] += is_new
            self.missed[sender] += lost

    def on_holdings(self, node: int, records: Iterable[tuple[int, int, int]]) -> None:
        neighbour = self.followed.pop(node, None) or _Neighbour()
        if len(self.followed) >= _FOLLOWED:
            del self.followed[next(iter(self.followed))]
        self.followed[node] = neighbour
        if len(neighbour.holdings) > _MOST_BATCHES:
            neighbour.holdings.clear()
        told = {batch: (rank, bitmap) for batch, rank, bitmap in records}
        neighbour.holdings |= told
        for sender, frames in self.traffic.items():
            seen = neighbour.seen.setdefault(sender, Counter())
            dict.update(seen, {batch: frames[batch] for batch in frames.keys() & told.keys()})
        self.reports += 1
        self._count_overlap(neighbour)

    def _count_overlap(self, neighbour: _Neighbour) -> None:
        """Two peers that hear a and b out of n packets have a b / n in common. So the overlap of
        their bitmaps gives n, as a second catch gives the fish in a pond."""
        mine = theirs = both = batches = 0
        for batch, (_, bitmap) in neighbour.holdings.items():
            if own := self.log.fresh.get(batch):
                mine, theirs = mine + own.bit_count(), theirs + bitmap.bit_count()
                both, batches = both + (own & bitmap).bit_count(), batches + 1
        neighbour.overlap = mine * theirs, both, batches * self.log.batch_size
        overlaps = [other.overlap for other in self.followed.values()]
        if sum(both for _, both, _ in overlaps) >= _LEAST_OVERLAP:
            expected = sum(product for product, _, _ in overlaps)
            self.reaching = min(expected / sum(both * slots for _, both, slots in overlaps), 1.0)


class InformedQueue:
    """The order of batches for some listeners, from one look at what is known of them."""

    def __init__(
        self, known: Neighbours, ranks: Mapping[int, int], me: int, peers: Sequence[Standing]
    ) -> None:
        self.reports = known.reports
        self._known, self._me = known, me
        self._ids = list(known.log.fresh)
        own = next(peer for peer in peers if peer.node == me)
        listeners = [peer for peer in peers if me in peer.hears and peer.new_from(own)]
        listeners.sort(key=lambda peer: peer.node not in known.followed)
        del listeners[_FOLLOWED:]
        self._arrives = np.array([peer.hears[me] for peer in listeners])
        self._weights = self._arrives * [peer.need for peer in listeners]
        self._weights /= max(self._weights.sum(), 1e-9)
        self._lead, self._variance = self._compare(listeners, peers, self._by_batch(ranks))
        self._scores = self._weights @ _chance(self._lead, self._variance)

    @property
    def chance(self) -> float:
        """That the next packet is new to a listener that gets it."""
        return float(self._scores.max(initial=0))

    def take(self) -> int:
        column = int(self._scores.argmax())
        self._lead[:, column] -= self._arrives
        self._variance[:, column] += self._arrives * (1 - self._arrives)
        chances = _chance(self._lead[:, column], self._variance[:, column])
        self._scores[column] = self._weights @ chances
        self._known.on_recoded(self._me, self._ids[column], False, 0)
        return self._ids[column]

    def _by_batch(self, values: Mapping[int, float]) -> Floats:
        return np.array([values.get(batch, 0) for batch in self._ids], dtype=float)

    def _compare(
        self, listeners: Sequence[Standing], peers: Sequence[Standing], mine: Floats
    ) -> tuple[Floats, Floats]:
        """For each listener and batch: the packets that we have and it lacks, and the doubt."""
        known, log = self._known, self._known.log
        bitmaps = np.array(list(log.fresh.values()), dtype=np.uint64)
        heard = np.bitwise_count(bitmaps).astype(float)
        traffic = {sender: self._by_batch(frames) for sender, frames in known.traffic.items()}
        told = {node: self._told(neighbour) for node, neighbour in known.followed.items()}
        most = np.maximum(mine, self._held_by_group(bitmaps, told, peers))
        leads, variances = np.zeros((2, len(listeners), len(mine)))
        for row, peer in enumerate(listeners):
            share = min(peer.fresh / max(peer.pool, 1), 1.0)
            is_told, rank, theirs = told.get(peer.node) or self._told(_Neighbour())
            guess = log.batch_size * share
            rank = np.where(is_told, rank, guess)
            pair = np.where(
                is_told, np.bitwise_count(theirs | bitmaps), guess + heard * (1 - share)
            )
            variance = np.where(is_told, 0, heard * share * (1 - share)) + _MODEL_VARIANCE
            from_others = mine - heard - self._by_batch(known.gains.get(peer.node, {}))
            seen = known.followed[peer.node].seen if peer.node in told else {}
            theirs_from_others = np.zeros(len(mine))
            for sender, frames in traffic.items():
                arrives = peer.hears.get(sender, 0.0)
                since = frames - self._by_batch(seen.get(sender, {}))
                # The frames that we missed went to the same batches, more or less.
                unheard = known.missed[sender] * since.sum() / max(frames.sum(), 1) / len(mine)
                rank = rank + arrives * (since + unheard)
                variance = variance + arrives * ((1 - arrives) * since + unheard)
                if sender != self._me:
                    theirs_from_others += arrives * frames
            joint = np.minimum(pair + np.maximum(from_others, theirs_from_others), most)
            leads[row], variances[row] = np.maximum(joint, mine) - rank, variance
        return leads, variances

    def _told(self, neighbour: _Neighbour) -> tuple[NDArray[np.bool_], Floats, NDArray[np.uint64]]:
        records = [neighbour.holdings.get(batch, (-1, 0)) for batch in self._ids]
        ranks = np.array([rank for rank, _ in records], dtype=float)
        return ranks >= 0, ranks, np.array([bitmap for _, bitmap in records], dtype=np.uint64)

    def _held_by_group(
        self,
        bitmaps: NDArray[np.uint64],
        told: Mapping[int, tuple[NDArray[np.bool_], Floats, NDArray[np.uint64]]],
        peers: Sequence[Standing],
    ) -> Floats:
        highest, missed = np.zeros(len(bitmaps)), np.ones(len(bitmaps))
        for _, ranks, theirs in told.values():
            bitmaps, highest = bitmaps | theirs, np.maximum(highest, ranks)
        for peer in peers:
            if peer.node != self._me:
                is_told = told[peer.node][0] if peer.node in told else False
                missed *= np.where(is_told, 1, max(1 - peer.fresh / max(peer.pool, 1), 0))
        covered = np.bitwise_count(bitmaps)
        room = np.maximum(self._known.log.batch_size * self._known.reaching - covered, 0)
        held: Floats = np.maximum(covered + room * (1 - missed), highest)
        return held


def _chance(lead: Floats, variance: Floats) -> Floats:
    """The logistic curve stands in for the normal one, and its long tail breaks ties."""
    chance: Floats = 1 / (1 + np.exp(-np.clip(1.7 * (lead - 0.5) / np.sqrt(variance), -30, 30)))
    return chance
