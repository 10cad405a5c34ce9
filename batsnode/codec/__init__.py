"""A BATS code over GF(2^8). docs/codec.md specifies it.

`Encoder` and `Decoder` are the library. The segment classes are the same code without a packet
format, for a protocol that has its own.
"""

from batsnode.codec.decoder import SegmentDecoder
from batsnode.codec.degrees import (
    DegreeDistribution,
    binomial_ranks,
    design_degrees,
    universal_degrees,
)
from batsnode.codec.encoder import SegmentEncoder
from batsnode.codec.library import Decoder, Encoder
from batsnode.codec.parameters import MAX_BATCH_SIZE, MAX_DEGREE, SYSTEMATIC, CodeParameters

__all__ = [
    "MAX_BATCH_SIZE",
    "MAX_DEGREE",
    "SYSTEMATIC",
    "CodeParameters",
    "Decoder",
    "DegreeDistribution",
    "Encoder",
    "SegmentDecoder",
    "SegmentEncoder",
    "binomial_ranks",
    "design_degrees",
    "universal_degrees",
]
