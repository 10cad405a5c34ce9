"""What the parts of one transfer at one node share. Each of its members owns its own state."""

import math
from typing import Final

from batsnode.protocol.format import wire
from batsnode.protocol.format.manifest import Manifest
from batsnode.protocol.format.messages import Message, Terms
from batsnode.protocol.group.liveness import Liveness
from batsnode.protocol.group.members import Members
from batsnode.protocol.group.roster import Roster
from batsnode.protocol.limits import KNOWN_PEERS, SOURCE_RUNS
from batsnode.protocol.medium.air import Air
from batsnode.protocol.medium.rate import SLOWEST, RateControl
from batsnode.protocol.station import Station, Tally
from batsnode.protocol.timers import JITTER, Timers
from batsnode.protocol.transfer.catalogue import catalogue_of

CROWD: Final = 12
"""Among more neighbours than this, most keep quiet and a panel speaks for them."""

_PANEL: Final = 8
_FRAMES_A_HEARTBEAT: Final = 200
"""For each node that speaks, so that heartbeats take half a percent of the air."""
_SHORTEST_HEARTBEAT: Final = 0.3


class Transfer:
    def __init__(
        self, station: Station, manifest: Manifest, terms: Terms, place: int | None, now: float
    ) -> None:
        self.station, self.manifest, self.place = station, manifest, place
        self.catalogue = catalogue_of(manifest)
        self.id = manifest.transfer
        self.label = f"{self.id:08x}"
        self.started_at = now
        self.tally = Tally()
        self.timers = Timers()
        self.liveness = Liveness(station.timeout, manifest.size, now)
        self.air = Air(terms.rate, manifest.packet_size + wire.FRESH_HEADER.size + station.envelope)
        self.neighbours: dict[int, float] = {}
        """When each node in earshot last spoke of this transfer."""
        self.runs: list[int] = []
        """The runs of a source on this transfer that the node answers, the newest last."""
        self._panel: tuple[int, frozenset[int]] = 0, frozenset()
        self.begin_run(terms)

    def begin_run(self, terms: Terms) -> None:
        """What the group told an earlier run does not count."""
        self.terms = terms
        self.runs = [*self.runs, terms.run][-SOURCE_RUNS:]
        self.roster = Roster(self.station.id, self.place)
        self.members = Members(self.station.id)
        self.is_closed = not terms.uplink
        """The source listens no more."""
        ceiling = terms.rate if terms.ceiling is None else terms.ceiling or math.inf
        self.control = RateControl(max(ceiling, SLOWEST), self.air.frame_bytes)
        self.air.set_rate(self.control.rate)

    def rename_run(self, terms: Terms) -> None:
        """The source goes on under a new run id."""
        self.terms, self.runs = terms, [terms.run]

    def answer_older_run(self, run: int) -> None:
        self.runs = [*self.runs[:-1], run, self.runs[-1]][-SOURCE_RUNS:]

    def note_neighbour(self, node: int, now: float) -> None:
        if len(self.neighbours) >= KNOWN_PEERS and node not in self.neighbours:
            del self.neighbours[next(iter(self.neighbours))]
        self.neighbours[node] = now

    def set_closed(self, is_closed: bool) -> None:
        is_closed |= not self.terms.uplink
        if is_closed and not self.is_closed:
            for node in self.roster.on_closed():
                self.members.retire(node)
        self.is_closed = is_closed

    def forget_silent(self, since: float) -> None:
        """Wait no longer for peers of which there has been no news. The source still does."""
        for node in self.roster.settle_silent(since):
            self.members.retire(node)

    @property
    def source_takes_turns(self) -> bool:
        """If not, it sends when it sees fit, and the peers make way."""
        return self.terms.ceiling is not None and self.terms.uplink

    @property
    def panel(self) -> frozenset[int]:
        """In a crowd, the peers with the lowest ids: neighbours agree on them without a word."""
        crowd = len(self.neighbours)
        if crowd != self._panel[0]:
            peers = sorted({self.station.id, *self.neighbours} - {self.members.source})
            self._panel = crowd, frozenset(peers[:_PANEL] if crowd > CROWD else ())
        return self._panel[1]

    @property
    def is_quiet(self) -> bool:
        panel = self.panel
        return bool(panel) and self.station.id not in panel and not self.station.is_source

    @property
    def is_known(self) -> bool:
        return self.station.is_source or self.roster.own_is_echoed

    @property
    def speakers(self) -> int:
        return min(max(len(self.members.all), 2), CROWD)

    @property
    def heartbeat(self) -> float:
        seconds = max(_FRAMES_A_HEARTBEAT * self.speakers * self.air.tick, _SHORTEST_HEARTBEAT)
        return min(seconds, self.station.timeout / 6)

    @property
    def give_up_at(self) -> float:
        waiting = self.roster.unfinished.values()
        return self.liveness.give_up_at(any(record.entry.busy for record in waiting))

    @property
    def frame_seconds(self) -> float:
        """The time to leave for another node's frame. Timers are no finer than this."""
        return max(self.air.tick, JITTER / 50)

    def after(self, now: float, earliest: float, latest: float) -> float:
        """A random moment between so many frames from now."""
        return now + self.station.rng.uniform(earliest, latest) * self.frame_seconds

    def send(self, message: Message, now: float) -> None:
        self.air.charge(self.station.send_message(self.id, message, self.tally), now)
