"""The array types of the field's interface."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Indices = NDArray[np.int32]


class Blocks(NamedTuple):
    """A sparse matrix as a run of dense blocks, each a few rows over its own columns.

    The blocks lie end to end in flat arrays, so that one kernel call can walk them all.
    """

    heights: Indices
    """Rows of each block, at most 64."""
    widths: Indices
    columns: Indices
    coefficients: Bytes
    """Each block's matrix, row after row."""

    @classmethod
    def of(cls, blocks: Iterable[tuple[Indices, Bytes]]) -> "Blocks":
        """Pack (columns, matrix) pairs."""
        pairs = list(blocks)
        return cls(
            np.array([len(matrix) for _, matrix in pairs], np.int32),
            np.array([len(columns) for columns, _ in pairs], np.int32),
            np.concatenate([np.empty(0, np.int32), *(columns for columns, _ in pairs)]),
            np.concatenate([np.empty(0, np.uint8), *(matrix.ravel() for _, matrix in pairs)]),
        )

    @classmethod
    def join(cls, *parts: "Blocks") -> "Blocks":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def with_rows(self, wanted: NDArray[np.bool_]) -> "Blocks":
        """The same blocks with only some rows. `wanted` has an entry for each row of each."""
        blocks = np.arange(len(self.heights)).repeat(self.heights)
        heights = np.bincount(blocks[wanted], minlength=len(self.heights)).astype(np.int32)
        coefficients = self.coefficients[wanted.repeat(self.widths[blocks])]
        return Blocks(heights, self.widths, self.columns, coefficients)

    def each(self) -> Iterator[tuple[Indices, Bytes]]:
        """Yield the (columns, matrix) pairs."""
        column = entry = 0
        for height, width in zip(self.heights.tolist(), self.widths.tolist(), strict=True):
            matrix = self.coefficients[entry : entry + height * width].reshape(height, width)
            yield self.columns[column : column + width], matrix
            column += width
            entry += height * width
