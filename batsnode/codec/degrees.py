"""Degree distributions: one for all receivers, and one that is tuned to expected ranks."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import accumulate
from math import ceil, comb, isfinite, sqrt

import numpy as np

from batsnode.codec.linear_program import optimise
from batsnode.codec.parameters import (
    MAX_BATCH_SIZE,
    MAX_DEGREE,
    MAX_PACKETS,
    Layout,
    require_range,
)
from batsnode.errors import UsageError

_RANK_STEPS = 256
"""Rank distributions that agree to one part in this many share a design."""
_DENSE_BELOW = 6
"""With fewer unknown packets than fill this many batches, every batch takes them all."""
_QUANTILES = 256
"""The universal distribution is this many equally likely degrees."""
_TAIL_PER_CHECK = 2
"""With the degrees cut off at rank / t, batches miss a share t / e of the packets, which the sparse
checks must recover. This is t over the checks' share. At 2.4, receivers begin to fall short."""
_LONGEST_TAIL = 0.2
_DEVIATIONS = 0.5
"""The margin for a batch's rank, and its count of unknown contributors, being left to chance."""


class DegreeDistribution:
    """The chance of each degree (Ψ)."""

    def __init__(self, weights: Mapping[int, float]) -> None:
        total = sum(weights.values())
        self.probabilities = {degree: weights[degree] / total for degree in sorted(weights)}
        self._degrees = list(self.probabilities)
        self._thresholds = list(accumulate(self.probabilities.values()))[:-1]

    def sample(self, uniform: float) -> int:
        """The degree at that quantile, in [0, 1)."""
        return self._degrees[bisect_right(self._thresholds, uniform)]

    def for_batch(self, batch_id: int) -> int:
        """A degree such that any run of ids follows the distribution closely.

        Steps of the golden ratio cover the quantiles more evenly than random draws do, and the
        decoder then inactivates fewer packets.
        """
        return self.sample((batch_id + 1) * 0x9E3779B9 % 2**32 / 2**32)


def binomial_ranks(batch_size: int, arrival_probability: float) -> list[float]:
    """The rank distribution after one link that loses packets independently."""
    require_range("batch_size", batch_size, 1, MAX_BATCH_SIZE)
    if not 0 <= arrival_probability <= 1:
        raise UsageError(f"the arrival probability is {arrival_probability}: give 0 to 1")
    arrives, lost = arrival_probability, 1 - arrival_probability
    return [
        comb(batch_size, rank) * arrives**rank * lost ** (batch_size - rank)
        for rank in range(batch_size + 1)
    ]


def universal_degrees(
    batch_size: int, packets: int, known_share: float = 0.0, best_share: float = 1.0
) -> DegreeDistribution:
    """Degrees under which a receiver needs no packet extra, whatever it holds of each batch.

    `known_share` is the largest share of the packets that a receiver holds from systematic
    batches. `best_share` is the largest share of a batch that a receiver will hold, on average.
    Less than 1 makes decoding faster for all, but a receiver that holds more needs extra packets.
    The fewer packets of each batch, the slower is `SegmentDecoder.need`: see `least_need`.
    """
    require_range("batch_size", batch_size, 1, MAX_BATCH_SIZE)
    require_range("packets", packets, 1, MAX_PACKETS)
    missing = _missing(packets, known_share)
    if not 0 <= best_share <= 1:
        raise UsageError(f"best_share is {best_share}: give 0 to 1")
    # The mean rank of the batch that a received packet lies in, when losses are independent.
    rank = 1 + (batch_size - 1) * best_share
    variance = (rank - 1) * (1 - best_share) + rank * known_share
    rank += _DEVIATIONS * sqrt(variance)
    return _for_missing(packets, missing, rank, partial(_soliton, rank))


def _soliton(rank: float, layout: Layout) -> Mapping[int, float]:
    """Pr(degree > d) = rank / d: the soliton distribution of LT codes, for batches."""
    tail = min(_LONGEST_TAIL, _TAIL_PER_CHECK * layout.sparse_checks / layout.active)
    quantiles = ((step + 0.5) / _QUANTILES for step in range(_QUANTILES))
    return Counter(ceil(rank / max(quantile, tail)) for quantile in quantiles)


def _missing(packets: int, known_share: float) -> int:
    if not 0 <= known_share <= 1:
        raise UsageError(f"known_share is {known_share}: give 0 to 1")
    return max(1, round(packets * (1 - known_share)))


def design_degrees(
    rank_distribution: Sequence[float],
    packets: int,
    known_share: float = 0.0,
    *,
    any_rank_packets: int = 16_384,
) -> DegreeDistribution:
    """The degrees for a code of `packets` packets whose batches arrive with these ranks (h).

    `known_share` is the share of the packets that receivers hold from systematic batches.
    Up to `any_rank_packets` missing packets, a receiver with higher ranks needs none extra. A
    larger code gives that up, so that it stays cheap to decode at the planned ranks.
    """
    require_range("packets", packets, 1, MAX_PACKETS)
    require_range("any_rank_packets", any_rank_packets, 0, MAX_PACKETS)
    require_range("the batch size", len(rank_distribution) - 1, 1, MAX_BATCH_SIZE)
    if not all(isfinite(chance) and chance > -1e-9 for chance in rank_distribution):
        raise UsageError("a rank distribution holds probabilities: none may be negative")
    # A batch of rank 0 is as good as never sent.
    ranks = np.maximum(np.array(rank_distribution[1:], np.float64), 0)
    if not ranks.sum():
        ranks[0] = 1
    steps = np.diff(np.round(ranks.cumsum() / ranks.sum() * _RANK_STEPS), prepend=0)
    return _design(tuple(steps.tolist()), packets, _missing(packets, known_share), any_rank_packets)


@lru_cache(maxsize=256)
def _design(
    rank_weights: tuple[float, ...], packets: int, missing: int, any_rank_packets: int
) -> DegreeDistribution:
    ranks = np.array(rank_weights) / sum(rank_weights)
    return _for_missing(packets, missing, len(ranks), partial(optimise, ranks, any_rank_packets))


def _for_missing(
    packets: int, missing: int, rank: float, design: Callable[[Layout], Mapping[int, float]]
) -> DegreeDistribution:
    """Known packets drop out of every batch. So design a code for the missing ones alone, and
    stretch its degrees until a batch hits as many of those."""
    most = min(Layout.of(packets).active, MAX_DEGREE)
    if missing <= _DENSE_BELOW * rank:
        return DegreeDistribution({most: 1.0})
    weights: dict[int, float] = {}
    for degree, chance in design(Layout.of(missing)).items():
        stretched = min(round(degree * packets / missing), most)
        weights[stretched] = weights.get(stretched, 0) + chance
    return DegreeDistribution(weights)
