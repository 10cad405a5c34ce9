"""Real `batsnode` processes on loopback, each group with its own port and directories.

def test_it(nodes):                        # the fixture of conftest.py
    peer = nodes.peer("a", "--once")       # returns once it listens
    source = nodes.source(path, "--peers", 1)
    assert source.wait() == peer.wait() == 0
    assert (peer.output_dir / path.name).read_bytes() == path.read_bytes()
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

COMMAND = [sys.executable, "-m", "batsnode"]
PATIENCE = 90.0
"""Seconds before a wait fails. Only a broken test waits this long."""


def free_port() -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition: Callable[[], Any], explain: Callable[[], str] = str) -> Any:
    """The condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain: {explain()}"
        time.sleep(0.02)
    return value


def _json_lines(path: Path) -> list[dict[str, Any]]:
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]


class Node:
    """One running command. Its output goes to files, so it never blocks on a pipe.

    `pipes` gives it another `stdin` or `stdout`.
    """

    def __init__(
        self, arguments: list[str], folder: Path, env: dict[str, str], **pipes: Any
    ) -> None:
        folder.mkdir(parents=True)
        self.folder = folder
        self.log_file = folder / "log.jsonl"
        self.output_dir = folder
        with (folder / "stdout").open("wb") as out, (folder / "stderr").open("wb") as err:
            self.process = subprocess.Popen(
                [*COMMAND, *arguments],
                cwd=folder,
                env=env,
                **{"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err} | pipes,
            )

    @property
    def stdout(self) -> str:
        return (self.folder / "stdout").read_text()

    @property
    def stderr(self) -> str:
        return (self.folder / "stderr").read_text(errors="replace")

    @property
    def summaries(self) -> list[dict[str, Any]]:
        return _json_lines(self.folder / "stdout")

    @property
    def summary(self) -> dict[str, Any]:
        """The one object that `--json` printed."""
        assert len(self.summaries) == 1, self.stderr
        return self.summaries[0]

    def events(self, kind: str | None = None) -> list[dict[str, Any]]:
        return [each for each in _json_lines(self.log_file) if kind in (None, each["event"])]

    def wait_for(
        self, kind: str, where: Callable[[dict[str, Any]], object] = bool
    ) -> dict[str, Any]:
        """The first such event of the log. Fails at once if the node ends without it."""

        def found() -> dict[str, Any] | None:
            ended = self.process.poll() is not None
            event = next(filter(where, self.events(kind)), None)
            assert event or not ended, f"ended without a {kind!r} event:\n{self.stderr}"
            return event

        return wait_until(found, lambda: f"no {kind!r} event:\n{self.stderr}")

    def wait(self) -> int:
        """The exit code."""
        wait_until(lambda: self.process.poll() is not None, lambda: self.stderr)
        assert "Traceback" not in self.stderr, self.stderr
        return self.process.returncode

    def signal(self, number: int) -> int:
        """Send a signal and wait for the exit code."""
        self.process.send_signal(number)
        return self.wait()


class Nodes:
    """Starts nodes that hear each other and nobody else. Leaving the block kills what remains."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.port = free_port()
        self._started: list[Node] = []
        # A socket's path has 107 bytes at most, which pytest's directories can exceed.
        self._runtime_dir = tempfile.mkdtemp(prefix="batsnode-")
        self.env = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("BATSNODE_", "XDG_", "NOTIFY_SOCKET", "RUNTIME_DIRECTORY"))
        } | {"HOME": str(folder), "XDG_RUNTIME_DIR": self._runtime_dir}

    def __enter__(self) -> "Nodes":
        return self

    def __exit__(self, *_: object) -> None:
        for node in self._started:
            node.process.kill()
            node.process.wait()
            for pipe in filter(None, (node.process.stdin, node.process.stdout)):
                with suppress(BrokenPipeError):
                    pipe.close()
        shutil.rmtree(self._runtime_dir)

    def start(self, *arguments: object, env: dict[str, str] | None = None, **pipes: Any) -> Node:
        """Any command, exactly as given."""
        words = [str(word) for word in arguments]
        node = Node(words, self._next_folder(), self.env | (env or {}), **pipes)
        self._started.append(node)
        return node

    def run(self, *arguments: object, env: dict[str, str] | None = None) -> Node:
        """Any command, to its end."""
        node = self.start(*arguments, env=env)
        node.wait()
        return node

    def peer(
        self,
        name: str,
        *options: object,
        env: dict[str, str] | None = None,
        wait: bool = True,
        **pipes: Any,
    ) -> Node:
        """A peer. One started under the same name again has the same output directory."""
        output_dir = self.folder / name
        output_dir.mkdir(exist_ok=True)
        node = self._node("peer", name, "--output-dir", output_dir, *options, env=env, **pipes)
        node.output_dir = output_dir
        if wait:
            node.wait_for("listening")
        return node

    def peers(self, number: int, *options: object) -> list[Node]:
        """Peers named peer-1 and so on, all listening."""
        group = [self.peer(f"peer-{each + 1}", *options, wait=False) for each in range(number)]
        for node in group:
            node.wait_for("listening")
        return group

    def source(
        self,
        file: Path,
        *options: object,
        name: str = "source",
        env: dict[str, str] | None = None,
        **pipes: Any,
    ) -> Node:
        return self._node("source", name, "--file", file, *options, env=env, **pipes)

    def _node(
        self, role: str, name: str, *options: object, env: dict[str, str] | None, **pipes: Any
    ) -> Node:
        network = ("--interface", "lo", "--port", self.port, "--name", name)
        log = ("--json", "--log-file", self._next_folder() / "log.jsonl")
        return self.start(role, *network, *log, *options, env=env, **pipes)

    def _next_folder(self) -> Path:
        return self.folder / f"process-{len(self._started)}"
