import json

import pytest

from batsnode.cli import main


def plan(capsys, line):
    assert main(["plan", *line.split()]) == 0
    return capsys.readouterr()


def test_the_testbed_as_printed(capsys):
    answer = json.loads(plan(capsys, "--model paper --json").out)
    promised = ("min_batches", "max_batches", "best_batches", "total", "bound")
    assert [answer[key] for key in promised] == [165, 281, 210, 4395, 4180]
    assert sum(answer["rank_distribution"]) == pytest.approx(1)
    assert sum(answer["degree_distribution"].values()) == pytest.approx(1)


def test_the_source_objective_plans_n_l(capsys):
    answer = json.loads(plan(capsys, "--objective source --epsilon 1e-8 --json").out)
    assert answer["batches"] == answer["min_batches"] == 167


def test_the_table_shows_t(capsys):
    lines = plan(capsys, "--model paper --batches 211").out.splitlines()
    assert any(line.split()[:1] + line.split()[-1:] == ["T", "1019"] for line in lines)


def test_an_infeasible_n_is_said_to_be_so(capsys):
    assert "infeasible" in plan(capsys, "--batches 100").out
    printed = plan(capsys, "--batches 100 --json")
    assert "n = 100 is infeasible" in printed.err
    assert json.loads(printed.out).items() >= {"feasible": False, "total": None}.items()


@pytest.mark.parametrize(
    "line",
    [
        "--packets 1",
        "--peers 1",
        "--p0 0 --p1 0 --p2 0",
        "--p1 0.1 --p2 0.9",
        "--packets 1000000000 --peers 1000000 --p1 0.999",
        "--batch-size 1",
    ],
)
def test_the_edges_have_a_plan(capsys, line):
    answer = json.loads(plan(capsys, f"{line} --json").out)
    assert answer["min_batches"] <= answer["best_batches"] <= answer["max_batches"]
    assert answer["total"] >= answer["bound"]


@pytest.mark.parametrize(
    "line",
    [
        "--packets 0",
        "--peers -1",
        "--p0 1",
        "--p1 nan",
        "--p2 50",
        "--batch-size 0",
        "--epsilon 0",
        "--model printed",
        "--batches 1.5",
        "--p1 0.99999999999999",
    ],
)
def test_an_impossible_parameter_is_named_in_one_line(capsys, line):
    assert main(["plan", *line.split()]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    (complaint,) = printed.err.splitlines()
    assert line.split()[0].removeprefix("--") in complaint


def links_file(tmp_path, *rows):
    path = tmp_path / "links.yaml"
    lines = (f"- {{from: {a}, to: {b}, loss: {loss}}}" for a, b, loss in rows)
    path.write_text("\n".join(["default:", "links:", *lines]))
    return path


def test_links_give_the_bound_and_each_nodes_share(capsys, tmp_path):
    path = links_file(tmp_path, ("source", "a", 0.5), ("a", "b", 0.75))
    answer = json.loads(plan(capsys, f"--links {path} --packets 100 --json").out)
    assert (answer["bound"], answer["bound_exact"]) == (600, True)
    assert answer["sent"] == {"source": 200, "a": 400, "b": 0}
    assert plan(capsys, f"--links {path}").out.splitlines()[-2].split() == ["a", "8332", "66.7%"]


def test_a_bound_from_a_search_says_so(capsys, tmp_path):
    path = links_file(tmp_path, *(("source", f"n{number}", 0.5) for number in range(20)))
    assert "comes from a search" in plan(capsys, f"--links {path}").out


def test_links_that_give_no_bound_are_refused(batsnode, tmp_path):
    path = links_file(tmp_path, ("source", "a", 0.5), ("b", "a", 0))
    assert "no path leads from 'source' to 'b'" in batsnode("plan", "--links", path).refusal
    assert batsnode("plan", "--links", path, "--p1", 0.1).refusal.startswith("--p1")
