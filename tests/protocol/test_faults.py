"""Each fault has a defined end."""

import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from batsnode.experiment.simulator.channels import LinkTable, PaperChannel
from batsnode.model import Channel, fewest_frames
from batsnode.protocol import events, limits
from batsnode.protocol.format.messages import Announcement
from batsnode.protocol.options import SourceOptions
from batsnode.storage.memory import MemoryInbox
from tests.protocol.group import (
    CLEAN,
    SCHEDULERS,
    SLOT,
    START,
    TESTBED,
    FullDisk,
    Group,
    is_data,
    key,
    message_in,
    notices,
    statuses,
)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("fault", ["dies", "goes deaf"])
def test_the_others_finish_without_a_lost_peer_and_the_source_names_it(scheduler, fault):
    group = Group(packets=600)
    *others, victim = group.add_peers(3)
    if fault == "dies":
        group.world.remove(victim, at=1.0)
    else:
        group.world.on_receive = lambda _, to, __: (
            [] if to is victim and group.world.now > 1 else None
        )
    source = group.add_source(scheduler=scheduler)
    assert group.world.run() == "finished"
    assert all(map(group.has_file, others))
    assert statuses(source) == {"p1": "complete", "p2": "complete", "p3": "failed"}
    assert "p3" in source.result.reason


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize(("frames", "enough"), [(400, True), (200, False)])
def test_when_the_source_dies_the_peers_finish_if_they_can(scheduler, frames, enough):
    group = Group()
    group.add_peers(3)
    source = group.add_source(scheduler=scheduler, batches=100)
    group.world.run(stop_when=lambda: source.frames_sent >= frames)
    group.world.remove(source)
    assert group.world.run() == "finished"
    for peer in group.peers:
        assert group.has_file(peer) == enough
        assert enough or "no source can be heard" in peer.result.reason


def test_what_a_group_holds_along_a_line_is_found_without_a_source():
    links = {("source", f"p{n}"): 0.7 for n in range(1, 5)}
    links |= {("p1", "p2"): 0.1, ("p2", "p3"): 0.1, ("p3", "p4"): 0.1}
    group = Group(LinkTable.symmetric(links), 200).send(4, uplink=False, batches=10)
    group.assert_delivered("unconfirmed")


@pytest.mark.parametrize("share", [0.3, 0.7, 0.9])
def test_a_restarted_group_adds_to_what_it_holds(share):
    bound = fewest_frames(1500, Channel(3, 0.05, 0.5, 0.2))
    group = Group(packets=1500)
    first = [*group.add_peers(3), group.add_source()]
    group.world.run(START + share * bound * SLOT)
    group.peers.clear()
    for host in first:
        group.world.remove(host)
    for peer in first[:3]:
        group.add_peers(1, at=20, inbox=peer.inbox)
    group.add_source(at=21)
    assert group.world.run() == "finished"
    group.assert_delivered()
    assert all(peer.events_of(events.Started)[0].resumed > 200 for peer in group.peers)
    assert group.world.frames_sent < 1.15 * bound


def test_a_peer_that_restarts_is_one_peer_to_the_source():
    group = Group(packets=600)
    _, victim = group.add_peers(2)
    group.world.remove(victim, at=1.0)
    group.peers.remove(victim)
    group.add_peers(1, at=1.3, inbox=victim.inbox)
    source = group.add_source()
    assert group.world.run() == "finished"
    group.assert_delivered()
    assert len(source.result.peers) == 2


def test_peers_of_one_name_in_different_places_are_told_apart():
    group = Group(CLEAN, 100)
    group.add_peers(1, name="pi", place="a", inbox=FullDisk())
    group.add_peers(1, name="pi", place="b", at=0.2)
    source = group.add_source(peers=2)
    assert group.world.run() == "finished"
    assert {peer.reason for peer in source.result.peers} == {"the disk is full", None}
    first, second = (peer.name for peer in source.result.peers)
    assert first != second
    assert first[:3] == second[:3] == "pi "
    assert source.result.status == "failed"


def test_a_restarted_source_is_not_taken_for_the_old_one():
    group = Group(packets=600)
    group.add_peers(3)
    group.world.remove(group.add_source(), at=0.8)
    group.add_source(at=2.0)
    assert group.world.run() == "finished"
    group.assert_delivered()
    assert group.world.frames_sent < 1.2 * fewest_frames(600, Channel(3, 0.05, 0.5, 0.2))


def test_a_file_that_the_peers_have_costs_a_few_frames_and_a_changed_one_is_new():
    group = Group(packets=200)
    group.add_peers(3, once=False)
    group.add_source()
    group.world.run(20)
    before, again = group.world.frames_sent, group.add_source(at=21, peers=3)
    group.world.run(40)
    assert again.result.status == "complete"
    assert again.result.sent.data == 0
    assert group.world.frames_sent - before < 50
    group.data = group.data[::-1]
    group.add_source(at=41, peers=3)
    group.world.run(60)
    group.assert_delivered()


@pytest.mark.parametrize("again_at", [0.35, 6], ids=["lingering", "offering"])
@pytest.mark.parametrize("deleted", [True, False])
def test_a_new_run_is_confirmed_from_the_disk_and_not_from_memory(again_at, deleted):
    group = Group(CLEAN, 20)
    (peer,) = group.add_peers(1, once=False)
    group.world.remove(group.add_source(), at=0.3)
    if deleted:
        group.world.at(0.3, peer.inbox.files.clear)
    group.add_source(at=again_at)
    group.world.run(20)
    group.assert_delivered()
    assert (group.source.result.sent.data >= 20) == deleted


def test_a_cut_copy_that_arrives_first_does_not_shut_out_the_whole_frame():
    group = Group(CLEAN, 100)
    group.world.on_receive = lambda _, __, frame: [frame[:-1], frame]
    group.send(1).assert_delivered()
    assert group.world.data_frames_sent < 130


def test_a_source_restarted_with_the_other_scheduler_is_followed():
    group = Group(packets=600)
    group.add_peers(3)
    group.world.remove(group.add_source(scheduler="usefulness"), at=0.8)
    options = SourceOptions(name="source", issued_ms=900)
    group.source = group.world.add_source(group.content, options, at=0.9)
    assert group.world.run() == "finished"
    group.assert_delivered()


def test_two_sources_share_the_air_and_both_files_arrive():
    group, other = Group(packets=400), bytes(range(250)) * 1600
    group.world.capacity = 1e9
    group.add_peers(3, once=False)
    sources = group.add_source(), group.add_source(file=b"other", data=other, name="second")
    group.world.run(60)
    assert [source.result.status for source in sources] == ["complete"] * 2
    assert all(p.inbox.files == {b"file": group.data, b"other": other} for p in group.peers)
    assert group.world.data_frames_sent * SLOT < 1.2 * group.seconds


def test_transfers_beyond_the_limit_are_refused_and_the_source_sees_why():
    group = Group(CLEAN)
    group.add_peers(1, once=False)
    count = limits.ACTIVE_TRANSFERS + 1
    sources = [group.add_source(at=1 + n / 20, file=b"%d" % n) for n in range(count)]
    group.world.run(60)
    assert [source.result.status for source in sources[:-1]] == ["complete"] * (count - 1)
    assert "busy" in sources[-1].result.reason


def test_a_file_that_changes_stops_the_source_and_is_not_delivered():
    group = Group(packets=1500)
    group.world.at(0.5, lambda: setattr(group.content, "data", b"other"))
    group.send()
    assert "changed" in group.source.result.reason
    assert not any(peer.inbox.files for peer in group.peers)
    assert all("changed" in peer.result.reason for peer in group.peers)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_corrupt_payload_is_caught_and_the_segment_collected_again(scheduler):
    group = Group()

    def corrupt(host, frame):
        if host.is_source and 50 <= host.frames_sent < 55 and is_data(frame):
            return [frame[:-1] + bytes([frame[-1] ^ 1])]
        return None

    group.world.on_send = corrupt
    group.send(scheduler=scheduler).assert_delivered()
    assert any("corrupt" in notices(peer) for peer in group.peers)


def test_endless_corruption_ends_in_failure_and_no_file():
    group = Group(CLEAN, 30)
    group.world.on_send = lambda _, f: [f[:-1] + bytes([f[-1] ^ 1])] if is_data(f) else None
    group.send(1)
    assert "failed its hash" in group.source.result.reason
    assert not group.peers[0].inbox.files


@pytest.mark.parametrize("sealer", [None, key(1)])
@settings(derandomize=True, deadline=None, max_examples=6)
@given(seed=st.integers(0, 10**6), scheduler=st.sampled_from(SCHEDULERS))
def test_duplicated_reordered_truncated_and_random_frames_are_dropped(sealer, seed, scheduler):
    group, rng, seen = Group(packets=120, seed=seed), random.Random(seed), []

    def meddle(sender, receiver, frame):
        seen.append(frame)
        noise = frame[:3] + rng.randbytes(rng.randrange(1200))
        junk = rng.choice([frame, rng.choice(seen), frame[: rng.randrange(len(frame))], noise])
        return rng.sample([frame, junk], 2)

    group.world.on_receive = meddle
    group.add_peers(3, sealer=sealer)
    group.add_source(sealer=sealer, scheduler=scheduler)
    assert group.world.run() == "finished"
    group.assert_delivered()
    assert all(sum(peer.result.dropped.values()) > 40 for peer in group.peers)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("channel", [CLEAN, TESTBED], ids=["clean", "testbed"])
def test_frames_that_are_held_up_by_the_dozen_and_overtaken_do_no_harm(channel, seed):
    group, rng, held_until = Group(channel, 1500, seed), random.Random(seed), {}
    world = group.world

    def hold_up(sender, receiver, frame):
        if held_until.get(receiver, 0) < world.now and rng.random() < 0.02:
            held_until[receiver] = world.now + rng.uniform(0, 0.15)
        if world.now < held_until.get(receiver, 0) and rng.random() < 0.8:
            world.inject(receiver, frame, held_until[receiver])
            return []
        return None

    world.on_receive = hold_up
    group.send(rate=math.inf).assert_delivered()


def test_a_break_in_the_link_is_survived():
    group = Group(packets=600)
    group.world.at(0.8, lambda: setattr(group.world, "channel", LinkTable({})))
    group.world.at(15, lambda: setattr(group.world, "channel", TESTBED))
    group.send().assert_delivered()


def test_a_pause_of_the_process_does_not_count_towards_the_timeout():
    group = Group(CLEAN)
    (peer,) = group.add_peers(1, timeout=5)
    source = group.add_source(timeout=5)
    group.world.run(0.3)
    for host in (peer, source):
        host.node.poll(60.0, 0)
        assert not any(isinstance(event, events.Finished) for event in host.node.take_events())
    for host in (peer, source):
        for second in range(61, 90):
            host.node.poll(second, 0)
        assert any(isinstance(event, events.Finished) for event in host.node.take_events())


def test_a_slow_radio_costs_time_but_few_frames():
    group = Group(packets=600)
    group.world.capacity = 1e9
    poll_at = {}

    def throttle(host):
        poll = host.node.poll

        def slow(now, limit):
            frames = poll(now, int(now >= poll_at.get(host, 0)))
            if frames:
                poll_at[host] = now + 5 * SLOT
            return frames

        deadline = host.node.deadline
        host.node.poll, host.node.deadline = slow, lambda: max(deadline(), poll_at.get(host, 0))

    group.world.at(START + 0.001, lambda: [throttle(host) for host in group.world.hosts])
    group.send().assert_delivered()
    assert group.seconds > 4 * 600 * SLOT
    assert group.world.frames_sent < 1.15 * fewest_frames(600, Channel(3, 0.05, 0.5, 0.2))


def test_a_replayed_recording_confirms_nothing():
    first, recording = Group(CLEAN, 20), []
    first.world.on_send = lambda host, frame: recording.append(frame)
    first.add_peers(2, sealer=key(1))
    first.add_source(sealer=key(1))
    first.world.run()
    first.assert_delivered()

    second = Group(CLEAN, 20, seed=1)
    source = second.add_source(data=first.data, timeout=3, sealer=key(1))
    for n, frame in enumerate(recording):
        second.world.inject(source, frame, at=0.2 + n / 100)
    second.world.run()
    assert source.result.status == "failed"
    assert source.result.peers == []


@pytest.mark.parametrize(
    ("source_key", "peer_key", "code"),
    [(key(1), key(2), "other_key"), (key(1), None, "sealed"), (None, key(1), "unsealed")],
)
def test_a_node_says_which_key_trouble_it_hears_and_says_it_seldom(source_key, peer_key, code):
    group = Group(CLEAN)
    (peer,) = group.add_peers(1, sealer=peer_key, wait=8)
    group.add_source(sealer=source_key, timeout=8)
    assert group.world.run() == "finished"
    assert notices(peer) == [code]
    assert "--key-file" in peer.result.reason


def test_a_node_says_that_it_hears_another_version():
    group = Group(CLEAN)
    group.world.on_send = lambda host, frame: [frame[:1] + b"\x02" + frame[2:]]
    (peer,) = group.add_peers(1, wait=2)
    group.add_source(timeout=2)
    group.world.run()
    assert notices(peer) == ["other_version"]


def test_data_of_unannounced_transfers_is_held_only_up_to_the_limit(monkeypatch):
    monkeypatch.setattr("batsnode.protocol.peer.strangers.UNANNOUNCED_BYTES", 100_000)
    group = Group(CLEAN)
    group.world.on_send = lambda _, f: [] if isinstance(message_in(f), Announcement) else None
    (peer,) = group.add_peers(1, once=False)
    group.add_source(uplink=False)
    group.world.run(5)
    dropped = peer.node.status(5).dropped["unannounced"]
    assert 0 < group.source.result.sent.data - dropped < 100


@pytest.mark.parametrize("step", range(12))
def test_a_peer_stopped_at_any_moment_says_truly_whether_it_has_the_file(step):
    group = Group(PaperChannel(0, 0, 0), 10)
    (peer,) = group.add_peers(1, inbox=MemoryInbox())
    group.add_source(timeout=2)
    group.world.stop(peer, at=START + 0.006 * step)
    assert group.world.run() == "finished"
    assert (peer.result.status == "complete") == group.has_file(peer)
