"""A file, or a directory behind its index, read as one run of bytes."""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

from blake3 import blake3

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Layout, hash_segment
from batsnode.storage.system import READ, opened, opened_beneath
from batsnode.storage.tree import Tree

CHUNK_BYTES = 1 << 19
"""Small enough to stay in the processor's cache between the read and the hash."""


class ChangedError(StorageError):
    """The bytes on disk are no longer those that were measured or hashed."""

    def __init__(self, path: bytes = b"") -> None:
        super().__init__("the file has changed on disk: send it again")
        self.path = path
        """Within a directory, where that is known."""


class Stream(Protocol):
    def read_into(self, buffer: memoryview, offset: int) -> None:
        """Fill the buffer, or raise `ChangedError`."""


@dataclass(frozen=True)
class FileStream:
    descriptor: int

    def read_into(self, buffer: memoryview, offset: int) -> None:
        while buffer:
            count = os.preadv(self.descriptor, [buffer], offset)
            if not count:
                raise ChangedError
            buffer, offset = buffer[count:], offset + count


@dataclass(frozen=True)
class Listing:
    """A tree, its index, and where its entries stand on this machine."""

    tree: Tree
    index: bytes
    renamed: Mapping[int, bytes] = field(default_factory=dict)
    """At a peer: the entries that stand under another name."""
    origins: Mapping[bytes, bytes] = field(default_factory=dict)
    """At the source of a bundle: the path that the user gave for each name at the top."""

    @property
    def size(self) -> int:
        return len(self.index) + self.tree.contents_size


@dataclass(frozen=True)
class TreeStream:
    root: int
    listing: Listing

    def read_into(self, buffer: memoryview, offset: int) -> None:
        tree, index = self.listing.tree, self.listing.index
        head = index[offset : offset + len(buffer)]
        buffer[: len(head)] = head
        buffer, position = buffer[len(head) :], offset + len(head) - len(index)
        while buffer:
            entry = bisect_right(tree.ends, position)
            count = min(len(buffer), tree.ends[entry] - position)
            try:
                with self.opened(entry, READ) as file:
                    FileStream(file).read_into(buffer[:count], position - tree.start(entry))
            except (ChangedError, FileNotFoundError, NotADirectoryError):
                raise ChangedError(tree.path(entry)) from None
            buffer, position = buffer[count:], position + count

    @contextmanager
    def opened(self, entry: int, flags: int) -> Iterator[int]:
        """Follows no link, but for those in a path that the user gave."""
        listing = self.listing
        path = listing.tree.path(entry, listing.renamed)
        top, _, rest = path.partition(b"/")
        if (origin := listing.origins.get(top)) is None:
            with opened_beneath(path, flags, self.root) as file:
                yield file
        elif not rest:
            with opened(origin, flags & ~os.O_NOFOLLOW, self.root) as file:
                yield file
        else:
            with (
                opened(origin, os.O_PATH, self.root) as folder,
                opened_beneath(rest, flags, folder) as file,
            ):
                yield file


def read_checked(stream: Stream, layout: Layout, segment: int, digest: bytes) -> bytearray:
    offset, length = layout.span(segment)
    data = bytearray(length)
    stream.read_into(memoryview(data), offset)
    if hash_segment(data) != digest:
        raise ChangedError
    return data


def hash_stored(stream: Stream, layout: Layout, segment: int) -> bytes:
    """What `hash_segment` gives, without the segment in memory."""
    start, length = layout.span(segment)
    buffer = memoryview(bytearray(min(length, CHUNK_BYTES)))
    hasher = blake3()
    for offset in range(start, start + length, CHUNK_BYTES):
        chunk = buffer[: start + length - offset]
        stream.read_into(chunk, offset)
        hasher.update(chunk)
    return hasher.digest()


def hash_stream(
    stream: Stream, layout: Layout, on_progress: Callable[[int, int], None] | None = None
) -> list[bytes]:
    hashes = []
    for segment in range(layout.segments):
        hashes.append(hash_stored(stream, layout, segment))
        if on_progress:
            on_progress(sum(layout.span(segment)), layout.size)
    return hashes
