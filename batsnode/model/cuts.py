"""The fewest frames in which any protocol serves every peer, for any table of links.

Node i sends z_i frames for each packet of the file. A cut splits the nodes into a near side with
the source and a far side with at least one peer. The far side has to hear, between its members,
one frame from the near side for each packet. Network coding reaches the least sum of z that meets
every cut (Lun, Médard, Koetter and Effros, 2008), given free feedback and independent losses.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Final

import numpy as np
from numpy.typing import NDArray

from batsnode.errors import UsageError

Floats = NDArray[np.float64]
Cuts = NDArray[np.bool_]
"""A row for each cut and a column for each node, true on the far side. Node 0 is the source."""

EXACT_NODES: Final = 20
"""Up to here every cut is tried. Each further node would double the time and the memory."""

_CUTS_PER_ROUND: Final = 32
_SEARCH_ROUNDS: Final = 40
_SEARCH_STEPS: Final = 600
_SEARCH_WORK: Final = 50_000_000
"""A round costs the cube of the nodes. These three hold the search to seconds."""
_TOLERANCE: Final = 1e-6
_FAINTEST: Final = 1e-8
"""A link that delivers less is none: the solver takes such a coefficient for zero."""


@dataclass(frozen=True)
class Bound:
    sends: dict[str, float]
    """The frames that each node sends for each packet, at one optimum. There may be others."""
    exact: bool
    """False if cuts were searched for. No protocol needs less, but the best may need more."""

    @property
    def frames_per_packet(self) -> float:
        return sum(self.sends.values())

    @property
    def shares(self) -> dict[str, float]:
        """Each node's part of all frames, from 0 to 1."""
        total = self.frames_per_packet
        return {name: frames / total for name, frames in self.sends.items()}


def cut_set_bound(
    losses: Mapping[tuple[str, str], float],
    source: str,
    common_loss: float = 0.0,
    peers: Iterable[str] = (),
) -> Bound:
    """The bound for a loss by (sender, receiver). A link that is not listed loses every frame.

    `common_loss` is p0, on top of the source's links. `peers` adds those that no link names.
    """
    names = list(dict.fromkeys([source, *peers, *(name for link in losses for name in link)]))
    if len(names) < 2:
        raise UsageError("the bound needs at least one peer; add a link from the source")
    if not 0 <= common_loss < 1:
        raise UsageError(f"p0 must be at least 0 and below 1, not {common_loss}")
    for (sender, receiver), loss in losses.items():
        if not 0 <= loss <= 1:
            raise UsageError(
                f"the loss from {sender!r} to {receiver!r} must be from 0 to 1, not {loss}"
            )
    lost = np.array([[losses.get((a, b), 1.0) for b in names] for a in names], dtype=np.float64)
    network = _Network(lost)
    if cut_off := [names[node] for node in network.out_of_reach()]:
        raise UsageError(
            f"no path leads from {source!r} to {', '.join(map(repr, cut_off))}; add a link"
        )
    sends = network.fewest_sends(common_loss)
    return Bound(dict(zip(names, sends.tolist(), strict=True)), len(names) <= EXACT_NODES)


class _Network:
    def __init__(self, lost: Floats) -> None:
        self._size = len(lost)
        self._log_lost = np.log(np.maximum(lost, 1e-15))
        self._log_lost[lost > 1 - _FAINTEST] = 0
        np.fill_diagonal(self._log_lost, 0)

    def out_of_reach(self) -> list[int]:
        reached = np.arange(self._size) == 0
        for _ in range(self._size):
            reached |= self._log_lost[reached].any(axis=0)
        return [int(node) for node in np.flatnonzero(~reached)]

    def fewest_sends(self, common_loss: float) -> Floats:
        """Solve for a few cuts, add those that the answer leaves short, and solve again."""
        import highspy

        size = self._size
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("threads", 1)
        solver.addVars(size, np.zeros(size), np.full(size, np.inf))
        # The variables count frames that escape the common loss, which makes the source's dearer.
        costs = np.ones(size)
        costs[0] /= 1 - common_loss
        nodes = np.arange(size, dtype=np.int32)
        solver.changeColsCost(size, nodes, costs)

        cuts = np.vstack([nodes > 0, np.eye(size, dtype=bool)[1:]])
        is_exact, searches = size <= EXACT_NODES, min(_SEARCH_ROUNDS, _SEARCH_WORK // size**3)
        while len(cuts):
            for row in self._crossing(cuts):
                solver.addRow(1.0, np.inf, size, nodes, row)
            solver.run()
            if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                raise UsageError("the links are too faint for a bound; mend the weakest")
            sends: Floats = np.maximum(solver.getSolution().col_value, 0.0)
            if is_exact:
                cuts = self._narrowest_of_all(sends)
            elif searches:
                cuts, searches = self._narrowest_found(sends), searches - 1
            else:
                break
            cuts = cuts[self._crossing(cuts) @ sends < 1 - _TOLERANCE]
        return sends * costs

    def _crossing(self, cuts: Cuts) -> Floats:
        """For each cut and sender, the chance that a frame crosses the cut."""
        return np.where(cuts, 0.0, -np.expm1(cuts @ self._log_lost.T))

    def _narrowest_of_all(self, sends: Floats) -> Cuts:
        # Bit j - 1 of a cut's number says that node j is on the far side.
        flow = np.zeros(1 << (self._size - 1))
        for sender in np.flatnonzero(sends):
            missed = np.ones(1)
            for peer in range(1, self._size):
                # A sender on the far side gets nothing across; NaN marks those cuts.
                loss = np.nan if peer == sender else np.exp(self._log_lost[sender, peer])
                missed = np.concatenate([missed, missed * loss])
            flow += sends[sender] * (1 - np.nan_to_num(missed, nan=1.0))
        count = min(_CUTS_PER_ROUND, len(flow) - 1)
        numbers = 1 + np.argpartition(flow[1:], count - 1)[:count]
        return (numbers[:, None] << 1 >> np.arange(self._size) & 1).astype(bool)

    def _narrowest_found(self, sends: Floats) -> Cuts:
        """The cuts met while one side grows, always by the node that leaves the least flow.

        The near side grows from the source, and a far side from each of the worst served peers.
        """
        nodes = np.arange(self._size)
        found = list(self._grow(nodes > 0, sends, to_far_side=False))
        heard = self._crossing(np.eye(self._size, dtype=bool)[1:]) @ sends
        for peer in 1 + np.argsort(heard)[: max(2, _SEARCH_STEPS // self._size)]:
            found += self._grow(nodes == peer, sends, to_far_side=True)
        cuts = np.array(list({cut.tobytes(): cut for cut in found}.values()))
        narrowest: Cuts = cuts[np.argsort(self._crossing(cuts) @ sends)[:_CUTS_PER_ROUND]]
        return narrowest

    def _grow(self, far: Cuts, sends: Floats, *, to_far_side: bool) -> Iterator[Cuts]:
        senders = np.flatnonzero(sends)
        log_lost, sign = self._log_lost[senders], 1 if to_far_side else -1
        for _ in range(self._size - 2):
            movable = 1 + np.flatnonzero(far[1:] != to_far_side)
            log_missed = (log_lost @ far)[:, None] + sign * log_lost[:, movable]
            is_far = far[senders, None] ^ (senders[:, None] == movable)
            flow = sends[senders] @ np.where(is_far, 0.0, -np.expm1(log_missed))
            far = far.copy()
            far[movable[flow.argmin()]] = to_far_side
            yield far
