"""One simulated experiment. Its fields are the options of `simulate` and the keys of a sweep."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

from batsnode.errors import UsageError
from batsnode.experiment.simulator.channels import SOURCE, GilbertElliott, LossModel, PaperChannel
from batsnode.experiment.simulator.link_file import LinkFile
from batsnode.model import Channel, fewest_frames
from batsnode.protocol import limits
from batsnode.protocol.options import (
    HEADER_BYTES,
    IP_UDP_BYTES,
    Objective,
    Scheduler,
    SourceOptions,
    default_batch_size,
)
from batsnode.settings import values
from batsnode.settings.nodes import MAX_BATCH_SIZE

Scheme = Literal["two-phase", "single-phase", "pie"]

MAX_HELD_BYTES = 4 << 30
"""The copies of the file that one run may hold in memory."""

_parse_peers = values.whole_number(1, limits.KNOWN_PEERS)


def _parse_burst(value: object) -> float:
    if (burst := values.parse_number(value)) < 1:
        raise UsageError(f"{burst:g} is too short; a burst lasts at least 1 frame")
    return burst


PARSERS: dict[str, values.Parser[Any]] = {
    "scheme": values.one_of("two-phase", "single-phase", "pie"),
    "packets": values.whole_number(1, 10**9),
    "peers": _parse_peers,
    "p0": values.parse_probability,
    "p1": values.parse_probability,
    "p2": values.parse_probability,
    "burst": _parse_burst,
    "scheduler": values.one_of("informed", "usefulness"),
    "objective": values.one_of("total", "source"),
    "batches": values.whole_number(1, 1_000_000),
    "batch_size": values.whole_number(1, MAX_BATCH_SIZE),
    "packet_size": values.byte_size(limits.MIN_PACKET_SIZE, limits.MAX_PACKET_SIZE),
    "rate": values.parse_rate,
    "no_uplink": values.parse_switch,
    "plan_peers": _parse_peers,
    "plan_p0": values.parse_probability,
    "plan_p1": values.parse_probability,
    "plan_p2": values.parse_probability,
    "overhead": values.parse_probability,
}
"""How each field but `links` is read."""

_REPLACED_BY_LINKS = ("peers", "p0", "p1", "p2", "burst")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """By default, the paper's testbed with the source's own defaults."""

    scheme: Scheme = "two-phase"
    packets: int = 2083
    peers: int = 3
    p0: float = 0.05
    p1: float = 0.5
    p2: float = 0.2
    burst: float | None = None
    """The mean run of lost frames. None: losses are independent."""
    links: LinkFile | None = None
    """Stands in for peers, p0, p1 and p2."""
    scheduler: Scheduler = SourceOptions.scheduler
    objective: Objective = SourceOptions.objective
    batches: int | None = None
    batch_size: int | None = None
    packet_size: int = 1000
    rate: float = SourceOptions.rate
    no_uplink: bool = False
    plan_peers: int | None = None
    plan_p0: float | None = None
    plan_p1: float | None = None
    plan_p2: float | None = None
    """What the source is told, where that is not the truth."""
    overhead: float = 0.01
    """η of the baselines' erasure code. The real decoder needs what it needs."""

    def __post_init__(self) -> None:
        for name, parser in PARSERS.items():
            if (value := getattr(self, name)) is not None:
                try:
                    object.__setattr__(self, name, parser(value))
                except UsageError as error:
                    raise UsageError(f"{name}: {error}") from None
        held = self.packets * self.packet_size * (len(self.peer_names) + 1)
        if self.scheme == "two-phase" and held > MAX_HELD_BYTES:
            raise UsageError(
                f"packets: the copies of the file would take {held / 1e9:.1f} GB of memory; "
                "lower packets, peers or packet_size"
            )

    @classmethod
    def from_given(cls, given: Mapping[str, Any]) -> "Scenario":
        """From what a user wrote, where a setting that could have no effect is a mistake."""
        if "links" in given:
            for name in _REPLACED_BY_LINKS:
                if name in given:
                    raise UsageError(f"{name}: the file of links sets the channel; leave one out")
        return cls(**given)

    @property
    def peer_names(self) -> tuple[str, ...]:
        if self.links:
            return self.links.peers
        return tuple(f"peer-{number}" for number in range(1, self.peers + 1))

    @property
    def packets_in_batch(self) -> int:
        """M: as given, else the scheduler's choice; the paper's for its baselines."""
        scheduler = self.scheduler if self.scheme == "two-phase" else "usefulness"
        return self.batch_size or default_batch_size(scheduler)

    @property
    def frame_seconds(self) -> float:
        return (self.packet_size + HEADER_BYTES + IP_UDP_BYTES) * 8 / self.rate

    @property
    def mean_channel(self) -> Channel:
        """The paper's channel that comes nearest."""
        if not self.links:
            return Channel(self.peers, self.p0, self.p1, self.p2)
        return Channel(
            len(self.links.peers),
            self.links.table.common_loss,
            self.links.mean_loss(from_source=True),
            self.links.mean_loss(from_source=False),
        )

    @property
    def bound(self) -> float | None:
        """The fewest frames for any protocol. It is known for independent, equal losses only."""
        return None if self.links or self.burst else fewest_frames(self.packets, self.mean_channel)

    def loss_model(self) -> LossModel:
        if self.links:
            return self.links.table
        if self.burst:
            return GilbertElliott(self.p0, self.p1, self.p2, self.burst, self.frame_seconds)
        return PaperChannel(self.p0, self.p1, self.p2)

    def source_options(self) -> SourceOptions:
        """A source that follows a plan is told the channel. One that measures is told nothing."""
        truth = self.mean_channel
        told: dict[str, Any] = {}
        if self.scheduler == "usefulness" or self.no_uplink:
            told = asdict(truth)
        instead = {
            "peers": self.plan_peers,
            "common_loss": self.plan_p0,
            "source_loss": self.plan_p1,
            "peer_loss": self.plan_p2,
        }
        told |= {name: value for name, value in instead.items() if value is not None}
        return SourceOptions(
            name=SOURCE,
            rate=self.rate,
            scheduler=self.scheduler,
            objective=self.objective,
            batches=self.batches,
            uplink=not self.no_uplink,
            **told,
        )

    def parameters(self) -> dict[str, Any]:
        """The values in force, as JSON and CSV show them."""
        shown = {name: getattr(self, name) for name in PARSERS}
        shown |= {"peers": len(self.peer_names), "batch_size": self.packets_in_batch, "links": None}
        if self.links:
            shown |= {"links": str(self.links), "p0": self.links.table.common_loss}
            shown |= {"p1": None, "p2": None}
        return shown
