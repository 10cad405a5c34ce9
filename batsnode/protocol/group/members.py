"""The map: every node's latest row, spread by gossip."""

import math
from typing import Final

from batsnode.protocol.format.messages import Entry, State, is_newer, pack_message, unpack
from batsnode.protocol.format.rows import RELEASE_1, SOURCE, Inbound, Row, unpack_links
from batsnode.protocol.limits import KNOWN_PEERS
from batsnode.protocol.plan.standings import Member

EVERYTHING: Final = 0xFFFFFFFF
"""The `lowest` of a node that holds the whole transfer."""
_BIN_BYTES: Final = 3


class Members:
    def __init__(self, node: int) -> None:
        self.all: dict[int, Member] = {}
        """This node too, as of its last `set_own`."""
        self.links: dict[int, dict[int, Inbound]] = {}
        self.in_need: set[int] = set()
        self.source: int | None = None
        self.source_heard_at = -math.inf
        self.has_release_1 = False
        self._node = node
        self._packed: dict[int, bytes] = {}
        self._known: set[bytes] = set()
        self._told: dict[int, int] = {}

    def set_own(self, row: Row) -> None:
        self._put(row, math.inf)

    def merge(self, packed: bytes, now: float) -> Row | None:
        """The row, if it is news."""
        if packed in self._known:
            return None
        row = unpack(Row, packed)
        member = self.all.get(row.node)
        if member is None and len(self.all) > KNOWN_PEERS:
            return None
        if row.node == self._node or (member and not is_newer(row.version, member.row.version)):
            return None
        self._known.discard(self._packed.get(row.node, b""))
        self._known.add(packed)
        self._packed[row.node], self._told[row.node] = packed, 0
        self._put(row, now)
        self.has_release_1 |= bool(row.flags & RELEASE_1)
        if row.flags & SOURCE:
            self.source_heard_at = now
        return row

    def _put(self, row: Row, now: float) -> None:
        member = Member(row, unpack_links(row.links), row.lowest, row.parts, now)
        self.all[row.node] = member
        self.links[row.node] = member.links
        self._note_need(member)
        if row.flags & SOURCE:
            self.source = row.node

    def _note_need(self, member: Member) -> None:
        if member.is_in_need:
            self.in_need.add(member.row.node)
        else:
            self.in_need.discard(member.row.node)

    def on_entry(self, entry: Entry) -> None:
        """Entries are small and travel further than rows, so one may be the later word."""
        member = self.all.get(entry.node)
        if member is None or is_newer(member.row.version, entry.version):
            return
        if entry.state == State.FAILED:
            self.drop(entry.node)
        elif entry.state == State.COMPLETE:
            self.retire(entry.node)
            member.lowest = EVERYTHING
        elif is_newer(entry.segment, member.lowest):
            member.lowest += (entry.segment - member.lowest) & 0xFFFF
            member.parts = [part for part in member.parts if part.segment >= member.lowest]
            self._note_need(member)

    def retire(self, node: int) -> None:
        """Until its next row, the node needs nothing, and its last one is not passed on."""
        if (member := self.all.get(node)) and member.parts:
            member.parts = []
            self.in_need.discard(node)
            self._told.pop(node, None)

    def drop(self, node: int) -> None:
        """It has failed, or lives on under another id: it neither sends nor passes anything on."""
        self.retire(node)
        if member := self.all.get(node):
            member.lowest = 0
            member.links.clear()
            self._told.pop(node, None)

    def takes_turns(self, node: int) -> bool:
        return node in self.all and not self.all[node].row.flags & RELEASE_1

    def gossip(self, octets: int) -> list[bytes]:
        """This node's row, the source's, and those passed on least often, as far as they fit."""
        chosen = [pack_message(self.all[self._node].row)]
        octets -= len(chosen[0]) + _BIN_BYTES
        for node in sorted(self._told, key=self._urgency):
            octets -= len(self._packed[node]) + _BIN_BYTES
            if octets < 0:
                break
            self._told[node] += 1
            chosen.append(self._packed[node])
        return chosen

    def _urgency(self, node: int) -> tuple[bool, int, float]:
        return node != self.source, self._told[node], -self.all[node].heard_at
