"""Three hosts in namespaces, each with a real sshd, and a fourth from which they are driven."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest

from batsnode.experiment.lab import Lab
from batsnode.model import Channel

SERVERS = ("src", "p1", "p2")
DRIVER = "p3"

# `ip netns exec` gives each server mounts of its own, so this /run is not the machine's.
_SSHD = 'mount -t tmpfs tmpfs /run && mkdir -m 755 /run/sshd && exec "$0" -D -e -f "$1"'


@dataclass
class Site:
    lab: Lab
    folder: Path
    servers: set[int]

    def start(self, text: str, output: Path, command: str = "") -> subprocess.Popen[Any]:
        """Run `batsnode testbed` on the three hosts. `text` is the rest of the experiment."""
        file = output.with_suffix(".yaml")
        file.write_text(
            "hosts: {src: {role: source}, p1: , p2: }\n"
            f"ssh_config: {self.folder / 'ssh_config'}\n"
            f"command: {command or [sys.executable, '-m', 'batsnode']}\n{text}"
        )
        words = [sys.executable, "-m", "batsnode", "testbed", file, "-o", output]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        env = {**os.environ, "TMPDIR": str(output.parent)}
        return self.lab.spawn(DRIVER, words, start_new_session=True, env=env, **pipes)

    def leftovers(self) -> list[object]:
        """Processes beside the listening servers, and files in the hosts' temporary folders."""
        running = {pid for host in self.lab.hosts for pid in self.lab.processes(host)}
        return [*(running - self.servers), *(self.folder / "tmp").iterdir()]

    def wait(self, until: Callable[[], object]) -> None:
        deadline = time.monotonic() + 60
        while not until():
            assert time.monotonic() < deadline, self.leftovers()
            time.sleep(0.05)

    def wait_until_sending(self) -> None:
        before = self.lab.sent_over("udp")["src"].frames
        self.wait(lambda: self.lab.sent_over("udp")["src"].frames > before + 60)


@pytest.fixture
def site(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    sshd = shutil.which("sshd")
    assert sshd, "install openssh-server"
    folder = tmp_path_factory.mktemp("site")  # short, since it holds sockets
    (folder / "tmp").mkdir(parents=True)
    for key in ("host", "user"):
        subprocess.run(
            ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key], check=True
        )
    (folder / "known_hosts").write_text("* " + (folder / "host.pub").read_text())
    (folder / "sshd_config").write_text(
        f"HostKey {folder}/host\nAuthorizedKeysFile {folder}/user.pub\nStrictModes no\n"
        "PasswordAuthentication no\nPermitUserRC no\nPidFile none\n"
        f"SetEnv HOME={folder} TMPDIR={folder}/tmp\n"
    )
    (folder / ".bashrc").write_text("printf 'A login script that talks'\n")
    with Lab(Channel(3, 0, 0, 0)) as lab:
        (folder / "ssh_config").write_text(
            f"IdentityFile {folder}/user\nIdentitiesOnly yes\nIdentityAgent none\n"
            f"UserKnownHostsFile {folder}/known_hosts\nUpdateHostKeys no\n"
            + "".join(f"Host {host}\nHostName {lab.address(host)}\n" for host in SERVERS)
        )
        command = ["sh", "-c", _SSHD, sshd, folder / "sshd_config"]
        made = Site(lab, folder, {lab.spawn(host, command).pid for host in SERVERS})
        made.wait(lambda: all(lab.run(host, "ss -Hltn") for host in SERVERS))
        yield made
