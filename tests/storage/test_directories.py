import os
import random
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from batsnode.errors import StorageError, UsageError
from batsnode.storage import DiskInbox, open_content, staging, system
from batsnode.storage.index import decode_index, encode_index
from batsnode.storage.limits import MAX_DEPTH
from batsnode.storage.tree import ROOT, Kind, Tree
from tests.storage.carrying import (
    BATCH,
    PACKET,
    SEGMENT,
    carry,
    carry_path,
    content_of,
    names_in,
    snapshot,
    store,
)

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)
NAMES = (
    (st.binary(min_size=1, max_size=255) | st.text("ab.", min_size=1).map(str.encode))
    .map(lambda name: name.replace(b"/", b"_").replace(b"\0", b"_")[:255])
    .filter(lambda name: name not in (b".", b".."))
)
TIMES = st.integers(-(2**63) + 1, 2**63 - 1) | st.integers(0, 3).map(lambda s: s * 10**9)
FILES = st.tuples(st.sampled_from([Kind.FILE, Kind.EXECUTABLE]), st.integers(0, 10**9))
FOLDERS = st.dictionaries(
    NAMES,
    st.recursive(
        st.tuples(TIMES, FILES),
        lambda inner: st.tuples(TIMES, st.dictionaries(NAMES, inner, max_size=4)),
        max_leaves=6,
    ),
    max_size=4,
)


def tree_of(folder, tree=None, parent=ROOT):
    tree = Tree() if tree is None else tree
    for name, (time, inside) in sorted(folder.items()):
        if isinstance(inside, dict):
            tree_of(inside, tree, tree.add(parent, name, Kind.FOLDER, 0, time))
        else:
            tree.add(parent, name, *inside, time)
    return tree


def rows(tree):
    return [
        (tree.path(e), tree.kinds[e], tree.size(e), tree.modified_ns[e]) for e in range(len(tree))
    ]


@pytest.fixture
def album(tmp_path: Path) -> Path:
    root = tmp_path / "album"
    for folder in ("empty", "a/b/c", "a/also empty"):
        (root / folder).mkdir(parents=True)
    sizes = {b"a/b/c/big": SEGMENT + 5, b"a/zero": 0, b"-\n\xff": 1, b"n" * 255: 17, b"run": 99}
    for name, size in sizes.items():
        (root / os.fsdecode(name)).write_bytes(os.urandom(size))
    (root / "run").chmod(0o755)
    for number, path in enumerate([root, *root.rglob("*")]):
        os.utime(path, ns=(0, 10**18 + number * 1_000_000_007))
    return root


@seeded
@given(FOLDERS)
def test_the_index_round_trips(folder):
    tree = tree_of(folder)
    assert rows(decode_index(encode_index(tree), len(tree))) == rows(tree)


@seeded
@given(FOLDERS, st.data())
def test_a_damaged_index_is_refused_or_still_safe(folder, data):
    tree = tree_of(folder)
    index = bytearray(encode_index(tree))
    with pytest.raises(StorageError):
        decode_index(index[: data.draw(st.integers(0, len(index) - 1))], len(tree))
    index[data.draw(st.integers(0, len(index) - 1))] = data.draw(st.sampled_from(b"/.\0\x01\xff"))
    try:
        paths = [path for path, *_ in rows(decode_index(index, len(tree)))]
    except StorageError:
        return
    assert len(set(paths)) == len(tree)
    assert not any({b"", b".", b".."} & set(path.split(b"/")) for path in paths)


def test_the_index_has_the_documented_bytes():
    time = 5 * 10**9
    files = {b"a1.txt": (time, (Kind.FILE, 3)), b"a2.txt": (time, (Kind.EXECUTABLE, 9))}
    assert encode_index(tree_of({b"d": (time, files)})) == (
        b"\x01\x01\x2e\0\x01\0d\x16\x38\0\x06\0a1.txt\x99\x01\x01\x01\x042"
    )


def listed(*names: bytes) -> bytes:
    return bytes([1, len(names)]) + b"".join(bytes([8, 0, len(n), 0]) + n for n in names)


@pytest.mark.parametrize(
    ("index", "entries", "reason"),
    [
        (listed(b".."), 1, "unsafe name"),
        (listed(b"../x"), 1, "unsafe name"),
        (listed(b"a", b"a"), 2, "repeats"),
        (listed(b"a", b"b"), 1, "malformed"),
        (listed(b"a") + b"\0", 1, "malformed"),
        (b"\x02\x00", 0, "version 2"),
        (b"\x01\x01\x18\0\x01\0a", 1, "does not match its size"),
        (b"\x01\x01" + b"\x1a\0\x01\0a" * (MAX_DEPTH + 1), MAX_DEPTH + 1, "deep"),
        (b"\x01\x01" + (b"\x1a\0\xff\0" + b"a" * 255) * 17, 17, "path is longer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_index_creates_nothing(tmp_path, inbox, index, entries, reason):
    content = content_of(index, b"album")
    content.manifest = replace(
        content.manifest, is_directory=True, entries=entries, index_size=len(index)
    )
    with pytest.raises(StorageError, match=reason):
        carry(content, inbox)
    assert {path.name for path in tmp_path.rglob("[!.]*")} <= {"output", "data", "hashes"}


@pytest.mark.parametrize("synced_singly", [0, 100])
def test_a_directory_arrives_identical(album, output, inbox, monkeypatch, synced_singly):
    monkeypatch.setattr(staging, "_SYNCED_SINGLY", synced_singly)
    assert snapshot(carry_path(album, inbox)) == snapshot(album)
    assert names_in(output) == ["album"]


def test_an_empty_directory_arrives(album, inbox):
    assert snapshot(carry_path(album / "empty", inbox)) == snapshot(album / "empty")


def test_the_deepest_directory_arrives_and_a_deeper_one_is_refused(tmp_path, inbox):
    deepest = tmp_path.joinpath("top", *["d"] * MAX_DEPTH)
    deepest.mkdir(parents=True)
    assert snapshot(carry_path(tmp_path / "top", inbox)) == snapshot(tmp_path / "top")
    (deepest / "file").touch()
    with pytest.raises(UsageError, match=f"{MAX_DEPTH} deep"):
        open_content(tmp_path / "top", PACKET, BATCH)


def test_links_and_special_files_are_skipped_with_a_warning(album, inbox):
    (album / "loop\n").symlink_to(album)
    os.mkfifo(album / "a" / "pipe")
    with closing(open_content(album, PACKET, BATCH)) as content:
        copy = carry(content, inbox)
    assert content.warnings == [
        r"skipped the symbolic link 'loop\n'",
        "skipped the special file 'a/pipe'",
    ]
    assert not os.path.lexists(copy / "loop\n")
    assert not os.path.lexists(copy / "a" / "pipe")


def test_a_directory_is_recognised_and_served(album, inbox):
    copy = carry_path(album, inbox)
    with closing(open_content(album, PACKET, BATCH)) as content:
        download = inbox.open(content.manifest, 0)
        assert download.delivered == str(copy)
        assert [download.read_segment(s) for s in (0, 1)] == list(map(content.read_segment, (0, 1)))


def test_a_changed_directory_is_kept_and_never_merged_into(tmp_path, album, output, inbox):
    (tmp_path / "outside").mkdir()
    (output / "album").mkdir()
    (output / "album" / "a").symlink_to(tmp_path / "outside")
    assert carry_path(album, inbox) == carry_path(album, inbox) == output / "album.1"
    assert (names_in(output / "album"), names_in(tmp_path / "outside")) == (["a"], [])


@pytest.mark.parametrize("has_renameat2", [True, False])
def test_a_directory_is_replaced_whole(tmp_path, album, output, monkeypatch, has_renameat2):
    if not has_renameat2:
        monkeypatch.setattr(system, "_rename_with", lambda *arguments: False)
    (tmp_path / "outside" / "precious").mkdir(parents=True)
    (output / "album").mkdir()
    (output / "album" / "a").symlink_to(tmp_path / "outside")
    assert snapshot(carry_path(album, DiskInbox(output, replace=True))) == snapshot(album)
    assert names_in(output) == [".batsnode-ledger", ".batsnode-replaced", "album"]
    assert (output / ".batsnode-replaced/album/1-album/a").is_symlink()
    assert names_in(tmp_path / "outside") == ["precious"]


def test_a_failed_unpacking_shows_nothing_and_can_be_repeated(album, output, inbox, monkeypatch):
    def fail(*arguments):
        raise OSError(28, "")

    with closing(open_content(album, PACKET, BATCH)) as content:
        download = inbox.open(content.manifest, 0)
        store(content, download)
    with monkeypatch.context() as patch:
        patch.setattr(system, "write_at", fail)
        with pytest.raises(StorageError, match=r"^the disk is full"):
            download.deliver()
    assert not (output / "album").exists()
    assert snapshot(Path(download.deliver())) == snapshot(album)


@pytest.mark.parametrize(
    ("numbered", "mean_size", "spread_ns"),
    [(True, 10, 0), (True, 40, 10**9), (False, 40, 10**9), (False, 100, 10**17)],
)
def test_ten_thousand_small_files_cost_little_beyond_contents_and_names(
    numbered, mean_size, spread_ns
):
    rng = random.Random(1)
    names = [
        b"file%05d.txt" % number if numbered else rng.randbytes(6).hex().encode()
        for number in range(10_000)
    ]
    tree = Tree()
    for name in sorted(names):
        size, time = rng.randint(0, 2 * mean_size), 17 * 10**17 + rng.randint(0, spread_ns)
        tree.add(ROOT, name, Kind.FILE, size, time)
    stream = len(encode_index(tree)) + tree.contents_size
    assert stream <= 1.15 * (tree.contents_size + sum(map(len, names)))
