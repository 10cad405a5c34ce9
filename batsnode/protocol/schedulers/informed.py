"""The informed queue: the paper's estimate, sharpened by reports and by what is overheard.

A packet that peer i recodes is new to peer j while dim(V_i + V_j) exceeds j's rank. The joint
dimension is what their two bitmaps cover, plus what third peers have sent since, and no more than
the group holds. j's rank is its last report plus what it should have received. The chance that
the difference is positive, summed over the neighbours in need, is the batch's usefulness.
"""

from collections.abc import Sequence
from typing import Final

import numpy as np

from batsnode.protocol.audience import Audience, Claim, Neighbour
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import Holdings
from batsnode.protocol.schedulers.base import BatchLog, Choice
from batsnode.protocol.schedulers.coverage import Coverage, Floats, estimate_coverage
from batsnode.protocol.schedulers.holdings import unpack_holdings
from batsnode.protocol.schedulers.usefulness import UsefulnessQueue

PANEL: Final = 12
"""So many neighbours are followed batch by batch. In a larger group they stand for the rest."""

_MAX_UNHELD_BATCHES: Final = 4_096
_MODEL_VARIANCE: Final = 0.1

_BATCH: Final = np.dtype(
    [("id", "u8"), ("fresh", "u8"), ("held", "?"), ("gained", "f8"), ("traffic", "f8")], align=True
)
"""Of one batch: our bitmap, the rank we gained by recoding, and all recoded frames heard."""
_VIEW: Final = np.dtype(
    [
        ("fresh", "u8"),
        ("known", "?"),
        ("rank", "f8"),
        ("rank_known", "?"),
        ("gain", "f8"),
        ("variance", "f8"),
        ("given", "f8"),
    ],
    align=True,
)
"""Of one batch at one neighbour: its bitmap, its last known rank, what it should have received
since, and the rank that we gained from it."""


class InformedQueue:
    def __init__(self, log: BatchLog, audience: Audience, node: int, paper: UsefulnessQueue):
        self._log, self._audience, self._node, self._paper = log, audience, node, paper
        self._columns: dict[int, int] = {}
        self._batches = np.zeros(0, _BATCH)
        self._panel: list[Neighbour] = []
        self._views = np.zeros((0, 0), _VIEW)
        self._frames: list[tuple[int, int, int | None, bool]] = []
        self._lost: dict[int, int] = {}
        self._changes = -1
        self._phase_one: tuple[Floats, Floats, Floats, Floats] | None = None

    def on_recoded(self, data: wire.Data, innovative: bool, lost: int) -> None:
        self._frames.append((data.sender, data.batch, data.rank, innovative))
        if lost:
            self._lost[data.sender] = self._lost.get(data.sender, 0) + lost
        if len(self._frames) > 1_024:
            self._catch_up()

    def on_sent(self, batch: int) -> None:
        self._frames.append((self._node, batch, None, False))
        self._paper.on_sent(batch)

    def on_holdings(self, neighbour: Neighbour, holdings: Holdings) -> None:
        self._catch_up()
        row = self._row(neighbour, holdings.segment)
        if row is None:
            return
        records = list(unpack_holdings(holdings, self._log.batch_size))
        if len(self._columns) < len(self._log.fresh) + _MAX_UNHELD_BATCHES:
            self._add_columns([batch for batch, _, _ in records])
        records = [record for record in records if record[0] in self._columns]
        columns = [self._columns[batch] for batch, _, _ in records]
        view = self._views[row]
        view["rank"][columns] = [rank for _, rank, _ in records]
        view["fresh"][columns] = [bitmap for _, _, bitmap in records]
        view["known"][columns] = view["rank_known"][columns] = True
        view["gain"][columns] = view["variance"][columns] = 0
        self._phase_one = None

    def choose(self, claims: Sequence[Claim], count: int) -> Choice:
        self._catch_up()
        if len(claims) <= PANEL and self._panel:
            for claim in claims:
                self._row(claim.neighbour, claim.need.want.segment)
        rows = {neighbour.node: row for row, neighbour in enumerate(self._panel)}
        weights = np.zeros(len(rows))
        for claim in claims:
            if claim.neighbour.node in rows:
                weights[rows[claim.neighbour.node]] = claim.urgency * claim.quality
        if not weights.any() or not self._batches["held"].any():
            return self._paper.choose(claims, count)
        chances = self._chances()
        scores = np.where(self._batches["held"], weights @ chances, -1)
        best = [scores.argmax()] if count == 1 else np.argsort(-scores, kind="stable")[:count]
        # Later packets of a burst must be nearly as good as the first.
        best = [column for column in best if scores[column] >= 0.9 * scores[best[0]]]
        first = chances[:, best[0]].tolist()
        typical = float(scores[best[0]] / weights.sum())
        return Choice(
            self._batches["id"][best].tolist(),
            [
                first[rows[c.neighbour.node]] if c.neighbour.node in rows else typical
                for c in claims
            ],
        )

    def survey(self, claims: Sequence[Claim], last: tuple[int, int]) -> tuple[float, float]:
        """The rank that this peer and the claimants hold together, and their share of the source.

        `last` is the batch and index of the latest fresh packet: the rest of it is yet to come.
        """
        self._catch_up()
        slots = np.full(len(self._batches), float(self._log.batch_size))
        if last[0] in self._columns:
            slots[self._columns[last[0]]] = last[1] + 1
        followed = {neighbour.node for neighbour in self._panel}
        unseen = [c.neighbour for c in claims if c.neighbour.node not in followed]
        coverage = self._coverage(slots, unseen)
        ranks = np.maximum(self._own_ranks(), self._views["rank"].max(axis=0, initial=0))
        return float(np.maximum(coverage.union, ranks).sum()), coverage.share

    def _chances(self) -> Floats:
        """For each followed neighbour and batch, the chance that our packet is new to it."""
        if self._phase_one is None:
            self._phase_one = self._after_phase_one()
        union, pair, first_rank, first_variance = self._phase_one
        views, mine = self._views, self._own_ranks()
        reported = views["rank"]
        most = np.maximum(np.maximum(union, mine), reported.max(axis=0))
        joint = np.minimum(pair + self._batches["gained"] - views["given"], most)
        joint = np.maximum(joint, mine)
        rank = np.where(views["rank_known"], reported, first_rank)
        lead = joint - rank - views["gain"]
        variance = views["variance"] + first_variance + _MODEL_VARIANCE
        # The logistic curve stands in for the normal one, and its long tail breaks ties.
        spread = np.clip(1.7 * (lead - 0.5) / np.sqrt(variance), -30, 30)
        chances: Floats = 1 / (1 + np.exp(-spread))
        return chances * (rank < self._log.batch_size)

    def _after_phase_one(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The group's union, and for each neighbour: our joint rank, its rank, and the doubt."""
        size, views = self._log.batch_size, self._views
        followed = {neighbour.node for neighbour in self._panel}
        unseen = [n for n in self._audience.neighbours.values() if n.node not in followed]
        coverage = self._coverage(np.full(len(self._batches), float(size)), unseen)
        qualities = np.array([self._audience.source_quality(n) for n in self._panel])[:, None]
        hears = np.minimum(qualities / (1 - coverage.common_loss), 1)
        mine = np.bitwise_count(self._batches["fresh"]).astype(float)
        guess = mine * hears + np.maximum(size * (1 - coverage.common_loss) - mine, 0) * hears
        known = views["known"]
        pair = np.bitwise_count(views["fresh"] | self._batches["fresh"])
        return (
            coverage.union,
            np.where(known, pair, guess + mine * (1 - hears)),
            np.where(known, np.bitwise_count(views["fresh"]), guess),
            np.where(known, 0, mine * hears * (1 - hears)),
        )

    def _coverage(self, slots: Floats, unseen: Sequence[Neighbour]) -> Coverage:
        fresh, quality = self._batches["fresh"], self._audience.source_quality
        own_quality = np.bitwise_count(fresh).sum() / max(slots.sum(), 1)
        return estimate_coverage(
            np.vstack([fresh, self._views["fresh"]]),
            np.vstack([np.ones(len(fresh), bool), self._views["known"]]),
            slots,
            np.array([own_quality, *map(quality, self._panel)]),
            [quality(neighbour) for neighbour in unseen],
        )

    def _own_ranks(self) -> Floats:
        ranks = np.bitwise_count(self._batches["fresh"]) + self._batches["gained"]
        return np.asarray(np.minimum(ranks, self._log.batch_size), dtype=float)

    def _row(self, neighbour: Neighbour, segment: int) -> int | None:
        """The neighbour's place on the panel, taken from one that is done if need be."""
        nodes = [member.node for member in self._panel]
        if neighbour.node in nodes:
            return nodes.index(neighbour.node)
        if len(nodes) < PANEL:
            row = len(nodes)
            self._panel.append(neighbour)
            self._views = np.vstack([self._views, np.zeros(len(self._batches), _VIEW)])
        else:
            done = [at for at, member in enumerate(self._panel) if segment not in member.needs]
            if not done:
                return None
            row = done[0]
            self._panel[row], self._views[row] = neighbour, 0
        quality, _ = self._audience.link(neighbour, self._node)
        self._views["gain"][row] = quality * self._batches["traffic"]
        self._views["variance"][row] = quality * (1 - quality) * self._batches["traffic"]
        self._phase_one = None
        return row

    def _add_columns(self, batches: Sequence[int]) -> None:
        new = [batch for batch in dict.fromkeys(batches) if batch not in self._columns]
        if new:
            self._columns.update({batch: len(self._batches) + n for n, batch in enumerate(new)})
            added = np.zeros(len(new), _BATCH)
            added["id"] = new
            self._batches = np.concatenate([self._batches, added])
            self._views = np.hstack([self._views, np.zeros((len(self._panel), len(new)), _VIEW)])

    def _catch_up(self) -> None:
        """Apply what was heard since the last look. The receive path only takes notes."""
        if self._changes != self._log.changes:
            self._changes, self._phase_one = self._log.changes, None
            self._add_columns(list(self._log.fresh))
            columns = [self._columns[batch] for batch in self._log.fresh]
            self._batches["fresh"][columns] = list(self._log.fresh.values())
            self._batches["held"][columns] = True
        by_sender: dict[int, list[tuple[int, int | None, bool]]] = {}
        for sender, batch, rank, innovative in self._frames:
            if batch in self._columns:
                by_sender.setdefault(sender, []).append((self._columns[batch], rank, innovative))
        for sender, frames in by_sender.items():
            self._apply(sender, frames)
        self._frames.clear()
        self._lost.clear()

    def _apply(self, sender: int, frames: list[tuple[int, int | None, bool]]) -> None:
        width, views = len(self._batches), self._views
        heard = np.bincount([column for column, _, _ in frames], minlength=width)
        useful = np.bincount([column for column, _, new in frames if new], minlength=width)
        self._batches["gained"] += useful
        self._batches["traffic"] += heard
        if not self._panel:
            return
        link = self._audience.link
        quality = np.array([0 if n.node == sender else link(n, sender)[0] for n in self._panel])
        # Frames that we missed may have been of any batch.
        missed = quality[:, None] * (self._lost.get(sender, 0) / width)
        views["gain"] += np.outer(quality, heard) + missed
        views["variance"] += np.outer(quality * (1 - quality), heard) + missed
        for row, neighbour in enumerate(self._panel):
            if neighbour.node == sender:
                view = views[row]
                view["given"] += useful
                columns = [column for column, _, _ in frames]
                view["rank"][columns] = [rank for _, rank, _ in frames]
                view["rank_known"][columns] = True
                view["gain"][columns] = view["variance"][columns] = 0
