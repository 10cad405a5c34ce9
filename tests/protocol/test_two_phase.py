"""The paper's protocol, and what it leaves open."""

import pytest

from batsnode.experiment.simulator.channels import PaperChannel
from batsnode.protocol import events
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import Entry, Holdings, Report, unpack
from batsnode.protocol.format.rows import Row
from batsnode.protocol.plan.batches import BatchLog
from batsnode.protocol.plan.usefulness import UsefulnessQueue
from tests.protocol.group import CLEAN, Group, is_data, message_in

PAPER = {"scheduler": "usefulness", "peers": 3}
SCHEDULERS = ["informed", "usefulness"]


def take(queue, count):
    return [queue.take() for _ in range(count)]


def example_one():
    counts = {1: 2, 2: 1, 3: 3, 4: 4, 5: 2}
    return BatchLog(4, {batch: (1 << count) - 1 for batch, count in counts.items()})


def test_example_one_gives_the_printed_order():
    assert take(UsefulnessQueue(example_one(), 0.5, 0.1), 6) == [4, 3, 1, 5, 4, 3]


def test_the_queue_goes_on_past_the_matrix_and_starves_no_batch():
    order = take(UsefulnessQueue(example_one(), 0.5, 0.0), 60)
    assert [order[:20].count(batch) for batch in range(1, 6)] == [4] * 5
    assert set(order[-10:]) == {1, 2, 3, 4, 5}


@pytest.mark.parametrize(("batches", "expected"), [(211, 4349), (167, 4550)])
def test_the_testbed_runs_cost_what_an_ideal_code_does(batches, expected):
    group = Group(packets=2083)
    said = []
    group.world.on_send = lambda host, frame: said.append(frame) if not host.is_source else None
    group.add_peers(3)
    group.add_source(**PAPER, batches=batches)
    assert group.world.run() == "finished"
    group.assert_delivered()
    assert group.source.result.batches == batches
    assert group.source.result.sent.data == batches * 16
    assert group.world.frames_sent == pytest.approx(expected, rel=0.05)
    shares = [peer.result.sent.data for peer in group.peers]
    assert min(shares) > 0.8 * max(shares)

    # No peer tells what it holds.
    assert {frame[2] for frame in said if is_data(frame)} == {wire.QUEUED}
    messages = [message_in(frame) for frame in said]
    assert not any(isinstance(message, Holdings) for message in messages)
    reports = [m for m in messages if isinstance(m, Report) and m.wants]
    assert reports
    assert {(r.holdings, r.wants[0].need, unpack(Entry, r.own).held) for r in reports} == {
        (None, 0, 0)
    }
    assert not any(unpack(Row, row).parts for report in reports for row in report.gossip.rows)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("packets", [0, 0.001, 1, 1.001, 16, 33.5])
def test_any_size_arrives(scheduler, packets):
    for seed in range(3):
        Group(packets=packets, seed=seed).send(scheduler=scheduler).assert_delivered()


@pytest.mark.parametrize(
    ("peers", "losses"), [(1, (0.05, 0.5, 0.2)), (3, (0, 0, 0)), (3, (0, 0.2, 0.6))]
)
def test_plans_with_no_use_for_phase_two_work(peers, losses):
    group = Group(PaperChannel(*losses))
    group.add_peers(peers)
    p0, p1, p2 = losses
    group.add_source(
        scheduler="usefulness", peers=peers, common_loss=p0, source_loss=p1, peer_loss=p2
    )
    assert group.world.run() == "finished"
    group.assert_delivered()


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_source_sends_more_when_the_group_has_heard_too_little(scheduler):
    group = Group().send(scheduler=scheduler, batches=5)
    group.assert_delivered()
    assert group.source.result.batches > 5


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_peers_fail_with_the_reason_when_the_source_cannot_hear_that(scheduler):
    group = Group().send(scheduler=scheduler, batches=5, uplink=False)
    assert group.source.result.status == "unconfirmed"
    for peer in group.peers:
        assert peer.result.status == "failed"
        assert "heard too little" in peer.result.reason
        assert not peer.inbox.files


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_summaries_count_every_frame_and_packet(scheduler):
    group = Group(seed=4).send(scheduler=scheduler)
    for host in group.world.hosts:
        assert host.result.sent.data + host.result.sent.control == host.frames_sent
    for peer in group.peers:
        (decodable,) = peer.events_of(events.Decodable)
        innovative = peer.result.phase1.innovative + peer.result.phase2.innovative
        assert innovative == decodable.innovative >= 300
        assert sum(rank * n for rank, n in enumerate(decodable.rank_counts)) == innovative
        assert [change.phase for change in peer.events_of(events.PhaseChanged)] == [1, 2]


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("peers", [3, 8])
def test_the_group_keeps_to_the_rate_and_fills_it(scheduler, peers):
    group = Group(packets=800)
    group.world.capacity = 1e9
    group.send(peers, scheduler=scheduler)
    rate = sum(host.bytes_sent for host in group.world.hosts) * 8 / group.seconds
    assert 0.88 * 5e6 < rate < 1.05 * 5e6


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_running_peers_take_one_file_after_another_and_fall_silent(scheduler):
    group = Group(packets=40)
    group.add_peers(3, once=False)
    files = {b"%d" % n: bytes([n]) * 30_000 for n in range(20)}
    for n, (name, data) in enumerate(files.items()):
        group.add_source(at=1 + 3 * n, file=name, data=data, scheduler=scheduler, peers=3)
    assert group.world.run(5_000) == "idle"
    assert max(host.last_sent for host in group.world.hosts) < 70
    for peer in group.peers:
        assert peer.inbox.files == files
        assert [end.status for end in peer.events_of(events.Finished)] == ["complete"] * 20
        assert peer.node.status(5_000).transfers == []


def test_data_heard_before_the_announcement_is_kept():
    group = Group(CLEAN)

    def withhold(sender, receiver, frame):
        return (
            [] if receiver.name == "p2" and not is_data(frame) and group.world.now < 0.4 else None
        )

    group.world.on_receive = withhold
    group.send(2).assert_delivered()
    assert group.world.data_frames_sent < 320


def test_one_seed_gives_one_run():
    first, second = Group(seed=9).send(), Group(seed=9).send()
    assert [host.events for host in first.world.hosts] == [h.events for h in second.world.hosts]
