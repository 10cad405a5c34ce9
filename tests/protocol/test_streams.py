"""Streams: verified bytes in order, at the pace of the writer and of the slowest reader."""

import pytest

from batsnode.errors import StorageError, UsageError
from batsnode.experiment.simulator.channels import LinkTable
from batsnode.model import Channel, fewest_frames
from batsnode.protocol import events
from batsnode.protocol.limits import OPEN_SEGMENTS, STREAM_WINDOW
from batsnode.protocol.options import SourceOptions
from batsnode.protocol.peer.collector import Collector
from batsnode.protocol.peer.stream import StreamDownload
from batsnode.protocol.transfer.catalogue import StreamCatalogue
from batsnode.storage.memory import MemoryFeed, MemoryInbox
from tests.protocol.group import CLEAN, PACKET, START, TESTBED, Group, line, statuses
from tests.support import release_1

SEGMENT = 20
"""Packets."""


@pytest.fixture(autouse=True)
def stream_segments(monkeypatch):
    def cut_at(packets):
        monkeypatch.setattr("batsnode.protocol.source.stream.STREAM_SEGMENT_PACKETS", packets)

    cut_at(SEGMENT)
    return cut_at


class Pipe(Group):
    def start(self, peers, is_written=True, **options):
        self.add_peers(peers, timeout=options.get("timeout", 30))
        self.feed = MemoryFeed(b"file", PACKET, 32)
        if is_written:
            self.feed.write(self.data)
            self.feed.end()
        settings = SourceOptions(**{"name": "source", "peers": len(self.peers), **options})
        self.source = self.world.add_source(self.feed, settings, START)
        return self

    def finish(self):
        assert self.world.run() == "finished"
        return self

    def written(self, peer):
        return bytes(peer.inbox.streams.get(b"file", b""))

    def block_reader(self, peer):
        """Once it has read something. Returns a function that lets it read again."""
        self.run_until(lambda: self.written(peer))
        peer.node.take_jobs = list
        return lambda: delattr(peer.node, "take_jobs")

    def assert_cut_short(self, peer):
        written = self.written(peer)
        assert peer.result.status == "failed"
        assert f"cut short after {len(written)} bytes" in peer.result.reason
        assert self.data.startswith(written)
        assert not peer.inbox.files


@pytest.mark.parametrize("packets", [0, 0.001, SEGMENT, 10.5 * SEGMENT])
@pytest.mark.parametrize("channel", [TESTBED, line(3, 0.2)], ids=["testbed", "line"])
def test_a_stream_of_any_length_arrives_in_order(channel, packets):
    pipe = Pipe(channel, packets).start(3).finish()
    pipe.assert_delivered()
    assert {host.result.size for host in pipe.world.hosts} == {len(pipe.data)}


def test_a_stream_arrives_under_the_papers_scheduler():
    Pipe(packets=3 * SEGMENT).start(3, scheduler="usefulness").finish().assert_delivered()


def test_a_stream_costs_little_more_than_the_bound(stream_segments):
    stream_segments(600)
    pipe = Pipe(packets=1800).start(3).finish()
    pipe.assert_delivered()
    assert pipe.world.frames_sent < 1.2 * fewest_frames(1800, Channel(3, 0.05, 0.5, 0.2))


@pytest.mark.parametrize("channel", [TESTBED, line(3, 0.1)], ids=["testbed", "line"])
@pytest.mark.parametrize("seed", range(2))
def test_what_a_slow_writer_writes_arrives_within_a_second(channel, seed):
    pipe = Pipe(channel, 0, seed).start(3, is_written=False, timeout=6)
    for at in (3, 4.5, 6, 20, 21.5):  # One pause is longer than the timeout.
        pipe.world.run(at)
        pipe.feed.write(text := b"a line at %f\n" % at)
        pipe.data += text
        pipe.world.run(at + 1)
        assert [pipe.written(peer) for peer in pipe.peers] == [pipe.data] * 3
    pipe.feed.end()
    pipe.finish().assert_delivered()


def test_a_slow_reader_slows_the_source():
    pipe = Pipe(CLEAN, 30 * SEGMENT).start(2, timeout=6)
    quick, slow = pipe.peers
    unblock = pipe.block_reader(slow)
    pipe.world.run(pipe.world.now + 4)
    lead = len(pipe.written(quick)) - len(pipe.written(slow))
    assert lead <= (STREAM_WINDOW + OPEN_SEGMENTS) * SEGMENT * PACKET
    unblock()
    pipe.finish().assert_delivered()
    assert pipe.world.data_frames_sent < 1.5 * pipe.packets


@pytest.mark.parametrize("fault", ["never reads", "dies", "is out of range"])
def test_a_peer_that_takes_nothing_for_the_timeout_is_left_behind(fault):
    pipe = Pipe(CLEAN, 40 * SEGMENT)
    (stuck,) = pipe.add_peers(1)
    _, quick = pipe.start(1, timeout=3).peers
    pipe.run_until(lambda: pipe.written(stuck) and pipe.source.data_frames_sent > 2.5 * SEGMENT)
    if fault == "never reads":
        pipe.world.at(pipe.world.now + 10, pipe.block_reader(stuck))
    elif fault == "dies":
        pipe.world.remove(stuck)
    else:
        pipe.world.channel = LinkTable.symmetric({("source", "p2"): 0})
        pipe.run_until(lambda: len(pipe.written(quick)) > len(pipe.data) / 2)
        pipe.world.channel = CLEAN
    pipe.finish()
    assert pipe.has_file(quick)
    assert statuses(pipe.source) == {"p1": "failed", "p2": "complete"}
    assert pipe.source.result.time < 10
    if fault != "dies":
        pipe.assert_cut_short(stuck)


def test_a_reader_that_closes_its_pipe_fails_alone_and_at_once():
    class Closed(MemoryInbox):
        def open_stream(self, manifest, issued_ms):
            sink = super().open_stream(manifest, issued_ms)
            sink.write = self.refuse
            return sink

        def refuse(self, data):
            raise StorageError("the pipe is closed")

    pipe = Pipe(CLEAN, 10 * SEGMENT)
    (closed,) = pipe.add_peers(1, inbox=Closed())
    pipe.start(1).finish()
    pipe.assert_cut_short(closed)
    assert pipe.has_file(pipe.peers[1])
    assert "the pipe is closed" in pipe.source.result.reason
    assert pipe.world.now < 5


@pytest.mark.parametrize("segments", [1, 3 * STREAM_WINDOW])
def test_a_late_peer_catches_up_or_is_told_that_it_is_too_late(segments):
    pipe = Pipe(CLEAN, segments * SEGMENT).start(1, is_written=False)
    pipe.feed.write(pipe.data)
    (late,) = pipe.add_peers(1, at=5)
    pipe.world.at(8, pipe.feed.end)
    pipe.finish()
    if segments < STREAM_WINDOW:
        pipe.assert_delivered()
    else:
        assert pipe.written(late) == b""
        assert "joined too late" in late.result.reason
        assert "joined too late" in pipe.source.result.reason


@pytest.mark.parametrize("how", ["remove", "stop"], ids=["killed", "interrupted"])
def test_a_stream_that_is_cut_short_says_after_how_many_bytes(how):
    pipe = Pipe(packets=3.5 * SEGMENT).start(2, is_written=False, timeout=4)
    pipe.feed.write(pipe.data)
    getattr(pipe.world, how)(pipe.source, at=5)
    pipe.finish()
    assert pipe.world.now < 5 + 2 * 4
    for peer in pipe.peers:
        assert pipe.written(peer) == pipe.data
        pipe.assert_cut_short(peer)
    if how == "stop":
        assert f"cut short after {len(pipe.data)} bytes" in pipe.source.result.reason


def test_a_damaged_packet_is_never_written():
    pipe = Pipe(CLEAN, 3 * SEGMENT)
    pipe.world.on_send = lambda host, frame: (
        [frame[:-1] + bytes([frame[-1] ^ 1])] if host.data_frames_sent == SEGMENT + 5 else None
    )
    pipe.start(1).finish().assert_delivered()
    assert "corrupt" in [notice.code for notice in pipe.peers[0].events_of(events.Notice)]


def test_a_peer_of_release_1_is_named_as_too_old_and_delivers_nothing():
    pipe = Pipe(CLEAN, 3 * SEGMENT)
    old = release_1.add_peer(pipe.world, "old")
    pipe.start(1).world.run(20)
    assert statuses(pipe.source) == {"old": "failed", "p1": "complete"}
    assert "too old" in pipe.source.result.reason
    assert not old.inbox.files


@pytest.mark.parametrize("first", [0x8000 - 5, 0x10000 - 5])
def test_a_stream_outlasts_the_sixteen_bits_that_a_frame_has_for_its_segment(monkeypatch, first):
    """Every node starts as if so many segments had gone by."""

    def preset(kind, counter):
        start = kind.__init__

        def started_late(instance, *arguments):
            start(instance, *arguments)
            assert getattr(instance, counter) == 0
            setattr(instance, counter, first)

        monkeypatch.setattr(kind, "__init__", started_late)

    preset(StreamCatalogue, "count")
    preset(Collector, "_floor")
    preset(StreamDownload, "_next")
    Pipe(packets=12 * SEGMENT).start(3).finish().assert_delivered()


def test_a_stream_is_refused_by_a_source_that_cannot_listen():
    with pytest.raises(UsageError, match="drop --no-uplink"):
        Pipe().start(1, uplink=False).finish()
