"""Plans and their undoing. scripts/check-radios runs them on the kernel's 802.11 stack."""

import ipaddress
from dataclasses import replace

import pytest

from batsnode.daemon.commands import CommandError
from batsnode.daemon.diagnosis.wireless import check_card
from batsnode.daemon.radio import adhoc, keeper, plan
from batsnode.daemon.radio.abilities import Abilities
from batsnode.daemon.radio.card import Card
from batsnode.daemon.radio.cell import describe_cell
from batsnode.daemon.radio.supplicants import Supplicant
from batsnode.errors import UsageError

IDLE = Card(name="wlan0", mac="02:00:00:00:00:01", up=False, mode="managed")
LAPTOP = replace(IDLE, up=True, ssid="office", network_manager=True, power_save=True)
CELL = describe_cell(IDLE.mac)
JOINED = replace(IDLE, up=True, mode="IBSS", ssid=CELL.ssid, bssid=CELL.bssid, frequency=2412)
MESH = replace(CELL, mesh=True)
ONLY_MESH = replace(IDLE, abilities=Abilities(adhoc=False, mesh=True))
MESHED = replace(ONLY_MESH, up=True, mode="mesh point", frequency=2412)
IWD = Supplicant(pid=7, command=("/usr/libexec/iwd",), unit="iwd.service", program="iwd")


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
        {"bssid": "02:00:00:00:00:01", "mesh": True},
        {"address": "192.168.77.2"},
        {"address": "192.168.77.255/24"},
        {"address": "fe80::1/64"},
    ],
)
def test_impossible_cells_are_refused(choice):
    with pytest.raises(UsageError):
        describe_cell(IDLE.mac, **choice)


def test_the_card_is_released_first_and_handed_back_last():
    joining = lines(plan.join_steps(LAPTOP, CELL))
    assert joining[0] == "nmcli device set wlan0 managed no"
    place = f"batsnode 2412 fixed-freq {CELL.bssid}"
    assert f"iw dev wlan0 ibss join {place} basic-rates 24 mcast-rate 24" in joining
    assert lines(plan.leave_steps(LAPTOP))[-1] == "nmcli device set wlan0 managed yes"
    assert "nmcli" not in str(lines(plan.join_steps(IDLE, CELL) + plan.leave_steps(IDLE)))


def test_a_supplicants_service_is_stopped_and_started_again():
    unit = "wpa_supplicant@wlan0.service"
    card = replace(IDLE, supplicants=(Supplicant(pid=7, command=("wpa_supplicant",), unit=unit),))
    assert lines(plan.join_steps(card, CELL))[0] == f"systemctl stop {unit}"
    assert lines(plan.leave_steps(card))[-1] == f"systemctl start --no-block {unit}"


def test_iwd_is_stopped_its_interface_made_anew_and_iwd_started_again():
    card = replace(IDLE, radio="phy3", supplicants=(IWD,))
    making = "iw phy phy3 interface add wlan0 type managed || true"
    assert lines(plan.join_steps(card, CELL))[:2] == ["systemctl stop iwd.service", making]
    assert (
        lines(plan.join_steps(replace(card, supplicants=(), has_interface=False), CELL))[0]
        == making
    )
    for steps in (plan.leave_steps(card), plan.unplugged_steps(card)):
        assert lines(steps)[-1] == "systemctl start --no-block iwd.service"


def test_a_mesh_does_not_repeat_broadcasts():
    (joining,) = (line for line in lines(plan.join_steps(ONLY_MESH, MESH)) if "mesh join" in line)
    assert "mcast-rate 24 mesh_fwding=0" in joining
    assert "--mesh" in MESH.options()


@pytest.mark.parametrize(
    ("card", "cell", "cure"),
    [
        (replace(IDLE, blocked=True), CELL, "rfkill"),
        (replace(IDLE, abilities=Abilities(adhoc=False)), CELL, "access point"),
        (ONLY_MESH, CELL, "with --mesh"),
        (IDLE, MESH, "without --mesh"),
    ],
)
def test_a_card_that_cannot_join_is_not_touched(performed, card, cell, cure):
    with pytest.raises(UsageError, match=cure):
        adhoc.join(card, cell, print)
    assert (performed, adhoc.read_membership("wlan0")) == ([], None)


@pytest.mark.parametrize(
    ("channel", "why"), [(52, "DFS"), (36, "iw reg set"), (13, "disabled"), (149, "not one")]
)
def test_a_closed_channel_is_refused_with_the_open_ones(channel, why):
    channels = {2412: None, 2437: None, 2472: "disabled", 5180: "country", 5260: "radar"}
    card = replace(IDLE, abilities=Abilities(channels=channels))
    with pytest.raises(UsageError, match=rf"{why}.*\(1, 6\)"):
        plan.join_steps(card, replace(CELL, channel=channel))


def test_the_warning_names_the_network_and_the_way_back():
    warning = plan.departure_warning(LAPTOP)
    assert "(office)" in warning
    assert "adhoc leave" in warning


@pytest.fixture
def performed(tmp_path, monkeypatch):
    steps = []
    monkeypatch.setattr(adhoc, "RECORDS", tmp_path)
    monkeypatch.setattr(adhoc, "perform", steps.append)
    monkeypatch.setattr(adhoc, "is_in_cell", lambda *_: True)
    monkeypatch.setattr(adhoc, "wireless_names", lambda: ["wlan0"])
    monkeypatch.setattr(adhoc.time, "sleep", lambda _: None)
    return steps


def test_a_record_of_release_1_is_read(performed, tmp_path):
    (tmp_path / "wlan0.json").write_text("""{"version": 1,
        "cell": {"ssid": "x", "channel": 6, "bssid": "02:00:00:00:00:09", "broadcast_rate": 24.0,
            "address": "169.254.1.2/16"},
        "before": {"name": "wlan0", "mac": "", "up": true, "mode": "managed", "can_join": true,
            "supplicants": [{"pid": 7, "command": ["wpa_supplicant", "-iwlan0"],
                "unit": null}]}}""")
    record = adhoc.read_membership("wlan0")
    assert not record.cell.mesh
    assert lines(plan.leave_steps(record.before))[-1] == "wpa_supplicant -iwlan0 -B"


def test_a_second_join_remembers_the_state_before_the_first(performed):
    adhoc.join(LAPTOP, CELL, print)
    adhoc.join(JOINED, replace(CELL, channel=6), print)
    record = adhoc.read_membership("wlan0")
    assert (record.before, record.cell.channel) == (LAPTOP, 6)


def test_a_join_that_does_not_take_is_undone(performed, monkeypatch):
    monkeypatch.setattr(adhoc, "is_in_cell", lambda *_: False)
    with pytest.raises(CommandError, match="back as it was"):
        adhoc.join(LAPTOP, CELL, print)
    undoing = plan.leave_steps(LAPTOP)
    assert performed[-len(undoing) :] == undoing
    assert adhoc.read_membership("wlan0") is None


class Kernel:
    """One card, which is in the cell from the join command until the test drops it."""

    def __init__(self, monkeypatch):
        self.card, self.in_cell, self.refuses, self.joins = LAPTOP, False, False, 0
        monkeypatch.setattr(adhoc, "perform", self.perform)
        monkeypatch.setattr(keeper, "choose_card", lambda name: name)
        monkeypatch.setattr(keeper, "read_card", lambda _: self.card)
        for module in (adhoc, keeper):
            monkeypatch.setattr(module, "is_in_cell", lambda *_: self.in_cell)
        self.keeper = keeper.Keeper("wlan0", lambda _: CELL, print)

    def perform(self, step):
        if "join" in step.command:
            if self.refuses:
                raise CommandError("busy")
            self.card, self.in_cell, self.joins = JOINED, True, self.joins + 1


@pytest.fixture
def kernel(performed, monkeypatch):
    return Kernel(monkeypatch)


def test_the_keeper_waits_out_rfkill_rejoins_and_ends_after_a_leave(kernel):
    kernel.keeper.turn(), kernel.keeper.turn()
    assert kernel.joins == 1
    kernel.card, kernel.in_cell = replace(JOINED, blocked=True), False
    assert kernel.keeper.turn()
    assert (kernel.joins, "switched off" in kernel.keeper.state) == (1, True)
    kernel.card = JOINED
    kernel.keeper.turn()
    assert (kernel.joins, "is in the cell" in kernel.keeper.state) == (2, True)
    assert adhoc.read_membership("wlan0").before == LAPTOP
    adhoc.leave(LAPTOP, print)
    assert kernel.keeper.turn() is None


def test_the_keeper_backs_off_while_a_rejoin_fails(kernel):
    adhoc.join(LAPTOP, CELL, print)
    kernel.keeper.turn()
    assert kernel.joins == 1
    kernel.in_cell, kernel.refuses = False, True
    assert [kernel.keeper.turn() for _ in range(6)] == [4, 8, 16, 32, 60, 60]
    kernel.refuses = False
    assert (kernel.keeper.turn(), kernel.in_cell) == (2, True)


@pytest.mark.parametrize(
    ("card", "ways", "cure"),
    [
        (IDLE, "an access point, ad-hoc (`adhoc join`)", "--interface wlan0`"),
        (ONLY_MESH, "an access point, 802.11s (`adhoc join --mesh`)", "--mesh`"),
        (replace(IDLE, abilities=Abilities(adhoc=False)), "only an access point", "access point"),
    ],
)
def test_doctor_says_which_ways_a_card_can_take(card, ways, cure):
    findings = {finding.check: finding for finding in check_card(card, None)}
    assert findings["card"].detail.endswith(ways)
    assert findings["mode"].cure.endswith(cure)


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
        (replace(JOINED, bssid="02:00:00:00:00:09"), CELL, {"cell": "warning"}),
        (replace(JOINED, supplicants=(IWD,)), CELL, {"control": "warning"}),
        (replace(JOINED, abilities=Abilities(driver="rtw_8822ce")), CELL, {"driver": "warning"}),
        (replace(JOINED, abilities=Abilities(driver="rtw89_8852be")), CELL, {}),
        (MESHED, MESH, {}),
        (replace(MESHED, frequency=None), MESH, {"cell": "problem"}),
        (LAPTOP, None, {"power saving": "warning"}),
        (IDLE, None, {"mode": "problem", "cell": "problem"}),
    ],
)
def test_doctor_judges_the_card(card, cell, faults):
    findings = [finding for finding in check_card(card, cell) if finding.status != "ok"]
    assert {finding.check: finding.status for finding in findings} == faults
    assert all(finding.cure for finding in findings)
