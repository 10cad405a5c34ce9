"""The plan: who sends and how much, on networks whose links are unequal."""

from itertools import pairwise, permutations
from random import Random
from statistics import median

import pytest

from batsnode.experiment.simulator.channels import LinkTable
from batsnode.experiment.simulator.field import draw_field
from batsnode.model import cut_set_bound
from batsnode.protocol import events
from batsnode.protocol.format.messages import pack_message
from batsnode.protocol.format.rows import SOURCE, Inbound, Part, Row, pack_links
from batsnode.protocol.group.members import EVERYTHING, Members
from batsnode.protocol.plan.choice import make_plan
from batsnode.protocol.plan.senders import Situation
from batsnode.protocol.plan.shares import Program, held_together
from batsnode.protocol.plan.standings import Standing
from tests.protocol.group import SLOT, Group, is_data, line

PACKETS = 1000
DIAMOND = {("source", "p1"): 0, ("source", "p2"): 0, ("p1", "p2"): 0}
DIAMOND |= {("p1", "p3"): 0.05, ("p2", "p3"): 0.4}
"""p3 is out of the source's range, and hears p1 better than p2."""


def sender_in(members, planner, packets, sent=0, answer_frames=0, idle_frames=0):
    situation = Situation(
        members=members.all,
        planner=planner,
        sent=sent,
        must_send=False,
        recodings=0,
        answer_frames=answer_frames,
        absent=(),
        packets={0: packets},
        batch_size=32,
        spare_source=False,
        alive_since=0,
        ignored=(),
        idle_frames=lambda _node: idle_frames,
    )
    return make_plan(situation).choice.sender


def standing(node, hears, fresh=0, pool=0):
    need = PACKETS - fresh
    return Standing(node, Part(0, need), need, fresh, pool, hears, hears, [])


def cost(group, table):
    """All frames, over the bound."""
    bound = table.bound([peer.name for peer in group.peers])
    return group.world.frames_sent / (bound.frames_per_packet * group.packets)


@pytest.mark.parametrize("seed", range(15))
def test_the_shares_of_a_fresh_segment_add_up_to_the_cut_set_bound(seed):
    rng = Random(seed)
    nodes = range(rng.randint(2, 8))
    losses = {link: rng.choice([0, 1, 1, 0.95, rng.random()]) for link in permutations(nodes, 2)}
    losses |= {(rng.randrange(node), node): rng.uniform(0, 0.8) for node in nodes[1:]}
    peers = [
        standing(node, {by: 1 - loss for (by, to), loss in losses.items() if to == node})
        for node in nodes[1:]
    ]
    shares, total = Program(peers, dict.fromkeys(nodes, 1.0), PACKETS, 0).solve()
    bound = cut_set_bound({(str(by), str(to)): loss for (by, to), loss in losses.items()}, "0")
    assert total == pytest.approx(PACKETS * bound.frames_per_packet, rel=1e-3)
    for peer in peers:
        assert sum(shares[by] * share for by, share in peer.hears.items()) > PACKETS - 1


def test_peers_that_hold_enough_between_them_need_nothing_from_a_faint_source():
    peers = [standing(n, {0: 0.3, 3 - n: 1.0}, fresh=800, pool=1600) for n in (1, 2)]
    assert held_together(peers, PACKETS) == pytest.approx(1200)
    shares, _ = Program(peers, dict.fromkeys(range(3), 1.0), PACKETS, 0).solve()
    assert shares == pytest.approx({0: 0, 1: 200, 2: 200})


@pytest.mark.parametrize("seed", range(2))
def test_faint_links_that_skip_a_hop_do_not_lure_a_line_off_its_path(seed):
    names = ["source", "p1", "p2", "p3", "p4"]
    links = dict.fromkeys(pairwise(names), 0.1)
    links |= dict.fromkeys(zip(names, names[2:], strict=False), 0.95)
    group = Group(LinkTable.symmetric(links), 400, seed).send(4)
    group.assert_delivered()
    assert cost(group, group.channel) < 1.4


def test_drawn_fields_cost_little_more_than_the_bound():
    costs = []
    for seed in range(1, 4):
        field = draw_field(seed, peers=4)
        group = Group(field, 600, seed)
        for name in field.peers:
            group.add_peers(1, name=name)
        group.send(0, peers=4).assert_delivered()
        costs.append(cost(group, field.table()))
    assert median(costs) < 1.35
    assert max(costs) < 1.9


@pytest.mark.parametrize("seed", range(2))
def test_senders_that_cannot_hear_each_other_share_one_rate(seed):
    links = [("source", "p1"), ("source", "p2"), ("p1", "p3"), ("p2", "p4")]
    group = Group(LinkTable.symmetric(dict.fromkeys(links, 0.1)), 400, seed)
    group.world.capacity = 1e9
    sent = group.record()
    group.send(4, expect=("p3", "p4")).assert_delivered()
    times = [time for time, _, frame in sent if is_data(frame)]
    assert min(last - first for first, last in zip(times, times[200:], strict=False)) > 160 * SLOT
    assert cost(group, group.channel) < 1.35


@pytest.mark.parametrize("fault", ["dies", "fades"])
@pytest.mark.parametrize("seed", range(2))
def test_a_relay_that_is_lost_in_its_turn_is_replaced(fault, seed):
    group = Group(LinkTable.symmetric(DIAMOND), 400, seed)
    relay, spare, far = group.add_peers(3)
    group.add_source(peers=3)
    lost_at = group.run_until(lambda: relay.frames_sent > 100)
    if fault == "dies":
        group.world.remove(relay)
    else:
        group.world.channel = LinkTable.symmetric(DIAMOND | {("p1", "p3"): 0.97})
    assert group.world.run() == "finished"
    assert group.has_file(far)
    assert spare.result.sent.data > 200
    assert far.events_of(events.Delivered)[0].time < lost_at + 8
    assert relay.frames_sent < 700


@pytest.mark.parametrize("seed", range(2))
def test_peers_do_not_talk_over_a_source_that_fades_for_a_moment(seed):
    group = Group(LinkTable({}, default=0.2), 800, seed)
    group.lose(lambda by, *_: by.is_source and 0.5 < group.world.now < 0.8)
    sent = group.record()
    group.send().assert_delivered()
    assert {host.name for time, host, frame in sent if is_data(frame) and time < 1} == {"source"}


def test_a_sender_that_is_out_of_earshot_keeps_its_turn():
    """p2 hears nothing of the source's long turn but what p1 passes on."""
    group = Group(line(3, 0.1), 400, rate=1e6)
    sent = group.record()
    group.add_peers(3, timeout=2)
    group.send(0, timeout=2).assert_delivered()
    senders = [host for _, host, frame in sent if is_data(frame)]
    assert sum(one is not other for one, other in pairwise(senders)) < 20


def test_slow_reports_do_not_rule_out_a_peer_that_is_heard_well():
    members = Members(1)
    links = pack_links([(1, Inbound(0.4, 500, 0)), (2, Inbound(0.9, 0, 0))])
    members.set_own(Row(1, 1, SOURCE, 0, EVERYTHING, [], b"", carried=4000))
    members.merge(pack_message(Row(2, 1, 0, 0, EVERYTHING, [], b"")), 0)
    members.merge(pack_message(Row(4, 1, 0, 0, 0, [Part(0, 500)], links)), 0)
    assert sender_in(members, planner=1, packets=500, answer_frames=20) == 2


@pytest.mark.parametrize(("idle_frames", "sender"), [(0, 2), (100, 1)])
def test_a_link_that_was_found_poor_does_not_make_a_hope_cheap_to_try(idle_frames, sender):
    """Node 1 is the source, and 2 has the file. Node 3 hopes to hear 2, and 4 has measured it."""
    members = Members(1)
    members.set_own(Row(1, 1, SOURCE, 0, EVERYTHING, [], b""))
    members.merge(pack_message(Row(2, 1, 0, 0, EVERYTHING, [], b"")), 0)
    for node, link in ((3, Inbound(0.7, 0, 0)), (4, Inbound(0.35, 100, 0))):
        links = pack_links([(1, Inbound(0.2, 500, 0)), (2, link)])
        members.merge(pack_message(Row(node, 1, 0, 0, 0, [Part(0, 200)], links)), 0)
    assert sender_in(members, planner=1, packets=500, idle_frames=idle_frames) == sender


@pytest.mark.parametrize(("sent", "senders"), [(0, {2, 3}), (5000, {1})])
def test_a_recoder_that_has_sent_for_long_with_nobody_decoding_hands_back(sent, senders):
    """Node 1 is the source. Peers 2 and 3 seem to hold enough between them."""
    members = Members(2)
    members.merge(pack_message(Row(1, 1, SOURCE, 0, EVERYTHING, [], b"")), 0)

    def row(node, other):
        links = pack_links([(1, Inbound(0.3, 500, 0)), (other, Inbound(0.9, 500, 0))])
        return Row(node, 1, 0, 0, 0, [Part(0, 380, 620, 2060)], links)

    members.set_own(row(2, 3))
    members.merge(pack_message(row(3, 2)), 0)
    assert sender_in(members, planner=2, packets=1000, sent=sent) in senders


@pytest.mark.parametrize(
    ("carried", "answer_frames", "sender"),
    [
        pytest.param((0, 0), 0, 2, id="untried"),
        pytest.param((0, 0), 5, 1, id="untried, and its reports are slow"),
        pytest.param((3000, 0), 0, 2, id="about as fast"),
        pytest.param((1000, 0), 0, 1, id="slow"),
        pytest.param((0, 1000), 0, 1, id="like a slow one"),
        pytest.param((4000, 1000), 5, 2, id="known to be fast"),
    ],
)
def test_a_peer_whose_frames_take_far_more_air_is_passed_over(carried, answer_frames, sender):
    """As behind an access point. Node 1 is the source, 2 and 3 have the file, and 4 needs it."""
    members = Members(1)
    links = pack_links([(1, Inbound(0.4, 500, 0)), (2, Inbound(0.6, 500, 0))])
    members.set_own(Row(1, 1, SOURCE, 0, EVERYTHING, [], b"", carried=4000))
    for node, kbit in zip((2, 3), carried, strict=True):
        members.merge(pack_message(Row(node, 1, 0, 0, EVERYTHING, [], b"", carried=kbit)), 0)
    members.merge(pack_message(Row(4, 1, 0, 0, 0, [Part(0, 500)], links)), 0)
    assert sender_in(members, planner=1, packets=500, answer_frames=answer_frames) == sender
