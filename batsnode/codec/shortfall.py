"""Counts down the last few packets when a schedule falls short."""

import numpy as np

from batsnode.codec.generator import batch_equations
from batsnode.codec.held import HeldBatch, as_matrix
from batsnode.codec.parameters import SYSTEMATIC, CodeParameters, Layout
from batsnode.gf256 import Bytes, active_backend, multiply

LARGEST_SHORTFALL = 256
"""Testing a packet costs the square of the shortfall. Beyond this, a new schedule is cheaper."""


class Shortfall:
    """Knows the directions in which the solution is still open.

    A later packet helps exactly if its equation tells some of those apart that the packets
    before it did not, which takes one small product to find out and no new schedule.
    """

    def __init__(self, code: CodeParameters, null_space: Bytes) -> None:
        self._code = code
        self._null_space = null_space
        self.need: int = null_space.shape[1]
        self._basis = bytearray(self.need**2)

    def offer(self, batch: HeldBatch, vector: bytes) -> None:
        code = self._code
        factors = as_matrix([vector], code.batch_size)
        if batch.degree == SYSTEMATIC:
            columns = np.arange(batch.size, dtype=np.int32) + batch.id * code.batch_size
            factors = factors[:, : batch.size]
        else:
            layout = Layout.of(code.packets)
            block = batch_equations(code.seed, layout, [(batch.id, batch.degree, 1)], factors)
            columns, factors = block.columns, block.coefficients[None]
        projection = multiply(factors, self._null_space, columns)
        self.need -= active_backend().extend_basis(self._basis, projection.tobytes())
