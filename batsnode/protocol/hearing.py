"""How well a neighbour hears each sender, going by its reports and by our own links."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Final

from batsnode.protocol.format.messages import Heard, Report
from batsnode.protocol.station import Station

DEAF_QUALITY: Final = 0.03
TELLING_FRAMES: Final = 24
"""A peer that got none of so many frames does not hear their sender."""
_PRIOR_FRAMES: Final = 10
_UNDER_WAY_SECONDS: Final = 0.1


@dataclass
class Hearing:
    """One neighbour's."""

    reported: dict[int, Heard] = field(default_factory=dict)
    samples: dict[int, tuple[int, int]] = field(default_factory=dict)
    """By sender, the frames heard and sent that its link's estimate rests on."""
    peer_samples: tuple[int, int] = (0, 0)
    deaf_to: set[int] = field(default_factory=set)
    deaf_reports: int = 0
    """Its reports in a row that show it deaf to this node."""
    own_frames: int = 0
    """Our data frames at the time of its last report."""
    estimates: dict[int, tuple[float, float]] = field(default_factory=dict)
    estimates_age: int = 0


class LinkEstimator:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._age = 0
        self._peer_quality = station.links.peer_quality()
        self._own_samples = (0.0, 0.0)
        """How the neighbours hear this node, pooled."""
        self._marks: deque[tuple[float, int, int]] = deque(maxlen=4)
        """Our sequence number and count of data frames at recent times."""

    def on_sent(self, now: float) -> None:
        if not self._marks or now - self._marks[-1][0] > _UNDER_WAY_SECONDS:
            self._marks.append((now, self._station.sequence, self._station.tally.data))

    def refresh(self) -> None:
        """The estimates lean on pooled links, which have been measured anew."""
        self._age += 1
        self._peer_quality = self._station.links.peer_quality()

    def link(self, hearing: Hearing, sender: int) -> tuple[float, float]:
        """The chance that the neighbour gets a frame of `sender`, and that estimate's error."""
        if hearing.estimates_age != self._age:
            hearing.estimates, hearing.estimates_age = {}, self._age
        if sender not in hearing.estimates:
            hearing.estimates[sender] = self._estimate(hearing, sender)
        return hearing.estimates[sender]

    def _estimate(self, hearing: Hearing, sender: int) -> tuple[float, float]:
        if sender in hearing.deaf_to:
            return DEAF_QUALITY, 0.0
        heard, sent = hearing.samples.get(sender, (0, 0))
        prior = self._prior(hearing, sender)
        quality = max((heard + _PRIOR_FRAMES * prior) / (sent + _PRIOR_FRAMES), DEAF_QUALITY)
        return quality, math.sqrt(quality * (1 - quality) / (sent + _PRIOR_FRAMES))

    def _prior(self, hearing: Hearing, sender: int) -> float:
        link = self._station.links.get(sender)
        if link and link.is_source:
            return link.quality
        if sender == self._station.id and self._station.is_source:
            pooled = self._own_samples
        else:
            pooled = hearing.peer_samples
        return (pooled[0] + _PRIOR_FRAMES * self._peer_quality) / (pooled[1] + _PRIOR_FRAMES)

    def read(self, hearing: Hearing, report: Report, now: float) -> None:
        station, before = self._station, hearing.reported
        reported = {link.node: link for link in report.links if link.heard <= link.sent}
        is_deaf = self._is_deaf_to_us(hearing, reported.get(station.id), report.all_links, now)
        hearing.deaf_to = {station.id} if is_deaf else set()
        hearing.deaf_reports = (hearing.deaf_reports + 1) * is_deaf
        if report.all_links:
            talkers = {node for node, link in station.links.items() if link.sent >= TELLING_FRAMES}
            hearing.deaf_to |= talkers - reported.keys()
        hearing.samples = {n: _samples(before.get(n), link) for n, link in reported.items()}
        of_peers = [s for node, s in hearing.samples.items() if not reported[node].is_source]
        hearing.peer_samples = sum(s[0] for s in of_peers), sum(s[1] for s in of_peers)
        hearing.reported, hearing.own_frames, hearing.estimates = reported, station.tally.data, {}
        if own := reported.get(station.id):
            heard, sent = self._own_samples
            self._own_samples = 0.9 * heard + own.heard, 0.9 * sent + own.sent
        if station.is_source or len(station.links) < TELLING_FRAMES:
            self.refresh()

    def _is_deaf_to_us(
        self, hearing: Hearing, own: Heard | None, is_whole: bool, now: float
    ) -> bool:
        """Only frames that left a while ago count: later ones may be on their way."""
        settled = [mark for mark in self._marks if now - mark[0] > _UNDER_WAY_SECONDS]
        if not settled or (own and own.just_now):
            return False
        _, sequence, frames = settled[-1]
        if own is None:
            # A list that was cut short names only the senders heard last.
            return frames - (0 if is_whole else hearing.own_frames) >= TELLING_FRAMES
        before = hearing.reported.get(self._station.id)
        if hearing.deaf_reports and before and before.sequence == own.sequence:
            return True
        return TELLING_FRAMES <= (sequence - own.sequence) & 0xFFFF < 0x8000


def _samples(before: Heard | None, now: Heard) -> tuple[int, int]:
    """All of a link's counts, or only the latest if those show that it has changed."""
    if before and now.sent - before.sent == (now.sequence - before.sequence) & 0xFFFF:
        heard, sent = now.heard - before.heard, now.sent - before.sent
        usual = (before.heard + 1) / (before.sent + 2)
        is_unusual = abs(heard - usual * sent) > 4 * math.sqrt(sent * usual * (1 - usual))
        if is_unusual and sent >= TELLING_FRAMES and 0 <= heard <= sent:
            return heard, sent
    return now.heard, now.sent
