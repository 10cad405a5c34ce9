"""What a card can do: its modes and channels as `iw` lists them, and its driver's known limits."""

import re
from dataclasses import dataclass, field
from typing import Literal

Bar = Literal["radar", "country", "disabled"]

# From the drivers' source in Linux 6.12.
_IGNORES_BROADCAST_RATE = re.compile(r"rtw(88)?_\w+|ath9k_htc|brcmfmac")


@dataclass(frozen=True, kw_only=True)
class Abilities:
    driver: str = ""
    adhoc: bool = True
    mesh: bool = False
    channels: dict[int, Bar | None] = field(default_factory=dict)
    """By frequency in MHz: what keeps the card from starting a cell there. Empty if unknown."""

    @property
    def ignores_broadcast_rate(self) -> bool:
        return _IGNORES_BROADCAST_RATE.fullmatch(self.driver) is not None


def read_abilities(listing: str, driver: str) -> Abilities:
    """From the output of `iw phy NAME info`."""
    modes = re.search(r"Supported interface modes:\n((?:\s*\* .*\n?)*)", listing)
    listed = re.findall(r"\* (.*)", modes[1]) if modes else []
    channels = re.findall(r"(?m)^\s*\* (\d+)(?:\.0)? MHz \[\d+\](.*)", listing)
    return Abilities(
        driver=driver,
        adhoc="IBSS" in listed,
        mesh="mesh point" in listed,
        channels={int(frequency): _bar(remarks) for frequency, remarks in channels},
    )


def _bar(remarks: str) -> Bar | None:
    if "disabled" in remarks:
        return "disabled"
    if "radar" in remarks:
        return "radar"
    return "country" if re.search("no IR|no IBSS|passive scan", remarks) else None
