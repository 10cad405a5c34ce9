"""Plans and their undoing. scripts/check-radios runs them on the kernel's 802.11 stack."""

import ipaddress
from dataclasses import replace

import pytest

from batsnode.daemon.commands import CommandError
from batsnode.daemon.diagnosis.checks import check_card
from batsnode.daemon.radio import adhoc
from batsnode.daemon.radio.card import Card, Supplicant
from batsnode.daemon.radio.cell import describe_cell
from batsnode.errors import UsageError

IDLE = Card(name="wlan0", mac="02:00:00:00:00:01", up=False, mode="managed")
LAPTOP = replace(IDLE, up=True, ssid="office", network_manager=True, power_save=True)
CELL = describe_cell(IDLE.mac)
JOINED = replace(IDLE, up=True, mode="IBSS", ssid=CELL.ssid, bssid=CELL.bssid, frequency=2412)


def lines(steps):
    return [str(step) for step in steps]


def test_hosts_agree_on_the_cell_and_differ_in_address():
    other = describe_cell("02:00:00:00:00:02")
    assert replace(other, address=CELL.address) == CELL
    mine, theirs = (ipaddress.ip_interface(cell.address) for cell in (CELL, other))
    assert mine != theirs
    assert mine.network == theirs.network
    assert describe_cell(IDLE.mac, ssid="other").bssid != CELL.bssid


@pytest.mark.parametrize(("channel", "frequency"), [(1, 2412), (13, 2472), (36, 5180), (165, 5825)])
def test_channels_have_their_frequencies(channel, frequency):
    assert describe_cell(IDLE.mac, channel=channel).frequency == frequency


@pytest.mark.parametrize(
    "choice",
    [
        {"ssid": ""},
        {"ssid": "two words"},
        {"ssid": "x" * 33},
        {"channel": 37},
        {"broadcast_rate": 7},
        {"broadcast_rate": 11, "channel": 36},
        {"bssid": "01:00:00:00:00:01"},
        {"bssid": "02:00"},
        {"address": "192.168.77.2"},
        {"address": "192.168.77.255/24"},
        {"address": "fe80::1/64"},
    ],
)
def test_impossible_cells_are_refused(choice):
    with pytest.raises(UsageError):
        describe_cell(IDLE.mac, **choice)


def test_the_card_is_released_first_and_handed_back_last():
    joining = lines(adhoc.join_steps(LAPTOP, CELL))
    assert joining[0] == "nmcli device set wlan0 managed no"
    assert f"iw dev wlan0 ibss join batsnode 2412 fixed-freq {CELL.bssid} mcast-rate 24" in joining
    assert lines(adhoc.leave_steps(LAPTOP))[-1] == "nmcli device set wlan0 managed yes"
    assert "nmcli" not in str(lines(adhoc.join_steps(IDLE, CELL) + adhoc.leave_steps(IDLE)))


def test_a_supplicants_service_is_stopped_and_started_again():
    unit = "wpa_supplicant@wlan0.service"
    card = replace(IDLE, supplicants=(Supplicant(pid=7, command=("wpa_supplicant",), unit=unit),))
    assert lines(adhoc.join_steps(card, CELL))[0] == f"systemctl stop {unit}"
    assert lines(adhoc.leave_steps(card))[-1] == f"systemctl start --no-block {unit}"


@pytest.mark.parametrize(
    ("fault", "cure"), [({"blocked": True}, "rfkill"), ({"can_join": False}, "another card")]
)
def test_a_card_that_cannot_join_is_not_touched(fault, cure):
    with pytest.raises(UsageError, match=cure):
        adhoc.join_steps(replace(IDLE, **fault), CELL)


@pytest.fixture
def performed(tmp_path, monkeypatch):
    steps = []
    monkeypatch.setattr(adhoc, "RECORDS", tmp_path / "records")
    monkeypatch.setattr(adhoc, "perform", steps.append)
    monkeypatch.setattr(adhoc, "joined_bssid", lambda _: CELL.bssid)
    monkeypatch.setattr(adhoc.time, "sleep", lambda _: None)
    return steps


def test_a_second_join_remembers_the_state_before_the_first(performed):
    adhoc.join(LAPTOP, CELL, print)
    adhoc.join(JOINED, replace(CELL, channel=6), print)
    record = adhoc.read_membership("wlan0")
    assert (record.before, record.cell.channel) == (LAPTOP, 6)


def test_a_join_that_does_not_take_is_undone(performed):
    with pytest.raises(CommandError, match="back as it was"):
        adhoc.join(LAPTOP, replace(CELL, bssid="02:00:00:00:00:09"), print)
    undoing = adhoc.leave_steps(LAPTOP)
    assert performed[-len(undoing) :] == undoing
    assert adhoc.read_membership("wlan0") is None


@pytest.mark.parametrize(
    ("card", "cell", "faults"),
    [
        (JOINED, CELL, {}),
        (JOINED, None, {"cell": "warning"}),
        (replace(JOINED, frequency=2437), CELL, {"cell": "warning"}),
        (replace(JOINED, bssid=None), CELL, {"cell": "problem"}),
        (replace(JOINED, power_save=True), CELL, {"power saving": "warning"}),
        (replace(JOINED, network_manager=True), CELL, {"control": "warning"}),
        (replace(JOINED, blocked=True), CELL, {"radio": "problem"}),
        (LAPTOP, None, {"mode": "warning"}),
        (IDLE, None, {"mode": "problem", "cell": "problem"}),
    ],
)
def test_doctor_judges_the_card(card, cell, faults):
    findings = [finding for finding in check_card(card, cell) if finding.status != "ok"]
    assert {finding.check: finding.status for finding in findings} == faults
    assert all(finding.cure for finding in findings)
