"""Making a verified stream into the files and directories it stands for, synced but not named."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest
from batsnode.storage import system
from batsnode.storage.index import decode_index
from batsnode.storage.items import Item, bundle_items, whole_item
from batsnode.storage.ledger import stamp
from batsnode.storage.partial import DATA
from batsnode.storage.spelling import Spelling
from batsnode.storage.streams import FileStream, Listing
from batsnode.storage.system import FOLDER, READ, opened
from batsnode.storage.tree import Kind
from batsnode.storage.unpacking import Unpacker, readable, set_time

TREE = b"tree"

_SYNCED_SINGLY = 100
"""With more entries, one sync of the whole file system is quicker than one for each."""


@dataclass(frozen=True)
class StagedItem:
    item: Item
    path: bytes
    """Within the workspace."""
    name: bytes
    """The item's name, as this disk can hold it."""


@dataclass(frozen=True)
class Staged:
    workspace: int
    items: list[StagedItem]
    listing: Listing | None = None
    is_whole: bool = True
    """`--only` has left nothing out."""
    is_faithful: bool = True
    """It can be recognised later from what is on the disk alone."""
    warnings: list[str] = field(default_factory=list)


def read_listing(manifest: Manifest, workspace: int) -> Listing:
    index = bytearray(manifest.index_size)
    with opened(DATA, READ, workspace) as data:
        FileStream(data).read_into(memoryview(index), 0)
    listing = Listing(decode_index(index, manifest.entries, manifest.features), bytes(index))
    if listing.size != manifest.size:
        raise StorageError("the directory's index does not match its size")
    return listing


def stage_file(manifest: Manifest, issued_ms: int, workspace: int) -> Staged:
    item = whole_item(manifest)
    with opened(DATA, READ, workspace) as data:
        apply_attributes(data, item)
        stamp(data, issued_ms)
        os.fsync(data)
    return Staged(workspace, [StagedItem(item, DATA, Spelling(workspace).fit(item.name))])


def stage_tree(
    manifest: Manifest, issued_ms: int, workspace: int, listing: Listing, tops: Mapping[int, range]
) -> Staged:
    """Of a bundle, only `tops` are unpacked."""
    system.remove(TREE, workspace)
    try:
        return _unpack(manifest, issued_ms, workspace, listing, tops)
    except (OSError, StorageError):
        system.remove(TREE, workspace)
        raise


def apply_attributes(descriptor: int, item: Item) -> None:
    if item.mode is not None:
        system.set_mode(descriptor, readable(item.mode, item.kind))
    elif not item.is_folder:
        mode = os.fstat(descriptor).st_mode & 0o666
        system.set_mode(
            descriptor, mode | (mode & 0o444) >> 2 if item.kind == Kind.EXECUTABLE else mode
        )
    set_time(descriptor, item.modified_ns)


def _unpack(
    manifest: Manifest, issued_ms: int, workspace: int, listing: Listing, tops: Mapping[int, range]
) -> Staged:
    tree, spelling = listing.tree, Spelling(workspace)
    entries = [entry for part in tops.values() for entry in part] or range(len(tree))
    sync_singly = len(entries) <= _SYNCED_SINGLY
    os.mkdir(TREE, dir_fd=workspace)
    with opened(DATA, READ, workspace) as data, opened(TREE, FOLDER, workspace) as root:
        unpacker = Unpacker(listing, FileStream(data), root, spelling, issued_ms, sync_singly)
        unpacker.unpack(entries)
        if tree.is_bundle:
            names = {top: tree.path(top, unpacker.renamed) for top in tops}
            items = [
                StagedItem(item, TREE + b"/" + names[item.entry], names[item.entry])
                for item in bundle_items(tree, tops)
            ]
        else:
            item = whole_item(manifest, tree)
            items = [StagedItem(item, TREE, spelling.fit(item.name))]
            stamp(root, issued_ms)
            # It has yet to move, for which it must be writable.
            apply_attributes(
                root, item if item.mode is None else replace(item, mode=item.mode | 0o200)
            )
        (system.sync_folder if sync_singly else system.sync_file_system)(root)
    return Staged(
        workspace,
        items,
        replace(listing, renamed=unpacker.renamed),
        is_whole=len(entries) == len(tree),
        is_faithful=unpacker.is_faithful and not manifest.features,
        warnings=unpacker.warnings(),
    )
