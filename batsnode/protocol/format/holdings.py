"""Holdings on the wire: runs of consecutive batches, each with its rank and its bitmap."""

from collections.abc import Iterator, Mapping
from typing import Final

from batsnode.protocol.format.messages import BatchRun, Holdings

_BRIDGED_GAP: Final = 8
"""Missed batches up to this many are listed as empty, which is news too."""
_RUN_OVERHEAD: Final = 9
_HOLDINGS_OVERHEAD: Final = 8


def _record_bytes(batch_size: int) -> int:
    return 1 + -(-batch_size // 8)


def pack_holdings(
    segment: int, batches: Mapping[int, tuple[int, int]], batch_size: int, first: int, later: int
) -> list[Holdings]:
    """`batches` gives rank and bitmap. The first part fits in `first` bytes, others in `later`."""
    width = _record_bytes(batch_size)
    parts, room, previous = [Holdings(segment, [])], first - _HOLDINGS_OVERHEAD, None
    for batch in sorted(batches):
        rank, bitmap = batches[batch]
        record = bytes([rank]) + bitmap.to_bytes(width - 1)
        gap = _BRIDGED_GAP + 1 if previous is None else batch - previous - 1
        previous = batch
        if gap <= _BRIDGED_GAP and (gap + 1) * width <= room:
            parts[-1].runs[-1].records += bytes(gap * width) + record
            room -= (gap + 1) * width
            continue
        if _RUN_OVERHEAD + width > room:
            parts.append(Holdings(segment, []))
            room = later - _HOLDINGS_OVERHEAD
        parts[-1].runs.append(BatchRun(batch, record))
        room -= _RUN_OVERHEAD + width
    return parts


def unpack_holdings(holdings: Holdings, batch_size: int) -> Iterator[tuple[int, int, int]]:
    """Batch, rank and bitmap."""
    width, mask = _record_bytes(batch_size), (1 << batch_size) - 1
    for run in holdings.runs:
        for offset in range(len(run.records) // width):
            record = run.records[offset * width : (offset + 1) * width]
            yield run.first + offset, min(record[0], batch_size), int.from_bytes(record[1:]) & mask
