"""The two schemes that the paper compares itself with. Both get their feedback for free.

In both, the source sends packets of an erasure code from which any (1 + η) F decode.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from math import ceil
from random import Random

import numpy as np

from batsnode.experiment.simulator.channels import SOURCE
from batsnode.experiment.simulator.results import Outcome
from batsnode.experiment.simulator.scenario import Scenario

_PRIME = 67_108_859
"""PIE's field: too large for a chance dependence, and small enough for sums in 64 bits."""


@dataclass(frozen=True)
class _Station:
    name: str
    is_source: bool = False
    index: int = -1


class _Air:
    """The scenario's channel, one frame after another at the full rate."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.source = _Station(SOURCE, is_source=True)
        self.peers = [_Station(name, index=i) for i, name in enumerate(scenario.peer_names)]
        self.frames = 0
        self._last_progress = 0
        self._scenario = scenario
        # So many frames in a row without progress are no bad luck: a link is missing.
        mean = scenario.mean_channel
        worst_share = min(mean.direct_share, 1 - mean.peer_loss or 1)
        self._patience = 5_000 + 100 * (scenario.burst or 1) / worst_share
        self._channel = scenario.loss_model()
        self._rng = Random(f"air {seed}")

    @property
    def seconds(self) -> float:
        return self.frames * self._scenario.frame_seconds

    @property
    def stalled(self) -> bool:
        return self.frames - self._last_progress > self._patience

    def note_progress(self) -> None:
        self._last_progress = self.frames

    def broadcast(self, sender: _Station) -> list[int]:
        self.frames += 1
        hearers = self._channel.hearers(sender, self.peers, self.seconds, self._rng)
        return [peer.index for peer in hearers]


def _needed(scenario: Scenario) -> int:
    return ceil(round((1 + scenario.overhead) * scenario.packets, 6))


def single_phase(scenario: Scenario, seed: int) -> Outcome:
    """The source alone sends, and stops the moment that the last peer can decode."""
    air, needed = _Air(scenario, seed), _needed(scenario)
    missing = dict.fromkeys(range(len(air.peers)), needed)
    while missing and not air.stalled:
        for peer in air.broadcast(air.source):
            if peer in missing:
                air.note_progress()
                missing[peer] -= 1
                if not missing[peer]:
                    del missing[peer]
    return Outcome(
        failure="a peer does not hear the source" if missing else None,
        source=air.frames,
        overhead=needed / scenario.packets - 1,
        seconds=air.seconds,
    )


class _Block:
    """What each peer knows of one block, as subspaces, so that innovation is exact."""

    def __init__(self, hearers: Sequence[Sequence[int]], peers: int) -> None:
        heard = np.zeros((peers, len(hearers)), dtype=np.int64)
        for packet, its_hearers in enumerate(hearers):
            heard[its_hearers, packet] = 1
        self.size = len(hearers)
        self.ranks = heard.sum(axis=1)
        identity = np.eye(self.size, dtype=np.int64)
        self._held = heard[:, :, None] * identity
        # A vector is new to a peer exactly if one of these rows is not orthogonal to it. Each
        # index has a row either here or in `_held`.
        self._lacking = identity - self._held

    @property
    def repaired(self) -> bool:
        return bool(self.ranks.min() == self.size)

    def send(self, sender: int, hearers: Sequence[int], rng: np.random.Generator) -> int:
        """Broadcast a random combination, and count the peers for whom it is innovative."""
        vector = rng.integers(1, _PRIME, self.size) @ self._held[sender] % _PRIME
        peers = np.array(hearers, dtype=np.intp)
        products = self._lacking[peers] @ vector % _PRIME
        gains = products.any(axis=1)
        peers, products = peers[gains], products[gains]
        pivots = products.argmax(axis=1)
        scaled = self._lacking[peers] * products.max(axis=1)[:, None, None]
        cancelled = products[:, :, None] * self._lacking[peers, pivots][:, None, :]
        self._lacking[peers] = (scaled - cancelled) % _PRIME
        self._held[peers, pivots] = vector
        self.ranks[peers] += 1
        return len(peers)

    def lossless_schedule(self, rng: np.random.Generator) -> list[int]:
        """The senders that repair the block if no frame is lost: always the peer with most."""
        trial, senders = deepcopy(self), []
        while not trial.repaired:
            senders.append(int(trial.ranks.argmax()))
            trial.send(senders[-1], range(len(self.ranks)), rng)
        return senders


def pie(scenario: Scenario, seed: int) -> Outcome:
    """Peer-to-peer information exchange, as docs/simulation.md reads it."""
    air, needed = _Air(scenario, seed), _needed(scenario)
    rng = np.random.default_rng(seed)
    blocks: list[list[list[int]]] = []
    group_holds = 0
    while group_holds < needed and not air.stalled:
        if air.frames % scenario.packets_in_batch == 0:
            blocks.append([])
        if hearers := air.broadcast(air.source):
            air.note_progress()
            blocks[-1].append(hearers)
            group_holds += 1
    source_frames, redundant = air.frames, 0
    for block in (_Block(packets, len(air.peers)) for packets in blocks if packets):
        while not block.repaired and not air.stalled:
            for sender in block.lossless_schedule(rng):
                hearers = air.broadcast(air.peers[sender])
                innovative = block.send(sender, hearers, rng)
                redundant += len(hearers) - innovative
                if innovative:
                    air.note_progress()
    return Outcome(
        failure="a link that PIE counts on is missing" if air.stalled else None,
        source=source_frames,
        repair=air.frames - source_frames,
        redundant=redundant / len(air.peers),
        overhead=needed / scenario.packets - 1,
        seconds=air.seconds,
    )
