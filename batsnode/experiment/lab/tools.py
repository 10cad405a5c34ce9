"""The command lines of batsnode and of the tools it is measured against."""

import ctypes.util
import math
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Protocol

from batsnode.errors import UsageError
from batsnode.experiment.lab.medium import INTERFACE, peer_name
from batsnode.model import Channel

PACKET_BYTES = 1000


@dataclass(frozen=True)
class Job:
    channel: Channel
    file: Path
    mbit: float
    packet_bytes: int = PACKET_BYTES


class Tool(Protocol):
    writes_in_place: ClassVar[bool]
    """Then its time runs until the receiver exits, lingering included."""

    @property
    def receiver_exits(self) -> bool: ...

    def send(self, job: Job) -> Sequence[object]: ...

    def receive(self, copy: Path, number: int) -> Sequence[object]:
        """The command of peer `number`, counted from 1, that stores the file as `copy`."""


@dataclass(frozen=True)
class Batsnode:
    source_args: Sequence[object] = ()
    peer_args: Sequence[object] = ("--once",)
    is_told: bool = True
    """The rate and the packet size. If not, it chooses both."""

    writes_in_place: ClassVar[bool] = False

    @property
    def receiver_exits(self) -> bool:
        return "--once" in self.peer_args

    def send(self, job: Job) -> Sequence[object]:
        told = ["--rate", f"{job.mbit:g}M", "--packet-size", job.packet_bytes] * self.is_told
        return [*self._node("source"), *told, "--file", job.file, *self.source_args]

    def receive(self, copy: Path, number: int) -> Sequence[object]:
        options = ["--name", peer_name(f"p{number}"), "--output-dir", copy.parent]
        return [*self._node("peer"), *options, *self.peer_args]

    @staticmethod
    def _node(role: str) -> list[str]:
        logs = ["--json", "--log-file", "log.jsonl"]
        return [sys.executable, "-m", "batsnode", role, "--interface", INTERFACE, *logs]


@dataclass(frozen=True)
class Norm:
    data: int = 64
    parity: int = 128
    """Packets of one Reed-Solomon block."""
    proactive: int = 0
    """Parity packets of each block that are sent before anyone asks."""
    round_trip: float = 0.01
    acknowledged: bool = False
    """The sender knows its receivers, and ends when each has confirmed the file."""
    probing: bool = True
    """Whether it measures the round trip, on which all its timers rest, or keeps `round_trip`."""

    writes_in_place: ClassVar[bool] = False
    _program: ClassVar = (sys.executable, "-I", Path(__file__).with_name("normcp.py"))

    @classmethod
    def tuned(cls, channel: Channel, packets: int) -> "Norm":
        """The best settings found for a known channel.

        Long blocks even out the losses, but their 16-bit code takes seconds to set up when there
        is much parity. The mean loss is repaired unasked.
        """
        extra = 1 / channel.direct_share - 1
        data = min(packets, 64 if extra == 0 else 417 if extra < 0.25 else 209)
        parity = math.ceil(data * extra * 1.7)
        return cls(data, parity, round(data * extra), acknowledged=True, probing=False)

    @property
    def receiver_exits(self) -> bool:
        return not self.acknowledged

    def send(self, job: Job) -> Sequence[object]:
        acking = job.channel.peers * self.acknowledged
        knobs: list[float] = [job.packet_bytes, self.data, self.parity, self.proactive, acking]
        knobs += [int(self.probing), self.round_trip]
        return [*self._program, "send", INTERFACE, job.file, job.mbit, *knobs]

    def receive(self, copy: Path, number: int) -> Sequence[object]:
        return [*self._program, "receive", INTERFACE, copy, number, int(self.acknowledged)]


@dataclass(frozen=True)
class Uftp:
    robustness: int = 50
    round_trip: str = "0.001:0.001:15"
    """Seconds: the first estimate, the least and the most."""

    receiver_exits: ClassVar[bool] = False
    writes_in_place: ClassVar[bool] = False

    def send(self, job: Job) -> Sequence[object]:
        # A receiver's id is its address. With all named, the announcement ends once they join.
        hosts = ",".join(f"0x0A4D00{number + 2:02X}" for number in range(job.channel.peers))
        link = f"-I {INTERFACE} -Y none -b {job.packet_bytes} -R {job.mbit * 1000:.0f} -B 4194304"
        knobs = f"-s {self.robustness} -r {self.round_trip}"
        return ["uftp", *link.split(), *knobs.split(), "-H", hosts, job.file]

    def receive(self, copy: Path, number: int) -> Sequence[object]:
        return [*f"uftpd -d -q -t -I {INTERFACE} -B 4194304 -D".split(), copy.parent]


@dataclass(frozen=True)
class Udpcast:
    margin: float | None = 3.0
    """Standard deviations of the known loss that each slice survives. None: acknowledged mode."""

    receiver_exits: ClassVar[bool] = True
    writes_in_place: ClassVar[bool] = True

    def send(self, job: Job) -> Sequence[object]:
        mode = f"--min-receivers {job.channel.peers}"
        if self.margin is not None and job.channel.direct_share < 1:
            packets = math.ceil(job.file.stat().st_size / job.packet_bytes)
            data, parity = cheapest_slice(packets, job.channel.direct_share, self.margin)
            mode = f"--async --fec 1x{parity}/{data} --rexmit-hello-interval 10 --autostart 20"
        link = f"--interface {INTERFACE} -b {job.packet_bytes} --max-bitrate {job.mbit * 1e3:.0f}k"
        return ["udp-sender", "--nokbd", *link.split(), *mode.split(), "--file", job.file]

    def receive(self, copy: Path, number: int) -> Sequence[object]:
        return ["udp-receiver", "--interface", INTERFACE, "--nokbd", "--file", copy]


@dataclass(frozen=True)
class Tcp:
    """A copy to each peer, which is what most people would do."""

    receiver_exits: ClassVar[bool] = True
    writes_in_place: ClassVar[bool] = False
    _program: ClassVar = (sys.executable, "-IS", Path(__file__).with_name("tcpcp.py"))

    def send(self, job: Job) -> Sequence[object]:
        addresses = (f"10.77.0.{number + 2}" for number in range(job.channel.peers))
        return [*self._program, "send", job.file, *addresses]

    def receive(self, copy: Path, number: int) -> Sequence[object]:
        return [*self._program, "receive", copy]


def require_tool(tool: Tool) -> None:
    match tool:
        case Norm() if not ctypes.util.find_library("norm"):
            raise UsageError("NORM is missing: install the package libnorm1")
        case Uftp() if not (shutil.which("uftp") and shutil.which("uftpd")):
            raise UsageError("uftp or uftpd is not on PATH: see docs/benchmark.md")
        case Udpcast() if not shutil.which("udp-sender"):
            raise UsageError("udpcast is missing: install the package udpcast")


def cheapest_slice(packets: int, arrival: float, margin: float) -> tuple[int, int]:
    """udpcast's cheapest (data, parity) split that survives `margin` standard deviations."""

    def survives(data: int, parity: int) -> bool:
        mean = (data + parity) * arrival
        return mean - margin * math.sqrt(mean * (1 - arrival)) >= data

    splits = [(d, p) for d in range(1, 129) for p in range(129) if survives(d, p)]
    return min(splits, key=lambda split: split[1] * math.ceil(packets / split[0]), default=(1, 128))
