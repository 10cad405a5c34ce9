"""Drives a protocol node from the event loop.

Whatever wakes the driver (a datagram, room in the device, a deadline, a finished job), it takes
one turn: read first, so that the node decides on fresh reports; then send; then pass on jobs and
events; then sleep. A turn is bounded, so a flood cannot starve timers or other tasks.

A turn costs as much as a dozen frames. So on a busy link the driver takes one every few
milliseconds, like a network card that moderates its interrupts.

Timers go by the loop's monotonic clock, so setting the date does not disturb a transfer.
"""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

from batsnode.daemon.ceiling import Ceiling
from batsnode.daemon.datagrams import BATCH
from batsnode.daemon.link import Link
from batsnode.protocol.events import Event, Finished, NodeStatus
from batsnode.protocol.node import Node
from batsnode.protocol.ports import Job

STOP_REASON = "stopped on request"

_READS_PER_TURN = 4
_TICK_SECONDS = 1.0
_LAST_FRAMES_SECONDS = 2.0


class Driver:
    def __init__(
        self, node: Node, link: Link, worker: Executor, emit: Callable[[Event], None]
    ) -> None:
        self._node, self._link, self._worker, self._emit = node, link, worker, emit
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] = self._loop.create_future()
        self._timer: asyncio.TimerHandle | None = None
        self._tick_at = self._loop.time() + _TICK_SECONDS
        self._flush_until = math.inf
        self._running_jobs = 0
        self._ceiling = Ceiling()
        self._stopping = self._must_stop = self._link_restored = False

    async def run(self, stop: asyncio.Event) -> None:
        """Return when the node has finished, its last frames have left and its jobs are done."""
        stopping = asyncio.create_task(self._stop_on(stop))
        try:
            self._link.start(self._turn, self._restored)
            self._turn()
            await asyncio.shield(self._ended)
        except asyncio.CancelledError:
            stop.set()
            self._stop()
            await self._ended
            raise
        finally:
            stopping.cancel()
            self._ended.cancel()
            self._link.stop()
            if self._timer:
                self._timer.cancel()

    def status(self) -> NodeStatus:
        status = self._node.status(self._loop.time())
        return replace(status, dropped=self._with_overflows(status.dropped))

    async def _stop_on(self, stop: asyncio.Event) -> None:
        await stop.wait()
        self._stop()

    def _stop(self) -> None:
        if not self._stopping and not self._node.finished:
            self._stopping = self._must_stop = True
            self._turn()

    def _restored(self) -> None:
        self._link_restored = True
        self._loop.call_soon(self._turn)

    def _turn(self, finished_job: Job | None = None) -> None:
        if self._ended.done():
            return
        try:
            began = self._loop.time()
            self._read(began)
            now = self._loop.time()
            self._pass_news(finished_job, now)
            self._write(now)
            self._hand_out()
            self._sleep(began, self._loop.time())
        except Exception as error:  # The loop would only log it, and the node would hang.
            self._ended.set_exception(error)

    def _read(self, now: float) -> None:
        for _ in range(_READS_PER_TURN):
            datagrams, now = self._link.receive(now), self._loop.time()
            if datagrams:
                self._node.receive_all(datagrams, now, self._link.waited)
            if len(datagrams) < BATCH:
                return

    def _pass_news(self, finished_job: Job | None, now: float) -> None:
        if finished_job:
            self._running_jobs -= 1
            self._node.finish_job(finished_job, now)
        if now >= self._tick_at:
            self._tick_at = now + _TICK_SECONDS
            self._link.check_interface()
            self._link.check_load(self._ceiling.rate, now, self._ceiling.found)
        if self._link_restored:
            self._link_restored = False
            self._node.link_restored(now)
        if self._must_stop:
            self._must_stop = False
            self._node.stop(now, STOP_REASON)

    def _write(self, now: float) -> None:
        node, link = self._node, self._link
        if link.holds_frames:
            link.send([], now)
        if node.deadline() <= now and (frames := node.poll(now, link.room())):
            link.send(frames, now)

    def _hand_out(self) -> None:
        for job in self._node.take_jobs():
            self._running_jobs += 1
            self._worker.submit(self._work, job)
        for event in self._node.take_events():
            self._ceiling.observe(event)
            if isinstance(event, Finished):
                event = replace(event, dropped=self._with_overflows(event.dropped))
            self._emit(event)

    def _work(self, job: Job) -> None:
        job.run()
        self._loop.call_soon_threadsafe(self._turn, job)

    def _sleep(self, began: float, now: float) -> None:
        wake_at = self._node.deadline()
        if self._node.finished:
            self._flush_until = min(self._flush_until, now + _LAST_FRAMES_SECONDS)
            if not self._running_jobs and (not self._link.holds_frames or now > self._flush_until):
                self._ended.set_result(None)
                return
            wake_at = math.inf
        if (pause := self._link.pause(wake_at <= now, now)) is not None:
            wake_at = now + pause
        busy_seconds = self._link.busy_seconds
        wake_at = min(wake_at, began + busy_seconds if busy_seconds else self._tick_at)
        # A timer that fires too early costs one idle turn; moving it for each datagram costs more.
        if self._timer is None or wake_at < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(wake_at, self._ring)

    def _ring(self) -> None:
        self._timer = None
        self._turn()

    def _with_overflows(self, dropped: dict[str, int]) -> dict[str, int]:
        overflows = self._link.overflows
        return {**dropped, "socket_overflow": overflows} if overflows else dropped
