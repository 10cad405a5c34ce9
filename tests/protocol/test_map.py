"""The map of the links: each direction by itself, measured with data frames, and kept fresh."""

from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from batsnode.experiment.simulator.channels import LinkTable
from batsnode.protocol.format.messages import Beacon, Report, unpack
from batsnode.protocol.format.rows import MAX_LINKS, Inbound, Row, unpack_links
from batsnode.protocol.medium.links import Link, Links
from batsnode.protocol.medium.routes import first_hop
from tests.protocol.group import PACKET, Group, is_data, line, message_in


def hear(link, frames, quality, is_data=True, seed=0):
    rng, first = Random(seed), link.sequence + 1
    for number in range(first, first + frames):
        if rng.random() < quality:
            link.note(number & 0xFFFF, is_data, 0.0)
    return link


def rows_told_by(host, sent):
    """The latest row of each node that `host` has passed on. Its own comes first."""
    messages = [message_in(frame) for _, sender, frame in sent if sender is host]
    gossips = [m.gossip for m in messages if isinstance(m, Report | Beacon) and m.gossip]
    rows = [unpack(Row, packed) for gossip in gossips for packed in gossip.rows]
    return {row.node: unpack_links(row.links) for row in rows}


@pytest.mark.parametrize("quality", [0.05, 0.5, 0.95])
def test_a_link_is_rated_by_the_data_frames_that_arrive(quality):
    assert hear(Link(0, False), 3000, quality).quality == pytest.approx(quality, abs=0.04)


@pytest.mark.parametrize("late", [20, 40, 55])
def test_frames_that_are_overtaken_on_a_clean_link_leave_it_rated_as_clean(late):
    """As when one processor of the sender's host stalls. They count only in the next block."""
    for first in range(1000, 1064):
        numbers = [*range(first), first + late, *range(first, first + late)]
        link = Link(0, False)
        for number in [*numbers, *range(first + late + 1, 1400)]:
            link.note(number, True, 0)
            assert link.quality <= 1
        assert link.quality > 0.85


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["data", "run", "control", "gossip", "damaged"]),
            st.integers(-70, 70) | st.integers(0x7FF0, 0x8010),
            st.integers(1, 70),
        ),
        max_size=30,
    )
)
def test_a_rating_stays_a_chance_in_whatever_order_frames_come(stretches):
    link = Link(0, False)
    for kind, jump, frames in stretches:
        first = link.sequence + jump
        if kind == "gossip":
            link.catch_up(first & 0xFFFF)
        elif kind == "run":
            link.note(first & 0xFFFF, True, 0, (1 << min(frames, 32)) - 2)
        else:
            for number in range(first, first + frames):
                link.note(number & 0xFFFF, kind != "control", 0)
                if kind == "damaged":
                    link.retract(number & 0xFFFF)
        assert 0 <= link.quality <= 1
        assert 0 <= link.loss <= 1


def test_small_frames_do_not_raise_the_rating_of_a_measured_link():
    link = hear(Link(0, False), 500, 0.2)
    before = link.quality
    assert hear(link, 200, 1.0, is_data=False).quality == pytest.approx(before, abs=0.02)


def test_a_link_that_has_carried_only_small_frames_is_told_as_unmeasured():
    links = Links()
    hear(links.add(1, 0, False), 100, 1.0, is_data=False)
    hear(links.add(2, 0, False), 100, 1.0)
    assert {node: link.samples for node, link in links.heard_most([1, 2])} == {1: 0, 2: 100}


@pytest.mark.parametrize(("sequence", "hope"), [(0, 1), (40, 2 / 3)])
def test_one_frame_of_a_node_that_has_sent_many_unheard_is_only_a_middling_hope(sequence, hope):
    link = Link(sequence, False)
    link.note(sequence, False, 0)
    assert link.quality == pytest.approx(hope)


def test_frames_that_gossip_tells_of_and_that_never_came_count_as_lost():
    link = hear(Link(0, False), 10, 1.0, is_data=False)
    link.catch_up(200)
    assert link.is_measured
    assert link.quality == 0


@pytest.mark.parametrize(("before", "after"), [(0.9, 0.2), (0.2, 0.9)])
def test_the_rating_follows_a_sudden_change_within_a_few_hundred_frames(before, after):
    link = hear(hear(Link(0, False), 3000, before), 300, after)
    assert link.quality == pytest.approx(after, abs=0.2)


def test_the_rating_follows_a_slow_drift():
    link = Link(0, False)
    for step in range(41):
        hear(link, 500, 0.9 - step / 100, seed=step)
    assert link.quality == pytest.approx(0.5, abs=0.07)


def test_a_row_names_the_source_and_the_senders_heard_most():
    links = Links()
    for node in range(1, 41):
        hear(links.add(node, 0, is_source=node == 1), node, 1.0)
    named = {node for node, _ in links.heard_most(range(1, 50))}
    assert named == {1, *range(42 - MAX_LINKS, 41)}
    assert [node for node, _ in links.heard_most(range(1, 50), first={2, 3})][:4] == [1, 3, 2, 40]


def test_news_takes_two_good_hops_before_one_faint_one_and_never_a_link_backwards():
    qualities = {2: {1: 0.9}, 3: {1: 0.1, 2: 0.8}, 4: {3: 0.0}}
    links = {to: {by: Inbound(q, 99, 0) for by, q in row.items()} for to, row in qualities.items()}
    assert first_hop(links, 1, 3)[:2] == (2, 0.9)
    assert first_hop(links, 3, 1) is None
    assert first_hop(links, 1, 4) is None


def test_the_source_learns_of_links_beyond_its_own_hop():
    group = Group(line(3, 0.3), 300)
    sent = group.record()
    group.send(3).assert_delivered()
    rows = rows_told_by(group.source, sent)
    measured = [link for row in rows.values() for link in row.values() if link.samples > 100]
    assert len(rows) == 4
    assert len(measured) >= 2
    assert all(link.quality == pytest.approx(0.7, abs=0.15) for link in measured)


@pytest.mark.parametrize("seed", range(2))
def test_a_link_that_is_good_only_the_other_way_is_not_used(seed):
    links = {("source", "p1"): 0, ("source", "p2"): 0, ("p1", "p3"): 0.9, ("p3", "p1"): 0}
    links |= {("p2", "p3"): 0.1, ("p3", "p2"): 0.9}
    group = Group(LinkTable.symmetric(links), 400, seed).send(3, expect=("p3",))
    group.assert_delivered()
    wrong_way, right_way, _ = (peer.result.sent.data for peer in group.peers)
    assert wrong_way < right_way / 3


@pytest.mark.parametrize("seed", range(2))
def test_a_link_that_was_dead_is_used_when_it_comes_back(seed):
    group = Group(line(1, 0), 300, seed)
    group.lose(lambda _, __, frame: is_data(frame) and group.world.now < 3)
    group.send(1).assert_delivered()
    assert group.seconds < 12


def test_the_map_costs_each_peer_of_a_crowd_a_few_frames():
    group = Group(LinkTable({}, default=0.1), 60).send(24)
    group.assert_delivered()
    assert group.world.frames_sent - group.world.data_frames_sent < 12 * 24


def test_one_data_frame_shows_that_a_link_passes_more_than_small_ones():
    def lose_much_data(link):
        for _ in range(6):
            link.catch_up(link.sequence + 100)
            for _ in range(8):
                link.note(link.sequence + 1, False, now=link.sequence)
        return link

    assert lose_much_data(Link(0, False)).passes_only_small_frames
    assert not lose_much_data(hear(Link(0, False), 1, 1.0)).passes_only_small_frames


def test_a_peer_soon_tells_of_a_link_that_has_changed():
    group = Group(line(1, 0), 2000)
    group.change_channel(1.5, LinkTable({("source", "p1"): 0.6, ("p1", "source"): 0}))
    sent = group.record()
    (peer,) = group.add_peers(1)
    group.add_source()
    group.world.run(2.2)
    (links,) = (
        row
        for row in rows_told_by(peer, sent).values()
        if any(way.samples > 64 for way in row.values())
    )
    assert [link.quality < 0.75 for link in links.values()] == [True]


@pytest.mark.parametrize("seed", range(2))
def test_a_link_that_passes_only_small_frames_gets_a_short_trial_and_no_more(seed):
    links = {("source", "p1"): 0, ("source", "p2"): 0, ("p1", "p3"): 0, ("p2", "p3"): 0.4}
    group = Group(LinkTable.symmetric(links), 400, seed)
    group.lose(lambda by, to, frame: (by.name, to.name) == ("p1", "p3") and len(frame) > PACKET)
    group.send(3, expect=("p3",)).assert_delivered()
    assert group.peers[0].result.sent.data < 250
