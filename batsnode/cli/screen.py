"""Messages and live rows, written by a thread of their own.

A paused terminal or a full pipe blocks the writer. On the event loop, that would stall the node.
"""

import contextlib
import json
import os
import queue
import shutil
import sys
import textwrap
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Self

from batsnode.cli.console import console, discard, escape, print_json, say
from batsnode.cli.progress import Row

if TYPE_CHECKING:
    from rich.table import Table

_REFRESH_SECONDS = 0.2
_MESSAGE_BACKLOG = 10_000


class Screen:
    """Stderr for people, stdout for summaries. Leaving the block writes what is still queued."""

    def __init__(self, *, is_stdout_taken: bool = False) -> None:
        self._is_stdout_taken = is_stdout_taken
        dumb = os.environ.get("TERM") in ("dumb", "unknown")
        self._is_terminal = sys.stderr.isatty() and not dumb
        self._rows: Sequence[Row] = ()
        self._writes: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="screen", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._writes.put(None)
        self._thread.join()

    @property
    def is_live(self) -> bool:
        """Whether rows are drawn. A job in the background leaves the terminal to others."""
        try:
            return self._is_terminal and os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()
        except OSError:
            return True  # A terminal without job control.

    def say(self, *lines: str) -> None:
        """Lines that stay."""
        if self._writes.qsize() < _MESSAGE_BACKLOG:
            for line in lines:
                self._writes.put(partial(self._write_line, line))

    def warn(self, message: str) -> None:
        """A warning: one line in a pipe, wrapped between words in a terminal."""
        line = escape(f"warning: {message}")
        if not self.is_live:
            self.say(line)
            return
        width = max(shutil.get_terminal_size().columns, 40)
        wrapper = textwrap.TextWrapper(width, "", "  ", break_on_hyphens=False)
        self.say(*wrapper.wrap(line))

    def summarise(self, summary: object) -> None:
        """One line of JSON on stdout, or on stderr if a transfer goes there."""
        if self._is_stdout_taken:
            self._writes.put(partial(say, json.dumps(summary)))
        else:
            self._writes.put(partial(_print_summary, summary))

    def show(self, rows: Sequence[Row]) -> None:
        """Replace the live rows below the messages. A pipe does not get them."""
        wake = self._is_terminal and rows and not self._rows
        self._rows = rows
        if wake:
            self._writes.put(lambda: None)

    def _write_line(self, line: str) -> None:
        if self._is_terminal:
            # Another node in this terminal may have its live row here.
            with contextlib.suppress(OSError):
                sys.stderr.write("\x1b[K")
        say(line)

    def _run(self) -> None:
        area = LiveArea()
        while True:
            ticking = self._is_terminal and self._rows
            # A terminal that hung up or a reader that left must not end a transfer.
            with contextlib.suppress(OSError):
                if self._writes.empty():
                    area.draw(self._rows if self.is_live else ())
            try:
                write = self._writes.get(timeout=_REFRESH_SECONDS if ticking else None)
            except queue.Empty:
                continue
            with contextlib.suppress(OSError):
                area.draw(())
            if write is None:
                return
            write()


def _print_summary(summary: object) -> None:
    try:
        print_json(summary)
    except OSError as error:
        discard(sys.stdout)
        say(f"warning: cannot write the summary to stdout: {error.strerror}")


class LiveArea:
    """The lines at the foot of the terminal.

    The cursor rests at their top, so redrawing never erases what another program has written.
    """

    def __init__(self) -> None:
        self._is_drawn = False

    def draw(self, rows: Sequence[Row]) -> None:
        text = ""
        if rows:
            terminal = console(stderr=True)
            with terminal.capture() as captured:
                terminal.print(_table(rows[: max(terminal.height - 1, 1)], terminal.width - 1))
            text = captured.get()
        if text or self._is_drawn:
            height = text.count("\n")
            up = f"\x1b[{height}A" if height else ""
            sys.stderr.write("\r" + text.replace("\n", "\x1b[K\n") + "\x1b[J" + up)
            sys.stderr.flush()
        self._is_drawn = bool(text)


def _table(rows: Sequence[Row], width: int) -> "Table":
    from rich.cells import cell_len
    from rich.progress_bar import ProgressBar
    from rich.table import Table

    labels = [escape(row.label) for row in rows]
    details = ["  ".join(filter(None, map(escape, row.details))) for row in rows]
    # The figures come first, then the name; the bar has what is left.
    details_width = min(max(44, *map(cell_len, details)), max(width - 14, 1))
    label_width = max(min(max(map(cell_len, labels)), max(width - details_width - 18, 8)), 1)
    bar_width = min(width - label_width - details_width - 7, 40)
    table = Table.grid(padding=(0, 1))
    table.add_column(width=label_width, no_wrap=True, style="bold")
    if bar_width >= 4:
        table.add_column(width=bar_width)
    table.add_column(width=4, justify="right")
    table.add_column(width=details_width, no_wrap=True)
    for row, label, detail in zip(rows, labels, details, strict=True):
        bar = ProgressBar(
            None if row.done is None else 1,
            row.done or 0,
            bar_width,
            complete_style="cyan",
            finished_style="green",
            pulse_style="cyan",
        )
        table.add_row(label, *([bar] if bar_width >= 4 else []), row.percent, detail)
    return table
