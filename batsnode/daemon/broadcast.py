"""A non-blocking UDP socket for one interface's broadcasts, or for a multicast group on it."""

import ctypes
import errno
import fcntl
import os
import socket
import struct
import termios
import time
from collections.abc import Sequence
from contextlib import suppress

from batsnode.daemon.datagrams import BATCH, Reader, Writer
from batsnode.daemon.destination import Destination
from batsnode.daemon.interfaces import Interface
from batsnode.errors import UsageError

WANTED_RECEIVE_BUFFER = 8 << 20

_SO_ATTACH_FILTER, _SO_RCVBUFFORCE, _SO_MEMINFO = 26, 33, 55
_SIOCGSTAMPNS, _TIMESPEC = 0x8907, struct.Struct("ll")
_IP_RECVERR, _IP_MULTICAST_ALL, _IP_UNICAST_IF, _IPV6_RECVERR = 11, 49, 50, 25
_MEMINFO = struct.Struct("9I")
_MEMINFO_DROPS = 8
_QUEUE_FULL = (errno.EAGAIN, errno.ENOBUFS, errno.ENOMEM, errno.EINTR)


class BroadcastSocket:
    """Several of these can share a port on one host: each hears every frame, its own too."""

    def __init__(self, interface: Interface, destination: Destination) -> None:
        if obstacle := destination.obstacle(interface):
            raise UsageError(obstacle)
        port = destination.port
        self._reader, self._writer = Reader(), Writer(destination.address(interface), port)
        family = socket.AF_INET6 if destination.ipv6 else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            self._bind(interface, destination)
        except OSError as error:
            self.close()
            raise UsageError(
                f"cannot bind UDP port {port} on {interface.name}: {error.strerror}; "
                "choose another with --port, the same on every node"
            ) from error
        try:
            if destination.group:
                self._join(interface, destination.group, destination.ttl)
        except OSError as error:
            self.close()
            raise UsageError(
                f"cannot join the group {destination.group} on {interface.name}: "
                f"{error.strerror}; leave --group out to broadcast"
            ) from error

    def _bind(self, interface: Interface, destination: Destination) -> None:
        set_option = self._socket.setsockopt
        set_option(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            set_option(socket.SOL_SOCKET, _SO_RCVBUFFORCE, WANTED_RECEIVE_BUFFER)
        except PermissionError:
            set_option(socket.SOL_SOCKET, socket.SO_RCVBUF, WANTED_RECEIVE_BUFFER)
        try:
            set_option(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, os.fsencode(interface.name))
        except PermissionError:  # Privileged before Linux 5.7.
            self._keep_to(interface.index)
        # Without RECVERR, a frame that a full device queue drops would look sent.
        if destination.ipv6:
            set_option(socket.IPPROTO_IPV6, _IPV6_RECVERR, 1)
            self._socket.bind((destination.group, destination.port, 0, interface.index))
            return
        set_option(socket.IPPROTO_IP, _IP_RECVERR, 1)
        set_option(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        with suppress(OSError):  # Else it hears the groups that other sockets have joined.
            set_option(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        self._socket.bind((destination.group or "", destination.port))

    def _keep_to(self, index: int) -> None:
        """Send on one interface, and have a socket filter drop what arrives on any other."""
        self._socket.setsockopt(socket.IPPROTO_IP, _IP_UNICAST_IF, index.to_bytes(4))
        program = (
            (0x20, 0, 0, 0xFFFF_F008),  # load the index of the arriving interface
            (0x15, 0, 1, index),  # if it is ours
            (0x06, 0, 0, 0xFFFF),  # keep the datagram
            (0x06, 0, 0, 0),  # else drop it
        )
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in program))
        described = struct.pack("HP", len(program), ctypes.addressof(code))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, described)

    def _join(self, interface: Interface, group: str, ttl: int) -> None:
        set_option = self._socket.setsockopt
        packed, index = socket.inet_pton(self._socket.family, group), interface.index
        if self._socket.family == socket.AF_INET6:
            request = struct.pack("16si", packed, index)
            set_option(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
            set_option(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
            set_option(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
            return
        # Left to itself, the kernel would not send from an address of link scope.
        own = interface.address.ip.packed if interface.address else bytes(4)
        request = struct.pack("4s4si", packed, own, index)
        set_option(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        set_option(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
        set_option(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def receive(self, limit: int = BATCH) -> list[bytes]:
        """The datagrams that wait, up to `limit` and `BATCH`."""
        try:
            return self._reader.read(self.fileno(), limit)
        except OSError:  # Nothing waits, or the network reported an error for an earlier frame.
            return []

    @property
    def waited(self) -> float:
        """The seconds since the last datagram that was read reached this host, by the date."""
        try:
            stamp = fcntl.ioctl(self._socket, _SIOCGSTAMPNS, bytes(_TIMESPEC.size))
        except OSError:  # The first call only turns the kernel's stamps on.
            return 0.0
        seconds, nanoseconds = _TIMESPEC.unpack(stamp)
        return float(time.time() - seconds - nanoseconds / 1e9)

    def clear_errors(self) -> None:
        """Discard the network's error reports, which would keep the socket readable."""
        with suppress(OSError):
            for _ in range(BATCH):
                self._socket.recvmsg(0, 0, socket.MSG_ERRQUEUE)

    def send(self, frames: Sequence[bytes]) -> int:
        """How many frames the kernel took, from the first on. The rest did not leave the host.

        A full queue is no error. Anything else that stops the first frame raises `OSError`.
        """
        try:
            return self._writer.write(self.fileno(), frames)
        except OSError as error:
            if error.errno in _QUEUE_FULL:
                return 0
            raise

    @property
    def queued(self) -> int:
        """The kernel memory of the frames that the device has yet to send, in bytes."""
        return int(struct.unpack("i", fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4)))[0])

    def limit_queue(self, size: int) -> int:
        """Bound `queued`, and return the bound granted. The socket is writable below half of it."""
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size // 2)
        return self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)

    @property
    def receive_buffer(self) -> int:
        """What the kernel granted of `WANTED_RECEIVE_BUFFER`."""
        return self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2

    @property
    def overflows(self) -> int:
        """Datagrams that reached this host but not the node: the counter behind SO_RXQ_OVFL."""
        try:
            counters = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
            return int(_MEMINFO.unpack(counters)[_MEMINFO_DROPS])
        except (OSError, struct.error):  # Emulators and sandboxes lack the option.
            return 0
