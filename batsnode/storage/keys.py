"""The group's key as a file: one line that survives being pasted, mailed or saved on Windows."""

import codecs
import os
import re
import secrets
import stat
from pathlib import Path

from batsnode.errors import UsageError
from batsnode.protocol.format.sealing import KEY_BYTES

_PREFIX = "batsnode-key-1:"
_KEY_LINE = re.compile(rf"{_PREFIX}([0-9a-fA-F]{{{2 * KEY_BYTES}}})")
_LONGEST_FILE = 4_096
_CURE = "make one with `batsnode keygen FILE` and copy it to every node"


def write_key(path: Path) -> None:
    """Make a new key that only its owner can read. An existing file is never overwritten."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise UsageError(f"{path} exists: choose another name, or remove it first") from None
    except OSError as error:
        raise UsageError(f"cannot create {path}: {error.strerror}; choose another place") from None
    try:
        with os.fdopen(descriptor, "w", encoding="ascii") as file:
            file.write(f"{_PREFIX}{secrets.token_hex(KEY_BYTES)}\n")
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        Path(path).unlink()
        raise UsageError(f"cannot write {path}: {error.strerror}; choose another place") from None


def read_key(path: Path) -> bytes:
    """The key in the file. No error quotes what the file holds."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(_LONGEST_FILE)
    except OSError as error:
        cure = "let this user read it" if isinstance(error, PermissionError) else _CURE
        raise UsageError(f"cannot read the key file {path}: {error.strerror}; {cure}") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    match = _KEY_LINE.fullmatch(text.strip())
    if match is None:
        raise UsageError(f"{path} does not hold a whole batsnode key: {_CURE}")
    return bytes.fromhex(match[1])


def is_exposed(path: Path) -> bool:
    """Whether users other than the key file's owner and group may read it."""
    return bool(Path(path).stat().st_mode & stat.S_IROTH)
