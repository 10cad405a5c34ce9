"""sd_notify(3), for our own commands. A program that embeds a node speaks for itself."""

import asyncio
import os
import socket
from contextlib import suppress
from typing import Self

from batsnode.daemon.events import Hashing, Listening
from batsnode.protocol.events import Event, Finished, Progress


def notify(message: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.settimeout(1.0)
            manager.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


def notify_status(status: str) -> None:
    """For `systemctl status`. A newline in a name would start a message of its own."""
    notify("STATUS=" + "".join(c if c.isprintable() else "?" for c in status))


class ServiceManager:
    """Call `observe` with each event, inside a `with` block on the node's event loop.

    It does nothing unless systemd, or its like, has set NOTIFY_SOCKET.
    """

    def __init__(self) -> None:
        self._managed = bool(os.environ.get("NOTIFY_SOCKET"))
        self._timer: asyncio.TimerHandle | None = None
        self._status = ""

    def __enter__(self) -> Self:
        microseconds, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
        watched = microseconds.isdecimal() and os.environ.get("WATCHDOG_PID", pid) == pid
        if self._managed and watched and int(microseconds):
            self._feed_watchdog(int(microseconds) / 1e6 / 3)
        return self

    def __exit__(self, *_: object) -> None:
        if self._timer:
            self._timer.cancel()
        notify("STOPPING=1")

    def observe(self, event: Event) -> None:
        if not self._managed:
            return
        if (status := _status_after(event)) and status != self._status:
            self._status = status
            notify_status(status)
        if isinstance(event, Listening):
            notify("READY=1")

    def _feed_watchdog(self, interval: float) -> None:
        # From the node's own loop, so that a node that hangs is restarted.
        notify("WATCHDOG=1")
        self._timer = asyncio.get_running_loop().call_later(interval, self._feed_watchdog, interval)


def _status_after(event: Event) -> str | None:
    match event:
        case Listening():
            return f"Listening on {event.interface}, port {event.port}"
        case Hashing():
            return f"{event.file}: hashing, {event.hashed / max(event.size, 1):.0%}"
        case Progress():
            return f"{event.file}: {int(100 * event.done)}%"
        case Finished():
            return f"{event.file}: {event.status}" + (f" ({event.reason})" if event.reason else "")
    return None
