"""Who hears a frame: the paper's channel, bursty loss, or a loss for each link."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Protocol, TypeVar

from batsnode.errors import UsageError
from batsnode.model import Bound, cut_set_bound

SOURCE = "source"


class Station(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def is_source(self) -> bool: ...


S = TypeVar("S", bound=Station)


class LossModel(Protocol):
    def hearers(self, sender: S, listeners: Sequence[S], now: float, rng: Random) -> list[S]:
        """Those of `listeners`, the sender aside, whom a frame reaches."""


class SizedLossModel(ABC):
    """A channel that loses a long frame more often than a short one."""

    full_frame: int
    """The bytes of a data frame, from the IP header on."""

    @abstractmethod
    def hearers_of(
        self, octets: int, sender: S, listeners: Sequence[S], now: float, rng: Random
    ) -> list[S]:
        """Those whom a frame of so many bytes reaches."""

    def hearers(self, sender: S, listeners: Sequence[S], now: float, rng: Random) -> list[S]:
        return self.hearers_of(self.full_frame, sender, listeners, now, rng)


def _check_probability(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise UsageError(f"{name} must be from 0 to 1, not {value}")


@dataclass
class PaperChannel:
    """Independent losses p0, p1 and p2. A peer's frame is lost for the source with p1."""

    common_loss: float = 0.0
    source_loss: float = 0.0
    peer_loss: float = 0.0

    def __post_init__(self) -> None:
        _check_probability("p0", self.common_loss)
        _check_probability("p1", self.source_loss)
        _check_probability("p2", self.peer_loss)

    def hearers(self, sender: S, listeners: Sequence[S], now: float, rng: Random) -> list[S]:
        draw, far = rng.random, self.source_loss
        if sender.is_source and draw() < self.common_loss:
            return []
        near = far if sender.is_source else self.peer_loss
        return [
            listener
            for listener in listeners
            if listener is not sender and draw() >= (far if listener.is_source else near)
        ]


@dataclass
class GilbertElliott(PaperChannel):
    """The paper's mean losses, but in bursts.

    Each direction of each link, and the common loss, is a two-state Markov chain that loses every
    frame in its bad state and none in its good one. The chains run in time, not by the frame, so
    a fade also passes while a node is silent.
    """

    burst: float = 10.0
    """The mean run of lost frames at the full rate. No run is shorter than chance makes it."""
    frame_seconds: float = 0.0017
    """The time from one frame to the next at the full rate."""
    _states: dict[tuple[str, str | None], tuple[bool, float]] = field(
        default_factory=dict, init=False, repr=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.burst < float("inf"):
            raise UsageError(f"burst must be at least 1 frame, not {self.burst}")

    def hearers(self, sender: S, listeners: Sequence[S], now: float, rng: Random) -> list[S]:
        if sender.is_source and self._is_bad((sender.name, None), self.common_loss, now, rng):
            return []
        heard = []
        for listener in listeners:
            loss = self.source_loss if sender.is_source or listener.is_source else self.peer_loss
            link = sender.name, listener.name
            if listener is not sender and not self._is_bad(link, loss, now, rng):
                heard.append(listener)
        return heard

    def _is_bad(self, link: tuple[str, str | None], loss: float, now: float, rng: Random) -> bool:
        chance = loss
        if link in self._states and self.burst * (1 - loss) > 1:
            was_bad, then = self._states[link]
            memory = (1 - 1 / (self.burst * (1 - loss))) ** ((now - then) / self.frame_seconds)
            chance += (was_bad - loss) * memory
        bad = rng.random() < chance
        self._states[link] = bad, now
        return bad


@dataclass
class LinkTable:
    """An independent loss for each (sender, receiver) by name. A loss of 1 is no link."""

    losses: Mapping[tuple[str, str], float]
    default: float = 1.0
    """The loss of a link that is not listed."""
    common_loss: float = 0.0
    """p0, on top of the links from a source."""

    def __post_init__(self) -> None:
        _check_probability("default", self.default)
        _check_probability("p0", self.common_loss)
        for (sender, receiver), loss in self.losses.items():
            _check_probability(f"the loss from {sender!r} to {receiver!r}", loss)

    @classmethod
    def symmetric(
        cls, losses: Mapping[tuple[str, str], float], default: float = 1.0, common_loss: float = 0.0
    ) -> "LinkTable":
        """Each link works both ways, unless the way back is listed too."""
        back = {(receiver, sender): loss for (sender, receiver), loss in losses.items()}
        return cls({**back, **losses}, default, common_loss)

    def loss(self, sender: str, receiver: str) -> float:
        return self.losses.get((sender, receiver), self.default)

    def mean_loss(self, senders: Sequence[str], receivers: Sequence[str]) -> float:
        """Over the links that exist."""
        losses = [self.loss(a, b) for a in senders for b in receivers if a != b]
        existing = [loss for loss in losses if loss < 1]
        return sum(existing) / len(existing) if existing else 1.0

    def bound(self, peers: Sequence[str]) -> Bound:
        """For a transfer from `SOURCE` to these peers."""
        losses = {(a, b): self.loss(a, b) for a in (SOURCE, *peers) for b in peers if a != b}
        return cut_set_bound(losses, SOURCE, self.common_loss)

    def senses(self, one: str, other: str) -> bool:
        """Whether two hosts notice each other's frames: over any link, however faint."""
        return self.loss(one, other) < 1 or self.loss(other, one) < 1

    def hearers(self, sender: S, listeners: Sequence[S], now: float, rng: Random) -> list[S]:
        if sender.is_source and rng.random() < self.common_loss:
            return []
        return [
            listener
            for listener in listeners
            if listener is not sender and rng.random() >= self.loss(sender.name, listener.name)
        ]


@dataclass
class LossBySize(SizedLossModel):
    """A table that holds for full frames, where each byte is as likely to be hit as any other.

    A link that delivers a share d of the full frames delivers √d of those half as long. The
    common loss is the same at any size.
    """

    table: LinkTable
    full_frame: int

    def senses(self, one: str, other: str) -> bool:
        return self.table.senses(one, other)

    def hearers_of(
        self, octets: int, sender: S, listeners: Sequence[S], now: float, rng: Random
    ) -> list[S]:
        if sender.is_source and rng.random() < self.table.common_loss:
            return []
        loss, length = self.table.loss, octets / self.full_frame
        return [
            host
            for host in listeners
            if host is not sender and rng.random() < (1 - loss(sender.name, host.name)) ** length
        ]
