"""The bodies of control frames, as MessagePack arrays. They carry state, never changes."""

from enum import IntEnum
from typing import Annotated, Final

import msgspec
from msgspec import Meta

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
MAX_LISTED: Final = 96
"""Ids in each of a beacon's lists."""
WHOLE: Final = 10_000
"""Shares and probabilities travel as so many parts of this."""

U16 = Annotated[int, Meta(ge=0, lt=1 << 16)]
U32 = Annotated[int, Meta(ge=0, lt=1 << 32)]
U63 = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
Share = Annotated[int, Meta(ge=0, le=WHOLE)]
Name = Annotated[str, Meta(max_length=limits.MAX_NODE_NAME_BYTES)]
Reason = Annotated[str, Meta(max_length=limits.MAX_REASON_BYTES)]


class Message(msgspec.Struct, array_like=True):
    pass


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
        return Manifest(*msgspec.structs.astuple(self)[:10], features=self.features)  # type: ignore[misc]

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
        if segments <= HASHES_PER_PAGE and hash_root([self.hashes]) != self.root:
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


class State(IntEnum):
    ASKING = 0
    RECEIVING = 1
    COMPLETE = 2
    FAILED = 3


class Entry(Message):
    """What the group knows of one peer. Only that peer raises `version`."""

    node: U32
    version: U16
    state: State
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
    busy: bool = False
    """It waits for its own disk, not for data."""

    @property
    def is_final(self) -> bool:
        return self.state >= State.COMPLETE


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
    hunger: Hunger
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


class Survey(Message):
    """What the reporter and its neighbours hold together, of the segment in phase 1."""

    segment: U16
    peers: U16
    rank: U32
    coverage: Share
    """The share of the source's frames that reaches any of them."""


class BatchRun(Message):
    """Consecutive batches: for each a byte of rank, then a bitmap of its fresh packets."""

    first: U32
    records: bytes


class Holdings(Message):
    segment: U16
    runs: list[BatchRun]


class Report(Message):
    """A peer's whole state, and what it passes on about others."""

    runs: Annotated[list[U63], Meta(min_length=1, max_length=limits.SOURCE_RUNS)]
    """The source runs that it answers, the newest last."""
    closed: bool
    own: Entry
    wants: Annotated[list[Want], Meta(max_length=2 * limits.OPEN_SEGMENTS)]
    links: list[Heard]
    all_links: bool
    survey: Survey | None = None
    holdings: Holdings | None = None
    others: list[Entry] = []


class Beacon(Message):
    """The source's word when it has no data to send."""

    run: U63
    closed: bool
    acknowledged: list[U32]
    missing: list[U32]
    """Peers whose end it still waits for."""
    reason: Reason = ""
    """Why it gave up, if the fault is its own."""
    stalled: list[Entry] = []
    """Passed on for feeders that hear only the source."""


_KINDS: Final[dict[type[Message], int]] = {
    Announcement: wire.ANNOUNCEMENT,
    Ask: wire.ASK,
    Beacon: wire.BEACON,
    Holdings: wire.HOLDINGS,
    Report: wire.REPORT,
}
_DECODERS: Final = {kind: msgspec.msgpack.Decoder(shape) for shape, kind in _KINDS.items()}


def kind_of(message: Message) -> int:
    return _KINDS[type(message)]


def pack_message(message: Message) -> bytes:
    return msgspec.msgpack.encode(message)


def unpack_message(control: wire.Control) -> Message:
    if control.kind not in _DECODERS or len(control.body) > MAX_BODY:
        raise MalformedFrame("unknown kind, or too long")
    try:
        message = _DECODERS[control.kind].decode(control.body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise MalformedFrame(str(error)) from None
    if isinstance(message, Announcement):
        message.check(control.transfer)
    if isinstance(message, Report) and message.own.node != control.sender:
        raise MalformedFrame("the report is another node's")
    return message


def clip_text(text: str, octets: int) -> str:
    return text.encode(errors="replace")[:octets].decode(errors="ignore")


def to_share(fraction: float) -> int:
    return round(WHOLE * min(max(fraction, 0.0), 1.0))
