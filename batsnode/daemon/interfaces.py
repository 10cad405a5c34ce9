"""Describes the host's network interfaces and chooses the one to broadcast on.

Everything is asked of the kernel by ioctl, which answers for this process's own network namespace
(/sys may show another's) and needs neither privileges nor a netlink socket.
"""

import array
import fcntl
import os
import socket
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Interface
from pathlib import Path

from batsnode.errors import UsageError
from batsnode.protocol.limits import MIN_MTU

_SIOCGIFFLAGS, _SIOCGIFADDR, _SIOCGIFNETMASK, _SIOCGIFMTU = 0x8913, 0x8915, 0x891B, 0x8921
_SIOCGIFCONF, _SIOCGIWNAME, _SIOCGIWMODE = 0x8912, 0x8B01, 0x8B07
_SIOCGIFHWADDR, _SIOCETHTOOL, _ETHTOOL_GLINK = 0x8927, 0x8946, 0x0A
_IFF_UP, _IFF_LOOPBACK, _IFF_RUNNING = 0x1, 0x8, 0x40
_IW_MODES_OF_CELLS = (0, 1)
"""Ad-hoc is 1. The wireless extensions have no word for a mesh point, and call it automatic."""
_NAME_BYTES = 16
_REQUEST_BYTES = struct.calcsize(f"{_NAME_BYTES}sLLHBBB0L")
_MOST_ADDRESSES = 1024

LOOPBACK_MTU = 1500
"""Loopback stands in for a real link, so its 64 KiB frames are not used."""


@dataclass(frozen=True)
class Interface:
    name: str
    index: int
    up: bool
    """Switched on. A radio can be up before it has joined a cell."""
    running: bool
    """Up, and with a carrier."""
    mtu: int
    address: IPv4Interface | None
    """Its first IPv4 address, with the subnet. A node needs none."""
    loopback: bool = False
    wireless: bool = False
    adhoc: bool = False
    """In a mode for cells without an access point: ad-hoc or 802.11s."""
    mac: str = ""

    @property
    def broadcast(self) -> str:
        """Where frames go. Every host on the link takes 255.255.255.255, whatever its addresses."""
        return "127.255.255.255" if self.loopback else "255.255.255.255"

    @property
    def shown_address(self) -> str:
        return str(self.address or "no address")

    def obstacle(self) -> str | None:
        """Why no node can broadcast here, with the cure."""
        name = self.name
        if not self.up:
            return f"interface {name} is down; bring it up with 'ip link set {name} up'"
        if self.mtu < MIN_MTU:
            return (
                f"the MTU of interface {name} is {self.mtu}, below the {MIN_MTU} that batsnode "
                f"needs; raise it with 'ip link set {name} mtu 1500'"
            )
        return None


def describe_interface(name: str, *, ask_radio: bool = True) -> Interface | None:
    """The interface as it is now, or None if there is none of that name.

    Without `ask_radio` it leaves the wireless extensions alone, whose use some kernels log.
    """
    name = name.partition(":")[0]  # An alias such as wlan0:1 is an address of wlan0.
    encoded = os.fsencode(name)
    if not 0 < len(encoded) < _NAME_BYTES or b"\0" in encoded:
        return None
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:

        def ask(request: int, pointer: int = 0, label: bytes = encoded) -> bytes | None:
            question = struct.pack(f"{_NAME_BYTES}sP24x", label, pointer)
            try:
                return fcntl.ioctl(handle, request, question)[_NAME_BYTES:]
            except OSError:
                return None

        flag_bytes, mtu = ask(_SIOCGIFFLAGS), ask(_SIOCGIFMTU)
        label = _first_label(handle, encoded)
        host, mask = ask(_SIOCGIFADDR, label=label), ask(_SIOCGIFNETMASK, label=label)
        # The wireless extensions are optional in a kernel, so /sys gets a say too.
        wireless = ask_radio and ask(_SIOCGIWNAME) is not None
        wireless = wireless or os.access(f"/sys/class/net/{name}/phy80211", os.F_OK)
        mode = ask(_SIOCGIWMODE) if ask_radio else None
        hardware = ask(_SIOCGIFHWADDR)
        # A supplicant can leave a radio "dormant": it lacks IFF_RUNNING but carries frames.
        carrier = array.array("I", (_ETHTOOL_GLINK, 0))
        ask(_SIOCETHTOOL, carrier.buffer_info()[0])
    try:
        index = socket.if_nametoindex(name)
    except OSError:
        return None
    if flag_bytes is None or mtu is None:
        return None
    flags = struct.unpack_from("H", flag_bytes)[0]
    loopback = bool(flags & _IFF_LOOPBACK)
    largest = struct.unpack_from("i", mtu)[0]
    return Interface(
        name=name,
        index=index,
        up=bool(flags & _IFF_UP),
        running=bool(flags & _IFF_UP and (flags & _IFF_RUNNING or carrier[1])),
        mtu=min(largest, LOOPBACK_MTU) if loopback else largest,
        address=IPv4Interface((host[4:8], socket.inet_ntoa(mask[4:8]))) if host and mask else None,
        loopback=loopback,
        wireless=wireless,
        adhoc=mode is not None and struct.unpack_from("I", mode)[0] in _IW_MODES_OF_CELLS,
        mac=hardware[2:8].hex(":") if hardware else "",
    )


def _first_label(handle: socket.socket, device: bytes) -> bytes:
    """The name under which the device's first address is kept, which may be an alias."""
    table = array.array("B", bytes(_MOST_ADDRESSES * _REQUEST_BYTES))
    try:
        answer = fcntl.ioctl(
            handle, _SIOCGIFCONF, struct.pack("iP", len(table), table.buffer_info()[0])
        )
    except OSError:
        return device
    for at in range(0, struct.unpack("iP", answer)[0], _REQUEST_BYTES):
        label = table[at : at + _NAME_BYTES].tobytes().partition(b"\0")[0]
        if label.partition(b":")[0] == device:
            return label
    return device


def list_interfaces() -> list[Interface]:
    lines = Path("/proc/self/net/dev").read_bytes().splitlines()[2:]
    names = (os.fsdecode(line.partition(b":")[0].strip()) for line in lines)
    return [found for name in names if (found := describe_interface(name))]


def guess_interface(interfaces: Sequence[Interface]) -> Interface:
    """The one wireless interface that is up, ad-hoc preferred. A wired one is never guessed."""
    radios = [each for each in interfaces if each.wireless and each.up]
    best = [each for each in radios if each.adhoc] or radios
    if len(best) == 1:
        return best[0]
    if best:
        raise UsageError(
            f"several wireless interfaces are up; choose one with --interface: {_listed(best)}"
        )
    raise UsageError(
        "no wireless interface is up; join a cell with 'batsnode adhoc join', "
        f"or choose one with --interface: {_listed(interfaces)}"
    )


def find_interface(name: str | None) -> Interface:
    """The named or guessed interface, in whatever state it is."""
    if name is None:
        return guess_interface(list_interfaces())
    found = describe_interface(name)
    if found is None:
        raise UsageError(
            f"there is no interface {name!r}; choose one of: {_listed(list_interfaces())}"
        )
    return found


def choose_interface(name: str | None) -> Interface:
    """The named or guessed interface, ready to broadcast on. Raises `UsageError` otherwise."""
    interface = find_interface(name)
    if obstacle := interface.obstacle():
        raise UsageError(obstacle)
    return interface


def _listed(interfaces: Sequence[Interface]) -> str:
    return ", ".join(each.name if each.up else f"{each.name} (down)" for each in interfaces)
