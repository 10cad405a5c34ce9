"""File system calls: those that `os` lacks, and their errors in the user's words."""

import ctypes
import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from batsnode.errors import StorageError
from batsnode.protocol.ports import Bytes

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
UNSUPPORTED = (errno.EPERM, errno.ENOSYS, errno.EOPNOTSUPP)
"""How FAT and its like answer a request for a mode or a link."""

_IMPOSSIBLE_NAME = (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG)

# Without O_NONBLOCK, a named pipe in a file's place would hang the open.
READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
FOLDER = os.O_RDONLY | os.O_NOFOLLOW | os.O_DIRECTORY
UPDATE = os.O_RDWR | os.O_NOFOLLOW | os.O_CREAT
CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
OUTPUT = os.O_RDONLY | os.O_DIRECTORY
"""The user named the output directory, so it may be a link."""

_RENAME_NOREPLACE = 1
_RENAME_EXCHANGE = 2
_SYNC_FILE_RANGE_WRITE = 2

_CAUSES = {
    errno.ENOSPC: "the disk is full: free some space",
    errno.EDQUOT: "the disk quota is used up: free some space",
    errno.EROFS: "the disk is read-only: choose another output directory",
    errno.EACCES: "permission denied: check the owner and the mode",
    errno.EFBIG: "the file is too large for this file system: choose another output directory",
}

_libc = ctypes.CDLL(None, use_errno=True)


def describe(error: OSError, doing: str) -> str:
    """The cause comes first, since a refusal is cut short on its way to the source."""
    cause = _CAUSES.get(error.errno or 0) or (error.strerror or str(error)).lower()
    return f"{cause} (while {doing})"


@contextmanager
def explained(doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(describe(error, doing)) from error


@contextmanager
def opened(
    name: bytes | os.PathLike[str], flags: int, folder: int | None = None, mode: int = 0o666
) -> Iterator[int]:
    descriptor = os.open(name, flags, mode, dir_fd=folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def opened_beneath(path: bytes, flags: int, root: int) -> Iterator[int]:
    """Follows no link on the way. O_NOFOLLOW alone looks only at the last part of a path."""
    *folders, name = path.split(b"/")
    with ExitStack() as stack:
        try:
            for folder in folders:
                root = stack.enter_context(opened(folder, os.O_PATH | FOLDER, root))
            descriptor = stack.enter_context(opened(name, flags | os.O_NOFOLLOW, root))
        except OSError as error:
            error.filename = path
            raise
        yield descriptor


def status_beneath(path: bytes, root: int) -> os.stat_result | None:
    """None if nothing stands there, or if the way to it leads through a link."""
    try:
        with opened_beneath(path, os.O_PATH, root) as descriptor:
            return os.fstat(descriptor)
    except (FileNotFoundError, NotADirectoryError):
        return None


def own_name(path: Path) -> str:
    """The last part of a path. An inherited descriptor has the name of what it holds open."""
    inherited = str(path).rpartition("/")[0] in ("/proc/self/fd", "/dev/fd")
    return (path.readlink() if inherited else path).name


def status_of(name: bytes, folder: int) -> os.stat_result | None:
    """What stands under the name, a link being a link."""
    try:
        return os.stat(name, dir_fd=folder, follow_symlinks=False)
    except OSError as error:
        if error.errno == errno.ENOENT or error.errno in _IMPOSSIBLE_NAME:
            return None
        raise


def list_folder(folder: int) -> list[bytes]:
    return list(map(os.fsencode, os.listdir(folder)))


def write_at(descriptor: int, data: Bytes, offset: int) -> None:
    rest = memoryview(data).cast("B")
    while rest:
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written


def start_write_back(descriptor: int, offset: int, length: int) -> None:
    """Have the disk begin now, so that the final sync has little left to wait for."""
    span = ctypes.c_int64(offset), ctypes.c_int64(length)
    _libc.sync_file_range(descriptor, *span, _SYNC_FILE_RANGE_WRITE)


def sync_file_system(descriptor: int) -> None:
    if _libc.syncfs(descriptor):
        raise _last_error()


def sync_folder(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Some network file systems cannot.
            raise


def rename_to_free_name(source: bytes, source_folder: int, name: bytes, folder: int) -> None:
    """Raises `FileExistsError` if anything has the name, a dangling link included."""
    if _rename_with(_RENAME_NOREPLACE, source, source_folder, name, folder):
        return
    if status_of(name, folder) is not None:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
    # On NFS that look may be out of date. A link is made by the server, and never overwrites.
    if _link(source, source_folder, name, folder):
        os.unlink(source, dir_fd=source_folder)
    else:
        os.rename(source, name, src_dir_fd=source_folder, dst_dir_fd=folder)


def swap_in(
    source: bytes, source_folder: int, name: bytes, folder: int, aside: tuple[bytes, int]
) -> None:
    """Give `source` the name. What had it moves to the free name `aside`, and is never unlinked."""
    other, other_folder = aside
    os.rename(source, other, src_dir_fd=source_folder, dst_dir_fd=other_folder)
    try:
        if _rename_with(_RENAME_EXCHANGE, other, other_folder, name, folder):
            return
    except OSError:
        os.rename(other, source, src_dir_fd=other_folder, dst_dir_fd=source_folder)
        raise
    os.rename(other, source, src_dir_fd=other_folder, dst_dir_fd=source_folder)
    # With a hard link, the name is not vacant even for a moment.
    if not _link(name, folder, other, other_folder):
        os.rename(name, other, src_dir_fd=folder, dst_dir_fd=other_folder)
    try:
        os.rename(source, name, src_dir_fd=source_folder, dst_dir_fd=folder)
    except OSError:
        os.rename(other, name, src_dir_fd=other_folder, dst_dir_fd=folder)
        raise


def set_mode(descriptor: int, mode: int) -> None:
    try:
        os.fchmod(descriptor, mode)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def remove(name: bytes, folder: int) -> None:
    """Delete a file or a directory, read-only folders included, as far as that can be done."""
    with suppress(OSError):
        os.unlink(name, dir_fd=folder)
        return
    path = os.fsdecode(name)
    shutil.rmtree(path, ignore_errors=True, dir_fd=folder)
    with suppress(OSError):
        for *_, inner in os.fwalk(path, dir_fd=folder):
            os.fchmod(inner, 0o700)
        shutil.rmtree(path, ignore_errors=True, dir_fd=folder)


def _link(source: bytes, source_folder: int, name: bytes, folder: int) -> bool:
    """False for a directory, and where the file system has no hard links."""
    try:
        os.link(source, name, src_dir_fd=source_folder, dst_dir_fd=folder, follow_symlinks=False)
    except OSError as error:
        if error.errno in UNSUPPORTED:
            return False
        raise
    return True


def _rename_with(flag: int, source: bytes, source_folder: int, name: bytes, folder: int) -> bool:
    """False where the C library or the file system has no such rename."""
    if not hasattr(_libc, "renameat2"):
        return False
    if _libc.renameat2(source_folder, source, folder, name, flag) == 0:
        return True
    if ctypes.get_errno() in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
        return False
    raise _last_error()


def _last_error() -> OSError:
    return OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
