"""The way from one node to another over the map, for news that has to get there."""

import heapq
import math
from collections.abc import Mapping
from typing import Final

from batsnode.protocol.format.rows import Inbound

_HOP: Final = 0.3
"""A relay takes time, and its links are known less well than they seem."""

LinkMap = Mapping[int, Mapping[int, Inbound]]
"""By receiver, then by sender."""


def first_hop(links: LinkMap, start: int, goal: int) -> tuple[int, float, float] | None:
    """On the path that takes the fewest frames: the next node, the link to it, and those frames."""
    best = {goal: 0.0}
    frontier = [(0.0, goal, goal, 1.0)]
    while frontier:
        frames, node, onward, quality = heapq.heappop(frontier)
        if node == start:
            return onward, quality, frames
        if frames > best[node]:
            continue
        for sender, link in links.get(node, {}).items():
            if link.quality and (longer := frames + _HOP + 1 / link.quality) < best.get(
                sender, math.inf
            ):
                best[sender] = longer
                heapq.heappush(frontier, (longer, sender, node, link.quality))
    return None
