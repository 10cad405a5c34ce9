"""Matrix operations on whichever back end is in use."""

from typing import NamedTuple

import numpy as np

from batsnode.gf256.arrays import Bytes, Indices
from batsnode.gf256.backend import active_backend

_PANEL = 64


def backend_name() -> str:
    """gfni, avx2, ssse3, neon or portable for the compiled kernel; else numpy or galois."""
    return active_backend().name()


def is_compiled() -> bool:
    return backend_name() not in ("numpy", "galois")


def multiply(matrix: Bytes, rows: Bytes, gather: Indices | None = None) -> Bytes:
    """`matrix @ rows[gather]`, without copying the gathered rows."""
    out = np.empty((len(matrix), rows.shape[1]), np.uint8)
    active_backend().multiply_into(out, matrix, rows, gather, False)
    return out


class _Panel(NamedTuple):
    """What was done for the rows from `top` on, in this order."""

    top: int
    earlier: Indices
    downwards: Bytes
    """The multiples of those earlier rows that were added to the panel."""
    transform: Bytes
    used: Indices
    upwards: Bytes
    """The multiples of those rows of the panel that were added to the rows above."""


class Elimination:
    """Gauss-Jordan elimination of a large matrix, in place, that can be repeated on other rows.

    It goes a panel of rows at a time, so that nearly all the work is matrix products. The rows
    above the panel are fully reduced and those below untouched, which makes n^3 / 3 operations.
    """

    def __init__(self, matrix: Bytes) -> None:
        height, width = matrix.shape
        self.pivots = np.full(height, -1, np.int32)
        """Each row's pivot column, or -1 if the rows above it span it."""
        self._panels: list[_Panel] = []
        is_free = np.ones(width + 1, np.bool_)
        end = 0  # of the rows that have a pivot
        for top in range(0, height, _PANEL):
            panel = matrix[top : top + _PANEL]
            start = int(is_free.argmax())
            live = width - start
            work = np.zeros((len(panel), live + _PANEL + -live % _PANEL), np.uint8)
            work[:, :live] = panel[:, start:]
            earlier = np.flatnonzero(self.pivots[:end] >= 0).astype(np.int32)
            downwards = panel.take(self.pivots[earlier], axis=1)
            _add_product(work[:, :live], downwards, matrix[:end, start:], earlier)

            transform = work[:, live : live + len(panel)]
            np.fill_diagonal(transform, 1)
            found = np.array(active_backend().reduce_rows(work, live), np.int32)
            panel[:, :start], panel[:, start:] = 0, work[:, :live]
            used = np.flatnonzero(found >= 0).astype(np.int32)
            self.pivots[top + used] = columns = start + found[used]
            is_free[columns] = False

            upwards = matrix[:end].take(columns, axis=1)
            _add_product(matrix[:end, start:], upwards, panel[:, start:], used)
            self._panels.append(_Panel(top, earlier, downwards, transform.copy(), used, upwards))
            end = top + len(panel) if len(used) else end

    def repeat_on(self, rows: Bytes) -> None:
        """Do to `rows` what was done to the matrix's rows."""
        for top, earlier, downwards, transform, used, upwards in self._panels:
            panel = rows[top : top + _PANEL]
            _add_product(panel, downwards, rows[:top], earlier)
            panel[:] = multiply(transform, panel)
            _add_product(rows[: len(upwards)], upwards, panel, used)


def _add_product(out: Bytes, matrix: Bytes, rows: Bytes, gather: Indices) -> None:
    if matrix.size:
        active_backend().multiply_into(out, matrix, rows, gather, True)
