"""Keeps a node on the air while its interface goes down, returns or changes address."""

import asyncio
import errno
import socket
from collections.abc import Callable
from contextlib import suppress

from batsnode.daemon.broadcast import BroadcastSocket
from batsnode.daemon.destination import Destination
from batsnode.daemon.interfaces import Interface, describe_interface
from batsnode.daemon.notices import Notices
from batsnode.daemon.outlet import FRAME_MEMORY, Outlet
from batsnode.errors import UsageError

_RTMGRP_LINK, _RTMGRP_IPV4_IFADDR = 0x1, 0x10
_RETRY_SECONDS = 0.003
_TIMER_SECONDS = 0.025
"""How often the core's timers run while its frames wait for the device."""
_REFUSED_RETRY_SECONDS = 0.1
_BUSY_DATAGRAMS_PER_SECOND = 2_500
_BUSY_WINDOW_SECONDS = 0.01
_BUSY_TURN_SECONDS = 0.003, 0.01
_FLOOD_DATAGRAMS_PER_SECOND = 7_500
"""Above this the turns grow longer: time on the processor then counts for more than a delay."""
_EXCUSED_SECONDS = 0.15
"""A host that is further behind than this does not keep up, and the sender should slow for it."""


class Link:
    """The socket on the event loop. `wake` is called when it may have news or room."""

    def __init__(self, interface: Interface, destination: Destination, notices: Notices) -> None:
        self.interface, self.destination, self.up = interface, destination, True
        self.busy_seconds: float | None = None
        """Set while datagrams come too fast to wake the driver, which then comes so often."""
        self._loop = asyncio.get_running_loop()
        self._arrivals, self._arrivals_since = 0, self._loop.time()
        self._notices = notices
        self._socket = BroadcastSocket(interface, destination)
        self._outlet = Outlet(self._socket, self._loop.time())
        self._changes = _subscribe_to_changes()
        self._wake: Callable[[], None] = lambda: None
        self._restored: Callable[[], None] = lambda: None
        self._awaits_room = self._heard = self._refused = False
        self._earlier_overflows = self._reported_overflows = 0
        self._last_sent: list[bytes] = []

    def start(self, wake: Callable[[], None], restored: Callable[[], None]) -> None:
        self._wake, self._restored = wake, restored
        self._loop.add_reader(self._socket.fileno(), self._readable)
        if self._changes:
            self._loop.add_reader(self._changes.fileno(), self._changed)
        self.check_interface()

    def forget_backlog(self) -> None:
        """Drop what arrived, or overflowed, before the node was ready for it."""
        for _ in range(64):
            if not self._socket.receive():
                break
        self._earlier_overflows = -self._socket.overflows

    def stop(self) -> None:
        """Call back no more."""
        self._unwatch_socket()
        if self._changes:
            self._loop.remove_reader(self._changes.fileno())

    def close(self) -> None:
        self.stop()
        self._socket.close()
        if self._changes:
            self._changes.close()

    def receive(self, now: float) -> list[bytes]:
        datagrams = self._socket.receive()
        if datagrams:
            self._heard = True
            self._arrivals += len(datagrams)
        if (elapsed := now - self._arrivals_since) >= _BUSY_WINDOW_SECONDS:
            self._set_load(self._arrivals / elapsed)
            self._arrivals, self._arrivals_since = 0, now
        # A sender mostly reads back just what it sent. The core would find that out frame by frame.
        return [] if datagrams == self._last_sent else datagrams

    @property
    def waited(self) -> float:
        """How long the last datagram lay in the socket. The date may have been set meanwhile."""
        return min(max(self._socket.waited, 0.0), _EXCUSED_SECONDS)

    def room(self) -> int:
        return self._outlet.room() if self.up else 0

    @property
    def holds_frames(self) -> bool:
        return bool(self._outlet.held)

    @property
    def overflows(self) -> int:
        return self._earlier_overflows + self._socket.overflows

    def send(self, frames: list[bytes], now: float) -> None:
        """Send at most `room()` new frames. What cannot leave now is kept for the next call."""
        if not self.up:
            return
        self._last_sent = frames
        try:
            self._outlet.send(frames, now)
            self._refused = False
        except OSError as error:
            self._refused = True
            self.check_interface()
            if self.up:
                self._notices.warn("send_failed", self._explain(error))

    def _explain(self, error: OSError) -> str:
        failure = f"cannot send on {self.interface.name}: {error.strerror}"
        if self.destination.ipv6 and error.errno in (errno.EADDRNOTAVAIL, errno.ENETUNREACH):
            return f"{failure}; waiting for it to have an IPv6 address"
        return f"{failure}; check that the firewall lets UDP out to port {self.destination.port}"

    def pause(self, wants_to_send: bool, now: float) -> float | None:
        """If frames wait for the device: how long to leave it alone, unless it wakes us sooner."""
        waiting = self.holds_frames or (wants_to_send and not self.room())
        sending = self.up and not self._refused
        self._outlet.observe(waiting and sending, now)
        # A device queue that refuses a frame leaves the socket writable, so that takes a timer.
        self._await_room(waiting and sending and not self.holds_frames)
        if not waiting:
            return None
        if not sending:
            return _REFUSED_RETRY_SECONDS
        return _RETRY_SECONDS if self.holds_frames else _TIMER_SECONDS

    def check_load(self, ceiling: float | None, now: float, found: float | None = None) -> None:
        """Say so if the link is slower than `--rate`, or the node slower than the air.

        `found` is the rate to which the core has slowed before the device had to push back.
        """
        name, carried = self.interface.name, self._outlet.bottleneck(now) or found
        if carried is not None and ceiling is not None and carried < 0.9 * ceiling:
            self._notices.warn(
                "slow_link",
                f"{name} carries {carried / 1e6:.2f} Mbit/s, less than the rate of "
                f"{ceiling / 1e6:g} Mbit/s, so this node has slowed to it; raise the radio's "
                "broadcast rate with 'batsnode adhoc join', or leave out --rate",
                every=60,
            )
        lost = self.overflows - self._reported_overflows
        if lost > 0 and self._notices.warn(
            "socket_overflow",
            f"{lost} frames reached this host but overflowed its receive buffer of "
            f"{self._socket.receive_buffer >> 10} KiB; raise net.core.rmem_max or lower --rate",
        ):
            self._reported_overflows += lost

    def check_interface(self) -> None:
        found = describe_interface(self.interface.name, ask_radio=False)
        trouble = _trouble(self.interface.name, found, self.destination)
        moved = False
        if found and not trouble:
            moved = (found.index, found.address) != (self.interface.index, self.interface.address)
            try:
                self._move_to(found)
            except UsageError as error:
                trouble = str(error)
        was_up, self.up = self.up, not trouble
        if trouble and was_up:
            self._notices.warn("link_down", f"{trouble}; waiting for it")
        elif not trouble and (moved or not was_up):
            now_at = f"{self.interface.name} is up, with {self.interface.shown_address}"
            self._notices.warn("link_up", f"interface {now_at}; going on")
            self._restored()

    def _move_to(self, found: Interface) -> None:
        # A group's socket holds the address that it sends from.
        readdressed = self.destination.group and found.address != self.interface.address
        if found.index != self.interface.index or readdressed:
            replacement = BroadcastSocket(found, self.destination)
            self._earlier_overflows = self.overflows
            self._unwatch_socket()
            self._socket.close()
            self._socket = replacement
            self._outlet.attach(replacement)
            self._loop.add_reader(replacement.fileno(), self._readable)
            self.busy_seconds = None
        self.interface = found

    def _unwatch_socket(self) -> None:
        self._await_room(False)
        self._loop.remove_reader(self._socket.fileno())

    def _set_load(self, per_second: float) -> None:
        was_busy, self.busy_seconds = self.busy_seconds is not None, None
        if per_second > _BUSY_DATAGRAMS_PER_SECOND:
            least, most = _BUSY_TURN_SECONDS
            quarter_full = self._socket.receive_buffer / FRAME_MEMORY / 4 / per_second
            wanted = least * per_second / _FLOOD_DATAGRAMS_PER_SECOND
            self.busy_seconds = max(min(wanted, most, quarter_full), least)
        if self.busy_seconds and not was_busy:
            self._loop.remove_reader(self._socket.fileno())
        elif was_busy and not self.busy_seconds:
            self._loop.add_reader(self._socket.fileno(), self._readable)

    def _await_room(self, wanted: bool) -> None:
        if wanted and not self._awaits_room:
            self._loop.add_writer(self._socket.fileno(), self._wake)
        elif self._awaits_room and not wanted:
            self._loop.remove_writer(self._socket.fileno())
        self._awaits_room = wanted

    def _readable(self) -> None:
        self._heard = False
        self._wake()
        if not self._heard:
            self._socket.clear_errors()

    def _changed(self) -> None:
        assert self._changes is not None
        with suppress(OSError):
            for _ in range(64):
                self._changes.recv(1)
        self.check_interface()


def _trouble(name: str, found: Interface | None, destination: Destination) -> str | None:
    if found is None:
        return f"interface {name} is gone"
    if not found.up:
        return f"interface {name} is down"
    if obstacle := destination.obstacle(found):
        return obstacle
    return None if found.running else f"interface {name} has no carrier or is in no cell"


def _subscribe_to_changes() -> socket.socket | None:
    """Readable when any interface changes. Where a sandbox forbids it, the driver's tick serves."""
    with suppress(OSError):
        changes = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        try:
            changes.bind((0, _RTMGRP_LINK | _RTMGRP_IPV4_IFADDR))
        except OSError:
            changes.close()
            raise
        return changes
    return None
