"""The figures of one transfer, worked out from what its nodes logged."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

from batsnode.experiment.report.logs import Part
from batsnode.experiment.report.network import Member, Network
from batsnode.experiment.report.text import natural
from batsnode.model import Channel, plan_transfer
from batsnode.protocol.events import (
    Decodable,
    Finished,
    Link,
    Notice,
    PhaseChanged,
    Planned,
    Progress,
    Sent,
    Started,
)
from batsnode.protocol.limits import SEGMENT_PACKETS

_LARGEST_BATCH = 255


@dataclass(frozen=True)
class Node:
    """One row of a transfer's table."""

    label: str
    """Its name, numbered if the name occurs again."""
    part: Part

    @cached_property
    def finished(self) -> Finished | None:
        return self.part.last(Finished)

    @cached_property
    def counts(self) -> Finished | Progress | None:
        """The last word on its packets and frames."""
        return self.finished or self.part.last(Progress)

    @property
    def status(self) -> str:
        return self.finished.status if self.finished else "log ends early"

    @property
    def sent(self) -> Sent:
        return self.counts.sent if self.counts else Sent()

    @property
    def links(self) -> list[Link]:
        return self.finished.links if self.finished else []

    @property
    def source_loss(self) -> float | None:
        if self.links:
            direct = [link for link in self.links if link.is_source and link.frames]
            return max(direct, key=lambda link: link.frames).loss if direct else None
        progress = self.part.last(Progress)
        return progress.loss if progress else None

    @property
    def overhead(self) -> float | None:
        segments = self.part.all(Decodable)
        packets = sum(segment.packets for segment in segments)
        return sum(segment.innovative for segment in segments) / packets - 1 if packets else None

    @property
    def curve(self) -> list[tuple[int, int, int]]:
        """(transmissions, innovative, redundant), until it could decode."""
        decoded = self.part.all(Decodable)
        started = self.part.last(Started)
        whole = started and decoded and len(decoded) >= started.segments
        end = decoded[-1].transmissions if whole else None
        points = [(0, 0, 0)]
        for step in self.part.all(Progress):
            if end is None or step.transmissions < end:
                points.append((step.transmissions, *_received(step)))
        if end is not None and self.finished:
            points.append((end, *_received(self.finished)))
        return points

    @property
    def rank_counts(self) -> list[int]:
        """Of the first segment."""
        return next((d.rank_counts for d in self.part.all(Decodable) if d.segment == 0), [])


@dataclass(frozen=True)
class Share:
    """One host's part of the frames."""

    name: str
    frames: int | None
    share: float | None
    at_bound: float | None


@dataclass(frozen=True)
class Prediction:
    rank_distribution: Sequence[float]
    basis: str


class Transfer:
    def __init__(self, parts: Sequence[Part], run: str) -> None:
        self.run = run
        """The folder of its logs, where that tells it from the others."""
        self.started = next(start for part in parts if (start := part.last(Started)))
        seen: Counter[str] = Counter()
        self.nodes = []
        for part in parts:
            seen[part.node] += 1
            again = f" ({seen[part.node]})" if seen[part.node] > 1 else ""
            self.nodes.append(Node(part.node + again, part))
        self.source = self.nodes[0] if parts[0].role == "source" else None
        self.peers = self.nodes[1:] if self.source else self.nodes
        self.ended = self.source.finished if self.source else None
        self.planned = self.source.part.last(Planned) if self.source else None

    @cached_property
    def unlogged_peers(self) -> list[str]:
        """Peers that some node heard of, but whose logs were not given."""
        names = [link.name for node in self.nodes for link in node.links if not link.is_source]
        names += [peer.name for peer in self.ended.peers] if self.ended else []
        return sorted(
            set(filter(None, names)) - {peer.part.node for peer in self.peers}, key=natural
        )

    @cached_property
    def _outcomes(self) -> list[bool]:
        """Whether each peer has the file, by its own last word or else by the source's."""
        rows = self.ended.peers if self.ended else []
        confirmed = {row.name for row in rows if row.status == "complete"}
        latest = {(peer.part.log, peer.part.node): peer for peer in self.peers}.values()
        own = [p.status == "complete" if p.finished else p.part.node in confirmed for p in latest]
        return own + [name in confirmed for name in self.unlogged_peers]

    @property
    def group_size(self) -> int:
        return len(self._outcomes)

    @property
    def delivered(self) -> int:
        return sum(self._outcomes)

    @property
    def is_whole(self) -> bool:
        """Every node's log is here and reaches its end, so that `frames` is exact."""
        return bool(self.ended) and not self.unlogged_peers and all(n.finished for n in self.nodes)

    @property
    def source_frames(self) -> int | None:
        return self.source.sent.data + self.source.sent.control if self.source else None

    @cached_property
    def frames(self) -> int:
        """All nodes' frames, control frames included. The least there were, if not `is_whole`."""
        data = sum(node.sent.data for node in self.nodes)
        if not self.is_whole:
            counted = [step.transmissions for n in self.nodes for step in n.part.all(Progress)]
            data = max([data, *counted])
        return data + sum(node.sent.control for node in self.nodes)

    @property
    def seconds(self) -> float | None:
        """Until the last peer had the file."""
        ends = [node.finished for node in self.peers or self.nodes]
        return max((end.seconds for end in ends if end and end.status == "complete"), default=None)

    @cached_property
    def phase_boundaries(self) -> list[int]:
        """The transmissions after which each segment's phase 2 began."""
        first: dict[int, int] = {}
        for node in self.nodes:  # the source knows best, and comes first
            for change in node.part.all(PhaseChanged):
                if change.phase == 2:
                    first.setdefault(change.segment, change.transmissions)
        return sorted(first.values())

    @cached_property
    def source_loss(self) -> float | None:
        """The mean share of the source's frames that a peer missed: p0 and p1 together."""
        losses = [peer.source_loss for peer in self.peers]
        if not losses and self.ended:
            losses = [row.loss for row in self.ended.peers]
        known = [loss for loss in losses if loss is not None]
        return fmean(known) if known else None

    @cached_property
    def peer_loss(self) -> float | None:
        """p2, over all the frames that went from peer to peer."""
        links = [link for peer in self.peers for link in peer.links if not link.is_source]
        sent = sum(link.frames for link in links)
        return sum(link.frames * link.loss for link in links) / sent if sent > 0 else None

    @cached_property
    def channel(self) -> Channel | None:
        """The paper's channel with the measured means, if that describes this transfer."""
        direct, relayed = self.source_loss, self.peer_loss
        if relayed is None and self.group_size == 1:
            relayed = 1.0
        if direct is None or relayed is None or not (0 <= direct < 1 and 0 <= relayed <= 1):
            return None
        if any(peer.source_loss is None for peer in self.peers):
            return None
        return Channel(max(self.group_size, 1), 0.0, direct, relayed)

    @cached_property
    def network(self) -> Network:
        told = {row.name: row.loss for row in self.ended.peers} if self.ended else {}
        starts: dict[str, list[Node]] = {name: [] for name in self.unlogged_peers}
        for peer in self.peers:
            starts.setdefault(peer.part.node, []).append(peer)
        heard = (link.name for node in self.peers for link in node.links if link.is_source)
        source_name = self.source.label if self.source else next(filter(None, heard), "source")
        members = [_member(source_name, [self.source] if self.source else [], is_source=True)]
        for name in sorted(starts, key=natural):
            members.append(_member(name, starts[name], is_source=False, told=told.get(name)))
        return Network(members)

    @cached_property
    def why_no_bound(self) -> str | None:
        if self.started.packets < 1:
            return "the file is empty"
        if any(start.resumed for peer in self.peers for start in peer.part.all(Started)):
            return "a peer began with a part of the file"
        if any(p.status == "complete" and not p.part.last(Decodable) for p in self.peers):
            return "a peer had the file already"
        if self.group_size > len(self.network.members) - 1:
            return "several peers have the same name, so their links cannot be told apart"
        if any(member.links is None for member in self.network.members[1:]):
            return "the log of a peer is missing or ends early"
        if self.network.optimum is None:
            return "the measured links do not lead to every peer"
        return None

    @property
    def bound(self) -> float | None:
        """On the measured links. Logs cannot tell common loss from independent loss, so all is
        taken as independent, which can only lower it."""
        optimum = None if self.why_no_bound else self.network.optimum
        return self.started.packets * optimum.frames_per_packet if optimum else None

    @property
    def shares(self) -> list[Share]:
        optimum = None if self.why_no_bound else self.network.optimum
        at_bound = optimum.shares if optimum else {}
        return [
            Share(
                member.name,
                member.frames,
                member.frames / self.frames if member.frames is not None and self.frames else None,
                at_bound.get(str(place)),
            )
            for place, member in enumerate(self.network.members)
        ]

    @property
    def against_bound(self) -> float | None:
        everyone = self.is_whole and self.delivered == self.group_size
        return self.frames / self.bound if self.bound and everyone else None

    @cached_property
    def prediction(self) -> Prediction | None:
        """The ranks of the first segment's batches, by the model."""
        if plan := self.planned:
            losses = f"{plan.common_loss:g}, {plan.source_loss:g}, {plan.peer_loss:g}"
            basis = f"the source's plan: k = {plan.peers}, n = {plan.batches}, losses {losses}"
            return Prediction(plan.rank_distribution, basis)
        first = [d for peer in self.peers for d in peer.part.all(Decodable) if d.segment == 0]
        if not first or self.channel is None:
            return None
        packets, batch_size = first[0].packets, self.started.batch_size
        batches = max(sum(decoded.rank_counts) for decoded in first)
        if self.ended and self.ended.batches and self.started.segments == 1:
            batches = self.ended.batches  # without those that decoded peers made
        sizes = ((packets, SEGMENT_PACKETS), (batch_size, _LARGEST_BATCH), (batches, 10**6))
        if not all(1 <= size <= most for size, most in sizes):
            return None
        ranks = plan_transfer(packets, batch_size, self.channel, batches=batches).rank_distribution
        basis = (
            f"the paper's model for n = {batches} and the measured losses, "
            "all taken as independent; the source followed no plan"
        )
        return Prediction(ranks, basis)

    @property
    def remarks(self) -> list[tuple[str, str]]:
        """(node, text): why a node failed, and what it had to say."""
        said = [(n.label, n.finished.reason) for n in self.nodes if n.finished]
        said += [(row.name, row.reason) for row in self.ended.peers] if self.ended else []
        for node in self.nodes:
            by_code = {notice.code: notice.message for notice in node.part.all(Notice)}
            said += [(node.label, message) for message in by_code.values()]
        return [(node, text) for node, text in dict.fromkeys(said) if text]


def _member(
    name: str, starts: Sequence[Node], *, is_source: bool, told: float | None = None
) -> Member:
    frames = sum(node.sent.data + node.sent.control for node in starts) if starts else None
    links = [link for node in starts for link in node.links]
    has_ended = any(node.finished for node in starts)
    return Member(name, is_source, frames, links if has_ended else None, told)


def _received(counts: Progress | Finished) -> tuple[int, int]:
    first, second = counts.phase1, counts.phase2
    return first.innovative + second.innovative, first.redundant + second.redundant
