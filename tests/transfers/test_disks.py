"""Real FAT and exFAT images as a peer's output directory."""

import os
import subprocess
from contextlib import ExitStack

import pytest

from tests.storage.carrying import files_in, lay_out

pytestmark = pytest.mark.system


def run(*words):
    done = subprocess.run(words, check=True, capture_output=True, text=True, timeout=60)
    return done.stdout.strip()


@pytest.fixture
def stick(request, nodes, tmp_path):
    """The peer's output directory. fusefat fails to append, so FAT only tests a refusal."""
    image, folder = tmp_path / "stick.img", nodes.folder / "stick"
    folder.mkdir()
    image.touch()
    os.truncate(image, 64 << 20)
    with ExitStack() as stack:
        if getattr(request, "param", "exfat") == "fat":
            run("mkfs.vfat", "-F", "32", image)
            run("fusefat", "-o", "rw+", image, folder)
        else:
            run("mkfs.exfat", image)
            device = run("losetup", "--find", "--show", image)
            stack.callback(run, "losetup", "--detach", device)
            run("mount.exfat-fuse", device, folder)
        stack.callback(run, "umount", "--lazy", folder)
        yield folder


def transfer(nodes, *arguments, options=()):
    peer = nodes.peer("stick", "--once", *options)
    source = nodes.source(*arguments, "--peers", 1)
    assert source.wait() == peer.wait() == 0, peer.stderr
    return source, peer


@pytest.mark.parametrize(
    ("sent", "arrived", "words"),
    [
        (["log 12:30.txt"], ["log 12_30.txt"], "under another name"),
        (
            ["A.txt", "a.txt", "a.1.txt", "b\udcff?"],
            ["A.txt", "a.2.txt", "a.1.txt", "b__"],
            "under another name",
        ),
        (
            ["x:y/Read", "x:y/read", "x:y/a|b/c"],
            ["x_y/Read", "x_y/read.1", "x_y/a_b/c"],
            "cannot hold the name",
        ),
    ],
    ids=["file", "bundle", "directory"],
)
def test_names_are_fitted_and_recognised_next_time(nodes, tmp_path, stick, sent, arrived, words):
    contents = [os.urandom(3000) for _ in sent]
    paths = lay_out(tmp_path / "sent", dict(zip(sent, contents, strict=True)))
    _, peer = transfer(nodes, *paths)
    assert words in peer.stderr
    source, peer = transfer(nodes, *paths)
    assert source.summary["sent"]["data"] == 0
    assert files_in(stick) == dict(zip(arrived, contents, strict=True))


def test_replace_spares_a_name_in_another_case_and_preserve_says_what_is_lost(
    nodes, tmp_path, stick
):
    lay_out(stick, {"README": b"mine", "a_b": b"old"})
    paths = lay_out(tmp_path / "sent", {"readme": b"sent", "a:b": b"new", "d/f": b"f"})
    (tmp_path / "sent/d/link").symlink_to("f")
    _, peer = transfer(nodes, *paths, "--preserve", options=["--replace"])
    assert files_in(stick) == {
        "README": b"mine",
        "readme.1": b"sent",
        "a_b": b"new",
        ".batsnode-replaced/a_b/1-a_b": b"old",
        "d/f": b"f",
    }
    assert "no symbolic links" in peer.stderr
    assert "permission bits" in peer.stderr


@pytest.mark.parametrize("stick", ["fat"], indirect=True)
def test_a_file_too_large_for_fat_is_refused_before_it_is_sent(nodes, tmp_path, stick):
    (huge,) = lay_out(tmp_path / "sent", {"disk.img": b""})
    os.truncate(huge, 2**32)
    peer = nodes.peer("stick", "--once")
    source = nodes.source(huge, "--peers", 1)
    assert source.wait() == peer.wait() == 1
    assert "too large for this file system, FAT" in source.stderr
    assert list(stick.iterdir()) == []
