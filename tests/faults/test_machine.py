"""Disks, interfaces and clocks that fail under a running node."""

import json
import os
import subprocess
import time
from pathlib import Path

import pytest

from batsnode.experiment.lab import SOURCE, Batsnode, Trial
from batsnode.model import Channel
from tests.faults.outcomes import PACKETS, has, rows, visible

pytestmark = pytest.mark.system


@pytest.fixture
def disk(nodes):
    """A file system of 1 MB as the output directory of the peer `laptop`."""
    path = nodes.folder / "laptop"
    path.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1000k", "tmpfs", path], check=True)
    yield path
    subprocess.run(["umount", "--lazy", path], check=True)


def remount(disk: Path, options: str) -> None:
    subprocess.run(["mount", "-o", f"remount,{options}", disk], check=True)


@pytest.mark.parametrize(
    ("fault", "cure", "reason"), [("size=100k", "size=1m", "full"), ("ro", "rw", "read-only")]
)
def test_an_unfit_disk_is_said_before_receiving(nodes, disk, picture, fault, cure, reason):
    peer = nodes.peer("laptop")
    remount(disk, fault)
    source = nodes.source(picture)
    assert source.wait() == 1
    assert reason in rows(source)["laptop"]["reason"]
    assert source.summary["sent"]["data"] < PACKETS
    assert list(disk.iterdir()) == []

    remount(disk, cure)
    assert nodes.source(picture).wait() == 0
    assert has(peer, picture)


def test_a_single_run_does_not_start_on_a_read_only_disk(nodes, disk):
    remount(disk, "ro")
    peer = nodes.peer("laptop", "--once", wait=False)
    assert peer.wait() == 2
    assert "read-only" in peer.stderr


def test_a_disk_that_fills_midway_is_reported_and_the_peer_lives_on(nodes, relay, disk, picture):
    peer = nodes.peer("laptop")
    relay.allowance = PACKETS // 4
    source = relay.source(picture)
    peer.wait_for("started")
    relay.wait_until_held()
    with pytest.raises(OSError, match="No space"):
        (disk / ".ballast").write_bytes(bytes(1_100_000))
    relay.release()
    assert source.wait() == 1
    assert "full" in rows(source)["laptop"]["reason"]
    assert visible(peer) == []

    (disk / ".ballast").unlink()
    assert relay.source(picture).wait() == 0
    assert has(peer, picture)


def test_a_file_arrives_on_a_disk_with_no_room_for_its_journal_too(nodes, disk, picture):
    picture.write_bytes(os.urandom(900_000))
    peer = nodes.peer("laptop", "--once")
    assert (nodes.source(picture).wait(), peer.wait()) == (0, 0)
    assert has(peer, picture)


@pytest.mark.parametrize("host", [SOURCE, "p1"])
def test_the_transfer_outlasts_a_break_of_the_interface(tmp_path, host):
    with Trial(Batsnode(), Channel(2, 0.05, 0.5, 0.2), size=1_500_000, folder=tmp_path) as trial:
        trial.start_peers()
        trial.start_source()
        assert trial.wait(lambda: trial.frames() > 300)
        trial.lab.run(host, "ip link set wlan0 down")
        assert not trial.has_file("p1")
        time.sleep(4)
        trial.lab.run(host, "ip link set wlan0 up")
        assert trial.wait(limit=60)
        result = trial.result()
    assert (result.delivered, set(result.exit_codes.values())) == (2, {0})
    events = map(json.loads, (tmp_path / host / "log.jsonl").read_text().splitlines())
    assert {"link_down", "link_up"} <= {event.get("code") for event in events}


@pytest.mark.parametrize("jump", ["+400d", "-400d"])
def test_the_transfer_outlasts_a_jump_of_the_date(nodes, relay, tmp_path, picture, jump):
    (library,) = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
    offset = tmp_path / "offset"
    offset.write_text("+0")
    nodes.env |= {
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "NO_FAKE_STAT": "1",
    }
    peer = nodes.peer("laptop", "--once")
    relay.allowance = PACKETS // 2
    source = relay.source(picture)
    relay.wait_until_held()
    offset.with_suffix(".new").write_text(jump)
    offset.with_suffix(".new").replace(offset)
    relay.release()

    assert (source.wait(), peer.wait()) == (0, 0)
    assert has(peer, picture)
    assert len({event["timestamp"][:4] for event in peer.events()}) > 1
