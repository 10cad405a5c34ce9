"""Which name each item gets in the output directory, and what becomes of what stood there."""

import os
import stat
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from batsnode.errors import StorageError
from batsnode.storage import system
from batsnode.storage.copies import is_same_kind, likely_names, may_match
from batsnode.storage.fingerprints import fingerprint, outline
from batsnode.storage.items import Arrival, Item
from batsnode.storage.ledger import Ledger, load_ledger, read_stamp, save_ledger, stamp
from batsnode.storage.limits import MAX_ALTERNATIVE_NAMES
from batsnode.storage.names import candidates, shown
from batsnode.storage.replaced import replace_and_keep
from batsnode.storage.spelling import is_spelt_so
from batsnode.storage.staging import Staged, StagedItem, apply_attributes
from batsnode.storage.system import READ, opened, status_of


class Naming:
    """One visit to the output directory. Whoever changes anything through it holds the lock."""

    def __init__(self, directory: Path, output: int, issued_ms: int, replace: bool) -> None:
        self.warnings: list[str] = []
        self._directory, self._output = directory, output
        self._issued_ms, self._replace = issued_ms, replace
        self._is_ledger_changed = False

    def may_replace(self, item: Item, name: bytes) -> bool:
        """A version replaces only one that was sent before it.

        A recording and a source whose clock is behind look alike, so both arrive beside it.
        """
        return self._stands_in_the_way(item, name) and not self._is_outdated(name)

    def renew(self, item: Item, name: bytes) -> None:
        """The standing copy was sent again, which outdates the versions in between."""
        self._note(name)
        with suppress(OSError), opened(name, READ, self._output) as descriptor:
            stamp(descriptor, self._issued_ms)
            apply_attributes(descriptor, item)

    def place(self, staged: Staged) -> list[Arrival]:
        # Own names first, so that a numbered name never takes that of another item.
        own = [self._take_own_name(each, staged.workspace) for each in staged.items]
        taken = {each.name for each in staged.items}
        return [
            arrival or self._take_other_name(each, staged.workspace, taken)
            for each, arrival in zip(staged.items, own, strict=True)
        ]

    def save(self) -> None:
        if self._is_ledger_changed:
            save_ledger(self._ledger, self._output)

    @cached_property
    def _ledger(self) -> Ledger:
        return load_ledger(self._output)

    def _take_own_name(self, staged: StagedItem, workspace: int) -> Arrival | None:
        item, name, kept = staged.item, staged.name, None
        if not self._replace:
            return self._arrived(item, name) if self._take(staged, workspace, name) else None
        ledger = self._ledger  # A damaged one stops us before anything moves.
        is_free = status_of(name, self._output) is None
        if not is_free and not self.may_replace(item, name):
            return None
        if not is_free and self._is_alike(staged, workspace, name):
            self.renew(item, name)
            return Arrival(item, self._path(name), already_present=True)
        contents = fingerprint(staged.path, workspace)
        if not is_free:
            kept = self._directory / replace_and_keep(
                staged.path, workspace, name, self._output, ledger
            )
        elif not self._take(staged, workspace, name):
            return None
        self._note(name)
        if contents:
            ledger.note_contents(name, contents, self._issued_ms)
        return self._arrived(item, name, kept)

    def _take_other_name(self, staged: StagedItem, workspace: int, taken: set[bytes]) -> Arrival:
        item = staged.item
        for name in likely_names(item, staged.name, self._output):
            if (name == staged.name or name not in taken) and self._is_alike(
                staged, workspace, name
            ):
                taken.add(name)
                return Arrival(item, self._path(name), already_present=True)
        for name in candidates(staged.name, item.is_folder):
            if name not in taken and self._take(staged, workspace, name):
                taken.add(name)
                if self._stands_in_the_way(item, staged.name):
                    self.warnings.append(
                        f"did not replace {shown(staged.name)}: by the source's clock, "
                        f"{shown(name)} is no newer; set that clock, or remove the file here"
                    )
                return self._arrived(item, name)
        raise StorageError(f"{MAX_ALTERNATIVE_NAMES:,} other versions are here: remove some")

    def _take(self, staged: StagedItem, workspace: int, name: bytes) -> bool:
        try:
            system.rename_to_free_name(staged.path, workspace, name, self._output)
        except FileExistsError:
            return False
        return True

    def _arrived(self, item: Item, name: bytes, kept: Path | None = None) -> Arrival:
        if item.is_folder and item.mode is not None:
            with opened(name, READ, self._output) as folder:
                apply_attributes(folder, item)
        return Arrival(item, self._path(name), kept=kept)

    def _is_alike(self, staged: StagedItem, workspace: int, name: bytes) -> bool:
        item, standing = staged.item, status_of(name, self._output)
        if standing is None or not may_match(standing, item):
            return False
        if item.mode is not None:
            mode = os.stat(staged.path, dir_fd=workspace).st_mode
            if (standing.st_mode ^ mode) & ~(stat.S_IWUSR * item.is_folder):
                return False
        return all(
            (ours := measure(staged.path, workspace)) and ours == measure(name, self._output)
            for measure in (outline, fingerprint)
        )

    def _stands_in_the_way(self, item: Item, name: bytes) -> bool:
        """Only like replaces like: a file never costs the user a directory or a link."""
        standing = status_of(name, self._output) if self._replace else None
        return bool(standing and is_same_kind(standing, item) and is_spelt_so(name, self._output))

    def _is_outdated(self, name: bytes) -> bool:
        """With equal times, this very run was delivered before, and the file was edited since."""
        last_ms = max(self._ledger.issued_ms(name), read_stamp(name, self._output))
        return last_ms > 0 and self._issued_ms <= last_ms

    def _note(self, name: bytes) -> None:
        self._ledger.note(name, self._issued_ms)
        self._is_ledger_changed = True

    def _path(self, name: bytes) -> Path:
        return self._directory / os.fsdecode(name)
