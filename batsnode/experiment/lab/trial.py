"""Broadcast one file through the lab and find what it cost.

Every frame of every host counts, control frames too, until the tool ends. The time runs from
the sender's launch until the last peer has the file.
"""

import contextlib
import filecmp
import math
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from batsnode.experiment.lab.medium import SOURCE, Lab, LabError, Traffic
from batsnode.experiment.lab.tools import PACKET_BYTES, Job, Tool
from batsnode.model import Channel

TESTBED = Channel(3, 0.05, 0.5, 0.2)
TESTBED_BYTES = 2083 * PACKET_BYTES

HEADROOM = 1.06
"""The medium is this much faster than the rate asked, as tools count headers differently."""


@dataclass(frozen=True)
class Result:
    delivered: int
    """Peers whose copy equals the file."""
    seconds: float
    """Infinite if some peer never had the file."""
    sent: dict[str, Traffic]
    exit_codes: dict[str, int | None]
    stdout: dict[str, str]
    peak_memory: dict[str, int]
    """Resident bytes."""

    @property
    def source_frames(self) -> int:
        return self.sent[SOURCE].frames

    @property
    def frames(self) -> int:
        return sum(host.frames for host in self.sent.values())

    @property
    def octets(self) -> int:
        return sum(host.octets for host in self.sent.values())


class Trial:
    """A lab, a file and a tool, for a measurement that starts and stops nodes as it likes.

        with Trial(Batsnode(), TESTBED) as trial:
            trial.start_peers()
            trial.start_source()
            trial.wait(lambda: trial.frames() > 3000)
            trial.kill("p2")
            trial.wait()
            print(trial.result())

    Each host works in `folder`/HOST, which holds its stdout, its stderr and `inbox`. A `folder`
    that is given is kept. `file` stands in for `size` random bytes, and may be a directory. A `lab`
    stands in for one with the channel's losses, which are then only what the tool is told.
    """

    def __init__(
        self,
        tool: Tool,
        channel: Channel = TESTBED,
        *,
        mbit: float = 5,
        size: int = TESTBED_BYTES,
        file: Path | None = None,
        folder: Path | None = None,
        lab: Lab | None = None,
        packet_bytes: int = PACKET_BYTES,
    ) -> None:
        self.tool = tool
        self.lab = lab or Lab(channel, mbit * HEADROOM)
        self._channel, self._packet_bytes = channel, packet_bytes
        self.processes: dict[str, subprocess.Popen[Any]] = {}
        self._mbit, self._size, self._file, self._kept_folder = mbit, size, file, folder
        self._started = math.nan
        self._seconds = math.inf
        self._peak_memory: dict[str, int] = {}

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            folder = self._kept_folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            self.folder = folder.absolute()
            stack.enter_context(self.lab)
            for host in self.lab.hosts:
                (self.folder / host / "inbox").mkdir(parents=True)
            self.file = (self._file or random_file(self.folder / "pic.jpg", self._size)).absolute()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def copy_at(self, peer: str) -> Path:
        return self.folder / peer / "inbox" / self.file.name

    def start_peers(self, *peers: str) -> None:
        """Start these peers, or all, and return once they listen."""
        chosen = peers or self.lab.peers
        for peer in chosen:
            self._launch(peer, self.tool.receive(self.copy_at(peer), self.lab.hosts.index(peer)))
        for peer in chosen:
            wait_until_listening(self.processes[peer])
        time.sleep(0.3)  # a bound socket may not have joined its group yet

    def start_source(self) -> None:
        self._started = time.monotonic()
        job = Job(self._channel, self.file, self._mbit, self._packet_bytes)
        self._launch(SOURCE, self.tool.send(job))

    def complete(self, limit: float = 120) -> Result:
        """The plain case: all peers listen, then the source sends."""
        self.start_peers()
        self.start_source()
        self.wait(limit=limit)
        return self.result()

    def kill(self, *hosts: str, how: signal.Signals = signal.SIGKILL) -> None:
        """End the nodes on these hosts, or all. They can be started again."""
        ending = [self.processes[host] for host in hosts or self.processes]
        for process in ending:
            process.send_signal(how)
        for process in ending:
            process.wait(timeout=30)

    def wait(self, until: Callable[[], bool] | None = None, limit: float = 120) -> bool:
        """Wait for a condition, by default that the tool has ended. False if `limit` came first."""
        deadline = time.monotonic() + limit
        while True:
            reached = (until or self._ended)()
            self._observe()
            if reached or time.monotonic() > deadline:
                return reached
            time.sleep(0.01)

    def has_file(self, peer: str) -> bool:
        if self.tool.writes_in_place:
            return peer in self.processes and self.processes[peer].poll() is not None
        return self.copy_at(peer).exists()

    def frames(self) -> int:
        return sum(host.frames for host in self.lab.sent().values())

    def result(self) -> Result:
        return Result(
            delivered=sum(_same(self.file, self.copy_at(peer)) for peer in self.lab.peers),
            seconds=self._seconds,
            sent=self.lab.sent(),
            exit_codes={host: process.poll() for host, process in self.processes.items()},
            stdout={host: (self.folder / host / "stdout").read_text() for host in self.processes},
            peak_memory=dict(self._peak_memory),
        )

    def _launch(self, host: str, command: Sequence[object]) -> None:
        home = self.folder / host
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "BATSNODE_"))}
        env = {**inherited, "HOME": str(home), "XDG_RUNTIME_DIR": str(home)}
        with (home / "stdout").open("a") as stdout, (home / "stderr").open("a") as stderr:
            self.processes[host] = self.lab.spawn(
                host,
                command,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=env,
                cwd=home,
            )

    def _ended(self) -> bool:
        awaited = self.processes if self.tool.receiver_exits else [SOURCE]
        return all(self.processes[host].poll() is not None for host in awaited)

    def _observe(self) -> None:
        if self._seconds == math.inf and all(map(self.has_file, self.lab.peers)):
            self._seconds = time.monotonic() - self._started
        for host, process in self.processes.items():
            if process.poll() is None:
                known = self._peak_memory.get(host, 0)
                self._peak_memory[host] = max(known, peak_memory(process.pid))


def run_trial(
    tool: Tool,
    channel: Channel = TESTBED,
    *,
    mbit: float = 5,
    size: int = TESTBED_BYTES,
    folder: Path | None = None,
    limit: float = 120,
    prepare: Callable[[Lab], None] = lambda lab: None,
) -> Result:
    with Trial(tool, channel, mbit=mbit, size=size, folder=folder) as trial:
        prepare(trial.lab)
        return trial.complete(limit)


def wait_until_listening(process: subprocess.Popen[Any], limit: float = 60) -> None:
    """Return once a socket is bound on the host that `process` runs on."""
    home, theirs = Path("/proc/self/ns/net").readlink(), Path(f"/proc/{process.pid}")
    deadline = time.monotonic() + limit
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError):  # it may end between the two looks
            entered = (theirs / "ns/net").readlink() != home
            tables = ((theirs / "net" / kind).read_text() for kind in ("udp", "tcp"))
            if entered and any(len(table.splitlines()) > 1 for table in tables):
                return
        time.sleep(0.02)
    raise LabError(f"a receiver is not listening (exit code {process.poll()}): {process.args!r}")


def peak_memory(pid: int) -> int:
    """The most bytes that a running process has had resident; 0 once it has ended."""
    with contextlib.suppress(OSError):
        for row in Path(f"/proc/{pid}/status").read_text().splitlines():
            if row.startswith("VmHWM:"):
                return int(row.split()[1]) * 1024
    return 0


def random_file(path: Path, size: int) -> Path:
    piece = 1 << 24
    with path.open("wb") as file:
        for offset in range(0, size, piece):
            file.write(os.urandom(min(piece, size - offset)))
    return path


def _same(original: Path, copy: Path) -> bool:
    if not original.is_dir():
        return copy.is_file() and filecmp.cmp(original, copy, shallow=False)
    names = {entry.name for entry in original.iterdir()}
    if not copy.is_dir() or names != {entry.name for entry in copy.iterdir()}:
        return False
    return all(_same(original / name, copy / name) for name in names)
