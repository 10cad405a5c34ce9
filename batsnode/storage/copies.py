"""A transfer that stands whole in the output directory: finding it, and reading it for others."""

import os
from dataclasses import dataclass
from pathlib import Path

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest, hash_root
from batsnode.protocol.ports import Bytes
from batsnode.storage.index import encode_index
from batsnode.storage.items import Item, whole_item
from batsnode.storage.names import candidates
from batsnode.storage.scan import Scanner
from batsnode.storage.streams import (
    FileStream,
    Listing,
    Stream,
    TreeStream,
    hash_stream,
    read_checked,
)
from batsnode.storage.system import OUTPUT, READ, opened, status_of
from batsnode.storage.tree import BUNDLE, PERMISSIONS, PRESERVE, Kind, Tree, kind_of

_HASHED_ALTERNATIVES = 8
"""A name that is sent daily gathers many versions of one size. Only the likeliest are read."""


@dataclass(frozen=True)
class Copy:
    """Holds nothing open, so a peer can offer many."""

    path: Path
    """For a bundle, the output directory."""
    manifest: Manifest
    hashes: dict[int, bytes]
    listing: Listing | None

    def read(self, segment: int) -> Bytes:
        with opened(self.path, _flags(self.manifest)) as descriptor:
            stream = _stream(descriptor, self.listing)
            return read_checked(stream, self.manifest.layout, segment, self.hashes[segment])


def is_same_kind(status: os.stat_result, item: Item) -> bool:
    kind = kind_of(status)
    return kind is not None and (kind == Kind.FOLDER) == item.is_folder


def may_match(status: os.stat_result, item: Item) -> bool:
    return is_same_kind(status, item) and (item.is_folder or status.st_size == item.size)


def likely_names(item: Item, name: bytes, output: int) -> list[bytes]:
    """Where a copy may stand: under `name`, or under one that it was given in its place."""
    ranked = []
    for number, other in enumerate(candidates(name, item.is_folder)):
        status = status_of(other, output)
        if status is None:
            break
        if may_match(status, item):
            ranked.append((number > 0, status.st_mtime_ns != item.modified_ns, -number, other))
    return [other for *_, other in sorted(ranked)[: 1 + _HASHED_ALTERNATIVES]]


def match_copy(path: Path, manifest: Manifest, listing: Listing | None = None) -> Copy | None:
    """The copy at `path`, if every byte of it is the transfer's."""
    try:
        with opened(path, _flags(manifest)) as descriptor:
            if not may_match(os.fstat(descriptor), whole_item(manifest)):
                return None
            if manifest.is_directory:
                listing = listing or _scan(descriptor, manifest)
                if listing.size != manifest.size:
                    return None
            hashes = hash_stream(_stream(descriptor, listing), manifest.layout)
    except (OSError, StorageError):
        return None  # What cannot be read counts as different, and is kept.
    if hash_root(hashes) != manifest.root:
        return None
    return Copy(path, manifest, dict(enumerate(hashes)), listing)


def _scan(folder: int, manifest: Manifest) -> Listing:
    mode = os.fstat(folder).st_mode & PERMISSIONS
    tree = Tree(top_mode=mode if PRESERVE in manifest.features else None)
    Scanner(tree, most=manifest.entries).scan(folder, manifest.name)
    return Listing(tree, encode_index(tree))


def _flags(manifest: Manifest) -> int:
    return OUTPUT if BUNDLE in manifest.features else READ


def _stream(descriptor: int, listing: Listing | None) -> Stream:
    return TreeStream(descriptor, listing) if listing else FileStream(descriptor)
