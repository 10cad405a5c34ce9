"""A peer's output directory: what it accepts, resumes and refuses."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest
from batsnode.storage import mounts
from batsnode.storage.admission import Admission
from batsnode.storage.destination import Delivery, Destination
from batsnode.storage.download import DiskDownload, Listener
from batsnode.storage.names import shown
from batsnode.storage.partial import Partial
from batsnode.storage.receipts import Receipts
from batsnode.storage.sink import DiskSink
from batsnode.storage.system import OUTPUT, describe, explained, opened
from batsnode.storage.workspace import claim_workspace, expire_workspaces, remove_workspaces

_WEEK_SECONDS = 7 * 24 * 3600.0


class DiskInbox:
    """The `Inbox` port. The directory is made if it is missing.

    With `replace`, a different file of the same name is moved aside, unless it was sent later.
    Otherwise it stays, and the new one gets a numbered name. `cache` is a folder for receipts, and
    `on_delivery` hears the details of each delivery, in the caller's thread.
    """

    def __init__(
        self,
        output_dir: Path,
        *,
        replace: bool = False,
        expire_seconds: float = _WEEK_SECONDS,
        max_size: int | None = None,
        only: tuple[str, ...] = (),
        is_open_network: bool = False,
        cache: Path | None = None,
        on_delivery: Listener = lambda manifest, delivery: None,
    ) -> None:
        self._directory = Path(output_dir).absolute()
        self._replace = replace
        self._expire_seconds = expire_seconds
        self._admission = Admission(self._directory, max_size, only, is_open_network)
        self._receipts = Receipts(cache, self._directory) if cache else None
        self._on_delivery = on_delivery

    def check(self) -> str | None:
        """Why the directory cannot take files, or None if it can."""
        try:
            self._make_directory()
            disk = os.statvfs(self._directory)
            if disk.f_flag & os.ST_RDONLY:
                raise OSError(errno.EROFS, "")
            if not os.access(self._directory, os.R_OK | os.W_OK | os.X_OK, effective_ids=True):
                raise OSError(errno.EACCES, "")
            if disk.f_blocks and not disk.f_bavail:
                raise OSError(errno.ENOSPC, "")
            with opened(self._directory, OUTPUT) as output:
                mounts.mount_of(output).check_locks()
        except StorageError as error:
            return str(error)
        except OSError as error:
            return describe(error, f"checking the output directory {shown(self._directory)}")
        return None

    def expire(self) -> int:
        """Remove abandoned transfers, and say how many. Safe beside `open` in another thread."""
        try:
            with opened(self._directory, OUTPUT) as output:
                return expire_workspaces(output, self._expire_seconds)
        except OSError:
            return 0  # `check` and `open` report a directory that cannot be used.

    def open(self, manifest: Manifest, issued_ms: int) -> DiskDownload:
        destination = self._destination(manifest, issued_ms)
        with self._prepared() as output:
            self._admission.check(manifest)
            state = destination.find(output) or _start(destination, output)
            if isinstance(state, Delivery):
                remove_workspaces(output, manifest.digest)
        return DiskDownload(destination, state, self._on_delivery)

    def open_stream(self, manifest: Manifest, issued_ms: int) -> DiskSink:
        with self._prepared() as output:
            self._admission.check_stream(manifest)
            return DiskSink(self._destination(manifest, issued_ms), output, self._on_delivery)

    def _destination(self, manifest: Manifest, issued_ms: int) -> Destination:
        return Destination(
            self._directory, manifest, issued_ms, self._replace, self._admission, self._receipts
        )

    @contextmanager
    def _prepared(self) -> Iterator[int]:
        with explained("preparing the output directory"):
            self._make_directory()
            self.expire()
            with opened(self._directory, OUTPUT) as output:
                mounts.mount_of(output).check_locks()
                yield output

    def _make_directory(self) -> None:
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR)) from None


def _start(destination: Destination, output: int) -> Partial | Delivery:
    workspace = claim_workspace(output, destination.manifest.digest)
    partial = Partial(destination.manifest, workspace)
    with ExitStack() as unless_started:
        unless_started.callback(partial.close)
        if delivery := destination.find_respelt(output, workspace.descriptor):
            return delivery
        partial.load()
        partial.check_room()
        unless_started.pop_all()
    return partial
