"""An experiment as its YAML file describes it. Every mistake is found before a host is touched."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from batsnode.errors import UsageError
from batsnode.experiment.lab.medium import INTERFACE, MAX_PEERS, SOURCE, peer_name
from batsnode.model import Channel
from batsnode.protocol.events import Role
from batsnode.protocol.limits import MAX_NODE_NAME_BYTES, MAX_TRANSFER_BYTES
from batsnode.settings import layers, values
from batsnode.settings.nodes import describe, key
from batsnode.settings.yaml_file import Entry, read_yaml
from batsnode.storage.keys import read_key

_TOP = (
    "hosts",
    "channel",
    "ssh_config",
    "command",
    "file",
    "size",
    "settings",
    "runs",
    "repeats",
    "limit",
)
_SETTINGS = {key(name) for kind in layers.ROLES.values() for name in describe(kind)}
_SET_BY_TESTBED = ("file", "as", "name", "output_dir", "once", "json", "log_file", "status_socket")
_NAME = re.compile(rf"[A-Za-z0-9][A-Za-z0-9._-]{{0,{MAX_NODE_NAME_BYTES - 1}}}")

Settings = dict[Role, dict[str, Entry]]


@dataclass(frozen=True)
class Host:
    name: str
    role: Role
    settings: dict[str, Entry]
    destination: str = ""
    """As ssh takes it. Empty for a namespace."""
    command: tuple[str, ...] = ()


@dataclass(frozen=True)
class Experiment:
    hosts: list[Host]
    """The source comes first."""
    channel: Channel | None
    """Set if the hosts are namespaces."""
    ssh_config: Path | None
    content: Path | int
    """What to send, or how many random bytes."""
    settings: Settings
    runs: dict[str, Settings]
    repeats: int
    limit: float

    def _entries(self, run: str, host: Host) -> dict[str, Entry]:
        return self.settings[host.role] | self.runs[run][host.role] | host.settings

    def node_settings(self, run: str, repeat: int, host: Host) -> dict[str, str | list[str]]:
        """A host's settings beat the run's, which beat the experiment's."""
        entries = self._entries(run, host)
        written: dict[str, str | list[str]] = {"name": host.name}
        if self.channel and host.role == "peer":
            written["name"] = peer_name(host.name)
        if host.role == "source":
            written["peers"] = str(len(self.hosts) - 1)
        for name, entry in entries.items():
            written[name] = (
                [item.text() for item in entry.items()] if entry.is_list else entry.text()
            )
        if "seed" in entries:  # or all repeats would lose the same frames
            written["seed"] = str(
                (entries["seed"].parse(values.whole_number(0)) + repeat - 1) % 2**64
            )
        if self.channel:
            written["interface"] = INTERFACE
        return written

    def key_file(self, run: str, host: Host) -> Path | None:
        entry = self._entries(run, host).get("key_file")
        return entry.path() if entry else None

    def rate(self, run: str) -> float:
        """What a lab has to carry: the source's rate, or 5 Mbit/s if the group is to find one."""
        entry = self._entries(run, self.hosts[0]).get("rate")
        if entry is None or entry.text().strip().lower() == "auto":
            return 5e6
        return entry.parse(values.parse_rate)


def read_experiment(path: Path) -> Experiment:
    document = read_yaml(path)
    top = document.fields(_TOP)
    _require_one(document, top, "hosts", "to reach over ssh", "channel", "for local namespaces")
    _require_one(document, top, "file", "to send it", "size", "to send random bytes")
    channel = _channel(top["channel"]) if "channel" in top else None
    for name in ("ssh_config", "command"):
        if channel and name in top:
            raise top[name].error("has no use with a channel; remove it, or give hosts")
    runs = (
        {_name(run): _settings(run) for run in top["runs"].pairs().values()}
        if "runs" in top
        else {}
    )
    return Experiment(
        hosts=_lab_hosts(channel) if channel else _ssh_hosts(top["hosts"], top.get("command")),
        channel=channel,
        ssh_config=_readable(top["ssh_config"]) if "ssh_config" in top else None,
        content=_content(top),
        settings=_settings(top.get("settings")),
        runs=runs or {"run": _settings(None)},
        repeats=top["repeats"].parse(values.whole_number(1, 10_000)) if "repeats" in top else 1,
        limit=top["limit"].parse(values.parse_timeout) if "limit" in top else 600.0,
    )


def _require_one(
    document: Entry, top: dict[str, Entry], one: str, one_use: str, other: str, other_use: str
) -> None:
    if (one in top) == (other in top):
        place = top.get(other, document)
        raise place.error(f"give either {one} ({one_use}) or {other} ({other_use})")


def _channel(entry: Entry) -> Channel:
    given = entry.fields(["peers", "p0", "p1", "p2"], required=["peers"])
    peers = given["peers"].parse(values.whole_number(1, MAX_PEERS))
    names = ("p0", "p1", "p2")
    losses = [given[p].parse(values.parse_probability) if p in given else 0.0 for p in names]
    try:
        return Channel(peers, *losses)
    except UsageError as error:
        raise entry.error(str(error)) from None


def _lab_hosts(channel: Channel) -> list[Host]:
    peers = [Host(f"p{number}", "peer", {}) for number in range(1, channel.peers + 1)]
    return [Host(SOURCE, "source", {}), *peers]


def _ssh_hosts(listed: Entry, common_command: Entry | None) -> list[Host]:
    hosts = []
    for entry in listed.pairs().values():
        name, given = _name(entry), entry.fields(["role", "ssh", "command", "settings"])
        is_source = (
            "role" in given and given["role"].parse(values.one_of(*layers.ROLES)) == "source"
        )
        role: Role = "source" if is_source else "peer"
        command = given.get("command", common_command)
        hosts.append(
            Host(
                name,
                role,
                _settings(given.get("settings"))[role],
                given["ssh"].parse(_parse_destination) if "ssh" in given else name,
                command.parse(values.parse_command) if command else ("batsnode",),
            )
        )
    hosts.sort(key=lambda host: host.role != "source")
    if [host.role for host in hosts[:2]] != ["source", "peer"]:
        raise listed.error("needs exactly one host with 'role: source', and at least one other")
    return hosts


def _parse_destination(value: object) -> str:
    text = values.parse_text(value)
    if not re.fullmatch(r"\w[\w.@:%/\[\]-]*", text):
        raise UsageError(f"{text!r} is not [USER@]HOST; put ssh's options into ssh_config")
    return text


def _name(entry: Entry) -> str:
    """It names a folder too."""
    if not _NAME.fullmatch(entry.key):
        raise entry.error(
            f"a name is up to {MAX_NODE_NAME_BYTES} letters, digits, dots and dashes; rename it"
        )
    return entry.key


def _content(top: dict[str, Entry]) -> Path | int:
    if "file" in top:
        path = _readable(top["file"])
        return path.resolve() if path.name in ("", "..") else path
    return top["size"].parse(values.byte_size(0, MAX_TRANSFER_BYTES))


def _readable(entry: Entry) -> Path:
    path = entry.path()
    if not os.access(path, os.R_OK) or not (path.is_file() or path.is_dir()):
        raise entry.error(f"cannot read {path}; a relative path starts at this file's folder")
    return path


def _settings(entry: Entry | None) -> Settings:
    """A mapping like a node's own settings file, split by role."""
    settings: Settings = {"source": {}, "peer": {}}
    if entry is None:
        return settings
    for role, chosen in settings.items():
        checked = layers.from_yaml(layers.ROLES[role], entry)
        written = entry.fields([*_SETTINGS, *layers.ROLES])
        written |= written[role].fields(_SETTINGS) if role in written else {}
        chosen |= {name: written[name] for name in map(key, checked)}
        for name in _SET_BY_TESTBED:
            if name in chosen:
                raise chosen[name].error("the testbed sets this itself; remove it from here")
        if "key_file" in chosen:
            read_key(_readable(chosen["key_file"]))
    return settings
