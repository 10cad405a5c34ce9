"""The informed scheduler: nothing is configured, and the cost stays near the bound."""

import random

import pytest

from batsnode.experiment.simulator.channels import LinkTable, PaperChannel
from batsnode.experiment.stress import run_random_group
from batsnode.model import Channel, fewest_frames
from batsnode.protocol import events
from tests.protocol.group import CLEAN, SLOT, TESTBED, Group, is_data, line, message_in, notices


@pytest.mark.parametrize(
    ("peers", "losses", "most", "most_from_source"),
    [
        (3, (0.05, 0.5, 0.2), 1.07, 1.3),
        (9, (0.05, 0.5, 0.1), 1.10, 1.2),
        (1, (0.05, 0.7, 0.2), 1.07, 4.0),
        (3, (0.01, 0.1, 0.02), 1.05, 1.2),
        (3, (0, 0, 0), 1.03, 1.01),
        (4, (0, 0.3, 0.6), 1.08, 1.6),
    ],
)
def test_the_cost_is_near_the_bound(peers, losses, most, most_from_source):
    group = Group(PaperChannel(*losses), 1500).send(peers)
    group.assert_delivered()
    assert group.world.frames_sent < most * fewest_frames(1500, Channel(peers, *losses))
    assert group.source.frames_sent < most_from_source * 1500


@pytest.mark.parametrize("seed", range(4))
def test_peers_that_hardly_hear_each_other_do_not_serve_needs_long_met(seed):
    group = Group(PaperChannel(0.05, 0.3, 0.8), 1500, seed).send(8)
    group.assert_delivered()
    assert sum(peer.result.sent.data for peer in group.peers) < 300


def test_a_crowd_keeps_to_the_rate_in_phase_two():
    group, sent = Group(packets=500), []
    group.world.on_send = lambda host, frame: (
        sent.append(group.world.now) if is_data(frame) else None
    )
    group.send(70).assert_delivered()
    assert len(sent) < 1.3 * fewest_frames(500, Channel(70, 0.05, 0.5, 0.2))
    assert (
        min(later - earlier for earlier, later in zip(sent, sent[200:], strict=False)) > 170 * SLOT
    )


def test_the_source_objective_stops_when_the_group_has_just_enough():
    group = Group(PaperChannel(0, 0.3, 0.4), 1000).send(objective="source")
    group.assert_delivered()
    assert group.source.result.sent.data < 1.07 * 1000 / (1 - 0.3**3)


def test_a_better_placed_peer_sends_more():
    losses = {("source", "p1"): 0.2, ("source", "p2"): 0.7, ("source", "p3"): 0.7}
    group = Group(LinkTable.symmetric(losses, default=0.1), 600).send()
    group.assert_delivered()
    good, *poor = (peer.result.sent.data for peer in group.peers)
    assert good > 2 * max(poor)


def test_lost_reports_cost_frames_but_not_the_file():
    group, rng = Group(), random.Random(1)
    group.world.on_send = lambda host, f: [] if message_in(f) and rng.random() < 0.7 else None
    group.add_peers(3)
    group.add_source(peers=3)
    assert group.world.run() == "finished"
    group.assert_delivered()


@pytest.mark.parametrize("scheduler", ["informed", "usefulness"])
def test_a_late_peer_gets_the_file_after_the_source_has_gone(scheduler):
    group = Group(packets=600)
    group.add_peers(3, once=False)
    source = group.add_source(scheduler=scheduler)
    group.world.run(30)
    assert not source.running
    before = group.world.frames_sent
    (late,) = group.add_peers(1, at=40)
    group.world.run(200)
    assert group.has_file(late)
    assert not late.running
    assert group.world.frames_sent - before < 1.15 * 600 / 0.8


def test_a_file_is_offered_only_for_as_long_as_was_set():
    group = Group(CLEAN, 20)
    group.add_peers(1, once=False, offer=10)
    group.add_source()
    (late,) = group.add_peers(1, at=30, wait=20)
    group.world.run(200)
    assert not late.inbox.files
    assert "no transfer was announced" in late.result.reason


@pytest.mark.parametrize(("hops", "loss"), [(2, 0.5), (5, 0.2)])
def test_a_line_is_crossed_hop_by_hop_and_confirmed(hops, loss):
    group = Group(line(hops, loss), 600).send(hops)
    group.assert_delivered()
    assert [peer.status for peer in group.source.result.peers] == ["complete"] * hops
    assert group.world.frames_sent < 1.15 * hops * 600 / (1 - loss)


def test_far_peers_do_not_swap_what_little_they_have_while_help_is_coming():
    group = Group(line(4, 0.2), 2083, seed=2).send(4)
    assert group.world.frames_sent < 1.07 * 4 * 2083 / 0.8


def test_a_peer_that_the_source_cannot_hear_is_confirmed_by_others():
    group = Group(LinkTable({("p3", "source"): 1.0}, default=0.2)).send()
    group.assert_delivered()
    assert sorted(peer.name for peer in group.source.result.peers) == ["p1", "p2", "p3"]


@pytest.mark.parametrize("scheduler", ["informed", "usefulness"])
def test_with_no_uplink_the_peers_still_cooperate(scheduler):
    group = Group(packets=600)
    group.world.on_receive = lambda sender, receiver, frame: [] if receiver.is_source else None
    group.send(scheduler=scheduler, uplink=False, objective="source")
    group.assert_delivered("unconfirmed")
    (plan,) = group.source.events_of(events.Planned)
    assert group.source.result.batches == plan.batches
    assert all(peer.result.phase2.innovative > 100 for peer in group.peers)


def test_a_source_that_hears_nobody_says_so_and_sends_no_data():
    group = Group(TESTBED)
    source = group.add_source(timeout=10)
    assert group.world.run() == "finished"
    assert "nobody" in notices(source)
    assert source.result.status == "failed"
    assert "--no-uplink" in source.result.reason
    assert source.result.sent.data == 0


def test_a_source_waits_for_the_peers_it_expects():
    group = Group(packets=20)
    group.add_peers(2)
    group.add_source(peers=3, timeout=5)
    assert group.world.run() == "finished"
    assert "only 2 of the 3" in group.source.result.reason


@pytest.mark.parametrize("seed", range(1, 31))
def test_random_hard_groups_deliver_and_fall_silent(seed):
    outcome = run_random_group(seed, packets=150)
    assert outcome.faults == [], outcome.description


@pytest.mark.parametrize("seed", [5074, 5792])
def test_a_neighbour_takes_the_turn_from_a_far_holder_that_gets_nowhere(seed):
    outcome = run_random_group(seed, packets=600)
    assert outcome.faults == [], outcome.description


def test_a_quiet_peer_that_is_left_with_the_turn_falls_silent_too():
    outcome = run_random_group(5578, packets=600)
    assert outcome.faults == [], outcome.description
