"""What a source and a peer are told. The layers above have validated these values."""

from dataclasses import dataclass
from typing import Literal

Scheduler = Literal["informed", "usefulness"]
Objective = Literal["total", "source"]

IP_UDP_BYTES = 28
HEADER_BYTES = 24
SEAL_BYTES = 32


def default_batch_size(scheduler: Scheduler) -> int:
    """M. Larger batches even out the losses, which the informed scheduler turns into frames."""
    return 32 if scheduler == "informed" else 16


def largest_packet(mtu: int, batch_size: int, sealed: bool) -> int:
    """The most payload that every data frame can carry within the MTU."""
    return mtu - IP_UDP_BYTES - HEADER_BYTES - max(batch_size, 2) - SEAL_BYTES * sealed


@dataclass(frozen=True, kw_only=True)
class NodeOptions:
    name: str
    timeout: float = 30.0
    """Seconds without progress before a transfer fails."""
    emulate_loss: tuple[float, float, float] | None = None
    """p0, p1 and p2, applied to the frames that this node receives."""
    loss_seed: int | None = None
    port: int | None = None
    """Only for advice on firewalls."""


@dataclass(frozen=True, kw_only=True)
class PeerOptions(NodeOptions):
    once: bool = False
    offer: float = 600.0
    """Seconds that a delivered file is offered to latecomers."""
    wait: float | None = None
    """Seconds that a peer with `once` waits for its first announcement."""
    place: str = ""
    """Where its files land, such as host and directory. A restarted peer is known by it."""
    only: tuple[str, ...] = ()
    """Shell patterns. It stays out of a transfer whose name matches none, unless it is a bundle."""


@dataclass(frozen=True, kw_only=True)
class SourceOptions(NodeOptions):
    rate: float = 5e6
    """The most bit/s from the IP header on, for the whole group. May be infinite."""
    scheduler: Scheduler = "informed"
    objective: Objective = "total"
    batches: int | None = None
    """A fixed n for phase 1 of each segment."""
    peers: int | None = None
    """Expect this many, and plan for them. A plan without it assumes three."""
    expect: tuple[str, ...] = ()
    """The names of peers that must confirm."""
    common_loss: float = 0.05
    source_loss: float = 0.5
    peer_loss: float = 0.2
    """p0, p1 and p2 to plan for, where the source follows a plan."""
    uplink: bool = True
    issued_ms: int = 0
    """The wall clock at the start, by which peers tell an old version from a new one."""
