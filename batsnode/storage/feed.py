"""What a source sends if its length is not known: standard input, a FIFO or a block device."""

import fcntl
import os
import select
import stat
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from batsnode.errors import StorageError, UsageError
from batsnode.protocol.format.manifest import HASH_BYTES, Manifest
from batsnode.storage.names import STANDARD_STREAM, shown
from batsnode.storage.system import describe
from batsnode.storage.tree import STREAM

DEFAULT_NAME = "stdin"
LINGER_SECONDS = 0.2
"""How long bytes wait for more to share a segment with."""

_CHUNK_BYTES = 1 << 20


def is_stream(path: Path) -> bool:
    if str(path) == STANDARD_STREAM:
        return True
    try:
        mode = path.stat().st_mode
    except OSError:
        return False  # Whoever opens it as a file says why.
    return stat.S_ISFIFO(mode) or stat.S_ISBLK(mode)


def open_feed(path: Path, name: str | None, packet_size: int, batch_size: int) -> "PipeFeed":
    """Raises `UsageError`. It reads nothing yet, and does not wait for a FIFO's writer."""
    manifest = Manifest(
        (name or DEFAULT_NAME).encode(errors="surrogateescape"),
        0,
        os.urandom(HASH_BYTES),
        packet_size,
        batch_size,
        features=(STREAM,),
    )
    if str(path) == STANDARD_STREAM:
        return PipeFeed(manifest, _standard_input())
    try:
        return PipeFeed(manifest, os.open(path, os.O_RDONLY | os.O_NONBLOCK))
    except OSError as error:
        cure = "let this user read it" if isinstance(error, PermissionError) else "check the path"
        raise UsageError(f"cannot read {shown(path)}: {error.strerror}; {cure}") from None


def _standard_input() -> int:
    cure = "pipe something in, as in 'tar c album | batsnode source -', or name a file"
    if sys.__stdin__ is None:
        raise UsageError(f"'-' sends standard input, which is closed; {cure}")
    if os.isatty(0):
        raise UsageError(f"'-' sends standard input, which is a terminal; {cure}")
    return os.dup(0)


class PipeFeed:
    """The `Feed` port. A thread reads one segment ahead and no more, which holds the writer back.

    It owns the descriptor, whose flags it leaves alone: other processes may share them.
    """

    def __init__(self, manifest: Manifest, descriptor: int) -> None:
        self.manifest = manifest
        self._changed = threading.Condition()
        self._waiting = bytearray()
        self._room = 0
        self._due_at = 0.0
        self._has_ended = self._is_closed = False
        self._error: OSError | None = None
        self._wake = os.eventfd(0)
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _CHUNK_BYTES)
        threading.Thread(target=self._run, args=[descriptor], name="feed", daemon=True).start()

    def read(self, most: int) -> bytes | None:
        with self._changed:
            self._room = most
            self._changed.notify()
            waiting = self._waiting
            if not waiting and self._error:
                raise StorageError(describe(self._error, "reading the stream to send"))
            is_due = len(waiting) >= most or (waiting and time.monotonic() >= self._due_at)
            if not (is_due or self._has_ended):
                return None
            self._waiting = waiting[most:]
        return bytes(memoryview(waiting)[:most])

    def close(self) -> None:
        with self._changed:
            if not (self._is_closed or self._has_ended):
                os.eventfd_write(self._wake, 1)
            self._is_closed = True
            self._changed.notify()

    def _run(self, descriptor: int) -> None:
        error = None
        try:
            self._fill(descriptor)
        except OSError as caught:
            error = caught
        with self._changed:
            self._has_ended, self._error = True, error
            os.close(self._wake)
            os.close(descriptor)

    def _fill(self, descriptor: int) -> None:
        # A FIFO that has had no writer yet reads as ended, but does not poll as ready.
        ready = select.poll()
        for each in (descriptor, self._wake):
            ready.register(each, select.POLLIN)
        while (room := self._await_room()) and self._wake not in dict(ready.poll()):
            try:
                chunk = os.read(descriptor, min(room, _CHUNK_BYTES))
            except BlockingIOError:
                continue
            if not chunk:
                return
            with self._changed:
                if not self._waiting:
                    self._due_at = time.monotonic() + LINGER_SECONDS
                self._waiting += chunk

    def _await_room(self) -> int:
        """0 once it is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or len(self._waiting) < self._room)
            return 0 if self._is_closed else self._room - len(self._waiting)
