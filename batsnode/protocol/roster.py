"""Who takes part in a transfer and how far each has come, spread by gossip in reports."""

import math
from dataclasses import dataclass

from msgspec.structs import replace

from batsnode.protocol.events import PeerResult
from batsnode.protocol.format.messages import WHOLE, Entry, State, pack_message
from batsnode.protocol.limits import KNOWN_PEERS


@dataclass
class Record:
    entry: Entry
    first_at: float
    updated_at: float
    told: int = 0
    """How often this node has passed the entry on since it changed."""
    is_settled: bool = False


def is_newer(version: int, than: int) -> bool:
    return 0 < (version - than) & 0xFFFF < 0x8000


class Roster:
    def __init__(self, now: float) -> None:
        self.records: dict[int, Record] = {}
        self.unfinished: dict[int, Record] = {}
        self.unacknowledged: set[int] = set()
        self.progress_at = now
        """When a peer last appeared, gained something or ended."""
        self.need_seen_at = self.stall_seen_at = -math.inf
        self.places: dict[int, int] = {}
        """The latest node at each place."""

    @property
    def is_full(self) -> bool:
        return len(self.records) >= KNOWN_PEERS

    def add_own(self, ending: Entry, now: float) -> None:
        self.records[ending.node] = Record(ending, now, now)
        self.unacknowledged.add(ending.node)

    def merge(self, entry: Entry, now: float) -> bool:
        """True if the entry is newer than the one on record."""
        record = self.records.get(entry.node)
        if record is None:
            if self.is_full:
                return False
            record = self.records[entry.node] = Record(entry, now, now)
            self._note_place(entry)
            self.progress_at = now
        elif is_newer(entry.version, record.entry.version):
            if entry.held > record.entry.held or (entry.is_final and not record.entry.is_final):
                self.progress_at = now
            record.entry, record.updated_at, record.told = entry, now, 0
            record.is_settled = False
        else:
            if entry.acknowledged and entry.version == record.entry.version:
                self.acknowledge(entry.node)
            return False
        self.unacknowledged.discard(entry.node)
        if entry.is_final:
            self.unfinished.pop(entry.node, None)
            if not entry.acknowledged:
                self.unacknowledged.add(entry.node)
        else:
            self.unfinished[entry.node] = record
            self.need_seen_at = now
            if entry.feeder or entry.state == State.ASKING:
                self.stall_seen_at = now
        return True

    def _note_place(self, entry: Entry) -> None:
        """A peer that restarts comes back under a new id: stop waiting for the old one."""
        earlier = self.places.get(entry.place)
        if earlier is not None:
            self.unfinished.pop(earlier, None)
        self.places[entry.place] = entry.node

    def acknowledge(self, node: int) -> None:
        """The source has seen how this peer ended."""
        self.unfinished.pop(node, None)
        if node in self.unacknowledged:
            self.unacknowledged.remove(node)
            record = self.records[node]
            record.entry, record.told = replace(record.entry, acknowledged=True), 0

    def settle(self, own: int) -> None:
        """The source has closed, so it has seen everyone's end. Who still needs help will say."""
        self.unfinished.clear()
        self.unacknowledged &= {own}
        for record in self.records.values():
            record.is_settled = True

    def knows_better(self, entry: Entry) -> bool:
        """Whether this node knows of an ending that the holder of `entry` has not heard of."""
        record = self.records.get(entry.node)
        if record is None or not record.entry.is_final:
            return False
        better = is_newer(record.entry.version, entry.version) or (
            record.entry.acknowledged and not entry.acknowledged
        )
        if better:
            record.told = -1
        return better

    def stalled(self) -> list[Entry]:
        """Peers that may depend on gossip to reach a node which can help them."""
        entries = (record.entry for record in self.unfinished.values())
        return [entry for entry in entries if entry.feeder or entry.state == State.ASKING]

    def gossip(self, own: int, octets: int) -> list[Entry]:
        """The entries most worth passing on that fit in `octets`."""
        chosen = []
        for record in sorted(self.records.values(), key=_urgency):
            is_old_news = record.is_settled or (record.entry.acknowledged and record.told > 1)
            if record.entry.node == own or (is_old_news and record.told >= 0):
                continue
            octets -= len(pack_message(record.entry))
            if octets < 0:
                break
            record.told += 1
            chosen.append(record.entry)
        return chosen

    def peers(self) -> list[Record]:
        """One record for each peer: of a restarted one, the run that came furthest."""

        def standing(record: Record) -> tuple[bool, float]:
            return record.entry.state == State.COMPLETE, record.updated_at

        runs: dict[int, list[Record]] = {}
        for record in self.records.values():
            runs.setdefault(record.entry.place, []).append(record)
        return [max(records, key=standing) for records in runs.values()]


def _urgency(record: Record) -> tuple[int, float]:
    return 2 * record.told - record.entry.is_final, -record.updated_at


def result_of(record: Record, started_at: float) -> PeerResult:
    entry = record.entry
    loss = None if entry.loss is None else entry.loss / WHOLE
    if entry.state == State.COMPLETE:
        return PeerResult(entry.name, "complete", record.updated_at - started_at, loss, 1.0)
    if entry.state == State.FAILED:
        return PeerResult(entry.name, "failed", None, loss, entry.held / WHOLE, entry.reason)
    return PeerResult(entry.name, "receiving", None, loss, entry.held / WHOLE)
