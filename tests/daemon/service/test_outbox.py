import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from batsnode.daemon.service import supervisor
from batsnode.daemon.service.outbox import SETTLE_SECONDS, Outbox
from tests.support.processes import COMMAND, PATIENCE, wait_until


class Spool:
    """An outbox on a virtual clock, whose source does what `self.source` says."""

    def __init__(self, path):
        self.path, self.drop = path, path / "outbox"
        for name in ("outbox", "sent", "failed"):
            (path / name).mkdir()
        self.attempts, self.now = [], 0.0
        self.source = lambda entry: None
        self.outbox = Outbox(path, self.send, print)

    def send(self, descriptor):
        entry = Path(f"/proc/self/fd/{descriptor}").readlink()
        self.attempts.append(entry.name)
        return self.source(entry)

    def turns(self, count=5):
        for _ in range(count):
            self.now += SETTLE_SECONDS
            busy = self.outbox.turn(self.now)
        return busy

    def filed(self, folder):
        return sorted((path.name, path.read_text()) for path in (self.path / folder).glob("*/*"))


@pytest.fixture
def spool(tmp_path):
    return Spool(tmp_path)


def test_files_go_in_the_order_of_arrival_and_are_all_kept(spool):
    for name, text in (("z", "1"), ("-a", "2")):
        (spool.drop / name).write_text(text)
        spool.outbox.turn(spool.now)
        spool.now += 1
    assert not spool.turns()
    (spool.drop / "z").write_text("3")
    assert not spool.turns()
    assert spool.attempts == ["z", "-a", "z"]
    assert spool.filed("sent") == [("-a", "2"), ("z", "1"), ("z", "3")]


def test_a_failed_file_is_tried_once_and_kept_with_the_reason(spool):
    spool.source = lambda entry: "nobody answered" if entry.name == "a" else None
    (spool.drop / "a").write_text("1")
    (spool.drop / "b").write_text("2")
    assert not spool.turns()
    assert spool.attempts == ["a", "b"]
    assert (spool.filed("failed"), spool.filed("sent")) == ([("a", "1")], [("b", "2")])
    assert [path.read_text() for path in spool.path.glob("failed/*.txt")] == ["nobody answered\n"]


@pytest.mark.parametrize("name", ["file", "folder/deep/file"])
def test_a_stalled_writer_holds_its_entry_back_but_no_other(spool, name):
    (spool.drop / name).parent.mkdir(parents=True, exist_ok=True)
    (spool.drop / "other").write_text("whole")
    with (spool.drop / name).open("w"):
        assert spool.turns()
        assert spool.attempts == ["other"]
    assert not spool.turns()
    assert spool.attempts == ["other", name.split("/")[0]]


def test_a_growing_directory_waits(spool):
    (spool.drop / "folder").mkdir()
    for number in range(5):
        (spool.drop / f"folder/{number}").touch()
        spool.turns(1)
    assert spool.attempts == []
    spool.turns(1)
    assert spool.attempts == ["folder"]


def test_temporary_names_wait_for_their_rename(spool):
    (spool.drop / ".hidden").touch()
    assert not spool.turns()
    (spool.drop / "film.part").touch()
    # The path unit sees this one, and would start the service for ever if it ended.
    assert spool.turns()
    assert spool.attempts == []


def test_a_file_replaced_during_its_transfer_is_sent_again(spool):
    def replace_once(entry):
        if len(spool.attempts) == 1:
            entry.write_text("newer")

    spool.source = replace_once
    (spool.drop / "a").write_text("old")
    assert not spool.turns()
    assert (spool.attempts, spool.filed("sent")) == (["a", "a"], [("a", "newer")])


def test_links_and_pipes_are_not_sent(spool):
    (spool.path / "secret").write_text("key")
    (spool.drop / "link").symlink_to(spool.path / "secret")
    (spool.drop / "dangling").symlink_to("nowhere")
    os.mkfifo(spool.drop / "pipe")
    assert not spool.turns()
    assert spool.attempts == []
    assert len(list(spool.path.glob("failed/*/*"))) == 3


def test_a_file_that_cannot_be_moved_is_not_sent_again(spool):
    (spool.path / "failed").rmdir()
    (spool.drop / "a").write_text("1")
    assert spool.turns()
    assert spool.attempts == ["a"]
    assert (spool.drop / "a").read_text() == "1"


@pytest.mark.parametrize(
    ("program", "failure"),
    [("pass", None), ("exit(1)", "not every peer"), ("import os; os.kill(os.getpid(), 9)", "-9")],
)
def test_the_sources_end_decides(monkeypatch, program, failure):
    monkeypatch.setattr(supervisor, "_PAUSE_SECONDS", 0.01)
    monkeypatch.delenv("WATCHDOG_USEC", raising=False)
    with supervisor.Supervisor() as running:
        result = running.run([sys.executable, "-c", program])
    assert failure in result if failure else result is None


def test_a_silent_source_is_ended(monkeypatch):
    monkeypatch.setattr(supervisor, "_PAUSE_SECONDS", 0.01)
    monkeypatch.setenv("WATCHDOG_USEC", "50000")
    with supervisor.Supervisor() as running:
        assert "hung" in running.run(["sleep", "100"])


@pytest.mark.parametrize("package", ["service", "radio"], ids=["now", "in release 1's unit"])
def test_a_stop_ends_the_source_and_leaves_the_file_queued(spool, package):
    (spool.drop / "a").write_text("1")
    pid_file = spool.path / "pid"
    source = ["sh", "-c", f"echo $$ > {pid_file}; exec sleep 100"]
    command = [sys.executable, "-m", f"batsnode.daemon.{package}.outbox", spool.path, *source]
    with (
        tempfile.TemporaryDirectory() as short,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
    ):
        systemd.bind(f"{short}/notify")
        systemd.settimeout(PATIENCE)
        with subprocess.Popen(
            command, env=os.environ | {"NOTIFY_SOCKET": f"{short}/notify"}
        ) as run:
            try:
                assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
                pid = wait_until(lambda: pid_file.exists() and pid_file.read_text().strip())
            finally:
                run.send_signal(signal.SIGTERM)
    assert run.returncode == 0
    assert not Path("/proc", pid).exists()
    assert (spool.drop / "a").read_text() == "1"


@pytest.mark.parametrize("inner", ["", "deep/file"], ids=["file", "directory"])
def test_a_link_that_takes_a_checked_entrys_name_is_not_what_is_sent(spool, nodes, inner):
    for top, text in ((spool.drop / "entry", "public"), (spool.path / "private", "secret")):
        (top / inner).parent.mkdir(parents=True, exist_ok=True)
        (top / inner).write_text(text)
    peer = nodes.peer("a", "--once")
    swap = 'cd "$0" && mv outbox/entry entry && ln -s "$0/private" outbox/entry && exec "$@"'
    source = [*COMMAND, "source", "--interface=lo", f"--port={nodes.port}", "--peers=1"]
    hurried = "from batsnode.daemon.service import outbox as o; o.SETTLE_SECONDS = 0; import sys"
    outbox = [sys.executable, "-c", f"{hurried}; o.main(sys.argv[1:])", spool.path]
    command = [*outbox, "sh", "-c", swap, spool.path, *source]
    subprocess.run(command, env=nodes.env, check=True, timeout=PATIENCE)
    assert (peer.output_dir / "entry" / inner).read_text() == "public"
    assert [path.is_symlink() for path in spool.path.glob("failed/*/entry")] == [True]
