"""Reading cards and their supplicants from made-up /sys, /proc and `iw` output."""

from dataclasses import replace

import pytest

from batsnode.cli import adhoc as command
from batsnode.daemon.radio import adhoc, card, supplicants
from batsnode.daemon.radio.abilities import Abilities, read_abilities
from batsnode.errors import UsageError

LISTING = """Wiphy phy0
\tSupported interface modes:
\t\t * managed
\t\t * mesh point
\tBand 1:
\t\tFrequencies:
\t\t\t* 2412 MHz [1] (20.0 dBm)
\t\t\t* 2467.0 MHz [12] (20.0 dBm) (no IR)
\t\t\t* 2484 MHz [14] (disabled)
\t\t\t* 5260 MHz [52] (20.0 dBm) (no IR, radar detection)
\tSupported TX frame types:
\t\t * IBSS: 0x00
"""


def test_modes_and_channels_are_read():
    channels = {2412: None, 2467: "country", 2484: "disabled", 5260: "radar"}
    expected = Abilities(driver="x", adhoc=False, mesh=True, channels=channels)
    assert read_abilities(LISTING, "x") == expected


def test_a_radio_without_an_interface_gets_a_free_name(tmp_path, monkeypatch):
    monkeypatch.setattr(card, "DEVICES", tmp_path)
    monkeypatch.setattr(card, "run", lambda *_: LISTING)
    with pytest.raises(UsageError, match="no wireless card"):
        card.choose_card(None)
    (tmp_path / "net/wlan0").mkdir(parents=True)
    (tmp_path / "ieee80211/phy2").mkdir(parents=True)
    (tmp_path / "ieee80211/phy2/macaddress").write_text("02:00:00:00:00:07\n")
    found = card.read_card(card.choose_card(None))
    assert (found.name, found.radio, found.has_interface) == ("wlan1", "phy2", False)
    for taken_or_wrong in ("wlan0", "../x"):
        with pytest.raises(UsageError):
            card.choose_card(taken_or_wrong)


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.setattr(supplicants, "PROCESSES", tmp_path)

    def process(line, pid="7", unit="other.service", user=0):
        (tmp_path / pid / "net").mkdir(parents=True)
        files = {
            "comm": line.split()[0] + "\n",
            "cmdline": line.replace(" ", "\0") + "\0",
            "status": f"Uid:\t{user}\t{user}\t{user}\n",
            "cgroup": f"0::/system.slice/{unit}\n",
            "net/dev": "    lo: 0\n wlan0: 0\n",
        }
        for name, text in files.items():
            (tmp_path / pid / name).write_text(text)

    return process


@pytest.mark.parametrize(
    ("line", "name", "found"),
    [
        ("iwd", "wlan0", True),
        ("iwd", "wlan1", False),
        ("iwd -i wlan*", "wlan0", True),
        ("iwd --nointerfaces=wlan1,wlan0", "wlan0", False),
        ("iwd -p phy1", "wlan0", False),
        ("wpa_supplicant -Bi wlan0", "wlan0", True),
        ("wpa_supplicant -u", "wlan0", False),
    ],
)
def test_only_a_program_that_drives_the_card_is_found(start, line, name, found):
    start(line)
    assert bool(supplicants.find_supplicants(name, "phy0")) == found


def test_an_iwd_that_has_yet_to_make_its_interface_is_found(start):
    start("iwd", unit="iwd.service")
    (found,) = supplicants.find_supplicants("wlan1", "phy1", bare=True)
    assert str(found.stop_step()) == "systemctl stop iwd.service"


def test_another_users_process_is_never_run_again(start):
    start("iwd", user=1000)
    assert supplicants.find_supplicants("wlan0", "phy0") == ()


def test_a_supplicant_is_started_again_outside_the_units_sandbox(start):
    start("wpa_supplicant -iwlan0")
    (found,) = supplicants.find_supplicants("wlan0", "phy0")
    assert found.start_step().command[0] == "wpa_supplicant"
    start("batsnode", pid="self", unit="batsnode-adhoc@wlan0.service")
    assert found.start_step().command[0] == "systemd-run"


def test_a_driver_that_picks_its_own_bssid_joins_with_a_warning(batsnode, tmp_path, monkeypatch):
    idle = card.Card(name="wlan0", mac="02:00:00:00:00:01", up=True, mode="managed", ssid="home")
    states = iter([idle, replace(idle, mode="IBSS", bssid="02:00:00:00:00:09")])
    monkeypatch.setattr(command, "choose_card", lambda _: "wlan0")
    monkeypatch.setattr(command, "read_card", lambda _: next(states))
    monkeypatch.setattr(command, "require_root", lambda _: None)
    monkeypatch.setattr(card, "ask", lambda *_: "Joined IBSS 02:00:00:00:00:09 (on wlan0)")
    monkeypatch.setattr(adhoc, "RECORDS", tmp_path)
    monkeypatch.setattr(adhoc, "perform", lambda _: None)
    outcome = batsnode("adhoc", "join")
    assert outcome.code == 0
    assert outcome.stderr.startswith("warning: wlan0 leaves its present Wi-Fi (home)")
    assert "may be split" in outcome.stderr
