"""A lossy, shared broadcast medium made of network namespaces.

Hosts `src`, `p1` ... `pK` each get one interface, `wlan0`, on 10.77.0.0/24 and no other route, so
nothing they send can leave the lab. The kernel loses and counts the frames, so the figures do not
depend on what the program under test says of itself.

    host -> [count, common loss] -> one shared token bucket -> [loss per link] -> hosts
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from batsnode.errors import BatsnodeError, UsageError
from batsnode.model import Channel

SOURCE = "src"
INTERFACE = "wlan0"
BROADCAST = "10.77.0.255"
MAX_PEERS = 250

AIR = "air"  # the namespace of the medium itself
_COUNTED = ("udp", "tcp")
_SCALE = 10_000  # loss probabilities are rounded to 1 / _SCALE

LinkLoss = Callable[[str, str], float]
"""The share of frames lost between a sending host and a receiving host."""


class LabError(BatsnodeError):
    """The lab could not be built, or a program in it did not start."""


@dataclass(frozen=True)
class Traffic:
    frames: int
    octets: int
    """From the IP header on."""

    def __sub__(self, earlier: "Traffic") -> "Traffic":
        return Traffic(self.frames - earlier.frames, self.octets - earlier.octets)


def peer_name(host: str) -> str:
    """What the node on a host calls itself, so that no report has a peer p1 beside the loss p1."""
    return f"peer-{host.removeprefix('p')}"


def star(channel: Channel) -> LinkLoss:
    """The paper's links. Frames from a peer to the source are lost like the reverse."""
    return lambda *ends: channel.source_loss if SOURCE in ends else channel.peer_loss


def line(hop_losses: Sequence[float]) -> LinkLoss:
    """src - p1 - p2 - ...: each host hears only the two beside it."""

    def loss(*ends: str) -> float:
        near, far = sorted(0 if host == SOURCE else int(host[1:]) for host in ends)
        return hop_losses[near] if far == near + 1 else 1.0

    return loss


class Lab:
    """Use as a context manager: leaving it ends its processes and removes its hosts."""

    def __init__(self, channel: Channel, mbit: float | None = None) -> None:
        if channel.peers > MAX_PEERS:
            raise UsageError(f"a lab holds at most {MAX_PEERS} peers; simulate larger groups")
        self.channel = channel
        self.peers = [f"p{number}" for number in range(1, channel.peers + 1)]
        self.hosts = [SOURCE, *self.peers]
        self._mbit = mbit
        self._prefix = f"bats{os.getpid()}-{os.urandom(2).hex()}"
        self._namespaces: list[str] = []
        self._children: list[subprocess.Popen[Any]] = []

    def __enter__(self) -> Self:
        check_requirements()
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        # A second Ctrl-C waits until the lab is gone; the commands below inherit the mask.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            for child in self._children:
                child.kill()
                child.wait()
            while self._namespaces:
                name = self._namespaces.pop()
                self._end_descendants(name)
                subprocess.run(["ip", "netns", "del", self.namespace(name)], capture_output=True)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def address(self, host: str) -> str:
        return f"10.77.0.{self.hosts.index(host) + 1}"

    def namespace(self, host: str) -> str:
        return f"{self._prefix}-{host}"

    def enter(self, host: str) -> list[str]:
        """The words before a command that make it run on `host`."""
        return ["ip", "netns", "exec", self.namespace(host)]

    def spawn(self, host: str, command: Sequence[object], **options: Any) -> subprocess.Popen[Any]:
        child = subprocess.Popen([*self.enter(host), *map(str, command)], **options)
        self._children.append(child)
        return child

    def run(self, host: str, command: str, text: str = "") -> str:
        """Run a short command on `host`, with `text` as its input, and return its output."""
        return _output([*self.enter(host), *command.split()], text)

    def processes(self, host: str) -> list[int]:
        """The ids of all processes on `host`."""
        listing = subprocess.run(["ip", "netns", "pids", self.namespace(host)], capture_output=True)
        return [int(word) for word in listing.stdout.split()]

    def set_loss(self, common: float, link: LinkLoss) -> None:
        """Replace every loss rate at once; may be called during a transfer."""
        chances = {
            (sender, receiver): _SCALE if sender == receiver else _chance(link(sender, receiver))
            for sender in self.hosts
            for receiver in self.hosts
        }
        chains = "\n".join(f"chain lose{n} {{ {_drop(n)}; accept; }}" for n in {*chances.values()})
        verdicts = ", ".join(
            f'{self._mac(sender)} . "{receiver}" : goto lose{n}'
            for (sender, receiver), n in chances.items()
        )
        self._nft(f"""
            table bridge loss
            delete table bridge loss
            table bridge loss {{
                {chains}
                chain links {{
                    type filter hook forward priority 0; policy drop;
                    iifname "outlet" ether saddr . oifname vmap {{ {verdicts} }}
                    iifname "{SOURCE}" oifname "inlet" {_drop(_chance(common))}
                    iifname != "outlet" oifname "inlet" accept
                }}
            }}""")

    def throttle(self, host: str, mbit: float, queue_bytes: int = 256_000) -> None:
        """Make `host`'s own card slow: a token bucket before a queue that drops when full."""
        bucket = f"tbf rate {mbit}mbit burst 4k limit {queue_bytes}"
        self.run(host, f"tc qdisc replace dev {INTERFACE} root {bucket}")

    def queue_drops(self, host: str) -> int:
        """Frames that `host` lost in its own card's queue. They never count as sent."""
        queues = json.loads(self.run(host, f"tc -j -s qdisc show dev {INTERFACE}"))
        return sum(queue["drops"] for queue in queues)

    def sent(self) -> dict[str, Traffic]:
        """UDP and TCP frames each host has put on the air, lost ones included."""
        return self.sent_over(*_COUNTED)

    def sent_over(self, *protocols: str) -> dict[str, Traffic]:
        listing = json.loads(self.run(AIR, "nft -j list counters table bridge count"))
        counters = {
            i["counter"]["name"]: i["counter"] for i in listing["nftables"] if "counter" in i
        }

        def total(host: str, unit: str) -> int:
            return sum(counters[f"{protocol}_{host}"][unit] for protocol in protocols)

        return {host: Traffic(total(host, "packets"), total(host, "bytes")) for host in self.hosts}

    def _build(self) -> None:
        self._build_medium()
        for host in self.hosts:
            self._attach(host)
        self._install_counters()
        self.set_loss(self.channel.common_loss, star(self.channel))

    def _build_medium(self) -> None:
        self._add_namespace(AIR)
        self._ip(
            AIR,
            "link add hub type bridge mcast_snooping 0",
            "link set hub up",
            "link add inlet type veth peer name outlet",
            *_plug("inlet"),
            *_plug("outlet"),
        )
        if self._mbit:
            bucket = f"tbf rate {self._mbit}mbit burst 16k limit 256k"
            self.run(AIR, f"tc qdisc add dev inlet root {bucket}")

    def _attach(self, host: str) -> None:
        self._add_namespace(host)
        self._ip(
            AIR,
            f"link add {host} type veth peer name {INTERFACE} netns {self.namespace(host)}",
            *_plug(host),
        )
        self._ip(
            host,
            "link set lo up",
            f"link set {INTERFACE} address {self._mac(host)} gso_max_segs 1 up",
            f"address add {self.address(host)}/24 broadcast + dev {INTERFACE}",
            f"route add 224.0.0.0/4 dev {INTERFACE}",
            *(
                f"neighbour add {self.address(other)} lladdr {self._mac(other)} dev {INTERFACE}"
                for other in self.hosts
                if other != host
            ),
        )

    def _install_counters(self) -> None:
        counted = [(protocol, host) for protocol in _COUNTED for host in self.hosts]
        counters = "\n".join(f"counter {protocol}_{host} {{}}" for protocol, host in counted)
        rules = "\n".join(
            f'iifname "{host}" ip protocol {protocol} counter name {protocol}_{host}'
            for protocol, host in counted
        )
        self._nft(f"""
            table bridge count {{
                {counters}
                chain frames {{
                    type filter hook prerouting priority 0;
                    {rules}
                }}
            }}""")

    def _add_namespace(self, name: str) -> None:
        self._namespaces.append(name)
        _output(["ip", "netns", "add", self.namespace(name)])
        self.run(name, "sysctl -qe -w net.ipv6.conf.default.disable_ipv6=1")

    def _end_descendants(self, name: str) -> None:
        """Whatever still runs in one of the lab's namespaces was forked by one of its children."""
        deadline = time.monotonic() + 5
        while (remaining := self.processes(name)) and time.monotonic() < deadline:
            for pid in remaining:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)

    def _ip(self, name: str, *commands: str) -> None:
        self.run(name, "ip -batch -", "\n".join(commands))

    def _nft(self, script: str) -> None:
        self.run(AIR, "nft -f -", script + "\n")

    def _mac(self, host: str) -> str:
        return f"02:00:0a:4d:00:{self.hosts.index(host) + 1:02x}"


def check_requirements() -> None:
    if os.geteuid() != 0:
        raise UsageError("network namespaces need root: run the command with sudo")
    packages = {"ip": "iproute2", "tc": "iproute2", "nft": "nftables", "sysctl": "procps"}
    for program, package in packages.items():
        if not shutil.which(program):
            raise UsageError(f"the lab needs the program {program}: install the package {package}")


def _output(words: list[str], text: str = "") -> str:
    done = subprocess.run(words, input=text, text=True, capture_output=True)
    if done.returncode == -signal.SIGINT:  # Ctrl-C reaches every process of the terminal
        raise KeyboardInterrupt
    if done.returncode:
        cause = next(iter(done.stderr.splitlines()), f"exit code {done.returncode}")
        raise LabError(f"`{' '.join(words)}` failed: {cause}")
    return done.stdout


def _plug(port: str) -> list[str]:
    return [
        f"link set dev {port} master hub up",
        f"link set dev {port} type bridge_slave learning off",
    ]


def _chance(probability: float) -> int:
    return round(_SCALE * probability)


def _drop(chance: int) -> str:
    """The end of an nft rule that drops `chance` frames in _SCALE."""
    if chance == 0:
        return "continue"
    if chance == _SCALE:
        return "drop"
    return f"numgen random mod {_SCALE} < {chance} drop"
