"""From the paths that the user names to one file or one tree, or to a clear refusal."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from batsnode.errors import StorageError, UsageError
from batsnode.protocol.events import Skipped
from batsnode.storage.index import encode_index
from batsnode.storage.names import bundle_name, check_delivered_name, shown
from batsnode.storage.patterns import Exclusions
from batsnode.storage.scan import Scanner, found
from batsnode.storage.streams import ChangedError, Listing
from batsnode.storage.system import opened, own_name
from batsnode.storage.tree import BUNDLE, PERMISSIONS, PRESERVE, ROOT, Kind, Tree, kind_of

_LISTED_SKIPS = 1_000
_LISTED_WARNINGS = 20
_WARNINGS = {
    "symbolic link": "skipped the symbolic link {}",
    "special file": "skipped the special file {}",
    "outside link": "skipped the link {}, which could lead out of the directory",
}


@dataclass(frozen=True)
class Given:
    path: Path
    name: bytes
    """The one under which it arrives."""
    kind: Kind
    status: os.stat_result


class Selection:
    """Raises `UsageError`. It uses a feature only where release 1's format cannot do."""

    def __init__(
        self, paths: Sequence[Path], name: str | None, exclude: Sequence[str], preserve: bool
    ) -> None:
        self.skipped: list[Skipped] = []
        self.skipped_count = 0
        self._warnings: list[str] = []
        self._warning_count = 0
        self._patterns, self._exclusions, self._preserve = exclude, Exclusions(exclude), preserve
        self.given = self._choose(paths, name)
        first = self.given[0]
        # A file's manifest has no room for a mode, so a file that keeps its own goes in a bundle.
        self.is_bundle = len(self.given) > 1 or (preserve and first.kind != Kind.FOLDER)
        self.name = bundle_name(first.name, len(self.given))
        self.features = (BUNDLE,) * self.is_bundle + (PRESERVE,) * preserve

    @property
    def warnings(self) -> list[str]:
        """One line for each thing that is left out though the user did not ask for that."""
        more = self._warning_count - len(self._warnings)
        return self._warnings + [f"skipped {more:,} more symbolic links and special files"] * (
            more > 0
        )

    def listing(self, root: int) -> Listing:
        """`root` is the one directory, or for a bundle the directory where relative paths start."""
        top_mode = 0 if self.is_bundle else os.fstat(root).st_mode & PERMISSIONS
        tree = Tree(is_bundle=self.is_bundle, top_mode=top_mode if self._preserve else None)
        scanner = Scanner(tree, self._exclusions, self._skip)
        origins = {each.name: os.fsencode(each.path) for each in self.given if self.is_bundle}
        for each in self.given:
            with _reading(each.path):
                if not self.is_bundle:
                    scanner.scan(root, _own_name(each.path))
                    continue
                entry = tree.add(ROOT, *found(each.name, each.kind, each.status))
                if each.kind == Kind.FOLDER:
                    with opened(each.path, os.O_RDONLY | os.O_DIRECTORY, root) as folder:
                        scanner.scan(folder, each.name, entry)
        if self.skipped_count > self._warning_count and set(tree.kinds) <= {Kind.FOLDER}:
            raise self._nothing_left()
        return Listing(tree, encode_index(tree), origins=origins)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turns a failure to read what was selected into a `UsageError` that names the path."""
        with _reading(
            Path() if self.is_bundle else self.given[0].path, self.name if self.is_bundle else None
        ):
            yield

    def _choose(self, paths: Sequence[Path], name: str | None) -> list[Given]:
        by_name: dict[bytes, Given] = {}
        for path in paths:
            with _reading(path):
                status = path.stat()
                kind, own = kind_of(status), _own_name(path)
                if self._exclusions.cover(own, kind == Kind.FOLDER):
                    self._skip(Skipped(str(path), "excluded"))
                    continue
                if kind is None:
                    raise StorageError(
                        "it is neither a regular file nor a directory: "
                        "pipe it to 'batsnode source -'"
                    )
                if kind != Kind.FOLDER:
                    _check_readable(path, status.st_size)
                given = Given(
                    path,
                    own if name is None else name.encode(errors="surrogateescape"),
                    kind,
                    status,
                )
                check_delivered_name(given.name)
            if (other := by_name.setdefault(given.name, given)) is not given:
                raise UsageError(
                    f"{shown(other.path)} and {shown(path)} would arrive under one name: "
                    "leave one out, or send their parent directories"
                )
        if not by_name:
            raise self._nothing_left()
        return [by_name[each] for each in sorted(by_name)]

    def _skip(self, skipped: Skipped) -> None:
        self.skipped_count += 1
        if self.skipped_count <= _LISTED_SKIPS:
            self.skipped.append(skipped)
        if warning := _WARNINGS.get(skipped.reason):
            self._warning_count += 1
            if self._warning_count <= _LISTED_WARNINGS:
                self._warnings.append(warning.format(shown(Path(skipped.path))))

    def _nothing_left(self) -> UsageError:
        patterns = ", ".join(map(repr, self._patterns))
        return UsageError(f"--exclude {patterns} leaves no file to send: narrow the pattern")


def _check_readable(path: Path, size: int) -> None:
    with opened(path, os.O_RDONLY | os.O_NONBLOCK) as file:
        if os.pread(file, 1, size):
            raise StorageError(
                "it is longer than its size says: wait until it is whole, or copy it"
            )


def _own_name(path: Path) -> bytes:
    if path.name in ("", ".."):
        path = Path(os.path.abspath(path))  # noqa: PTH100 - a link keeps its own name
    return os.fsencode(own_name(path))


@contextmanager
def _reading(path: Path, label: bytes | None = None) -> Iterator[None]:
    try:
        yield
    except ChangedError as error:
        changed = shown(path / os.fsdecode(error.path))
        raise UsageError(f"{changed} changed while it was read: wait until it is whole") from None
    except StorageError as error:
        raise UsageError(f"cannot send {shown(label or path)}: {error}") from None
    except OSError as error:
        if isinstance(error.filename, bytes):  # Only paths inside the directory are bytes.
            path /= os.fsdecode(error.filename)
        cure = "let this user read it" if isinstance(error, PermissionError) else "check the path"
        raise UsageError(f"cannot read {shown(path)}: {error.strerror}; {cure}") from None
