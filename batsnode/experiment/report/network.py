"""The map of links that a transfer's logs give, and the bound on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Final, Literal

from batsnode.errors import UsageError
from batsnode.model import Bound, cut_set_bound
from batsnode.protocol.events import Link

FEWEST_FRAMES: Final = 30
"""With fewer, a loss is uncertain by some 20 points either way."""

State = Literal["measured", "unheard", "unmeasured", "unlogged"]


@dataclass(frozen=True)
class Member:
    """One host. Its starts count as one, if it was restarted."""

    name: str
    is_source: bool
    frames: int | None
    """What it sent. None: no log says."""
    links: Sequence[Link] | None
    """How it heard the others. None: its log is missing or ends early."""
    reported_loss: float | None = None
    """The loss from the source that it told the source."""


@dataclass(frozen=True)
class Measure:
    """One direction of one link."""

    state: State
    loss: float | None = None
    frames: int | None = None
    """Sent over the link, lost ones included."""


class Network:
    """`members` begins with the source."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members
        self.rows = [self._heard_by(receiver) for receiver in members]
        """For each receiver, each sender's link to it. None for its own."""

    def _heard_by(self, receiver: Member) -> list[Measure | None]:
        longest = {
            None if link.is_source else link.name: link
            for link in sorted(receiver.links or (), key=lambda link: link.frames)
        }
        return [
            None
            if sender is receiver
            else _measure(sender, receiver, longest.get(None if sender.is_source else sender.name))
            for sender in self.members
        ]

    def count(self, *states: State) -> int:
        return sum(link is not None and link.state in states for row in self.rows for link in row)

    @property
    def unnamed_links(self) -> int:
        """From senders whose names no frame told. They have no place on the map."""
        links = (link for member in self.members for link in member.links or ())
        return sum(not link.name and not link.is_source for link in links)

    @cached_property
    def optimum(self) -> Bound | None:
        """On the measured links, by place in `members`. None if they do not reach every peer."""
        losses = {
            (str(sender), str(receiver)): link.loss
            for receiver, row in enumerate(self.rows)
            for sender, link in enumerate(row)
            if link and link.loss is not None
        }
        try:
            return cut_set_bound(losses, "0", peers=map(str, range(1, len(self.members))))
        except UsageError:
            return None


def _measure(sender: Member, receiver: Member, link: Link | None) -> Measure:
    if link is not None:
        if link.frames >= FEWEST_FRAMES and 0 <= link.loss <= 1:
            return Measure("measured", link.loss, link.frames)
        return Measure("unmeasured", frames=link.frames)
    if receiver.links is None:
        told = receiver.reported_loss
        if sender.is_source and told is not None and 0 <= told <= 1:
            return Measure("measured", told)
        return Measure("unlogged")
    is_tried = sender.frames is not None and sender.frames >= FEWEST_FRAMES
    return Measure("unheard" if is_tried else "unmeasured", frames=sender.frames)
