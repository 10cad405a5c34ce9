"""Standard output as the place where one transfer goes. Its reader may be slow, stuck or gone."""

import math
import os
import select
import stat
import sys
import threading
import time

from batsnode.errors import StorageError, UsageError
from batsnode.protocol.ports import Bytes
from batsnode.storage.names import STANDARD_STREAM
from batsnode.storage.system import describe, explained

_CHUNK_BYTES = 1 << 16
"""What a pipe holds. A reader that takes this much is still there."""
_GRACE_SECONDS = 0.5
_LOOK_SECONDS = 0.05
_NOT_READ = "standard output is not read; check its reader, or raise --timeout"


def standard_output() -> int:
    cure = "pipe it into a program, as in 'batsnode peer --stdout | tar x', or redirect it"
    if sys.__stdout__ is None:
        raise UsageError(f"--stdout: standard output is closed; {cure}")
    if os.isatty(1):
        raise UsageError(f"--stdout: bytes from the network could steer this terminal; {cure}")
    return 1


class Output:
    """Writes block in a thread of their own, which can be left behind. O_NONBLOCK would not do:
    other processes share that flag, and a disk ignores it."""

    def __init__(self, descriptor: int, timeout: float) -> None:
        self.written = 0
        self.is_touched = False
        self._descriptor, self._timeout = descriptor, timeout
        self._moved_at = math.inf
        """When the write in progress last got on."""
        self._give_up_at = math.inf
        self._fault = ""

    def begin(self) -> None:
        if self.is_touched:
            raise StorageError("part of another transfer is on standard output: restart this peer")
        self._give_up_at = math.inf

    def blame(self) -> str | None:
        """Why a transfer that has just failed did so, if the cause is here."""
        is_stuck = time.monotonic() > self._moved_at + self._timeout / 2
        cause = self._fault or (_NOT_READ if is_stuck else None)
        return cause and f"cut short after {self.written} bytes: {cause}"

    def hurry(self) -> None:
        """The peer is ending, so the reader gets only a moment more. For any thread."""
        self._give_up_at = min(self._give_up_at, time.monotonic() + _GRACE_SECONDS)

    def write(self, data: Bytes) -> None:
        self._check()
        self.is_touched, self._moved_at = True, time.monotonic()
        writer = threading.Thread(target=self._pour, args=[data], name="output", daemon=True)
        writer.start()
        while writer.is_alive() and not self._fault:
            writer.join(_LOOK_SECONDS)
            if writer.is_alive():
                self._watch(time.monotonic())
        self._moved_at = math.inf
        self._check()

    def finish(self) -> str:
        self._check()
        mode = os.fstat(self._descriptor).st_mode
        if stat.S_ISREG(mode) or stat.S_ISBLK(mode):
            with explained("writing to standard output"):
                os.fsync(self._descriptor)
        return STANDARD_STREAM

    def _check(self) -> None:
        if self._fault:
            raise StorageError(self._fault)

    def _watch(self, now: float) -> None:
        if now > self._moved_at + self._timeout:
            self._fault = _NOT_READ
        elif now > self._give_up_at:
            self._fault = "stopped while it wrote to standard output"

    def _pour(self, data: Bytes) -> None:
        rest = memoryview(data).cast("B")
        while rest and not self._fault:
            try:
                count = os.write(self._descriptor, rest[:_CHUNK_BYTES])
            except BlockingIOError:
                select.select([], [self._descriptor], [], _LOOK_SECONDS)
            except BrokenPipeError:
                self._fault = "the reader closed standard output"
            except OSError as error:
                self._fault = describe(error, "writing to standard output")
            else:
                rest, self._moved_at = rest[count:], time.monotonic()
                self.written += count
