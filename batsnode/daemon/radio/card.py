"""What a wireless card is doing now, and who else drives it. Nothing here changes anything."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from batsnode.daemon.commands import ask, run
from batsnode.errors import UsageError

_INTERFACES = Path("/sys/class/net")


@dataclass(frozen=True, kw_only=True)
class Supplicant:
    """A wpa_supplicant that was started for one card."""

    pid: int
    command: tuple[str, ...]
    unit: str | None
    """The systemd service that runs it for this card alone."""


@dataclass(frozen=True, kw_only=True)
class Card:
    name: str
    mac: str
    up: bool
    mode: str
    """As iw names it: IBSS, managed, AP, monitor, mesh point."""
    can_join: bool = True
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
    return sorted(path.parent.name for path in _INTERFACES.glob("*/phy80211"))


def choose_card(name: str | None) -> str:
    """The named card, or the only one. Unlike a node's interface, it may be down."""
    names = wireless_names()
    if name in names:
        return name
    if not names:
        raise UsageError("this host has no wireless card: plug one in, or load its driver")
    if name is None and len(names) == 1:
        return names[0]
    cause = "there are several wireless cards" if name is None else f"{name!r} is no wireless card"
    raise UsageError(f"{cause}: choose one of {', '.join(names)} with --interface")


def read_card(name: str) -> Card:
    info = run("iw", "dev", name, "info")
    (link,) = json.loads(run("ip", "-json", "address", "show", "dev", name))
    frequency = _find(r"^\s*channel \d+ \((\d+)", info)
    radio = "phy#" + (_find(r"^\s*wiphy (\d+)", info) or "0")
    return Card(
        name=name,
        mac=link["address"],
        up="UP" in link["flags"],
        mode=_find(r"^\s*type (.+)", info) or "unknown",
        can_join=_find(r"^\s*\* (IBSS)$", run("iw", radio, "info")) is not None,
        blocked=_is_blocked(name),
        ssid=_find(r"^\s*ssid (.+)", info),
        frequency=int(frequency) if frequency else None,
        bssid=joined_bssid(name),
        power_save="Power save: on" in ask("iw", "dev", name, "get", "power_save"),
        static_addresses=tuple(
            f"{address['local']}/{address['prefixlen']}"
            for address in link["addr_info"]
            if address["family"] == "inet" and not address.get("dynamic")
        ),
        network_manager=_managed_by_network_manager(name),
        supplicants=_supplicants(name),
    )


def joined_bssid(name: str) -> str | None:
    return _find(r"^Joined IBSS ([0-9a-f:]{17})", ask("iw", "dev", name, "link"))


def _find(pattern: str, text: str) -> str | None:
    match = re.search(pattern, text, re.MULTILINE)
    return match[1] if match else None


def _is_blocked(name: str) -> bool:
    switches = (_INTERFACES / name / "phy80211").glob("rfkill*/state")
    return any(state.read_text().strip() != "1" for state in switches)


def _managed_by_network_manager(name: str) -> bool:
    state = ask("nmcli", "--get-values", "GENERAL.STATE", "device", "show", name)
    return bool(state.strip()) and "unmanaged" not in state


def _supplicants(name: str) -> tuple[Supplicant, ...]:
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # It ended meanwhile.
            if (process / "comm").read_bytes() != b"wpa_supplicant\n":
                continue
            # Leaving the cell runs this command again as root, so it must be root's own.
            if not re.search(r"^Uid:\s+0\s+0\s", (process / "status").read_text(), re.MULTILINE):
                continue
            command = (process / "cmdline").read_text(errors="replace").split("\0")[:-1]
            if re.search(rf"\s-[A-Za-z]*i\s?{re.escape(name)}(\s|$)", " ".join(command)):
                groups = (process / "cgroup").read_text()
                unit = _find(rf"/([^/]*wpa[^/]*{re.escape(name)}\.service)$", groups)
                found.append(Supplicant(pid=int(process.name), command=tuple(command), unit=unit))
    return tuple(found)
