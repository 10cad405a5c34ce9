"""The degrees that are cheapest to decode at given ranks, from a linear program."""

import numpy as np
from numpy.typing import NDArray

from batsnode.codec.parameters import Layout

Floats = NDArray[np.float64]
Degrees = NDArray[np.int64]

_CANDIDATE_DEGREES = 40
_RIPPLE = 2.0
"""Packets that belief propagation should have ready, over the root of those still unknown."""
_CHECKS_RELIED_ON = 0.8
_INACTIVE_RELIED_ON = 0.3
"""The shares of the precode's two kinds of slack that the design uses. The rest absorbs chance."""
_WORST_SURPLUS = 2
"""Any code decodes from this many times its packets even if all batches arrive whole."""


def optimise(ranks: Floats, any_rank_packets: int, layout: Layout) -> dict[int, float]:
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
    raised = _raised(exceeds, layout.source, any_rank_packets)
    higher, _ = _independence_rows(degrees, raised, layout)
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


def _raised(exceeds: Floats, packets: int, any_rank_packets: int) -> Floats:
    """Pr(rank > j) for the highest ranks that the design still serves with no overhead.

    Serving ranks f times the planned ones inactivates up to half of 1 - 1/f of the packets. So
    the margin shrinks as the code grows beyond `any_rank_packets`, which bounds their number.
    """
    planned_share = max(0.0, 1 - (any_rank_packets / packets) ** 1.5)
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
