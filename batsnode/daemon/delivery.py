"""Runs the user's command on each delivered file: one at a time, in order, with no shell."""

import asyncio
import os
import shutil
import signal
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from batsnode.daemon.notices import Notices
from batsnode.errors import UsageError
from batsnode.protocol.events import Delivered, Event
from batsnode.storage.limits import MAX_PATHS

WAITING_FILES = 2 * MAX_PATHS
GRACE_SECONDS = 5.0
_STDERR = 2
_SERVICE_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")


class DeliveryCommand:
    def __init__(self, words: Sequence[str], notices: Notices) -> None:
        if shutil.which(words[0]) is None:
            raise UsageError(
                f"the delivery command {words[0]!r} is not an executable on PATH; "
                "give on_delivery its full path"
            )
        self._words, self._notices = words, notices
        self._paths: asyncio.Queue[Path] = asyncio.Queue(WAITING_FILES)
        self._unfinished = 0

    @asynccontextmanager
    async def running(self, stop: asyncio.Event) -> AsyncIterator[None]:
        """On leaving, the commands finish, but within `GRACE_SECONDS` once `stop` is set."""
        runner = asyncio.create_task(self._run_all())
        try:
            yield
        finally:
            await self._finish(runner, stop)

    def observe(self, event: Event) -> None:
        if not isinstance(event, Delivered) or event.already_present:
            return
        path = event.path
        try:
            # Absolute, so that a name from the network cannot pass for an option.
            self._paths.put_nowait(Path(path).absolute())
            self._unfinished += 1
        except asyncio.QueueFull:
            self._notices.warn(
                "delivery_command",
                f"the delivery command is {WAITING_FILES} files behind and will not run for {path}",
            )

    async def _finish(self, runner: asyncio.Task[None], stop: asyncio.Event) -> None:
        idle, stopped = asyncio.create_task(self._paths.join()), asyncio.create_task(stop.wait())
        try:
            await asyncio.wait((idle, stopped), return_when=asyncio.FIRST_COMPLETED)
            await asyncio.wait((idle,), timeout=GRACE_SECONDS)
            if self._unfinished:
                self._fail(f"was cut short by the stop, with {self._unfinished} file(s) to go")
        finally:
            for task in (idle, stopped, runner):
                task.cancel()
            await asyncio.wait((idle, stopped, runner))

    async def _run_all(self) -> None:
        while True:
            path = await self._paths.get()
            try:
                code = await self._run(path)
            except OSError as error:
                self._fail(f"could not start for {path}: {error.strerror}")
            else:
                if code:
                    ending = f"exit code {code}" if code > 0 else f"signal {-code}"
                    self._fail(f"ended with {ending} for {path}")
            self._unfinished -= 1
            self._paths.task_done()

    async def _run(self, path: Path) -> int:
        process = await asyncio.create_subprocess_exec(
            *self._words,
            path,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=_STDERR,  # Standard output belongs to --json.
            env={key: value for key, value in os.environ.items() if key not in _SERVICE_VARIABLES},
            start_new_session=True,
        )
        try:
            return await process.wait()
        except asyncio.CancelledError:
            with suppress(ProcessLookupError, PermissionError, TimeoutError):
                os.killpg(process.pid, signal.SIGTERM)
                await asyncio.wait_for(process.wait(), 1.0)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
            raise

    def _fail(self, how: str) -> None:
        self._notices.warn("delivery_command", f"the delivery command {how}", every=0)
