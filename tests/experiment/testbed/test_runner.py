"""`batsnode testbed` against real sshd servers, and in namespaces of its own."""

import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from batsnode.storage.keys import write_key
from tests.experiment.testbed.conftest import Site

pytestmark = [pytest.mark.system, pytest.mark.timeout(300)]

PAPER = Path(__file__).parents[3] / "configs/testbed/paper.yaml"
SLOW = "size: 20 MB\nsettings: {interface: wlan0, rate: 1M}\n"


def table(output: Path) -> list[dict[str, str]]:
    with (output / "transfers.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_runs_and_repeats_over_ssh_with_a_key_and_a_directory(site: Site, tmp_path: Path) -> None:
    (tmp_path / "-my album/empty").mkdir(parents=True)
    (tmp_path / "-my album/it's $HOME.jpg").write_bytes(os.urandom(150_000))
    write_key(tmp_path / "group.key")
    runner = site.start(
        "file: -my album\nrepeats: 2\nruns: {paper: {scheduler: usefulness}, ours: }\n"
        "settings: {interface: wlan0, key_file: group.key, emulate_loss: [5%, 30%, 10%]}",
        output := tmp_path / "out",
    )
    stdout, stderr = runner.communicate()
    assert runner.returncode == 0, stderr
    assert stdout.count("4 of 4") == 2
    assert [(row["run"], row["scheduler"], row["delivered"]) for row in table(output)] == [
        ("ours/1", "informed", "2"),
        ("ours/2", "informed", "2"),
        ("paper/1", "usefulness", "2"),
        ("paper/2", "usefulness", "2"),
    ]
    assert sum(int(row["frames"]) for row in table(output)) == sum(
        traffic.frames for traffic in site.lab.sent_over("udp").values()
    )
    assert '"sealed": true' in (output / "logs/ours/1/p1/log.jsonl").read_text()
    site.wait(lambda: not site.leftovers())


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_keeps_the_logs_and_leaves_nothing(site: Site, tmp_path: Path, how: int) -> None:
    runner = site.start(SLOW, tmp_path / "out")
    site.wait_until_sending()
    for _ in range(2):
        os.killpg(runner.pid, how)
    assert "interrupted" in runner.communicate()[1]
    assert runner.returncode == 130
    assert not list((site.folder / "tmp").iterdir())
    assert not list(tmp_path.glob("batsnode-testbed-*"))
    assert '"finished"' in (tmp_path / "out/logs/run/1/p1/log.jsonl").read_text()
    site.wait(lambda: not site.leftovers())


def test_a_runner_that_is_killed_leaves_nothing_on_the_hosts(site: Site, tmp_path: Path) -> None:
    runner = site.start(SLOW, tmp_path / "out")
    site.wait_until_sending()
    assert site.leftovers()
    runner.kill()
    site.wait(lambda: not site.leftovers())


def test_a_node_ends_with_its_agent_and_the_run_fails(site: Site, tmp_path: Path) -> None:
    runner = site.start(SLOW + "limit: 8s", tmp_path / "out")
    site.wait_until_sending()
    processes = list(map(psutil.Process, site.lab.processes("p1")))
    [agent] = [each for each in processes if "--agent" in each.cmdline()]
    [node] = agent.children()
    node.suspend()  # so that it cannot end by itself
    agent.kill()
    stdout, stderr = runner.communicate()
    assert runner.returncode == 1
    assert "p1: the connection was lost" in stderr
    assert "p2: stopped" in stderr
    assert "0 of 2" in stdout
    site.wait(lambda: not any(isinstance(each, int) for each in site.leftovers()))


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("sshd", "check that 'ssh p2 true' works"),
        ("command", "install batsnode there"),
        ("interface", "its node did not start"),
    ],
)
def test_a_host_that_cannot_take_part_is_named(
    site: Site, tmp_path: Path, fault: str, said: str
) -> None:
    if fault == "sshd":
        [server] = site.lab.processes("p2")
        os.kill(server, signal.SIGKILL)
    text = "size: 1000\nsettings: {interface: wlan0, source: {interface: absent0}}"
    runner = site.start(text, tmp_path / "out", "absent-batsnode" * (fault == "command"))
    error = runner.communicate()[1].splitlines()[-1]
    assert runner.returncode == 1
    assert error.startswith("error: ")
    assert said in error
    site.wait(lambda: not site.leftovers())


def test_the_shipped_file_repeats_the_papers_two_runs(tmp_path: Path) -> None:
    (once := tmp_path / "paper.yaml").write_text(PAPER.read_text().replace("repeats: 3", ""))
    command = [sys.executable, "-m", "batsnode", "testbed", once, "-o", tmp_path / "out"]
    with subprocess.Popen(command) as runner:
        assert runner.wait() == 0
    assert not list(Path("/run/netns").glob(f"bats{runner.pid}-*"))
    rows = table(tmp_path / "out")
    assert [(row["run"], row["delivered"]) for row in rows] == [("n167/1", "3"), ("n211/1", "3")]
    assert int(rows[0]["source_frames"]) >= 167 * 16
    assert int(rows[1]["source_frames"]) >= 211 * 16
    assert [float(row["source_loss"]) for row in rows] == pytest.approx([0.525] * 2, abs=0.04)
    page = (tmp_path / "out/report.html").read_text()
    assert (page.count("<img"), ">peer-1<" in page, ">p1<" in page) == (6, True, False)
    again = subprocess.run(command, capture_output=True, text=True)
    assert (again.returncode, "is not empty" in again.stderr) == (2, True)


@pytest.mark.parametrize("moment", ["building", "sending"])
def test_ctrl_c_takes_a_local_lab_down(tmp_path: Path, moment: str) -> None:
    (file := tmp_path / "slow.yaml").write_text("channel: {peers: 2}\n" + SLOW)
    command = [sys.executable, "-m", "batsnode", "testbed", file, "-o", tmp_path / "out"]
    env = {**os.environ, "TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, start_new_session=True, env=env) as runner:

        def namespaces() -> list[Path]:
            return list(Path("/run/netns").glob(f"bats{runner.pid}-*"))

        def nodes_running() -> bool:
            return len(list(tmp_path.glob("batsnode-testbed-*/log.jsonl"))) == 3

        while not (namespaces() if moment == "building" else nodes_running()):
            assert runner.poll() is None
            time.sleep(0.01)
        started = psutil.Process(runner.pid).children(recursive=True)
        os.killpg(runner.pid, signal.SIGINT)
        assert runner.wait() == 130
    assert not [process for process in started if process.is_running()]
    assert not namespaces()
    assert not list(tmp_path.glob("batsnode-testbed-*"))
