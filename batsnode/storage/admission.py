"""What a peer takes of what is offered: its limits, `--only`, and the care of a home directory."""

import os
import pwd
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from batsnode.errors import StorageError, Unwanted
from batsnode.protocol.format.manifest import FEATURES, Manifest
from batsnode.protocol.limits import MAX_SEGMENTS, MAX_TRANSFER_BYTES
from batsnode.storage.limits import MAX_ENTRIES, MAX_INDEX_BYTES, MAX_PATHS
from batsnode.storage.names import check_component, check_delivered_name, shown
from batsnode.storage.patterns import matches_any
from batsnode.storage.tree import BUNDLE, STREAM, Tree, too_large, too_many_entries


@dataclass(frozen=True)
class Admission:
    directory: Path
    max_size: int | None
    only: tuple[str, ...]
    is_open_network: bool

    def check(self, manifest: Manifest) -> None:
        """A bundle's names are in its index, so `choose` checks those."""
        _check_features(manifest)
        if manifest.is_stream or (manifest.features and not manifest.is_directory):
            raise StorageError("the transfer's announcement is malformed")
        (check_component if BUNDLE in manifest.features else self._check_name)(manifest.name)
        if manifest.size > MAX_TRANSFER_BYTES or manifest.layout.segments > MAX_SEGMENTS:
            raise too_large()
        self.check_size(manifest.size)
        if manifest.entries > MAX_ENTRIES:
            raise too_many_entries()
        if manifest.index_size > min(manifest.size, MAX_INDEX_BYTES):
            raise StorageError("the directory's index is larger than its limit")

    def check_stream(self, manifest: Manifest) -> None:
        _check_features(manifest)
        if manifest.features != (STREAM,) or manifest.is_directory or manifest.size:
            raise StorageError("the transfer's announcement is malformed")
        self._check_name(manifest.name)

    def check_size(self, size: int) -> None:
        if self.max_size is not None and size > self.max_size:
            raise StorageError(
                f"too large: {size:,} bytes, and this peer's limit is "
                f"{self.max_size:,}; raise its --max-size"
            )

    def choose(self, bundle: Tree) -> dict[int, range]:
        """Those of `bundle.tops()` that this peer takes."""
        tops = bundle.tops()
        if not 0 < len(tops) <= MAX_PATHS:
            raise StorageError(f"a transfer holds 1 to {MAX_PATHS:,} paths: send them in parts")
        if self.only:
            tops = {top: tops[top] for top in tops if matches_any(bundle.names[top], self.only)}
            if not tops:
                raise Unwanted("none of the names matches this peer's --only")
        for top in tops:
            self._check_name(bundle.names[top])
        return tops

    def _check_name(self, name: bytes) -> None:
        check_delivered_name(name)
        if self.is_open_network and name.startswith(b".") and _is_home(self.directory):
            raise StorageError(
                "without a key, no name that starts with a dot lands in a home directory: "
                f"use --key-file or another --output-dir for {shown(name)}"
            )


def _check_features(manifest: Manifest) -> None:
    if not set(manifest.features) <= FEATURES:
        raise StorageError("this peer is too old for the transfer: update it")


def _is_home(directory: Path) -> bool:
    """This user's home, or that of the directory's owner, as under sudo."""
    homes = [os.environ.get("HOME")]
    try:
        status = directory.stat()
    except OSError:
        return False
    for user in {os.geteuid(), status.st_uid}:
        with suppress(KeyError):
            homes.append(pwd.getpwuid(user).pw_dir)
    for home in filter(None, homes):
        with suppress(OSError):
            if os.path.samestat(Path(home).stat(), status):
                return True
    return False
