"""A source and its peers on the virtual clock."""

import os
import random
from dataclasses import dataclass, field
from itertools import pairwise

from batsnode.errors import StorageError
from batsnode.experiment.simulator.channels import LinkTable, PaperChannel
from batsnode.experiment.simulator.world import Host, World
from batsnode.protocol import events
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import unpack_message
from batsnode.protocol.format.sealing import Sealer
from batsnode.protocol.options import PeerOptions, SourceOptions, default_batch_size
from batsnode.storage.memory import MemoryContent

TESTBED = PaperChannel(0.05, 0.5, 0.2)
CLEAN = PaperChannel(0, 0, 0)
PACKET = 1000
SLOT = (PACKET + 54) * 8 / 5e6
START = 0.1
SCHEDULERS = ["informed", "usefulness"]


def line(hops, loss):
    names = ["source", *(f"p{n}" for n in range(1, hops + 1))]
    return LinkTable.symmetric(dict.fromkeys(pairwise(names), loss))


def is_data(frame):
    return frame[2] & ~wire.FROM_SOURCE <= wire.QUEUED


def message_in(frame):
    return None if is_data(frame) else unpack_message(wire.unpack_control(frame))


def notices(host):
    return [notice.code for notice in host.events_of(events.Notice)]


def statuses(source):
    return {peer.name: peer.status for peer in source.result.peers}


def key(secret):
    return lambda: Sealer(bytes([secret]) * 32, os.urandom)


class FullDisk:
    def open(self, manifest, issued_ms):
        raise StorageError("the disk is full")


@dataclass
class Group:
    channel: object = field(default_factory=lambda: TESTBED)
    packets: float = 300
    seed: int = 0
    rate: float = 5e6
    peers: list[Host] = field(default_factory=list)

    def __post_init__(self):
        self.world = World(self.channel, self.rate, self.seed)
        self.world.job_seconds = 0.005
        self.data = random.Random(self.seed).randbytes(round(self.packets * PACKET))

    def add_peers(self, count, at=0.0, once=True, inbox=None, sealer=None, **options):
        for _ in range(count):
            settings = PeerOptions(**{"name": f"p{len(self.peers) + 1}", "once": once, **options})
            self.peers.append(self.world.add_peer(settings, inbox, at, sealer and sealer()))
        return self.peers[-count:]

    def add_source(self, at=START, file=b"file", data=None, sealer=None, **options):
        size = default_batch_size(options.get("scheduler", "informed"))
        self.content = MemoryContent(file, self.data if data is None else data, PACKET, size)
        defaults = {"name": "source", "rate": self.rate, "issued_ms": round(1000 * at)}
        settings = SourceOptions(**defaults | options)
        self.source = self.world.add_source(self.content, settings, at, sealer and sealer())
        return self.source

    def send(self, count=3, /, **options):
        """The plain case: every node must end by itself."""
        self.add_peers(count)
        self.add_source(**options)
        assert self.world.run() == "finished"
        return self

    def change_channel(self, at, channel):
        self.world.at(at, lambda: setattr(self.world, "channel", channel))

    def lose(self, is_lost):
        """On top of the channel's losses. `is_lost` gets the sender, the receiver and the frame."""
        self.world.on_receive = lambda *passage: [] if is_lost(*passage) else None

    def record(self):
        """A list that grows by the time, the sender and the bytes of each frame."""
        sent = []
        self.world.on_send = lambda host, frame: sent.append((self.world.now, host, frame))
        return sent

    def run_until(self, condition):
        assert self.world.run(stop_when=condition) == "stopped"
        return self.world.now

    def has_file(self, peer):
        return peer.inbox.files.get(b"file") == self.data

    def assert_delivered(self, status="complete"):
        assert [self.has_file(peer) for peer in self.peers] == [True] * len(self.peers)
        assert {peer.result.status for peer in self.peers} == {"complete"}
        assert self.source.result.status == status, self.source.result.reason

    @property
    def seconds(self):
        return max(peer.events_of(events.Delivered)[-1].time for peer in self.peers) - START
