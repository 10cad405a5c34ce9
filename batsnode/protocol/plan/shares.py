"""How many more frames each node should send of one segment: the cut-set bound, from where we are.

Take any set of peers in need. Together they lack so many packets, and only nodes outside the set
can bring them: a frame of node i counts if at least one of the set hears it. The least total that
meets this for every set is a linear program, and network coding reaches its optimum (Lun, Medard,
Koetter and Effros, 2008). Nothing in it knows of phases or hops. Where peers hear each other well,
it has the source stop once they hold enough between them, which is the paper's scheme.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Final

import numpy as np
from numpy.typing import NDArray

from batsnode.protocol.plan.standings import Standing

Floats = NDArray[np.float64]

MOST_PEERS: Final = 11
"""The program has a row for each set of peers, so a larger group is planned a part at a time."""

_PIVOTS: Final = 200
_TINY: Final = 1e-9


class Program:
    """`costs` prices a frame of each node that may send, those of `peers` among them."""

    def __init__(
        self, peers: Sequence[Standing], costs: Mapping[int, float], packets: int, surplus: float
    ) -> None:
        self._senders, sets = list(costs), _sets(len(peers))
        in_need = {peer.node: peer for peer in peers}
        lost = np.array([[1 - _hope(peer, node, in_need) for peer in peers] for node in costs])
        self._crossing = 1 - np.exp(np.log(np.maximum(lost, _TINY)) @ sets.T)
        for place, node in enumerate(in_need):
            if node in costs:
                self._crossing[self._senders.index(node)] *= 1 - sets[:, place]
        # A set that nobody reaches is left out: its peers can still give each other what they have.
        is_reached = self._crossing.max(axis=0) > 1e-3
        self._lacking = _lacking(peers, sets, packets, surplus) * is_reached
        self._costs = np.array(list(costs.values()))

    def solve(self, first: int | None = None, frames: float = 0) -> tuple[dict[int, float], float]:
        """Frames by sender, and their cost; if `first` is to send so many in any case."""
        fixed = np.array([frames * (node == first) for node in self._senders], dtype=float)
        lacking = self._lacking - fixed @ self._crossing
        shares = fixed + _cheapest_cover(self._crossing, lacking, self._costs)
        return dict(zip(self._senders, shares.tolist(), strict=True)), float(shares @ self._costs)


def held_together(peers: Sequence[Standing], packets: int) -> float:
    return float(_held_together(peers, np.ones((1, len(peers))), packets)[0])


def _hope(peer: Standing, sender: int, in_need: Mapping[int, Standing]) -> float:
    hope = min(peer.hopes.get(sender, 0.0), 1.0)
    return hope * peer.new_from(in_need[sender]) if sender in in_need else hope


@cache
def _sets(peers: int) -> Floats:
    """One row for each set but the empty one, with a 1 for each peer in it."""
    return (np.arange(1, 1 << peers)[:, None] >> np.arange(peers) & 1).astype(float)


def _lacking(peers: Sequence[Standing], sets: Floats, packets: int, surplus: float) -> Floats:
    wanted = packets * (1 + surplus * np.log(sets.sum(axis=1)))
    # A set lacks nothing once any one of it has decoded.
    least = np.where(sets, [peer.need for peer in peers], np.inf).min(axis=1)
    lacking: Floats = np.clip(wanted - _held_together(peers, sets, packets), 0, least)
    return lacking


def _held_together(peers: Sequence[Standing], sets: Floats, packets: int) -> Floats:
    """Each peer has a random part of the fresh packets, and has been given some more since."""
    fresh = np.array([peer.fresh for peer in peers])
    ranks = packets - np.array([peer.need for peer in peers])
    pools = np.array([peer.pool for peer in peers])
    # Each estimates the same pool, but for those that came late or hear other senders.
    pool = max(pools[pools >= 0.8 * pools.max()].mean(), fresh.max(), 1)
    missed = np.log(np.maximum(1 - fresh / pool, _TINY))
    given = (sets * np.maximum(ranks - fresh, 0)).max(axis=1)
    together = np.minimum(
        pool * (1 - np.exp(sets @ missed)) + given, pool * -np.expm1(missed.sum())
    )
    held: Floats = np.maximum(together, (sets * ranks).max(axis=1))
    return held


def _cheapest_cover(crossing: Floats, lacking: Floats, costs: Floats) -> Floats:
    """The z >= 0 of least cost with z @ crossing >= lacking, by the simplex method on the dual.

    This runs on the event loop. It takes a millisecond, where loading a solver takes a hundred.
    """
    senders, needed = len(costs), lacking > 0
    table = np.zeros((senders + 1, needed.sum() + senders + 1))
    table[:-1] = np.hstack([crossing[:, needed], np.eye(senders), costs[:, None]])
    table[-1, : needed.sum()] = -lacking[needed]
    for _ in range(_PIVOTS):
        column = table[-1, :-1].argmin()
        entries = table[:-1, column]
        if table[-1, column] > -1e-3 or entries.max() <= _TINY:
            break
        row = np.where(
            entries > _TINY, table[:-1, -1] / np.maximum(entries, _TINY), np.inf
        ).argmin()
        pivot = table[row] / table[row, column]
        table -= np.outer(table[:, column], pivot)
        table[row] = pivot
    frames: Floats = np.maximum(table[-1, -senders - 1 : -1], 0)
    return frames
