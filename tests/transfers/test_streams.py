"""Streams and `--stdout`, between real processes with real pipes."""

import json
import os
import random
import select
import signal
from subprocess import PIPE, check_output

import pytest

from tests.storage.carrying import files_in, lay_out
from tests.support.processes import PATIENCE

DATA = random.Random(1).randbytes(300_000)


def has_output(peer):
    return select.select([peer.process.stdout], [], [], PATIENCE)[0]


def write(source, data):
    source.process.stdin.write(data)
    source.process.stdin.flush()


@pytest.fixture
def file(tmp_path):
    return lay_out(tmp_path / "sent", {"data.bin": DATA})[0]


def test_a_stream_reaches_a_pipe_and_a_file_through_loss(nodes):
    lossy = ("--emulate-loss", "0.05,0.3,0.1")
    piped = nodes.peer("piped", "--stdout", *lossy, stdout=PIPE)
    filed = nodes.peer("filed", "--once", *lossy)
    source = nodes.source("-", "--expect", "piped,filed", stdin=PIPE)
    write(source, b"first line\n")
    assert has_output(piped)
    assert piped.process.stdout.readline() == b"first line\n"
    assert not (filed.output_dir / "stdin").exists()
    shown = nodes.run("status", env={"TMPDIR": str(nodes.folder)}).stdout
    assert shown.count("packet so far") == 3, shown
    write(source, DATA)
    source.process.stdin.close()
    assert piped.process.stdout.read() == DATA
    assert [node.wait() for node in (source, piped, filed)] == [0, 0, 0]
    assert files_in(filed.output_dir) == {"stdin": b"first line\n" + DATA}
    assert list(piped.output_dir.iterdir()) == []
    summary = json.loads(piped.stderr.splitlines()[-1])
    assert summary["size"] == source.summary["size"] == filed.summary["size"] == len(DATA) + 11
    assert (summary["paths"], filed.summary["paths"]) == (["-"], [str(filed.output_dir / "stdin")])


@pytest.mark.parametrize("data", [b"", b"text"])
def test_a_fifo_is_sent_by_its_path(nodes, tmp_path, data):
    os.mkfifo(tmp_path / "fifo")
    peer = nodes.peer("a", "--once")
    source = nodes.source(tmp_path / "fifo", "--as", "log.txt", "--peers", 1)
    peer.wait_for("started")
    (tmp_path / "fifo").write_bytes(data)
    assert source.wait() == peer.wait() == 0
    assert files_in(peer.output_dir) == {"log.txt": data}


@pytest.mark.system
def test_a_block_device_is_sent_by_its_path(nodes, tmp_path):
    (image := tmp_path / "image").write_bytes(DATA[: 1 << 18])
    device = check_output(["losetup", "--find", "--show", "--read-only", image], text=True).strip()
    try:
        peer = nodes.peer("a", "--once")
        assert nodes.source(device, "--as", "disk.img", "--peers", 1).wait() == peer.wait() == 0
    finally:
        check_output(["losetup", "--detach", device])
    assert files_in(peer.output_dir) == {"disk.img": image.read_bytes()}


def test_a_stream_that_is_cut_gets_no_name_and_says_where(nodes):
    piped = nodes.peer("piped", "--stdout", "--timeout", 4, stdout=PIPE)
    filed = nodes.peer("filed", "--once", "--timeout", 4)
    source = nodes.source("-", "--peers", 2, stdin=PIPE)
    write(source, b"x" * 777)
    assert has_output(piped)
    filed.wait_for("decodable")
    assert source.signal(signal.SIGINT) == piped.wait() == filed.wait() == 1
    assert piped.process.stdout.read() == b"x" * 777
    assert "777 bytes" in piped.stderr
    assert "resume" not in source.stderr
    assert list(filed.output_dir.iterdir()) == []


def test_a_file_goes_to_standard_output_and_leaves_no_copy(nodes, file, tmp_path):
    (spool := tmp_path / "spool").mkdir()
    peer = nodes.peer("a", env={"BATSNODE_STDOUT": "1", "TMPDIR": str(spool)}, stdout=PIPE)
    source = nodes.source(file, "--peers", 1)
    assert has_output(peer)
    assert peer.process.stdout.read() == DATA
    assert source.wait() == peer.wait() == 0
    assert [*spool.iterdir(), *peer.output_dir.iterdir()] == []


def test_standard_output_refuses_a_directory_and_the_source_says_why(nodes, file):
    peer = nodes.peer("a", "--stdout")
    source = nodes.source(file.parent, "--peers", 1)
    assert source.wait() == peer.wait() == 1
    assert "--stdout takes one file or stream" in source.stderr
    assert peer.stdout == ""


@pytest.mark.parametrize(
    ("ending", "is_stream"), [("closed", True), ("timeout", True), ("signal", False)]
)
def test_a_reader_that_leaves_or_is_stuck_does_not_hold_the_peer(nodes, file, ending, is_stream):
    timeout = 2 if ending == "timeout" else 1000
    peer = nodes.peer(
        "a", "--stdout", "--timeout", timeout, env={"TMPDIR": str(nodes.folder)}, stdout=PIPE
    )
    with file.open("rb") as stdin:
        source = nodes.source("-" if is_stream else file, "--peers", 1, "--timeout", 3, stdin=stdin)
    assert has_output(peer)
    if ending == "closed":
        peer.process.stdout.close()
    elif ending == "signal":
        peer.process.send_signal(signal.SIGINT)
    assert peer.wait() == source.wait() == 1
    assert {"closed": "reader closed", "timeout": "not read", "signal": "stopped"}[
        ending
    ] in peer.stderr
    assert "resume" not in peer.stderr
    assert not list(nodes.folder.glob(".batsnode*"))


def test_a_terminal_is_no_end_of_a_stream(nodes):
    ours, theirs = os.openpty()
    with os.fdopen(ours), os.fdopen(theirs) as terminal:
        source = nodes.source("-", stdin=terminal)
        peer = nodes.peer("a", "--stdout", stdout=terminal, wait=False)
        assert source.wait() == peer.wait() == 2
    assert "is a terminal" in source.stderr
    assert "steer this terminal" in peer.stderr


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("source - fifo", "cannot travel with other paths"),
        ("source . fifo", "'fifo' is a stream"),
        ("source - -", "given twice"),
        ("source ./-", "cannot read"),
        ("source - --no-uplink", "--no-uplink follows a plan"),
        ("source fifo --scheduler usefulness", "--scheduler usefulness follows a plan"),
        ("source - --batches 5", "--batches follows a plan"),
        ("source . --expect a,,b", "empty name"),
        ("source . --expect a --no-uplink", "leave one out"),
        ("peer --stdout --on-delivery true", "makes no file"),
    ],
)
def test_bad_input_is_refused_before_anything_is_sent(
    batsnode, tmp_path, monkeypatch, words, reason
):
    monkeypatch.chdir(tmp_path)
    os.mkfifo("fifo")
    assert reason in batsnode(*words.split(), "--interface", "lo").refusal
