import csv
import io
import json
import socket
from pathlib import Path

import pytest

from batsnode.cli import main
from batsnode.experiment.simulator import workers
from batsnode.experiment.simulator.sweep import read_sweep

EXAMPLES = sorted((Path(__file__).parents[2] / "configs/sweeps").glob("*.yaml"))
SMALL = "runs: 2\npackets: 60\nscheme: [two-phase, pie]\np1: {from: 0.1, to: 30%, step: 0.1}\n"


@pytest.fixture
def sweep(tmp_path, capsys):
    def run(text, *arguments):
        (tmp_path / "sweep.yaml").write_text(text)
        code = main(["sweep", str(tmp_path / "sweep.yaml"), "--jobs", "1", *map(str, arguments)])
        return code, *capsys.readouterr()

    return run


def test_each_combination_gets_the_row_that_simulate_would_give(sweep, capsys):
    code, out, _ = sweep(SMALL)
    rows = list(csv.DictReader(io.StringIO(out)))
    assert code == 0
    assert [(row["scheme"], row["p1"]) for row in rows] == [
        (scheme, p1) for scheme in ("two-phase", "pie") for p1 in ("0.1", "0.2", "0.3")
    ]
    main(["simulate", "--packets=60", "--p1=0.2", "--runs=2", "--jobs=1", "--json"])
    assert float(rows[1]["total"]) == json.loads(capsys.readouterr().out)["mean"]["total"]


def test_a_dask_cluster_gives_the_same_csv(sweep):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:
        code, out, _ = sweep(SMALL, "--cluster", cluster.scheduler_address)
        computed = cluster.scheduler.n_tasks
    assert (code, out) == sweep(SMALL)[:2]
    assert computed == 12


def test_a_cluster_that_is_not_there_leaves_the_old_csv(sweep, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    old = tmp_path / "old.csv"
    old.write_text("kept")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        code, _, err = sweep(SMALL, "--cluster", address, "--output", old, "--replace")
    assert code == 2
    assert f"no Dask scheduler answers at {address}" in err
    assert old.read_text() == "kept"


def test_an_existing_csv_is_replaced_only_on_request(sweep, tmp_path):
    old, text = tmp_path / "old.csv", "scheme: single-phase\npackets: 9"
    old.write_text("kept")
    assert sweep(text, "--output", old)[0] == 2
    assert old.read_text() == "kept"
    assert sweep(text, "--output", old, "--replace")[0] == 0
    assert old.read_text().startswith("scheme,packets,")
    assert sweep(text, "--output", tmp_path / "sweep.yaml", "--replace")[0] == 2


def test_failed_runs_leave_their_row_and_exit_1(sweep):
    code, out, _ = sweep("runs: 1\npackets: 100\nbatches: 1\nno_uplink: yes")
    (row,) = csv.DictReader(io.StringIO(out))
    assert (code, row["delivered"], row["total"]) == (1, "0", "")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "has no settings"),
        ("runs: 2\npeer: 3", ":2: unknown setting 'peer'; did you mean peers?"),
        ("p1: [0.1, 1.5]", ":1: p1"),
        ("peers: []", "the list is empty"),
        ("peers: {from: 9, to: 3}", "must rise"),
        ("p1: {from: 0, to: 0.5}", "needs a step"),
        ("p1: {from: 0, to: 0.5, step: 0}", "must rise"),
        ("scheme: {from: pie, to: pie}", "has no range"),
        ("peers: {from: 1, to: 999}\nbatches: {from: 1, to: 999}", "combinations"),
        ("runs: [1, 2]", "runs"),
        ("links: missing.yaml", "cannot read"),
        ("p1: 0.1\nlinks: links.yaml", "p1: the file of links sets the channel"),
    ],
)
def test_a_wrong_sweep_is_explained_in_one_line(sweep, tmp_path, text, complaint):
    (tmp_path / "links.yaml").write_text("links: [{between: [source, a], loss: 0}]")
    code, out, err = sweep(text)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert complaint in err


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_examples_are_valid(path):
    assert len(read_sweep(path).scenarios) > 1


def test_a_key_with_no_value_gets_its_default_and_a_warning(batsnode, tmp_path):
    (file := tmp_path / "sweep.yaml").write_text("packets: 20\nruns: 1\np2:\n")
    done = batsnode("sweep", file)
    assert done.stderr == f"warning: {file}:3: p2: has no value, so its default is used\n"
    assert next(csv.DictReader(done.stdout.splitlines()))["p2"] == "0.2"
