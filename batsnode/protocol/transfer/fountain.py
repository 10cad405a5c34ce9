"""Fresh batches, made by whoever holds a whole segment: the source, or a peer that has decoded."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Final, NamedTuple

from batsnode.codec import (
    SYSTEMATIC,
    DegreeDistribution,
    SegmentEncoder,
    design_degrees,
    universal_degrees,
)
from batsnode.protocol.ports import Bytes
from batsnode.protocol.station import Station
from batsnode.protocol.transfer.catalogue import Catalogue

FIRST_CODED_BATCH: Final = 1 << 20
_LAST_START: Final = (1 << 32) - (1 << 24)
_LOADED: Final = 3
"""Segments in memory: the one on the air, the next, and one that a laggard needs."""


class Packets(NamedTuple):
    """Of one batch, in order."""

    batch: int
    degree: int
    first: int
    """The index of the first."""
    payloads: memoryview


@dataclass(frozen=True)
class Recipe:
    """What kind of batches to make."""

    is_plain: bool = False
    """The segment's own packets, uncoded, of which there are only so many."""
    known_share: float = 0.0
    """The most that a listener has from such packets."""
    best_share: float = 1.0
    """The most of a batch that a listener can come to hold. Less makes decoding faster."""
    ranks: tuple[float, ...] = ()
    """The paper's degrees, designed for this distribution of ranks. Else ones that suit anybody."""

    def serves(self, wanted: "Recipe") -> bool:
        return (
            self.best_share >= wanted.best_share
            and replace(wanted, best_share=self.best_share) == self
        )


@dataclass
class _Spring:
    """One segment's endless run of batches."""

    batch_ids: Iterator[int]
    encoder: SegmentEncoder | None = None
    recipe: Recipe | None = None
    degrees: DegreeDistribution | None = None
    is_busy: bool = False
    plain_ids: Iterator[int] = field(default_factory=count)
    rest: Packets | None = None
    """What is left of the current batch."""


class Fountain:
    def __init__(
        self, station: Station, catalogue: Catalogue, read: Callable[[int], Bytes]
    ) -> None:
        self.batches = 0
        self.error: Exception | None = None
        """Why a segment could not be read. The owner looks after each job."""
        self._station, self._catalogue, self._read = station, catalogue, read
        self._springs: dict[int, _Spring] = {}

    def prepare(self, segment: int, recipe: Recipe) -> bool:
        """Load the segment in the background. True once it can be drawn on."""
        spring = self._springs.pop(segment, None)
        if spring is None:
            # A random start keeps the ids of different makers apart.
            spring = _Spring(count(self._station.rng.randrange(FIRST_CODED_BATCH, _LAST_START)))
            if len(self._springs) >= _LOADED:
                del self._springs[next(iter(self._springs))]
        self._springs[segment] = spring
        if not spring.is_busy and spring.recipe != recipe:
            self._load(spring, segment, recipe)
        # Batches for better listeners do meanwhile: they cost time to decode, but no frames.
        return spring.recipe is not None and spring.recipe.serves(recipe)

    def _load(self, spring: _Spring, segment: int, recipe: Recipe) -> None:
        code, loaded, read = self._catalogue.code(segment), spring.encoder, self._read

        def work() -> tuple[SegmentEncoder, DegreeDistribution]:
            encoder = loaded or SegmentEncoder(code, read(segment))
            if not recipe.is_plain:
                encoder.prepare()
            if recipe.ranks:
                return encoder, design_degrees(recipe.ranks, code.packets)
            return encoder, universal_degrees(
                code.batch_size, code.packets, recipe.known_share, recipe.best_share
            )

        def done(result: tuple[SegmentEncoder, DegreeDistribution], _now: float) -> None:
            spring.encoder, spring.degrees = result
            spring.recipe, spring.is_busy = recipe, False

        def failed(error: Exception, _now: float) -> None:
            self.error = error

        spring.is_busy = True
        self._station.submit(work, done, failed)

    def release(self, below: float = math.inf) -> None:
        self._springs = {index: s for index, s in self._springs.items() if index >= below}

    def draw(self, segment: int, packets: int) -> Iterator[Packets]:
        spring = self._springs[segment]
        assert spring.encoder
        size = spring.encoder.parameters.packet_size
        while packets:
            batch, degree, first, payloads = spring.rest or self._next_batch(spring)
            taken = min(packets, len(payloads) // size)
            packets, rest = packets - taken, payloads[taken * size :]
            spring.rest = Packets(batch, degree, first + taken, rest) if rest else None
            yield Packets(batch, degree, first, payloads[: taken * size])

    def _next_batch(self, spring: _Spring) -> Packets:
        assert spring.encoder and spring.degrees and spring.recipe  # noqa: PT018
        code = spring.encoder.parameters
        batch = next(spring.plain_ids) if spring.recipe.is_plain else code.packets
        degree, packets = SYSTEMATIC, min(code.packets - batch * code.batch_size, code.batch_size)
        if packets <= 0:
            batch = next(spring.batch_ids)
            degree, packets = spring.degrees.for_batch(batch), code.batch_size
        self.batches += 1
        return Packets(batch, degree, 0, spring.encoder.batch(batch, degree)[:packets].ravel().data)
