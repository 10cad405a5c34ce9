"""The benchmark's tables and networks. tests/experiment/lab has real runs."""

import importlib
import json
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import pytest

from batsnode.errors import UsageError

ROOT = Path(__file__).parents[2]


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("bench_tools")


def run(bench, **changes):
    return replace(bench.Row("wifi", "near", "batsnode", True, 100, 90, 110, 0, 2.0, 0), **changes)


def test_the_manual_has_the_tables_of_the_saved_results(bench):
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    saved = bench.results.load()
    assert saved
    for suite in {row.suite for row in saved} - {"one"}:
        assert bench.SUITES[suite].table([row for row in saved if row.suite == suite]) in manual


def test_new_runs_replace_only_their_own_rows_and_table(bench, monkeypatch, tmp_path):
    for name, path in {"DOCS": "", "FIGURES": "", "RESULTS": "results.csv"}.items():
        monkeypatch.setattr(bench.results, name, tmp_path / path)
    (page := tmp_path / "page.md").write_text("A\n<!-- bench_tools.py wifi -->\n\n| old |\n\nB\n")
    bench.results.save([run(bench), run(bench, tool="uftp", seconds=3, mbit=12)])
    bench.results.save([run(bench, seconds=1)])
    bench.show(["wifi"])
    assert page.read_text().endswith(" --- |\n| near | **1.00** | 3.00 (at 12) |\n\nB\n")
    assert "old" not in page.read_text()


def test_a_run_that_failed_neither_wins_nor_hides(bench):
    failed = run(bench, tool="uftp", delivered=False, frames=1, seconds=0.1)
    rows = [run(bench), failed, run(bench, tool="uftp", seconds=1)]
    assert bench.in_seconds("site")(rows).endswith("| near | **2.00** | 1.00 (1 of 2) |")
    assert bench.over_networks(rows).endswith("| uftp | 1 | 1 of 2 | failed | failed | failed |")


def test_groups_are_drawn_from_a_table_that_the_user_names(bench, tmp_path):
    rows = {name: {} for name in "abcd"}
    for sender, receiver in permutations(rows, 2):
        rows[sender][receiver] = 0.5
    (table := tmp_path / "office.json").write_text(json.dumps({"loss": rows}))
    group = bench.cases.drawn_group(table, 1)
    assert (group.name, group.bound) == ("office 1; 3 peers", pytest.approx(2083 / 0.5))


@pytest.mark.parametrize(
    "text", ["", "[]", '{"loss": {}}', '{"loss": {"a": {"b": 30}}}', '{"loss": {"a": {}, "b": {}}}']
)
def test_a_table_that_gives_no_group_is_refused(bench, tmp_path, text):
    (table := tmp_path / "office.json").write_text(text)
    with pytest.raises(UsageError, match=r"office\.json"):
        bench.cases.drawn_group(table, 1)
