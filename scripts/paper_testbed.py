"""The paper's testbed runs with real processes, for paper_figures.py."""

import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from random import Random

from batsnode.errors import BatsnodeError, UsageError
from batsnode.experiment.lab import TESTBED, TESTBED_BYTES, Batsnode, run_trial
from batsnode.experiment.lab.medium import check_requirements
from batsnode.experiment.report.logs import read_logs
from batsnode.experiment.report.transfer import Transfer

LOSSES = TESTBED.common_loss, TESTBED.source_loss, TESTBED.peer_loss
LIMIT_SECONDS = 120


def has_lab() -> bool:
    try:
        check_requirements()
    except UsageError:
        return False
    return True


def real_transfer(batches: int, folder: Path, in_lab: bool) -> Transfer:
    """In the lab the kernel drops the frames. On loopback the nodes do, which needs no root."""
    plan = ["--scheduler", "usefulness", "--peers", str(TESTBED.peers), "--batches", str(batches)]
    plan += [f"--p{number}={loss}" for number, loss in enumerate(LOSSES)]
    if in_lab:
        delivered = run_trial(Batsnode(plan), TESTBED, folder=folder).delivered
    else:
        delivered = _on_loopback(plan, folder)
    if delivered != TESTBED.peers:
        raise BatsnodeError(f"with n = {batches}, only {delivered} real peers got the file")
    (parts,) = read_logs([folder]).transfers
    return Transfer(parts, "")


def _on_loopback(plan: list[str], folder: Path) -> int:
    data = Random(0).randbytes(TESTBED_BYTES)
    peers = [f"peer-{number}" for number in range(1, TESTBED.peers + 1)]
    for name in ("source", *peers):
        (folder / name).mkdir(parents=True)
    (folder / "source/pic.jpg").write_bytes(data)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = ["--interface", "lo", "--port", str(port), "--log-file", "log.jsonl"]
    shared += ["--emulate-loss", ",".join(map(str, LOSSES))]

    with ExitStack() as stack:

        def start(name: str, *arguments: str) -> subprocess.Popen[bytes]:
            command = [sys.executable, "-m", "batsnode", *arguments, "--name", name, *shared]
            node = subprocess.Popen(command, cwd=folder / name, stderr=subprocess.DEVNULL)
            stack.enter_context(node)
            stack.callback(node.kill)
            return node

        nodes = [start(name, "peer", "--once") for name in peers]
        _wait_for_first_lines([folder / name / "log.jsonl" for name in peers])
        nodes.append(start("source", "source", "--file", "pic.jpg", "--packet-size", "1000", *plan))
        for node in nodes:
            node.wait(LIMIT_SECONDS)
    copies = (folder / name / "pic.jpg" for name in peers)
    return sum(copy.exists() and copy.read_bytes() == data for copy in copies)


def _wait_for_first_lines(logs: list[Path]) -> None:
    """A node's first line says that it listens."""
    deadline = time.monotonic() + LIMIT_SECONDS
    while not all(log.exists() and log.stat().st_size for log in logs):
        if time.monotonic() > deadline:
            raise BatsnodeError("a peer did not start; try 'batsnode demo' to see why")
        time.sleep(0.05)
