"""The settings of a source and of a peer.

Each field carries its parser and its help. Flags, environment variables, YAML keys and `--help`
all derive from these two classes.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args

from batsnode.errors import UsageError
from batsnode.protocol import limits
from batsnode.protocol.options import (
    NodeOptions,
    Objective,
    PeerOptions,
    Scheduler,
    SourceOptions,
)
from batsnode.settings import values

DEFAULT_PORT = 22870
MAX_BATCH_SIZE = 64
RATE_WITHOUT_UPLINK = 5e6
"""A source that hears nobody cannot find the rate."""

TRANSFER = "Transfer"
NETWORK = "Network"
PLANNING = "Code and plan"
OUTPUT = "Output"
SERVICE = "Running as a service"
EXPERIMENT = "Experiments"


class Setting(NamedTuple):
    """How one setting is read and explained."""

    parser: values.Parser[Any]
    group: str
    """Its heading in `--help`."""
    metavar: str
    """Empty for a switch."""
    help: str


_parse_scheduler = values.one_of(*get_args(Scheduler))
_parse_objective = values.one_of(*get_args(Objective))
_parse_packet_size = values.byte_size(limits.MIN_PACKET_SIZE, limits.MAX_PACKET_SIZE)


def _host_name() -> str:
    name = os.fsencode(os.uname().nodename)[: limits.MAX_NODE_NAME_BYTES].decode(errors="ignore")
    return name if name.strip() and name.isprintable() else "unnamed"


@dataclass(frozen=True, kw_only=True)
class NodeSettings:
    """What both roles share. A wrong value raises UsageError."""

    interface: Annotated[
        str | None,
        Setting(
            values.parse_text,
            NETWORK,
            "NAME",
            "The network interface. Default: the one wireless interface that is up.",
        ),
    ] = None
    port: Annotated[int, Setting(values.parse_port, NETWORK, "N", "The group's UDP port.")] = (
        DEFAULT_PORT
    )
    group: Annotated[
        str | None,
        Setting(
            values.parse_group,
            NETWORK,
            "ADDRESS",
            "An IPv4 or IPv6 multicast group. Default: broadcast.",
        ),
    ] = None
    ttl: Annotated[
        int | None,
        Setting(
            values.whole_number(1, 255),
            NETWORK,
            "N",
            "Hop limit of multicast frames. Default: 1, this link only.",
        ),
    ] = None
    name: Annotated[
        str,
        Setting(
            values.parse_node_name, NETWORK, "NAME", "This node's name. Default: the host name."
        ),
    ] = field(default_factory=_host_name)
    key_file: Annotated[
        Path | None,
        Setting(values.parse_path, NETWORK, "FILE", "The group's key, from 'batsnode keygen'."),
    ] = None
    require_key: Annotated[
        bool,
        Setting(
            values.parse_switch,
            SERVICE,
            "",
            "Refuse to start with neither key_file nor open_network.",
        ),
    ] = False
    open_network: Annotated[
        bool,
        Setting(values.parse_switch, SERVICE, "", "State that running without a key is intended."),
    ] = False
    timeout: Annotated[
        float | None,
        Setting(
            values.parse_timeout,
            NETWORK,
            "SECONDS",
            f"Give up after this long without progress. Default: {NodeOptions.timeout:g}s.",
        ),
    ] = None
    json: Annotated[
        bool,
        Setting(values.parse_switch, OUTPUT, "", "Print a summary of each transfer on stdout."),
    ] = False
    log_file: Annotated[
        Path | None,
        Setting(values.parse_path, OUTPUT, "FILE", "Write events here, one JSON object a line."),
    ] = None
    status_socket: Annotated[
        Path | None,
        Setting(
            values.parse_path,
            SERVICE,
            "FILE",
            "Where 'batsnode status' finds this node. Default: in the runtime directory.",
        ),
    ] = None
    metrics: Annotated[
        tuple[str, int] | None,
        Setting(
            values.parse_address,
            SERVICE,
            "[HOST:]PORT",
            "Serve Prometheus metrics; a bare port is on loopback.",
        ),
    ] = None
    emulate_loss: Annotated[
        tuple[float, float, float] | None,
        Setting(values.parse_losses, EXPERIMENT, "P0,P1,P2", "Drop received frames on purpose."),
    ] = None
    seed: Annotated[
        int | None,
        Setting(
            values.whole_number(0, 2**64 - 1),
            EXPERIMENT,
            "N",
            "Seed the emulated loss. Default: random.",
        ),
    ] = None

    def __post_init__(self) -> None:
        optional = {each.name for each in fields(self) if each.default is None}
        for name, setting in describe(type(self)).items():
            value = getattr(self, name)
            if value is None and name in optional:
                continue
            try:
                object.__setattr__(self, name, setting.parser(value))
            except UsageError as error:
                raise UsageError(f"{name}: {error}") from None
        if self.ttl and not self.group:
            raise UsageError(
                "ttl: a broadcast never leaves its link; give --group too, or no --ttl"
            )
        if self.require_key and not (self.key_file or self.open_network):
            raise UsageError(
                "a key is required: make one with 'batsnode keygen FILE' and set key_file, "
                "or set open_network to let anyone in range read and send"
            )


@dataclass(frozen=True, kw_only=True)
class PeerSettings(NodeSettings):
    """A peer's settings. The manual's settings reference explains each."""

    output_dir: Annotated[
        Path,
        Setting(
            values.parse_path,
            TRANSFER,
            "DIR",
            "Where files arrive. Default: the current directory.",
        ),
    ] = Path()
    once: Annotated[
        bool,
        Setting(
            values.parse_switch, TRANSFER, "", "End after one transfer, when nobody needs help."
        ),
    ] = False
    stdout: Annotated[
        bool,
        Setting(
            values.parse_switch,
            TRANSFER,
            "",
            "Write one file or stream to standard output, then end.",
        ),
    ] = False
    replace: Annotated[
        bool,
        Setting(
            values.parse_switch,
            TRANSFER,
            "",
            "Replace a file of the same name; the old one moves to .batsnode-replaced.",
        ),
    ] = False
    only: Annotated[
        tuple[str, ...],
        Setting(
            values.parse_name_patterns,
            TRANSFER,
            "PATTERN",
            "Take only names that match, like '*.jpg'. May be repeated. Default: all.",
        ),
    ] = ()
    on_delivery: Annotated[
        tuple[str, ...] | None,
        Setting(
            values.parse_command,
            TRANSFER,
            "COMMAND",
            "Run this with each delivered path as its last argument.",
        ),
    ] = None
    offer: Annotated[
        float,
        Setting(
            values.parse_duration, TRANSFER, "SECONDS", "Offer a file to latecomers this long."
        ),
    ] = PeerOptions.offer
    max_size: Annotated[
        int | None,
        Setting(
            values.parse_size, TRANSFER, "BYTES", "Refuse a larger transfer. Default: no limit."
        ),
    ] = None
    expire: Annotated[
        float,
        Setting(
            values.parse_timeout,
            SERVICE,
            "SECONDS",
            "Remove an abandoned partial transfer after this long.",
        ),
    ] = 7 * 86400.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stdout and self.on_delivery:
            raise UsageError("--stdout makes no file for --on-delivery; pipe into that command")
        if self.stdout:
            object.__setattr__(self, "once", True)

    def options(self) -> PeerOptions:
        """What the protocol core is told."""
        return PeerOptions(
            name=self.name,
            timeout=self.timeout or NodeOptions.timeout,
            emulate_loss=self.emulate_loss,
            loss_seed=self.seed,
            port=self.port,
            once=self.once,
            offer=self.offer,
            wait=self.timeout,
            only=self.only,
        )


@dataclass(frozen=True, kw_only=True)
class SourceSettings(NodeSettings):
    """A source's settings. The manual's settings reference explains each."""

    file: Annotated[
        Path | Sequence[Path],
        Setting(
            values.parse_paths,
            TRANSFER,
            "PATH",
            "A file or directory to send, or - for a stream. May be repeated. "
            "Default: the arguments.",
        ),
    ]
    as_: Annotated[
        str | None,
        Setting(
            values.parse_file_name,
            TRANSFER,
            "NAME",
            "The name under which one path arrives. Default: its own; stdin for a stream.",
        ),
    ] = None
    exclude: Annotated[
        tuple[str, ...],
        Setting(
            values.parse_patterns,
            TRANSFER,
            "PATTERN",
            "Leave out what matches, like '*.tmp' or .git. May be repeated.",
        ),
    ] = ()
    preserve: Annotated[
        bool,
        Setting(
            values.parse_switch,
            TRANSFER,
            "",
            "Keep permission bits, and links that stay inside their directory.",
        ),
    ] = False
    rate: Annotated[
        float,
        Setting(
            values.parse_ceiling,
            TRANSFER,
            "BIT/S",
            "The most that the group may send. Default: auto, what the link carries; "
            "5M with --no-uplink.",
        ),
    ] = math.inf
    peers: Annotated[
        int | None,
        Setting(
            values.whole_number(1, limits.KNOWN_PEERS),
            TRANSFER,
            "K",
            "Expect this many peers, and plan for them. Default: whoever answers.",
        ),
    ] = None
    expect: Annotated[
        tuple[str, ...],
        Setting(
            values.parse_node_names,
            TRANSFER,
            "NAME,NAME",
            "These peers must confirm, and a failure names those that did not.",
        ),
    ] = ()
    no_uplink: Annotated[
        bool, Setting(values.parse_switch, TRANSFER, "", "The source cannot hear the peers.")
    ] = False
    scheduler: Annotated[
        Scheduler,
        Setting(_parse_scheduler, PLANNING, "NAME", "Who sends what; usefulness is the paper's."),
    ] = SourceOptions.scheduler
    objective: Annotated[
        Objective,
        Setting(_parse_objective, PLANNING, "NAME", "Whose frames to save."),
    ] = SourceOptions.objective
    batches: Annotated[
        int | None,
        Setting(
            values.whole_number(1, 1_000_000),
            PLANNING,
            "N",
            "Send exactly this many batches in phase 1. Default: by the objective.",
        ),
    ] = None
    batch_size: Annotated[
        int | None,
        Setting(
            values.whole_number(1, MAX_BATCH_SIZE),
            PLANNING,
            "M",
            "Packets in a batch. Default: 32; 16 with usefulness.",
        ),
    ] = None
    packet_size: Annotated[
        int | None,
        Setting(
            _parse_packet_size,
            PLANNING,
            "BYTES",
            "Payload of a frame. Default: what the MTU allows.",
        ),
    ] = None
    p0: Annotated[
        float,
        Setting(values.parse_probability, PLANNING, "P", "Planned loss common to all peers."),
    ] = SourceOptions.common_loss
    p1: Annotated[
        float,
        Setting(values.parse_probability, PLANNING, "P", "Planned loss from source to peer."),
    ] = SourceOptions.source_loss
    p2: Annotated[
        float, Setting(values.parse_probability, PLANNING, "P", "Planned loss between peers.")
    ] = SourceOptions.peer_loss

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.as_ is not None and len(self.paths) > 1:
            raise UsageError(
                f"--as names one path, and {len(self.paths):,} are given; leave it out, or send one"
            )
        if self.no_uplink and self.expect:
            raise UsageError("with --no-uplink no peer of --expect can confirm; leave one out")
        if self.no_uplink and self.rate == math.inf:
            object.__setattr__(self, "rate", RATE_WITHOUT_UPLINK)

    @property
    def paths(self) -> tuple[Path, ...]:
        """`file`, always as a tuple."""
        return (self.file,) if isinstance(self.file, Path) else tuple(self.file)

    def options(self, issued_ms: int = 0) -> SourceOptions:
        """What the protocol core is told."""
        return SourceOptions(
            name=self.name,
            timeout=self.timeout or NodeOptions.timeout,
            emulate_loss=self.emulate_loss,
            loss_seed=self.seed,
            port=self.port,
            rate=self.rate,
            scheduler=self.scheduler,
            objective=self.objective,
            batches=self.batches,
            peers=self.peers,
            expect=self.expect,
            common_loss=self.p0,
            source_loss=self.p1,
            peer_loss=self.p2,
            uplink=not self.no_uplink,
            issued_ms=issued_ms,
        )


def key(name: str) -> str:
    """A setting's name outside Python, where `as` needs no underscore."""
    return name.removesuffix("_")


def describe(kind: type[NodeSettings]) -> dict[str, Setting]:
    """The settings of one role, by name."""
    return {each.name: get_args(each.type)[1] for each in fields(kind)}


def defaults(kind: type[NodeSettings]) -> dict[str, Any]:
    """The defaults of one role. A source's `file` has none."""
    return {
        each.name: each.default if each.default_factory is MISSING else each.default_factory()
        for each in fields(kind)
        if each.default is not MISSING or each.default_factory is not MISSING
    }
