"""The things that a transfer puts into the output directory: one, or a bundle's several."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from batsnode.protocol.format.manifest import Manifest
from batsnode.storage.tree import ROOT, Kind, Tree


@dataclass(frozen=True)
class Item:
    entry: int
    """Its place in a bundle, or `ROOT` for a whole transfer."""
    name: bytes
    """As it was sent."""
    kind: Kind
    size: int
    modified_ns: int
    mode: int | None = None

    @property
    def is_folder(self) -> bool:
        return self.kind == Kind.FOLDER


@dataclass(frozen=True)
class Arrival:
    """Where an item stands, whole and verified."""

    item: Item
    path: Path
    already_present: bool = False
    kept: Path | None = None
    """The version that it replaced."""


def whole_item(manifest: Manifest, tree: Tree | None = None) -> Item:
    kind = Kind.FOLDER if manifest.is_directory else Kind(manifest.executable)
    mode = None if tree is None else tree.top_mode
    return Item(ROOT, manifest.name, kind, manifest.size, manifest.modified_ns, mode)


def bundle_items(tree: Tree, tops: Mapping[int, range]) -> list[Item]:
    return [
        Item(
            top,
            tree.names[top],
            Kind(tree.kinds[top]),
            tree.ends[entries[-1]] - tree.start(top),
            tree.modified_ns[top],
            tree.mode(top),
        )
        for top, entries in tops.items()
    ]
