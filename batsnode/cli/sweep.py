"""`batsnode sweep`: simulate every combination in a YAML file, into CSV."""

import csv
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Annotated, TextIO

import typer

from batsnode.cli import research
from batsnode.cli.console import say
from batsnode.cli.research import RUNS, option
from batsnode.errors import StorageError, UsageError
from batsnode.settings import values


def option_parsers() -> dict[str, values.Parser[int]]:
    return {"jobs": research.parse_jobs}


def sweep(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The sweep, in YAML.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="CSV",
            help="Where the rows go. Default: stdout.",
            rich_help_panel=RUNS,
        ),
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Replace an existing CSV.", rich_help_panel=RUNS)
    ] = False,
    jobs: research.Jobs = None,
    cluster: Annotated[
        str | None,
        option(
            "ADDRESS", "Run on the Dask scheduler at this address. Default: on this machine.", RUNS
        ),
    ] = None,
) -> None:
    """Simulate every combination of the values in FILE, and write a CSV row for each.

    FILE takes the options of 'simulate' as keys, each with a value, a list, or a range like
    {from: 165, to: 281, step: 4}. Exits with 1 if a run does not deliver to every peer.

    Example: batsnode sweep configs/sweeps/fields.yaml --output fields.csv
    """
    from batsnode.experiment.simulator.sweep import read_sweep, row
    from batsnode.experiment.simulator.workers import simulate_all

    wanted = read_sweep(file)
    for warning in wanted.warnings:
        say(f"warning: {warning}")
    processes = research.parse_given({"jobs": jobs}, option_parsers())
    if output is not None:
        _check_output(output, replace, file)
    total, failed = len(wanted.scenarios) * wanted.runs, 0
    with research.run_progress(total) as advance:
        summaries = simulate_all(
            wanted.scenarios,
            wanted.runs,
            wanted.seed,
            jobs=processes.get("jobs"),
            cluster=cluster,
            on_run=advance,
        )
        # An old CSV gives way only once there is a row to put in its place.
        first = next(summaries)
        with _opened(output) as stream:
            writer = csv.writer(stream, lineterminator="\n")
            for scenario, summary in zip(wanted.scenarios, chain([first], summaries), strict=True):
                cells = row(scenario, wanted.seed, summary)
                if summary is first:
                    writer.writerow(cells)
                writer.writerow(cells.values())
                stream.flush()
                failed += summary.runs - summary.delivered
    if output is not None:
        say(f"wrote {len(wanted.scenarios)} rows to {output}")
    if failed:
        say(f"{failed} of {total} runs failed; see the column 'delivered'")
        raise typer.Exit(1)


def _check_output(output: Path, replace: bool, sweep_file: Path) -> None:
    try:
        if not output.exists():
            output.touch(exist_ok=False)
            output.unlink()
        elif output.is_dir() or output.samefile(sweep_file):
            raise UsageError(f"--output: {output} cannot take the CSV; name a new file")
        elif output.is_file() and not replace:
            raise UsageError(f"--output: {output} exists; choose another name, or add --replace")
    except OSError as error:
        raise UsageError(f"--output: cannot write {output}: {error.strerror}") from None


@contextmanager
def _opened(output: Path | None) -> Iterator[TextIO]:
    if output is None:
        yield sys.stdout
        return
    try:
        with output.open("w", encoding="utf-8", errors="surrogateescape", newline="") as stream:
            yield stream
    except OSError as error:
        raise StorageError(f"cannot write {output}: {error.strerror}") from None
