"""Fresh batches, made by whoever holds a whole segment: the source, or a peer that has decoded."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Final

from batsnode.codec import (
    SYSTEMATIC,
    CodeParameters,
    DegreeDistribution,
    SegmentEncoder,
    binomial_ranks,
    design_degrees,
)
from batsnode.protocol.format.manifest import Manifest
from batsnode.protocol.ports import Bytes
from batsnode.protocol.station import Station

FIRST_CODED_BATCH: Final = 1 << 20
_LAST_START: Final = (1 << 32) - (1 << 24)
_STREAMS: Final = 3


def code_parameters(manifest: Manifest, segment: int) -> CodeParameters:
    seed = (int.from_bytes(manifest.digest[4:12]) + segment) % (1 << 64)
    _, size = manifest.layout.span(segment)
    return CodeParameters(size, manifest.packet_size, manifest.batch_size, seed)


@dataclass(frozen=True)
class Tuning:
    """What the degrees are designed for."""

    ranks: tuple[float, ...]
    known_share: float = 0.0

    @classmethod
    def for_share(cls, batch_size: int, share: float, known_share: float = 0.0) -> "Tuning":
        """For receivers that will end up with `share` of each batch."""
        # Coarse steps, so that noise causes no redesign; upwards, as too low a plan wastes frames.
        missing = float(f"{1 - known_share:.0e}") if known_share else 1.0
        return cls(_ranks(batch_size, min(max(math.ceil(share * 10), 1), 10)), 1 - missing)


@cache
def _ranks(batch_size: int, tenths: int) -> tuple[float, ...]:
    return tuple(binomial_ranks(batch_size, tenths / 10))


class _Stream:
    """One segment's endless run of batches."""

    def __init__(self, first_batch: int) -> None:
        self.encoder: SegmentEncoder | None = None
        self.degrees: DegreeDistribution | None = None
        self.tuning: Tuning | None = None
        self.is_busy = False
        self.next_batch = first_batch
        self.current: Iterator[tuple[int, int, int, bytes]] = iter(())
        self.plain: Iterator[tuple[int, int, int, bytes]] | None = None


class Fountain:
    def __init__(
        self,
        station: Station,
        manifest: Manifest,
        read_segment: Callable[[int], Bytes],
        failed: Callable[[Exception, float], Any],
    ) -> None:
        self.batches = 0
        self._station, self._manifest = station, manifest
        self._read_segment, self._failed = read_segment, failed
        self._streams: dict[int, _Stream] = {}

    def prepare(self, segment: int, tuning: Tuning, plain: bool = False) -> bool:
        """Load the segment and tune its code, in the background. True once it can be drawn on."""
        stream = self._streams.pop(segment, None)
        if stream is None:
            # A random start keeps the ids of different makers apart.
            stream = _Stream(self._station.rng.randrange(FIRST_CODED_BATCH, _LAST_START))
            if len(self._streams) >= _STREAMS:
                del self._streams[next(iter(self._streams))]
        self._streams[segment] = stream
        if not stream.is_busy and stream.tuning != tuning:
            self._tune(stream, segment, tuning, plain)
        # Batches tuned for another known share would miss the packets that are missing.
        return stream.tuning is not None and _alike(stream.tuning, tuning)

    def _tune(self, stream: _Stream, segment: int, tuning: Tuning, plain: bool) -> None:
        parameters, loaded = code_parameters(self._manifest, segment), stream.encoder

        def work() -> tuple[SegmentEncoder, DegreeDistribution]:
            encoder = loaded or SegmentEncoder(parameters, self._read_segment(segment))
            if not plain:
                encoder.prepare()
            return encoder, design_degrees(tuning.ranks, parameters.packets, tuning.known_share)

        def done(result: tuple[SegmentEncoder, DegreeDistribution], _now: float) -> None:
            stream.encoder, stream.degrees = result
            stream.tuning, stream.is_busy = tuning, False

        stream.is_busy = True
        self._station.submit(work, done, self._failed)

    def keep_only(self, segments: Sequence[int]) -> None:
        self._streams = {s: stream for s, stream in self._streams.items() if s in segments}

    def draw(self, segment: int, plain: bool = False) -> tuple[int, int, int, bytes]:
        """The next packet: its batch, degree, index and payload.

        With `plain`, the segment's own packets in order, of which there are only so many.
        """
        stream = self._streams[segment]
        if plain:
            stream.plain = stream.plain or self._plain_packets(stream, segment)
            return next(stream.plain)
        packet = next(stream.current, None)
        if packet is None:
            assert stream.degrees is not None
            degree = stream.degrees.for_batch(stream.next_batch)
            stream.current = self._packets(stream, stream.next_batch, degree)
            stream.next_batch += 1
            packet = next(stream.current)
        return packet

    def _plain_packets(
        self, stream: _Stream, segment: int
    ) -> Iterator[tuple[int, int, int, bytes]]:
        for batch in range(
            -(-self._manifest.layout.packets_in(segment) // self._manifest.batch_size)
        ):
            yield from self._packets(stream, batch, SYSTEMATIC)

    def _packets(
        self, stream: _Stream, batch: int, degree: int
    ) -> Iterator[tuple[int, int, int, bytes]]:
        assert stream.encoder is not None
        self.batches += 1
        rows, size = stream.encoder.batch(batch, degree).tobytes(), self._manifest.packet_size
        return iter(
            [(batch, degree, at // size, rows[at : at + size]) for at in range(0, len(rows), size)]
        )


def _alike(old: Tuning, new: Tuning) -> bool:
    return 1 - new.known_share >= (1 - old.known_share) / 2
