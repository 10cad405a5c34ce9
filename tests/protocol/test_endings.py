"""Every transfer ends on time, and none gives up while it is healthy."""

import pytest

from batsnode.experiment.simulator.channels import LinkTable
from batsnode.protocol import events
from tests.protocol.group import CLEAN, PACKET, SCHEDULERS, START, FullDisk, Group, is_data, line
from tests.protocol.mishaps import faults_of

TIMEOUT = 4


def last_gain(peer):
    return max(peer.events_of(events.Progress), key=lambda progress: progress.done).time


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_running_peer_that_hears_only_small_frames_stops_and_names_the_packet_size(scheduler):
    group = Group(CLEAN, 100)
    group.lose(lambda _, __, frame: len(frame) > PACKET)
    (peer,) = group.add_peers(1, once=False, timeout=TIMEOUT)
    source = group.add_source(scheduler=scheduler, timeout=TIMEOUT)
    group.world.run(3 * TIMEOUT)
    assert "--packet-size" in source.result.reason
    assert "--packet-size" in peer.result.reason
    assert source.result.sent.data < 1000
    before = group.world.frames_sent
    group.world.run(300)
    assert group.world.frames_sent - before < 30


def test_a_holder_does_not_serve_a_peer_that_hears_only_small_frames_for_ever():
    group = Group(CLEAN, 100)
    group.lose(lambda _, to, frame: to.name == "p2" and len(frame) > PACKET)
    holder, deaf = group.add_peers(2, once=False, timeout=TIMEOUT)
    group.add_source(timeout=TIMEOUT)
    group.world.run(3 * TIMEOUT)
    assert group.has_file(holder)
    assert "--packet-size" in deaf.result.reason
    before = group.world.data_frames_sent
    group.world.run(300)
    assert group.world.data_frames_sent == before < 1500


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("seed", range(2))
def test_orphans_do_not_keep_each_other_alive(scheduler, seed):
    group = Group(seed=seed)
    group.add_peers(3, timeout=TIMEOUT)
    source = group.add_source(scheduler=scheduler)
    died_at = group.run_until(lambda: source.frames_sent > 100)
    group.world.remove(source)
    assert group.world.run() == "finished"
    gained_at = max(map(last_gain, group.peers))
    assert died_at + TIMEOUT - 0.5 < min(peer.result.time for peer in group.peers)
    assert group.world.now < gained_at + 1.5 * TIMEOUT
    assert all("no source can be heard" in peer.result.reason for peer in group.peers)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_peers_do_not_wait_out_their_timeout_for_a_source_that_said_goodbye(scheduler):
    group = Group(line(2, 0), 400)
    group.add_peers(2, timeout=60)
    group.world.stop(group.add_source(scheduler=scheduler), at=0.3, reason="interrupted")
    assert group.world.run() == "finished"
    assert group.world.now < 15
    assert all("the source stopped: interrupted" in peer.result.reason for peer in group.peers)


@pytest.mark.parametrize("seed", range(2))
def test_the_source_adds_to_slightly_too_few_batches(seed):
    batches = 22  # Three peers hear 83 % of 352 packets between them: a little under 300.
    group = Group(packets=300, seed=seed).send(scheduler="usefulness", batches=batches)
    group.assert_delivered()
    assert group.source.result.batches > batches
    assert group.world.frames_sent < 5 * 300


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_peer_does_not_give_up_while_it_waits_for_its_relay_to_be_served(scheduler):
    timeout = 2
    group = Group(line(3, 0.1), 400, rate=1e6)
    *_, last = group.add_peers(3, timeout=timeout)
    group.add_source(scheduler=scheduler, timeout=timeout)
    assert group.world.run() == "finished"
    group.assert_delivered()
    first_packet = last.events_of(events.PhaseChanged)[0]
    assert first_packet.time - last.events_of(events.Started)[0].time > 1.5 * timeout


def test_the_source_gives_up_on_a_dead_peer_after_its_timeout_and_no_sooner():
    group = Group(CLEAN, 200)
    alive, dead = group.add_peers(2)
    group.world.remove(dead, at=0.25)
    source = group.add_source(timeout=TIMEOUT)
    assert group.world.run() == "finished"
    waited = source.result.time - alive.events_of(events.Delivered)[0].time
    assert TIMEOUT - 0.5 < waited < 1.5 * TIMEOUT
    assert "p2 did not get it (not heard for" in source.result.reason


def test_a_peer_that_asks_but_never_hears_keeps_nobody_waiting_for_ever():
    group = Group(LinkTable({("source", "p2"): 1, ("p1", "p2"): 1}, default=0), 20)
    sent = group.record()
    group.add_peers(2, once=False, timeout=TIMEOUT)
    source = group.add_source(timeout=TIMEOUT)
    group.world.run(600)
    assert source.result.time < START + 2 * TIMEOUT
    assert not any(is_data(frame) for time, _, frame in sent if time > 2)
    assert len([time for time, _, _ in sent if time > 3 * TIMEOUT]) < 60


@pytest.mark.parametrize("first", range(0, 100, 20))
def test_whatever_goes_wrong_every_node_ends_on_time_and_tells_the_truth(first):
    assert [fault for seed in range(first, first + 20) for fault in faults_of(seed)] == []


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(23650, id="the source opens again"),
        pytest.param(23930, id="a later run is missed"),
        pytest.param(27033, id="closed by hearsay"),
        pytest.param(24879, id="a slow stall"),
        pytest.param(42659, id="two maps differ on the segment"),
        pytest.param(44146, id="a sender begins behind a long queue"),
        pytest.param(43317, id="a holder is heard at last"),
        pytest.param(51796, id="a restarted peer is first known by hearsay"),
        pytest.param(43553, id="a failed peer hears a stranger"),
        pytest.param(65568, id="a faint peer asks after the end"),
        pytest.param(126926, id="an answer has no known way back"),
        pytest.param(127674, id="a roll call arrives after the end"),
    ],
)
def test_hard_stories_end_well(seed):
    assert faults_of(seed) == []


def test_a_peer_that_has_refused_a_file_does_not_try_again_in_the_same_run():
    group = Group(CLEAN, 1000, rate=2e6)
    (full,) = group.add_peers(1, once=False, inbox=FullDisk())
    group.add_peers(1)
    group.add_source()
    group.world.run(60)
    assert len(full.events_of(events.Finished)) == 1


def test_a_source_that_cannot_listen_repeats_the_announcement_of_a_tiny_file():
    served = 0
    for seed in range(10):
        group = Group(line(1, 0.7), 1, seed)
        (peer,) = group.add_peers(1, wait=5, timeout=2)
        group.send(0, uplink=False, source_loss=0.8)
        served += bool(peer.events_of(events.Started))
    assert served == 10
