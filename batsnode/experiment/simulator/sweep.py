"""A sweep: every combination of the values in a YAML file, and a CSV row for each."""

from dataclasses import dataclass
from decimal import Decimal
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from batsnode.errors import UsageError
from batsnode.experiment.simulator.link_file import read_links
from batsnode.experiment.simulator.results import MEASURES, Summary
from batsnode.experiment.simulator.scenario import MEDIUM_PARSERS, PARSERS, Scenario
from batsnode.settings import values
from batsnode.settings.yaml_file import Entry, read_yaml

DEFAULT_RUNS = 10
DEFAULT_SEED = 1
MAX_POINTS = 200_000

parse_runs = values.whole_number(1, 1_000_000)
parse_seed = values.whole_number(0, 2**64 - 1)


@dataclass(frozen=True)
class Sweep:
    scenarios: list[Scenario]
    runs: int
    seed: int
    warnings: tuple[str, ...] = ()


def read_sweep(path: Path) -> Sweep:
    """The key written last varies fastest."""
    top = read_yaml(path)
    entries = top.fields([*PARSERS, "links", "runs", "seed"])
    if not entries:
        raise top.error("has no settings; add a line like 'peers: [3, 5, 9]'")
    runs = entries.pop("runs").parse(parse_runs) if "runs" in entries else DEFAULT_RUNS
    seed = entries.pop("seed").parse(parse_seed) if "seed" in entries else DEFAULT_SEED
    axes = {name: _axis(name, entry) for name, entry in entries.items()}
    if (points := prod(map(len, axes.values()))) > MAX_POINTS:
        raise top.error(f"has {points} combinations; the most is {MAX_POINTS}")
    blank = (entry for entry in top.pairs().values() if entry.is_blank)
    warnings = tuple(str(entry.error("has no value, so its default is used")) for entry in blank)
    try:
        given = (dict(zip(axes, point, strict=True)) for point in product(*axes.values()))
        return Sweep([Scenario.from_given(point) for point in given], runs, seed, warnings)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def row(scenario: Scenario, seed: int, summary: Summary) -> dict[str, Any]:
    """One line of the CSV. The parameter `overhead` is called eta here, beside the measure."""
    cells = scenario.parameters()
    # These go last, so that a reader who counts columns finds the older ones in their places.
    medium = {name: cells.pop(name) for name in MEDIUM_PARSERS}
    cells["eta"] = cells.pop("overhead")
    cells |= {"seed": seed, "runs": summary.runs, "delivered": summary.delivered}
    cells["bound"] = _rounded(scenario.bound)
    for name in MEASURES:
        cells[name] = _rounded(summary.mean[name])
        cells[f"{name}_ci95"] = _rounded(summary.ci95[name])
    return cells | medium | {"against_bound": _rounded(against_bound(scenario, summary))}


def against_bound(scenario: Scenario, summary: Summary) -> float | None:
    total = summary.mean["total"]
    return total / scenario.bound if total and scenario.bound else None


def _rounded(number: float | None) -> float | None:
    return None if number is None else round(number, 5)


def _axis(name: str, entry: Entry) -> list[Any]:
    if entry.is_mapping and name != "links":
        return _range(name, entry)
    if not (items := entry.items()):
        raise entry.error("the list is empty; give a value or remove the line")
    if name == "links":
        return [read_links(item.path()) for item in items]
    return [item.parse(PARSERS[name]) for item in items]


def _range(name: str, entry: Entry) -> list[Any]:
    """`{from: A, to: B, step: S}`, both ends included."""
    fields = entry.fields(["from", "to", "step"], required=["from", "to"])
    parser = PARSERS[name]
    ends = [fields[end].parse(parser) for end in ("from", "to")]
    if isinstance(ends[0], str | bool):
        raise entry.error("is not a number, so it has no range; write a list like [a, b]")
    if "step" not in fields and not isinstance(ends[0], int):
        raise entry.error("the range needs a step; add 'step: ...'")
    step_parser = values.parse_number if name == "burst" else parser
    if name in ("packet_size", "queue"):
        step_parser = values.parse_size
    step_size = fields["step"].parse(step_parser) if "step" in fields else 1
    # In decimal, so that 0.1 to 0.3 by 0.1 ends at 0.3.
    first, last, step = (Decimal(str(number)) for number in (*ends, step_size))
    if step <= 0 or last < first:
        raise entry.error("the range must rise: 'to' at least 'from', and 'step' above 0")
    if (last - first) / step > MAX_POINTS:
        raise entry.error(f"the range has over {MAX_POINTS} values; take a larger step")
    return [type(ends[0])(first + step * i) for i in range(int((last - first) / step) + 1)]
