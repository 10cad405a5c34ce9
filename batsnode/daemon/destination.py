"""Where a node's frames go: to every host on the link, or to a multicast group."""

from dataclasses import dataclass
from pathlib import Path

from batsnode.daemon.interfaces import Interface
from batsnode.protocol.limits import MIN_MTU
from batsnode.settings import NodeSettings

_IPV6_EXTRA_HEADER_BYTES = 20


@dataclass(frozen=True)
class Destination:
    port: int
    group: str | None = None
    ttl: int = 1

    @classmethod
    def of(cls, settings: NodeSettings) -> "Destination":
        return cls(settings.port, settings.group, settings.ttl or 1)

    @property
    def ipv6(self) -> bool:
        return ":" in (self.group or "")

    def address(self, interface: Interface) -> str:
        return self.group or interface.broadcast

    def usable_mtu(self, interface: Interface) -> int:
        """The MTU to size frames for. The core reckons with an IPv4 header."""
        return interface.mtu - _IPV6_EXTRA_HEADER_BYTES * self.ipv6

    def obstacle(self, interface: Interface) -> str | None:
        """Why this interface cannot reach the group, with the cure."""
        name = interface.name
        if not self.ipv6:
            # Hosts take frames from 0.0.0.0 only if no router would pass them on.
            if interface.address or not self.group or self.group.startswith("224.0.0."):
                return None
            return (
                f"interface {name} has no IPv4 address, which the group {self.group} needs; "
                f"leave --group out, or run 'ip address add 10.77.0.1/24 dev {name}'"
            )
        if interface.loopback:
            return f"{name} carries no IPv6 multicast; use an IPv4 group such as 239.255.77.1"
        if self.usable_mtu(interface) < MIN_MTU:
            return (
                f"the MTU of interface {name} is {interface.mtu}, below the "
                f"{MIN_MTU + _IPV6_EXTRA_HEADER_BYTES} that batsnode needs over IPv6; "
                f"raise it with 'ip link set {name} mtu 1500', or use an IPv4 group"
            )
        if not _has_ipv6(name):
            return (
                f"IPv6 is switched off on interface {name}; use an IPv4 group, "
                f"or run 'sysctl -w net/ipv6/conf/{name}/disable_ipv6=0'"
            )
        return None


def _has_ipv6(name: str) -> bool:
    try:
        return int(Path("/proc/sys/net/ipv6/conf", name, "disable_ipv6").read_text()) == 0
    except OSError:
        return False
