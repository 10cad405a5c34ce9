"""Several paths in one transfer, and the choice of what is sent and taken."""

import os
import random
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from batsnode.errors import StorageError, Unwanted, UsageError
from batsnode.protocol.events import Skipped
from batsnode.storage import DiskInbox, open_content
from batsnode.storage.index import encode_index
from batsnode.storage.patterns import Exclusions
from batsnode.storage.tree import ROOT, Kind, Tree
from tests.storage.carrying import (
    BATCH,
    PACKET,
    SEGMENT,
    carry,
    carry_path,
    content_of,
    files_in,
    lay_out,
    names_in,
    open_files,
    snapshot,
    store,
)

FILES = {
    "a.jpg": random.Random(1).randbytes(SEGMENT + 9),
    "album/deep/c.jpg": b"c",
    "album/d.tmp": b"d",
    "b.txt": b"",
}


@pytest.fixture
def paths(tmp_path):
    return lay_out(tmp_path / "sent", FILES)


@pytest.fixture
def deliveries():
    return []


@pytest.fixture
def inbox_with(tmp_path, output, deliveries):
    def make(**options):
        usual = {"cache": tmp_path / "cache", "on_delivery": lambda _, d: deliveries.append(d)}
        return DiskInbox(output, **usual | options)

    return make


def sending(paths, **options):
    return closing(open_content(paths, PACKET, BATCH, **options))


def outcome(delivery):
    return [(each.path.name, each.already_present) for each in delivery.arrivals]


def test_each_path_arrives_under_its_own_name(paths, output, inbox_with, deliveries):
    before = open_files()
    assert carry_path(paths, inbox_with()) == output
    assert [snapshot(output / path.name) for path in paths] == list(map(snapshot, paths))
    assert names_in(output) == ["a.jpg", "album", "b.txt"]
    assert [each.item.size for each in deliveries[0].arrivals] == [SEGMENT + 9, 2, 0]
    assert open_files() == before


def test_a_feature_is_used_only_where_it_is_needed(paths):
    file, folder, _ = paths
    for given, options, features in [
        ([file], {"name": "other"}, ()),
        ([folder], {"exclude": ["*.tmp"]}, ()),
        ([file, folder], {"exclude": ["album"]}, ()),
        ([folder], {"preserve": True}, ("preserve",)),
        ([file], {"preserve": True}, ("bundle", "preserve")),
        (paths, {}, ("bundle",)),
    ]:
        with sending(given, **options) as content:
            assert content.manifest.features == features


def test_paths_in_any_order_make_the_stream_of_their_directory(paths):
    with sending(paths[::-1]) as bundle, sending(paths[0].parent) as directory:
        assert bundle.manifest.root == directory.manifest.root
        assert bundle.manifest.name == b"a.jpg and 2 more"


def test_links_that_the_user_names_are_followed(tmp_path, paths, output, inbox):
    links = [tmp_path / "file", tmp_path / "folder"]
    for link, path in zip(links, paths, strict=False):
        link.symlink_to(path)
    carry_path(links, inbox)
    assert sorted(files_in(output)) == ["file", "folder/d.tmp", "folder/deep/c.jpg"]


def test_as_renames_a_file_or_a_directory(paths, inbox):
    for path, name in zip(paths, ["é.png", "trip"], strict=False):
        copy = carry_path(path, inbox, name=name)
        assert (copy.name, snapshot(copy)) == (name, snapshot(path))


def test_a_bundle_is_recognised_and_served_until_a_part_changes(paths, output, inbox_with):
    lay_out(output, {"a.jpg": b"mine"})
    with sending(paths) as content:
        carry(content, inbox_with())
        download = inbox_with().open(content.manifest, 0)
        assert download.delivered == str(output)
        assert [download.read_segment(s) for s in (0, 1)] == list(map(content.read_segment, (0, 1)))
        for change in ({"b.txt": b"longer"}, {"album/extra": b""}, {"a.1.jpg": bytes(SEGMENT + 9)}):
            lay_out(output, change)
            with closing(inbox_with().open(content.manifest, 0)) as download:
                assert not download.delivered, change
            carry(content, inbox_with())


@pytest.mark.parametrize("receipt", [b"", b"\xc1", b"\x80"])
def test_without_a_receipt_nothing_arrives_twice(tmp_path, paths, output, inbox_with, receipt):
    carry_path(paths, inbox_with())
    next((tmp_path / "cache").iterdir()).write_bytes(receipt)
    carry_path(paths, inbox_with())
    assert files_in(output) == FILES


def test_only_what_differs_gets_another_name(tmp_path, output, inbox_with, deliveries):
    lay_out(output, {"a": b"mine", "b": b"same"})
    carry_path(lay_out(tmp_path / "sent", {"a": b"x", "a.1": b"x", "b": b"same"}), inbox_with())
    assert outcome(deliveries[0]) == [("a.2", False), ("a.1", False), ("b", True)]
    assert files_in(output) == {"a": b"mine", "a.1": b"x", "a.2": b"x", "b": b"same"}


def test_a_bundle_resumes_with_its_journal(paths, output, inbox):
    with sending(paths) as content:
        with closing(inbox.open(content.manifest, 0)) as download:
            store(content, download, 0)
            download.append(1, [b"record"])
        download = inbox.open(content.manifest, 0)
        assert (list(download.hashes), dict(download.journalled())) == ([0], {1: [b"record"]})
        store(content, download, 1)
    download.deliver()
    assert files_in(output) == FILES


def test_only_delivers_what_matches_and_still_helps_with_all(paths, output, inbox_with):
    inbox = inbox_with(only=("*.txt", "alb*"))
    with sending(paths) as content, closing(inbox.open(content.manifest, 0)) as download:
        store(content, download)
        download.deliver()
        assert download.read_segment(0) == content.read_segment(0)
    assert names_in(output) == ["album", "b.txt"]


def test_a_bundle_with_nothing_wanted_is_dropped_at_its_index(paths, output, inbox_with):
    with sending(paths) as content:
        download = inbox_with(only=("*.mp4",)).open(content.manifest, 0)
        with closing(download), pytest.raises(Unwanted):
            store(content, download, 0)
    assert names_in(output) == []


@pytest.mark.parametrize("names", [[], [b".batsnode-ledger"], [b".batsnode-replaced", b"a"]])
def test_a_bundle_cannot_touch_the_peers_state(output, inbox, names):
    tree = Tree()
    for name in names:
        tree.add(ROOT, name, Kind.FILE, 0, 0)
    content = content_of(encode_index(tree))
    shape = {"entries": len(tree), "index_size": len(content.data), "features": ("bundle",)}
    content.manifest = replace(content.manifest, is_directory=True, **shape)
    with pytest.raises(StorageError, match=r"reserved|1 to 10,000 paths"):
        carry(content, inbox)
    assert names_in(output) == []


def test_a_bundle_with_an_impossible_name_is_refused(paths, inbox):
    with sending(paths) as content, pytest.raises(StorageError, match="unsafe name"):
        inbox.open(replace(content.manifest, name=b"a\0"), 0)


def test_a_change_in_one_path_is_named(paths):
    with sending(paths) as content:
        (paths[1] / "d.tmp").write_bytes(b"more")
        with pytest.raises(StorageError, match=r"changed while .*album/d\.tmp"):
            content.check_unchanged()


def test_wrong_paths_are_refused_with_their_names(tmp_path, paths):
    (twin,) = lay_out(tmp_path / "other", {"a.jpg": b""})
    os.mkfifo(tmp_path / "pipe")
    before = open_files()
    for given, options, reason in [
        ([*paths, twin], {}, r"sent/a\.jpg' and .*other/a\.jpg' would arrive under one name"),
        ([*paths, tmp_path / "absent"], {}, r"cannot read .*absent': No such file"),
        ([*paths, tmp_path / "pipe"], {}, r"pipe': it is neither"),
        ([*paths, Path("/proc/version")], {}, "longer than its size"),
        (paths, {"exclude": ["*"]}, "leaves no file"),
        (paths, {"exclude": ["*.*"]}, "leaves no file"),
        (paths[1], {"exclude": ["*.jpg", "*.tmp"]}, r"'\*\.jpg', '\*\.tmp' leaves no file"),
    ]:
        with pytest.raises(UsageError, match=reason):
            sending(given, **options)
    assert open_files() == before


def test_what_is_left_out_is_listed(paths, output, inbox):
    (paths[1] / "link").symlink_to("deep")
    with sending(paths, exclude=["deep/", "*.txt"]) as content:
        carry(content, inbox)
    assert sorted(files_in(output)) == ["a.jpg", "album/d.tmp"]
    assert set(content.selection.skipped) == {
        Skipped(str(paths[2]), "excluded"),
        Skipped("album/deep", "excluded"),
        Skipped("album/link", "symbolic link"),
    }
    assert content.warnings == ["skipped the symbolic link 'album/link'"]


@pytest.mark.parametrize(
    ("pattern", "covered", "spared"),
    [
        ("*.o", "top/a/b.o", "top/b.o/a"),
        ("a/*.o", "top/x/a/b.o", "top/a/x/b.o"),
        ("top/a", "top/a", "top/x/a"),
        ("/a", "top/a", "top/x/a"),
        ("./a", "top/a", "a"),
        ("?", "top/é", "top/ab"),
    ],
)
def test_patterns(pattern, covered, spared):
    rules = Exclusions([pattern])
    assert rules.cover(covered.encode(), False)
    assert not rules.cover(spared.encode(), False)
    assert not Exclusions([pattern + "/"]).cover(covered.encode(), False)


class TestAHomeDirectory:
    @pytest.fixture(autouse=True)
    def _home(self, tmp_path, output, monkeypatch):
        (tmp_path / "home").symlink_to(output)
        monkeypatch.setenv("HOME", str(tmp_path / "home"))

    @pytest.mark.parametrize("files", [[".profile"], [".ssh/config"], [".profile", "-", "a"]])
    def test_it_takes_a_dot_name_only_with_a_key(self, tmp_path, output, inbox_with, files):
        paths = lay_out(tmp_path / "sent", dict.fromkeys(files, b"x"))
        with pytest.raises(StorageError, match=r"^without a key, no name that starts with a dot"):
            carry_path(paths, inbox_with(is_open_network=True))
        assert names_in(output) == []
        carry_path(paths, inbox_with(is_open_network=False))
        assert sorted(files_in(output)) == sorted(files)

    def test_a_dot_name_further_down_is_taken(self, tmp_path, output, inbox_with):
        dot, folder = lay_out(tmp_path / "sent", {".profile": b"", "album/.order": b""})
        carry_path([dot, folder], inbox_with(is_open_network=True, only=("album",)))
        carry_path(dot, DiskInbox(output / "inbox", is_open_network=True))
        assert sorted(files_in(output)) == ["album/.order", "inbox/.profile"]
