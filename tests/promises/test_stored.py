"""Promise 2: release 1 writes, and today's code reads."""

import csv
import json
import os
import shutil
from contextlib import suppress
from dataclasses import asdict
from random import Random

import pytest

from batsnode.experiment.simulator.channels import PaperChannel
from batsnode.experiment.simulator.link_file import read_links
from batsnode.experiment.simulator.sweep import read_sweep
from batsnode.experiment.simulator.world import World
from batsnode.experiment.testbed.experiment import read_experiment
from batsnode.protocol.events import Started
from batsnode.protocol.options import PeerOptions, SourceOptions
from batsnode.storage.inbox import DiskInbox
from batsnode.storage.keys import read_key
from batsnode.storage.memory import MemoryContent
from tests.support import release_1

PACKET = 16


def old_group(folder, data, channel, *, replace=False, **options):
    world = World(channel)
    inbox = release_1.module("storage.inbox").DiskInbox(folder, replace=replace)
    peer = release_1.add_peer(world, "laptop", inbox=inbox, once=True)
    release_1.add_source(world, data, packet_size=PACKET, batch_size=32, **options)
    return world, peer


def new_transfer(folder, data, *, replace=False, **options):
    world = World(PaperChannel())
    peer = world.add_peer(PeerOptions(name="laptop", once=True), DiskInbox(folder, replace=replace))
    world.add_source(MemoryContent(b"file", data, PACKET, 32), SourceOptions(name="s", **options))
    world.run()
    return peer


def test_a_half_received_file_goes_on_from_its_segments_and_journals(tmp_path):
    data, inbox = Random(1).randbytes(17_000 * PACKET), tmp_path / "inbox"
    world, peer = old_group(inbox, data, PaperChannel(0, 0.1, 0))
    world.run(stop_when=lambda: world.frames_sent > 15_000)
    world.stop(peer)
    world.run(stop_when=lambda: not peer.running)
    assert [journal.name for journal in inbox.glob(".batsnode-*/*.journal")] == ["1.journal"]

    world, peer = old_group(shutil.copytree(inbox, tmp_path / "copy"), data, PaperChannel())
    world.run(stop_when=lambda: peer.events_of(Started))
    kept = peer.events_of(Started)[0].resumed
    peer = new_transfer(inbox, data)
    assert peer.events_of(Started)[0].resumed == kept > 10_000
    assert [path.read_bytes() for path in inbox.iterdir()] == [data]


def test_its_ledger_still_keeps_an_older_version_out(tmp_path):
    old_group(tmp_path, b"second", PaperChannel(), replace=True, issued_ms=2000)[0].run()
    with suppress(OSError):  # Where there are attributes, they would answer for the ledger.
        os.removexattr(tmp_path / "file", "user.batsnode.issued_ms")
    new_transfer(tmp_path, b"first", replace=True, issued_ms=1000)
    assert (tmp_path / "file").read_bytes() == b"second"
    new_transfer(tmp_path, b"third", replace=True, issued_ms=3000)
    assert (tmp_path / "file").read_bytes() == b"third"


def test_a_directory_that_it_delivered_is_recognised(nodes, album):
    for env in (release_1.environment(), {}):
        peer = nodes.peer("laptop", "--once", env=env)
        assert (nodes.source(album, "--peers", 1, env=env).wait(), peer.wait()) == (0, 0)
    assert peer.wait_for("delivered")["already_present"]
    assert [path.name for path in peer.output_dir.iterdir()] == ["album"]


def test_its_key_is_the_same_key(tmp_path):
    keys = release_1.module("storage.keys")
    keys.write_key(tmp_path / "key")
    assert read_key(tmp_path / "key") == keys.read_key(tmp_path / "key")


@pytest.mark.parametrize("scheduler", ["informed", "usefulness"])
def test_its_logs_give_the_same_counts(batsnode, old_batsnode, tmp_path, scheduler):
    logs = tmp_path / "logs"
    old_batsnode(
        "simulate", "--packets", 300, "--runs", 1, "--scheduler", scheduler, "--log-dir", logs
    )
    rows = []
    for run in (old_batsnode, batsnode):
        assert run("report", logs, "-o", tmp_path, "--plots", int(run is batsnode)).code == 0
        rows += csv.DictReader((tmp_path / "transfers.csv").read_text().splitlines())
    old, new = rows
    assert list(new)[: len(old)] == list(old)
    for estimate in ("bound", "peer_loss"):
        assert float(new[estimate]) == pytest.approx(float(old.pop(estimate)), rel=0.1)
    assert new.items() >= old.items()
    assert len(list(tmp_path.glob("*.svg"))) >= 4


def files(pattern):
    found = sorted(release_1.checkout().glob(pattern))
    assert found
    return found


def test_its_settings_files_give_the_same_values(batsnode, old_batsnode):
    for file in [*files("configs/*.yaml"), *files("systemd/*.yaml")]:
        words = "config", "check", file, "--json"
        old, new = (json.loads(run(*words).stdout) for run in (old_batsnode, batsnode))
        if "rate:" not in file.read_text():
            del old["source"]["rate"]  # With no rate given, the group now finds one.
        for role, settings in old.items():
            assert {name: new[role][name] for name in settings} == settings, file


def test_its_files_of_experiments_mean_the_same():
    for file in files("configs/channels/*.yaml"):
        old = release_1.module("experiment.simulator.link_file").read_links(file)
        assert asdict(read_links(file)) == asdict(old)
    for file in files("configs/sweeps/*.yaml"):
        old = release_1.module("experiment.simulator.sweep").read_sweep(file)
        for was, now in zip(old.scenarios, read_sweep(file).scenarios, strict=True):
            assert now.parameters().items() >= was.parameters().items()
    for file in files("configs/testbed/[ps]*.yaml"):
        old = release_1.module("experiment.testbed.experiment").read_experiment(file)
        new = read_experiment(file)
        for name, value in vars(old).items():
            assert repr(getattr(new, name)) == repr(value)
