"""The lab with a radio: its hosts share an 802.11g channel of ns-3, in real time.

The MAC and PHY are ns-3's, with 16 dBm and no capture. Unicast frames get retries and a rate that
adapts; broadcasts get neither.
"""

import json
import math
import os
import shutil
import subprocess
import sys
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import platformdirs

from batsnode.errors import UsageError
from batsnode.experiment.lab.medium import (
    AIR,
    BROADCAST,
    INTERFACE,
    SOURCE,
    Lab,
    LabError,
    LinkLoss,
    Traffic,
)
from batsnode.model import Channel

Place = tuple[float, float]
"""In metres."""

_USUAL_LAG, _LONGEST_LAG = 0.002, 0.05
_PROBES = 400
_PROBE = """
import socket, sys, time
probe = socket.socket(type=socket.SOCK_DGRAM)
probe.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
for _ in range(int(sys.argv[2])):
    probe.sendto(bytes(int(sys.argv[3])), (sys.argv[1], 9))
    time.sleep(float(sys.argv[4]))
"""


@dataclass(frozen=True)
class Site:
    places: Sequence[Place]
    """The source, then the peers."""
    phy: int = 24
    """Mbit/s of broadcast frames: 1, 2, 11 or a rate of 802.11g."""
    nakagami: float = 0
    """m of a fading that is drawn anew for each frame and link. 1 is Rayleigh, and 0 is none."""
    doppler: float = 0
    """Hz of a fading that is correlated in time. 0 is none."""
    access_point: Place | None = None
    """Without one the cell is ad-hoc."""
    sensitivity: float = -92
    """dBm from which a radio notices a frame. With ns-3's own -82, slow rates reach no further
    than 24 Mbit/s does, which would take from unicast its way out of a weak signal."""


def ring(x: float, count: int, radius: float = 5) -> list[Place]:
    """Places round the point (x, 0)."""
    angles = [2 * math.pi * (number + 0.25) / count for number in range(count)]
    return [(x + radius * math.cos(angle), radius * math.sin(angle)) for angle in angles]


class WifiLab(Lab):
    def __init__(self, site: Site, seed: int = 1) -> None:
        super().__init__(Channel(len(site.places) - 1, 0, 0, 0))
        self._site, self._seed = site, seed

    def set_loss(self, common: float, link: LinkLoss) -> None:
        raise LabError("on a radio the losses follow from the site; move the hosts instead")

    def sent(self) -> dict[str, Traffic]:
        """What each host has handed to its radio. Retries are not counted."""
        radios = self._counters()["radios"]
        return {host: Traffic(*radios[n]["sent"]) for n, host in enumerate(self.hosts)}

    def has_kept_time(self) -> bool:
        """False if ns-3 has fallen behind the clock, which spoils the run."""
        counters = self._counters()
        return bool(counters["lag_p99"] < _USUAL_LAG and counters["lag_max"] < _LONGEST_LAG)

    def worst_source_loss(self, payload: int) -> float:
        """The share of the source's broadcasts that the worst placed peer misses."""
        before = self._counters()["radios"]
        gap = 3 * 8 * payload / (self._site.phy * 1e6)  # An access point sends each again.
        self.spawn(SOURCE, [sys.executable, "-c", _PROBE, BROADCAST, _PROBES, payload, gap]).wait()
        time.sleep(0.2)
        after = self._counters()["radios"]
        heard = min(after[n]["heard"] - before[n]["heard"] for n in range(1, len(self.hosts)))
        return float(1 - heard / _PROBES)

    def _build(self) -> None:
        program = simulator()
        self._add_namespace(AIR)
        for host in self.hosts:
            self._attach(host)
        command = ["chrt", "--fifo", 10, program, *self._arguments()]
        self._simulator = self.spawn(AIR, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._counters()

    def _attach(self, host: str) -> None:
        self._add_namespace(host)
        self._ip(
            host,
            "link set lo up",
            f"tuntap add {INTERFACE} mode tap",
            f"link set {INTERFACE} address {self._mac(host)} arp off gso_max_segs 1 up",
            f"address add {self.address(host)}/24 broadcast + dev {INTERFACE}",
            f"route add 224.0.0.0/4 dev {INTERFACE}",
        )
        # The copy of a broadcast that a host loops back to itself has no socket, and passes.
        for match in ("-p udp -m owner --socket-exists", "-p tcp"):
            self.run(host, f"iptables -t mangle -A POSTROUTING -o {INTERFACE} {match} -j NFQUEUE")

    def _arguments(self) -> list[str]:
        site = self._site
        hosts = zip(map(self.namespace, self.hosts), site.places, strict=True)
        options = {
            "hosts": ",".join(f"{name},{x},{y}" for name, (x, y) in hosts),
            "ap": ",".join(map(str, site.access_point or ())),
            "mode": f"{'Dsss' if site.phy in (1, 2, 11) else 'ErpOfdm'}Rate{site.phy}Mbps",
            "nakagami": site.nakagami,
            "doppler": site.doppler,
            "ns3::ThresholdPreambleDetectionModel::MinimumRssi": site.sensitivity,
            "RngRun": self._seed,
        }
        return [f"--{name}={value}" for name, value in options.items() if value != ""]

    def _counters(self) -> Any:
        asking, answering = self._simulator.stdin, self._simulator.stdout
        assert asking is not None
        assert answering is not None
        try:
            os.write(asking.fileno(), b"\n")
            return json.loads(answering.readline())
        except (BrokenPipeError, ValueError):
            raise LabError("ns-3 has ended; its message is above") from None


def simulator() -> Path:
    """The program of wifi.cc, which is compiled at the first use."""
    for needed, package in {"g++": "g++", "iptables": "iptables", "chrt": "util-linux"}.items():
        if not shutil.which(needed):
            raise UsageError(f"the radio lab needs {needed}: install the package {package}")
    code = Path(__file__).with_suffix(".cc")
    folder = platformdirs.user_cache_path("batsnode", ensure_exists=True)
    program = folder / f"wifi-{zlib.crc32(code.read_bytes()):08x}"
    if not program.exists():
        draft = program.with_suffix(f".{os.getpid()}")
        parts = ("core", "network", "mobility", "propagation", "wifi")
        words = ["g++", "-std=c++17", "-O2", str(code), "-o", str(draft)]
        done = subprocess.run(
            [*words, *(f"-lns3-{p}" for p in parts)], capture_output=True, text=True
        )
        if done.returncode:
            cause = next((line for line in done.stderr.splitlines() if "error" in line), "")
            raise UsageError(f"cannot compile the radio ({cause}): install libns3-dev 3.37")
        draft.rename(program)
    return program
