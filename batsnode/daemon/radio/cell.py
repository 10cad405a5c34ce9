"""The settings that hosts must share to form one cell, and each host's address in it."""

import hashlib
import ipaddress
import re
from dataclasses import dataclass

from batsnode.errors import UsageError

DEFAULT_SSID = "batsnode"
DEFAULT_CHANNEL = 1
DEFAULT_BROADCAST_RATE = 24.0
"""Mbit/s: the highest rate that every 802.11a/g card must support."""

_OFDM_RATES = (6, 9, 12, 18, 24, 36, 48, 54)
_DSSS_RATES = (1, 2, 5.5, 11)
_CHANNELS_2GHZ = range(1, 14)
_CHANNELS_5GHZ = (*range(36, 65, 4), *range(100, 145, 4), *range(149, 166, 4))
CHANNELS = (*_CHANNELS_2GHZ, *_CHANNELS_5GHZ)


@dataclass(frozen=True, kw_only=True)
class Cell:
    ssid: str
    channel: int
    bssid: str
    broadcast_rate: float
    address: str
    """This host's, with its prefix length."""
    mesh: bool = False
    """802.11s in place of ad-hoc mode. `ssid` is then the mesh ID, and `bssid` unused."""

    @property
    def frequency(self) -> int:
        """In MHz."""
        return frequency_of(self.channel)

    def __str__(self) -> str:
        kind = "mesh" if self.mesh else "cell"
        return f"the {kind} {self.ssid} on channel {self.channel} as {self.address}"

    def options(self) -> list[str]:
        """The arguments of `batsnode adhoc join` that give this cell."""
        return [
            f"--ssid={self.ssid}",
            f"--channel={self.channel}",
            "--mesh" if self.mesh else f"--bssid={self.bssid}",
            f"--broadcast-rate={self.broadcast_rate:g}",
            f"--address={self.address}",
        ]


def frequency_of(channel: int) -> int:
    return (2407 if channel in _CHANNELS_2GHZ else 5000) + 5 * channel


def describe_cell(
    mac: str,
    *,
    ssid: str = DEFAULT_SSID,
    channel: int = DEFAULT_CHANNEL,
    bssid: str | None = None,
    broadcast_rate: float = DEFAULT_BROADCAST_RATE,
    address: str | None = None,
    mesh: bool = False,
) -> Cell:
    """Validates the choices, and derives the BSSID from the name and the address from `mac`."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,31}", ssid):
        raise UsageError(
            f"{ssid!r} cannot name a cell: use up to 32 letters, digits, '.', '_' and '-', "
            "starting with a letter or digit"
        )
    if channel not in CHANNELS:
        raise UsageError(f"there is no channel {channel}: use 1 to 13, or a 5 GHz one such as 36")
    if mesh and bssid:
        raise UsageError("a mesh has no BSSID: leave --bssid out")
    rates = sorted(_OFDM_RATES + (_DSSS_RATES if channel in _CHANNELS_2GHZ else ()))
    if broadcast_rate not in rates:
        raise UsageError(
            f"channel {channel} has no broadcast rate of {broadcast_rate:g} Mbit/s: "
            f"use one of {', '.join(map(str, rates))}"
        )
    return Cell(
        ssid=ssid,
        channel=channel,
        bssid=_bssid_of(ssid) if bssid is None else _checked_bssid(bssid),
        broadcast_rate=broadcast_rate,
        address=_link_local(mac) if address is None else _checked_address(address),
        mesh=mesh,
    )


def _bssid_of(ssid: str) -> str:
    # 02: locally administered, and not a group address.
    return (b"\x02" + hashlib.sha256(ssid.encode()).digest()[:5]).hex(":")


def _checked_bssid(bssid: str) -> str:
    unicast = re.fullmatch(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}", bssid.lower())
    if not unicast or bssid == "00:00:00:00:00:00":
        raise UsageError(f"{bssid!r} is no unicast BSSID: write one like 02:12:34:56:78:9a")
    return bssid.lower()


def _link_local(mac: str) -> str:
    """169.254/16 clashes with no routed network. Its first and last 256 addresses are reserved."""
    number = int.from_bytes(hashlib.sha256(mac.lower().encode()).digest()[:8])
    return f"169.254.{1 + number % 254}.{1 + number // 254 % 254}/16"


def _checked_address(address: str) -> str:
    problem = UsageError(
        f"{address!r} is no host address with a prefix length: write one like 192.168.77.2/24"
    )
    try:
        parsed = ipaddress.IPv4Interface(address)
    except ValueError:
        raise problem from None
    network = parsed.network
    ends = (network.network_address, network.broadcast_address) if network.prefixlen < 31 else ()
    if "/" not in address or parsed.ip in ends or parsed.is_multicast or parsed.ip.is_unspecified:
        raise problem
    return str(parsed)
