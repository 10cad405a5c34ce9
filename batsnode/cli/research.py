"""What `plan`, `simulate` and `sweep` share: options, tables and the progress bar."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from batsnode.cli.console import console, say
from batsnode.cli.tables import aligned
from batsnode.errors import UsageError
from batsnode.model.cuts import EXACT_NODES
from batsnode.settings.values import Parser, whole_number

T = TypeVar("T")

CHANNEL = "File and channel"
MEDIUM = "Medium"
PROTOCOL = "Protocol"
RUNS = "Runs and output"

SEARCHED = (
    f"With over {EXACT_NODES} nodes the bound comes from a search. No protocol needs fewer frames, "
    "but the best one may need more."
)


def option(metavar: str, help: str, panel: str) -> Any:
    """An option whose text goes through one of the settings' parsers."""
    return typer.Option(metavar=metavar, help=help, rich_help_panel=panel, show_default=False)


def switch(flag: str, help: str, panel: str) -> Any:
    return typer.Option(flag, help=help, rich_help_panel=panel)


Packets = Annotated[str | None, option("F", "Packets in the file. Default: 2083.", CHANNEL)]
Peers = Annotated[str | None, option("K", "Peers in the group. Default: 3.", CHANNEL)]
P0 = Annotated[str | None, option("P", "Loss common to all peers. Default: 0.05.", CHANNEL)]
P1 = Annotated[str | None, option("P", "Loss from source to peer. Default: 0.5.", CHANNEL)]
P2 = Annotated[str | None, option("P", "Loss between peers. Default: 0.2.", CHANNEL)]
Links = Annotated[
    Path | None, option("FILE", "A YAML file with a loss for each link. Default: none.", CHANNEL)
]
Batches = Annotated[
    str | None,
    option("N", "A fixed number of batches in phase 1. Default: by the objective.", PROTOCOL),
]
ObjectiveName = Annotated[
    str | None, option("NAME", "Whose frames to save. Default: total.", PROTOCOL)
]
Jobs = Annotated[str | None, option("N", "Processes to use. Default: one a core.", RUNS)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.", rich_help_panel=RUNS)]


parse_jobs = whole_number(1, 1024)


def parse_option(name: str, text: object, parser: Parser[T]) -> T:
    try:
        return parser(text)
    except UsageError as error:
        raise UsageError(f"--{name.replace('_', '-')}: {error}") from None


def parse_given(texts: Mapping[str, object], parsers: Mapping[str, Parser[Any]]) -> dict[str, Any]:
    """The values of the options that were given."""
    return {
        name: parse_option(name, text, parsers[name])
        for name, text in texts.items()
        if text is not None
    }


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are text, and the others numbers."""
    print(*aligned([headings, *rows], ("<" * left).ljust(len(headings), ">")), sep="\n")


@contextmanager
def run_progress(total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal. Elsewhere, a line for each tenth of a long job."""
    if sys.stderr.isatty():
        from rich.progress import MofNCompleteColumn, Progress

        with Progress(
            *Progress.get_default_columns(),
            MofNCompleteColumn(),
            console=console(stderr=True),
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        ) as bar:
            task = bar.add_task("runs", total=total)
            yield lambda: bar.advance(task)
        return
    done = 0

    def advance() -> None:
        nonlocal done
        done += 1
        if total > 20 and done * 10 // total > (done - 1) * 10 // total:
            say(f"{done} of {total} runs")

    yield advance
