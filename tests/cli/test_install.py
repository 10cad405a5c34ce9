"""Installs under a folder. scripts/check-radios starts the units under a real systemd."""

import stat
import sys
from pathlib import Path

import pytest

from batsnode.daemon.broadcast import WANTED_RECEIVE_BUFFER
from batsnode.daemon.service import installer
from batsnode.settings import PeerSettings, SourceSettings
from batsnode.settings.layers import gather, load
from batsnode.storage.keys import read_key, write_key


@pytest.fixture
def root(tmp_path):
    return tmp_path / "root"


@pytest.fixture
def key(tmp_path):
    write_key(tmp_path / "group.key")
    return tmp_path / "group.key"


def installed_settings(root):
    return load(PeerSettings, {"require_key": True}, {}, root / "etc/batsnode/batsnode.yaml")


def test_every_shipped_file_is_installed_for_this_python(batsnode, root, key):
    assert batsnode("install", "--root", root, "--key-file", key).code == 0
    shipped = list((Path(__file__).parents[2] / "systemd").iterdir())
    assert len([path for path in root.rglob("*") if path.is_file()]) == len(shipped) + 1
    source = (root / "etc/systemd/system/batsnode-source.service").read_text()
    assert f"ExecStart={sys.executable} " in source
    assert str(WANTED_RECEIVE_BUFFER) in (root / "etc/sysctl.d/60-batsnode.conf").read_text()
    copy = root / "etc/batsnode/group.key"
    assert read_key(copy) == read_key(key)
    assert stat.S_IMODE(copy.stat().st_mode) == 0o600
    assert installed_settings(root).key_file == installer.KEY


def test_an_open_network_has_to_be_asked_for(batsnode, root):
    assert batsnode("install", "--root", root).code == 2
    assert not root.exists()
    assert batsnode("install", "--root", root, "--open-network", "--interface", "wlan1").code == 0
    settings = installed_settings(root)
    assert (settings.key_file, settings.open_network, settings.interface) == (None, True, "wlan1")


def test_the_settings_suit_a_source_and_fix_no_rate(batsnode, root, key):
    batsnode("install", "--root", root, "--key-file", key)
    given = gather(SourceSettings, {}, {}, root / "etc/batsnode/batsnode.yaml")
    assert set(given) == {"key_file"}


def test_a_dry_run_writes_nothing(batsnode, root, key):
    outcome = batsnode("install", "--root", root, "--key-file", key, "--dry-run")
    assert outcome.code == 0
    assert "batsnode-outbox.path" in outcome.stdout
    assert not root.exists()


def test_settings_and_key_survive_reinstalling_and_removal(batsnode, root, key, tmp_path):
    batsnode("install", "--root", root, "--key-file", key)
    config = root / "etc/batsnode/batsnode.yaml"
    config.write_text(config.read_text() + "port: 4000\n")
    assert batsnode("install", "source", "--root", root).code == 0
    write_key(tmp_path / "other.key")
    for options in (
        ["--key-file", tmp_path / "other.key"],
        ["--open-network"],
        ["--interface", "x"],
    ):
        assert batsnode("install", "--root", root, *options).code == 2
    assert batsnode("install", "--root", root, "--remove").code == 0
    left = {path.name for path in root.rglob("*") if path.is_file()}
    assert left == {"batsnode.yaml", "group.key"}
    assert installed_settings(root).port == 4000
    assert read_key(root / "etc/batsnode/group.key") == read_key(key)


def test_a_python_that_the_sandbox_hides_is_named(monkeypatch):
    monkeypatch.setattr(installer, "_command_path", lambda: Path("/home/me/.venv/bin/batsnode"))
    assert "/home/me/.venv/bin/batsnode is in a home" in installer.unreachable_program()
