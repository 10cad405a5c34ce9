"""Installs and removes the systemd units. The templates are the project's systemd/ folder."""

import os
import re
import shutil
import stat
import sys
import sysconfig
from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Literal

import batsnode
from batsnode.daemon.commands import Step, perform, step
from batsnode.daemon.radio.card import is_interface_name
from batsnode.daemon.radio.cell import Cell
from batsnode.errors import StorageError, UsageError
from batsnode.storage.keys import read_key

Role = Literal["peer", "source"]

CONFIG = Path("/etc/batsnode/batsnode.yaml")
KEY = Path("/etc/batsnode/group.key")
UNITS = Path("/etc/systemd/system")
STARTED: dict[Role, str] = {"peer": "batsnode-peer.service", "source": "batsnode-outbox.path"}

_PLACES = {
    "batsnode-peer.service": UNITS / "batsnode-peer.service",
    "batsnode-source.service": UNITS / "batsnode-source.service",
    "batsnode-outbox.path": UNITS / "batsnode-outbox.path",
    "batsnode-adhoc@.service": UNITS / "batsnode-adhoc@.service",
    "60-batsnode.sysctl.conf": Path("/etc/sysctl.d/60-batsnode.conf"),
    "batsnode.sysusers.conf": Path("/etc/sysusers.d/batsnode.conf"),
    "batsnode.tmpfiles.conf": Path("/etc/tmpfiles.d/batsnode.conf"),
}
_HIDDEN_FROM_SERVICES = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


@dataclass(frozen=True)
class Write:
    path: Path
    text: str
    mode: int = 0o644

    def __str__(self) -> str:
        return f"write {self.path}"


@dataclass(frozen=True)
class Remove:
    path: Path

    def __str__(self) -> str:
        return f"remove {self.path}"


Action = Write | Remove | Step


def _template(name: str) -> str:
    return (files(__package__) / "units" / name).read_text()


def _under(root: Path, path: Path) -> Path:
    return root / path.relative_to("/")


def _command_path() -> Path:
    return Path(sysconfig.get_path("scripts"), "batsnode")


def unreachable_program() -> str | None:
    """Why the sandboxed services could not run this installation of batsnode, with the cure."""
    for path in (_command_path(), Path(sys.executable), Path(batsnode.__file__)):
        real = path.resolve()
        if not re.fullmatch(r"[\w/.+-]+", str(path)):
            cause = "has characters that are special in a unit file"
        elif any(
            each.is_relative_to(top) for each in (path, real) for top in _HIDDEN_FROM_SERVICES
        ):
            cause = "is in a home or temporary folder, which the services cannot see"
        elif not real.exists():
            cause = "is missing"
        elif not all(folder.stat().st_mode & stat.S_IXOTH for folder in real.parents):
            cause = "is closed to other users"
        else:
            continue
        return (
            f"{path} {cause}; install batsnode with `sudo /usr/bin/python3 -m venv /opt/batsnode "
            "&& sudo /opt/batsnode/bin/pip install .` and run /opt/batsnode/bin/batsnode install"
        )
    return None


def install_files(
    root: Path,
    *,
    key_file: Path | None,
    open_network: bool,
    interface: str | None,
    cells: dict[str, Cell],
) -> list[Write]:
    """The units, and the settings and key if there are none. `cells` are joined at each boot."""
    programs = {"batsnode": str(_command_path()), "python": sys.executable}
    writes = [
        Write(
            _under(root, place),
            re.sub(r"/opt/batsnode/bin/(\w+)", lambda found: programs[found[1]], _template(name)),
        )
        for name, place in _PLACES.items()
    ]
    for card, cell in cells.items():
        options = f"ADHOC_OPTIONS={' '.join(cell.options())}\n"
        writes.append(Write(_under(root, _link_options(card)), options))
    if key_file is not None:
        writes += _key_file(key_file, _under(root, KEY))
    config = _under(root, CONFIG)
    if not config.exists():
        keyed = key_file is not None or (_under(root, KEY).exists() and not open_network)
        writes.append(Write(config, _settings(keyed, open_network, interface)))
    return writes


def _key_file(given: Path, target: Path) -> list[Write]:
    key = read_key(given)
    if not target.exists():
        text = given.read_bytes()
        wide = text[:2] in (b"\xff\xfe", b"\xfe\xff")
        return [Write(target, text.decode("utf-16" if wide else "utf-8-sig"), 0o600)]
    if read_key(target) != key:
        raise UsageError(
            f"{target} holds another key; to change the key, move that file away first"
        )
    return []


def _settings(keyed: bool, open_network: bool, interface: str | None) -> str:
    if not keyed and not open_network:
        raise UsageError(
            "the services need a key: make one with `batsnode keygen group.key` and pass it with "
            "--key-file, or pass --open-network to let anyone in range read and send"
        )
    text = _template("batsnode.yaml")
    if not keyed:
        text = text.replace("\nkey_file:", "\n# key_file:").replace(
            "# open_network:", "open_network:"
        )
    if interface is not None:
        if not is_interface_name(interface):
            raise UsageError(f"{interface!r} is no interface name; `ip link` lists them")
        text = text.replace("# interface: wlan0", f'interface: "{interface}"')
    return text


def start_steps(role: Role, cards: list[str], writes: list[Write]) -> list[Step]:
    steps = [
        step("systemd-sysusers", str(_PLACES["batsnode.sysusers.conf"])),
        step("systemd-tmpfiles", "--create", str(_PLACES["batsnode.tmpfiles.conf"])),
        step("systemctl", "restart", "systemd-sysctl.service", optional=True),
        step("systemctl", "daemon-reload"),
    ]
    changed = {
        each.path for each in writes if each.path.exists() and each.path.read_text() != each.text
    }
    for card in cards:
        # A restart takes the card out of the cell for a moment, so only a change is worth one.
        outdated = changed & {_PLACES["batsnode-adhoc@.service"], _link_options(card)}
        steps.append(step("systemctl", "reenable", _link_unit(card)))
        steps.append(step("systemctl", "restart" if outdated else "start", _link_unit(card)))
    steps.append(step("systemctl", "enable", STARTED[role]))
    steps.append(step("systemctl", "restart", STARTED[role]))
    return steps


def _link_options(card: str) -> Path:
    return CONFIG.with_name(f"adhoc-{card}.conf")


def _link_unit(card: str) -> str:
    return "batsnode-adhoc@" + card.replace("-", r"\x2d") + ".service"


def removal(root: Path) -> list[Action]:
    """Leaves the settings, the key, the user and every received or queued file."""
    units = _under(root, UNITS)
    links = sorted(units.glob("*.wants/batsnode-*"))
    installed = [path for place in _PLACES.values() if (path := _under(root, place)).exists()]
    removals: list[Action] = [Remove(path) for path in links + installed]
    if root != Path("/") or not removals:
        return removals
    return [step("systemctl", "stop", "batsnode-*"), *removals, step("systemctl", "daemon-reload")]


def carry_out(actions: list[Action], show: Callable[[Action], None]) -> None:
    mask = os.umask(0o022)  # The services' user must be able to enter the folders made here.
    try:
        for action in actions:
            show(action)
            _apply(action)
    except OSError as error:
        raise StorageError(f"cannot {action}: {error.strerror}") from error
    finally:
        os.umask(mask)


def _apply(action: Action) -> None:
    match action:
        case Write(path, text, mode):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f".{path.name}.new")
            draft.unlink(missing_ok=True)
            draft.touch(mode, exist_ok=False)
            draft.write_text(text)
            draft.replace(path)
        case Remove(path):
            path.unlink()
        case Step():
            perform(action)


def require_systemd() -> None:
    if not Path("/run/systemd/system").is_dir() or shutil.which("systemctl") is None:
        raise UsageError("systemd is not running here; --root FOLDER only writes the files")
