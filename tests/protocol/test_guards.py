"""Checks that a healthy transfer never needs. Each test fails if its check is taken out."""

from itertools import takewhile

import pytest
from msgspec.structs import replace

from batsnode.experiment.simulator.channels import PaperChannel
from batsnode.protocol import events
from batsnode.protocol.format.messages import (
    HASHES_PER_PAGE,
    Announcement,
    Beacon,
    Gossip,
    Report,
    State,
    pack_message,
    unpack,
)
from batsnode.protocol.format.rows import Burst, Inbound, Part, Row, Turn
from batsnode.protocol.group.members import Members
from batsnode.protocol.plan.standings import Member, standing_of
from batsnode.protocol.station import Station
from tests.protocol.forgery import Scene, control_frame, entry_of, with_body
from tests.protocol.group import CLEAN, START, Group, is_data, line, message_in, notices


def flipped(octets):
    return bytes(octet ^ 1 for octet in octets)


@pytest.mark.parametrize("is_enclosed", [False, True], ids=["alone", "in a beacon"])
@pytest.mark.parametrize("fault", [None, "hashes", "transfer", "no such page"])
def test_an_announcement_must_match_its_root_and_its_transfer(fault, is_enclosed):
    scene, group = Scene(), Group(CLEAN)
    message = scene.announcement
    if fault == "hashes":
        message = replace(message, hashes=flipped(message.hashes))
    elif fault == "no such page":
        message = replace(message, page=1, hashes=b"")
    if is_enclosed:
        gossip = Gossip([], pack_message(Turn(1, 7, 1, 10**6)), 0, 0, [], pack_message(message))
        message = Beacon(scene.run, False, [], [], gossip=gossip)
    (peer,) = group.add_peers(1)
    transfer = scene.transfer ^ (fault == "transfer")
    group.world.inject(peer, control_frame(message, transfer, 7, from_source=True))
    group.world.run(1)
    assert peer.node.status(1).dropped == ({"malformed": 1} if fault else {})
    assert len(peer.node.status(1).transfers) == (0 if fault else 1)


@pytest.mark.parametrize(("sender", "table"), [(7, {"n7": "complete"}), (8, {})])
def test_a_report_counts_only_from_the_node_that_it_is_about(sender, table):
    scene = Scene()
    scene.tell(scene.source, scene.report(entry_of(7, State.COMPLETE)), sender)
    assert scene.table(scene.source) == table


@pytest.mark.parametrize(
    ("runs", "at_source", "at_peer"),
    [
        (["this"], {"n7", "n8"}, {"n7", "n8"}),
        (["other", "this"], {"n7", "n8"}, {"n7", "n8"}),
        (["this", "other"], {"n7"}, set()),
        (["other"], set(), set()),
    ],
)
def test_what_was_gathered_under_another_run_confirms_nothing(runs, at_source, at_peer):
    scene = Scene()
    runs = [scene.run ^ (run == "other") for run in runs]
    report = scene.report(entry_of(7, State.COMPLETE), [entry_of(8, State.COMPLETE)], runs)
    for host, names in (scene.source, at_source), (scene.peer, at_peer):
        scene.tell(host, report, 7)
        assert set(scene.table(host)) == names


@pytest.mark.parametrize("is_this_run", [True, False])
def test_a_beacon_of_another_run_tells_a_peer_nothing(is_this_run):
    scene = Scene()
    entries = [scene.report(entry_of(8, State.COMPLETE)).own]
    beacon = Beacon(scene.run ^ (not is_this_run), False, [], [], entries=entries)
    scene.tell(scene.peer, beacon, 7, from_source=True)
    assert ("n8" in scene.table(scene.peer)) == is_this_run


@pytest.mark.parametrize(("earlier", "later"), [(1, 2), (0xFFFF, 0), (0xFF00, 0x100)])
@pytest.mark.parametrize("order", [1, -1], ids=["in order", "overtaken"])
def test_the_later_version_of_an_entry_stands_across_the_wrap(earlier, later, order):
    scene = Scene()
    entries = [entry_of(7, State.RECEIVING, earlier), entry_of(7, State.COMPLETE, later)]
    for entry in entries[::order]:
        scene.tell(scene.source, scene.report(entry), 7)
    assert scene.table(scene.source) == {"n7": "complete"}


@pytest.mark.parametrize(("earlier", "later"), [(1, 2), (0xFFFF, 0)])
@pytest.mark.parametrize("order", [1, -1], ids=["in order", "overtaken"])
def test_the_later_version_of_a_row_is_passed_on_across_the_wrap(earlier, later, order):
    members = Members(1)
    members.set_own(Row(1, 0, 0, 0, 0, [], b""))
    rows = [pack_message(Row(7, version, 0, 0, 0, [], b"")) for version in (earlier, later)]
    for row in rows[::order]:
        members.merge(row, 0.0)
    assert members.gossip(1000)[1:] == rows[1:]


def test_a_transfer_costs_no_more_when_versions_and_sequence_numbers_wrap(monkeypatch):
    start = Station.__init__

    def start_near_the_wrap(station, *arguments):
        start(station, *arguments)
        station.sequence = 0x10000 - 60
        while station.next_version() < 0x10000 - 4:
            pass

    usual = Group(line(2, 0.2), 300).send(2)
    monkeypatch.setattr(Station, "__init__", start_near_the_wrap)
    group = Group(line(2, 0.2), 300).send(2)
    group.assert_delivered()
    assert group.world.frames_sent < 1.2 * usual.world.frames_sent


@pytest.mark.parametrize("fault", ["wrong", "cut"])
def test_a_bad_page_of_hashes_is_replaced_by_a_good_one(segment_packets, fault):
    segment_packets(8)
    group, spoilt = Group(CLEAN, 8 * (HASHES_PER_PAGE + 2)), []

    def spoil_once(_, frame):
        message = message_in(frame)
        if isinstance(message, Announcement) and message.page == 1 and not spoilt:
            hashes = flipped(message.hashes) if fault == "wrong" else message.hashes[:-1]
            spoilt.append(with_body(frame, pack_message(replace(message, hashes=hashes))))
            return spoilt
        return None

    group.world.on_send = spoil_once
    group.send(1).assert_delivered()
    (peer,) = group.peers
    assert ("corrupt" in notices(peer)) == (fault == "wrong")
    assert ("malformed" in peer.result.dropped) == (fault == "cut")


@pytest.mark.parametrize("seed", range(2))
def test_frames_in_flight_are_not_sent_again_for_a_report_that_left_before_they_came(seed):
    group = Group(PaperChannel(0, 0.1, 0), 400, seed)
    group.world.latency = 0.1  # Sixty frames each way.
    group.send(1).assert_delivered()
    assert group.source.result.sent.data < 400 / 0.9 + 50


@pytest.mark.parametrize(
    ("reported", "last", "need"),
    [(500, 500, 300), (400, 500, 200), (0xFFF0, 84, 200), (510, 500, 300)],
)
def test_only_frames_sent_after_a_report_count_against_its_need(reported, last, need):
    part, bursts = Part(0, 300), (Burst(1, last - 50, 30, True), Burst(0, last, 450, True))
    sender = Member(Row(1, 0, 0, last, 1, [], b"", bursts), {}, 1, [], 0.0)
    peer = Member(Row(2, 0, 0, 0, 0, [part], b""), {1: Inbound(1.0, 400, reported)}, 0, [part], 0.0)
    assert standing_of(peer, part, 1000, {1: sender, 2: peer}, is_exact=False).need == need


def test_a_peer_that_dies_at_once_is_not_sent_the_whole_file():
    group = Group(CLEAN, 1000)
    (peer,) = group.add_peers(1)
    source = group.add_source(timeout=3)
    group.run_until(lambda: source.data_frames_sent)
    group.world.remove(peer)
    assert group.world.run() == "finished"
    assert source.result.sent.data < 300


@pytest.mark.parametrize("seed", range(2))
def test_a_sender_asks_a_peer_that_should_have_enough_and_does_not_wait_for_its_beat(seed):
    group, heard = Group(CLEAN, 600, seed), []

    def loses_the_tail(_, __, frame):
        heard.extend([group.world.now] * is_data(frame))
        is_tail = len(heard) >= 595 and group.world.now < heard[594] + 0.04
        return is_data(frame) and is_tail

    group.lose(loses_the_tail)
    group.send(1).assert_delivered()
    assert group.peers[0].events_of(events.Delivered)[0].time < heard[594] + 0.2


@pytest.mark.parametrize("seed", range(2))
def test_the_source_polls_a_peer_whose_confirmation_was_lost_before_it_gives_up(seed):
    group, mute_until = Group(CLEAN, 20, seed), START + 8
    (peer,) = group.add_peers(1, once=False)
    group.lose(lambda by, *_: by is peer and group.has_file(peer) and group.world.now < mute_until)
    source = group.add_source(timeout=10)
    group.world.run(30)
    assert source.result.status == "complete"
    assert source.result.time > mute_until


@pytest.mark.parametrize("seed", range(2))
def test_a_silent_holder_is_asked_before_its_turn_is_taken(seed):
    group = Group(seed=seed)
    group.add_peers(2, timeout=6)
    group.world.remove(source := group.add_source(), at=0.4)
    group.run_until(lambda: source.frames_sent and not source.running)
    sent = group.record()
    group.run_until(lambda: sent and is_data(sent[-1][-1]))
    gossips = [m.gossip for *_, frame in sent if isinstance(m := message_in(frame), Report)]
    before = takewhile(lambda gossip: unpack(Turn, gossip.turn).number <= 1, gossips)
    assert sum(errand.wants_answer for gossip in before for errand in gossip.errands) >= 3


@pytest.mark.parametrize("seed", range(2))
def test_the_source_calls_the_roll_beyond_its_own_hop_before_it_gives_up(seed):
    group = Group(line(1, 0), 10, seed)
    group.add_peers(2, once=False)  # By the time of the transfer they seldom ask.
    group.change_channel(103, line(2, 0))
    group.add_source(at=100, peers=2, timeout=6)
    group.world.run(120)
    group.assert_delivered()
