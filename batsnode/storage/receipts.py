"""How to recognise a delivery that the disk alone does not tell of.

A bundle's files stand among others, and a directory on FAT has lost times or names. A receipt holds
the index and the names given. It is only a hint, since the copy is hashed all the same, so receipts
live in a cache and any failure here costs no more than receiving the transfer again.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec
from blake3 import blake3

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest
from batsnode.storage.copies import Copy, match_copy
from batsnode.storage.fingerprints import outline
from batsnode.storage.index import decode_index
from batsnode.storage.limits import MAX_RECEIPTS
from batsnode.storage.names import check_component
from batsnode.storage.streams import Listing
from batsnode.storage.tree import ROOT


class _Receipt(msgspec.Struct):
    index: bytes
    renamed: dict[int, bytes]
    """With `ROOT` for the name of a directory."""
    outlines: dict[bytes, bytes | None]
    """Of each name in the output directory. They show what has grown, or changed its mode."""


def default_cache() -> Path | None:
    if service := os.environ.get("CACHE_DIRECTORY"):
        return Path(service.split(":")[0]) / "receipts"
    home = os.environ.get("HOME")
    base = os.environ.get("XDG_CACHE_HOME") or (home and f"{home}/.cache")
    return Path(base) / "batsnode" / "receipts" if base else None


class Receipts:
    def __init__(self, cache: Path, directory: Path) -> None:
        self._cache, self._directory = cache, directory

    def save(self, copy: Copy, names: Iterable[bytes], output: int) -> None:
        assert copy.listing is not None
        renamed = dict(copy.listing.renamed)
        if not copy.listing.tree.is_bundle:
            renamed[ROOT] = os.fsencode(copy.path.name)
        outlines = {name: outline(name, output) for name in names}
        with suppress(OSError):
            self._cache.mkdir(0o700, parents=True, exist_ok=True)
            receipt = _Receipt(copy.listing.index, renamed, outlines)
            self._path(copy.manifest).write_bytes(msgspec.msgpack.encode(receipt))
            by_age = sorted(self._cache.iterdir(), key=lambda path: -path.stat().st_mtime_ns)
            for path in by_age[MAX_RECEIPTS:]:
                path.unlink()

    def find(self, manifest: Manifest, output: int) -> Copy | None:
        try:
            receipt = msgspec.msgpack.decode(self._path(manifest).read_bytes(), type=_Receipt)
            tree = decode_index(receipt.index, manifest.entries, manifest.features)
            for name in receipt.renamed.values():
                check_component(name)
        except (OSError, StorageError, msgspec.DecodeError):
            return None
        if any(outline(name, output) != then for name, then in receipt.outlines.items()):
            return None
        path = self._directory / os.fsdecode(receipt.renamed.pop(ROOT, b""))
        return match_copy(path, manifest, Listing(tree, receipt.index, receipt.renamed))

    def _path(self, manifest: Manifest) -> Path:
        place = os.fsencode(os.path.realpath(self._directory))
        return self._cache / blake3(manifest.digest + place).hexdigest(16)
