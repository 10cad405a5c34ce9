"""Which name a transfer gets in the output directory, and what becomes of what stood there."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest
from batsnode.storage import system
from batsnode.storage.copies import Copy, find_copy, is_same_kind, match_copy
from batsnode.storage.ledger import load_ledger, read_stamp, save_ledger, stamp
from batsnode.storage.limits import MAX_ALTERNATIVE_NAMES
from batsnode.storage.names import candidates, shown
from batsnode.storage.staging import Staged, apply_attributes
from batsnode.storage.system import READ, opened, status_of

OUTPUT = os.O_RDONLY | os.O_DIRECTORY
"""The user named the output directory, so it may be a link."""


@dataclass(frozen=True)
class Destination:
    directory: Path
    manifest: Manifest
    issued_ms: int
    replace: bool

    def find(self, output: int) -> Copy | None:
        """The transfer, if it is here already. Refuses one that is older than what is."""
        name = self.manifest.name
        if not self._would_replace(output):
            return find_copy(self.directory, output, self.manifest)
        copy = match_copy(self.directory, output, name, self.manifest)
        if self._is_outdated(output):
            if copy is None:
                raise StorageError(
                    "a version that was sent later is here: check the source's clock, "
                    f"or remove {shown(name)} at the peer"
                )
        elif copy is not None:
            self._renew(output)
        return copy

    def place(self, staged: Staged, hashes: dict[int, bytes]) -> Copy:
        with opened(self.directory, OUTPUT) as output:
            with _locked(output):
                name = self._take_own_name(staged, output)
                # Another peer on this directory may have delivered the same meanwhile.
                if name is None and (copy := find_copy(self.directory, output, self.manifest)):
                    return copy
                name = name or self._take_other_name(staged, output)
            system.sync_folder(output)
        return Copy(self.directory / os.fsdecode(name), self.manifest, hashes, staged.listing)

    def _take_own_name(self, staged: Staged, output: int) -> bytes | None:
        name = self.manifest.name
        if self._would_replace(output):
            if self._is_outdated(output):
                return None  # A later version overtook this one on the air.
            self._record(output)
            if self.manifest.is_directory:
                system.replace_folder(staged.name, staged.folder, name, output)
            else:
                os.rename(staged.name, name, src_dir_fd=staged.folder, dst_dir_fd=output)
            return name
        if self.replace and status_of(name, output) is None:
            self._record(output)
        return name if _take(name, staged, output) else None

    def _take_other_name(self, staged: Staged, output: int) -> bytes:
        for name in candidates(self.manifest.name, self.manifest.is_directory):
            if _take(name, staged, output):
                return name
        raise StorageError(f"{MAX_ALTERNATIVE_NAMES:,} other versions are here: remove some")

    def _would_replace(self, output: int) -> bool:
        """Only like replaces like: a file never costs the user a directory or a link."""
        standing = status_of(self.manifest.name, output)
        return self.replace and standing is not None and is_same_kind(standing, self.manifest)

    def _is_outdated(self, output: int) -> bool:
        name = self.manifest.name
        return self.issued_ms < max(load_ledger(output).issued_ms(name), read_stamp(name, output))

    def _renew(self, output: int) -> None:
        """The standing copy was sent again, which outdates the versions in between."""
        with suppress(OSError), _locked(output):  # A read-only disk still has the file.
            if not self._is_outdated(output):
                self._record(output)
                with opened(self.manifest.name, READ, output) as descriptor:
                    stamp(descriptor, self.issued_ms)
                    apply_attributes(descriptor, self.manifest)

    def _record(self, output: int) -> None:
        ledger = load_ledger(output)
        ledger.note(self.manifest.name, self.issued_ms)
        save_ledger(ledger, output)


def _take(name: bytes, staged: Staged, output: int) -> bool:
    try:
        system.rename_to_free_name(staged.name, staged.folder, name, output)
    except FileExistsError:
        return False
    return True


@contextmanager
def _locked(output: int) -> Iterator[None]:
    """Peers that share a directory take turns at naming files and writing the ledger."""
    fcntl.flock(output, fcntl.LOCK_EX)
    try:
        yield
    finally:
        fcntl.flock(output, fcntl.LOCK_UN)
