"""What surrounds a running node: its link, key, worker thread, log, status and metrics."""

import asyncio
import logging
import os
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager

from batsnode import __version__
from batsnode.daemon.destination import Destination
from batsnode.daemon.driver import Driver
from batsnode.daemon.events import Listening
from batsnode.daemon.interfaces import Interface
from batsnode.daemon.link import Link
from batsnode.daemon.logfile import LogFile
from batsnode.daemon.notices import Notices
from batsnode.daemon.reverse_path import find_filter
from batsnode.daemon.status import Report, default_socket, serve_status
from batsnode.daemon.tuning import yield_to_the_loop
from batsnode.errors import UsageError
from batsnode.gf256 import active_backend
from batsnode.protocol.events import Event, Finished, NodeStatus, Role, Sent, Started
from batsnode.protocol.format.sealing import Sealer
from batsnode.protocol.node import Node
from batsnode.settings import NodeSettings
from batsnode.storage.keys import read_key

Observer = Callable[[Event], object]

_OPEN_NETWORK = (
    "the network is open: anyone in range can read files and send them; "
    "make a key with 'batsnode keygen FILE' and give every node --key-file"
)


class Host:
    def __init__(self, settings: NodeSettings, role: Role, on_event: Observer | None) -> None:
        self.sealer = Sealer(read_key(settings.key_file), os.urandom) if settings.key_file else None
        self.destination = Destination.of(settings)
        self.clock = asyncio.get_running_loop().time
        self.notices = Notices(self.emit, self.clock)
        self.worker = ThreadPoolExecutor(1, "batsnode", initializer=yield_to_the_loop)
        self.stop = asyncio.Event()
        self.observers = [on_event] if on_event else []
        self.result: Finished | None = None
        """Of the last complete transfer, or failing that of the last one."""
        self._settings, self._role = settings, role
        self._started_at = self.clock()
        self._announced = False
        self._warnings = _load_field_kernel()
        if not self.sealer and not settings.open_network:
            self._warnings["open_network"] = _OPEN_NETWORK
        self._endings: Counter[str] = Counter()
        self._unsized: set[str] = set()
        self._observer_error: Exception | None = None
        self._log: LogFile | None = None
        self._link: Link | None = None
        self._driver: Driver | None = None

    @asynccontextmanager
    async def listening(
        self, interface: Interface, stop: asyncio.Event | None
    ) -> AsyncIterator[None]:
        """Open everything, the UDP socket last: once that is bound, the node is ready."""
        settings = self._settings
        async with AsyncExitStack() as stack:
            stack.callback(self.worker.shutdown, wait=False, cancel_futures=True)
            if stop:
                stack.callback(asyncio.create_task(self._relay(stop)).cancel)
            if settings.log_file:
                self._log = LogFile(settings.log_file, settings.name, self._role)
                stack.callback(self._close_log)
            if settings.metrics:
                from batsnode.daemon.metrics import serve_metrics

                await stack.enter_async_context(serve_metrics(*settings.metrics, self._report))
            await self._open_status(stack)
            if not self.destination.ipv6 and (found := find_filter(interface)) and not found.heard:
                self._warnings["rp_filter"] = f"{found}; {found.cure}"
            self._link = Link(interface, self.destination, self.notices)
            stack.callback(self._link.close)
            yield
        if self._observer_error:
            raise self._observer_error

    async def drive(self, node: Node, retell: Callable[[Event], Iterable[Event]]) -> None:
        """Run the node. `retell` adds to each of its events what the core does not know."""

        def emit(event: Event) -> None:
            for each in retell(event):
                self.emit(each)

        assert self._link is not None
        if self._role == "source":
            self._link.forget_backlog()
        self._driver = Driver(node, self._link, self.worker, emit)
        await self._driver.run(self.stop)

    def emit(self, event: Event) -> None:
        if isinstance(event, Started) and not event.size:
            self._unsized.add(event.transfer)
        elif isinstance(event, Finished):
            self._unsized.discard(event.transfer)
            self._endings[event.status] += 1
            if event.status != "failed" or not self.result or self.result.status == "failed":
                self.result = event
        log_error = self._write_log(event)
        for observer in tuple(self.observers):
            try:
                observer(event)
            except Exception as error:
                self.observers.remove(observer)
                self._observer_error = self._observer_error or error
                self.stop.set()
        if log_error:
            lost = f"events are missing from {self._settings.log_file}: {log_error.strerror}"
            self.notices.warn("log_failed", lost, every=600)

    def _write_log(self, event: Event) -> OSError | None:
        try:
            if self._log:
                self._log.write(event)
        except OSError as error:
            return error
        return None

    def _close_log(self) -> None:
        if self._log:
            self._log.close()
            self._log = None

    async def _relay(self, stop: asyncio.Event) -> None:
        # The caller's event may stop other nodes too, so this node never sets it.
        await stop.wait()
        self.stop.set()

    async def _open_status(self, stack: AsyncExitStack) -> None:
        """A socket that was asked for must open. Without the default one, the node still runs."""
        asked = self._settings.status_socket
        try:
            path = asked.absolute() if asked else default_socket(self._role)
            await stack.enter_async_context(serve_status(path, self._report))
        except UsageError as error:
            if asked:
                raise
            self._warnings["no_status"] = f"'batsnode status' will not work: {error}"

    def announce(self) -> None:
        """Emit `Listening` and the warnings of the start, once. Until then, an error is all."""
        if self._announced or self._link is None:
            return
        self._announced, interface = True, self._link.interface
        self.emit(
            Listening(
                time=self.clock(),
                name=self._settings.name,
                role=self._role,
                interface=interface.name,
                address=interface.shown_address,
                broadcast=self.destination.address(interface),
                port=self._settings.port,
                mtu=interface.mtu,
                sealed=self.sealer is not None,
            )
        )
        for code, message in self._warnings.items():
            self.notices.warn(code, message)

    def _report(self) -> Report | None:
        if self._link is None:
            return None
        idle = NodeStatus(self._settings.name, self._role, Sent(), {}, [])
        return Report(
            version=__version__,
            pid=os.getpid(),
            uptime=self.clock() - self._started_at,
            interface=self._link.interface.name,
            address=self._link.interface.shown_address,
            port=self._settings.port,
            link_up=self._link.up,
            sealed=self.sealer is not None,
            completed=self._endings["complete"],
            failed=self._endings["failed"],
            node=self._driver.status() if self._driver else idle,
            streams=sorted(self._unsized),
        )


def _load_field_kernel() -> dict[str, str]:
    """Load it before the node listens, and take what it logs as a warning of the node's."""
    warnings: dict[str, str] = {}

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            warnings["slow_field"] = record.getMessage()

    logger, handler = logging.getLogger("batsnode"), Forward()
    logger.addHandler(handler)
    try:
        active_backend()
    finally:
        logger.removeHandler(handler)
    return warnings
