"""The plan for solving a set of packets, found without touching their payload.

Peeling gives a run of steps that computes every intermediate packet from the received ones
and the inactive ones. The steps are linear, so the same run serves three times:

1. on unit vectors in place of the inactive packets, it yields the dense system that the spare
   equations form for them, whose rank tells whether the data can be solved;
2. on the payload with the inactive packets at zero, it yields that system's right-hand side;
3. on the payload with the inactive packets solved, and without the spare equations, it yields
   the data.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from batsnode.codec.held import Received, load_rows, run_on_packets
from batsnode.codec.parameters import CodeParameters, Layout
from batsnode.codec.peeling import peel, substitution_steps
from batsnode.codec.precode import precode
from batsnode.codec.scratch import Scratch
from batsnode.gf256 import Blocks, Bytes, Elimination, Indices

_TRACE_WIDTH = 256
"""Inactive packets traced through the steps at once; more if `solve` needs that memory anyway."""
_STRIP = 64
"""The kernel is fastest on rows of a multiple of this many bytes."""


class Schedule:
    def __init__(self, code: CodeParameters, received: Received) -> None:
        self._code = code
        self._received = received
        layout = Layout.of(code.packets)
        self._columns = layout.total
        checks = precode(layout)

        known = np.zeros(layout.total, np.uint8)
        known[received.plain_columns] = 1
        known[layout.active :] = 1
        sparse = Blocks.join(received.equations, checks.sparse)
        peeled = peel(sparse, known)

        equations = Blocks.join(sparse, checks.dense)
        unused = np.ones(len(equations.heights), np.bool_)
        unused[peeled] = False
        order = np.concatenate([peeled, np.flatnonzero(unused).astype(np.int32)])
        self._steps, self._targets = substitution_steps(equations, order, known)
        self._row_of_equation = _in_block_order(self._targets, equations.heights, order)

        settles = self._targets < layout.total
        self._rows = layout.total + int(np.count_nonzero(~settles))
        inactive = np.ones(layout.total, np.bool_)
        inactive[received.plain_columns] = inactive[self._targets[settles]] = False
        self._inactive = np.flatnonzero(inactive)
        self.inactivations = len(self._inactive)

        self._reduced = self._trace(_identity(self.inactivations), layout.total)
        self._elimination = Elimination(self._reduced)
        self._pivots = self._elimination.pivots
        self.deficit = self.inactivations - int(np.count_nonzero(self._pivots >= 0))
        """How many more independent equations it takes."""

    def null_space(self) -> Bytes:
        """One column for each direction in which the packets leave the solution open."""
        independent = self._pivots >= 0
        free = np.delete(np.arange(self.inactivations), self._pivots[independent])
        directions = np.zeros((self.inactivations, self.deficit), np.uint8)
        directions[free, np.arange(self.deficit)] = 1
        directions[self._pivots[independent]] = self._reduced[:, free][independent]
        return self._trace(directions, 0)[: self._columns]

    def solve(self, scratch: Scratch) -> Bytes:
        """The source packets, one a row. The deficit must be zero."""
        rows = scratch.rows(self._rows, self._code.packet_size)
        load_rows(rows, self._received.plain_columns, self._received.plain_packets)
        # The precode's checks come last and have no packet: their right-hand side is zero.
        places, packets = self._row_of_equation, self._received.packets
        and_inactive = np.concatenate([places, self._inactive], dtype=np.int32)
        run_on_packets(rows, and_inactive, packets, self._steps, self._targets)

        spare = rows[self._columns :]
        self._elimination.repeat_on(spare)
        independent = self._pivots >= 0
        rows[self._inactive[self._pivots[independent]]] = spare[independent]

        settles = self._targets < self._columns
        steps = self._steps.with_rows(settles)
        run_on_packets(rows, places, packets, steps, self._targets[settles])
        return rows[: self._code.packets]

    def _trace(self, inactive_values: Bytes, first_row: int) -> Bytes:
        """The rows from `first_row` on, after the steps ran on zeros and these values."""
        traced = np.empty((self._rows - first_row, inactive_values.shape[1]), np.uint8)
        zeros = np.concatenate([self._row_of_equation, self._received.plain_columns])
        most = max(_TRACE_WIDTH, self._code.packet_size // _STRIP * _STRIP)
        width = min(most, traced.shape[1])
        buffer = np.empty(self._rows * (width + -width % _STRIP), np.uint8)
        for start in range(0, traced.shape[1], most):
            values = inactive_values[:, start : start + most]
            width = values.shape[1]
            rows = buffer[: self._rows * (width + -width % _STRIP)].reshape(self._rows, -1)
            rows[:] = 0
            rows[self._inactive, :width] = values
            run_on_packets(rows, zeros, [], self._steps, self._targets)
            traced[:, start : start + width] = rows[first_row:, :width]
        return traced


def _identity(size: int) -> Bytes:
    """As windows on one row, since the whole matrix may take 100 MB."""
    row = np.zeros(2 * size - 1, np.uint8)
    row[size - 1] = 1
    return sliding_window_view(row, size)[::-1]


def _in_block_order(values: Indices, heights: Indices, order: Indices) -> Indices:
    """Rearrange one value for each equation from the order of the steps to that of the blocks."""
    return values[np.repeat(order, heights[order]).argsort(kind="stable")]
