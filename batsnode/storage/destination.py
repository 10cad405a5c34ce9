"""One transfer and the output directory: whether it is there already, and putting it there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from batsnode.protocol.format.manifest import Manifest
from batsnode.storage import system
from batsnode.storage.admission import Admission
from batsnode.storage.copies import Copy, likely_names, match_copy
from batsnode.storage.items import Arrival, bundle_items, whole_item
from batsnode.storage.locks import locked
from batsnode.storage.naming import Naming
from batsnode.storage.receipts import Receipts
from batsnode.storage.spelling import Spelling
from batsnode.storage.staging import Staged
from batsnode.storage.system import OUTPUT, opened
from batsnode.storage.tree import BUNDLE, ROOT


@dataclass(frozen=True)
class Delivery:
    path: Path
    """Of the one file or directory. For several, the output directory."""
    arrivals: list[Arrival]
    copy: Copy | None
    """None if `--only` has left some of it out."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Destination:
    directory: Path
    manifest: Manifest
    issued_ms: int
    replace: bool
    admission: Admission
    receipts: Receipts | None

    def find(self, output: int) -> Delivery | None:
        """The transfer, if it is here already."""
        if self.receipts and self.manifest.is_directory:
            copy = self.receipts.find(self.manifest, output)
            if copy and (delivery := self._adopt(copy, output)):
                return delivery
        return self._find_under(self.manifest.name, output)

    def find_respelt(self, output: int, scratch: int) -> Delivery | None:
        """The same, on a disk that cannot hold its name."""
        name = Spelling(scratch).fit(self.manifest.name)
        return None if name == self.manifest.name else self._find_under(name, output)

    def place(self, staged: Staged, hashes: dict[int, bytes]) -> Delivery:
        with opened(self.directory, OUTPUT) as output:
            with self._changing(output) as naming:
                arrivals = naming.place(staged)
            system.sync_folder(output)
            names = {each.item: os.fsencode(each.path.name) for each in arrivals}
            path, listing = arrivals[0].path, staged.listing
            if listing and listing.tree.is_bundle:
                moved = {item.entry: name for item, name in names.items()}
                path, listing = (
                    self.directory,
                    replace(listing, renamed={**listing.renamed, **moved}),
                )
            copy = Copy(path, self.manifest, hashes, listing) if staged.is_whole else None
            is_plain = staged.is_faithful and not arrivals[0].already_present
            if self.receipts and copy and listing and not is_plain:
                self.receipts.save(copy, names.values(), output)
        return self._delivery(arrivals, copy, staged.warnings + naming.warnings)

    def _find_under(self, name: bytes, output: int) -> Delivery | None:
        if BUNDLE in self.manifest.features:
            return None
        item = whole_item(self.manifest)
        is_due = self._naming(output).may_replace(item, name)
        for other in [name] if is_due else likely_names(item, name, output):
            if copy := match_copy(self.directory / os.fsdecode(other), self.manifest):
                return self._adopt(copy, output, name)
        return None

    def _adopt(self, copy: Copy, output: int, own_name: bytes | None = None) -> Delivery | None:
        """None if a part of the copy stands beside a file that it should now replace."""
        listing = copy.listing
        if listing and listing.tree.is_bundle:
            tree = listing.tree
            arrivals = [
                Arrival(item, copy.path / os.fsdecode(tree.path(item.entry, listing.renamed)), True)
                for item in bundle_items(tree, self.admission.choose(tree))
            ]
        else:
            arrivals = [
                Arrival(
                    whole_item(self.manifest, listing.tree if listing else None), copy.path, True
                )
            ]
        if self.replace:
            naming = self._naming(output)
            standing = {each.item: os.fsencode(each.path.name) for each in arrivals}
            for item, name in standing.items():
                if name != (own := own_name or item.name) and naming.may_replace(item, own):
                    return None
            with suppress(OSError), self._changing(output) as naming:  # The disk may be read-only.
                for item, name in standing.items():
                    if naming.may_replace(item, name):
                        naming.renew(item, name)
        return self._delivery(arrivals, copy, [])

    def _delivery(
        self, arrivals: list[Arrival], copy: Copy | None, warnings: list[str]
    ) -> Delivery:
        is_one = arrivals[0].item.entry == ROOT or self.manifest.entries == 1
        return Delivery(arrivals[0].path if is_one else self.directory, arrivals, copy, warnings)

    def _naming(self, output: int) -> Naming:
        return Naming(self.directory, output, self.issued_ms, self.replace)

    @contextmanager
    def _changing(self, output: int) -> Iterator[Naming]:
        with locked(output):
            naming = self._naming(output)
            try:
                yield naming
            finally:
                naming.save()
