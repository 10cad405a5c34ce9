"""Control frames that no node of this release would send."""

from msgspec import Raw

from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import (
    Announcement,
    Entry,
    Report,
    kind_of,
    pack_message,
)
from tests.protocol.group import CLEAN, Group, message_in


def control_frame(message, transfer, sender, sequence=0, from_source=False):
    body = pack_message(message)
    control = wire.Control(kind_of(message), from_source, transfer, sender, sequence, body)
    return wire.pack_control(control)


def with_body(frame, body):
    control = wire.unpack_control(frame)
    control.body = body
    return wire.pack_control(control)


def entry_of(node, state, version=1):
    return Entry(node, version, state, 0, 0, None, f"n{node}", node)


class Scene(Group):
    """A source and a peer that have met, and that wait for more peers. The test plays those."""

    def __init__(self):
        super().__init__(CLEAN, 10)
        self.sent, self._sequence = self.record(), 100
        (self.peer,) = self.add_peers(1)
        self.add_source(peers=9)
        self.world.run(1)
        self.transfer = self.content.manifest.transfer
        self.announcement = next(m for m in self.messages() if isinstance(m, Announcement))
        self.run = self.announcement.terms.run

    def messages(self, host=None):
        return [message_in(frame) for _, sender, frame in self.sent if host in (None, sender)]

    def report(self, own, others=(), runs=None):
        own, *others = (Raw(e if isinstance(e, bytes) else pack_message(e)) for e in (own, *others))
        return Report(runs or [self.run], False, own, [], [], False, others=others)

    def tell(self, host, message, sender, from_source=False):
        self._sequence += 1
        frame = control_frame(message, self.transfer, sender, self._sequence, from_source)
        self.world.inject(host, frame)

    def table(self, host):
        """What that node knows of the peers that the test plays."""
        (transfer,) = host.node.status(self.world.now).transfers
        return {row.name: row.status for row in transfer.peers if row.name != self.peer.name}
