"""A weak or late peer holds nobody back, and memory stays bounded meanwhile."""

import gc
import weakref

import pytest

from batsnode.errors import StorageError
from batsnode.experiment.simulator.channels import LinkTable
from batsnode.protocol import events
from batsnode.protocol.limits import OPEN_SEGMENTS
from batsnode.protocol.transfer.segment import OpenSegment
from batsnode.protocol.transfer.transfer import Transfer
from batsnode.storage.memory import MemoryDownload
from tests.protocol.group import CLEAN, SCHEDULERS, SLOT, START, Group


@pytest.fixture
def census(monkeypatch):
    """Follows the instances of a class, with the collector of cycles switched off."""

    def follow(kind):
        alive, counts, start = weakref.WeakSet(), [], kind.__init__

        def counted(instance, *arguments):
            start(instance, *arguments)
            alive.add(instance)
            counts.append(len(alive))

        monkeypatch.setattr(kind, "__init__", counted)
        return alive, counts

    gc.disable()
    yield follow
    gc.enable()


def delivered_at(peer):
    return peer.events_of(events.Delivered)[0].time - START


@pytest.mark.parametrize("seed", range(2))
def test_a_weak_peer_does_not_slow_a_good_one(segment_packets, seed):
    segment_packets(100)
    links = {("source", "p1"): 0, ("source", "p2"): 0.75, ("p2", "source"): 0.2}
    group = Group(LinkTable.symmetric(links), 600, seed).send(2)
    group.assert_delivered()
    assert delivered_at(group.peers[0]) < 1.7 * 600 * SLOT
    assert group.world.frames_sent < 1.35 * 600 / 0.25


@pytest.mark.parametrize("seed", range(2))
def test_a_late_peer_does_not_slow_the_others_and_keeps_what_it_overhears(segment_packets, seed):
    segment_packets(100)
    group = Group(CLEAN, 800, seed)
    (late,) = group.add_peers(1, at=START + 400 * SLOT)
    group.send(1).assert_delivered()
    assert delivered_at(group.peers[1]) < 1.35 * 800 * SLOT < delivered_at(late)
    assert group.world.data_frames_sent < 800 + 550


def test_a_peer_that_hears_part_of_every_segment_holds_only_a_few_in_memory(
    segment_packets, census
):
    segment_packets(64)
    _, counts = census(OpenSegment)
    group = Group(CLEAN, 640)
    (peer,) = group.add_peers(1)
    group.add_source(uplink=False, batches=1)
    assert group.world.run() == "finished"
    assert "(320 of 640 packets here)" in peer.result.reason
    assert max(counts) <= OPEN_SEGMENTS

    group.peers.clear()
    group.add_peers(1, inbox=peer.inbox)
    group.send(0, at=group.world.now).assert_delivered()
    assert group.source.result.sent.data < 0.8 * 640


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("ending", ["delivered", "source dies", "disk fills"])
def test_a_transfer_that_is_forgotten_is_freed_without_the_collector_of_cycles(
    census, monkeypatch, scheduler, ending
):
    def refuse(*_):
        raise StorageError("the disk is full")

    (transfers, _), (segments, _) = census(Transfer), census(OpenSegment)
    group = Group(packets=60)
    peers = group.add_peers(2, once=False, offer=5, timeout=3)
    source = group.add_source(scheduler=scheduler)
    if ending == "source dies":
        group.world.remove(source, at=0.18)
    elif ending == "disk fills":
        monkeypatch.setattr(MemoryDownload, "store_segment", refuse)
    group.world.run(700)
    assert [group.has_file(peer) for peer in peers] == [ending == "delivered"] * 2
    assert [transfer.station.name for transfer in transfers] == ["source"]
    assert not segments


def test_a_segment_that_waits_for_a_slow_disk_is_not_pushed_out_by_later_ones(segment_packets):
    segment_packets(20)
    group = Group(CLEAN, 20 * 2 * OPEN_SEGMENTS)
    (peer,) = group.add_peers(1, timeout=5)
    group.add_source(uplink=False, batches=2)
    group.run_until(lambda: peer.events_of(events.Started))
    peer.node.take_jobs = list
    group.run_until(lambda: group.source.result)
    del peer.node.take_jobs
    group.world.run()
    solved = {event.segment for event in peer.events_of(events.Decodable)}
    assert solved >= set(range(OPEN_SEGMENTS))
