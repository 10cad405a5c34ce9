"""Sets up a source from its settings and runs it."""

import asyncio
import random
import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from batsnode.daemon.destination import Destination
from batsnode.daemon.events import Hashing
from batsnode.daemon.host import Host, Observer
from batsnode.daemon.interfaces import Interface, choose_interface
from batsnode.errors import UsageError
from batsnode.protocol.events import Event, Finished
from batsnode.protocol.limits import MAX_PACKET_SIZE
from batsnode.protocol.options import default_batch_size, largest_packet
from batsnode.protocol.ports import Content, Feed
from batsnode.protocol.source import Source
from batsnode.settings import SourceSettings
from batsnode.storage import DiskContent, open_content
from batsnode.storage.feed import is_stream, open_feed
from batsnode.storage.names import shown
from batsnode.storage.selection import Selection

_HASHING_EVENT_SECONDS = 0.1


class _Abandoned(Exception):
    """Ends the hashing from within its progress callback."""


async def run_source(
    settings: SourceSettings, on_event: Observer | None, stop: asyncio.Event | None
) -> Finished | None:
    """The transfer's last event, or None if it was stopped while hashing."""
    stream = _the_stream(settings)
    interface = choose_interface(settings.interface)
    batch_size = settings.batch_size or default_batch_size(settings.scheduler)
    packet_size = fitting_packet_size(settings, interface, batch_size)
    host = Host(settings, "source", on_event)

    def source_of(content: Content | Feed) -> Source:
        options = settings.options(issued_ms=time.time_ns() // 1_000_000)
        return Source(content, options, random.Random(), host.clock(), host.sealer)

    async with host.listening(interface, stop):
        if stream:
            with closing(open_feed(stream, settings.as_, packet_size, batch_size)) as feed:
                host.announce()
                await host.drive(source_of(feed), lambda event: [event])
        elif content := await _hash(host, settings, packet_size, batch_size):
            with closing(content):
                host.announce()
                for warning in content.warnings:
                    host.notices.warn("skipped", warning, every=0)
                await host.drive(source_of(content), partial(_add_skipped, content.selection))
    return host.result


def _the_stream(settings: SourceSettings) -> Path | None:
    """The path to send as a stream, if there is one and the other settings allow it."""
    stream = next(filter(is_stream, settings.paths), None)
    if stream and len(settings.paths) > 1:
        raise UsageError(
            f"{shown(stream)} is a stream, which cannot travel with other paths; send it by itself"
        )
    planned = {
        "--no-uplink": settings.no_uplink,
        "--scheduler usefulness": settings.scheduler == "usefulness",
        "--batches": settings.batches is not None,
    }
    if stream and (option := next(filter(planned.get, planned), None)):
        raise UsageError(
            f"{option} follows a plan for a known length, and {shown(stream)} is a stream; "
            "leave the option out, or save the stream as a file and send that"
        )
    return stream


def _add_skipped(selection: Selection, event: Event) -> list[Event]:
    if isinstance(event, Finished):
        event = replace(event, skipped=selection.skipped, skipped_count=selection.skipped_count)
    return [event]


def fitting_packet_size(settings: SourceSettings, interface: Interface, batch_size: int) -> int:
    sealed = settings.key_file is not None
    mtu = Destination.of(settings).usable_mtu(interface)
    largest = min(largest_packet(mtu, batch_size, sealed), MAX_PACKET_SIZE)
    if settings.packet_size and settings.packet_size > largest:
        raise UsageError(
            f"packets of {settings.packet_size} bytes do not fit the MTU of {interface.name}, "
            f"{interface.mtu}, with their headers; use --packet-size {largest} or less"
        )
    return settings.packet_size or largest


async def _hash(
    host: Host, settings: SourceSettings, packet_size: int, batch_size: int
) -> DiskContent | None:
    loop = asyncio.get_running_loop()
    first, *others = settings.paths
    name = f"{len(others) + 1:,} paths" if others else settings.as_ or first.name or str(first)
    reported_at = host.clock()

    def report(event: Hashing) -> None:
        if not host.stop.is_set():
            host.announce()
            host.emit(event)

    def on_progress(hashed: int, size: int) -> None:
        nonlocal reported_at
        if host.stop.is_set():
            raise _Abandoned
        if (now := host.clock()) - reported_at >= _HASHING_EVENT_SECONDS:
            reported_at = now
            event = Hashing(time=now, file=name, hashed=hashed, size=size)
            loop.call_soon_threadsafe(report, event)

    def read() -> DiskContent:
        return open_content(
            settings.paths,
            packet_size,
            batch_size,
            on_progress,
            name=settings.as_,
            exclude=settings.exclude,
            preserve=settings.preserve,
        )

    try:
        return await loop.run_in_executor(host.worker, read)
    except _Abandoned:
        return None
    except asyncio.CancelledError:
        host.stop.set()
        raise
