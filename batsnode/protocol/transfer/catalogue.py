"""The segments of a transfer, as far as they are known: their sizes, hashes and codes."""

from collections.abc import Callable, Iterable, Mapping
from typing import Final

from batsnode.codec import CodeParameters
from batsnode.protocol.format.manifest import Manifest, hash_segment
from batsnode.protocol.format.messages import HASHES_PER_PAGE, Piece, page_segments
from batsnode.protocol.limits import SEGMENT_PACKETS, STREAM_WINDOW

_NOTHING: Final = hash_segment(b"")


class Catalogue:
    """Of a file, whose manifest fixes all but the hashes."""

    def __init__(self, manifest: Manifest) -> None:
        self.hashes: dict[int, bytes] = {}
        self.count, self.packets = manifest.layout.segments, manifest.layout.packets
        self.size = manifest.size
        self.is_complete = True
        """No segment is yet to be cut."""
        self._manifest = manifest

    @property
    def available(self) -> range:
        """The segments that can still be had."""
        return range(self.count)

    def __contains__(self, segment: int) -> bool:
        return segment < self.count

    def unwrap(self, segment: int) -> int:
        """From the 16 bits that a frame has for it."""
        return segment

    def length(self, segment: int) -> int:
        return self._manifest.layout.span(segment)[1]

    def packets_in(self, segment: int) -> int:
        return -(-self.length(segment) // self._manifest.packet_size)

    def code(self, segment: int) -> CodeParameters:
        manifest = self._manifest
        seed = (int.from_bytes(manifest.digest[4:12]) + segment) % (1 << 64)
        return CodeParameters(self.length(segment), manifest.packet_size, manifest.batch_size, seed)

    def learn(self, hashes: Mapping[int, bytes]) -> None:
        for segment, digest in hashes.items():
            self.hashes.setdefault(segment, digest)

    def doubt(self, segment: int, is_verified: Callable[[int], bool]) -> None:
        """Only the root vouches for a page of many, and only at the end: it may be the fault."""
        if self._manifest.layout.segments > HASHES_PER_PAGE:
            for other in page_segments(segment // HASHES_PER_PAGE, self.count):
                if not is_verified(other):
                    self.hashes.pop(other, None)

    def add(self, pieces: Iterable[Piece]) -> bool:
        """True if any is new. A file has none."""
        return False

    def latest(self) -> list[Piece]:
        return []


class StreamCatalogue(Catalogue):
    """The source cuts segments as it reads, and gossip tells of each. Old ones are forgotten."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self.is_complete = False
        self._pieces: dict[int, Piece] = {}

    @property
    def available(self) -> range:
        return range(max(self.count - STREAM_WINDOW, 0), self.count)

    def __contains__(self, segment: int) -> bool:
        return segment in self.hashes

    def unwrap(self, segment: int) -> int:
        return self.count + (segment - self.count + 0x8000) % 0x10000 - 0x8000

    def length(self, segment: int) -> int:
        return self._pieces[segment].length

    def add(self, pieces: Iterable[Piece]) -> bool:
        longest, is_news = SEGMENT_PACKETS * self._manifest.packet_size, False
        for piece in pieces:
            is_old = piece.segment in self._pieces or piece.segment < self.available.start
            is_past_the_end = self.is_complete and piece.segment >= self.count
            is_end = piece.digest == _NOTHING and piece.segment >= self.count
            if is_old or is_past_the_end or piece.length > longest or not (piece.length or is_end):
                continue
            self._pieces[piece.segment], is_news = piece, True
            self.count = max(self.count, piece.segment + bool(piece.length))
            self.size = max(self.size, piece.offset + piece.length)
            self.is_complete |= not piece.length
            if piece.length:
                self.hashes[piece.segment] = piece.digest
                self.packets += self.packets_in(piece.segment)
        # A peer may still be solving segments that have left the window.
        for segment in [s for s in self._pieces if s < self.count - 2 * STREAM_WINDOW]:
            del self._pieces[segment]
            self.hashes.pop(segment, None)
        return is_news

    def latest(self) -> list[Piece]:
        return [piece for piece in self._pieces.values() if piece.segment >= self.available.start]


def catalogue_of(manifest: Manifest) -> Catalogue:
    return StreamCatalogue(manifest) if manifest.is_stream else Catalogue(manifest)
