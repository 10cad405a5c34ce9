"""The degree distribution, from a linear program for the expected ranks."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from math import ceil, comb, isfinite

import numpy as np
from numpy.typing import NDArray

from batsnode.codec.parameters import (
    MAX_BATCH_SIZE,
    MAX_DEGREE,
    MAX_PACKETS,
    Layout,
    require_range,
)
from batsnode.errors import UsageError

Floats = NDArray[np.float64]
Degrees = NDArray[np.int64]

_RANK_STEPS = 256
"""Rank distributions that agree to one part in this many share a design."""
_DENSE_BELOW = 6
"""With fewer unknown packets than fill this many batches, every batch takes them all."""
_CANDIDATE_DEGREES = 40
_RIPPLE = 2.0
"""Packets that belief propagation should have ready, over the root of those still unknown."""
_CHECKS_RELIED_ON = 0.8
_INACTIVE_RELIED_ON = 0.3
"""The shares of the precode's two kinds of slack that the design uses. The rest absorbs chance."""
_ANY_RANK_PACKETS = 2400
"""Up to this many packets, the design wastes none however high the ranks turn out."""
_WORST_SURPLUS = 2
"""A larger code decodes from this many times its packets even if all batches arrive whole."""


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
    """
    require_range("batch_size", batch_size, 1, MAX_BATCH_SIZE)
    require_range("packets", packets, 1, MAX_PACKETS)
    missing = _missing(packets, known_share)
    if not 0 <= best_share <= 1:
        raise UsageError(f"best_share is {best_share}: give 0 to 1")
    # The rank of the batch that a received packet lies in, when losses are independent.
    rank = 1 + (batch_size - 1) * best_share
    most = min(Layout.of(packets).active, MAX_DEGREE)
    if missing <= _DENSE_BELOW * rank:
        return DegreeDistribution({most: 1.0})
    layout = Layout.of(missing)
    tail = min(0.25, 1.5 * layout.sparse_checks / layout.active)
    quantiles = ((step + 0.5) / 256 for step in range(256))
    stretch = packets / missing
    return DegreeDistribution(
        Counter(min(ceil(stretch * rank / max(quantile, tail)), most) for quantile in quantiles)
    )


def _missing(packets: int, known_share: float) -> int:
    if not 0 <= known_share <= 1:
        raise UsageError(f"known_share is {known_share}: give 0 to 1")
    return max(1, round(packets * (1 - known_share)))


def design_degrees(
    rank_distribution: Sequence[float], packets: int, known_share: float = 0.0
) -> DegreeDistribution:
    """The degrees for a code of `packets` packets whose batches arrive with these ranks (h).

    `known_share` is the share of the packets that receivers hold from systematic batches.
    """
    require_range("packets", packets, 1, MAX_PACKETS)
    require_range("the batch size", len(rank_distribution) - 1, 1, MAX_BATCH_SIZE)
    if not all(isfinite(chance) and chance > -1e-9 for chance in rank_distribution):
        raise UsageError("a rank distribution holds probabilities: none may be negative")
    # A batch of rank 0 is as good as never sent.
    ranks = np.maximum(np.array(rank_distribution[1:], np.float64), 0)
    if not ranks.sum():
        ranks[0] = 1
    steps = np.diff(np.round(ranks.cumsum() / ranks.sum() * _RANK_STEPS), prepend=0)
    return _design(tuple(steps.tolist()), packets, _missing(packets, known_share))


@lru_cache(maxsize=256)
def _design(rank_weights: tuple[float, ...], packets: int, missing: int) -> DegreeDistribution:
    # Known packets drop out of every batch. So design a code for the missing ones alone, and
    # stretch its degrees until a batch hits as many of those.
    active = Layout.of(packets).active
    most = min(active, MAX_DEGREE)
    if missing <= _DENSE_BELOW * len(rank_weights):
        return DegreeDistribution({most: 1.0})
    layout = Layout.of(missing)
    weights: dict[int, float] = {}
    for degree, chance in _optimise(np.array(rank_weights) / sum(rank_weights), layout).items():
        stretched = min(round(degree * packets / missing), most)
        weights[stretched] = weights.get(stretched, 0) + chance
    return DegreeDistribution(weights)


def _optimise(ranks: Floats, layout: Layout) -> dict[int, float]:
    """Minimise inactivations plus mean degree: both cost about one row operation a packet.

    `ranks[j]` is the chance of rank j + 1. The variables are each candidate degree's chance,
    and the share of the packets that is inactivated to keep belief propagation going.
    """
    size = len(ranks)
    exceeds = ranks[::-1].cumsum()[::-1]  # Pr(rank > j)
    mean_rank = exceeds.sum()
    left_to_precode = min(0.3, layout.sparse_checks / layout.active / 2)
    highest = min(layout.active, max(1.2 * mean_rank / left_to_precode, 12 * size))
    candidates = np.geomspace(mean_rank, highest, _CANDIDATE_DEGREES).tolist()
    degrees = np.array(sorted({round(degree) for degree in candidates}))

    propagation, progress = _propagation_rows(degrees, ranks, layout, left_to_precode)
    planned, spread = _independence_rows(degrees, exceeds, layout)
    higher, _ = _independence_rows(degrees, _raised(exceeds, layout.source), layout)
    whole, _ = _independence_rows(degrees, np.ones(size), layout)
    matrix = np.vstack(
        [propagation, planned, higher, _WORST_SURPLUS * whole, np.ones(len(degrees))]
    )
    inactivated = np.arange(len(matrix)) < len(propagation)
    lower = np.concatenate([progress, spread, spread, spread, [1]])
    upper = np.append(np.full(len(matrix) - 1, np.inf), 1)
    costs = np.append(degrees, float(layout.active))
    chances = _minimise(costs, np.column_stack([matrix, inactivated]), lower, upper)[:-1]
    return {d: p for d, p in zip(degrees.tolist(), chances.tolist(), strict=True) if p > 1e-6}


def _propagation_rows(
    degrees: Degrees, ranks: Floats, layout: Layout, left_to_precode: float
) -> tuple[Floats, Floats]:
    """Yang and Yeung's condition, Ω(x) + θ ln(1 - x) >= 0, with θ fixed at no overhead.

    While a share 1 - x of the packets is unknown, enough batches must be solvable to go on.
    """
    unknown = _shares(0.99, 0.4, left_to_precode, 16, 20)
    solvable = np.tensordot(ranks, _binomial_at_most(degrees - 1, unknown, len(ranks)), 1)
    batches_per_packet = layout.source / layout.active / (ranks @ np.arange(1, len(ranks) + 1))
    ripple = _RIPPLE / np.sqrt(unknown * layout.active)
    return solvable * degrees * batches_per_packet, ripple - np.log(unknown)


def _independence_rows(degrees: Degrees, exceeds: Floats, layout: Layout) -> tuple[Floats, Floats]:
    """No overhead: the equations must not crowd into fewer packets than they number.

    Against a share y of the packets, a batch brings min(rank, its contributors among them)
    equations. Averaged and divided by the mean rank, that must reach y (1 - ln y), the area
    under the curve of the propagation condition, less what the precode makes up for.
    """
    checks, inactive = layout.sparse_checks / layout.active, layout.inactive / layout.active
    share = _shares(0.999, 0.3, min(0.1, checks / 8), 7, 10)
    hits_exceed = 1 - _binomial_at_most(degrees, share, len(exceeds))
    reach = np.tensordot(exceeds / exceeds.sum(), hits_exceed, 1)
    area = share * (1 - np.log(share))
    slack = _INACTIVE_RELIED_ON * inactive * area + _CHECKS_RELIED_ON * checks * (1 - area)
    return reach, area - slack


def _raised(exceeds: Floats, packets: int) -> Floats:
    """Pr(rank > j) for the highest ranks that the design still serves with no overhead.

    Serving ranks f times the planned ones inactivates up to half of 1 - 1/f of the packets. So
    the margin shrinks as the code grows, and inactivations stay below about a thousand.
    """
    planned_share = max(0.0, 1 - (_ANY_RANK_PACKETS / packets) ** 1.5)
    ranks = np.arange(1, len(exceeds) + 1)
    raised: Floats = np.interp(ranks * planned_share, ranks, exceeds)
    return raised


def _shares(high: float, knee: float, low: float, above: int, below: int) -> Floats:
    """Points from high to low: evenly spaced down to the knee, then in even ratios."""
    even = np.linspace(high, knee, above, endpoint=False)
    return np.concatenate([even, np.geomspace(knee, low, below)])


def _binomial_at_most(trials: Degrees, chance: Floats, count: int) -> Floats:
    """Pr(Binomial(trials, chance) <= j), indexed by j < count, by chance and by trials."""
    j = np.arange(1, count)[:, None, None]
    ratios = np.maximum(trials - j + 1, 0) / j * (chance / (1 - chance))[:, None]
    none = trials * np.log1p(-chance)[:, None]
    with np.errstate(divide="ignore"):
        logarithms = np.concatenate([none[None], np.log(ratios)]).cumsum(axis=0)
    at_most: Floats = np.exp(logarithms).cumsum(axis=0)
    return at_most


def _minimise(costs: Floats, matrix: Floats, lower: Floats, upper: Floats) -> Floats:
    """The x >= 0 of least cost with lower <= matrix @ x <= upper."""
    import highspy

    height, width = matrix.shape
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("threads", 1)
    solver.addVars(width, np.zeros(width), np.full(width, np.inf))
    solver.changeColsCost(width, np.arange(width, dtype=np.int32), costs)
    rows, columns = np.nonzero(matrix > 1e-6)
    starts = np.searchsorted(rows, np.arange(height)).astype(np.int32)
    entries = matrix[rows, columns]
    solver.addRows(height, lower, upper, len(rows), starts, columns.astype(np.int32), entries)
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"HiGHS found no degree distribution: {solver.getModelStatus()}")
    return np.array(solver.getSolution().col_value)
