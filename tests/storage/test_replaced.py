"""Under `--replace`, nothing that a user wrote is lost."""

import os

import pytest

from batsnode.storage import DiskInbox, system
from tests.storage.carrying import carry, carry_path, content_of, files_in, lay_out

SHAPES = {"file": ["notes"], "directory": ["folder/notes"], "bundle": ["notes", "other"]}


@pytest.fixture(params=SHAPES)
def names(request):
    return SHAPES[request.param]


@pytest.fixture
def warnings():
    return []


@pytest.fixture
def send(tmp_path, output, names, warnings):
    def send(data, issued_ms):
        paths = lay_out(tmp_path / "sent", dict.fromkeys(names, b"same") | {names[0]: data})
        os.utime(tmp_path / "sent" / names[0], (0, 0))
        inbox = DiskInbox(
            output,
            replace=True,
            cache=tmp_path / "cache",
            on_delivery=lambda _, delivery: warnings.extend(delivery.warnings),
        )
        carry_path(paths, inbox, issued_ms)

    return send


def kept(output):
    return sorted(files_in(output / ".batsnode-replaced").values())


def test_every_edited_version_is_kept_and_one_that_was_not(output, names, send):
    standing = output / names[0]
    lay_out(output, {names[0]: b"mine"})
    send(b"v1", 1)
    times = standing.stat()
    standing.write_bytes(b"e1")
    os.utime(standing, ns=(times.st_atime_ns, times.st_mtime_ns))
    for version in range(2, 6):
        send(b"v%d" % version, version)
    assert (standing.read_bytes(), kept(output)) == (b"v5", [b"e1", b"mine", b"v4"])


def test_an_editor_that_still_has_the_file_open_loses_nothing(output, names, send):
    send(b"v1", 1)
    with (output / names[0]).open("ab") as editor:
        send(b"v2", 2)
        editor.write(b" and more")
    send(b"v3", 3)
    assert kept(output) == [b"v1 and more", b"v2"]


def test_a_recording_of_the_last_run_leaves_an_edit_in_place(output, names, send):
    send(b"v1", 5)
    (output / names[0]).write_bytes(b"edited")
    send(b"v1", 5)
    assert (output / names[0]).read_bytes() == b"edited"
    send(b"v1", 6)
    assert ((output / names[0]).read_bytes(), kept(output)) == (b"v1", [b"edited"])


def test_a_source_whose_clock_is_behind_delivers_beside(output, names, send, warnings):
    send(b"v1", 10**12)
    for _ in range(2):
        send(b"v2", 40)
    assert (output / names[0]).read_bytes() == b"v1"
    assert list(files_in(output).values()).count(b"v2") == 1
    assert ["source's clock" in warning for warning in warnings] == [True]


@pytest.mark.parametrize("has_links", [True, False])
def test_a_disk_that_cannot_exchange_keeps_the_old_one_too(
    output, names, send, monkeypatch, has_links
):
    monkeypatch.setattr(system, "_rename_with", lambda *arguments: False)
    if not has_links:
        monkeypatch.setattr(system, "_link", lambda *arguments: False)
    send(b"v1", 1)
    send(b"v2", 2)
    assert ((output / names[0]).read_bytes(), kept(output)) == (b"v2", [b"v1"])


def test_a_ledger_of_release_1_still_protects(output):
    (output / "pic.jpg").write_bytes(b"old")
    (output / ".batsnode-ledger").write_bytes(
        bytes.fromhex(
            "424154534c4447010000000000000000"
            + "00e72e79f766d1a2248742886d374f2a000000000000000581791a43"
        )
    )
    inbox = DiskInbox(output, replace=True)
    assert carry(content_of(b"earlier"), inbox, 4).name == "pic.1.jpg"
    assert carry(content_of(b"later"), inbox, 6).name == "pic.jpg"
    assert kept(output) == [b"old"]
