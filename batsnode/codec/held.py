"""The packets that a decoder holds, and the equations they stand for."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from batsnode.codec.compiled import compiled
from batsnode.codec.generator import batch_equations
from batsnode.codec.parameters import SYSTEMATIC, CodeParameters, Layout
from batsnode.gf256 import Blocks, Bytes, Indices, active_backend


class HeldBatch:
    """Independent packets of one batch, as they arrived."""

    __slots__ = ("basis", "degree", "id", "packets", "size", "units", "vectors")

    def __init__(self, batch_id: int, degree: int, size: int) -> None:
        self.id = batch_id
        self.degree = degree
        self.size = size
        """The highest rank it can reach."""
        self.vectors: list[bytes] = []
        self.packets: list[bytes] = []
        """Each ends with its payload. Leaving a header on saves a copy."""
        self.units = 0
        """A bitmap of the packets that arrived as the source made them."""
        self.basis: bytearray | None = None
        """Of the vectors. Until a recoded packet arrives, `units` tells the rank."""


@cache
def unit_vectors(batch_size: int) -> list[bytes]:
    return [row.tobytes() for row in np.eye(batch_size, dtype=np.uint8)]


def as_matrix(vectors: Sequence[bytes], length: int) -> Bytes:
    return np.frombuffer(b"".join(vectors), np.uint8).reshape(-1, length)


@compiled
def load_rows(rows: Bytes, places: Indices, packets: list[bytes], /) -> None:
    """Copy each packet's payload, its last bytes, to its row."""
    length = rows.shape[1]
    for place, packet in zip(places.tolist(), packets, strict=True):
        rows[place] = np.frombuffer(packet, np.uint8)[-length:]


@compiled
def run_on_packets(
    rows: Bytes, places: Indices, packets: list[bytes], steps: Blocks, targets: Indices, /
) -> None:
    """Run the steps as if the packets were loaded. The places after the last packet's hold zeros.

    Of all those rows, only the ones that a step writes are defined afterwards: the twin reads
    each packet where it lies, and does not multiply the zeros.
    """
    load_rows(rows, places[: len(packets)], packets)
    rows[places[len(packets) :]] = 0
    active_backend().run_steps(rows, steps, targets)


class Received(NamedTuple):
    """A snapshot of held packets as a linear system over the intermediate packets."""

    plain_columns: Indices
    plain_packets: list[bytes]
    """Source packets that arrived as they are."""
    equations: Blocks
    packets: list[bytes]
    """The right-hand side of each equation."""

    @classmethod
    def of(cls, code: CodeParameters, ranks: Mapping[HeldBatch, int]) -> "Received":
        """Take that many of each batch's packets, from the first on."""
        coded: list[tuple[int, int, int]] = []
        coded_vectors: list[bytes] = []
        coded_packets: list[bytes] = []
        systematic: dict[HeldBatch, int] = {}
        for batch, rank in ranks.items():
            if batch.degree == SYSTEMATIC:
                systematic[batch] = rank
            else:
                coded.append((batch.id, batch.degree, rank))
                coded_vectors += batch.vectors[:rank]
                coded_packets += batch.packets[:rank]
        vectors = as_matrix(coded_vectors, code.batch_size)
        equations = batch_equations(code.seed, Layout.of(code.packets), coded, vectors)
        plain = _of_systematic(code.batch_size, systematic)
        return plain._replace(
            equations=Blocks.join(equations, plain.equations),
            packets=coded_packets + plain.packets,
        )


def _of_systematic(batch_size: int, ranks: Mapping[HeldBatch, int]) -> Received:
    index_of = {vector: index for index, vector in enumerate(unit_vectors(batch_size))}
    plain_columns, plain_packets, blocks, packets = [], [], [], []
    for batch, rank in ranks.items():
        first = batch.id * batch_size
        if batch.basis is None:
            plain_columns += [first + index_of[vector] for vector in batch.vectors[:rank]]
            plain_packets += batch.packets[:rank]
            continue
        mixed = []
        for vector, packet in zip(batch.vectors[:rank], batch.packets[:rank], strict=True):
            if vector in index_of:
                plain_columns.append(first + index_of[vector])
                plain_packets.append(packet)
            else:
                mixed.append(vector)
                packets.append(packet)
        if mixed:
            matrix = as_matrix(mixed, batch_size)
            used = np.flatnonzero(matrix.any(axis=0)).astype(np.int32)
            blocks.append((first + used, matrix[:, used]))
    return Received(np.array(plain_columns, np.int32), plain_packets, Blocks.of(blocks), packets)
