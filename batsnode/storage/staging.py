"""Making a verified stream into the file or directory it stands for, synced but not yet named."""

import os
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest
from batsnode.storage import system
from batsnode.storage.index import decode_index
from batsnode.storage.ledger import stamp
from batsnode.storage.names import shown
from batsnode.storage.partial import DATA
from batsnode.storage.streams import CHUNK_BYTES, FileStream
from batsnode.storage.system import CREATE, FOLDER, READ, explained, opened
from batsnode.storage.tree import Kind, Tree

_TREE = b"tree"

_SYNCED_SINGLY = 100
"""With more entries, one sync of the whole file system is quicker than one for each."""


@dataclass(frozen=True)
class Staged:
    folder: int
    name: bytes
    listing: tuple[Tree, bytes] | None
    """A directory's tree and index."""


def stage(manifest: Manifest, issued_ms: int, workspace: int) -> Staged:
    with opened(DATA, READ, workspace) as data:
        if manifest.is_directory:
            return _stage_directory(manifest, issued_ms, workspace, FileStream(data))
        apply_attributes(data, manifest)
        stamp(data, issued_ms)
        os.fsync(data)
        return Staged(workspace, DATA, None)


def apply_attributes(descriptor: int, manifest: Manifest) -> None:
    if not manifest.is_directory:
        mode = os.fstat(descriptor).st_mode & 0o666
        with suppress(PermissionError):  # FAT has no modes.
            os.fchmod(descriptor, mode | (mode & 0o444) >> 2 if manifest.executable else mode)
    _set_time(descriptor, manifest.modified_ns)


def _stage_directory(
    manifest: Manifest, issued_ms: int, workspace: int, stream: FileStream
) -> Staged:
    index = bytearray(manifest.index_size)
    stream.read_into(memoryview(index), 0)
    tree = decode_index(index, manifest.entries)
    if len(index) + tree.contents_size != manifest.size:
        raise StorageError("the directory's index does not match its size")
    # The tree starts empty and gets no links, so no path in it can lead elsewhere.
    shutil.rmtree(os.fsdecode(_TREE), ignore_errors=True, dir_fd=workspace)
    os.mkdir(_TREE, dir_fd=workspace)
    try:
        with opened(_TREE, FOLDER, workspace) as root:
            _unpack(tree, stream, len(index), root)
            apply_attributes(root, manifest)
            stamp(root, issued_ms)
            (system.sync_folder if len(tree) <= _SYNCED_SINGLY else system.sync_file_system)(root)
    except (OSError, StorageError):
        shutil.rmtree(os.fsdecode(_TREE), ignore_errors=True, dir_fd=workspace)
        raise
    return Staged(workspace, _TREE, (tree, bytes(index)))


def _unpack(tree: Tree, stream: FileStream, contents_start: int, root: int) -> None:
    sync = len(tree) <= _SYNCED_SINGLY
    buffer = memoryview(bytearray(CHUNK_BYTES))
    for entry, kind in enumerate(tree.kinds):
        path = tree.path(entry)
        with explained(f"creating {shown(path)}"):
            if kind == Kind.FOLDER:
                os.mkdir(path, dir_fd=root)
                continue
            with opened(path, CREATE, root, 0o777 if kind == Kind.EXECUTABLE else 0o666) as file:
                size = tree.size(entry)
                for offset in range(0, size, CHUNK_BYTES):
                    chunk = buffer[: size - offset]
                    stream.read_into(chunk, contents_start + tree.start(entry) + offset)
                    system.write_at(file, chunk, offset)
                _set_time(file, tree.modified_ns[entry])
                if sync:
                    os.fsync(file)
    # Last, because making an entry changes its folder's time.
    for entry, kind in enumerate(tree.kinds):
        if kind == Kind.FOLDER:
            with opened(tree.path(entry), FOLDER, root) as folder:
                _set_time(folder, tree.modified_ns[entry])
                if sync:
                    system.sync_folder(folder)


def _set_time(descriptor: int, modified_ns: int) -> None:
    with suppress(PermissionError, OverflowError):
        os.utime(descriptor, ns=(time.time_ns(), modified_ns))
