"""Frames: the common header and the three kinds of data. docs/wire-format.md is the reference."""

import struct
import zlib
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Final

import msgspec

from batsnode.codec.compiled import compiled

MAGIC: Final = 0xBA
VERSION: Final = 1
SEALED: Final = 0x80
PREAMBLE: Final = bytes((MAGIC, VERSION))

FRESH: Final = 1
RECODED: Final = 2
QUEUED: Final = 3
ANNOUNCEMENT: Final = 4
REPORT: Final = 5
BEACON: Final = 6
PROBE: Final = 7
ASK: Final = 8
HOLDINGS: Final = 9

FROM_SOURCE: Final = 0x80
REPORT_NOW: Final = 0x80
PHASE_ONE_WORTH: Final = 255
MOST_WORTH: Final = 250
"""Release 1 bids for the air with these, and is quiet while it hears a higher one."""
MANY_LEFT: Final = 255

HEADER: Final = struct.Struct("!2sBIIH")
SENDER: Final = slice(7, 11)
_SEQUENCE: Final = slice(11, 13)
_INDEX: Final = 21
_LEFT: Final = 23
FRESH_HEADER: Final = struct.Struct("!2sBIIHHIHBBBH")
RECODED_HEADER: Final = struct.Struct("!2sBIIHHIHBBB")
_QUEUED_HEADER: Final = struct.Struct("!2sBIIHHIHBH")
CHECKSUM_BYTES: Final = 4

# One byte says a need: exactly up to 64, then in steps of 3 %.
_NEEDS: Final = [*range(64), *(round(64 * 1.03**step) for step in range(192))]


class MalformedFrame(ValueError):
    """The other side's error, never ours."""


class Data(msgspec.Struct, gc=False):
    """A coded packet. Fields that its kind does not carry are zero."""

    kind: int
    from_source: bool
    sender: int
    segment: int
    batch: int
    degree: int
    body: bytes
    """The payload; unless fresh, the M coefficients come first."""
    index: int = 0
    """Fresh: its place in the batch."""
    worth: int = 0
    """The sender's bid for the air."""
    left: int = 0
    """Frames of phase 1 still to come, this one included."""
    asked: int = 0
    """The tag of a peer that the sender believes to be in need."""
    report_now: bool = False
    rank: int = 0
    """The sender's rank in this batch."""
    need: int = 0
    """The packets that the sender lacks; in a queued frame only 1 for some and 0 for none."""
    earlier: Sequence[bytes] = ()
    """Fresh frames of the same batch that arrived just before it, and are handled with it."""


def tag_of(node: int) -> int:
    """A node id in 16 bits, never zero."""
    return node % 0xFFFF + 1


def pack_data(transfer: int, sequence: int, data: Data) -> bytes:
    kind = data.kind | FROM_SOURCE * data.from_source
    head = (
        PREAMBLE,
        kind,
        transfer,
        data.sender,
        sequence,
        data.segment & 0xFFFF,
        data.batch,
        data.degree,
    )
    if data.kind == FRESH:
        index = data.index | REPORT_NOW * data.report_now
        left = min(data.left, MANY_LEFT)
        return FRESH_HEADER.pack(*head, index, data.worth, left, data.asked) + data.body
    if data.kind == RECODED:
        need = min(bisect_left(_NEEDS, data.need), 255)
        return RECODED_HEADER.pack(*head, data.rank, data.worth, need) + data.body
    return _QUEUED_HEADER.pack(*head, data.need > 0, data.asked) + data.body


@compiled
def frames_like(header: bytes, payloads: memoryview, size: int, left: int, /) -> list[bytes]:
    """A fresh frame for each payload. Sequence and index count up from the header, `left` down."""
    sequence, frames = int.from_bytes(header[_SEQUENCE]), []
    for n in range(len(payloads) // size):
        frame = bytearray(header) + payloads[n * size : (n + 1) * size]
        frame[_SEQUENCE] = (sequence + n & 0xFFFF).to_bytes(2)
        frame[_INDEX] += n
        frame[_LEFT] = min(max(left - n, 0), MANY_LEFT)
        frames.append(bytes(frame))
    return frames


@compiled
def runs_in(frames: Iterable[bytes], /) -> list[list[bytes]]:
    """Fresh frames of one batch that arrived in order are a run. Any other frame stands alone."""
    runs: list[list[bytes]] = []
    for frame in frames:
        if runs and _follows(frame, runs[-1][-1]):
            runs[-1].append(frame)
        else:
            runs.append([frame])
    return runs


def _follows(frame: bytes, before: bytes) -> bool:
    """Whether the last one's header can speak for both."""
    if len(frame) != len(before) or len(frame) <= FRESH_HEADER.size:
        return False
    sent_since = int.from_bytes(frame[_SEQUENCE]) - int.from_bytes(before[_SEQUENCE])
    return (
        frame.startswith(PREAMBLE)
        and frame[2] & ~FROM_SOURCE == FRESH
        and frame.startswith(before[: _SEQUENCE.start])
        and frame[_SEQUENCE.stop : _INDEX] == before[_SEQUENCE.stop : _INDEX]
        and frame[_INDEX] & REPORT_NOW == before[_INDEX] & REPORT_NOW
        and 0 < frame[_INDEX] - before[_INDEX] == sent_since & 0xFFFF
    )


def sent_before(frame: bytes, earlier: Iterable[bytes]) -> int:
    """A bitmap of a run: bit n stands for the frame that was sent n before its last."""
    last = frame[_INDEX]
    return sum([1 << last - other[_INDEX] for other in earlier])


def indexes_of(run: Iterable[bytes]) -> list[int]:
    return [frame[_INDEX] & ~REPORT_NOW for frame in run]


def unpack_data(frame: bytes) -> tuple[int, int, Data]:
    """The transfer, the sequence number and the packet."""
    try:
        kind = frame[2] & ~FROM_SOURCE
        if kind == FRESH:
            (
                _,
                flags,
                transfer,
                sender,
                sequence,
                segment,
                batch,
                degree,
                index,
                worth,
                left,
                tag,
            ) = FRESH_HEADER.unpack_from(frame)
            return transfer, sequence, Data(
                FRESH, flags > FROM_SOURCE, sender, segment, batch, degree, frame[26:],
                index & ~REPORT_NOW, worth, left, tag, index >= REPORT_NOW,
            )  # fmt: skip
        layout = {RECODED: RECODED_HEADER, QUEUED: _QUEUED_HEADER}[kind]
        _, _, transfer, sender, sequence, segment, batch, degree, *rest = layout.unpack_from(frame)
    except (struct.error, LookupError):
        raise MalformedFrame("not a whole data frame") from None
    data = Data(kind, False, sender, segment, batch, degree, frame[layout.size :])
    if kind == RECODED:
        data.rank, data.worth, data.need = rest[0], rest[1], _NEEDS[rest[2]]
    else:
        data.need, data.asked = rest
    return transfer, sequence, data


class Control(msgspec.Struct):
    """Any other frame, its body still packed."""

    kind: int
    from_source: bool
    transfer: int
    sender: int
    sequence: int
    body: bytes


def pack_control(control: Control) -> bytes:
    kind = control.kind | FROM_SOURCE * control.from_source
    frame = HEADER.pack(PREAMBLE, kind, control.transfer, control.sender, control.sequence)
    frame += control.body
    return frame + zlib.crc32(frame).to_bytes(CHECKSUM_BYTES)


def unpack_control(frame: bytes) -> Control:
    if len(frame) < HEADER.size + CHECKSUM_BYTES:
        raise MalformedFrame("too short")
    checked, checksum = frame[:-CHECKSUM_BYTES], frame[-CHECKSUM_BYTES:]
    if zlib.crc32(checked) != int.from_bytes(checksum):
        raise MalformedFrame("wrong checksum")
    _, kind, transfer, sender, sequence = HEADER.unpack_from(frame)
    body = checked[HEADER.size :]
    return Control(kind & ~FROM_SOURCE, kind >= FROM_SOURCE, transfer, sender, sequence, body)
