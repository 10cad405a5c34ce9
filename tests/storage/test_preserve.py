"""Permission bits and links."""

import os
import stat
from contextlib import closing, suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from batsnode.errors import StorageError
from batsnode.storage import DiskInbox, open_content
from batsnode.storage.index import decode_index, encode_index
from batsnode.storage.tree import ROOT, Kind, Tree
from tests.storage.carrying import BATCH, PACKET, carry, carry_path, lay_out, names_in

MODES = {"": 0o550, "bin": 0o2775, "bin/tool": 0o4711, "secret": 0o600, "frozen": 0o555}
INSIDE = {"here": ".", "bin/up": "../secret", "chain": "bin/up", "dangling": "absent"}
OUTSIDE = {"out": "..", "bin/out": "../../x", "absolute": "/", "sly": "here/.."}


@pytest.fixture
def project(tmp_path):
    root = tmp_path / "project"
    lay_out(root, {"bin/tool": b"t", "secret": b"s", "frozen/file": b"f"})
    for name, target in (INSIDE | OUTSIDE).items():
        (root / name).symlink_to(target)
    for name, mode in MODES.items():
        (root / name).chmod(mode)
    return root


@pytest.mark.parametrize("bundled", [False, True])
def test_modes_and_inner_links_arrive_but_no_set_id_bit(tmp_path, project, output, bundled):
    paths = [project, *lay_out(tmp_path, {"other": b""})][: 1 + bundled]
    inbox = DiskInbox(output, cache=tmp_path / "cache")
    with closing(open_content(paths, PACKET, BATCH, preserve=True)) as content:
        carry(content, inbox)
    copy = output / "project"
    for name, mode in MODES.items():
        assert stat.S_IMODE((copy / name).stat().st_mode) == mode & 0o777
    links = {str(p.relative_to(copy)): str(p.readlink()) for p in copy.rglob("*") if p.is_symlink()}
    assert links == INSIDE
    assert [each.reason for each in content.selection.skipped] == ["outside link"] * len(OUTSIDE)
    assert inbox.open(content.manifest, 0).delivered
    assert names_in(output) == sorted(path.name for path in paths)


def test_read_only_folders_can_be_replaced(project, output):
    for version in range(1, 4):
        (project / "secret").write_bytes(b"%d" % version)
        carry_path(project, DiskInbox(output, replace=True), version, preserve=True)
    assert (output / "project/secret").read_bytes() == b"3"
    assert names_in(output / ".batsnode-replaced/project") == ["2-project"]


def test_one_file_keeps_its_mode_and_differs_from_a_copy_with_another(project, output, inbox):
    plain = carry_path(project / "bin/tool", inbox)
    kept = carry_path(project / "bin/tool", inbox, preserve=True)
    assert (plain.name, kept) == ("tool", output / "tool.1")
    assert stat.S_IMODE(kept.stat().st_mode) == 0o711


def test_the_index_has_the_documented_bytes():
    tree = Tree(top_mode=0o755)
    tree.add(ROOT, b"a", Kind.FILE, 3, 0, 0o600)
    tree.add(ROOT, b"b", Kind.LINK, 0, 0, 0o777, b"a")
    assert encode_index(tree) == b"\x02\xed\x03\x02\x78\0\x01\0a\x80\x03\x33b\xff\x03a"


@pytest.mark.parametrize(
    ("index", "features", "reason"),
    [
        (b"\x01\x01\x0b\0\x01\0a", (), "link"),
        (b"\x02\0\x01\x4b\0\x01\0a..", ("preserve",), "link"),
        (b"\x02\0\x01\x2b\0\x01\0a/", ("preserve",), "link"),
        (b"\x02\0\x01\x2b\0\x01\0ab", ("bundle", "preserve"), "link"),
        (b"\x02\0\x01\x18\0\x01\0a\xed\x13", ("preserve",), "forbidden mode"),
        (b"\x02\xed\x13\x01\x08\0\x01\0a", ("preserve",), "malformed"),
        (b"\x02\0\x01\x08\0\x01\0a", (), "version 2"),
    ],
)
def test_a_peer_checks_links_and_modes_itself(index, features, reason):
    with pytest.raises(StorageError, match=reason):
        decode_index(index, 1, features)


TARGETS = st.lists(st.sampled_from(["..", ".", "d", "x", "y"]), min_size=1, max_size=3)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.lists(TARGETS.map("/".join), min_size=4, max_size=4))
def test_no_chain_of_accepted_links_resolves_outside(tmp_path_factory, targets):
    root = tmp_path_factory.mktemp("links").resolve()
    (root / "d").mkdir()
    tree = Tree(top_mode=0)
    folder = tree.add(ROOT, b"d", Kind.FOLDER, 0, 0)
    for path, target in zip(["d/x", "d/y", "x", "y"], targets, strict=True):
        with suppress(StorageError):
            parent = folder if "/" in path else ROOT
            tree.add(parent, path[-1].encode(), Kind.LINK, 0, 0, 0, target.encode())
            (root / path).symlink_to(target)
    assert all(Path(os.path.realpath(link)).is_relative_to(root) for link in root.rglob("*"))
    assert decode_index(encode_index(tree), len(tree), ["preserve"]).targets == tree.targets
