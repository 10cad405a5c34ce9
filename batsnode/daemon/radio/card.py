"""What a wireless card is doing now, and who else drives it. Nothing here changes anything."""

import itertools
import json
import re
from dataclasses import dataclass, field
from pathlib import Path

from batsnode.daemon.commands import ask, run
from batsnode.daemon.radio.abilities import Abilities, read_abilities
from batsnode.daemon.radio.supplicants import Supplicant, find_supplicants
from batsnode.errors import UsageError

DEVICES = Path("/sys/class")
ADHOC_MODE, MESH_MODE = "IBSS", "mesh point"


@dataclass(frozen=True, kw_only=True)
class Card:
    name: str
    mac: str
    up: bool
    mode: str
    """As iw names it: IBSS, managed, AP, monitor, mesh point."""
    radio: str = "phy0"
    has_interface: bool = True
    """False for a radio that iwd has left with none. `name` is then for the one to make."""
    abilities: Abilities = field(default_factory=Abilities)
    blocked: bool = False
    ssid: str | None = None
    frequency: int | None = None
    bssid: str | None = None
    """Of the ad-hoc cell that it is in."""
    power_save: bool = False
    static_addresses: tuple[str, ...] = ()
    network_manager: bool = False
    supplicants: tuple[Supplicant, ...] = ()


def wireless_names() -> list[str]:
    return sorted(path.parent.name for path in DEVICES.glob("net/*/phy80211"))


def bare_radios() -> list[str]:
    """The radios that have no interface."""
    used = set(map(_radio_of, wireless_names()))
    return sorted(path.name for path in DEVICES.glob("ieee80211/*") if path.name not in used)


def choose_card(name: str | None) -> str:
    """The named card, or the only one. Unlike a node's interface, it may be down or yet to make."""
    names = wireless_names()
    if name in names:
        return name
    if name is None and len(names) == 1:
        return names[0]
    if bare_radios() and (name or not names):
        candidates = [name] if name else (f"wlan{number}" for number in itertools.count())
        for candidate in candidates:
            if is_interface_name(candidate) and not (DEVICES / "net" / candidate).exists():
                return candidate
    if not names:
        raise UsageError("this host has no wireless card: plug one in, or load its driver")
    cause = "there are several wireless cards" if name is None else f"{name!r} is no wireless card"
    raise UsageError(f"{cause}: choose one of {', '.join(names)} with --interface")


def is_interface_name(name: str) -> bool:
    return re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,14}", name) is not None


def read_card(name: str) -> Card:
    if name not in wireless_names() and (bare := bare_radios()):
        return Card(
            name=name,
            mac=(DEVICES / "ieee80211" / bare[0] / "macaddress").read_text().strip(),
            up=False,
            mode="managed",
            radio=bare[0],
            has_interface=False,
            abilities=_abilities(bare[0]),
            blocked=_is_blocked(bare[0]),
            supplicants=find_supplicants(name, bare[0], bare=True),
        )
    info, radio = run("iw", "dev", name, "info"), _radio_of(name)
    (link,) = json.loads(run("ip", "-json", "address", "show", "dev", name))
    return Card(
        name=name,
        mac=link["address"],
        up="UP" in link["flags"],
        mode=_mode(info),
        radio=radio,
        abilities=_abilities(radio),
        blocked=_is_blocked(radio),
        ssid=_find(r"^\s*ssid (.+)", info),
        frequency=_frequency(info),
        bssid=joined_bssid(name),
        power_save="Power save: on" in ask("iw", "dev", name, "get", "power_save"),
        static_addresses=tuple(
            f"{address['local']}/{address['prefixlen']}"
            for address in link["addr_info"]
            if address["family"] == "inet" and not address.get("dynamic")
        ),
        network_manager=_managed_by_network_manager(name),
        supplicants=find_supplicants(name, radio),
    )


def joined_bssid(name: str) -> str | None:
    return _find(r"^Joined IBSS ([0-9a-f:]{17})", ask("iw", "dev", name, "link"))


def is_in_cell(name: str, mesh: bool) -> bool:
    """A mesh has no BSSID, but a mesh point has a channel only while it is in one."""
    if not mesh:
        return joined_bssid(name) is not None
    info = ask("iw", "dev", name, "info")
    return _mode(info) == MESH_MODE and _frequency(info) is not None


def _find(pattern: str, text: str) -> str | None:
    match = re.search(pattern, text, re.MULTILINE)
    return match[1] if match else None


def _mode(info: str) -> str:
    return _find(r"^\s*type (.+)", info) or "unknown"


def _frequency(info: str) -> int | None:
    digits = _find(r"^\s*channel \d+ \((\d+)", info)
    return int(digits) if digits else None


def _radio_of(name: str) -> str:
    return (DEVICES / "net" / name / "phy80211").resolve().name


def _abilities(radio: str) -> Abilities:
    driver = DEVICES / "ieee80211" / radio / "device/driver"
    listing = run("iw", "phy", radio, "info")
    return read_abilities(listing, driver.resolve().name if driver.exists() else "")


def _is_blocked(radio: str) -> bool:
    switches = (DEVICES / "ieee80211" / radio).glob("rfkill*/state")
    return any(state.read_text().strip() != "1" for state in switches)


def _managed_by_network_manager(name: str) -> bool:
    state = ask("nmcli", "--get-values", "GENERAL.STATE", "device", "show", name)
    return bool(state.strip()) and "unmanaged" not in state
