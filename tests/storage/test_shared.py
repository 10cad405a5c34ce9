"""An output directory that several hosts mount. As on NFS, a lock on a folder reaches nobody."""

import fcntl
import os
import stat
import threading
from pathlib import Path

import pytest

from batsnode.errors import StorageError
from batsnode.storage import DiskInbox, mounts, system
from tests.storage.carrying import carry, content_of, files_in, names_in, open_files, store


def mount_as(monkeypatch, folder, description):
    device = folder.stat().st_dev
    table = folder.parent / "mountinfo"
    table.write_text(
        f"9 1 {os.major(device)}:{os.minor(device)} / /home rw shared:1 - {description}\n"
    )
    monkeypatch.setattr(mounts, "_TABLE", table)


@pytest.fixture(autouse=True)
def _nfs(output, monkeypatch):
    flock = fcntl.flock

    def on_files_only(descriptor, how):
        if not stat.S_ISDIR(os.fstat(descriptor).st_mode):
            flock(descriptor, how)

    monkeypatch.setattr(fcntl, "flock", on_files_only)
    monkeypatch.setattr(system, "_rename_with", lambda *arguments: False)
    mount_as(monkeypatch, output, "nfs4 server:/home rw,vers=4.2,local_lock=none")


def test_two_hosts_never_share_a_workspace(output):
    content, before = content_of(b"sent"), open_files()
    downloads = [DiskInbox(output).open(content.manifest, 0) for _ in range(2)]
    assert len(names_in(output)) == 2
    assert DiskInbox(output, expire_seconds=0).expire() == 0
    for download in downloads:
        store(content, download)
    assert [Path(download.deliver()).name for download in downloads] == ["pic.jpg"] * 2
    assert (names_in(output), open_files()) == ([".batsnode-lock", "pic.jpg"], before)


def test_a_host_waits_while_another_names_its_files(output):
    thread = threading.Thread(target=carry, args=(content_of(b"sent"), DiskInbox(output)))
    with (output / ".batsnode-lock").open("w") as lock:
        fcntl.flock(lock.fileno(), fcntl.LOCK_EX)
        thread.start()
        thread.join(0.2)
        assert not (output / "pic.jpg").exists()
    thread.join()
    assert files_in(output) == {"pic.jpg": b"sent"}


def test_a_file_that_this_host_has_not_yet_seen_is_not_overwritten(output, inbox, monkeypatch):
    (output / "pic.jpg").write_bytes(b"theirs")
    monkeypatch.setattr(system, "status_of", lambda name, folder: None)
    carry(content_of(b"sent"), inbox)
    assert files_in(output) == {"pic.jpg": b"theirs", "pic.1.jpg": b"sent"}


def test_a_mount_without_locks_is_refused(output, inbox, monkeypatch):
    mount_as(monkeypatch, output, "nfs server:/home rw,vers=3,nolock,local_lock=all")
    assert "on nfs with nolock" in inbox.check()
    with pytest.raises(StorageError, match="choose a local directory"):
        inbox.open(content_of(b"sent").manifest, 0)
