"""A peer's copy of one transfer: segments are collected, journalled, solved and verified.

Only a few segments are in memory. The others that are partly there wait in their journals, so a
peer that falls behind keeps all that it hears, and the group need not wait for it.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Final

from batsnode.codec.scratch import Scratch
from batsnode.errors import StorageError
from batsnode.protocol import events
from batsnode.protocol.format import wire
from batsnode.protocol.format.manifest import hash_segment
from batsnode.protocol.format.messages import HASHES_PER_PAGE
from batsnode.protocol.format.rows import Part
from batsnode.protocol.limits import OPEN_SEGMENTS
from batsnode.protocol.ports import Download
from batsnode.protocol.station import ignore
from batsnode.protocol.timers import Timer
from batsnode.protocol.transfer.recipes import LARGE_SEGMENT
from batsnode.protocol.transfer.segment import OpenSegment
from batsnode.protocol.transfer.transfer import Transfer

_JOURNAL_SECONDS: Final = 0.2
_BRIEF_SECONDS: Final = 1.5
_MAX_ATTEMPTS: Final = 8
_PARTS: Final = 2 * OPEN_SEGMENTS
_UNKNOWN: Final = 0xFFFF


class Collector:
    def __init__(self, transfer: Transfer, download: Download) -> None:
        self.open: dict[int, OpenSegment] = {}
        """The one that was asked for last stands last."""
        self._stored = set(download.hashes)
        """Those from `_floor` on. All below it are stored."""
        self.path = download.delivered
        self.is_delivering = False
        self.fault: Exception | None = None
        """Why it cannot go on. The owner looks after each job."""
        self.changes = 0
        """Rises when a segment is verified or discarded."""
        self._transfer, self._download = transfer, download
        self._catalogue = transfer.catalogue
        self._is_stream = transfer.manifest.is_stream
        self._shelved: dict[int, Part] = {}
        self._loading: set[int] = set()
        self._decodable: dict[int, events.Decodable] = {}
        """Each is emitted once solving has borne it out."""
        self._solving: set[int] = set()
        self._scratch = Scratch()
        self._kept: OpenSegment | None = None
        """The paper's peers go on recoding a segment after they have decoded it."""
        self._attempts: Counter[int] = Counter()
        self._stored_packets = sum(map(self._catalogue.packets_in, self._stored))
        self._floor = self._latest = 0
        transfer.catalogue.learn(download.hashes)

    def restore(self, journal: Mapping[int, Sequence[bytes] | None], now: float) -> int:
        """Replay what an earlier run left, as far as it has been read. Returns the packets held."""
        for index, records in journal.items():
            if index not in self._catalogue or self.holds(index):
                continue
            if records is None:
                self._shelved[index] = Part(index, self._catalogue.packets_in(index))
            elif segment := self.segment_for(index):
                self._replay(segment, records, now)
        return self.held()

    def _replay(self, segment: OpenSegment, records: Sequence[bytes], now: float) -> None:
        had_need = segment.need
        for record in records:
            try:
                segment.add(wire.unpack_data(record)[2], 0)
            except ValueError:
                self._transfer.station.dropped["malformed"] += 1
        if had_need and not segment.need:
            self.on_decodable(segment, now)

    @property
    def is_busy(self) -> bool:
        return self.is_delivering or bool(self._solving)

    def held(self, whole_segments_only: bool = False) -> int:
        held = self._stored_packets
        for index in {*self.open, *self._shelved}:
            need = self._need(index)
            if index in self._catalogue and not (need and whole_segments_only):
                held += self._catalogue.packets_in(index) - need
        return held

    def holds(self, index: int) -> bool:
        return index < self._floor or index in self._stored or self.path is not None

    @property
    def is_whole(self) -> bool:
        return self._catalogue.is_complete and next(self._unstored(), None) is None

    def _need(self, index: int) -> int:
        known = [place[index].need for place in (self.open, self._shelved) if index in place]
        return min(known) if known else self._packets_in(index)

    def _packets_in(self, index: int) -> int:
        return self._catalogue.packets_in(index) if index in self._catalogue else _UNKNOWN

    def _part(self, index: int) -> Part:
        if self.holds(index):
            return Part(index, 0)
        if index in self.open and self.open[index].need == self._need(index):
            return self.open[index].part()
        blank = Part(index, self._packets_in(index), fresh_only=self._attempts[index] > 0)
        return self._shelved.get(index, blank)

    def parts(self) -> list[Part]:
        """The segments that it has room for, and the one on the air. A slow disk makes them few."""
        indexes = {*self._window(), *self.open, *self._stored.intersection([self._latest])}
        return [self._part(index) for index in sorted(indexes) if index >= self.lowest_wanted][
            :_PARTS
        ]

    def _window(self) -> list[int]:
        return list(islice(self._unstored(), OPEN_SEGMENTS))

    def _unstored(self) -> Iterator[int]:
        while self._floor in self._stored:
            self._stored.remove(self._floor)
            self._floor += 1
        end = self._catalogue.count + OPEN_SEGMENTS * (not self._catalogue.is_complete)
        return (index for index in range(self._floor, end) if index not in self._stored)

    @property
    def lowest_wanted(self) -> int:
        """A stream's source forgets what lies below, so there only a verified segment counts."""
        wanted = (i for i in self._unstored() if self._is_stream or self._need(i))
        return next(wanted, self._catalogue.count)

    def held_segment(self, index: int) -> OpenSegment | None:
        return self._kept if self._kept and self._kept.index == index else self.open.get(index)

    def recodable(self, index: int) -> OpenSegment | None:
        """None while it is being read from its journal."""
        segment = self.segment_for(index)
        return None if index in self._loading else segment

    def segment_for(self, index: int) -> OpenSegment | None:
        """Where a packet of this segment goes, if anywhere."""
        if self.holds(index):
            return self.held_segment(index)
        segment = self.open.pop(index, None)
        if segment is None:
            if self._is_stream and index not in self._window():
                return None  # There is no journal to wait in.
            if len(self.open) >= OPEN_SEGMENTS and not self._shelve_one():
                return None
            segment = OpenSegment(self._catalogue.code(index), index, self._attempts[index] > 0)
            self._transfer.timers.by(Timer.STORE, -math.inf)
            if index in self._shelved:
                self._load(segment)
        self.open[index], self._latest = segment, index
        return segment

    def _shelve_one(self) -> bool:
        index = next((i for i, s in self.open.items() if s.need and i not in self._loading), None)
        if index is not None:
            self._journal(self.open[index])
            self._shelved[index] = self.open.pop(index).part()
        return index is not None

    def _load(self, segment: OpenSegment) -> None:
        download = self._download

        def done(records: Sequence[bytes], now: float) -> None:
            self._loading.discard(segment.index)
            self._shelved.pop(segment.index, None)
            if segment.index in self.open:
                self._replay(segment, records, now)

        self._loading.add(segment.index)
        self._transfer.station.submit(
            lambda: download.journalled().get(segment.index, ()), done, self._fail
        )

    def on_decodable(self, segment: OpenSegment, now: float) -> None:
        transfer, size = self._transfer, self._transfer.manifest.batch_size
        counts = Counter(segment.decoder.ranks().values())
        counts[0] += segment.log.missed_batches()
        self._decodable[segment.index] = events.Decodable(
            time=now,
            transfer=transfer.label,
            segment=segment.index,
            packets=segment.packets,
            innovative=segment.innovative,
            overhead=segment.innovative / segment.packets - 1,
            rank_counts=[counts[rank] for rank in range(size + 1)],
            inactivations=0,
            transmissions=transfer.air.frames,
        )
        transfer.timers.set(Timer.STORE, now)

    def missing_page(self) -> int | None:
        unknown = (
            index
            for index in self.open
            if index not in self._catalogue.hashes and not self._is_stream
        )
        return min((index // HASHES_PER_PAGE for index in unknown), default=None)

    def advance(self, now: float) -> None:
        """Start whatever work is ready."""
        for index, segment in self.open.items():
            is_ready = not segment.need and index in self._catalogue.hashes
            if is_ready and index not in self._solving and index not in self._loading:
                self._solve(segment)
        if self.is_whole and not (self.path or self.is_delivering):
            self.is_delivering, self._scratch = True, Scratch()
            self._transfer.station.submit(self._download.deliver, self._on_delivered, self._fail)
        air = self._transfer.air
        for segment in self.open.values():
            # On a fast link a segment is whole before its journal would be worth the writing.
            is_brief = LARGE_SEGMENT <= segment.packets < _BRIEF_SECONDS / air.tick
            is_filling = segment.index == self._latest and now - air.heard_at < _JOURNAL_SECONDS
            if not (is_brief and is_filling):
                self._journal(segment)
        if self.open:
            self._transfer.timers.set(Timer.STORE, now + _JOURNAL_SECONDS)

    def _journal(self, segment: OpenSegment) -> None:
        records, segment.unjournalled = segment.unjournalled, []
        if records and segment.index not in self._solving and not self._is_stream:
            self._submit(partial(self._download.append, segment.index, records))

    def close(self) -> None:
        for segment in self.open.values():
            self._journal(segment)
        self.open, self._kept, self._scratch = {}, None, Scratch()
        self._transfer.station.submit(self._download.close, ignore, ignore)

    def _solve(self, segment: OpenSegment) -> None:
        expected, download = self._catalogue.hashes[segment.index], self._download
        scratch = self._scratch

        def work() -> bool | None:
            if segment.decoder.need:
                return None
            data = segment.decoder.solve(scratch)
            if hash_segment(data) != expected:
                download.discard(segment.index)
                return False
            download.store_segment(segment.index, data, expected)
            return True

        self._solving.add(segment.index)
        self._transfer.station.submit(work, partial(self._on_solved, segment), self._fail)

    def _on_solved(self, segment: OpenSegment, matches: bool | None, now: float) -> None:
        self._solving.discard(segment.index)
        if segment.index not in self.open:
            return
        self.changes += 1
        if matches is None:
            segment.recount()
            if not segment.need:
                self.on_decodable(segment, now)
            return
        del self.open[segment.index]
        event = replace(
            self._decodable.pop(segment.index), inactivations=segment.decoder.inactivations
        )
        self._transfer.station.events.append(event)
        if matches:
            self._stored.add(segment.index)
            self._stored_packets += segment.packets
            self._kept = None if self._transfer.terms.informed else segment
        else:
            self._on_mismatch(segment.index, now)

    def _on_mismatch(self, index: int, now: float) -> None:
        self._attempts[index] += 1
        fault = f"segment {index} failed its hash"
        cure = "something on the network damages or forges frames; use --key-file"
        if self._attempts[index] >= _MAX_ATTEMPTS:
            self.fault = StorageError(f"{fault} {_MAX_ATTEMPTS} times: {cure}")
            return
        self._transfer.station.notice("corrupt", f"{fault} and is collected again: {cure}", now)
        self._catalogue.doubt(index, self.holds)

    def _on_delivered(self, path: str, now: float) -> None:
        self.path, self.is_delivering = path, False

    def _submit(self, work: Callable[[], None]) -> None:
        self._transfer.station.submit(work, ignore, self._fail)

    def _fail(self, error: Exception, now: float) -> None:
        self.fault, self.is_delivering = error, False
