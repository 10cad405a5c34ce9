"""Large files, as a pipeline of segments."""

import weakref

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from batsnode.codec import SYSTEMATIC, SegmentEncoder
from batsnode.model import Channel, fewest_frames
from batsnode.protocol import events, limits
from batsnode.protocol.format import wire
from batsnode.protocol.format.manifest import Layout
from tests.protocol.group import CLEAN, SLOT, TESTBED, Group, is_data, line, message_in


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 10**10), st.integers(200, limits.MAX_PACKET_SIZE))
def test_segments_tile_the_stream_in_near_equal_parts(size, packet_size):
    layout, offset = Layout(size, packet_size), 0
    counts = [layout.packets_in(segment) for segment in range(layout.segments)]
    for segment in range(layout.segments):
        start, length = layout.span(segment)
        assert start == offset
        offset += length
    assert offset == size
    assert max(counts, default=0) <= min(limits.SEGMENT_PACKETS, min(counts, default=0) + 1)


@pytest.mark.parametrize("scheduler", ["informed", "usefulness"])
@pytest.mark.parametrize("uplink", [True, False])
def test_segments_follow_each_other_with_little_idle_air(segment_packets, scheduler, uplink):
    segment_packets(600)
    group = Group(packets=2400).send(scheduler=scheduler, uplink=uplink)
    group.assert_delivered("complete" if uplink else "unconfirmed")
    assert all(len(peer.events_of(events.Decodable)) == 4 for peer in group.peers)
    assert group.seconds < 1.12 * group.world.frames_sent * SLOT
    assert group.world.frames_sent < 1.14 * fewest_frames(2400, Channel(3, 0.05, 0.5, 0.2))


@pytest.mark.parametrize("uplink", [True, False])
def test_hashes_of_many_segments_come_in_pages(segment_packets, uplink):
    segment_packets(20)
    group = Group(packets=800, seed=2).send(uplink=uplink, batches=None if uplink else 4)
    group.assert_delivered("complete" if uplink else "unconfirmed")


def test_no_node_keeps_a_segment_in_memory_that_all_have(segment_packets, monkeypatch):
    segment_packets(300)
    encoders, alive = weakref.WeakSet(), []

    def tracked(*arguments):
        encoders.add(encoder := SegmentEncoder(*arguments))
        return encoder

    monkeypatch.setattr("batsnode.protocol.transfer.fountain.SegmentEncoder", tracked)
    group = Group(TESTBED, 1800)
    group.world.on_send = lambda *_: alive.append(len(encoders))
    group.send().assert_delivered()
    assert 2 <= max(alive) <= 2 + len(group.peers)  # The source has the next one ready.


def test_a_clean_link_gets_uncoded_segments_and_survives_turning_bad(segment_packets):
    segment_packets(800)
    group, degrees = Group(CLEAN, 3200), {}

    def watch(host, frame):
        if is_data(frame):
            data = wire.unpack_data(frame)[2]
            degrees.setdefault(data.segment, set()).add(data.degree)
            if data.segment == 2 and data.batch == 10:
                group.world.channel = type(CLEAN)(0.1, 0.1, 0.1)

    group.world.on_send = watch
    group.send().assert_delivered()
    assert degrees[1] == {SYSTEMATIC}
    assert SYSTEMATIC in degrees[2]
    assert len(degrees[2]) > 1


@pytest.mark.parametrize(
    ("loss", "least", "most"), [(0, 4200, 4200), (0.05, 0, 400), (0.5, 0, 200)]
)
def test_a_large_segment_goes_uncoded_until_a_loss_is_reported(loss, least, most):
    group = Group(line(1, loss), 4200)
    sent = group.record()
    group.send(1).assert_delivered()
    degrees = [wire.unpack_data(frame)[2].degree for *_, frame in sent if is_data(frame)]
    assert least <= degrees.count(SYSTEMATIC) <= most
    assert len(degrees) < 1.03 * 4200 / (1 - loss)


def test_peers_tell_their_holdings_of_a_segment_that_began_uncoded():
    group = Group(CLEAN, 4200)
    group.change_channel(0.2, TESTBED)
    sent = group.record()
    group.send().assert_delivered()
    assert next(wire.unpack_data(f)[2].degree for *_, f in sent if is_data(f)) == SYSTEMATIC
    tellers = {host for _, host, frame in sent if getattr(message_in(frame), "holdings", None)}
    assert tellers == set(group.peers)


def test_a_slow_disk_holds_the_source_back(segment_packets):
    segment_packets(50)
    group = Group(CLEAN, 600)
    group.world.job_seconds = 0.3
    group.send(2).assert_delivered()
    assert group.world.data_frames_sent < 1.2 * 600


def test_a_peer_that_joins_midway_catches_up(segment_packets):
    segment_packets(100)
    group = Group(packets=800)
    group.add_peers(1, at=1.8)
    group.send(2).assert_delivered()


def test_segments_cross_a_line(segment_packets):
    segment_packets(100)
    Group(line(3, 0.2), 500).send(3).assert_delivered()
