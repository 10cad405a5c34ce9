"""A link that takes a folder's place while a directory is read leads nowhere."""

import os
from contextlib import closing

import pytest

from batsnode.errors import StorageError
from batsnode.storage import open_content
from batsnode.storage.scan import Scanner
from batsnode.storage.streams import ChangedError, Listing, TreeStream
from batsnode.storage.system import FOLDER, opened
from batsnode.storage.tree import Tree


@pytest.fixture
def album(tmp_path):
    for top, text in (("album", "public"), ("elsewhere", "secret")):
        (tmp_path / top / "a/b").mkdir(parents=True)
        (tmp_path / top / "a/b/file").write_text(text)
        os.utime(tmp_path / top / "a/b/file", (1, 1))
    return tmp_path / "album"


def scan(root, on_skipped=print):
    Scanner(tree := Tree(), on_skipped=on_skipped).scan(root, b"album")
    return tree


def swap_for_link(album, part):
    (album / part).rename(album.with_name("aside"))
    (album / part).symlink_to(album.with_name("elsewhere") / part)


@pytest.mark.parametrize("part", ["a", "a/b", "a/b/file"])
def test_a_link_made_after_the_scan_is_not_read_through(album, part):
    with opened(album, FOLDER) as root:
        stream, read = TreeStream(root, Listing(scan(root), b"")), bytearray(6)
        swap_for_link(album, part)
        with pytest.raises((ChangedError, OSError)):
            stream.read_into(memoryview(read), 0)
    assert read == bytes(6)


def test_a_link_made_during_the_scan_is_not_listed_through(album):
    os.mkfifo(album / "a/pipe")
    with opened(album, FOLDER) as root, pytest.raises(NotADirectoryError):
        scan(root, lambda *_: swap_for_link(album, "a"))


def test_a_link_to_a_lookalike_counts_as_a_change(album):
    with closing(open_content(album, 1000, 16)) as content:
        swap_for_link(album, "a")
        with pytest.raises(StorageError, match="changed"):
            content.check_unchanged()


@pytest.mark.parametrize("part", ["a", "a/b/file"])
def test_an_inherited_descriptor_is_sent_under_its_own_name(album, part):
    with (
        opened(album / part, os.O_RDONLY) as descriptor,
        closing(open_content(f"/proc/self/fd/{descriptor}", 1000, 16)) as content,
    ):
        assert content.manifest.name.decode() == (album / part).name
