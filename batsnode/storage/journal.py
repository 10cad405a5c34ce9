"""A segment's journal: opaque records in checksummed blocks. docs/wire-format.md has the format.

Blocks are only appended, and reading stops at the first that does not check. So whatever a crash
leaves at the end costs those records and nothing before them.
"""

import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from batsnode.storage.limits import MAX_JOURNAL_BYTES
from batsnode.storage.system import write_at

_HEADER = struct.Struct("!7sB32sI")
_MAGIC = b"BATSJNL"
VERSION = 1

_CHECKSUM = struct.Struct("!I")
_BLOCK_RECORDS = 32


def journal_header(digest: bytes, segment: int) -> bytes:
    return _HEADER.pack(_MAGIC, VERSION, digest, segment)


def encode_blocks(records: Sequence[bytes]) -> bytes:
    parts: list[bytes] = []
    for first in range(0, len(records), _BLOCK_RECORDS):
        block = records[first : first + _BLOCK_RECORDS]
        lengths = struct.pack(f"!B{len(block)}I", len(block), *map(len, block))
        body = b"".join((lengths, *block))
        parts += body, _CHECKSUM.pack(zlib.crc32(body))
    return b"".join(parts)


def decode_journal(data: bytes, header: bytes) -> tuple[list[bytes], int]:
    """The records that check, and where they end. Another header's journal has none."""
    if not data.startswith(header):
        return [], 0
    records: list[bytes] = []
    end = len(header)
    for bounds in _blocks(data, end):
        records += (data[start:stop] for start, stop in pairwise(bounds))
        end = bounds[-1] + _CHECKSUM.size
    return records, end


def _blocks(data: bytes, start: int) -> Iterator[list[int]]:
    while start < len(data):
        count = data[start]
        first = start + 1 + 4 * count
        if not count or first > len(data):
            return
        bounds = list(accumulate(struct.unpack_from(f"!{count}I", data, start + 1), initial=first))
        end = bounds[-1]
        if data[end : end + _CHECKSUM.size] != _CHECKSUM.pack(zlib.crc32(data[start:end])):
            return
        yield bounds
        start = end + _CHECKSUM.size


def read_journal(descriptor: int, header: bytes) -> tuple[list[bytes], int]:
    size = min(os.fstat(descriptor).st_size, MAX_JOURNAL_BYTES)
    return decode_journal(os.pread(descriptor, size, 0), header)


def append_journal(
    descriptor: int, header: bytes, end: int | None, records: Sequence[bytes]
) -> int:
    """Write at `end`, or if that is unknown after the last good block. Returns the new end."""
    if end is None:
        _, end = read_journal(descriptor, header)
        os.ftruncate(descriptor, end)
    data = encode_blocks(records) if end else header + encode_blocks(records)
    if end + len(data) > MAX_JOURNAL_BYTES:
        return end
    write_at(descriptor, data, end)
    return end + len(data)
