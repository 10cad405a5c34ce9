"""A peer's output directory: what it accepts, resumes and refuses."""

import errno
import os
from pathlib import Path

from batsnode.errors import StorageError
from batsnode.protocol.format.manifest import Manifest
from batsnode.protocol.limits import MAX_SEGMENTS, MAX_TRANSFER_BYTES
from batsnode.storage.destination import OUTPUT, Destination
from batsnode.storage.download import DiskDownload
from batsnode.storage.limits import MAX_ENTRIES, MAX_INDEX_BYTES
from batsnode.storage.names import check_delivered_name, shown
from batsnode.storage.partial import Partial
from batsnode.storage.system import describe, explained, opened
from batsnode.storage.tree import too_large, too_many_entries
from batsnode.storage.workspace import claim_workspace, expire_workspaces, remove_workspaces

_WEEK_SECONDS = 7 * 24 * 3600.0


class DiskInbox:
    """The `Inbox` port. The directory is made if it is missing.

    With `replace`, a different file of the same name gives way, unless it was sent later.
    Otherwise it is kept, and the new one gets a numbered name.
    """

    def __init__(
        self,
        output_dir: Path,
        *,
        replace: bool = False,
        expire_seconds: float = _WEEK_SECONDS,
        max_size: int | None = None,
    ) -> None:
        self._directory = Path(output_dir).absolute()
        self._replace = replace
        self._expire_seconds = expire_seconds
        self._max_size = max_size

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
        self._check_acceptable(manifest)
        self.expire()
        destination = Destination(self._directory, manifest, issued_ms, self._replace)
        with explained("preparing the output directory"):
            self._make_directory()
            with opened(self._directory, OUTPUT) as output:
                if copy := destination.find(output):
                    remove_workspaces(output, manifest.digest)
                    return DiskDownload(destination, copy)
                partial = Partial(manifest, claim_workspace(output, manifest.digest))
            try:
                partial.load()
                partial.check_room()
            except BaseException:
                partial.close()
                raise
        return DiskDownload(destination, partial)

    def _make_directory(self) -> None:
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR)) from None

    def _check_acceptable(self, manifest: Manifest) -> None:
        check_delivered_name(manifest.name)
        if manifest.size > MAX_TRANSFER_BYTES or manifest.layout.segments > MAX_SEGMENTS:
            raise too_large()
        if self._max_size is not None and manifest.size > self._max_size:
            raise StorageError(
                f"too large: {manifest.size:,} bytes, and this peer's limit is "
                f"{self._max_size:,}; raise its --max-size"
            )
        if manifest.entries > MAX_ENTRIES:
            raise too_many_entries()
        if manifest.index_size > min(manifest.size, MAX_INDEX_BYTES):
            raise StorageError("the directory's index is larger than its limit")
