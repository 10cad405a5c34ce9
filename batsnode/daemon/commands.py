"""Runs the system's own tools (iw, ip, nmcli, systemctl), never through a shell."""

import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass

from batsnode.errors import BatsnodeError, UsageError

_TIMEOUT_SECONDS = 120
_PACKAGES = {"ip": "iproute2", "nmcli": "network-manager", "systemctl": "systemd"}


class CommandError(BatsnodeError):
    """A system tool failed."""


@dataclass(frozen=True)
class Step:
    """One command of a plan, which can be shown as well as run."""

    command: tuple[str, ...]
    optional: bool = False
    detached: bool = False
    """It leaves a process behind, which would hold a pipe for its output open."""

    def __str__(self) -> str:
        return shlex.join(self.command) + (" || true" if self.optional else "")


def step(*command: str, optional: bool = False, detached: bool = False) -> Step:
    return Step(command, optional, detached)


def run(*command: str, detached: bool = False) -> str:
    """The command's output. UsageError if the tool is missing, CommandError if it fails."""
    # An ordinary user's PATH often lacks sbin, where iw lives.
    search = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])
    program = shutil.which(command[0], path=search)
    if program is None:
        package = _PACKAGES.get(command[0], command[0])
        raise UsageError(f"{command[0]} is not installed: install the package {package}")
    output = subprocess.DEVNULL if detached else subprocess.PIPE
    environment = {**os.environ, "LC_ALL": "C"}
    environment.pop("NOTIFY_SOCKET", None)  # Only we speak for our service.
    try:
        result = subprocess.run(
            [program, *command[1:]],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
            env=environment,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CommandError(f"`{shlex.join(command)}` did not finish: {error}") from error
    if result.returncode != 0:
        said = " ".join((result.stderr or "").split()) or f"exit code {result.returncode}"
        raise CommandError(f"`{shlex.join(command)}` failed: {said}")
    return result.stdout or ""


def ask(*command: str) -> str:
    """The output of a query, or nothing if the tool is missing or has no answer."""
    try:
        return run(*command)
    except BatsnodeError:
        return ""


def perform(planned: Step) -> None:
    try:
        run(*planned.command, detached=planned.detached)
    except BatsnodeError:
        if not planned.optional:
            raise


def require_root(action: str) -> None:
    if os.geteuid() != 0:
        raise UsageError(f"{action} needs root: use sudo, or --dry-run to see what it would do")
