"""Which senders the kernel's reverse path filter, rp_filter, lets an interface hear.

It drops an IPv4 frame unless there is a route back to the sender: by the same interface if it is
strict (1), and by any if it is loose (2). Only the main routing table is looked at here.
"""

import sys
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

from batsnode.daemon.interfaces import Interface

_STRICT = 1


@dataclass(frozen=True)
class ReversePathFilter:
    interface: str
    mode: int
    heard: tuple[IPv4Network, ...]
    """The networks that this interface has routes to."""

    def __str__(self) -> str:
        networks = ", ".join(map(str, self.heard[:4])) + " and others" * (len(self.heard) > 4)
        senders = f"from outside {networks}" if self.heard else "from other hosts"
        return f"rp_filter is {self.mode}, so {self.interface} drops frames {senders}"

    @property
    def cure(self) -> str:
        # The larger of the two values counts. With slashes, a name may hold a dot.
        switches = " ".join(f"net/ipv4/conf/{each}/rp_filter=0" for each in ("all", self.interface))
        return f"run `sudo sysctl -w {switches}`"


def find_filter(interface: Interface) -> ReversePathFilter | None:
    """None if the interface hears senders of any address."""
    settings = Path("/proc/sys/net/ipv4/conf")
    try:
        mode = max(int((settings / of / "rp_filter").read_text()) for of in ("all", interface.name))
        table = Path("/proc/self/net/route").read_text(errors="surrogateescape")
    except OSError:
        return None
    if not mode or interface.loopback:
        return None
    routes = [
        (row[0], IPv4Network((_address(row[1]), str(_address(row[7])))))
        for row in map(str.split, table.splitlines()[1:])
    ]
    own = [network for device, network in routes if device == interface.name]
    # Without an address of its own, an interface is strict even in the loose mode.
    usable = own if mode == _STRICT or not interface.address else [net for _, net in routes]
    if any(network.prefixlen == 0 for network in usable):
        return None
    return ReversePathFilter(interface.name, mode, tuple(own))


def _address(digits: str) -> IPv4Address:
    return IPv4Address(int(digits, 16).to_bytes(4, sys.byteorder))
