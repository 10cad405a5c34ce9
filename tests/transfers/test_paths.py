"""Several paths, and what becomes of names, between real processes."""

import os
import signal
import sys

from tests.storage.carrying import files_in, lay_out

FILES = {"a.jpg": b"a" * 5000, "b.jpg": b"b", "album/c.jpg": b"c", "notes.txt": b"n"}


def test_several_paths_arrive_and_each_is_reported(nodes, tmp_path):
    first, *others = lay_out(tmp_path / "sent", FILES | {"album/x.tmp": b""})
    record = tmp_path / "hook.log"
    hook = f"{sys.executable} -c 'import sys; print(sys.argv[2], file=open(sys.argv[1], \"a\"))'"
    every = nodes.peer("every", "--once")
    picky = nodes.peer("picky", "--once", "--only", "*.jpg", "--on-delivery", f"{hook} {record}")
    source = nodes.source(first, *others, "--exclude", "*.tmp", "--peers", 2)
    assert [node.wait() for node in (source, every, picky)] == [0, 0, 0]
    assert files_in(every.output_dir) == FILES
    assert source.summary["skipped"] == [{"path": "album/x.tmp", "reason": "excluded"}]
    taken = [str(picky.output_dir / name) for name in ("a.jpg", "b.jpg")]
    assert sorted(map(str, picky.output_dir.iterdir())) == taken
    assert record.read_text().split() == picky.summary["paths"] == taken
    delivered = [(each["file"], each["size"]) for each in picky.events("delivered")]
    assert delivered == [("a.jpg", 5000), ("b.jpg", 1)]

    again = nodes.peer("every", "--once")
    source = nodes.source(first, *others, "--exclude", "*.tmp", "--peers", 1)
    assert source.wait() == again.wait() == 0
    assert source.summary["sent"]["data"] == 0
    assert [each["already_present"] for each in again.events("delivered")] == [True] * 4


def test_a_home_directory_refuses_a_start_up_file_and_the_source_says_why(nodes, tmp_path):
    peer = nodes.peer("home", "--once", env={"HOME": str(nodes.folder / "home")})
    source = nodes.source(*lay_out(tmp_path / "sent", {".profile": b"x", "a": b"y"}))
    assert source.wait() == peer.wait() == 1
    assert "no name that starts with a dot" in source.stderr
    assert list(peer.output_dir.iterdir()) == []


def test_under_the_c_locale_a_peer_names_what_it_replaced_and_claims_no_rename(nodes, tmp_path):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    peer = nodes.peer("a", "--once", "--replace", "--only", "é?", env=ascii_only)
    lay_out(peer.output_dir, {"éé": b"mine"})
    source = nodes.source(*lay_out(tmp_path / "sent", {"x": b"new"}), "--as", "éé", env=ascii_only)
    assert source.wait() == peer.wait() == 0
    assert files_in(peer.output_dir) == {"éé": b"new", ".batsnode-replaced/éé/1-éé": b"mine"}
    assert "another name" not in peer.stderr
    assert ".batsnode-replaced/" in peer.stderr


def test_after_ctrl_c_the_last_line_says_how_to_resume(nodes, tmp_path):
    peer = nodes.peer("a")
    source = nodes.source(*lay_out(tmp_path / "sent", {"x": os.urandom(10**6)}), "--rate", "100k")
    peer.wait_for("started")
    assert (peer.signal(signal.SIGINT), source.signal(signal.SIGINT)) == (0, 1)
    for node in (peer, source):
        assert "same command again to resume" in node.stderr.splitlines()[-1]
