"""The link unit takes a card from wpa_supplicant and from iwd, and gives it back."""

from pathlib import Path

from hosts import DESKTOP, LINK, unit, wait_for

run = DESKTOP.run

CONTROL = Path("/run/wpa_supplicant/wlan0")


def cards() -> list[Path]:
    return [path.parent for path in Path("/sys/class/net").glob("*/phy80211")]


def await_iwd() -> Path:
    """The interface that iwd makes, and names after the radio's number."""
    wait_for("iwd", lambda: unit("iwd", "ActiveState") == "active")
    wait_for("its station", lambda: "station" in run("iwctl device list", None))
    (card,) = cards()
    return card


def wpa_supplicant_comes_back_with_its_control_group() -> None:
    Path("/etc/supplicant.conf").write_text(f"ctrl_interface=DIR={CONTROL.parent} GROUP=netdev\n")
    run("wpa_supplicant -B -i wlan0 -c /etc/supplicant.conf")
    run(f"systemctl start {LINK}")
    assert DESKTOP.in_cell()
    assert not CONTROL.exists()
    run(f"systemctl stop {LINK}")
    wait_for("wpa_supplicant", lambda: "PONG" in run("wpa_cli -i wlan0 ping", None))
    assert CONTROL.group() == "netdev"
    run("wpa_cli -i wlan0 terminate")
    wait_for("its end", lambda: not CONTROL.exists())


def iwd_gives_up_the_card_and_gets_it_back() -> None:
    run("systemctl start iwd")
    card = await_iwd()
    index, link = (card / "ifindex").read_text(), f"batsnode-adhoc@{card.name}"
    run(f"systemctl start {link}")
    assert "Joined IBSS" in run(f"iw dev {card.name} link")
    assert unit("iwd", "ActiveState") == "inactive"
    assert (card / "ifindex").read_text() != index
    run(f"systemctl stop {link}")
    assert await_iwd() == card
    assert unit(link, "ActiveState") == "inactive"


def a_radio_that_iwd_left_bare_gets_an_interface() -> None:
    run("systemctl stop iwd")
    wait_for("its interface to go", lambda: not cards())
    run("batsnode adhoc join")
    assert DESKTOP.in_cell()


CHECKS = [
    wpa_supplicant_comes_back_with_its_control_group,
    iwd_gives_up_the_card_and_gets_it_back,
    a_radio_that_iwd_left_bare_gets_an_interface,
]
