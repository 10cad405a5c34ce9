from dataclasses import replace
from ipaddress import IPv4Interface

import pytest

from batsnode.daemon.interfaces import (
    Interface,
    choose_interface,
    describe_interface,
    guess_interface,
    list_interfaces,
)
from batsnode.errors import UsageError

WIRED = Interface("eth0", 2, True, True, 1500, IPv4Interface("192.0.2.7/24"))
MANAGED = replace(WIRED, name="wlan0", wireless=True)
ADHOC = replace(MANAGED, name="wlan1", adhoc=True)


@pytest.mark.parametrize(
    ("interfaces", "chosen"),
    [
        ([WIRED, MANAGED], MANAGED),
        ([MANAGED, ADHOC, WIRED], ADHOC),
        ([replace(ADHOC, up=False), MANAGED], MANAGED),
    ],
)
def test_the_one_radio_is_chosen_and_adhoc_preferred(interfaces, chosen):
    assert guess_interface(interfaces) == chosen


def test_a_wired_interface_is_listed_but_never_guessed():
    with pytest.raises(UsageError, match=r"--interface: eth0, wlan0 \(down\)$"):
        guess_interface([WIRED, replace(MANAGED, up=False)])


def test_two_equal_radios_are_not_guessed_between():
    with pytest.raises(UsageError, match=r"several .*: wlan1, wlan2$"):
        guess_interface([MANAGED, ADHOC, replace(ADHOC, name="wlan2")])


def test_loopback_stands_in_for_a_real_link():
    loopback = choose_interface("lo")
    assert (loopback.broadcast, loopback.mtu, loopback.wireless) == ("127.255.255.255", 1500, False)
    assert loopback.running
    assert loopback in list_interfaces()


@pytest.mark.parametrize("name", ["nosuch0", "", "lo\0x", "lo" + "o" * 40, "../lo", "\udcff"])
def test_an_unknown_interface_is_refused_with_the_known_ones(name):
    assert describe_interface(name) is None
    with pytest.raises(UsageError, match=r"no interface .*one of: .*lo"):
        choose_interface(name)


@pytest.mark.parametrize(
    ("change", "cure"),
    [
        ({"up": False}, "ip link set eth0 up"),
        ({"mtu": 576}, "mtu 1500"),
    ],
)
def test_each_obstacle_names_its_cure(change, cure):
    assert WIRED.obstacle() is None
    assert cure in replace(WIRED, **change).obstacle()
