"""The bodies of control frames, as MessagePack arrays. They carry state, never changes.

The format grows by items at the end of an array, by new values of a number that names a state,
and by new kinds of frame. A reader passes over what it does not know, and a relay passes on the
bytes that it got.
"""

from dataclasses import fields
from enum import IntEnum
from functools import cache
from typing import Annotated, Final, TypeVar

import msgspec
from msgspec import Meta, Raw

from batsnode.codec import MAX_BATCH_SIZE
from batsnode.protocol import limits
from batsnode.protocol.format import wire
from batsnode.protocol.format.manifest import HASH_BYTES, Manifest, hash_root
from batsnode.protocol.format.wire import MalformedFrame
from batsnode.protocol.options import IP_UDP_BYTES, SEAL_BYTES

MAX_BODY: Final = (
    limits.MIN_MTU - IP_UDP_BYTES - SEAL_BYTES - wire.HEADER.size - wire.CHECKSUM_BYTES
)
HASHES_PER_PAGE: Final = 16
WHOLE: Final = 10_000
"""Shares and probabilities travel as so many parts of this."""

U16 = Annotated[int, Meta(ge=0, lt=1 << 16)]
U32 = Annotated[int, Meta(ge=0, lt=1 << 32)]
U63 = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
Share = Annotated[int, Meta(ge=0, le=WHOLE)]
Name = Annotated[str, Meta(max_length=limits.MAX_NODE_NAME_BYTES)]
Reason = Annotated[str, Meta(max_length=limits.MAX_REASON_BYTES)]


class Message(msgspec.Struct, array_like=True, gc=False):
    pass


M = TypeVar("M", bound=Message)


class Terms(Message):
    """One run of a source: what it asks of the group."""

    run: U63
    issued_ms: U63
    rate: Annotated[int, Meta(ge=1, le=10**12)]
    informed: bool
    spare_source: bool
    """The objective is the fewest frames from the source."""
    uplink: bool
    source_loss: Share
    peer_loss: Share
    source_name: Name
    ceiling: U63 | None = None
    """The most bit/s that the group may find, 0 for any. None: the source is of release 1."""


class Announcement(Message):
    """A transfer, and one page of its segments' hashes. Any node may repeat it."""

    name: Annotated[bytes, Meta(min_length=1, max_length=limits.MAX_FILE_NAME_BYTES)]
    size: U63
    root: Annotated[bytes, Meta(min_length=HASH_BYTES, max_length=HASH_BYTES)]
    packet_size: Annotated[int, Meta(ge=1, le=limits.MAX_PACKET_SIZE)]
    batch_size: Annotated[int, Meta(ge=1, le=MAX_BATCH_SIZE)]
    is_directory: bool
    entries: U32
    index_size: U63
    executable: bool
    modified_ns: Annotated[int, Meta(ge=-(1 << 63), le=(1 << 63) - 1)]
    terms: Terms
    whole: bool
    """The sender holds all of it."""
    closed: bool
    """The source has stopped listening."""
    roll_call: U16
    """The source raises this to have the announcement flooded and every peer speak up."""
    page: U16
    hashes: bytes
    features: Annotated[tuple[Name, ...], Meta(max_length=8)] = ()

    def manifest(self) -> Manifest:
        return Manifest(**{field.name: getattr(self, field.name) for field in fields(Manifest)})

    def page_hashes(self) -> dict[int, bytes]:
        first = self.page * HASHES_PER_PAGE
        starts = range(0, len(self.hashes), HASH_BYTES)
        return {first + n: self.hashes[at : at + HASH_BYTES] for n, at in enumerate(starts)}

    def check(self, transfer: int) -> None:
        manifest = self.manifest()
        segments = manifest.layout.segments
        if manifest.transfer != transfer:
            raise MalformedFrame("the announcement is of another transfer")
        if len(self.hashes) != HASH_BYTES * len(page_segments(self.page, segments)):
            raise MalformedFrame("a page of hashes is not whole")
        if self.page and not self.hashes:
            raise MalformedFrame("no such page")
        if manifest.is_stream and self.size:
            raise MalformedFrame("a stream has no size")
        is_checked = segments <= HASHES_PER_PAGE and not manifest.is_stream
        if is_checked and hash_root([self.hashes]) != self.root:
            raise MalformedFrame("the hashes do not match the root")


def page_segments(page: int, segments: int) -> range:
    return range(page * HASHES_PER_PAGE, min((page + 1) * HASHES_PER_PAGE, segments))


class Ask(Message):
    """A request for an announcement: of the header's transfer, or of any if that is zero."""

    page: U16
    attempt: U16
    version: U16
    name: Name
    place: U32
    feeder: U32
    """The node from which it heard of the transfer."""
    hops: U16 = 0
    """How many peers lie between it and one that heard of the transfer first hand."""
    reads_features: bool = False
    """False from release 1, which cannot read an announcement that names any."""


class State(IntEnum):
    ASKING = 0
    RECEIVING = 1
    COMPLETE = 2
    FAILED = 3


class Entry(Message):
    """What the group knows of one peer. Only that peer raises `version`."""

    node: U32
    version: U16
    state: int
    """A `State`. One that is not known here counts as under way."""
    segment: U16
    """The lowest segment of which it needs more; the number of segments if none."""
    held: Share
    loss: Share | None
    name: Name
    place: U32
    """The same after a restart, when `node` is not."""
    acknowledged: bool = False
    """The source has seen this final state."""
    feeder: U32 = 0
    """A stalled peer names a holder that it hears, in case that holder cannot hear it."""
    need: U16 = 0
    """The frames that it asks of the feeder."""
    reason: Reason = ""
    """Why it failed, or what holds it up."""
    busy: bool = False
    """It waits for its own disk, not for data."""
    succeeds: Annotated[tuple[U32, ...], Meta(max_length=limits.EARLIER_LIVES)] = ()
    """Nodes that it has heard of at its own place: itself, before a restart."""
    declined: bool = False
    """It has not failed, but takes no part."""

    @property
    def is_final(self) -> bool:
        return self.state in (State.COMPLETE, State.FAILED)


class Hunger(IntEnum):
    FED = 0
    HUNGRY = 1
    """It hears no data for this segment."""
    STALLED = 2
    """What its neighbours recode has stopped helping."""
    POLLUTED = 3
    """The segment failed its hash, so it takes fresh packets only."""


class Want(Message):
    segment: U16
    need: U16
    """Under the usefulness scheduler 0, for unsaid, until the peer stalls."""
    hunger: int
    plain: Share = 0
    """How much of the segment it has from systematic batches."""


class Heard(Message):
    """How the reporter hears one node."""

    node: U32
    is_source: bool
    heard: U16
    sent: U16
    sequence: U16
    """The last one heard."""
    just_now: bool


class BatchRun(Message):
    """Consecutive batches: for each a byte of rank, then a bitmap of its fresh packets."""

    first: U32
    records: bytes


class Holdings(Message):
    segment: U16
    runs: list[BatchRun]


class Errand(Message):
    """Asks the nodes on the way to speak in turn, so that the news gets from `origin` to `to`."""

    origin: U32
    number: U16
    to: U32
    """0 for everybody."""
    via: U32
    """The node that is to speak next; 0 for all who hear this."""
    wants_answer: bool


class Piece(Message):
    """One segment of a stream. One of length 0 marks the end."""

    segment: U32
    offset: U63
    length: U32
    digest: Annotated[bytes, Meta(min_length=HASH_BYTES, max_length=HASH_BYTES)]


class Gossip(Message):
    """What a node knows of the group. The rows and the turn stay packed until they prove new."""

    rows: list[bytes]
    turn: bytes
    quiet_ms: U32
    """Since anybody last made progress."""
    micros: U32
    """The speaker's clock, which wraps."""
    errands: list[Errand] = []
    announcement: bytes = b""
    abort: Reason = ""
    """Why the source gave up."""
    pieces: Annotated[list[Piece], Meta(max_length=2 * limits.STREAM_WINDOW)] = []


class Report(Message):
    """A peer's whole state, and what it passes on about others."""

    runs: Annotated[list[U63], Meta(min_length=1, max_length=limits.SOURCE_RUNS)]
    """The source runs that it answers, the newest last."""
    closed: bool
    own: Raw
    """Its `Entry`. Entries stay packed, to be passed on as they came."""
    wants: Annotated[list[Want], Meta(max_length=2 * limits.OPEN_SEGMENTS)]
    links: list[Heard]
    all_links: bool
    survey: object = None
    """Only release 1 writes or reads this."""
    holdings: Holdings | None = None
    others: list[Raw] = []
    gossip: Gossip | None = None
    """None from release 1."""


class Beacon(Message):
    """The source's report."""

    run: U63
    closed: bool
    acknowledged: list[U32]
    missing: list[U32]
    """Peers whose end it still waits for."""
    reason: Reason = ""
    """Why it gave up, if the fault is its own."""
    entries: list[Raw] = []
    gossip: Gossip | None = None


_KINDS: Final[dict[type[Message], int]] = {
    Announcement: wire.ANNOUNCEMENT,
    Ask: wire.ASK,
    Beacon: wire.BEACON,
    Holdings: wire.HOLDINGS,
    Report: wire.REPORT,
}
_SHAPES: Final = {kind: shape for shape, kind in _KINDS.items()}
_ITEMS: Final = msgspec.msgpack.Decoder(list[Raw])
_decoder_for = cache(msgspec.msgpack.Decoder)


def kind_of(message: Message) -> int:
    return _KINDS[type(message)]


def pack_message(message: Message) -> bytes:
    return msgspec.msgpack.encode(message)


def unpack(shape: type[M], packed: bytes | Raw) -> M:
    try:
        message: M = _decoder_for(shape).decode(packed)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise MalformedFrame(str(error)) from None
    return message


def unpack_message(control: wire.Control) -> Message | None:
    """None for a kind of a later release."""
    if len(control.body) > MAX_BODY:
        raise MalformedFrame("too long")
    if control.kind not in _SHAPES:
        return None
    message = unpack(_SHAPES[control.kind], control.body)
    if isinstance(message, Announcement):
        message.check(control.transfer)
    if isinstance(message, Report) and unpack(Entry, message.own).node != control.sender:
        raise MalformedFrame("the report is another node's")
    return message


def unpack_enclosed(packed: bytes, transfer: int) -> Announcement:
    """The announcement that gossip carries."""
    announcement = unpack(Announcement, packed)
    announcement.check(transfer)
    return announcement


def amend(shape: type[Message], packed: bytes, **changes: object) -> bytes:
    """Change some items of a packed message and keep the rest, unknown ones included."""
    items: list[object] = [*_ITEMS.decode(packed)]
    items += msgspec.structs.astuple(unpack(shape, packed))[len(items) :]
    for name, value in changes.items():
        items[shape.__struct_fields__.index(name)] = value
    return msgspec.msgpack.encode(items)


def is_newer(version: int, than: int) -> bool:
    """Versions and sequence numbers have 16 bits, and wrap."""
    return 0 < (version - than) & 0xFFFF < 0x8000


def clip_text(text: str, octets: int) -> str:
    return text.encode(errors="replace")[:octets].decode(errors="ignore")


def to_share(fraction: float) -> int:
    return round(WHOLE * min(max(fraction, 0.0), 1.0))
