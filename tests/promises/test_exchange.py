"""Promise 1 on the air: real processes of both releases in one group."""

import os
import subprocess
import sys

import pytest

from tests.support import release_1


def contents(top):
    return {
        path.relative_to(top): path.is_dir() or (path.read_bytes(), os.access(path, os.X_OK))
        for path in top.rglob("*")
    }


def test_the_old_processes_are_release_1(nodes, tmp_path):
    words = [sys.executable, "-c", "import batsnode; print(batsnode.__file__)"]
    found = subprocess.check_output(words, cwd=tmp_path, env=nodes.env | release_1.environment())
    assert found.decode().startswith(str(release_1.checkout()))


@pytest.mark.parametrize("has_key", [False, True], ids=["open", "with its key"])
@pytest.mark.parametrize("sender", ["old", "new"])
def test_a_file_and_a_directory_reach_both_releases(
    nodes, old_batsnode, album, tmp_path, sender, has_key
):
    releases = {"old": release_1.environment(), "new": {}}
    options = ["--emulate-loss", "0,0.3,0.1"]
    if has_key:
        assert old_batsnode("keygen", tmp_path / "group.key").code == 0
        options += ["--key-file", tmp_path / "group.key"]
    (file := tmp_path / "pic.jpg").write_bytes(os.urandom(200_000))
    peers = [nodes.peer(name, *options, env=env) for name, env in releases.items()]

    for path in (file, album):
        source = nodes.source(
            path, "--peers", 2, "--packet-size", 1000, *options, env=releases[sender]
        )
        assert source.wait() == 0, source.stderr
        said = {row["name"]: row["status"] for row in source.summary["peers"]}
        assert said == {"old": "complete", "new": "complete"}
    for peer in peers:
        assert (peer.output_dir / file.name).read_bytes() == file.read_bytes()
        assert contents(peer.output_dir / album.name) == contents(album)
