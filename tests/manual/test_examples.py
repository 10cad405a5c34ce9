"""Every example that needs only this machine runs as printed.

A block of commands gets a folder of its own, and loopback as its network. `batsnode peer` stands
for three laptops. They are there too for a block that sends but does not show them.
"""

import os
import random
import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tests.manual.pages import PAGES, ROOT, blocks
from tests.support.processes import PATIENCE, wait_until

NEEDS_MORE = re.compile(r"\b(sudo|scripts/|pip|dask|dumpcap|batsnode testbed)")
"""Root, a radio, a registry or other hosts. scripts/check-* try the recipe and the installs."""
NEEDS_PEERS = re.compile(r"batsnode (source|status|doctor --probe)")
HAVE_THEIR_OWN_TESTS = {("reference.md", "python"), ("codec.md", "python"), ("recipe.md", "sh")}


def examples(language):
    return [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        if (page.name, language) not in HAVE_THEIR_OWN_TESTS
        for number, code in enumerate(blocks(page, language), 1)
        if not NEEDS_MORE.search(code)
    ]


class Room(ExitStack):
    """A desktop and its laptops. Leaving the block ends whatever still runs."""

    def __init__(self, folder, env):
        super().__init__()
        self.folder, self.desktop, self.laptops = folder, folder / "desktop", []
        self.env = env | {"PATH": f"{Path(sys.executable).parent}:{env['PATH']}"}
        (self.desktop / "album").mkdir(parents=True)
        for name in ("pic.jpg", "notes.txt", "album/a.jpg", "album/b.tmp"):
            (self.desktop / name).write_bytes(random.Random(name).randbytes(100_000))
        (self.desktop / "configs").symlink_to(ROOT / "configs")

    def start(self, line, host):
        """Returns the process, and the file that takes its output."""
        output = self.folder / f"{host.name}.txt"
        with output.open("wb") as file:
            process = subprocess.Popen(
                ["bash", "-o", "pipefail", "-c", line],
                cwd=host,
                env=self.env | ({} if host == self.desktop else {"BATSNODE_NAME": host.name}),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        self.callback(process.wait)
        self.callback(send_signal, process, signal.SIGKILL)
        return process, output

    def run(self, line):
        process, output = self.start(line, self.desktop)
        assert process.wait(PATIENCE) == 0, output.read_text()

    def start_laptops(self, line, count):
        for number in range(1, count + 1):
            (laptop := self.folder / f"laptop-{number}").mkdir()
            (laptop / "configs").symlink_to(ROOT / "configs")
            for key in self.desktop.glob("*.key"):
                shutil.copy(key, laptop)
            self.laptops.append(self.start(line, laptop))
        for laptop in self.laptops:
            await_listening(*laptop)

    def end_laptops(self):
        for process, output in self.laptops:
            if not re.search("--once|--stdout", process.args[-1]):
                send_signal(process, signal.SIGTERM)
            assert process.wait(PATIENCE) == 0, output.read_text()


def send_signal(process, number):
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, number)


def await_listening(process, output):
    wait_until(lambda: "is listening" in output.read_text() or process.poll() is not None)
    assert process.poll() is None, output.read_text()


@pytest.mark.system  # They need no root, but take a few minutes.
@pytest.mark.parametrize("block", examples("sh"))
def test_the_commands_run(block, nodes, tmp_path):
    link = {"BATSNODE_INTERFACE": "lo", "BATSNODE_PORT": str(nodes.port)}
    with Room(tmp_path, nodes.env | link) as room:
        for line in block.replace("\\\n", "").splitlines():
            if line.startswith("batsnode peer"):
                room.start_laptops(line, 3 if NEEDS_PEERS.search(block) else 1)
                continue
            if NEEDS_PEERS.search(line) and not room.laptops:
                room.start_laptops("batsnode peer", 3)
            room.run(line)
        room.end_laptops()


@pytest.mark.parametrize("program", examples("python"))
def test_the_programs_run(program):
    exec(program, {})
