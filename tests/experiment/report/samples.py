"""Small logs whose every figure can be worked out on paper."""

import json
from collections.abc import Iterable
from pathlib import Path

from batsnode.protocol.events import (
    Decodable,
    Event,
    Finished,
    Link,
    Notice,
    PeerResult,
    PhaseChanged,
    Progress,
    Received,
    Role,
    Sent,
    Started,
)

ID = "0badcafe"
HOSTILE = (
    "</td><script>document.title='run'</script>",
    '"><img src=x onerror=document.title=1>',
    "_$\\frac{$ {{ 7 * 7 }} \x1b[2J\u202e\0 \udcff 名",
)


def write_log(path: Path, node: str, role: Role, events: Iterable[Event], **extra: object) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    envelope = {"node": node, "role": role, "level": "info", "log_version": 1, **extra}
    with path.open("a") as file:
        file.writelines(json.dumps({**event.record(), **envelope}) + "\n" for event in events)
    return path


def _started(role: Role, file: str) -> Started:
    return Started(
        time=0, transfer=ID, role=role, file=file, size=100_000, packets=100, segments=1,
        packet_size=1000, batch_size=4, scheduler="informed", rate=5e6,
    )  # fmt: skip


def source_events(peers: Iterable[str], file: str = "pic.jpg", data: int = 160) -> list[Event]:
    rows = [PeerResult(name, "complete", 1.0, 0.5, 1.0) for name in peers]
    return [
        _started("source", file),
        PhaseChanged(time=1, transfer=ID, segment=0, phase=2, transmissions=data),
        Finished(
            time=3, transfer=ID, role="source", status="complete", file=file, size=100_000,
            packets=100, seconds=2.5, sent=Sent(data, 4), batches=40, peers=rows,
        ),
    ]  # fmt: skip


def peer_events(other: str, file: str = "pic.jpg", data: int = 30) -> list[Event]:
    def progress(transmissions: int, first: Received, second: Received, sent: int) -> Progress:
        return Progress(
            time=transmissions / 100, transfer=ID, file=file, phase=1, packets=100, done=0.5,
            transmissions=transmissions, rate=5e6, loss=0.5, phase1=first, phase2=second,
            sent=Sent(sent, 1),
        )  # fmt: skip

    links = [Link("src", 0.5, 164, True), Link(other, 0.2, 33, False)]
    return [
        _started("peer", file),
        progress(160, Received(80, 0), Received(), 0),
        progress(200, Received(80, 0), Received(15, 1), 20),
        Notice(time=2, code="slow", message=f"{other} is slow"),
        Decodable(
            time=2, transfer=ID, segment=0, packets=100, innovative=101, overhead=0.01,
            rank_counts=[0, 4, 15, 17, 4], inactivations=9, transmissions=215,
        ),
        progress(220, Received(80, 0), Received(21, 3), data),
        Finished(
            time=3, transfer=ID, role="peer", status="complete", file=file, size=100_000,
            packets=100, seconds=2.0, sent=Sent(data, 3), links=links, phase1=Received(80, 0),
            phase2=Received(21, 3),
        ),
    ]  # fmt: skip


def write_transfer(folder: Path, one: str = "a", two: str = "b", file: str = "pic.jpg") -> Path:
    """230 frames: 164 from the source and 33 from each of two peers."""
    write_log(folder / "src.jsonl", "src", "source", source_events([one, two], file))
    write_log(folder / "one.jsonl", one, "peer", peer_events(two, file))
    write_log(folder / "two.jsonl", two, "peer", peer_events(one, file))
    return folder
