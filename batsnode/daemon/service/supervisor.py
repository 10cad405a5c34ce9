"""Runs one source after another inside a single Type=notify service.

A source tells systemd that it is stopping when its transfer ends, which would stop the whole
service. So it gets a notification socket of ours, and we are its watchdog as systemd is ours.
"""

import os
import select
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from batsnode.daemon.systemd import notify, notify_status

_PAUSE_SECONDS = 1.0
_STOP_SECONDS = 20.0


class Supervisor:
    def __enter__(self) -> Self:
        self._patience = int(os.environ.get("WATCHDOG_USEC", "0")) / 1e6 or float("inf")
        self._stopping = False
        self._cleanup = ExitStack()
        self._address = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()), "notify")
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._cleanup.enter_context(self._socket).bind(str(self._address))
        notify("READY=1")
        return self

    def __exit__(self, *_: object) -> None:
        notify("STOPPING=1")
        self._cleanup.close()

    def say(self, line: str) -> None:
        """To the journal, and to `systemctl status`."""
        print(line, file=sys.stderr, flush=True)
        notify_status(line)

    def stop(self) -> None:
        """Takes effect in `pause`. Raised at once, it could orphan a source that is starting."""
        self._stopping = True

    def pause(self) -> bool:
        """Waits a moment and keeps the service alive. True if the source gave a sign of life."""
        if self._stopping:
            raise SystemExit(0)
        notify("WATCHDOG=1")
        if not select.select([self._socket], [], [], _PAUSE_SECONDS)[0]:
            return False
        for line in self._socket.recv(4096).decode(errors="replace").splitlines():
            if line.startswith("STATUS="):
                notify(line)
        return True

    def run(self, command: list[str], *inherited: int) -> str | None:
        """Runs a source to its end. Returns why it failed, or None."""
        environment = {**os.environ, "NOTIFY_SOCKET": str(self._address)}
        environment.pop("WATCHDOG_PID", None)
        source = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, env=environment, pass_fds=inherited
        )
        try:
            heard = time.monotonic()
            while source.poll() is None:
                if self.pause():
                    heard = time.monotonic()
                elif time.monotonic() - heard > self._patience:
                    return f"the source hung for {self._patience:g} s"
        finally:
            _end(source)
        if source.returncode == 0:
            return None
        if self._stopping:  # The same signal may have ended the source: its file stays queued.
            raise SystemExit(0)
        cause = {1: "not every peer confirmed it", 2: "the source refused it or its settings"}.get(
            source.returncode, f"the source ended with status {source.returncode}"
        )
        return f"{cause}; see `journalctl -u batsnode-source`"


def _end(source: subprocess.Popen[bytes]) -> None:
    source.terminate()
    try:
        source.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        source.kill()
        source.wait()
