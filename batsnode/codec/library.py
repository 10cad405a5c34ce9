"""The code as a library: bytes in, self-describing packets out, and back."""

import operator
import random
import struct

from batsnode.codec.decoder import DecoderFullError, SegmentDecoder
from batsnode.codec.degrees import binomial_ranks, design_degrees
from batsnode.codec.encoder import Buffer, SegmentEncoder
from batsnode.codec.parameters import CodeParameters
from batsnode.errors import UsageError

_HEADER = struct.Struct(">IHB")
"""Batch id, degree, and the packet's index in the batch."""
_unpack_header = _HEADER.unpack_from
_RECODED = 255
"""In place of an index: the coefficient vector follows."""
_ANY_RANK_PACKETS = 2400
"""Beyond this size, `loss` is taken at its word: decoding at that loss is then much faster."""


class Encoder:
    """Makes any number of batches from `data`, designed for a link that loses `loss` of them.

    For several receivers give the least of their losses. The default wastes no packet on any link.
    """

    def __init__(
        self,
        data: Buffer,
        packet_size: int = 1000,
        batch_size: int = 16,
        loss: float = 0.0,
        seed: int = 0,
    ) -> None:
        if not 0 <= loss < 1:
            raise UsageError(f"loss is {loss}: give a probability from 0 to below 1")
        sizes = map(operator.index, (packet_size, batch_size, seed))
        self.parameters = CodeParameters(memoryview(data).nbytes, *sizes)
        ranks = binomial_ranks(batch_size, 1 - loss)
        self._degrees = design_degrees(
            ranks, self.parameters.packets, any_rank_packets=_ANY_RANK_PACKETS
        )
        self._segment = SegmentEncoder(self.parameters, data)
        self._segment.prepare()

    def batch(self, batch_id: int) -> list[bytes]:
        """The packets of one batch. The same id always gives the same packets."""
        batch_id = operator.index(batch_id)
        degree = self._degrees.for_batch(batch_id)
        payloads = self._segment.batch(batch_id, degree).ravel().data
        size = self.parameters.packet_size
        return [
            _HEADER.pack(batch_id, degree, index) + payloads[index * size : (index + 1) * size]
            for index in range(self.parameters.batch_size)
        ]


class Decoder:
    """Takes packets in any order until it can give the data back.

    It does not notice damage inside a payload: carry packets over a link with a checksum.
    """

    def __init__(self, parameters: CodeParameters) -> None:
        self.parameters = parameters
        self._segment = SegmentDecoder(parameters)
        self._unit_length = _HEADER.size + parameters.packet_size
        self._data: bytes | None = None
        self._untried = parameters.packets
        """Calls of `add` before `result` has anything to ask: callers try it after each."""

    def add(self, packet: Buffer) -> bool:
        """True if the packet is innovative in its batch. ValueError if it is malformed."""
        if type(packet) is not bytes:
            packet = memoryview(packet).tobytes()
        length = len(packet)
        if length < self._unit_length:
            raise ValueError(f"a packet of {length} bytes, not {self._unit_length}")
        batch_id, degree, index = _unpack_header(packet)
        self._untried -= 1
        try:
            if index == _RECODED:
                return self._segment.add_coded(batch_id, degree, packet[_HEADER.size :])
            if length > self._unit_length:
                raise ValueError(f"a packet of {length} bytes, not {self._unit_length}")
            return self._segment.add_framed_unit(batch_id, degree, index, packet)
        except DecoderFullError:
            if self._segment.need:
                raise
            return False

    def recode(self, batch_id: int, rng: random.Random | None = None) -> bytes:
        """A new packet for another decoder, mixed from all that this one holds of the batch."""
        mix = (rng or random).randbytes(self.parameters.batch_size)
        degree, body = self._segment.recode(batch_id, mix)
        return _HEADER.pack(batch_id, degree, _RECODED) + body

    def result(self) -> bytes | None:
        """The data once it can be decoded, else None."""
        if self._untried <= 0 and self._data is None and not self._segment.need:
            self._data = bytes(self._segment.solve())
        return self._data
