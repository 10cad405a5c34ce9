"""A Prometheus endpoint. Each scrape reads the node's status, so the hot path counts nothing."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, suppress
from typing import get_args

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from batsnode.daemon.status import Report
from batsnode.errors import UsageError
from batsnode.protocol.events import RateLimit

_Sample = tuple[tuple[str, ...], float | None]


class _NodeCollector(Collector):
    def __init__(self, report: Callable[[], Report | None]) -> None:
        self._report, self._loop = report, asyncio.get_running_loop()

    def collect(self) -> Iterable[Metric]:
        # This is the server's thread, and the node belongs to the loop's.
        with suppress(TimeoutError):
            if report := asyncio.run_coroutine_threadsafe(self._read(), self._loop).result(5):
                return list(metrics_of(report))
        return []

    async def _read(self) -> Report | None:
        return self._report()


@asynccontextmanager
async def serve_metrics(
    host: str, port: int, report: Callable[[], Report | None]
) -> AsyncIterator[None]:
    registry = CollectorRegistry()
    registry.register(_NodeCollector(report))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise UsageError(
            f"cannot serve metrics on {host} port {port}: {error.strerror}; "
            "choose another --metrics"
        ) from error
    try:
        yield
    finally:
        await asyncio.to_thread(server.shutdown)
        server.server_close()


def metrics_of(report: Report) -> Iterator[Metric]:
    node, transfers = report.node, report.node.transfers
    yield _gauge(
        "info",
        "This node.",
        ("name", "role", "interface", "version"),
        [((node.name, node.role, report.interface, report.version), 1)],
    )
    yield _gauge("link_up", "Whether the interface carries frames.", (), [((), report.link_up)])
    yield _counter(
        "transfers",
        "Transfers that have ended.",
        "result",
        {"complete": report.completed, "failed": report.failed},
    )
    yield _counter(
        "sent_frames",
        "Frames sent.",
        "kind",
        {"data": node.sent.data, "control": node.sent.control},
    )
    yield _counter("dropped_frames", "Datagrams that were not used.", "cause", node.dropped)
    yield _gauge(
        "transfer_done_ratio",
        "The share of the file that has arrived.",
        ("transfer", "file", "state"),
        [((t.progress.transfer, t.progress.file, t.state), t.progress.done) for t in transfers],
    )
    yield _gauge(
        "transfer_rate_bits_per_second",
        "What the group really sends.",
        ("transfer",),
        [((t.progress.transfer,), t.progress.rate) for t in transfers],
    )
    yield _gauge(
        "transfer_rate_limit",
        "1 for what holds the rate where it is.",
        ("transfer", "limit"),
        [
            ((t.progress.transfer, limit), t.progress.rate_limit == limit)
            for t in transfers
            for limit in get_args(RateLimit)
        ],
    )
    yield _gauge(
        "transfer_loss_ratio",
        "The share of the source's frames that is missed.",
        ("transfer",),
        [((t.progress.transfer,), t.progress.loss) for t in transfers],
    )
    yield _gauge(
        "neighbour_loss_ratio",
        "The share of a neighbour's frames that this node misses.",
        ("neighbour",),
        [((link.name,), link.loss) for t in transfers for link in t.links],
    )


def _gauge(name: str, meaning: str, labels: tuple[str, ...], samples: list[_Sample]) -> Metric:
    family = GaugeMetricFamily(f"batsnode_{name}", meaning, labels=labels)
    # Names come from the network: they may repeat, and need not be UTF-8.
    unique = {tuple(map(_as_utf8, values)): value for values, value in samples}
    for values, value in unique.items():
        if value is not None:
            family.add_metric(values, value)
    return family


def _counter(name: str, meaning: str, label: str, counts: dict[str, int]) -> Metric:
    family = CounterMetricFamily(f"batsnode_{name}", meaning, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


def _as_utf8(text: str) -> str:
    return text.encode(errors="replace").decode()
