"""One simulated experiment. Its fields are the options of `simulate` and the keys of a sweep."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Literal

from batsnode.errors import UsageError
from batsnode.experiment.simulator.channels import (
    SOURCE,
    GilbertElliott,
    LinkTable,
    LossBySize,
    LossModel,
    PaperChannel,
)
from batsnode.experiment.simulator.field import MAX_HOPS, Field, draw_field
from batsnode.experiment.simulator.link_file import LinkFile
from batsnode.experiment.simulator.world import LATENCY, QUEUE_BYTES, World
from batsnode.model import Bound, Channel, fewest_frames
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


@values.accepts("Seconds from 0 to 10, or like 5ms.")
def _parse_delay(value: object) -> float:
    if (seconds := values.parse_duration(value)) > 10:
        raise UsageError(f"{seconds:g} seconds is too long; for milliseconds write {seconds:g}ms")
    return seconds


MEDIUM_PARSERS: dict[str, values.Parser[Any]] = {
    "field": values.whole_number(0, 2**64 - 1),
    "hops": values.whole_number(1, MAX_HOPS),
    "fade": _parse_delay,
    "loss_by_size": values.parse_switch,
    "capacity": values.parse_rate,
    "queue": values.byte_size(2_000),
    "delay": _parse_delay,
    "back_pressure": values.parse_switch,
    "hidden_terminals": values.parse_switch,
}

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
    "rate": values.parse_ceiling,
    "no_uplink": values.parse_switch,
    "plan_peers": _parse_peers,
    "plan_p0": values.parse_probability,
    "plan_p1": values.parse_probability,
    "plan_p2": values.parse_probability,
    "overhead": values.parse_probability,
    **MEDIUM_PARSERS,
}
"""How each field but `links` is read."""

_CLASHES = (
    ("links", ("peers", "p0", "p1", "p2", "burst", "field"), "the file of links sets the channel"),
    ("field", ("p0", "p1", "p2", "burst", "loss_by_size"), "the field sets the losses"),
    ("burst", ("loss_by_size",), "a burst loses frames of every size"),
)

_draw_field = lru_cache(maxsize=256)(draw_field)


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
    rate: float = 5e6
    """Infinite: the group finds it."""
    no_uplink: bool = False
    plan_peers: int | None = None
    plan_p0: float | None = None
    plan_p1: float | None = None
    plan_p2: float | None = None
    """What the source is told, where that is not the truth."""
    overhead: float = 0.01
    """η of the baselines' erasure code. The real decoder needs what it needs."""
    field: int | None = None
    """The seed of a drawn field, which stands in for p0, p1 and p2."""
    hops: int | None = None
    fade: float = 0.0
    """The field's width, and how many seconds its fades last."""
    loss_by_size: bool = False
    capacity: float | None = None
    """Bit/s of the medium. None: just over `rate`."""
    queue: int = QUEUE_BYTES
    delay: float = LATENCY
    back_pressure: bool = False
    hidden_terminals: bool = False

    def __post_init__(self) -> None:
        for name, parser in PARSERS.items():
            if (value := getattr(self, name)) is not None:
                try:
                    object.__setattr__(self, name, parser(value))
                except UsageError as error:
                    raise UsageError(f"{name}: {error}") from None
        if self.rate == math.inf and self.capacity is None:
            raise UsageError("rate: auto needs something to find; add capacity, like 20M")
        if self.rate == math.inf and self.no_uplink:
            raise UsageError("rate: a source with no uplink cannot find the rate; give a number")
        held = self.packets * self.packet_size * (len(self.peer_names) + 1)
        if self.scheme == "two-phase" and held > MAX_HELD_BYTES:
            raise UsageError(
                f"packets: the copies of the file would take {held / 1e9:.1f} GB of memory; "
                "lower packets, peers or packet_size"
            )

    @classmethod
    def from_given(cls, given: Mapping[str, Any]) -> "Scenario":
        """From what a user wrote, where a setting that could have no effect is a mistake."""
        named = {name for name, value in given.items() if value is not False}
        for setting, others, reason in _CLASHES:
            for name in others:
                if {setting, name} <= named:
                    raise UsageError(f"{name}: {reason}; leave one out")
        for name in ("hops", "fade"):
            if name in named and "field" not in named:
                raise UsageError(f"{name}: only a field has that; add field, with any number")
        if "hidden_terminals" in named and not named & {"links", "field"}:
            raise UsageError("hidden_terminals: here all hear each other; add links or field")
        if "field" in named and "peers" not in named:
            drawn = _draw_field(given["field"], None, given.get("hops"))
            given = {**given, "peers": len(drawn.peers)}
        return cls(**given)

    @property
    def peer_names(self) -> tuple[str, ...]:
        if network := self.links or self._field:
            return network.peers
        return tuple(f"peer-{number}" for number in range(1, self.peers + 1))

    @property
    def packets_in_batch(self) -> int:
        """M: as given, else the scheduler's choice; the paper's for its baselines."""
        scheduler = self.scheduler if self.scheme == "two-phase" else "usefulness"
        return self.batch_size or default_batch_size(scheduler)

    @property
    def full_rate(self) -> float:
        """The rate that is given, or the one that there is to find."""
        return self.capacity if self.capacity and self.rate == math.inf else self.rate

    @property
    def frame_seconds(self) -> float:
        return self._full_frame * 8 / self.full_rate

    @property
    def _full_frame(self) -> int:
        return self.packet_size + HEADER_BYTES + IP_UDP_BYTES

    @property
    def _field(self) -> Field | None:
        if self.field is None:
            return None
        return _draw_field(self.field, self.peers, self.hops, self._full_frame)

    @cached_property
    def table(self) -> LinkTable | None:
        """The loss of full frames on each link, where the links are unequal."""
        if self._field:
            return self._field.table()
        return self.links.table if self.links else None

    @property
    def mean_channel(self) -> Channel:
        """The paper's channel that comes nearest."""
        if not self.table:
            return Channel(self.peers, self.p0, self.p1, self.p2)
        peers, table = self.peer_names, self.table
        direct, relayed = table.mean_loss([SOURCE], peers), table.mean_loss(peers, peers)
        return Channel(len(peers), table.common_loss, direct, relayed)

    @cached_property
    def optimum(self) -> Bound | None:
        """Who sends how much at the bound, where the links are unequal."""
        if not self.table or self.fade:
            return None
        try:
            return self.table.bound(self.peer_names)
        except UsageError:  # A peer is out of reach, which the runs will say.
            return None

    @property
    def bound(self) -> float | None:
        """The fewest frames for any protocol. It is known for independent losses only."""
        if self.table:
            return self.packets * self.optimum.frames_per_packet if self.optimum else None
        return None if self.burst else fewest_frames(self.packets, self.mean_channel)

    def world(self, seed: int) -> World:
        world = World(
            self.loss_model(),
            self.full_rate,
            seed,
            capacity=self.capacity,
            back_pressure=self.back_pressure,
            hidden_terminals=self.hidden_terminals,
        )
        world.queue_bytes, world.latency = self.queue, self.delay
        return world

    def loss_model(self) -> LossModel:
        if self._field:
            return replace(self._field, fade_seconds=self.fade)
        if self.loss_by_size:
            far = [link for peer in self.peer_names for link in ((SOURCE, peer), (peer, SOURCE))]
            equal = LinkTable(dict.fromkeys(far, self.p1), self.p2, self.p0)
            return LossBySize(self.table or equal, self._full_frame)
        if self.table:
            return self.table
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
        if self.rate == math.inf:
            shown["rate"] = "auto"
        if self.table:
            shown |= {"p0": self.table.common_loss, "p1": None, "p2": None}
        if self.links:
            shown["links"] = str(self.links)
        if self._field:
            shown["hops"] = self._field.hops
        return shown
