"""What a transfer is: a named stream of bytes, cut into segments that are hashed one by one."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from blake3 import blake3

from batsnode.protocol.limits import SEGMENT_PACKETS

HASH_BYTES = 32

FEATURES = frozenset({"bundle", "preserve", "stream"})
"""`bundle`: a directory whose entries land each under its own name. `preserve`: a directory whose
index holds permission bits and links. `stream`: its length is not known beforehand."""


def hash_segment(data: bytes | bytearray | memoryview) -> bytes:
    return blake3(data).digest()


def hash_root(segment_hashes: Iterable[bytes]) -> bytes:
    return blake3(b"".join(segment_hashes)).digest()


@dataclass(frozen=True)
class Layout:
    """How `size` bytes fall into packets and segments. An empty stream has no segment."""

    size: int
    packet_size: int

    @cached_property
    def packets(self) -> int:
        return -(-self.size // self.packet_size)

    @cached_property
    def segments(self) -> int:
        return -(-self.packets // SEGMENT_PACKETS)

    def packets_before(self, segment: int) -> int:
        # Equal shares, so that no short last segment codes badly.
        return segment * self.packets // self.segments if segment else 0

    def packets_in(self, segment: int) -> int:
        return self.packets_before(segment + 1) - self.packets_before(segment)

    def span(self, segment: int) -> tuple[int, int]:
        """The segment's offset and length in the stream, in bytes."""
        start = self.packets_before(segment) * self.packet_size
        end = min(self.packets_before(segment + 1) * self.packet_size, self.size)
        return start, end - start


@dataclass(frozen=True)
class Manifest:
    """A file, or a directory packed as an index followed by its files' contents.

    Read from the network, `name` is any 1 to 255 bytes: storage decides whether it is safe.
    """

    name: bytes
    size: int
    root: bytes
    packet_size: int
    batch_size: int
    is_directory: bool = False
    entries: int = 0
    """A directory's files and folders."""
    index_size: int = 0
    """The bytes at the head of a directory's stream that list them."""
    executable: bool = False
    modified_ns: int = 0
    features: tuple[str, ...] = ()
    """What a receiver must understand, out of `FEATURES`. One that does not is named as too old."""

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.size, self.packet_size)

    @cached_property
    def digest(self) -> bytes:
        """The transfer's identity. A touched file keeps it; a changed one does not."""
        shape = struct.pack(
            "!QHB?IQ",
            self.size,
            self.packet_size,
            self.batch_size,
            self.is_directory,
            self.entries,
            self.index_size,
        )
        # No name holds a slash. A node that does not read features finds another digest, and so
        # never takes the transfer for a plain one.
        features = "".join(f"/{feature}" for feature in self.features).encode()
        return blake3(shape + self.root + self.name + features).digest()

    @cached_property
    def transfer(self) -> int:
        """The short form of the digest that every frame carries. Zero stands for no transfer."""
        return int.from_bytes(self.digest[:4]) or 1

    @property
    def is_stream(self) -> bool:
        return "stream" in self.features

    @property
    def display_name(self) -> str:
        """The name as Python spells file names. Escape it before it reaches a terminal."""
        return self.name.decode(errors="surrogateescape")
