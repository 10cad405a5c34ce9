"""A file, or a directory behind its index, read as one run of bytes."""

import os
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from blake3 import blake3

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Layout, hash_segment
from batsnode.storage.system import READ, opened_beneath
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
class TreeStream:
    root: int
    tree: Tree
    index: bytes

    @property
    def size(self) -> int:
        return len(self.index) + self.tree.contents_size

    def read_into(self, buffer: memoryview, offset: int) -> None:
        head = self.index[offset : offset + len(buffer)]
        buffer[: len(head)] = head
        buffer, position = buffer[len(head) :], offset + len(head) - len(self.index)
        while buffer:
            entry = bisect_right(self.tree.ends, position)
            count = min(len(buffer), self.tree.ends[entry] - position)
            path = self.tree.path(entry)
            try:
                with opened_beneath(path, READ, self.root) as file:
                    FileStream(file).read_into(buffer[:count], position - self.tree.start(entry))
            except (ChangedError, FileNotFoundError, NotADirectoryError):
                raise ChangedError(path) from None
            buffer, position = buffer[count:], position + count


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
