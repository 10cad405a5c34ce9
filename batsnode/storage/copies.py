"""A transfer that stands whole in the output directory: finding it, and reading it for others."""

import os
from dataclasses import dataclass
from pathlib import Path

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest, hash_root
from batsnode.protocol.ports import Bytes
from batsnode.storage.index import encode_index
from batsnode.storage.names import candidates
from batsnode.storage.streams import FileStream, Stream, TreeStream, hash_stream, read_checked
from batsnode.storage.system import READ, opened, status_of
from batsnode.storage.tree import Kind, Tree, kind_of, scan

_HASHED_ALTERNATIVES = 8
"""A name that is sent daily gathers many versions of one size. Only the likeliest are read."""


@dataclass(frozen=True)
class Copy:
    """Holds nothing open, so a peer can offer many."""

    path: Path
    manifest: Manifest
    hashes: dict[int, bytes]
    listing: tuple[Tree, bytes] | None

    def read(self, segment: int) -> Bytes:
        with opened(self.path, READ) as descriptor:
            stream = _stream(descriptor, self.listing)
            return read_checked(stream, self.manifest.layout, segment, self.hashes[segment])


def is_same_kind(status: os.stat_result, manifest: Manifest) -> bool:
    kind = kind_of(status)
    return kind is not None and (kind == Kind.FOLDER) == manifest.is_directory


def find_copy(directory: Path, output: int, manifest: Manifest) -> Copy | None:
    """The transfer under its own name, or under one that it may have been given in its place."""
    ranked = []
    for number, name in enumerate(candidates(manifest.name, manifest.is_directory)):
        status = status_of(name, output)
        if status is None:
            break
        if _may_match(status, manifest):
            ranked.append((number > 0, status.st_mtime_ns != manifest.modified_ns, -number, name))
    names = (name for *_, name in sorted(ranked)[: 1 + _HASHED_ALTERNATIVES])
    return next(filter(None, (match_copy(directory, output, n, manifest) for n in names)), None)


def match_copy(directory: Path, output: int, name: bytes, manifest: Manifest) -> Copy | None:
    """The copy under `name`, if every byte of it is the transfer's."""
    try:
        status = status_of(name, output)
        if status is None or not _may_match(status, manifest):
            return None
        with opened(name, READ, output) as descriptor:
            listing = None
            if manifest.is_directory:
                tree = scan(descriptor, most=manifest.entries)
                listing = tree, encode_index(tree)
                if TreeStream(descriptor, *listing).size != manifest.size:
                    return None
            hashes = hash_stream(_stream(descriptor, listing), manifest.layout)
    except (OSError, StorageError):
        return None  # What cannot be read counts as different, and is kept.
    if hash_root(hashes) != manifest.root:
        return None
    return Copy(directory / os.fsdecode(name), manifest, dict(enumerate(hashes)), listing)


def _may_match(status: os.stat_result, manifest: Manifest) -> bool:
    return is_same_kind(status, manifest) and (
        manifest.is_directory or status.st_size == manifest.size
    )


def _stream(descriptor: int, listing: tuple[Tree, bytes] | None) -> Stream:
    return TreeStream(descriptor, *listing) if listing else FileStream(descriptor)
