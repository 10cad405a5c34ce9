"""A stream on its way to becoming a file in the output directory."""

import os
import time
from dataclasses import replace

from blake3 import blake3

from batsnode.errors import StorageError
from batsnode.protocol.ports import Bytes
from batsnode.storage import system
from batsnode.storage.destination import Destination
from batsnode.storage.download import Listener
from batsnode.storage.mounts import check_size_fits
from batsnode.storage.partial import DATA, READ_BACK_BYTES
from batsnode.storage.staging import stage_file
from batsnode.storage.streams import CHUNK_BYTES
from batsnode.storage.system import READ, UPDATE, explained, opened, write_at
from batsnode.storage.workspace import claim_fresh_workspace

_WORKSPACE = blake3(b"stream").digest()


class DiskSink:
    """The `Sink` port, as `DiskInbox.open_stream` returns it."""

    def __init__(self, destination: Destination, output: int, listener: Listener) -> None:
        self._destination, self._listener = destination, listener
        self._workspace = claim_fresh_workspace(output, _WORKSPACE)
        self._is_open = True
        self._size = self._written_ns = 0
        self._is_disturbed = False
        self._hasher = blake3()

    def write(self, data: Bytes) -> None:
        length = memoryview(data).nbytes
        self._destination.admission.check_size(self._size + length)
        with explained("storing the stream"), opened(DATA, UPDATE, self._folder) as file:
            check_size_fits(file, self._size + length)
            self._note_other_writers(file)
            write_at(file, data, self._size)
            self._written_ns = os.fstat(file).st_ctime_ns
            system.start_write_back(file, self._size, length)
        self._hasher.update(data)
        self._size += length

    def deliver(self) -> str:
        announced = self._destination.manifest
        whole = replace(announced, size=self._size, modified_ns=time.time_ns(), features=())
        with explained("delivering the file"):
            self._verify()
            staged = stage_file(whole, self._destination.issued_ms, self._folder)
            delivery = self._destination.place(replace(staged, is_whole=False), {})
        self.close()
        self._listener(announced, delivery)
        return str(delivery.path)

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._workspace.remove()

    @property
    def _folder(self) -> int:
        if not self._is_open:
            raise StorageError("the transfer is closed")
        return self._workspace.descriptor

    def _note_other_writers(self, file: int) -> None:
        self._is_disturbed |= self._size > 0 and os.fstat(file).st_ctime_ns != self._written_ns

    def _verify(self) -> None:
        with opened(DATA, UPDATE if self._size == 0 else READ, self._folder) as file:
            self._note_other_writers(file)
            if self._is_disturbed or self._size <= READ_BACK_BYTES:
                stored = blake3()
                while chunk := os.read(file, CHUNK_BYTES):
                    stored.update(chunk)
                if stored.digest() != self._hasher.digest():
                    raise StorageError("received data was damaged on the disk: send it again")
