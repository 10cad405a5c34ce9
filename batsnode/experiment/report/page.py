"""Writes the page, its plots as files, and the table of transfers as CSV."""

import base64
import csv
import io
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import jinja2

from batsnode import __version__
from batsnode.experiment.report.network import FEWEST_FRAMES
from batsnode.experiment.report.paper import beside_the_paper
from batsnode.experiment.report.plots import Plot, draw
from batsnode.experiment.report.records import figures
from batsnode.experiment.report.text import csv_cell, printable
from batsnode.experiment.report.transfer import Transfer
from batsnode.model.cuts import EXACT_NODES

PAGE = "report.html"
TABLE = "transfers.csv"

_LARGEST_TABLE = 40
"""A map of more nodes is shown as a picture."""


def write_page(
    folder: Path,
    transfers: Sequence[Transfer],
    warnings: Sequence[str],
    plot_format: str,
    most_plotted: int,
) -> Path:
    plots: dict[int, list[Plot]] = {}
    for number, transfer in enumerate(transfers[:most_plotted], 1):
        plots[number] = list(draw(transfer, sorted({"svg", plot_format})))
        for plot in plots[number]:
            if plot.images:
                path = folder / f"{number}-{plot.name}.{plot_format}"
                path.write_bytes(plot.images[plot_format])
    (folder / TABLE).write_text(_table(transfers), encoding="utf-8", newline="")
    page = _template().render(
        transfers=transfers, plots=plots, warnings=warnings, version=__version__
    )
    (folder / PAGE).write_text(page, encoding="utf-8")
    return folder / PAGE


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["shown"] = _shown
    environment.filters["base64"] = lambda image: base64.b64encode(image).decode()
    environment.globals |= {
        "beside_the_paper": beside_the_paper,
        "exact_nodes": EXACT_NODES,
        "fewest_frames": FEWEST_FRAMES,
        "largest_table": _LARGEST_TABLE,
    }
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(source)


def _shown(value: float | None, style: str = ",.0f") -> str:
    return "\N{EN DASH}" if value is None else format(value, style)


def _table(transfers: Sequence[Transfer]) -> str:
    rows = [figures(number, transfer) for number, transfer in enumerate(transfers, 1)]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    for row in rows:
        writer.writerow({k: csv_cell(v) if isinstance(v, str) else v for k, v in row.items()})
    return text.getvalue()
