import json

import pytest

from batsnode.cli import main
from batsnode.experiment.report.logs import read_logs
from batsnode.experiment.report.transfer import Transfer
from batsnode.experiment.simulator.field import draw_field

SMALL = ["simulate", "--packets", "120", "--runs", "2", "--jobs", "1"]


def simulate(capsys, *arguments):
    assert main([*SMALL, "--json", *map(str, arguments)]) == 0
    return json.loads(capsys.readouterr().out)


def test_one_seed_gives_one_result_on_any_number_of_cores(capsys):
    alone = simulate(capsys, "--seed", 7)
    assert simulate(capsys, "--seed", 7, "--jobs", 2) == alone
    assert simulate(capsys, "--seed", 8)["mean"] != alone["mean"]


@pytest.mark.parametrize("scheme", ["two-phase", "single-phase", "pie"])
def test_the_total_is_the_sum_of_its_parts(capsys, scheme):
    answer = simulate(capsys, "--scheme", scheme)
    mean = answer["mean"]
    assert mean["total"] == mean["source"] + mean["repair"] + mean["control"]
    assert answer["ci95"].keys() == mean.keys() >= {"source", "total", "redundant"}


def test_the_report_reads_the_logs_and_finds_the_same_frames(capsys, tmp_path):
    answer = simulate(capsys, "--log-dir", tmp_path)
    logs = read_logs([tmp_path])
    transfers = [Transfer(parts, "") for parts in logs.transfers]
    assert logs.warnings == []
    assert [transfer.delivered for transfer in transfers] == [3, 3]
    assert sum(transfer.frames for transfer in transfers) / 2 == answer["mean"]["total"]

    assert main([*SMALL, "--log-dir", str(tmp_path)]) == 2
    assert "earlier runs" in capsys.readouterr().err


def test_the_group_finds_the_capacity_of_the_medium(capsys):
    large = ["--packets", 2000, "--runs", 1]
    found = simulate(capsys, *large, "--rate", "auto", "--capacity", "20M")
    assert found["parameters"]["rate"] == "auto"
    assert found["mean"]["seconds"] < simulate(capsys, *large)["mean"]["seconds"] / 2
    assert main([*SMALL, "--rate", "auto"]) == 2
    assert "add capacity" in capsys.readouterr().err


def test_a_field_is_shown_against_its_bound(capsys):
    answer = simulate(capsys, "--field", 1, "--peers", 3, "--hops", 2)
    total, sent = answer["mean"]["total"], answer["sent"]
    bound = 120 * draw_field(1, 3, 2).table().bound(list(sent)[1:]).frames_per_packet
    assert (answer["bound"], sum(sent.values())) == (round(bound), total)
    assert answer["against_bound"] == pytest.approx(total / bound)
    assert answer["bound_shares"].keys() == sent.keys()


def test_the_options_of_the_medium_take_effect(capsys):
    def mean(line):
        return simulate(capsys, *f"--p0 0 --p1 0 --no-uplink --batches 8 {line}".split())["mean"]

    plain = mean("")
    assert mean("--delay 100ms")["seconds"] > plain["seconds"] + 0.09
    assert mean("--capacity 4M --queue 2k")["dropped"] > plain["dropped"] == 0
    held_back = mean("--capacity 1M --queue 8k --back-pressure")
    assert (held_back["dropped"], held_back["seconds"] > 0.96) == (0, True)


def test_failed_runs_give_their_reason_and_exit_1(capsys):
    assert main([*SMALL, "--batches", "2", "--no-uplink"]) == 1
    printed = capsys.readouterr()
    assert "0 of 2 runs delivered" in printed.out
    assert " of 2 runs failed: the group has heard too little" in printed.err


@pytest.mark.parametrize(
    "line",
    [
        "--packets 0",
        "--packets 900000000",
        "--peers 0",
        "--p1 1",
        "--burst 0.5",
        "--scheme three-phase",
        "--scheduler best",
        "--batch-size 999",
        "--runs 0",
        "--seed -1",
        "--jobs 0",
        "--links links.yaml",
        "--hops 2",
        "--hops 4 --field 1 --peers 2",
        "--p1 0.1 --field 0",
        "--delay 20",
        "--queue 100",
        "--log-dir logs --scheme pie",
    ],
)
def test_an_impossible_parameter_is_named_in_one_line(capsys, monkeypatch, tmp_path, line):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", *line.split()]) == 2
    (complaint,) = capsys.readouterr().err.splitlines()
    assert line.split()[0].removeprefix("--") in complaint
