"""Sets up a peer from its settings and runs it."""

import asyncio
import os
import random
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial

from batsnode.daemon.arrivals import Arrivals
from batsnode.daemon.delivery import DeliveryCommand
from batsnode.daemon.host import Host, Observer
from batsnode.daemon.interfaces import Interface, choose_interface
from batsnode.errors import UsageError
from batsnode.protocol.events import Event, Finished, Started
from batsnode.protocol.options import largest_packet
from batsnode.protocol.peer import Peer
from batsnode.protocol.ports import Inbox
from batsnode.settings import PeerSettings
from batsnode.storage import DiskInbox
from batsnode.storage.output import Output, standard_output
from batsnode.storage.piped import PipedInbox, default_spool
from batsnode.storage.receipts import default_cache

_EXPIRY_SECONDS = 3600.0


async def run_peer(
    settings: PeerSettings, on_event: Observer | None, stop: asyncio.Event | None
) -> Finished | None:
    """The last complete transfer's last event, or the last failed one's, or None."""
    interface = choose_interface(settings.interface)
    host = Host(settings, "peer", on_event)
    host.observers.append(partial(_check_mtu, host, interface))
    run = _run_into_pipe if settings.stdout else _run_into_directory
    await run(host, settings, interface, stop)
    return host.result


async def _run_into_directory(
    host: Host, settings: PeerSettings, interface: Interface, stop: asyncio.Event | None
) -> None:
    command = DeliveryCommand(settings.on_delivery, host.notices) if settings.on_delivery else None
    arrivals = Arrivals()
    inbox = DiskInbox(
        settings.output_dir,
        replace=settings.replace,
        expire_seconds=settings.expire,
        max_size=settings.max_size,
        only=settings.only,
        is_open_network=host.sealer is None,
        cache=default_cache(),
        on_delivery=arrivals.note,
    )
    # A service outlives a full or unmounted disk. A single run might as well not start.
    trouble = inbox.check()
    if trouble and settings.once:
        raise UsageError(trouble)
    place = _place(interface, settings)
    async with host.listening(interface, stop), AsyncExitStack() as stack:
        host.announce()
        if trouble:
            host.notices.warn("output_dir", trouble)
        if command:
            await stack.enter_async_context(command.running(host.stop))
            host.observers.append(command.observe)
        stack.callback(asyncio.create_task(_expire(host, inbox, settings.expire)).cancel)
        await host.drive(_peer(host, settings, inbox, place), arrivals.retell)


async def _run_into_pipe(
    host: Host, settings: PeerSettings, interface: Interface, stop: asyncio.Event | None
) -> None:
    output = Output(standard_output(), settings.options().timeout)
    inbox = PipedInbox(output, default_spool(), settings.max_size)
    # No restart takes up this output, so no other process has this place.
    place = f"{interface.mac} process {os.getpid()}"

    def retell(event: Event) -> list[Event]:
        if not isinstance(event, Finished):
            return [event]
        output.hurry()
        if event.path:
            return [replace(event, paths=[event.path])]
        return [replace(event, reason=output.blame() or event.reason)]

    async with host.listening(interface, stop), AsyncExitStack() as stack:
        host.announce()
        stopped = asyncio.create_task(host.stop.wait())
        stopped.add_done_callback(lambda _: output.hurry())
        stack.callback(stopped.cancel)
        await host.drive(_peer(host, settings, inbox, place), retell)


def _peer(host: Host, settings: PeerSettings, inbox: Inbox, place: str) -> Peer:
    options = replace(settings.options(), place=place)
    return Peer(inbox, options, random.Random(), host.clock(), host.sealer)


def _place(interface: Interface, settings: PeerSettings) -> str:
    """The same after a restart, and different on hosts that were cloned with one name."""
    return f"{interface.mac} {os.path.realpath(settings.output_dir)!a}"


def _check_mtu(host: Host, interface: Interface, event: Event) -> None:
    if isinstance(event, Started):
        mtu = host.destination.usable_mtu(interface)
        largest = largest_packet(mtu, event.batch_size, host.sealer is not None)
        if event.packet_size > largest:
            host.notices.warn(
                "small_mtu",
                f"packets of {event.packet_size} bytes exceed the MTU of {interface.name}, so "
                f"frames are fragmented or lost; give the source --packet-size {largest}",
            )


async def _expire(host: Host, inbox: DiskInbox, lifetime: float) -> None:
    while True:
        await asyncio.get_running_loop().run_in_executor(host.worker, inbox.expire)
        await asyncio.sleep(max(1.0, min(lifetime, _EXPIRY_SECONDS)))
