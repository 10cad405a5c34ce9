"""One self-contained page, and its plots as files, from the logs of real or simulated nodes."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from batsnode.errors import UsageError
from batsnode.experiment.report.logs import Part, read_logs
from batsnode.experiment.report.transfer import Transfer

__all__ = ["Report", "make_report", "require_plotting"]

FORMATS = ("svg", "png", "pdf")


@dataclass(frozen=True)
class Report:
    page: Path
    transfers: list[Transfer]
    warnings: list[str]


def require_plotting() -> None:
    for library in ("matplotlib", "jinja2"):
        if find_spec(library) is None:
            raise UsageError(
                f"a report needs {library}: install batsnode with its extra [plot], "
                "or run 'pip install matplotlib jinja2'"
            )


def make_report(
    logs: Iterable[Path], folder: Path, plot_format: str = "svg", most_plotted: int = 24
) -> Report:
    """Write the report into `folder`. Transfers beyond `most_plotted` get their tables only."""
    if plot_format not in FORMATS:
        raise UsageError(f"format must be one of {', '.join(FORMATS)}, not {plot_format!r}")
    require_plotting()
    found = read_logs(logs)
    transfers = list(map(Transfer, found.transfers, _run_names(found.transfers)))
    for number, transfer in enumerate(transfers, 1):
        if missing := [each.name for each in transfer.network.members if each.frames is None]:
            found.warnings.append(f"transfer {number} has no log of {', '.join(missing)}")
    if len(transfers) > most_plotted:
        found.warnings.append(
            f"only the first {most_plotted} of {len(transfers)} transfers are plotted; "
            "raise --plots for more"
        )

    from batsnode.experiment.report.page import write_page

    try:
        folder.mkdir(parents=True, exist_ok=True)
        page = write_page(folder, transfers, found.warnings, plot_format, most_plotted)
    except OSError as error:
        raise UsageError(
            f"cannot write the report into {folder}: {error.strerror}; choose another --output"
        ) from None
    return Report(page, transfers, found.warnings)


def _run_names(transfers: Sequence[Sequence[Part]]) -> list[str]:
    """Each transfer's folder, less what all the folders share."""
    folders = [
        os.path.commonpath([part.log.absolute().parent for part in parts]) for parts in transfers
    ]
    shared = os.path.commonpath(folders)
    return [folder.removeprefix(shared).lstrip("/") for folder in folders]
