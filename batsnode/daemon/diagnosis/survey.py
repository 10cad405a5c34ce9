"""Leads a link probe, and works out the channel from the peers' reports. See docs/networks.md."""

import itertools
import statistics
from collections import Counter
from dataclasses import dataclass
from typing import Protocol

from batsnode.protocol import probe
from batsnode.protocol.limits import KNOWN_PEERS
from batsnode.protocol.probe import Beacon, Burst, Call, Echo, Message, Query, Report

_BURST_SECONDS = 1.0
_BURST_FRAMES = 4_000
_STAGE_SECONDS = 3.0
_FASTEST_PACE = 400.0
_SLOWEST_PACE = 20.0
"""Frames a second, while loss is measured."""
_LEAST_BEACONS = 100
_LEAST_ECHOES = 40
_ROUNDS = 30
_CALLS = 20
_MOMENT = 0.02


class Air(Protocol):
    """The broadcast medium and its clock."""

    test_frame_bytes: int
    """The size of a test frame, from the IP header on."""

    def now(self) -> float: ...

    def send(self, body: bytes) -> bool:
        """Waits while the device's queue is full. False if it stays so."""

    def listen(self, seconds: float) -> list[tuple[int, bytes]]:
        """The senders and bodies of the probe frames heard in that time."""


@dataclass(frozen=True, kw_only=True)
class PeerLinks:
    """Shares of frames lost. None where no frame was sent to tell."""

    name: str
    loss_from_here: float
    loss_to_here: float | None
    loss_from: dict[str, float]
    """By the name of the peer that sent."""


@dataclass(frozen=True, kw_only=True)
class Survey:
    peers: list[PeerLinks]
    p0: float | None
    """The loss common to all peers. With one peer it cannot be told from p1, which includes it."""
    p1: float
    p2: float | None
    rate: float | None
    """The bit/s that the link carries, from the IP header on."""
    beacons: int
    unanswered: list[str]
    """Peers that were heard, here or by others, but whose last report did not arrive."""


def survey(air: Air, probe_id: int) -> Survey | None:
    """Measures the link with this host in the source's place. None if no peer answers."""
    return _Leader(air, probe_id).run()


class _Leader:
    def __init__(self, air: Air, probe_id: int) -> None:
        self._air = air
        self._id = probe_id
        self._names: dict[int, str] = {}
        self._reports: dict[int, Report] = {}
        self._echoes: Counter[int] = Counter()

    def run(self) -> Survey | None:
        self._collect_reports(_ROUNDS, expected=None)
        if not self._reports:
            return None
        self._burst()
        self._collect_reports(_ROUNDS, expected=set(self._names))
        # Below what has just arrived, so that no loss comes from a queue.
        arrived = max(map(_frames_per_second, self._reports.values()), default=0.0)
        pace = min(max(0.8 * arrived, _SLOWEST_PACE), _FASTEST_PACE)
        beacons = self._send_beacons(pace)
        self._call_for_echoes(pace)
        self._collect_reports(2 * _ROUNDS, expected={*self._names, *self._echoes})
        return self._conclude(beacons) if self._reports and beacons else None

    def _send(self, message: Message) -> bool:
        return self._air.send(probe.pack(message))

    def _listen(self, seconds: float) -> None:
        for sender, body in self._air.listen(max(seconds, 0.0)):
            message = probe.unpack(body)
            if message is None or message.probe != self._id:
                continue
            if isinstance(message, Report) and len(self._names) < KNOWN_PEERS:
                self._reports[sender] = message
                self._names[sender] = message.name
            elif isinstance(message, Echo) and len(self._echoes) < KNOWN_PEERS:
                self._echoes[sender] += 1

    def _burst(self) -> None:
        end = self._air.now() + _BURST_SECONDS
        for _ in range(_BURST_FRAMES):
            if not self._send(Burst(self._id)) or self._air.now() >= end:
                return

    def _collect_reports(self, rounds: int, expected: set[int] | None) -> None:
        self._reports.clear()
        for _ in range(rounds):
            if expected is not None and expected <= self._reports.keys():
                return
            spread = 0.08 + 0.002 * min(len(self._names), probe.MAX_LISTED)
            self._send(Query(self._id, spread, tuple(self._reports)))
            self._listen(spread + _MOMENT)

    def _send_beacons(self, pace: float) -> int:
        count = min(max(round(pace * _STAGE_SECONDS), _LEAST_BEACONS), probe.MAX_BEACONS)
        for index in range(count):
            if not self._send(Beacon(self._id, index)):
                return index
            self._listen(1 / pace)
        return count

    def _call_for_echoes(self, pace: float) -> None:
        gap = min(len(self._names) / pace, probe.MAX_ECHO_GAP)
        count = min(max(round(_STAGE_SECONDS / gap), _LEAST_ECHOES), probe.MAX_ECHOES)
        for _ in range(_CALLS):
            self._send(Call(self._id, count, gap))
            self._listen(_MOMENT)
        self._listen(count * gap)
        # A busy peer runs late, and counts taken before it has finished would read as loss.
        for _ in range(_ROUNDS):
            heard = self._echoes.total()
            self._listen(0.3 + 2 * gap)
            if self._echoes.total() == heard:
                return

    def _conclude(self, beacons: int) -> Survey:
        reports = self._reports
        labels = _unique_labels(self._names)
        heard = {node: report.beacons & ((1 << beacons) - 1) for node, report in reports.items()}
        peers = [
            PeerLinks(
                name=labels[node],
                loss_from_here=_loss(heard[node].bit_count(), beacons),
                loss_to_here=_loss(self._echoes[node], sent)
                if (sent := report.echoes_sent)
                else None,
                loss_from={
                    labels[other]: _loss(report.echoes_heard.get(other, 0), theirs.echoes_sent)
                    for other, theirs in reports.items()
                    if other != node and theirs.echoes_sent
                },
            )
            for node, report in reports.items()
        ]
        common = _common_loss(list(heard.values()), beacons)
        arriving = 1 - statistics.fmean(peer.loss_from_here for peer in peers)
        between = [loss for peer in peers for loss in peer.loss_from.values()]
        # What arrived of the burst, scaled up by what this peer loses on the air anyway.
        rates = [
            _frames_per_second(reports[node]) * beacons / bitmap.bit_count()
            for node, bitmap in heard.items()
            if bitmap and reports[node].burst_seconds
        ]
        overheard = {node for report in reports.values() for node in report.echoes_heard}
        silent = {*self._names, *self._echoes, *overheard} - reports.keys()
        return Survey(
            peers=sorted(peers, key=lambda peer: peer.name),
            p0=common,
            p1=max(0.0, 1 - arriving / (1 - (common or 0.0))),
            p2=statistics.fmean(between) if between else None,
            rate=statistics.median(rates) * 8 * self._air.test_frame_bytes if rates else None,
            beacons=beacons,
            unanswered=sorted(labels.get(node, f"{node:08x}") for node in silent),
        )


def _frames_per_second(report: Report) -> float:
    return max(report.burst_frames - 1, 0) / report.burst_seconds if report.burst_seconds else 0.0


def _loss(heard: int, sent: int) -> float:
    return max(0.0, 1 - heard / sent)


def _common_loss(bitmaps: list[int], beacons: int) -> float | None:
    """p0, without the frames that all peers lost by mere coincidence.

    Peer i hears a frame with probability h_i = (1-p0)(1-p1_i), and i and j both hear it with
    h_ij = (1-p0)(1-p1_i)(1-p1_j). So 1-p0 = h_i h_j / h_ij, here summed over all pairs.
    """
    pairs = list(itertools.combinations(bitmaps, 2))
    together = sum((first & second).bit_count() for first, second in pairs)
    apart = sum(first.bit_count() * second.bit_count() for first, second in pairs)
    return max(0.0, 1 - apart / (together * beacons)) if together else None


def _unique_labels(names: dict[int, str]) -> dict[int, str]:
    uses = Counter(names.values())
    return {node: f"{name}#{node:08x}" if uses[name] > 1 else name for node, name in names.items()}
