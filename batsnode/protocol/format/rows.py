"""The map on the wire: one row for each node, and the turn. Both travel inside `Gossip`."""

import struct
from collections.abc import Iterable
from typing import Annotated, Final, NamedTuple

from msgspec import Meta

from batsnode.protocol import limits
from batsnode.protocol.format.messages import U16, U32, Message

Percent = Annotated[int, Meta(ge=0, le=255)]

SOURCE: Final = 1
RELEASE_1: Final = 2
"""A neighbour wrote the row for a node that cannot, and that takes no turn."""
CLOSED: Final = 4
"""The source listens no more. It opens again if a latecomer appears before it has left."""

MAX_LINKS: Final = 12
"""A row names the senders heard most. That keeps the map small in a large group."""

MAX_ABSENT: Final = 4

_LINK: Final = struct.Struct("!IBBH")
_SAMPLES_A_STEP: Final = 4


class Inbound(NamedTuple):
    """How a row's node hears one sender."""

    quality: float
    """The share of its frames that arrive."""
    samples: int
    """The data frames behind that figure. With none it is a hope, from control frames."""
    sequence: int
    """The sender's last frame that the row takes into account."""


def pack_links(links: Iterable[tuple[int, Inbound]]) -> bytes:
    return b"".join(
        _LINK.pack(node, round(255 * quality), min(samples // _SAMPLES_A_STEP, 255), sequence)
        for node, (quality, samples, sequence) in links
    )


def unpack_links(packed: bytes) -> dict[int, Inbound]:
    whole = packed[: min(len(packed) // _LINK.size, MAX_LINKS) * _LINK.size]
    return {
        node: Inbound(quality / 255, steps * _SAMPLES_A_STEP, sequence)
        for node, quality, steps, sequence in _LINK.iter_unpack(whole)
    }


class Yield(Message):
    """What a recoder's latest packets were worth to the peer that reports this."""

    recoder: U32
    new: Percent
    need_then: U16
    """The recoder's own need at the time."""


class Part(Message):
    """Where a peer stands in one segment."""

    segment: U32
    need: U16
    """Packets. 0: it holds the segment. 65535: all, of a segment that it has yet to hear of."""
    fresh: U16 = 0
    """The fresh packets that it has heard."""
    pool: U32 = 0
    """The fresh packets that it could have heard, less those that were lost for everybody."""
    plain: U16 = 0
    """The packets that it has from systematic batches."""
    useful: Percent = 100
    """The chance that what it recodes is new to its neighbours, when it last looked."""
    need_then: U16 = 0
    """Its need at that look."""
    fresh_only: bool = False
    """The segment has failed its hash here, so it takes no recoded packets."""
    yields: Annotated[tuple[Yield, ...], Meta(max_length=MAX_LINKS)] = ()
    """Of the recoders that have had little for it."""


class Burst(Message):
    """Data frames that a node has sent in a row."""

    segment: U32
    last: U16
    """The sequence number of the last."""
    frames: U16
    is_fresh: bool


def micros(seconds: float) -> int:
    """A clock's reading as it travels."""
    return round(seconds * 1e6) % (1 << 32)


def micros_between(earlier: int, later: int) -> int:
    return (later - earlier + (1 << 31)) % (1 << 32) - (1 << 31)


class Gap(Message):
    """Between two data frames that were heard one after the other."""

    before: U16
    after: U16
    micros: U32


class Echo(Message):
    """When a frame arrived, for its sender's control of the rate."""

    sender: U32
    sequence: U16
    micros: U32
    """By the listener's clock."""
    quickest: U32 | None = None
    """The least that its clock was ahead of the sender's in a report. None if it has heard none."""
    gap: Gap | None = None
    """The longest of late."""


class Row(Message):
    """What the plan has to know of one node."""

    node: U32
    version: U16
    flags: U16
    sequence: U16
    """Of the node's last frame before this row."""
    lowest: U32
    """It holds all segments below this one."""
    parts: Annotated[list[Part], Meta(max_length=2 * limits.OPEN_SEGMENTS)]
    """The segments that it has room for."""
    links: bytes
    bursts: Annotated[tuple[Burst, ...], Meta(max_length=8)] = ()
    echo: Echo | None = None
    page: U16 | None = None
    """A page of hashes that it lacks."""
    carried: U32 = 0
    """Kbit/s that the air carries of its frames, if that is known."""


class Turn(Message):
    """Who may send data. The highest (number, holder, beat) stands."""

    number: U32
    holder: U32
    """0: nobody, so any node may take it."""
    beat: U32
    """0 until the holder has accepted. It rises whenever the holder speaks."""
    rate: Annotated[int, Meta(ge=1, le=10**12)]
    """Bit/s: what the last sender found the air to carry."""
    absent: Annotated[tuple[tuple[U32, U16], ...], Meta(max_length=MAX_ABSENT)] = ()
    """Nodes that did not answer, each with the version of its row. A later row clears it."""
    recodings: Percent = 0
    """Turns that have gone to peers in need since `decoded` last rose."""
    passes: Percent = 0
    """Turns in a row in which nothing was sent."""
    decoded: U32 = 0
    """Segments that the group holds, summed over its nodes."""
    is_first_search: bool = False
    """No sender has met a queue yet, so the next goes on doubling the rate."""
