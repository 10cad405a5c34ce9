"""A channel with a loss for each link, from a YAML file. docs/simulation.md has the format."""

import re
from dataclasses import dataclass
from pathlib import Path

from batsnode.errors import UsageError
from batsnode.experiment.simulator.channels import SOURCE, LinkTable
from batsnode.protocol.limits import KNOWN_PEERS, MAX_NODE_NAME_BYTES
from batsnode.settings.values import parse_losses, parse_probability, parse_text
from batsnode.settings.yaml_file import Entry, read_yaml


@dataclass(frozen=True)
class LinkFile:
    path: Path
    peers: tuple[str, ...]
    table: LinkTable

    def __str__(self) -> str:
        return str(self.path)


def read_links(path: Path) -> LinkFile:
    top = read_yaml(path).fields(["p0", "default", "peers", "links"], required=["links"])
    names = [_name(entry) for entry in top["peers"].items()] if "peers" in top else []
    listed = {SOURCE, *names} if names else None
    losses: dict[tuple[str, str], float] = {}
    for link in top["links"].items():
        fields = link.fields(["between", "from", "to", "loss"], required=["loss"])
        for ends in _directions(link, fields):
            if listed and (unknown := [name for name in ends if name not in listed]):
                raise link.error(f"{unknown[0]} is not under peers; add it there or mend the name")
            if ends in losses:
                raise link.error(f"{ends[0]} to {ends[1]} has a loss already; remove one of them")
            losses[ends] = fields["loss"].parse(_parse_loss)
            names += ends
    peers = tuple(name for name in dict.fromkeys(names) if name != SOURCE)
    default = top["default"].parse(_parse_loss) if "default" in top else 1.0
    common_loss = top["p0"].parse(parse_probability) if "p0" in top else 0.0
    links = LinkFile(path, peers, LinkTable(losses, default, common_loss))
    if len(peers) > KNOWN_PEERS:
        raise top["links"].error(f"names {len(peers)} peers; the most is {KNOWN_PEERS}")
    if links.table.mean_loss([SOURCE], peers) == 1:
        raise top["links"].error(f"no peer hears the source; add a link from '{SOURCE}'")
    return links


def _directions(link: Entry, fields: dict[str, Entry]) -> list[tuple[str, str]]:
    if fields.keys() == {"between", "loss"}:
        ends = [_name(entry) for entry in fields["between"].items()]
    elif fields.keys() == {"from", "to", "loss"}:
        ends = [_name(fields["from"]), _name(fields["to"])]
    else:
        raise link.error("needs either 'between: [A, B]', or 'from: A' and 'to: B'")
    if len(ends) != 2 or ends[0] == ends[1]:
        raise link.error("needs two different hosts")
    there = ends[0], ends[1]
    return [there, there[::-1]] if "between" in fields else [there]


def _name(entry: Entry) -> str:
    # A name becomes the name of a log file.
    name = entry.parse(parse_text)
    if not re.fullmatch(r"\w[\w. -]*", name) or len(name.encode()) > MAX_NODE_NAME_BYTES:
        raise entry.error(
            f"{name!r} cannot name a host; "
            f"use up to {MAX_NODE_NAME_BYTES} bytes of letters, digits, '-' and '.'"
        )
    return SOURCE if name.lower() == SOURCE else name


def _parse_loss(value: object) -> float:
    """A probability that may be 1, which cuts the link."""
    if isinstance(value, list):
        raise UsageError("needs a single value")
    return parse_losses([value] * 3)[0]
