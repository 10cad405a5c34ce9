import os
import threading
from dataclasses import replace
from pathlib import Path

import pytest

from batsnode.errors import StorageError
from batsnode.protocol.limits import MAX_TRANSFER_BYTES
from batsnode.storage import DiskInbox, ledger, system
from batsnode.storage.limits import MAX_ENTRIES
from batsnode.storage.names import candidates
from tests.storage.carrying import (
    SEGMENT,
    carry,
    carry_path,
    content_of,
    names_in,
    open_files,
    snapshot,
    store,
    three_segments,
)

ODD_NAMES = [
    b"-rf",
    b"a\nb",
    b"\xff\xfe",
    b"x" * 255,
    b"...",
    b" ",
    b".hidden",
    b"a\\b",
    b"\x1b[2J",
]


@pytest.mark.parametrize("size", [0, 1, 15, 16, 17, SEGMENT, SEGMENT + 1])
def test_a_file_arrives_with_its_attributes_and_nothing_else(tmp_path, output, inbox, size):
    original = tmp_path / "run.sh"
    original.write_bytes(os.urandom(size))
    original.chmod(0o755 if size % 2 else 0o644)
    os.utime(original, ns=(0, 1_234_567_890_123_456_789))
    assert snapshot(carry_path(original, inbox)) == snapshot(original)
    assert names_in(output) == ["run.sh"]


@pytest.mark.parametrize("name", ODD_NAMES)
def test_any_name_arrives_and_so_does_a_second_version(output, inbox, name):
    first, second = (carry(content_of(data, name), inbox) for data in (b"one", b"two"))
    assert first == output / os.fsdecode(name)
    assert (first.read_bytes(), second.read_bytes()) == (b"one", b"two")


@pytest.mark.parametrize(
    "name",
    [
        b"",
        b".",
        b"..",
        b"../x",
        b"a/b",
        b"a/",
        b"a\x00b",
        b"x" * 256,
        b".batsnode-ledger",
        b".batsnode-replaced",
        b".BATSNODE-LEDGER.",
        b".batsnode-" + b"0" * 32 + b"-0",
    ],
)
def test_an_unsafe_name_is_refused_before_anything_is_written(tmp_path, output, inbox, name):
    with pytest.raises(StorageError, match="name"):
        inbox.open(content_of(b"data", name).manifest, 0)
    assert list(tmp_path.rglob("*")) == [output]


def test_an_absolute_name_is_refused(tmp_path, inbox):
    with pytest.raises(StorageError, match="unsafe name"):
        inbox.open(content_of(b"data", os.fsencode(tmp_path / "outside")).manifest, 0)


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.parametrize("target_exists", [False, True])
def test_a_link_is_never_followed(tmp_path, output, replacing, target_exists):
    outside = tmp_path / "outside"
    if target_exists:
        outside.write_bytes(b"mine")
    (output / "pic.jpg").symlink_to(outside)
    path = carry(content_of(b"sent"), DiskInbox(output, replace=replacing))
    assert (path.name, path.read_bytes()) == ("pic.1.jpg", b"sent")
    assert outside.read_bytes() == b"mine" if target_exists else not outside.exists()


def test_a_link_in_place_of_the_workspace_is_never_followed(tmp_path, output, inbox):
    content = content_of(b"sent")
    (tmp_path / "outside").mkdir()
    (output / f".batsnode-{content.manifest.digest[:16].hex()}-0").symlink_to(tmp_path / "outside")
    assert carry(content, inbox).read_bytes() == b"sent"
    assert names_in(tmp_path / "outside") == []


def test_a_named_pipe_of_the_same_name_is_left_alone(output, inbox):
    os.mkfifo(output / "pic.jpg")
    assert carry(content_of(b""), inbox).name == "pic.1.jpg"


@pytest.mark.parametrize(
    ("name", "second"),
    [
        ("pic.jpg", "pic.1.jpg"),
        ("a.tar.gz", "a.1.tar.gz"),
        (".bashrc", ".bashrc.1"),
        ("README", "README.1"),
        ("é" * 125 + ".jpeg", "é" * 124 + ".1.jpeg"),
        ("a" + "é" * 125 + ".jpg", "a" + "é" * 124 + ".1.jpg"),
        ("é" * 127, "é" * 126 + ".1"),
    ],
)
def test_alternative_names_keep_the_extension_and_whole_characters(name, second):
    names = candidates(name.encode(), is_directory=False)
    assert [next(names).decode(), next(names).decode()] == [name, second]


def test_every_version_is_kept_and_recognised(output, inbox):
    versions = [content_of(bytes([number]) * 100) for number in range(4)]
    paths = [carry(version, inbox) for version in versions]
    assert [path.name for path in paths] == ["pic.jpg", "pic.1.jpg", "pic.2.jpg", "pic.3.jpg"]
    for version, path in zip(versions, paths, strict=True):
        download = inbox.open(version.manifest, 0)
        assert download.delivered == str(path)
        assert download.read_segment(0) == version.data


@pytest.mark.parametrize("has_renameat2", [True, False])
def test_a_file_that_appears_during_the_transfer_is_kept(output, inbox, monkeypatch, has_renameat2):
    if not has_renameat2:
        monkeypatch.setattr(system, "_rename_with", lambda *arguments: False)
    content = content_of(b"sent")
    download = inbox.open(content.manifest, 0)
    store(content, download)
    (output / "pic.jpg").write_bytes(b"mine")
    assert Path(download.deliver()).read_bytes() == b"sent"
    assert (output / "pic.jpg").read_bytes() == b"mine"


def test_the_data_is_synced_before_it_has_its_name(output, inbox, monkeypatch):
    synced = {}
    sync = os.fsync

    def watch(descriptor):
        synced[os.fstat(descriptor).st_ino] = (output / "pic.jpg").exists()
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", watch)
    path = carry(content_of(b"sent"), inbox)
    assert synced == {path.stat().st_ino: False, output.stat().st_ino: True}


def test_an_incomplete_or_wrong_file_gets_no_name(output, inbox):
    content, other = three_segments(1), three_segments(2)
    download = inbox.open(content.manifest, 0)
    store(content, download, 0, 2)
    with pytest.raises(StorageError, match="not complete"):
        download.deliver()
    store(other, download, 1)
    with pytest.raises(StorageError, match="does not match"):
        download.deliver()
    download.close()
    assert not (output / "pic.jpg").exists()
    assert carry(content, inbox).read_bytes() == content.data


@pytest.mark.parametrize("read_back_bytes", [0, 1 << 30])
def test_damage_on_disk_is_caught_before_delivery(output, inbox, monkeypatch, read_back_bytes):
    monkeypatch.setattr("batsnode.storage.partial.READ_BACK_BYTES", read_back_bytes)
    content = three_segments()
    download = inbox.open(content.manifest, 0)
    store(content, download, 0, 1)
    (data,) = output.glob(".batsnode-*/data")
    before = data.stat().st_ctime_ns
    while data.stat().st_ctime_ns == before:
        with data.open("r+b") as file:
            file.write(b"damage")
    store(content, download, 2)
    with pytest.raises(StorageError, match="damaged"):
        download.deliver()
    assert set(download.hashes) == {1, 2}
    store(content, download, 0)
    assert Path(download.deliver()).read_bytes() == content.data


def test_a_delivered_file_is_served_without_open_files_until_it_changes(inbox):
    content = three_segments()
    before = open_files()
    download = inbox.open(content.manifest, 0)
    store(content, download)
    path = Path(download.deliver())
    assert download.read_segment(2) == content.read_segment(2)
    assert open_files() == before
    path.write_bytes(bytes(len(content.data)))
    with pytest.raises(StorageError, match="changed"):
        download.read_segment(2)


def test_peers_that_share_a_directory_deliver_each_version_once(output):
    versions = [three_segments(seed) for seed in (1, 1, 1, 2, 2, 2)]
    downloads = [DiskInbox(output).open(version.manifest, 0) for version in versions]
    for version, download in zip(versions, downloads, strict=True):
        store(version, download)
    threads = [threading.Thread(target=download.deliver) for download in downloads]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert names_in(output) == ["pic.1.jpg", "pic.jpg"]
    for version, download in zip(versions, downloads, strict=True):
        assert Path(download.delivered).read_bytes() == version.data


class TestReplacing:
    @pytest.fixture
    def inbox(self, output):
        return DiskInbox(output, replace=True)

    def test_a_later_version_replaces(self, output, inbox):
        (output / "pic.jpg").write_bytes(b"mine")
        assert carry(content_of(b"one"), inbox, 1) == carry(content_of(b"two"), inbox, 2)
        assert (output / "pic.jpg").read_bytes() == b"two"

    def test_an_earlier_version_arrives_beside_even_after_an_edit(self, output, inbox):
        path = carry(content_of(b"two"), inbox, 2)
        path.unlink()
        path.write_bytes(b"edited")
        copy = carry(content_of(b"one"), DiskInbox(output, replace=True), 1)
        assert (copy.name, copy.read_bytes(), path.read_bytes()) == ("pic.1.jpg", b"one", b"edited")
        assert inbox.open(content_of(b"one").manifest, 1).delivered == str(copy)

    def test_a_file_delivered_before_replacing_was_set_is_protected(self, output, inbox):
        path = carry(content_of(b"two"), DiskInbox(output), 2)
        if not os.listxattr(path):
            pytest.skip("no extended attributes here")
        assert carry(content_of(b"one"), inbox, 1).name == "pic.1.jpg"

    def test_an_overtaken_version_arrives_beside_the_later_one(self, output, inbox):
        earlier = content_of(b"one")
        download = inbox.open(earlier.manifest, 1)
        store(earlier, download)
        carry(content_of(b"two"), inbox, 2)
        assert Path(download.deliver()).name == "pic.1.jpg"
        assert (output / "pic.jpg").read_bytes() == b"two"

    def test_sending_the_standing_file_again_outdates_those_between(self, inbox):
        carry(content_of(b"one"), inbox, 1)
        assert inbox.open(content_of(b"one").manifest, 3).delivered
        assert inbox.open(content_of(b"one").manifest, 1).delivered
        assert carry(content_of(b"two"), inbox, 2).name == "pic.1.jpg"

    def test_a_file_does_not_replace_a_directory(self, output, inbox):
        (output / "pic.jpg" / "precious").mkdir(parents=True)
        assert carry(content_of(b"sent"), inbox).name == "pic.1.jpg"
        assert (output / "pic.jpg" / "precious").is_dir()

    def test_a_damaged_ledger_replaces_nothing(self, output, inbox):
        carry(content_of(b"two"), inbox, 2)
        (output / ".batsnode-ledger").write_bytes(b"BATSLDG\x01")
        with pytest.raises(StorageError, match="damaged"):
            inbox.open(content_of(b"three").manifest, 3)

    def test_the_ledger_is_bounded_and_still_protects_what_it_forgot(self, monkeypatch):
        monkeypatch.setattr(ledger, "MAX_LEDGER_NAMES", 3)
        book = ledger.Ledger()
        for time in range(1, 10):
            book.note(b"%d" % time, time)
        book = ledger.Ledger.decode(book.encode())
        assert len(book.rows) == 3
        assert [book.issued_ms(b"%d" % time) for time in range(1, 10)] == [6] * 6 + [7, 8, 9]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"size": MAX_TRANSFER_BYTES + 1, "packet_size": 1400}, "limit of 256 GB"),
        ({"is_directory": True, "entries": MAX_ENTRIES + 1}, "files and folders"),
        ({"is_directory": True, "index_size": 5}, "index"),
        ({"size": 1001}, "limit is 1,000"),
    ],
)
def test_a_transfer_beyond_a_limit_is_refused(output, change, reason):
    manifest = replace(content_of(b"data").manifest, **change)
    with pytest.raises(StorageError, match=reason):
        DiskInbox(output, max_size=1000).open(manifest, 0)
    assert names_in(output) == []


def test_too_little_space_is_said_before_receiving(output, inbox, monkeypatch):
    small = os.statvfs_result((4096, 4096, 1000, 100, 100, 1000, 1000, 1000, 0, 255))
    monkeypatch.setattr(os, "fstatvfs", lambda descriptor: small)
    before = open_files()
    with pytest.raises(StorageError, match=r"^the disk is full: 0\.6 MB .* 0\.4 MB free"):
        inbox.open(three_segments().manifest, 0)
    assert (names_in(output), open_files()) == ([], before)


def test_check_makes_a_missing_directory_and_explains_an_impossible_one(tmp_path):
    assert DiskInbox(tmp_path / "a" / "b").check() is None
    assert (tmp_path / "a" / "b").is_dir()
    (tmp_path / "file").touch()
    assert DiskInbox(tmp_path / "file").check().startswith("not a directory")
    with pytest.raises(StorageError, match="not a directory"):
        DiskInbox(tmp_path / "file").open(content_of(b"").manifest, 0)
