"""Reads the logs of real or simulated nodes, and finds which lines belong to the same transfer."""

import contextlib
import json
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from batsnode.errors import UsageError
from batsnode.experiment.report.text import natural
from batsnode.protocol.events import (
    Decodable,
    Event,
    Finished,
    Notice,
    PhaseChanged,
    Planned,
    Progress,
    Role,
    Started,
)

E = TypeVar("E", bound=Event)

READS_VERSION = 1
_EVENTS = {
    event.kind: event
    for event in (Started, Planned, PhaseChanged, Progress, Decodable, Notice, Finished)
}
_LONGEST_LINE = 4 << 20
_LARGEST_NUMBER = 1e18


class _Envelope(msgspec.Struct):
    node: str
    role: Role
    timestamp: str = ""


@dataclass(eq=False)
class Part:
    """What one node logged of one transfer, from one start."""

    log: Path
    node: str
    role: Role
    transfer: str
    timestamp: str
    events: list[Event] = field(default_factory=list)

    def all(self, kind: type[E]) -> list[E]:
        return [event for event in self.events if isinstance(event, kind)]

    def last(self, kind: type[E]) -> E | None:
        return next((event for event in reversed(self.events) if isinstance(event, kind)), None)


@dataclass
class Logs:
    transfers: list[list[Part]]
    """The parts of each transfer; the source's, if there is one, comes first."""
    warnings: list[str]


def read_logs(paths: Iterable[Path]) -> Logs:
    """A directory stands for the `.jsonl` files below it. Damaged lines become warnings."""
    parts: list[Part] = []
    warnings: list[str] = []
    for path in _files(paths):
        parts += _read_parts(path, warnings)
    transfers = []
    for transfer in _group(parts):
        if any(part.last(Started) for part in transfer):
            transfers.append(transfer)
        else:
            warnings.append(f"transfer {transfer[0].transfer} is left out: no log has its start")
    if not transfers:
        cause = warnings[0] if warnings else "no log was named"
        raise UsageError(f"nothing to report ({cause}); name files that --log-file wrote")
    return Logs(transfers, warnings)


def _files(paths: Iterable[Path]) -> Iterable[Path]:
    found: dict[str, Path] = {}
    for path in paths:
        files = [path]
        with contextlib.suppress(OSError):  # reading it will say what is wrong
            if path.is_dir():
                files = sorted(path.rglob("*.jsonl"), key=lambda p: list(map(natural, p.parts)))
        if not files:
            raise UsageError(f"{path} holds no .jsonl file; name the log files themselves")
        for file in files:
            found.setdefault(os.path.realpath(file), file)
    return found.values()


def _read_parts(path: Path, warnings: list[str]) -> list[Part]:
    parts: list[Part] = []
    current: dict[tuple[str, Role, str], Part] = {}
    latest: dict[tuple[str, Role], Part] = {}
    known_warnings = len(warnings)
    for line, event in _read_events(path, warnings):
        if isinstance(event, Notice):
            if part := latest.get((line.node, line.role)):
                part.events.append(event)
            continue
        key = line.node, line.role, event.transfer
        if isinstance(event, Started) or key not in current:
            current[key] = Part(path, *key, line.timestamp)
            parts.append(current[key])
        current[key].events.append(event)
        latest[line.node, line.role] = current[key]
    if not parts and len(warnings) == known_warnings:
        warnings.append(f"{path} holds no transfer")
    return parts


def _read_events(path: Path, warnings: list[str]) -> Iterator[tuple[_Envelope, Any]]:
    damaged: list[int] = []
    versions = set()
    try:
        with path.open("rb") as file:
            for number, line in enumerate(iter(partial(file.readline, _LONGEST_LINE), b""), 1):
                try:
                    record = _parse(line)
                    if record and record["log_version"] != READS_VERSION:
                        versions.add(str(record["log_version"])[:20])
                    elif record and (kind := _EVENTS.get(record["event"])):
                        yield msgspec.convert(record, _Envelope), msgspec.convert(record, kind)
                except (ValueError, TypeError, KeyError, RecursionError, msgspec.MsgspecError):
                    if line.endswith(b"\n") or len(line) == _LONGEST_LINE or number == 1:
                        damaged.append(number)
                    else:
                        warnings.append(f"{path} is cut off in line {number}; the rest is used")
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}; check the path") from None
    if versions:
        warnings.append(
            f"{path} has log version {min(versions)}, and this batsnode reads {READS_VERSION}: "
            "report with the batsnode that wrote it"
        )
    if damaged:
        more = f" and {len(damaged) - 1} more" if damaged[1:] else ""
        warnings.append(f"{path}: skipped line {damaged[0]}{more}, cut off or not from a node")


def _parse(line: bytes) -> Any:
    def number(kind: type[int] | type[float], text: str) -> float:
        if not abs(value := kind(text)) < _LARGEST_NUMBER:
            raise ValueError(text)
        return value

    if not line.strip():
        return None
    real = partial(number, float)
    return json.loads(line, parse_int=partial(number, int), parse_float=real, parse_constant=real)


def _group(parts: Sequence[Part]) -> list[list[Part]]:
    """A file that is sent again may keep its id, so each start of a source is a transfer."""
    sources: dict[str, list[Part]] = defaultdict(list)
    for part in parts:
        if part.role == "source":
            sources[part.transfer].append(part)
    starts = Counter((part.log, part.node, part.role, part.transfer) for part in parts)
    seen: Counter[tuple[Path, str, Role, str]] = Counter()
    groups: dict[Part | str, list[Part]] = defaultdict(list)
    for part in parts:
        if part.role == "source":
            groups[part].insert(0, part)
        elif nearest := _nearest(part, sources[part.transfer]):
            key = part.log, part.node, part.role, part.transfer
            if starts[key] == len(nearest):  # this way needs no common clock
                source = nearest[seen[key]]
            else:
                earlier = [each for each in nearest if each.timestamp <= part.timestamp]
                source = max(earlier, key=lambda each: each.timestamp, default=nearest[0])
            seen[key] += 1
            groups[source].append(part)
        else:
            groups[part.transfer].append(part)
    return list(groups.values())


def _nearest(peer: Part, sources: Sequence[Part]) -> list[Part]:
    """The sources whose logs lie closest to the peer's in the file tree."""
    here = peer.log.absolute()
    shared = [len(Path(os.path.commonpath([here, s.log.absolute()])).parts) for s in sources]
    deepest = max(shared, default=0)
    return [source for source, depth in zip(sources, shared, strict=True) if depth == deepest]
