"""Many datagrams a system call: recvmmsg(2) and sendmmsg(2), which Python does not wrap.

The calls saved matter less than the GIL. `socket.recv` gives it up for each datagram, and while
the worker thread computes it takes a whole switch interval to come back.
"""

import ctypes
import mmap
import os
import socket
import struct
from array import array
from collections.abc import Sequence
from itertools import accumulate

BATCH = 256
SLOT_BYTES = 2560
"""Above the largest frame. A longer datagram is cut, and the core drops it as malformed."""


class _IoVector(ctypes.Structure):
    _fields_ = (("base", ctypes.c_void_p), ("length", ctypes.c_size_t))


class _Header(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_void_p),
        ("name_length", ctypes.c_uint32),
        ("vectors", ctypes.c_void_p),
        ("vector_count", ctypes.c_size_t),
        ("control", ctypes.c_void_p),
        ("control_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _Message(ctypes.Structure):
    _fields_ = (("header", _Header), ("length", ctypes.c_uint))


# Receiving is a short copy and keeps the GIL. Sending runs the network stack and lets it go.
_recvmmsg = ctypes.PyDLL(None, use_errno=True).recvmmsg
_sendmmsg = ctypes.CDLL(None, use_errno=True).sendmmsg
_sendmmsg.argtypes = (ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int)
_recvmmsg.argtypes = (*_sendmmsg.argtypes, ctypes.c_void_p)

_OFFSETS = range(0, BATCH * SLOT_BYTES, SLOT_BYTES)


class _Messages:
    """The kernel's description of `BATCH` datagrams: where each lies, and how long it is."""

    def __init__(self) -> None:
        self._vectors = (_IoVector * BATCH)()
        self._messages = (_Message * BATCH)()
        for vector, message in zip(self._vectors, self._messages, strict=True):
            message.header.vectors, message.header.vector_count = ctypes.addressof(vector), 1
        words = memoryview(self._vectors).cast("B").cast("L")
        self._bases, self._sizes = words[::2], words[1::2]

    def _lay_out(self, base: int, sizes: "array[int]") -> None:
        """One behind the other, with no loop in Python."""
        self._sizes[: len(sizes)] = sizes
        self._bases[: len(sizes)] = array("L", accumulate(sizes, initial=base))[:-1]


class Reader(_Messages):
    def __init__(self) -> None:
        super().__init__()
        self._buffer = mmap.mmap(-1, BATCH * SLOT_BYTES, mmap.MAP_PRIVATE)
        base = ctypes.addressof(ctypes.c_char.from_buffer(self._buffer))
        self._lay_out(base, array("L", [SLOT_BYTES] * BATCH))
        words = memoryview(self._messages).cast("B").cast("I")
        first, stride = _Message.length.offset, ctypes.sizeof(_Message)
        self._lengths = words[first // words.itemsize :: stride // words.itemsize]

    def read(self, descriptor: int, limit: int) -> list[bytes]:
        """Up to `limit` waiting datagrams. Raises `BlockingIOError` if there is none."""
        count = _checked(_recvmmsg(descriptor, self._messages, min(limit, BATCH), 0, None))
        buffer, lengths = self._buffer, self._lengths[:count].tolist()
        return [buffer[at : at + length] for at, length in zip(_OFFSETS, lengths, strict=False)]


class Writer(_Messages):
    def __init__(self, address: str, port: int) -> None:
        super().__init__()
        name = _socket_address(address, port)
        self._name = ctypes.create_string_buffer(name, len(name))
        for message in self._messages:
            message.header.name = ctypes.addressof(self._name)
            message.header.name_length = len(name)

    def write(self, descriptor: int, frames: Sequence[bytes]) -> int:
        """How many of `frames` the kernel took. Raises `OSError` if it refused the first."""
        frames = frames[:BATCH]
        joined = ctypes.c_char_p(b"".join(frames))
        self._lay_out(ctypes.c_void_p.from_buffer(joined).value or 0, array("L", map(len, frames)))
        return _checked(_sendmmsg(descriptor, self._messages, len(frames), 0))


def _socket_address(address: str, port: int) -> bytes:
    """A sockaddr_in or sockaddr_in6. The socket's own interface stands in for an IPv6 scope."""
    family, layout = (
        (socket.AF_INET6, "H2s4x16s4x") if ":" in address else (socket.AF_INET, "H2s4s8x")
    )
    return struct.pack(layout, family, port.to_bytes(2), socket.inet_pton(family, address))


def _checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result
