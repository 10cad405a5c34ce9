"""`batsnode report` as a user runs it."""

import csv
import html
import json
import sys
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.experiment.report.samples import HOSTILE, write_transfer
from tests.support.command import Outcome

Command = Callable[..., Outcome]


def table(folder: Path) -> list[dict[str, str]]:
    with (folder / "transfers.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("scheduler", ["usefulness", "informed"])
def test_a_simulated_run_is_reported_with_the_simulators_own_count(
    batsnode: Command, tmp_path: Path, scheduler: str
) -> None:
    options = ["--packets", 600, "--runs", 1, "--scheduler", scheduler, "--json"]
    simulated = json.loads(batsnode("simulate", *options, "--log-dir", tmp_path / "logs").stdout)
    done = batsnode("report", tmp_path / "logs", "-o", tmp_path)
    assert done == (0, f"{tmp_path / 'report.html'}\n", "")
    [row] = table(tmp_path)
    assert float(row["frames"]) == simulated["mean"]["total"]
    assert (row["delivered"], row["logs_whole"]) == ("3", "1")
    assert float(row["source_loss"]) == pytest.approx(0.525, abs=0.04)
    assert float(row["peer_loss"]) == pytest.approx(0.2, abs=0.06)
    plots = sorted(path.stem for path in tmp_path.glob("*.svg"))
    assert plots == ["1-frames", "1-losses", "1-packets", "1-ranks"]
    assert "phase 2 begins" in (tmp_path / "1-packets.svg").read_text()


def test_hostile_names_stay_text_everywhere(batsnode: Command, tmp_path: Path) -> None:
    write_transfer(tmp_path / "logs", HOSTILE[0], HOSTILE[2], file="=" + HOSTILE[1])
    assert batsnode("report", tmp_path / "logs", "-o", tmp_path).code == 0
    page = (tmp_path / "report.html").read_text()
    assert not any(piece in page for piece in ("<script", "<img src=x", "\x1b", "\u202e", "\0"))
    assert HOSTILE[0] in html.unescape(page)
    assert "{{ 7 * 7 }} \\x1b[2J\\u202e\\x00 \\udcff 名" in page
    legend = "".join(ElementTree.parse(tmp_path / "1-packets.svg").getroot().itertext())
    assert HOSTILE[0][:12] in legend
    assert HOSTILE[2][:12] in legend
    assert table(tmp_path)[0]["file"] == "'=" + HOSTILE[1]


def test_a_cut_log_is_reported_with_a_warning(batsnode: Command, tmp_path: Path) -> None:
    log = write_transfer(tmp_path / "logs") / "one.jsonl"
    log.write_bytes(log.read_bytes()[:-40])
    done = batsnode("report", log, "-o", tmp_path, "--format", "png")
    assert done.code == 0
    assert f"warning: {log} is cut off in line 7" in done.stderr
    assert "is cut off in line 7" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "1-packets.png").read_bytes().startswith(b"\x89PNG")


def test_transfers_beyond_the_plotted_keep_their_rows(batsnode: Command, tmp_path: Path) -> None:
    logs = [write_transfer(tmp_path / run) for run in ("near", "far")]
    done = batsnode("report", *logs, "-o", tmp_path, "--plots", 0)
    assert "raise --plots" in done.stderr
    assert [row["run"] for row in table(tmp_path)] == ["near", "far"]
    assert not list(tmp_path.glob("*.svg"))


def test_bad_use_gets_the_cure(
    batsnode: Command, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    log = write_transfer(tmp_path) / "one.jsonl"
    assert "another --output" in batsnode("report", log, "-o", log).refusal
    assert "svg, png, pdf" in batsnode("report", log, "--format", "bmp").refusal
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in batsnode("report", log).refusal


def test_json_gives_the_bound_the_links_and_the_missing_logs(
    batsnode: Command, tmp_path: Path
) -> None:
    logs = [write_transfer(tmp_path / run) for run in ("whole", "partial")]
    (logs[1] / "two.jsonl").unlink()
    done = batsnode("report", *logs, "-o", tmp_path, "--plots", 0, "--json")
    whole, partial = json.loads(done.stdout)["transfers"]
    assert (whole["bound"], whole["against_bound"], whole["missing_logs"]) == (200, 1.15, [])
    assert "transfer 2 has no log of b" in done.stderr
    assert (partial["bound"], partial["missing_logs"]) == (None, ["b"])
    links = {(link["from"], link["to"]): (link["state"], link["loss"]) for link in partial["links"]}
    assert links["b", "a"] == ("measured", 0.2)
    assert links["src", "b"] == ("measured", 0.5)
    assert links["a", "b"] == ("unlogged", None)


@pytest.mark.parametrize(("source_loss", "is_the_papers"), [(0.5, True), (0.2, False)])
def test_only_the_papers_run_gets_its_printed_values(
    batsnode: Command, tmp_path: Path, source_loss: float, is_the_papers: bool
) -> None:
    options = ["--scheduler", "usefulness", "--batches", 211, "--p1", source_loss, "--runs", 1]
    batsnode("simulate", *options, "--log-dir", tmp_path)
    assert batsnode("report", tmp_path, "-o", tmp_path).code == 0
    printed = "Data frames in all</th><td>4,344</td>"
    assert (printed in (tmp_path / "report.html").read_text()) == is_the_papers
