"""Streams between real processes on loopback. It is the part `streams` of bench_transfer.py."""

import os
import random
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import PIPE, Popen
from typing import IO, NamedTuple

from blake3 import blake3

from batsnode.errors import BatsnodeError
from batsnode.experiment.lab.trial import peak_memory

_BLOCK = 10**6


class Pipeline(NamedTuple):
    """A source that reads `inlet`, a peer that writes `outlet`, and a peer that makes a file."""

    inlet: IO[bytes]
    outlet: IO[bytes]
    processes: dict[str, Popen[bytes]]


@contextmanager
def _pipeline() -> Iterator[Pipeline]:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    commands = {
        "piped": ["peer", "--stdout"],
        "filed": ["peer", "--once"],
        "source": ["source", "-", "--expect", "piped,filed"],
    }
    env = {name: value for name, value in os.environ.items() if not name.startswith("BATSNODE_")}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        env["XDG_RUNTIME_DIR"] = folder
        processes = {}
        for name, words in commands.items():
            link = ["--interface", "lo", "--port", str(port), "--name", name]
            command = [sys.executable, "-m", "batsnode", *words, *link]
            with Path(folder, name).open("w") as log:
                process = Popen(command, stdin=PIPE, stdout=PIPE, stderr=log, cwd=folder, env=env)
            processes[name] = stack.enter_context(process)
            stack.callback(process.kill)
        inlet, outlet = processes["source"].stdin, processes["piped"].stdout
        assert inlet and outlet  # noqa: PT018
        yield Pipeline(inlet, outlet, processes)
        inlet.close()
        if failed := [name for name, process in processes.items() if process.wait(120)]:
            logs = {name: Path(folder, name).read_text().splitlines() for name in failed}
            raise BatsnodeError("; ".join(f"{name}: {log[-1:]}" for name, log in logs.items()))


def peak_memories(size: int) -> dict[str, int]:
    """Of each node, while `size` bytes pass. What comes out is checked against what went in."""

    def write(inlet: IO[bytes]) -> bytes:
        noise, hasher = random.Random(1).randbytes(_BLOCK - 8), blake3()
        with inlet:
            for number in range(size // _BLOCK):
                inlet.write(block := number.to_bytes(8) + noise)
                hasher.update(block)
        return hasher.digest()

    def read(outlet: IO[bytes]) -> bytes:
        hasher = blake3()
        while block := outlet.read(_BLOCK):
            hasher.update(block)
        return hasher.digest()

    with ThreadPoolExecutor(2) as threads, _pipeline() as (inlet, outlet, processes):
        sent, received = threads.submit(write, inlet), threads.submit(read, outlet)
        peaks = dict.fromkeys(processes, 0)
        while running := {name: p.pid for name, p in processes.items() if p.poll() is None}:
            peaks |= {name: max(peaks[name], peak_memory(pid)) for name, pid in running.items()}
            time.sleep(0.05)
    if sent.result() != received.result():
        raise BatsnodeError(f"a stream of {size:,} bytes did not arrive as it was sent")
    return peaks


def line_delays(lines: int) -> list[float]:
    """Seconds from the source's pipe to the peer's, for lines with pauses between them."""
    delays, pauses = [], random.Random(1)
    with _pipeline() as (inlet, outlet, _):
        for number in range(1 + lines):
            written_at, line = time.monotonic(), b"line %d\n" % number
            inlet.write(line)
            inlet.flush()
            if outlet.readline() != line:
                raise BatsnodeError(f"line {number} of a stream did not arrive")
            delays.append(time.monotonic() - written_at)
            time.sleep(pauses.uniform(0, 2))
    return delays[1:]  # The first has waited for the processes to start.
