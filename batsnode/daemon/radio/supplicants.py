"""The programs that connect a card to networks, wpa_supplicant and iwd: finding and moving them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from batsnode.daemon.commands import Step, step

PROCESSES = Path("/proc")


@dataclass(frozen=True, kw_only=True)
class Supplicant:
    """A wpa_supplicant that was started for one card, or the iwd that drives it."""

    pid: int
    command: tuple[str, ...]
    unit: str | None
    """The systemd service that runs it and nothing else."""
    program: str = "wpa_supplicant"

    def stop_step(self) -> Step:
        return step("systemctl", "stop", self.unit) if self.unit else step("kill", str(self.pid))

    def start_step(self) -> Step:
        if self.unit:
            return step("systemctl", "start", "--no-block", self.unit)
        forks = self.program == "wpa_supplicant"
        command = (*self.command, "-B") if forks else self.command
        if not _in_link_unit():
            return step(*command) if forks else step("setsid", "--fork", *command, detached=True)
        # As our child it would inherit the sandbox, and could not give its socket to a group.
        kind = f"--service-type={'forking' if forks else 'exec'}"
        literal = (word.replace("$", "$$") for word in command)
        return step("systemd-run", "--quiet", "--collect", "--no-block", kind, "--", *literal)


def find_supplicants(card: str, radio: str, *, bare: bool = False) -> tuple[Supplicant, ...]:
    """`bare`: the radio has no interface, as for a moment while iwd starts."""
    found = []
    for process in PROCESSES.glob("[0-9]*"):
        with suppress(OSError):  # It ended meanwhile.
            program = (process / "comm").read_text(errors="replace").strip()
            if program not in ("wpa_supplicant", "iwd"):
                continue
            # Leaving the cell runs this command again as root, so it must be root's own.
            if not re.search(r"^Uid:\s+0\s+0\s", (process / "status").read_text(), re.MULTILINE):
                continue
            command = tuple((process / "cmdline").read_text(errors="replace").split("\0")[:-1])
            if program == "iwd":
                interfaces = re.findall(r"(?m)^\s*(\S+):", (process / "net/dev").read_text())
                sees_card = bare or card in interfaces  # It may be in another network namespace.
                drives, service = sees_card and _iwd_takes(command, card, radio), "iwd"
            else:
                drives = bool(
                    re.search(rf"\s-[A-Za-z]*i\s?{re.escape(card)}(\s|$)", " ".join(command))
                )
                service = rf"[^/]*wpa[^/]*{re.escape(card)}"
            if drives:
                unit = re.search(rf"(?m)/({service}\.service)$", (process / "cgroup").read_text())
                found.append(
                    Supplicant(
                        pid=int(process.name),
                        command=command,
                        unit=unit[1] if unit else None,
                        program=program,
                    )
                )
    return tuple(found)


def _iwd_takes(command: tuple[str, ...], card: str, radio: str) -> bool:
    """It takes every card that its lists of patterns do not rule out."""
    lists = (
        ("-i|--interfaces", card, True),
        ("-I|--nointerfaces", card, False),
        ("-p|--phys", radio, True),
        ("-P|--nophys", radio, False),
    )
    for option, name, wanted in lists:
        given = re.search(rf"\s(?:{option})[ =]?(\S+)", " ".join(command))
        if given and any(fnmatch(name, pattern) for pattern in given[1].split(",")) != wanted:
            return False
    return True


def _in_link_unit() -> bool:
    try:
        return "/batsnode-adhoc@" in (PROCESSES / "self/cgroup").read_text()
    except OSError:
        return False
