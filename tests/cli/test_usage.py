"""Help, completion, and one clear line for each wrong command line."""

import json
import socket
import stat
import subprocess
import sys

import pytest

from batsnode import __version__
from batsnode.cli import app, node_command
from batsnode.cli.flags import read_plain
from tests.support.command import Outcome


def test_version(batsnode):
    assert batsnode("--version") == (0, f"batsnode {__version__}\n", "")


@pytest.mark.parametrize("name", [name for group in app.COMMANDS.values() for name in group])
def test_each_listed_command_has_help(batsnode, name):
    outcome = batsnode(name, "--help")
    assert outcome.code == 0
    assert f"batsnode {name}" in outcome.stdout
    assert "<bool>" not in outcome.stdout


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sorce", "did you mean source?"),
        ("--nonsense", "no such option: --nonsense"),
        ("peer --outptu-dir x", "did you mean --output-dir?"),
        ("peer --rate 5M", "--rate is an option of 'batsnode source'"),
        ("source a b --as c", "--as names one path, and 2 are given"),
        ("source a --as b/c", "--as: 'b/c' has a slash"),
        ("source a --as ..", "--as: unsafe name"),
        ("source - --file -", "'-' is given twice"),
        ("source a --exclude=", "--exclude: needs text"),
        ("peer --only album/a.jpg", "has a slash"),
        ("peer pic.jpg", "extra argument"),
        ("source", "--file PATH"),
        ("source --file", "requires an argument"),
        ("source --file --json", "--file needs a value"),
        ("source --file x --p1 1.5", "--p1: "),
        ("source --file x --p0 -0.1", "--p0: -0.1 is out of range"),
        ("peer --once=maybe", "does not take a value"),
        ("peer --config missing.yaml", "cannot read missing.yaml"),
        ("keygen", "missing argument"),
        ("config", "missing command"),
        ("demo --rate 5", "--rate: "),
        ("demo --file missing.bin", "missing.bin"),
    ],
)
def test_wrong_usage(batsnode, line, words):
    assert words in batsnode(*line.split()).refusal


def test_a_wrong_set_up_is_one_line_and_nothing_is_sent(nodes, tmp_path):
    file = tmp_path / "file"
    file.write_bytes(b"x")
    with socket.socket(type=socket.SOCK_DGRAM) as ear, socket.socket(type=ear.type) as squatter:
        ear.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        ear.bind(("127.255.255.255", nodes.port))
        squatter.bind(("127.255.255.255", 0))
        taken = squatter.getsockname()[1]
        cases = {
            "absent": nodes.source(tmp_path / "absent"),
            "nosuch0": nodes.source(file, "--interface", "nosuch0"),
            str(taken): nodes.source(file, "--port", taken),
            "whole batsnode key": nodes.source(file, "--key-file", file),
            "BATSNODE_FIELD": nodes.source(file, env={"BATSNODE_FIELD": "fast"}),
            str(file): nodes.peer("a", "--once", "--output-dir", file, wait=False),
        }
        for words, node in cases.items():
            assert words in Outcome(node.wait(), node.stdout, node.stderr).refusal
        with pytest.raises(BlockingIOError):
            ear.recv(2048, socket.MSG_DONTWAIT)


@pytest.mark.parametrize(
    "line",
    [
        "source --file=a=b --rate 2M --no-uplink --config c.yaml --p0 0",
        "source --file -odd --uplink --no-json --port 1 --port 2",
        "source a --file b --exclude *.o c --file=d --exclude .git --preserve -- --json -x",
        "source - --as x",
        "peer --only a --only b",
        "peer --once --no-replace --max-size 1G --name=",
    ],
)
def test_the_quick_reading_of_a_line_is_typers(line, monkeypatch):
    seen = []
    monkeypatch.setattr(node_command, "run_node", lambda *call: seen.append(call) or 0)
    role, *arguments = line.split()
    assert app.run([role, *arguments]) == 0
    assert seen == [(role, read_plain(role, arguments))]


def test_a_node_starts_without_the_heavy_libraries(nodes):
    options = ("--interface", "lo", "--port", nodes.port, "--once", "--timeout", 0.01)
    peer = nodes.run("peer", *options, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip().split(".")[0] for line in peer.stderr.splitlines()}
    assert "asyncio" in imported
    heavy = {"typer", "rich", "yaml", "structlog", "scipy", "galois", "matplotlib", "cryptography"}
    assert not imported & heavy


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("s", ["source", "status", "simulate", "sweep"]),
        (
            "peer --o",
            ["--output-dir", "--once", "--only", "--on-delivery", "--offer", "--open-network"],
        ),
        ("source --scheduler u", ["usefulness"]),
    ],
)
def test_completion(nodes, typed, offered):
    asking = {
        "_BATSNODE_COMPLETE": "complete_bash",
        "COMP_WORDS": f"batsnode {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    assert nodes.run(env=asking).stdout.split() == offered


def test_keygen_writes_a_private_key_once(batsnode, tmp_path):
    path = tmp_path / "group.key"
    outcome = batsnode("keygen", path)
    key = path.read_text()
    assert outcome.code == 0
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert key.strip()[-16:] not in outcome.stdout + outcome.stderr
    assert "exists" in batsnode("keygen", path).refusal
    assert path.read_text() == key


def test_config_check_shows_origins_and_prints_a_file_that_means_the_same(
    batsnode, tmp_path, monkeypatch
):
    path, printed = tmp_path / "a.yaml", tmp_path / "b.yaml"
    path.write_text(
        "name: 'null'\nrate: 1.5 Mbit/s\nemulate_loss: [0, 50%, 0]\nmetrics: 9464\n"
        "on_delivery: [cp, -t, \"a 'b' #c\"]\noutput_dir: in box\n"
        "file: [a, 'b, c']\nexclude: '*.o'\nonly: [a, '[bc]*']\n"
    )
    monkeypatch.setenv("BATSNODE_PORT", "7")
    text = batsnode("config", "check", path).stdout
    lines = [line.split() for line in text.splitlines()]
    assert ["rate:", "1.5M", "#", f"{path}:2"] in lines
    assert ["port:", "7", "#", "BATSNODE_PORT"] in lines
    assert ["p1:", "0.5", "#", "default"] in lines
    applying = json.loads(batsnode("config", "check", path, "--json").stdout)
    assert applying["source"]["rate"] == 1.5e6
    monkeypatch.delenv("BATSNODE_PORT")
    printed.write_text(text)
    assert json.loads(batsnode("config", "check", printed, "--json").stdout) == applying


def test_a_reader_that_leaves_causes_no_traceback():
    with subprocess.Popen(
        [sys.executable, "-m", "batsnode", "config", "check"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
