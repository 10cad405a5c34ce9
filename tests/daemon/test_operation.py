"""Status, metrics, the delivery command, the log and sd_notify, with real processes."""

import json
import os
import random
import re
import shlex
import signal
import socket
import stat
import sys
import urllib.request
from dataclasses import fields
from datetime import datetime
from pathlib import Path

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from batsnode import api
from tests.support.processes import wait_until

HOSTILE_NAME = os.fsdecode(b"-$(touch owned);\x1b[2J\nREADY=0\xff.bin")
DOCS = Path(__file__).parents[2] / "docs"
MANUAL = (DOCS / "install.md").read_text() + (DOCS / "reference.md").read_text()


def make_file(path, size=100_000):
    path.write_bytes(random.Random(size).randbytes(size))
    return path


def python(code):
    return shlex.join([sys.executable, "-c", code])


def scrape(port):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/metrics", timeout=60) as page:
        families = text_string_to_metric_families(page.read().decode())
    return [s for family in families for s in family.samples if s.name.startswith("batsnode_")]


def free_tcp_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def status(nodes, batsnode, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", nodes.env["XDG_RUNTIME_DIR"])
    return lambda *options: batsnode("status", *options)


def sockets(nodes):
    return sorted(Path(nodes.env["XDG_RUNTIME_DIR"]).glob("batsnode-*/*.sock"))


def test_status_and_metrics_show_a_transfer_under_way(nodes, status, tmp_path):
    port = free_tcp_port()
    peer = nodes.peer("laptop", "--metrics", port, "--emulate-loss", "0,0.3,0", "--seed", 1)
    file = make_file(tmp_path / HOSTILE_NAME, 5_000_000)
    source = nodes.source(file, "--rate", "300k", name="desk")
    peer.wait_for("progress", lambda event: event["phase1"]["innovative"] > 20)
    source.wait_for("peer")

    reports = {r["pid"]: r for r in map(json.loads, status("--json").stdout.splitlines())}
    (receiving,) = reports[peer.process.pid]["node"]["transfers"]
    (sending,) = reports[source.process.pid]["node"]["transfers"]
    assert (receiving["state"], receiving["progress"]["file"]) == ("receiving", HOSTILE_NAME)
    assert 0 < receiving["progress"]["done"] < 1
    assert receiving["progress"]["rate"] > 0
    assert [(n["name"], 0.05 < n["loss"] < 0.6) for n in receiving["links"]] == [("desk", True)]
    assert [each["name"] for each in sending["peers"]] == ["laptop"]

    text = status().stdout
    assert re.search(r"^laptop: peer, pid .*^ +desk +source +\d+ +\d+%$", text, re.S | re.M)
    assert r"\x1b[2J\nREADY=0\xff.bin" in text
    assert [stat.S_IMODE(path.stat().st_mode) for path in sockets(nodes)] == [0o660, 0o660]

    samples = {sample.name: sample for sample in scrape(port)}
    assert 0 < samples["batsnode_transfer_done_ratio"].value < 1
    assert samples["batsnode_neighbour_loss_ratio"].labels == {"neighbour": "desk"}
    assert [name for name in samples if f"`{name}`" not in MANUAL] == []
    listeners = psutil.Process(peer.process.pid).net_connections("tcp")
    assert {each.laddr.ip for each in listeners if each.status == "LISTEN"} == {"127.0.0.1"}

    assert (source.signal(signal.SIGINT), peer.signal(signal.SIGTERM)) == (1, 0)
    assert sockets(nodes) == []


def test_a_killed_nodes_socket_is_passed_over_and_then_removed(nodes, status):
    nodes.peer("first").signal(signal.SIGKILL)
    (abandoned,) = sockets(nodes)
    assert status("--status-socket", abandoned).code == 1
    nodes.peer("second")
    (current,) = sockets(nodes)
    assert current != abandoned
    assert status("--status-socket", current).stdout.startswith("second: peer")


def test_a_named_socket_replaces_neither_a_live_one_nor_a_file(nodes):
    path = Path(nodes.env["XDG_RUNTIME_DIR"], "node.sock")
    first = nodes.peer("a", "--status-socket", path)
    assert nodes.peer("b", "--status-socket", path, wait=False).wait() == 2
    first.signal(signal.SIGKILL)
    assert nodes.peer("c", "--status-socket", path).signal(signal.SIGTERM) == 0
    path.write_text("precious")
    assert nodes.peer("d", "--status-socket", path, wait=False).wait() == 2
    assert path.read_text() == "precious"


def test_the_delivery_command_gets_the_path_as_one_argument(nodes, tmp_path):
    code = "import json, sys; print(json.dumps(sys.argv[1:])); sys.exit(3)"
    peer = nodes.peer("a", "--once", "--on-delivery", python(code))
    source = nodes.source(make_file(tmp_path / HOSTILE_NAME), "--peers", 1)
    assert source.wait() == peer.wait() == 0
    assert json.dumps([str(peer.output_dir / HOSTILE_NAME)]) in peer.stderr.splitlines()
    assert peer.summary["status"] == "complete"
    notice = peer.wait_for("notice", lambda event: event["code"] == "delivery_command")
    assert "exit code 3" in notice["message"]
    assert list(tmp_path.rglob("owned")) == []


def test_a_delivery_command_that_hangs_holds_up_neither_files_nor_the_stop(nodes, tmp_path):
    code = "import os, time; os.mkdir(f'pid-{os.getpid()}'); time.sleep(100)"
    peer = nodes.peer("a", "--on-delivery", python(code))
    for name in ("one", "two"):
        assert nodes.source(make_file(tmp_path / name), "--peers", 1).wait() == 0
    (marker,) = wait_until(lambda: list(peer.folder.glob("pid-*")))
    assert peer.signal(signal.SIGTERM) == 0
    assert not psutil.pid_exists(int(marker.name.removeprefix("pid-")))
    assert "2 file(s) to go" in peer.stderr


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--on-delivery", "no-such-program", "not an executable"),
        ("--log-file", "/dev/null/log", "cannot write the log file"),
        ("--status-socket", "/dev/null/socket", "cannot make the status socket"),
        ("--output-dir", "/dev/null/inbox", "output directory"),
        ("--metrics", None, "cannot serve metrics"),
    ],
)
def test_a_wrong_set_up_is_one_line(option, value, cause, nodes, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        peer = nodes.peer("a", "--once", option, value or taken.getsockname()[1], wait=False)
        assert peer.wait() == 2
    (line,) = peer.stderr.splitlines()
    assert cause in line


def test_the_log_is_as_the_manual_says_and_a_full_disk_does_not_end_a_transfer(nodes, tmp_path):
    peer = nodes.peer("a", "--once")
    source = nodes.source(make_file(tmp_path / "pic.jpg"), "--log-file", "/dev/full")
    assert source.wait() == peer.wait() == 0
    assert source.stderr.count("No space left on device") == 1
    lines = peer.events()
    assert (lines[0]["event"], lines[-1]["event"]) == ("listening", "finished")
    for line in lines:
        assert (line["node"], line["role"], line["log_version"]) == ("a", "peer", 1)
        assert line["level"] == ("warning" if line["event"] == "notice" else "info")
        assert datetime.fromisoformat(line["timestamp"]).tzinfo
    assert peer.wait_for("decodable")["innovative"] >= peer.summary["packets"]


@pytest.mark.parametrize("event", api.Event.__subclasses__())
def test_the_manual_lists_every_field_of(event):
    (row,) = re.findall(rf"^\| `{event.kind}` \| `{event.__name__}` .*", MANUAL, re.M)
    assert [f.name for f in fields(event) if f"`{f.name}`" not in row] == ["time"]


def test_the_service_manager_hears_ready_status_watchdog_and_stopping(nodes, tmp_path):
    path = Path(nodes.env["XDG_RUNTIME_DIR"], "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(path))
        manager.settimeout(90)
        env = {"NOTIFY_SOCKET": str(path), "WATCHDOG_USEC": "300000"}
        peer = nodes.peer("a", env=env, wait=False)
        heard = list(iter(lambda: manager.recv(4096), b"READY=1"))
        assert psutil.Process(peer.process.pid).net_connections("udp")
        nodes.source(make_file(tmp_path / HOSTILE_NAME))
        while not (b"100%" in b"".join(heard) and heard.count(b"WATCHDOG=1") > 2):
            heard.append(manager.recv(4096))
        peer.process.terminate()
        heard += iter(lambda: manager.recv(4096), b"STOPPING=1")
    assert peer.wait() == 0
    assert not any(b"\n" in message for message in heard)


def test_a_peer_imports_nothing_heavy(nodes, tmp_path):
    peer = nodes.peer("a", "--once", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert nodes.source(make_file(tmp_path / "pic.jpg")).wait() == peer.wait() == 0
    imported = set(re.findall(r"^import time:.*\| +(\w+)", peer.stderr, re.M))
    assert "numpy" in imported
    assert not imported & {"scipy", "galois", "matplotlib", "prometheus_client"}
