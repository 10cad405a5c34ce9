"""Collects the packets of one segment, recodes them, and solves the segment."""

from collections.abc import Sequence

import numpy as np

from batsnode.codec.held import HeldBatch, as_matrix, load_rows, unit_vectors
from batsnode.codec.parameters import SYSTEMATIC, CodeParameters, Layout
from batsnode.codec.scratch import Scratch
from batsnode.codec.solver import Solver
from batsnode.gf256 import active_backend, multiply


class DecoderFullError(ValueError):
    """The packet would take the decoder past its memory bound."""


class SegmentDecoder:
    """A packet costs only a rank test in its batch. Once there are as many as the segment has,
    `need` finds the schedule on the coefficients, and `solve` runs it on the payload.

    One thread adds and recodes. Another may run `need` and `solve` meanwhile. An event loop
    asks only `least_need`, and at 0 has a worker do `None if decoder.need else decoder.solve()`.

    A packet that does not fit the code, or would pass the memory bound, raises ValueError and
    changes nothing.
    """

    def __init__(self, parameters: CodeParameters) -> None:
        self.parameters = parameters
        self._packets = parameters.packets
        self._packet_size = parameters.packet_size
        self._batch_size = parameters.batch_size
        self._active = Layout.of(self._packets).active
        self._unit_vectors = unit_vectors(self._batch_size)
        self._extend_basis = active_backend().extend_basis
        self._batches: dict[int, HeldBatch] = {}
        self._arrivals: list[HeldBatch] = []
        self._most_held = 3 * self._packets + 1024
        self._contributors_left = 512 * self._packets + 2**20
        self._solver = Solver(parameters, self._arrivals)

    def add_unit(self, batch_id: int, degree: int, index: int, payload: bytes | memoryview) -> bool:
        """Take packet `index` of a batch as its encoder made it. True if the rank rose."""
        if type(payload) is not bytes:
            payload = bytes(payload)
        if len(payload) != self._packet_size:
            raise ValueError(f"a payload of {len(payload)} bytes, not {self._packet_size}")
        return self.add_framed_unit(batch_id, degree, index, payload)

    def add_framed_unit(self, batch_id: int, degree: int, index: int, frame: bytes) -> bool:
        """`add_unit` with no copy, for a caller who knows that `frame` ends with the payload."""
        batch = self._batches.get(batch_id)
        if batch is None or batch.degree != degree or len(self._arrivals) >= self._most_held:
            batch = self._admit(batch_id, degree)
        if not 0 <= index < batch.size:
            raise ValueError(f"batch {batch_id} has no packet {index}")
        vector = self._unit_vectors[index]
        if batch.basis is None:
            if batch.units >> index & 1:
                return False
            batch.units |= 1 << index
        elif not self._extend_basis(batch.basis, vector):
            return False
        self._keep(batch, vector, frame)
        return True

    def add_framed_units(
        self, batch_id: int, degree: int, indexes: Sequence[int], frames: Sequence[bytes]
    ) -> int:
        """`add_framed_unit` for each, and how many raised the rank. Quick if all are new."""
        batch, units = self._batches.get(batch_id), sum([1 << index for index in indexes])
        if (
            batch is None
            or batch.basis is not None
            or batch.degree != degree
            or units.bit_count() != len(frames)
            or units & batch.units
            or units >> batch.size
            or len(self._arrivals) + len(frames) > self._most_held
        ):
            pairs = zip(indexes, frames, strict=True)
            return sum([self.add_framed_unit(batch_id, degree, *pair) for pair in pairs])
        batch.units |= units
        batch.vectors += map(self._unit_vectors.__getitem__, indexes)
        batch.packets += frames
        self._arrivals += [batch] * len(frames)
        return len(frames)

    def add_coded(self, batch_id: int, degree: int, body: bytes | memoryview) -> bool:
        """Take a recoded packet: its coefficient vector, then its payload."""
        body = bytes(body)
        expected = self._batch_size + self._packet_size
        if len(body) != expected:
            raise ValueError(f"a recoded packet of {len(body)} bytes, not {expected}")
        batch = self._batches.get(batch_id)
        if batch is None or batch.degree != degree or len(self._arrivals) >= self._most_held:
            batch = self._admit(batch_id, degree)
        vector = body[: self._batch_size]
        if any(vector[batch.size :]):
            raise ValueError(f"batch {batch_id} has only {batch.size} packets to combine")
        if batch.basis is None:
            batch.basis = bytearray(self._batch_size**2)
            for unit in batch.vectors:
                self._extend_basis(batch.basis, unit)
        if not self._extend_basis(batch.basis, vector):
            return False
        self._keep(batch, vector, body)
        return True

    def _admit(self, batch_id: int, degree: int) -> HeldBatch:
        """A new batch, not yet stored, or the reason why the packet cannot be taken."""
        if len(self._arrivals) >= self._most_held:
            raise DecoderFullError(f"the decoder is full: it holds {self._most_held} packets")
        if known := self._batches.get(batch_id):
            raise ValueError(f"batch {batch_id} has degree {known.degree}, not {degree}")
        self.parameters.check_batch(batch_id, degree)
        if min(degree, self._active) > self._contributors_left:
            raise DecoderFullError("the decoder is full: its batches have too many contributors")
        size = self._batch_size
        if degree == SYSTEMATIC:
            size = min(size, self._packets - batch_id * size)
        return HeldBatch(batch_id, degree, size)

    def _keep(self, batch: HeldBatch, vector: bytes, packet: bytes) -> None:
        if not batch.packets:
            self._batches[batch.id] = batch
            self._contributors_left -= min(batch.degree, self._active)
        batch.vectors.append(vector)
        batch.packets.append(packet)
        self._arrivals.append(batch)

    @property
    def least_need(self) -> int:
        """At least this many packets are missing. It never blocks, and at 0 `need` has to tell."""
        return max(self._solver.earliest - len(self._arrivals), 0)

    @property
    def need(self) -> int:
        """0 exactly when the data can be solved; else at least this many packets are missing.

        When `least_need` is 0 it may block, mostly without the GIL: for seconds, if a large
        segment arrived as a few packets of each batch.
        """
        lacking = self._packets - len(self._arrivals)
        return lacking if lacking > 0 else self._solver.need()

    @property
    def inactivations(self) -> int:
        """Packets left to the dense system by the latest schedule."""
        return self._solver.inactivations

    def rank(self, batch_id: int) -> int:
        batch = self._batches.get(batch_id)
        return len(batch.packets) if batch else 0

    def ranks(self) -> dict[int, int]:
        return {batch_id: len(batch.packets) for batch_id, batch in self._batches.items()}

    def recode(self, batch_id: int, mix: bytes) -> tuple[int, bytes]:
        """The batch's degree, and a body for `add_coded` that combines all held of the batch.

        `mix` is `batch_size` random bytes. A zero counts as 1, so that no packet is left out.
        """
        batch = self._batches.get(batch_id)
        if batch is None:
            raise ValueError(f"nothing is held of batch {batch_id}")
        if len(mix) != self._batch_size:
            raise ValueError(f"a mix of {len(mix)} bytes, not {self._batch_size}")
        rank = len(batch.packets)
        rows = np.empty((rank, self._batch_size + self._packet_size), np.uint8)
        rows[:, : self._batch_size] = as_matrix(batch.vectors, self._batch_size)
        load_rows(rows[:, self._batch_size :], np.arange(rank, dtype=np.int32), batch.packets)
        factors = as_matrix([bytes(mix[:rank]).replace(b"\0", b"\1")], rank)
        return batch.degree, multiply(factors, rows).tobytes()

    def solve(self, scratch: Scratch | None = None) -> memoryview:
        """The segment's data, until `scratch` is reused. It blocks, mostly without the GIL."""
        return self._solver.solve(scratch or Scratch()).data
