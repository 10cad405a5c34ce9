"""Moving content into an inbox without a network."""

import os
import random
import stat
from pathlib import Path

from batsnode.protocol.limits import SEGMENT_PACKETS
from batsnode.protocol.ports import Content, Download
from batsnode.storage import DiskInbox, open_content
from batsnode.storage.memory import MemoryContent

PACKET = 16
BATCH = 16
SEGMENT = SEGMENT_PACKETS * PACKET


def content_of(data: bytes, name: bytes = b"pic.jpg") -> MemoryContent:
    return MemoryContent(name, data, PACKET, BATCH)


def three_segments(seed: int = 0) -> MemoryContent:
    return content_of(random.Random(seed).randbytes(2 * SEGMENT + 1001))


def store(content: Content, download: Download, *segments: int) -> None:
    for segment in segments or range(content.manifest.layout.segments):
        download.store_segment(segment, content.read_segment(segment), content.hashes[segment])


def carry(content: Content, inbox: DiskInbox, issued_ms: int = 0) -> Path:
    download = inbox.open(content.manifest, issued_ms)
    try:
        if not download.delivered:
            store(content, download)
        return Path(download.deliver())
    finally:
        download.close()


def carry_path(path: Path | list[Path], inbox: DiskInbox, issued_ms: int = 0, **options) -> Path:
    content = open_content(path, PACKET, BATCH, **options)
    try:
        return carry(content, inbox, issued_ms)
    finally:
        content.close()


def lay_out(folder: Path, files: dict[str, bytes]) -> list[Path]:
    """Write the files, and return what stands at the top."""
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return sorted({folder / Path(name).parts[0] for name in files})


def files_in(folder: Path) -> dict[str, bytes]:
    paths = (path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in paths
        if path.name not in (".batsnode-ledger", ".batsnode-lock")
    }


def names_in(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.iterdir())


def snapshot(root: Path) -> dict[Path, tuple[bytes | None, bool, int]]:
    """Everything that a transfer promises to keep: contents, executable bit and time."""
    found = {}
    for path in (root, *root.rglob("*")):
        status = path.lstat()
        data = None if stat.S_ISDIR(status.st_mode) else path.read_bytes()
        found[path.relative_to(root)] = data, bool(status.st_mode & 0o100), status.st_mtime_ns
    return found


def open_files() -> int:
    return len(list(Path(f"/proc/{os.getpid()}/fd").iterdir()))
