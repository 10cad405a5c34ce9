"""`batsnode report`."""

from pathlib import Path
from typing import Annotated

import typer

from batsnode.cli.console import escape, print_json, say


def report(
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG...", help="Files from --log-file, or directories of .jsonl files."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Where the page and plots go.")
    ] = Path("report"),
    plot_format: Annotated[
        str, typer.Option("--format", metavar="NAME", help="The plots' files: svg, png or pdf.")
    ] = "svg",
    plots: Annotated[
        int, typer.Option(min=0, metavar="N", help="Plot at most this many transfers, 0 or more.")
    ] = 24,
    json: Annotated[
        bool, typer.Option("--json", help="Print the figures as one JSON object, not the path.")
    ] = False,
) -> None:
    """Make one HTML page, and its plots as files, from the logs of real or simulated nodes.

    Example: batsnode report logs --output report
    """
    from batsnode.experiment.report import make_report
    from batsnode.experiment.report.records import record

    made = make_report(logs, output, plot_format, plots)
    for warning in made.warnings:
        say(f"warning: {warning}")
    if json:
        transfers = [record(number, each) for number, each in enumerate(made.transfers, 1)]
        print_json({"page": str(made.page), "warnings": made.warnings, "transfers": transfers})
    else:
        print(escape(str(made.page)))
