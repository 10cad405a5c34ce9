"""`batsnode testbed`."""

# ruff: noqa: PT028 - the command's name only looks like a test's

import shutil
import time
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Annotated

import typer

from batsnode.cli.console import escape, say
from batsnode.errors import UsageError

if TYPE_CHECKING:
    from batsnode.experiment.report.transfer import Transfer
    from batsnode.experiment.testbed.runner import Outcome


def _serve_as_agent(asked: bool) -> None:
    if asked:
        from batsnode.experiment.testbed.agent import serve

        raise typer.Exit(serve())


def testbed(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The experiment, in YAML.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="DIR",
            help="A new directory for the logs and the report. Default: FILE's name and the time.",
        ),
    ] = None,
    agent: Annotated[
        bool, typer.Option("--agent", hidden=True, is_eager=True, callback=_serve_as_agent)
    ] = False,
) -> None:
    """Run an experiment over ssh or in local namespaces, collect the logs and make the report.

    Example: batsnode testbed configs/testbed/paper.yaml --output results
    """
    from batsnode.experiment.lab.medium import check_requirements
    from batsnode.experiment.report import make_report, require_plotting
    from batsnode.experiment.testbed.experiment import read_experiment
    from batsnode.experiment.testbed.runner import run_experiment

    experiment = read_experiment(file)
    require_plotting()
    if experiment.channel:
        check_requirements()
    elif not shutil.which("ssh"):
        raise UsageError("the hosts are reached with ssh: install the package openssh-client")
    folder = output or Path(f"{file.stem}-{time.strftime('%Y%m%d-%H%M%S')}")
    _make_empty(folder, file)
    logs, peers = folder / "logs", len(experiment.hosts) - 1
    outcomes: list[Outcome] = []

    def note(outcome: "Outcome") -> None:
        outcomes.append(outcome)
        title = f"{outcome.run}, repeat {outcome.repeat} of {experiment.repeats}"
        say(f"{title}: {outcome.verified} of {peers} copies verified")
        for problem in outcome.problems:
            say(f"  {problem}")

    say(f"transfers to make: {len(experiment.runs) * experiment.repeats}; logs go to {logs}")
    try:
        run_experiment(experiment, logs, note)
    except KeyboardInterrupt:
        say(f"interrupted; the nodes are stopped. For what was logged: batsnode report {logs}")
        raise
    try:
        report = make_report([logs], folder, most_plotted=max(24, len(experiment.runs)))
    except UsageError as error:
        say(f"error: no report: {error}")
        raise typer.Exit(1) from None
    for warning in report.warnings:
        say(f"warning: {warning}")
    print(*_medians(logs, peers, outcomes, report.transfers), escape(str(report.page)), sep="\n")
    if any(outcome.problems for outcome in outcomes):
        raise typer.Exit(1)


def _make_empty(folder: Path, experiment: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise UsageError(f"{folder} is not empty; choose a new --output, so no result is lost")
        shutil.copyfile(experiment, folder / "experiment.yaml")
    except OSError as error:
        raise UsageError(
            f"cannot write into {folder}: {error.strerror}; choose another --output"
        ) from None


def _medians(
    logs: Path, peers: int, outcomes: list["Outcome"], transfers: list["Transfer"]
) -> list[str]:
    """One row a run: the medians of its repeats that went without a problem."""
    from batsnode.cli.tables import aligned

    by_folder = {transfer.nodes[0].part.log.parent.parent: transfer for transfer in transfers}
    rows = [("run", "verified", "source's frames", "all frames", "seconds")]
    for run in dict.fromkeys(outcome.run for outcome in outcomes):
        repeats = [outcome for outcome in outcomes if outcome.run == run]
        folders = [logs / run / str(each.repeat) for each in repeats if not each.problems]
        good = [by_folder[folder] for folder in folders if folder in by_folder]
        figures = ("-", "-", "-")
        if good:
            figures = (
                f"{median(transfer.source_frames or 0 for transfer in good):,.0f}",
                f"{median(transfer.frames for transfer in good):,.0f}",
                f"{median(transfer.seconds or 0 for transfer in good):.2f}",
            )
        verified = sum(outcome.verified for outcome in repeats)
        rows.append((run, f"{verified} of {peers * len(repeats)}", *figures))
    return aligned(rows, "<>>>>")
