"""Nodes strewn over a field, with path loss, shadowing and fading.

Distances are in ranges: with no shadow, a link one range long loses about half its full frames.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from math import dist, exp, log10
from random import Random
from typing import Final

import numpy as np

from batsnode.errors import UsageError
from batsnode.experiment.simulator.channels import SOURCE, LinkTable, S, SizedLossModel

Pair = tuple[str, str]

FULL_FRAME: Final = 1_052
"""A fresh data frame with a packet of 1,000 bytes, from the IP header on."""
USABLE_LOSS: Final = 0.75
"""Links that lose more count for no hop, and no peer of a drawn field depends on them."""
MAX_HOPS: Final = 8
MAX_PEERS: Final = 100

_SNR_AT_RANGE_DB: Final = 10.3
_PATH_LOSS_EXPONENT: Final = 3.0
_SHADOW_DB: Final = 5.0
"""The deviation of what stands between two nodes. It is the same both ways."""
_RADIO_DB: Final = 2.0
"""The deviation of a node's power, and of its noise. These make a link's directions differ."""
_FADING_SHAPE: Final = 2.0
"""Nakagami's m. 1 would be Rayleigh fading, with no line of sight at all."""
_SENSED_SNR: Final = 2.0
"""3 dB over the noise, where next to no full frame can be read."""
_DRAWS: Final = 2_000


@dataclass
class Field(SizedLossModel):
    """Each frame meets its link's mean signal times a fade. Bit errors are those of DBPSK."""

    snr: Mapping[Pair, float]
    """The mean ratio of signal to noise, by (sender, receiver). Not in dB."""
    full_frame: int = FULL_FRAME
    fade_seconds: float = 0.0
    """How long a fade lasts on average. 0: each frame has its own, as the bound assumes."""
    _fades: dict[Pair, tuple[float, float]] = field(default_factory=dict, init=False, repr=False)

    @property
    def peers(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for _, name in self.snr if name != SOURCE))

    @property
    def hops(self) -> int | None:
        """From the source to the farthest peer. None if a peer has no path there or none back."""
        usable = [link for link, loss in self.table().losses.items() if loss <= USABLE_LOSS]
        if _depth([link[::-1] for link in usable], self.peers) is None:
            return None
        return _depth(usable, self.peers)

    def table(self) -> LinkTable:
        """The mean loss of full frames on each link, to four places."""
        gains = np.geomspace(1e-4, 20, 300)
        weights = gains**_FADING_SHAPE * np.exp(-_FADING_SHAPE * gains)
        snr = np.outer(list(self.snr.values()), gains)
        delivered = (1 - np.exp(-snr) / 2) ** (8 * self.full_frame) @ weights / weights.sum()
        losses = (round(abs(1 - share), 4) for share in delivered.tolist())
        return LinkTable(dict(zip(self.snr, losses, strict=True)))

    def senses(self, one: str, other: str) -> bool:
        return max(self.snr.get((one, other), 0), self.snr.get((other, one), 0)) >= _SENSED_SNR

    def hearers_of(
        self, octets: int, sender: S, listeners: Sequence[S], now: float, rng: Random
    ) -> list[S]:
        heard = []
        for host in listeners:
            link = sender.name, host.name
            if mean := self.snr.get(link):
                bit_error = exp(-mean * self._fade(link, now, rng)) / 2
                if rng.random() < (1 - bit_error) ** (8 * octets):
                    heard.append(host)
        return heard

    def _fade(self, link: Pair, now: float, rng: Random) -> float:
        if not self.fade_seconds:
            return rng.gammavariate(_FADING_SHAPE, 1 / _FADING_SHAPE)
        both_ways = min(link), max(link)
        if both_ways not in self._fades or self._fades[both_ways][1] <= now:
            gain = rng.gammavariate(_FADING_SHAPE, 1 / _FADING_SHAPE)
            self._fades[both_ways] = gain, now + rng.expovariate(1 / self.fade_seconds)
        return self._fades[both_ways][0]


def draw_field(
    seed: int, peers: int | None = None, hops: int | None = None, full_frame: int = FULL_FRAME
) -> Field:
    """A source at one end of a strip, and peer-1, peer-2, ... anywhere on it.

    Unless they are given, the seed picks 5 to 12 peers and 1 to 4 hops. Each peer has a path from
    the source, and one back, over links that deliver a quarter of the full frames or more.
    """
    rng = Random(f"field {seed}")
    some_peers, some_hops = rng.randint(5, 12), rng.randint(1, 4)
    peers = max(some_peers, hops or 1) if peers is None else peers
    hops = min(some_hops, peers) if hops is None else hops
    if peers > MAX_PEERS:
        raise UsageError(f"a field holds at most {MAX_PEERS} peers, not {peers}")
    if not 1 <= hops <= min(peers, MAX_HOPS):
        raise UsageError(
            f"a field of {peers} peers can be 1 to {min(peers, MAX_HOPS)} hops wide, not {hops}"
        )
    names = [f"peer-{number}" for number in range(1, peers + 1)]
    length = float(hops)
    for _ in range(_DRAWS):
        places = {name: (rng.uniform(0, length), rng.uniform(-0.5, 0.5)) for name in names}
        drawn = Field(_signals({SOURCE: (0.0, 0.0), **places}, rng), full_frame)
        if (found := drawn.hops) == hops:
            return drawn
        if found is not None:
            # A crowd finds longer hops than a few peers do, so the strip has to adapt.
            length *= 1.05 if found < hops else 0.95
    raise UsageError(f"found no field of {peers} peers that is {hops} hops wide; try fewer hops")


def _signals(places: Mapping[str, tuple[float, float]], rng: Random) -> dict[Pair, float]:
    power = {name: rng.gauss(0, _RADIO_DB) for name in places}
    noise = {name: rng.gauss(0, _RADIO_DB) for name in places}
    snr = {}
    for pair in combinations(places, 2):
        ranges = max(dist(places[pair[0]], places[pair[1]]), 0.01)
        path = _SNR_AT_RANGE_DB - 10 * _PATH_LOSS_EXPONENT * log10(ranges)
        path += rng.gauss(0, _SHADOW_DB)
        for sender, receiver in (pair, pair[::-1]):
            snr[sender, receiver] = 10 ** ((path + power[sender] - noise[receiver]) / 10)
    return snr


def _depth(links: Sequence[Pair], peers: Sequence[str]) -> int | None:
    reached, depth = {SOURCE}, 0
    while further := {to for sender, to in links if sender in reached} - reached:
        reached |= further
        depth += 1
    return depth if len(reached) > len(peers) else None
