"""The guest's four hosts: each a radio, and all but the desktop a network namespace."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

PATIENCE = 90
"""Guest seconds for any one command or wait."""

LINK = "batsnode-adhoc@wlan0"

started: list[subprocess.Popen[str]] = []

os.environ.update(SYSTEMD_COLORS="0", SYSTEMD_PAGER="", HOME="/root")


@dataclass(frozen=True)
class Host:
    name: str
    card: str
    namespace: bool = True

    @property
    def home(self) -> Path:
        return Path("/srv", self.name)

    def start(self, command: str, **variables: str) -> subprocess.Popen[str]:
        self.home.mkdir(parents=True, exist_ok=True)
        prefix = ["ip", "netns", "exec", self.name] if self.namespace else []
        process = subprocess.Popen(
            [*prefix, "sh", "-c", f"exec {command}"],
            cwd=self.home,
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    def run(self, command: str, expect: int | None = 0, **variables: str) -> str:
        """Its stdout; or its stderr, if it is expected to fail and prints nothing else."""
        return finish(self.start(command, **variables), expect)

    def in_cell(self) -> bool:
        return "Joined IBSS" in self.run(f"iw dev {self.card} link", None)

    def listens(self) -> bool:
        return bool(self.run("ss -Hlun"))

    def doctor(self, options: str = "", expect: int = 0) -> tuple[dict[str, str], dict]:
        """The status of each check, and the whole result."""
        result = json.loads(self.run(f"batsnode doctor --json {options}", expect))
        for finding in result["findings"]:
            assert (finding["status"] == "ok") == (finding["cure"] is None), finding
        return {finding["check"]: finding["status"] for finding in result["findings"]}, result


def finish(process: subprocess.Popen[str], expect: int | None = 0) -> str:
    try:
        out, errors = process.communicate(timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        process.kill()
        out, errors = process.communicate()
    code = process.returncode
    assert expect in (None, code), f"{process.args[-1]}: exit code {code}\n{out}{errors}"
    return out or errors


def unit(name: str, setting: str) -> str:
    return DESKTOP.run(f"systemctl show --value -p {setting} {name}").strip()


def holds(path: Path, data: bytes) -> bool:
    return path.exists() and path.read_bytes() == data


def plug_in_new_radios() -> None:
    DESKTOP.run("modprobe mac80211_hwsim radios=4")
    DESKTOP.run("udevadm settle")
    for laptop in LAPTOPS:
        radio = Path("/sys/class/net", laptop.card, "phy80211").resolve().name
        DESKTOP.run(f"ip netns add {laptop.name}")
        DESKTOP.run(f"iw phy {radio} set netns name {laptop.name}")


def clear_away() -> list[str]:
    """Ends what a story has left, and unplugs the radios. Returns its commands' last words."""
    running = [process for process in started if process.poll() is None]
    for process in running:
        process.kill()
    DESKTOP.run("systemctl stop 'batsnode-*' NetworkManager iwd", None)
    DESKTOP.run("rmmod mac80211_hwsim")
    for laptop in LAPTOPS:
        DESKTOP.run(f"ip netns pids {laptop.name} | xargs -r kill", None)
        DESKTOP.run(f"ip netns delete {laptop.name}")
    DESKTOP.run("rm -rf /run/batsnode-adhoc /etc/batsnode/adhoc-* /srv/*/*")
    return [finish(process, None)[-2000:] for process in running]


def wait_for(what: str, condition: Callable[[], object]) -> None:
    give_up = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < give_up, f"waited in vain for {what}"
        time.sleep(0.5)


DESKTOP = Host("desktop", "wlan0", namespace=False)
LAPTOPS = [Host(f"laptop-{number}", f"wlan{number}") for number in (1, 2, 3)]
