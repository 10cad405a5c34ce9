"""Send files, receive them and follow the events, from asyncio.

Every function takes the same two optional arguments:

- `on_event` is called on the event loop with each `Event`. It must not block. If it raises, the
  node stops cleanly and the exception reaches the caller.
- Setting `stop` ends the node cleanly: it tells the group, flushes its journal and emits its
  `Finished` events. Cancelling the task does the same before the cancellation goes on.

A wrong setting, interface, port, key or file raises `UsageError` before anything is sent. The
library writes `settings.log_file`, but installs no signal handler and configures no logging.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import replace

from batsnode.daemon.events import Hashing, Listening
from batsnode.daemon.stream import EventStream
from batsnode.errors import BatsnodeError, UsageError
from batsnode.protocol.events import (
    Decodable,
    Delivered,
    Event,
    Finished,
    Notice,
    PeerChanged,
    PhaseChanged,
    Planned,
    Progress,
    Skipped,
    Started,
)
from batsnode.settings import PeerSettings, SourceSettings

__all__ = [
    "BatsnodeError",
    "Decodable",
    "Delivered",
    "Event",
    "Finished",
    "Hashing",
    "Listening",
    "Notice",
    "PeerChanged",
    "PeerSettings",
    "PhaseChanged",
    "Planned",
    "Progress",
    "Skipped",
    "SourceSettings",
    "Started",
    "Stopped",
    "TransferFailed",
    "UsageError",
    "follow",
    "receive",
    "send",
    "serve",
]


class TransferFailed(BatsnodeError):
    """The file was not delivered, or not to every expected peer. `result` has the details."""

    def __init__(self, result: Finished) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return self.result.reason or "the transfer failed"


class Stopped(BatsnodeError):
    """`stop` was set while a source still hashed its file, so there is no `Finished` event."""


async def send(
    settings: SourceSettings,
    on_event: Callable[[Event], object] | None = None,
    *,
    stop: asyncio.Event | None = None,
) -> Finished:
    """Broadcast `settings.file`, one path or a list of them, as one transfer.

    `-`, a FIFO or a block device is sent as a stream.

    The result is `complete`, or `unconfirmed` with `no_uplink`. Raises `TransferFailed` or
    `Stopped` otherwise.
    """
    return _succeeded(await _run(settings, on_event, stop))


async def receive(
    settings: PeerSettings,
    on_event: Callable[[Event], object] | None = None,
    *,
    stop: asyncio.Event | None = None,
) -> Finished:
    """Receive one transfer, and return when nobody in earshot needs help with it.

    The verified file stands under the result's `path`, and several under its `paths`. Raises
    `TransferFailed` otherwise. `settings.once` is implied.
    """
    return _succeeded(await _run(replace(settings, once=True), on_event, stop))


async def serve(
    settings: PeerSettings,
    on_event: Callable[[Event], object] | None = None,
    *,
    stop: asyncio.Event | None = None,
) -> None:
    """Receive and help others until stopped, or for one transfer with `settings.once`.

    A failed transfer raises nothing: like a complete one, it ends in a `Finished` event.
    """
    await _run(settings, on_event, stop)


@asynccontextmanager
async def follow(settings: SourceSettings | PeerSettings) -> AsyncIterator[AsyncIterator[Event]]:
    """Run a node for the length of an `async with` block, and iterate over its events.

    The block is entered once the node listens, and leaving it stops the node cleanly. The
    iteration ends when the node does. A reader that falls far behind misses `Progress`, `Hashing`
    and `Notice` events, never the others.
    """
    stream, stop = EventStream(), asyncio.Event()
    async with stream.fed_by(_run(settings, stream.put, stop), stop):
        yield stream


async def _run(
    settings: SourceSettings | PeerSettings,
    on_event: Callable[[Event], object] | None,
    stop: asyncio.Event | None,
) -> Finished | None:
    # A source starts sooner for not importing the peer.
    if isinstance(settings, SourceSettings):
        from batsnode.daemon.source import run_source

        return await run_source(settings, on_event, stop)
    from batsnode.daemon.peer import run_peer

    return await run_peer(settings, on_event, stop)


def _succeeded(result: Finished | None) -> Finished:
    if result is None:
        raise Stopped("stopped before a transfer had begun")
    if result.status == "failed":
        raise TransferFailed(result)
    return result
