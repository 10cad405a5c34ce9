"""Who takes part in a transfer and how each has ended, spread by gossip."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final

from msgspec import Raw
from msgspec.structs import replace

from batsnode.protocol.format.messages import Entry, State, amend, is_newer, pack_message
from batsnode.protocol.limits import EARLIER_LIVES, KNOWN_PEERS

_MOST_LIVES: Final = 16


@dataclass(slots=True)
class Record:
    entry: Entry
    packed: bytes
    updated_at: float
    told: int = 0
    """How often this node has passed the entry on since it changed."""
    listed: int = 0
    """How often the source's beacons have acknowledged it."""
    is_echoed: bool = False
    """Some other node is known to know of this peer."""
    is_replaced: bool = False
    """The peer has restarted, and goes by another id."""
    is_doubted: bool = False
    """It counts as replaced only because it was never heard at first hand."""


class Roster:
    """Of the others. What the group says of this node itself only sets the `own_` fields."""

    def __init__(self, node: int, place: int | None) -> None:
        self.records: dict[int, Record] = {}
        self.unfinished: dict[int, Record] = {}
        self.own_is_echoed = False
        self.own_is_acknowledged = False
        self.own_earlier_lives: tuple[int, ...] = ()
        self._node, self._place = node, place
        self._own_state: State | None = None
        self._lives: dict[int, list[Record]] = {}
        self._known: set[bytes] = set()

    @property
    def is_full(self) -> bool:
        return len(self.records) >= KNOWN_PEERS

    def peers(self) -> list[Record]:
        return [r for r in self.records.values() if not (r.is_replaced or r.entry.declined)]

    @property
    def awaits_acknowledgement(self) -> bool:
        """For this peer, or for an ending that it knows of."""
        entries = (record.entry for record in self.records.values() if not record.is_replaced)
        return not self.own_is_acknowledged or any(
            e.is_final and not e.acknowledged for e in entries
        )

    @property
    def unacknowledged(self) -> int:
        """How many other peers may have yet to tell the source how they ended."""
        return sum(not (r.entry.acknowledged or r.is_replaced) for r in self.records.values())

    def replaced_at(self, place: int) -> list[int]:
        return [life.entry.node for life in self._lives.get(place, ()) if life.is_replaced]

    def knows(self, packed: bytes) -> bool:
        """Most of what gossip brings is known to the byte, and need not be unpacked."""
        return packed in self._known

    def merge(self, entry: Entry, packed: bytes, is_first_hand: bool, now: float) -> bool:
        """True if the entry is news."""
        if entry.node == self._node:
            self.own_is_echoed = True
            self.own_is_acknowledged |= entry.acknowledged and entry.state == self._own_state
            return False
        record = self.records.get(entry.node)
        if record is None:
            if self.is_full:
                return False
            record = self.records[entry.node] = Record(entry, packed, now)
            self._add_life(record, is_first_hand)
        elif not _supersedes(entry, record.entry):
            record.is_echoed |= not is_first_hand
            if entry.acknowledged and entry.version == record.entry.version:
                self.acknowledge(entry.node)
            elif record.entry.is_final and not entry.is_final:
                record.told = min(record.told, 0)  # The speaker has yet to hear of it.
            return False
        self._known.discard(record.packed)
        record.entry, record.packed, record.updated_at, record.told = entry, packed, now, 0
        record.is_echoed |= not is_first_hand
        if record.is_echoed:
            self._known.add(packed)
        if is_first_hand and record.is_doubted:
            self._stand_alone(record)
        record.is_replaced &= not is_first_hand  # It is alive after all: a clone.
        self._settle_lives(entry.place)
        return True

    def _add_life(self, new: Record, is_first_hand: bool) -> None:
        """Ids tell no order. The one heard of last stands, but hearsay never confirms a file."""
        entry, lives = new.entry, self._lives.setdefault(new.entry.place, [])
        if entry.place == self._place:
            self.own_earlier_lives = (entry.node, *self.own_earlier_lives)[:EARLIER_LIVES]
        if entry.state == State.COMPLETE and not is_first_hand and lives:
            new.is_replaced = new.is_doubted = True
        else:
            self._stand_alone(new)
        lives.append(new)
        if len(lives) > _MOST_LIVES:
            self.unfinished.pop(lives.pop(0).entry.node, None)

    def _stand_alone(self, record: Record) -> None:
        for life in self._lives.get(record.entry.place, ()):
            life.is_replaced = True
        record.is_replaced = record.is_doubted = False

    def _settle_lives(self, place: int) -> None:
        """A live peer names the ids that it succeeds. Two that name each other are clones."""
        lives = self._lives.get(place, [])
        for life in lives:
            node, named = life.entry.node, life.entry.succeeds
            heirs = {other.entry.node for other in lives if node in other.entry.succeeds}
            if heirs:
                life.is_replaced = not heirs.issubset(named)
            elif any(other.entry.node in named for other in lives):
                life.is_replaced = False
            if life.entry.is_final or life.is_replaced or place == self._place:
                self.unfinished.pop(node, None)
            elif life.told == 0:
                self.unfinished[node] = life

    def acknowledge(self, node: int) -> None:
        """The source has seen how this peer ended."""
        if node == self._node:
            self.own_is_echoed = True
            self.own_is_acknowledged |= self._own_state is not None
        elif record := self.records.get(node):
            self.unfinished.pop(node, None)
            record.is_echoed = True
            if record.entry.is_final and not record.entry.acknowledged:
                self._known.discard(record.packed)
                record.packed = amend(Entry, record.packed, acknowledged=True)
                record.entry.acknowledged, record.told = True, 0
                self._known.add(record.packed)

    def expel(self, node: int, reason: str) -> None:
        """The source ends a peer's part for it, whatever the peer may yet say."""
        record = self.records[node]
        version = (record.entry.version + 0x4000) & 0xFFFF
        entry = replace(record.entry, version=version, state=State.FAILED, reason=reason)
        self.merge(entry, pack_message(entry), False, record.updated_at)

    def acknowledgements(self, most: int) -> list[int]:
        """For a beacon: the peers that have ended, those listed least often first."""
        ended = [record for record in self.records.values() if record.entry.is_final]
        ended.sort(key=lambda record: record.listed)
        for record in ended[:most]:
            record.listed += 1
        return [record.entry.node for record in ended[:most]]

    @property
    def has_untold_endings(self) -> bool:
        """A peer that misses its acknowledgement confirms again, which costs more in a crowd."""
        times = len(self.records).bit_length() - 1
        return any(r.entry.is_final and r.listed < times for r in self.records.values())

    def on_own_ending(self, state: State) -> None:
        self._own_state = state

    def on_closed(self) -> list[int]:
        """The source has seen the end of all that it knew of. Returns those no longer awaited."""
        settled = [node for node, record in self.unfinished.items() if record.is_echoed]
        for node in settled:
            del self.unfinished[node]
        return settled

    def settle_silent(self, since: float) -> list[int]:
        settled = [node for node, record in self.unfinished.items() if record.updated_at < since]
        for node in settled:
            del self.unfinished[node]
        return settled

    def retell(self, nodes: Iterable[int]) -> bool:
        """Somebody asks after these peers. True if the end of any is known here."""
        ended = [r for node in nodes if (r := self.records.get(node)) and r.entry.is_final]
        for record in ended:
            record.told = -1
        return bool(ended)

    def gossip(self, octets: int) -> list[Raw]:
        """The entries most worth passing on that fit in `octets`."""
        chosen = []
        records = (
            record
            for node, record in self.records.items()
            if not record.is_replaced and (record.entry.is_final or node in self.unfinished)
        )
        for record in sorted(records, key=_urgency):
            octets -= len(record.packed)
            if octets < 0:
                break
            record.told += 1
            chosen.append(Raw(record.packed))
        return chosen


def _supersedes(new: Entry, old: Entry) -> bool:
    """A request for the announcement says only that the peer is there, whenever it was made."""
    if (new.state == State.ASKING) != (old.state == State.ASKING):
        return old.state == State.ASKING
    return is_newer(new.version, old.version)


def _urgency(record: Record) -> tuple[int, float]:
    is_awaited = record.entry.is_final and not record.entry.acknowledged
    return record.told - 2 * is_awaited, -record.updated_at
