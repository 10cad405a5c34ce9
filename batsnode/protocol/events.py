"""What a node tells its driver. Logs, progress, summaries and plots all derive from these.

`time` is the driver's monotonic clock. `transfer` is eight hex digits. Names and reasons may come
from the network: escape them before they reach a terminal or a page.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import msgspec

Role = Literal["source", "peer"]
Status = Literal["complete", "unconfirmed", "failed"]
RateLimit = Literal["search", "link", "device", "ceiling"]
"""What holds the rate where it is: nothing yet, a queue on the way, this host, or `--rate`."""


@dataclass(frozen=True)
class Received:
    """Data frames of one phase, counted until the segment could be decoded."""

    innovative: int = 0
    redundant: int = 0


@dataclass(frozen=True)
class Sent:
    data: int = 0
    control: int = 0


@dataclass(frozen=True)
class PeerResult:
    """One row of the source's table."""

    name: str
    status: Literal["complete", "receiving", "failed"]
    seconds: float | None = None
    loss: float | None = None
    """The share of the source's frames that it missed."""
    done: float = 0.0
    """The share of the file that it holds."""
    reason: str | None = None


@dataclass(frozen=True)
class Skipped:
    """Something among the source's paths that is not sent."""

    path: str
    reason: Literal["excluded", "symbolic link", "outside link", "special file"]


@dataclass(frozen=True)
class Link:
    name: str
    loss: float
    """The share of that node's frames that this node missed."""
    frames: int
    is_source: bool


@dataclass(frozen=True, kw_only=True)
class Event:
    kind: ClassVar[str]
    time: float

    def record(self) -> dict[str, Any]:
        """The event as one line of a log."""
        return {"event": self.kind, **msgspec.to_builtins(self)}


@dataclass(frozen=True, kw_only=True)
class Started(Event):
    kind = "started"
    transfer: str
    role: Role
    file: str
    size: int
    packets: int
    segments: int
    packet_size: int
    batch_size: int
    scheduler: str
    rate: float
    resumed: int = 0
    """Packets kept from an earlier run."""


@dataclass(frozen=True, kw_only=True)
class Planned(Event):
    """The source follows a plan for this channel; the figures are for its first segment."""

    kind = "planned"
    transfer: str
    peers: int
    common_loss: float
    source_loss: float
    peer_loss: float
    batches: int
    repair_frames: float | None
    rank_distribution: list[float]


@dataclass(frozen=True, kw_only=True)
class PhaseChanged(Event):
    kind = "phase"
    transfer: str
    segment: int
    phase: int
    transmissions: int


@dataclass(frozen=True, kw_only=True)
class Progress(Event):
    """A transfer's state: about 200 times in its course, and at least every second on the air."""

    kind = "progress"
    transfer: str
    file: str
    phase: int
    packets: int
    done: float
    """0 to 1. At the source: the slowest known peer's share, as far as the source can tell."""
    transmissions: int
    """Data frames of the whole group so far, lost ones included, from sequence numbers."""
    rate: float
    """The bit/s that the group really sends."""
    loss: float | None
    """A peer: the share of the source's frames it misses. The source: its peers' mean."""
    phase1: Received = Received()
    phase2: Received = Received()
    sent: Sent = Sent()
    rate_limit: RateLimit = "ceiling"


@dataclass(frozen=True, kw_only=True)
class Decodable(Event):
    """A peer holds enough of a segment."""

    kind = "decodable"
    transfer: str
    segment: int
    packets: int
    innovative: int
    overhead: float
    """innovative / packets - 1."""
    rank_counts: list[int]
    """How many batches have rank 0, 1, ... M."""
    inactivations: int
    transmissions: int


@dataclass(frozen=True, kw_only=True)
class Delivered(Event):
    """The file stands verified under `path`. The peer may go on helping others."""

    kind = "delivered"
    transfer: str
    file: str
    path: str
    size: int
    already_present: bool
    kept: str | None = None
    """Where the version that it replaced now stands."""


@dataclass(frozen=True, kw_only=True)
class PeerChanged(Event):
    """The source has found a peer, or learnt how it ended."""

    kind = "peer"
    transfer: str
    peer: PeerResult


@dataclass(frozen=True, kw_only=True)
class Notice(Event):
    """Something the user should know. A node repeats one `code` at most every ten seconds."""

    kind = "notice"
    code: str
    message: str


@dataclass(frozen=True, kw_only=True)
class Finished(Event):
    """The last word on a transfer at this node."""

    kind = "finished"
    transfer: str
    role: Role
    status: Status
    reason: str | None = None
    file: str
    size: int
    packets: int
    seconds: float
    """A peer: until it had the file. The source: until the last confirmation."""
    sent: Sent
    dropped: dict[str, int] = field(default_factory=dict)
    """Datagrams that were not used, by cause."""
    links: list[Link] = field(default_factory=list)
    path: str | None = None
    phase1: Received = Received()
    phase2: Received = Received()
    batches: int = 0
    peers: list[PeerResult] = field(default_factory=list)
    paths: list[str] = field(default_factory=list)
    """A peer: where each of the source's paths stands."""
    skipped: list[Skipped] = field(default_factory=list)
    """The source: the first thousand of `skipped_count`."""
    skipped_count: int = 0

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        others = {
            "peer": ("batches", "peers", "skipped", "skipped_count"),
            "source": ("path", "paths", "phase1", "phase2"),
        }[self.role]
        left_out = {"event", "time", *others} | (set() if self.reason else {"reason"})
        return {key: value for key, value in self.record().items() if key not in left_out}


@dataclass(frozen=True)
class TransferStatus:
    progress: Progress
    state: Literal["sending", "receiving", "helping", "offering", "failed"]
    links: list[Link]
    peers: list[PeerResult]


@dataclass(frozen=True)
class NodeStatus:
    name: str
    role: Role
    sent: Sent
    dropped: dict[str, int]
    transfers: list[TransferStatus]
