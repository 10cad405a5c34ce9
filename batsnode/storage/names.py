"""Which names are safe, which are ours, and what a file is called when its name is taken."""

import os
import re
from collections.abc import Iterator

from batsnode.errors import StorageError
from batsnode.protocol.limits import MAX_FILE_NAME_BYTES
from batsnode.storage.limits import MAX_ALTERNATIVE_NAMES

STANDARD_STREAM = "-"
"""In place of a path: standard input at a source, standard output at a peer."""

LEDGER = b".batsnode-ledger"
LEDGER_DRAFT = LEDGER + b".new"
REPLACED = b".batsnode-replaced"
LOCK = b".batsnode-lock"

_WORKSPACE = re.compile(rb"\.batsnode-[0-9a-f]{32}-\d+")
_EXTENSION = re.compile(rb"(?<=.)(\.tar)?\.[A-Za-z0-9]{1,8}\Z", re.DOTALL)


def workspace_name(digest: bytes, slot: int) -> bytes:
    return f".batsnode-{digest[:16].hex()}-{slot}".encode()


def is_workspace(name: bytes) -> bool:
    return _WORKSPACE.fullmatch(name) is not None


def check_component(name: bytes) -> None:
    """Refuse a name that could mean anything but one entry of one directory."""
    if len(name) > MAX_FILE_NAME_BYTES:
        raise StorageError(f"a name is longer than {MAX_FILE_NAME_BYTES} bytes: shorten it")
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise StorageError(f"unsafe name, not a plain file name: {shown(name)}")


def check_delivered_name(name: bytes) -> None:
    check_component(name)
    # FAT and exFAT ignore case and trailing dots.
    folded = name.lower().rstrip(b". ")
    if is_workspace(folded) or folded in (LEDGER, LEDGER_DRAFT, REPLACED, LOCK):
        raise StorageError(f"the name is reserved for a peer's own state: rename {shown(name)}")


def bundle_name(first: bytes, count: int) -> bytes:
    """What a transfer of several paths is called in messages and logs."""
    ending = b" and %d more" % (count - 1) if count > 1 else b""
    return shorten(first, MAX_FILE_NAME_BYTES - len(ending)) + ending


def split_extension(name: bytes) -> tuple[bytes, bytes]:
    extension = _EXTENSION.search(name)
    return (name[: extension.start()], extension[0]) if extension else (name, b"")


def candidates(name: bytes, is_directory: bool) -> Iterator[bytes]:
    """`pic.jpg`, then `pic.1.jpg`, `pic.2.jpg` and so on, shortened where they must be."""
    yield name
    stem, extension = (name, b"") if is_directory else split_extension(name)
    for number in range(1, MAX_ALTERNATIVE_NAMES + 1):
        ending = b".%d%b" % (number, extension)
        yield shorten(stem, MAX_FILE_NAME_BYTES - len(ending)) + ending


def shown(name: bytes | os.PathLike[str]) -> str:
    """A name or path for a one-line message: quoted, with all that does not print escaped."""
    return repr(os.fsencode(name).decode(errors="backslashreplace"))


def shorten(stem: bytes, room: int) -> bytes:
    if len(stem) <= room:
        return stem
    # Step back to the start of a UTF-8 character.
    starts = (end for end in range(room, room - 4, -1) if stem[end] & 0xC0 != 0x80)
    return stem[: next(starts, room)]
