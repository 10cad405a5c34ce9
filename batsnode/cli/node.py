"""Run a source or a peer from the command line: settings in, signals handled, exit code out."""

import gc
import importlib
import os
import signal
import time
from collections.abc import Callable
from types import FrameType
from typing import TYPE_CHECKING

from batsnode.cli.flags import Flags
from batsnode.settings import PeerSettings, SourceSettings
from batsnode.settings.layers import load
from batsnode.settings.values import parse_path

if TYPE_CHECKING:
    from batsnode.cli.narrator import Narrator


class StopSignals:
    """Turns SIGINT, SIGTERM and SIGHUP into a request to stop. A later one ends us at once."""

    def __init__(self) -> None:
        self.on_stop: Callable[[], object] = lambda: None
        self._first: float | None = None
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, self._handle)

    @property
    def received(self) -> bool:
        return self._first is not None

    def _handle(self, number: int, _frame: FrameType | None) -> None:
        if self._first is None:
            self._first = time.monotonic()
            self.on_stop()
        elif time.monotonic() - self._first > 1:  # sudo and timeout pass one signal on twice.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)


def run_node(role: str, flags: Flags) -> int:
    """Run one node to its end and return the exit code."""
    signals = StopSignals()
    flags = dict(flags)
    config = flags.pop("config", None)
    path = None if config is None else parse_path(config)
    settings: SourceSettings | PeerSettings
    if role == "source":
        settings = load(SourceSettings, flags, os.environ, path)
    else:
        settings = load(PeerSettings, flags, os.environ, path)

    # No node multiplies floats, and imports leave no garbage: both only slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()
    import asyncio

    import batsnode.api  # noqa: F401
    from batsnode.cli.narrator import Narrator
    from batsnode.cli.screen import Screen
    from batsnode.daemon.tuning import tune_process

    importlib.import_module(f"batsnode.daemon.{role}")
    gc.enable()
    tune_process()
    with Screen(is_stdout_taken=isinstance(settings, PeerSettings) and settings.stdout) as screen:
        return asyncio.run(_run(settings, Narrator(screen, json=settings.json), signals))


async def _run(
    settings: SourceSettings | PeerSettings, narrator: "Narrator", signals: StopSignals
) -> int:
    import asyncio

    from batsnode import api
    from batsnode.cli.narrator import RESUMES
    from batsnode.daemon.systemd import ServiceManager

    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    signals.on_stop = lambda: loop.call_soon_threadsafe(stop.set)
    if signals.received:
        stop.set()
    manager, is_cut_short = ServiceManager(), False

    resumes = not (isinstance(settings, PeerSettings) and settings.stdout)

    def on_event(event: api.Event) -> None:
        nonlocal is_cut_short
        if isinstance(event, api.Finished) and not narrator.is_stream(event.transfer):
            is_cut_short |= signals.received and event.status == "failed"
        manager.observe(event)
        narrator.tell(event)

    try:
        with manager:
            if isinstance(settings, SourceSettings):
                await api.send(settings, on_event, stop=stop)
            elif settings.once:
                await api.receive(settings, on_event, stop=stop)
            else:
                await api.serve(settings, on_event, stop=stop)
    except api.TransferFailed:
        return 1  # The narrator has given the reason.
    except api.Stopped as error:
        raise api.Stopped(f"{error}; {RESUMES}") from None
    finally:
        signals.on_stop = lambda: None
        if is_cut_short and resumes:
            narrator.say_how_to_resume()
    return 0
