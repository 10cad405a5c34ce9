"""A peer's copy of one transfer: segments are collected, journalled, solved and verified."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice, pairwise
from typing import Final

from batsnode.codec import SYSTEMATIC, SegmentDecoder
from batsnode.protocol import events
from batsnode.protocol.exchange import Exchange
from batsnode.protocol.format import wire
from batsnode.protocol.format.manifest import hash_segment
from batsnode.protocol.format.messages import HASHES_PER_PAGE, WHOLE, page_segments
from batsnode.protocol.fountain import code_parameters
from batsnode.protocol.limits import OPEN_SEGMENTS
from batsnode.protocol.ports import Download
from batsnode.protocol.schedulers.base import BatchLog
from batsnode.protocol.schedulers.informed import InformedQueue
from batsnode.protocol.schedulers.usefulness import UsefulnessQueue
from batsnode.protocol.station import ignore

_JOURNAL_SECONDS: Final = 0.2
_MAX_ATTEMPTS: Final = 8


class OpenSegment:
    """A segment in memory."""

    def __init__(self, exchange: Exchange, index: int, fresh_only: bool) -> None:
        manifest, terms = exchange.manifest, exchange.terms
        self.index = index
        self.packets = self.need = manifest.layout.packets_in(index)
        self.fresh_only = fresh_only
        self.decoder = SegmentDecoder(code_parameters(manifest, index))
        self.log = BatchLog(manifest.batch_size)
        self.paper = UsefulnessQueue(self.log, terms.source_loss / WHOLE, terms.peer_loss / WHOLE)
        self.informed = InformedQueue(self.log, exchange.audience, exchange.station.id, self.paper)
        self.innovative = 0
        self.plain = 0
        self.last_fresh = (0, 0)
        self.phase = 0
        self.phase_one_until = -math.inf
        self.phase_one_frames = 0
        self.unjournalled: list[bytes] = []
        self.is_solving = False

    def add(self, data: wire.Data, lost: int) -> bool:
        """True if the packet is innovative. Raises ValueError if it does not fit the code."""
        log, batch = self.log, data.batch
        if data.kind == wire.FRESH:
            innovative = self.decoder.add_unit(batch, data.degree, data.index, data.body)
            log.fresh[batch] = log.fresh.get(batch, 0) | 1 << data.index
            log.changes += 1
            self.last_fresh = batch, data.index
            if data.degree == SYSTEMATIC:
                self.plain += innovative
        else:
            innovative = self.decoder.add_coded(batch, data.degree, data.body)
            if innovative and batch not in log.fresh:
                log.fresh[batch] = 0
                log.changes += 1
            if data.kind == wire.RECODED:
                self.informed.on_recoded(data, innovative, lost)
        if innovative and self.need:
            self.innovative += 1
            self.need = self.decoder.need
        return innovative


class Collector:
    def __init__(
        self,
        exchange: Exchange,
        download: Download,
        changed: Callable[[float], None],
        failed: Callable[[str, float], None],
    ) -> None:
        self.open: dict[int, OpenSegment] = {}
        self.stored = set(download.hashes)
        self.kept: OpenSegment | None = None
        """The paper's peers go on recoding a segment after they have decoded it."""
        self.path = download.delivered
        self.attempts: Counter[int] = Counter()
        self.is_delivering = False
        self._exchange, self._download = exchange, download
        self._layout = exchange.manifest.layout
        self._changed, self._failed = changed, failed
        self._stored_packets = sum(map(self._layout.packets_in, self.stored))
        self._floor = 0
        self._journal_at = -math.inf
        self.lowest_wanted = self._find_lowest_wanted()
        exchange.hashes.update(download.hashes)

    def restore(self, journal: Mapping[int, Sequence[bytes]], now: float) -> int:
        """Replay an earlier run's frames. Returns the packets held."""
        for index in sorted(journal):
            segment = self.segment_for(index) if index < self._layout.segments else None
            for record in journal[index] if segment else ():
                try:
                    segment.add(wire.unpack_data(record)[2], 0)  # type: ignore[union-attr]
                except ValueError:
                    self._exchange.station.dropped["malformed"] += 1
            if segment and not segment.need:
                self.on_decodable(segment, now)
        return self.held()

    def held(self, whole_segments_only: bool = False) -> int:
        partial = (s for s in self.open.values() if not (s.need and whole_segments_only))
        return self._stored_packets + sum(s.packets - s.need for s in partial)

    def need(self, index: int) -> int:
        return self.open[index].need if index in self.open else self._layout.packets_in(index)

    def _unstored(self) -> Iterator[int]:
        while self._floor in self.stored:
            self._floor += 1
        return (i for i in range(self._floor, self._layout.segments) if i not in self.stored)

    def _window(self) -> list[int]:
        return list(islice(self._unstored(), OPEN_SEGMENTS))

    def _find_lowest_wanted(self) -> int:
        return next((i for i in self._unstored() if self.need(i)), self._layout.segments)

    def wanted(self) -> list[int]:
        """The segments that this peer needs and has room for. A slow disk holds the source back."""
        return sorted(index for index in {*self._window(), *self.open} if self.need(index))

    def recodable(self, index: int) -> OpenSegment | None:
        return self.kept if self.kept and self.kept.index == index else self.open.get(index)

    def segment_for(self, index: int) -> OpenSegment | None:
        """Where a packet of this segment goes, if anywhere."""
        if self.path or index in self.stored or index in self.open:
            return self.recodable(index)
        if len(self.open) >= OPEN_SEGMENTS:
            furthest = max((i for i, s in self.open.items() if s.need), default=-1)
            if furthest < index or index not in self._window():
                return None
            del self.open[furthest]
            self._submit(lambda: self._download.discard(furthest))
        self.open[index] = OpenSegment(self._exchange, index, self.attempts[index] > 0)
        return self.open[index]

    def on_decodable(self, segment: OpenSegment, now: float) -> None:
        exchange, size = self._exchange, self._exchange.manifest.batch_size
        ranks = segment.decoder.ranks()
        counts = Counter(ranks.values())
        # Batches missed altogether show as short gaps in a maker's ids.
        ids = sorted(ranks)
        counts[0] += sum(b - a - 1 for a, b in pairwise(ids) if b - a <= 64)
        exchange.station.events.append(
            events.Decodable(
                time=now,
                transfer=exchange.label,
                segment=segment.index,
                packets=segment.packets,
                innovative=segment.innovative,
                overhead=segment.innovative / segment.packets - 1,
                rank_counts=[counts[rank] for rank in range(size + 1)],
                inactivations=segment.decoder.inactivations,
                transmissions=exchange.air.frames,
            )
        )
        self.lowest_wanted = self._find_lowest_wanted()

    def missing_page(self) -> int | None:
        unknown = (index for index in self.open if index not in self._exchange.hashes)
        return min((index // HASHES_PER_PAGE for index in unknown), default=None)

    def advance(self, now: float) -> float:
        """Start whatever work is ready. Returns when to call again."""
        for segment in self.open.values():
            if not segment.need and not segment.is_solving:
                self._solve(segment)
        if len(self.stored) == self._layout.segments and not (self.path or self.is_delivering):
            self.is_delivering = True
            self._exchange.station.submit(self._download.deliver, self._on_delivered, self._fail)
        if now >= self._journal_at:
            self.flush_journal()
            self._journal_at = now + _JOURNAL_SECONDS
        return self._journal_at if self.open else math.inf

    def flush_journal(self) -> None:
        for segment in self.open.values():
            if segment.unjournalled and not segment.is_solving:
                self._journal(segment.index, segment.unjournalled)
            segment.unjournalled = []

    def _journal(self, index: int, records: list[bytes]) -> None:
        self._submit(lambda: self._download.append(index, records))

    def close(self) -> None:
        self.flush_journal()
        self.open, self.kept = {}, None
        self._exchange.station.submit(self._download.close, ignore, ignore)

    def _solve(self, segment: OpenSegment) -> None:
        expected = self._exchange.hashes.get(segment.index)
        if expected is None:
            return

        def work() -> bool:
            data = segment.decoder.solve()
            if hash_segment(data) != expected:
                self._download.discard(segment.index)
                return False
            self._download.store_segment(segment.index, data, expected)
            return True

        segment.is_solving = True
        self._exchange.station.submit(
            work, lambda matches, now: self._on_solved(segment, matches, now), self._fail
        )

    def _on_solved(self, segment: OpenSegment, matches: bool, now: float) -> None:
        if self.open.pop(segment.index, None) is None:
            return
        if matches:
            self.stored.add(segment.index)
            self._stored_packets += segment.packets
            self.kept = None if self._exchange.terms.informed else segment
        else:
            self._on_mismatch(segment.index, now)
        self.lowest_wanted = self._find_lowest_wanted()
        self._changed(now)

    def _on_mismatch(self, index: int, now: float) -> None:
        self.attempts[index] += 1
        fault = f"segment {index} failed its hash"
        cure = "something on the network damages or forges frames; use --key-file"
        if self.attempts[index] >= _MAX_ATTEMPTS:
            self._failed(f"{fault} {_MAX_ATTEMPTS} times: {cure}", now)
            return
        self._exchange.station.notice("corrupt", f"{fault} and is collected again: {cure}", now)
        if self._layout.segments > HASHES_PER_PAGE:
            # Only the root vouches for a page, and only at the end: the page may be the fault.
            for other in set(page_segments(index // HASHES_PER_PAGE, self._layout.segments)):
                if other not in self.stored:
                    self._exchange.hashes.pop(other, None)

    def _on_delivered(self, path: str, now: float) -> None:
        self.path, self.is_delivering = path, False
        self._changed(now)

    def _submit(self, work: Callable[[], None]) -> None:
        self._exchange.station.submit(work, ignore, self._fail)

    def _fail(self, error: Exception, now: float) -> None:
        self._failed(str(error) or type(error).__name__, now)
