"""The source's table is true, and its last line names the likeliest cause and the cure."""

import pytest

from batsnode.experiment.simulator.channels import LinkTable, PaperChannel
from batsnode.protocol import events
from batsnode.protocol.format import wire
from batsnode.protocol.format.messages import Ask, Report
from tests.protocol.forgery import control_frame
from tests.protocol.group import CLEAN, FullDisk, Group, key, line, message_in, statuses


def test_a_faint_peer_is_heard_before_a_small_transfer_closes():
    served = 0
    for seed in range(30):
        group = Group(LinkTable.symmetric({("source", "p1"): 0, ("source", "p2"): 0.7}), 3, seed)
        _, faint = group.add_peers(2)
        source = group.add_source(at=5)
        group.world.run(60)
        served += group.has_file(faint) and statuses(source).get("p2") == "complete"
        assert statuses(source).get("p2") != "complete" or group.has_file(faint)
    assert served >= 27


@pytest.mark.parametrize("seed", range(4))
def test_peers_that_a_crowd_drowned_out_are_heard_before_the_source_ends(seed):
    """On so slow a link, 30 peers take as long to speak as 1,000 do on a usual one."""
    group = Group(PaperChannel(0.05, 0.5, 0.2), 20, seed, rate=150e3)
    drowned = group.add_peers(30)[:6]
    source = group.add_source()
    closings = []

    def is_lost(sender, receiver, frame):
        if sender is source and getattr(message_in(frame), "closed", False):
            closings.append(frame)
        return sender in drowned and not (closings and receiver is source)

    group.lose(is_lost)
    assert group.world.run() == "finished"
    assert statuses(source) == {peer.name: "complete" for peer in group.peers}


@pytest.mark.parametrize("seed", range(2))
def test_a_peer_that_only_another_peer_has_heard_is_named(seed):
    links = {("source", "p1"): 0, ("p1", "source"): 0, ("p2", "p1"): 0}
    group = Group(LinkTable(links), 200, seed)
    group.add_peers(2, wait=10)
    source = group.add_source(timeout=3)
    assert group.world.run() == "finished"
    assert statuses(source) == {"p1": "complete", "p2": "failed"}
    assert source.result.status == "failed"


@pytest.mark.parametrize("hops", [1, 2])
@pytest.mark.parametrize("seed", range(2))
def test_a_peer_that_confirmed_and_came_back_wiped_and_refusing_has_failed(hops, seed):
    group = Group(line(hops, 0), 20, seed)
    *_, peer = group.add_peers(hops, once=False)
    source = group.add_source(peers=hops + 1, timeout=3)
    group.world.run(1)
    assert [row.status for row in source.node.status(1).transfers[0].peers] == ["complete"] * hops
    group.world.remove(peer)
    group.add_peers(1, at=1.1, name=peer.name, inbox=FullDisk())
    group.world.run(30)
    assert len(source.result.peers) == hops
    assert f"{peer.name} did not get it (the disk is full)" in source.result.reason


def test_a_later_request_of_a_complete_peer_leaves_it_complete():
    group = Group(CLEAN, 20)
    sent = group.record()
    (peer,) = group.add_peers(1, once=False)
    source = group.add_source(peers=2, timeout=3)
    group.world.run(1)
    group.world.remove(peer)
    last = wire.unpack_control([frame for _, host, frame in sent if host is peer][-1])
    ask = Ask(0, 1, 1000, "p1", 0, 0, reads_features=True)
    group.world.inject(source, control_frame(ask, 0, last.sender, last.sequence + 1))
    group.world.run()
    assert source.result.dropped == {}
    assert statuses(source) == {"p1": "complete"}


@pytest.mark.parametrize("restart_at", [0.3, 10], ids=["midway", "afterwards"])
@pytest.mark.parametrize("seed", range(2))
def test_a_source_that_restarts_with_its_clock_behind_is_followed_over_every_hop(restart_at, seed):
    group = Group(line(3, 0.1), 100, seed)
    group.add_peers(3, once=False)
    group.world.remove(group.add_source(issued_ms=10**12), at=restart_at)
    group.add_source(at=restart_at + 0.1, issued_ms=5, peers=3)
    group.world.run(60)
    group.assert_delivered()


@pytest.mark.parametrize("seed", range(4))
def test_so_it_is_if_the_only_peer_that_it_hears_cannot_hear_it(seed):
    ring = {("source", "p1"): 0, ("p1", "p2"): 0, ("p2", "p3"): 0, ("p3", "source"): 0}
    group = Group(LinkTable(ring), 1000, seed)
    group.add_peers(3, once=False)
    group.world.remove(group.add_source(issued_ms=10**12), at=1)
    group.add_source(at=1.1, issued_ms=5, peers=3)
    group.world.run(60)
    group.assert_delivered()


@pytest.mark.parametrize(
    ("expect", "missing"),
    [(("p1", "p2"), None), (("p1", "laptop", "pi"), "laptop, pi"), (("p1", "p1"), "p1")],
)
def test_a_failure_names_the_expected_peers_that_never_answered(expect, missing):
    result = Group(CLEAN, 10).send(2, expect=expect, timeout=2).source.result
    assert result.status == ("failed" if missing else "complete")
    assert not missing or result.reason.startswith(f"{missing} never answered")
    assert "--no-uplink" not in (result.reason or "")


def test_the_source_waits_for_an_expected_peer_that_starts_late():
    group = Group(CLEAN, 10)
    group.add_peers(1, at=5)
    group.send(1, expect=("p1",)).assert_delivered()


def test_rows_are_sorted_by_their_numbers():
    names = ["p10", "p2", "laptop", "p1b", "p1"]
    group = Group(CLEAN, 5)
    for name in names:
        group.add_peers(1, name=name)
    group.send(0, peers=len(names))
    assert list(statuses(group.source)) == ["laptop", "p1", "p1b", "p2", "p10"]


@pytest.mark.parametrize("places", ["abc", "aaa"], ids=["in three places", "in one place"])
@pytest.mark.parametrize("seed", range(2))
def test_clones_get_a_row_each(places, seed):
    group = Group(CLEAN, 100, seed)
    for place in places:
        group.add_peers(1, name="pi", place=place)
    group.send(0, peers=3).assert_delivered()
    assert len(statuses(group.source)) == 3
    assert all(name.startswith("pi (") for name in statuses(group.source))


def test_a_long_list_of_failures_is_cut_short_and_counted():
    group = Group(CLEAN, 5)
    group.add_peers(8, inbox=FullDisk())
    reason = group.send(0, peers=8).source.result.reason
    named = reason.count("the disk is full")
    assert 0 < named < 8
    assert reason.endswith(f"nor did {8 - named} more")


def test_one_wrong_key_among_several_is_named_as_the_cause():
    group = Group(CLEAN, 10)
    group.add_peers(2, sealer=key(1))
    (outsider,) = group.add_peers(1, sealer=key(2), wait=4)
    source = group.add_source(sealer=key(1), peers=3, timeout=3)
    assert group.world.run() == "finished"
    assert "only 2 of the 3" in source.result.reason
    assert "another key" in source.result.reason
    assert "another key" in outsider.result.reason


def test_a_peer_that_asks_but_never_hears_gets_the_rule_for_its_firewall():
    group = Group(LinkTable({("p1", "source"): 0}), 10)
    group.add_peers(1, wait=5)
    source = group.add_source(timeout=3, port=4711)
    assert group.world.run() == "finished"
    assert "p1 did not get it (it asks but never hears" in source.result.reason
    assert "ufw allow 4711/udp" in source.result.reason


def test_a_peer_that_is_busy_with_another_file_is_not_blamed_on_a_firewall():
    group = Group(CLEAN, 300, rate=5e5)
    (peer,) = group.add_peers(1)
    first = group.add_source()
    second = group.add_source(at=1, file=b"other", name="second", timeout=2)
    assert group.world.run() == "finished"
    assert "p1 is busy with another file" in second.result.reason
    assert "firewall" not in second.result.reason
    assert first.result.status == "complete"
    assert list(peer.inbox.files) == [b"file"]


def test_a_peer_that_takes_only_other_names_neither_fails_nor_holds_up_a_transfer():
    group = Group(CLEAN, 50)
    (taker,) = group.add_peers(1, only=("*.iso", "fi*"))
    (other,) = group.add_peers(1, only=("*.iso",))
    source = group.add_source()
    group.world.run(10)
    assert source.result.status == "complete"
    assert statuses(source) == {"p1": "complete"}
    assert source.result.time < 3
    assert group.has_file(taker)
    assert not other.events_of(events.Started)
    group.add_source(at=11, file=b"disk.iso")
    assert group.world.run() == "finished"
    assert list(other.inbox.files) == [b"disk.iso"]


def test_a_source_that_nobody_wants_to_hear_says_why():
    group = Group(CLEAN, 10)
    sent = group.record()
    group.add_peers(1, only=("*.iso",), once=False)
    source = group.add_source(timeout=10)
    group.world.run(30)
    assert "p1 takes only other names (--only)" in source.result.reason
    assert source.result.sent.data == 0
    assert 0 < sum(isinstance(message_in(frame), Report) for *_, frame in sent) < 30


def test_the_table_gives_each_peers_time_from_the_start_and_its_loss():
    group = Group(line(1, 0.3), 300).send(1, at=50)
    (row,) = group.source.result.peers
    took = group.peers[0].events_of(events.Delivered)[0].time - 50
    assert took < row.seconds < took + 1
    assert row.loss == pytest.approx(0.3, abs=0.1)


def test_the_sources_progress_rises_and_is_whole_only_once_the_peers_have_the_file():
    group = Group(line(1, 0.3), 1000).send(1)
    delivered_at = group.peers[0].events_of(events.Delivered)[0].time
    told = group.source.events_of(events.Progress)
    before = [progress.done for progress in told if progress.time < delivered_at]
    assert before == sorted(before)
    assert 0.3 < before[-1] < 1 == told[-1].done
