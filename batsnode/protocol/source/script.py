"""Phase 1 by the paper's analysis: n batches of each segment, for a channel that the user names.

It serves the paper's scheduler, a source that cannot listen, and a fixed `--batches`.
"""

import math
from typing import Final

from batsnode.model import Channel, TransferPlan, plan_transfer
from batsnode.protocol import events
from batsnode.protocol.options import SourceOptions
from batsnode.protocol.timers import JITTER
from batsnode.protocol.transfer.fountain import Recipe
from batsnode.protocol.transfer.sender import Stint
from batsnode.protocol.transfer.transfer import Transfer

_PLANNED_PEERS: Final = 3
_BLIND_MARGIN: Final = 1.08
"""With no uplink, how much longer than planned the peers get before the next segment."""
_SPARE_FRAMES: Final = 8
"""The same for their reports, for each peer."""
_GONE_SECONDS: Final = 1.0
"""If the air is idle for so long, whoever still needs the last segment is not waited for."""


class Script:
    def __init__(self, transfer: Transfer, options: SourceOptions) -> None:
        self.begun: set[int] = set()
        self._transfer, self._options = transfer, options
        peers = options.peers or _PLANNED_PEERS
        self._channel = Channel(peers, options.common_loss, options.source_loss, options.peer_loss)
        self._first = self._plan(0)

    def _plan(self, segment: int) -> TransferPlan:
        manifest, options = self._transfer.manifest, self._options
        packets, size = manifest.layout.packets_in(segment), manifest.batch_size
        return plan_transfer(packets, size, self._channel, options.objective, options.batches)

    @property
    def first_recipe(self) -> Recipe:
        return Recipe(ranks=tuple(self._first.rank_distribution))

    @property
    def frames(self) -> float:
        """All that this source expects to count."""
        manifest, repair = self._transfer.manifest, self._first.repair_frames or 0
        frames = self._first.batches * manifest.batch_size + repair * self._options.uplink
        return frames * manifest.layout.segments

    def event(self, now: float) -> events.Planned:
        return events.Planned(
            time=now,
            transfer=self._transfer.label,
            peers=self._channel.peers,
            common_loss=self._channel.common_loss,
            source_loss=self._channel.source_loss,
            peer_loss=self._channel.peer_loss,
            batches=self._first.batches,
            repair_frames=self._first.repair_frames,
            rank_distribution=list(self._first.rank_distribution),
        )

    def begin(self, segment: int) -> Stint:
        self.begun.add(segment)
        plan = self._plan(segment)
        frames = plan.batches * self._transfer.manifest.batch_size
        return Stint(segment, frames, recipe=Recipe(ranks=tuple(plan.rank_distribution)))

    def upcoming(self) -> tuple[int, float]:
        """The next segment, and when its phase 1 may begin: once phase 2 of the last is over."""
        transfer, air, layout = self._transfer, self._transfer.air, self._transfer.manifest.layout
        segment = max(self.begun, default=-1) + 1
        if not self._options.uplink:
            repair = self._first.repair_frames
            frames = _BLIND_MARGIN * (layout.packets_in(0) if repair is None else repair)
            frames += _SPARE_FRAMES * self._channel.peers
            due = air.sent_at + frames * air.tick + 4 * JITTER
        else:
            waiting = [r.entry for r in transfer.roster.unfinished.values() if r.entry.state]
            wanted = [entry.segment for entry in waiting if not entry.busy]
            segment = max(segment, min(wanted, default=segment))
            due = -math.inf if min(wanted, default=0) >= segment else air.busy_at + _GONE_SECONDS
            due = due if max(wanted, default=-1) >= segment else math.inf
        return segment, due if segment < layout.segments else math.inf
