"""When each delivered file was sent, so that a recording cannot put an old one over a new one.

Every delivered file carries the time in an extended attribute, which leaves the output directory
clean. But some file systems have none and editors drop them, so a peer that replaces files also
keeps a ledger. That lists the contents too, which tells a delivered version from an edited one.
"""

import os
import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass, field

from blake3 import blake3

from batsnode.errors import StorageError
from batsnode.storage.limits import MAX_LEDGER_NAMES
from batsnode.storage.names import LEDGER, LEDGER_DRAFT
from batsnode.storage.system import CREATE, READ, opened, sync_folder, write_at

_ATTRIBUTE = "user.batsnode.issued_ms"
_MAGIC = b"BATSLDG\x01"
_HEADER = struct.Struct("!8sQ")
_ROW = struct.Struct("!16sQ")
_CHECKSUM_BYTES = 4
_LONGEST = _HEADER.size + MAX_LEDGER_NAMES * _ROW.size + _CHECKSUM_BYTES


def stamp(descriptor: int, issued_ms: int) -> None:
    with suppress(OSError):
        os.setxattr(descriptor, _ATTRIBUTE, b"%d" % issued_ms)


def read_stamp(name: bytes, output: int) -> int:
    try:
        with opened(name, READ, output) as descriptor:
            return int(os.getxattr(descriptor, _ATTRIBUTE))
    except (OSError, ValueError):
        return 0


@dataclass
class Ledger:
    forgotten_ms: int = 0
    """The latest time among the names that had to make room. It stands in for all of them."""
    rows: dict[bytes, int] = field(default_factory=dict)

    def issued_ms(self, name: bytes) -> int:
        return self.rows.get(_key(name), self.forgotten_ms)

    def note(self, name: bytes, issued_ms: int) -> None:
        self.rows[_key(name)] = issued_ms

    def note_contents(self, name: bytes, fingerprint: bytes, issued_ms: int) -> None:
        self.note(name + b"/" + fingerprint, issued_ms)  # No name holds a slash.

    def has_contents(self, name: bytes, fingerprint: bytes) -> bool:
        return _key(name + b"/" + fingerprint) in self.rows

    def encode(self) -> bytes:
        rows, forgotten_ms = list(self.rows.items()), self.forgotten_ms
        if (excess := len(rows) - MAX_LEDGER_NAMES) > 0:
            rows.sort(key=lambda row: row[1])
            rows, forgotten_ms = rows[excess:], max(forgotten_ms, rows[excess - 1][1])
        body = _HEADER.pack(_MAGIC, forgotten_ms) + b"".join(_ROW.pack(*row) for row in rows)
        return body + _checksum(body)

    @classmethod
    def decode(cls, data: bytes) -> "Ledger":
        body, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
        whole = len(body) % _ROW.size == _HEADER.size and checksum == _checksum(body)
        if not whole or not body.startswith(_MAGIC):
            raise StorageError(
                f"{LEDGER.decode()} in the output directory is damaged or of another version: "
                "remove it"
            )
        return cls(_HEADER.unpack_from(body)[1], dict(_ROW.iter_unpack(body[_HEADER.size :])))


def load_ledger(output: int) -> Ledger:
    try:
        with opened(LEDGER, READ, output) as file:
            return Ledger.decode(os.pread(file, _LONGEST, 0))
    except FileNotFoundError:
        return Ledger()


def save_ledger(ledger: Ledger, output: int) -> None:
    """The caller holds the output directory's lock."""
    with suppress(FileNotFoundError):
        os.unlink(LEDGER_DRAFT, dir_fd=output)
    with opened(LEDGER_DRAFT, CREATE, output) as file:
        write_at(file, ledger.encode(), 0)
        os.fsync(file)
    os.rename(LEDGER_DRAFT, LEDGER, src_dir_fd=output, dst_dir_fd=output)
    sync_folder(output)


def _key(name: bytes) -> bytes:
    return blake3(name).digest(16)


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(_CHECKSUM_BYTES)
