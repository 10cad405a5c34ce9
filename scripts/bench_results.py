"""The results of bench_tools.py: their file, the tables of docs/benchmark.md, and the plot."""

import csv
import dataclasses
import math
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

DOCS = Path(__file__).resolve().parent.parent / "docs"
FIGURES = DOCS / "figures/benchmark"
RESULTS = FIGURES / "results.csv"


@dataclass(frozen=True)
class Row:
    """One run."""

    suite: str
    case: str
    tool: str
    delivered: bool
    """Every peer's copy equals the file, and no process ended with an error."""
    bound: int
    source_frames: int
    frames: int
    octets: int
    seconds: float
    peak_memory: int
    mbit: float = 0
    """The rate that the tool was told, where the benchmark has chosen one for it."""


Table = Callable[[Sequence[Row]], str]


def _grouped(rows: Iterable[Row]) -> dict[tuple[str, str, str], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.suite, row.case, row.tool].append(row)
    return groups


def _median(runs: Sequence[Row], figure: str) -> float:
    """Of the runs that delivered: one that gave up early must not look cheap."""
    values = [getattr(run, figure) for run in runs if run.delivered]
    return statistics.median(values) if values else math.nan


def _delivered(runs: Sequence[Row]) -> str:
    return f"{sum(run.delivered for run in runs)} of {len(runs)}"


def _ratios(runs: Sequence[Row]) -> list[float]:
    """Rising. A run that failed counts as infinite."""
    return sorted(run.frames / run.bound if run.delivered else math.inf for run in runs)


def _markdown(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    words = {"nan": "-", "inf": "failed"}
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join(f"| {' | '.join(words.get(c, c) for c in cells)} |" for cells in lines)


_COLUMNS: dict[str, Callable[[Sequence[Row]], str]] = {
    "tool": lambda runs: runs[0].tool,
    "delivered": _delivered,
    "bound": lambda runs: f"{runs[0].bound:,}",
    "frames": lambda runs: f"{_median(runs, 'frames'):,.0f}",
    "ratio to the bound": lambda runs: f"{_median(runs, 'frames') / runs[0].bound:.3f}",
    "worst run": lambda runs: f"{_ratios(runs)[-1]:.3f}",
    "from the source": lambda runs: f"{_median(runs, 'source_frames'):,.0f}",
    "MB on air": lambda runs: f"{_median(runs, 'octets') / 1e6:.2f}",
    "seconds": lambda runs: f"{_median(runs, 'seconds'):.2f}",
    "peak memory, MB": lambda runs: f"{_median(runs, 'peak_memory') / 1e6:.0f}",
}


def by_case_and_tool(heading: str, *columns: str) -> Table:
    def table(rows: Sequence[Row]) -> str:
        lines, above = [], None
        for (_, case, _), runs in _grouped(rows).items():
            lines.append([case * (case != above), *(_COLUMNS[name](runs) for name in columns)])
            above = case
        return _markdown([heading, *columns], lines)

    return table


def over_networks(rows: Sequence[Row]) -> str:
    """The spread of the ratio to the bound, over all runs on all networks."""
    lines = []
    for tool in dict.fromkeys(row.tool for row in rows):
        runs = [row for row in rows if row.tool == tool]
        ratios, networks = _ratios(runs), len({run.case for run in runs})
        points = statistics.median(ratios), ratios[math.ceil(0.9 * len(ratios)) - 1], ratios[-1]
        lines.append([tool, str(networks), _delivered(runs), *(f"{p:.2f}" for p in points)])
    return _markdown(["tool", "networks", "delivered", "median", "90th percentile", "worst"], lines)


def in_seconds(heading: str) -> Table:
    """A column for each tool, with the fastest in bold."""

    def table(rows: Sequence[Row]) -> str:
        tools, lines = sorted({row.tool for row in rows}), []
        for case in dict.fromkeys(row.case for row in rows):
            runs = [[row for row in rows if (row.case, row.tool) == (case, t)] for t in tools]
            sure = [each for each in runs if each and all(run.delivered for run in each)]
            best = min(sure, key=lambda each: _median(each, "seconds"), default=None)
            lines.append([case, *(_seconds(each, each is best) for each in runs)])
        return _markdown([heading, *tools], lines)

    return table


def _seconds(runs: Sequence[Row], is_best: bool) -> str:
    if not any(run.delivered for run in runs):
        return "failed" if runs else "-"
    text = f"{_median(runs, 'seconds'):.2f}"
    notes = [f"at {runs[0].mbit:g}"] * bool(runs[0].mbit)
    notes += [_delivered(runs)] * (not all(run.delivered for run in runs))
    return (f"**{text}**" if is_best else text) + f" ({', '.join(notes)})" * bool(notes)


def put_in_docs(suite: str, table: str) -> None:
    """Replace the table that follows the suite's mark, on whichever page has that."""
    mark = f"<!-- bench_tools.py {suite} -->\n"
    for page in DOCS.glob("*.md"):
        before, found, after = page.read_text("utf-8").partition(mark)
        if found:
            rest = re.sub(r"\A\n?(\|.*\n)*", "", after).lstrip("\n")
            page.write_text(f"{before}{mark}\n{table}\n\n{rest}", "utf-8")


def draw(rows: Sequence[Row]) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "batsnode"})
    groups = _grouped(row for row in rows if row.suite == "table")
    cases = list(dict.fromkeys(case for _, case, _ in groups))
    figure = Figure(figsize=(9, 5), layout="constrained")
    for axes, case in zip(figure.subplots(2, 2, sharex=True).flat, cases, strict=False):
        for tool in sorted({tool for _, _, tool in groups}):
            if runs := groups.get(("table", case, tool)):
                colour = "#0072B2" if tool.startswith("batsnode") else "#B0B0B0"
                bar = axes.barh(tool, _median(runs, "frames"), color=colour)
                axes.bar_label(bar, fmt="{:,.0f}", padding=3)
                bound = runs[0].bound
        axes.axvline(bound, color="black", linestyle=":", linewidth=1)
        peers, losses = case.split("; ")
        axes.set_title(f"{peers} peers; {losses}; bound {bound:,}", loc="left", size=10)
        axes.invert_yaxis()
        axes.margins(x=0.15)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("frames on the air to deliver 2,083 packets (dotted: the bound)", size=10)
    figure.savefig(FIGURES / "frames.svg", metadata={"Date": None})


def load() -> list[Row]:
    if not RESULTS.exists():
        return []
    with RESULTS.open(newline="") as file:
        return msgspec.convert(list(csv.DictReader(file)), list[Row], strict=False)


def save(rows: Sequence[Row]) -> None:
    """The new runs of a case and tool take the place of the old ones."""
    merged = [row for runs in (_grouped(load()) | _grouped(rows)).values() for row in runs]
    suites, cases = [row.suite for row in merged], [(row.suite, row.case) for row in merged]
    merged.sort(key=lambda r: (suites.index(r.suite), cases.index((r.suite, r.case)), r.tool))
    FIGURES.mkdir(parents=True, exist_ok=True)
    with RESULTS.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(field.name for field in dataclasses.fields(Row))
        writer.writerows(map(dataclasses.astuple, merged))
