"""The probe's leader against real responders, on a virtual clock."""

import random

import pytest

from batsnode.daemon.diagnosis.reach import judge_survey
from batsnode.daemon.diagnosis.survey import survey
from batsnode.protocol.probe import ProbeResponder

HERE = 0


class VirtualAir:
    test_frame_bytes = 1_045

    def __init__(self, names, loss, common_loss=0.0, rate=5e6, seed=1):
        self.rng = random.Random(seed)
        self.peers = {
            node: ProbeResponder(node, name, self.rng) for node, name in enumerate(names, 1)
        }
        self.loss, self.common_loss, self.rate = loss, common_loss, rate
        self.time = 0.0
        self.heard = []

    def now(self):
        return self.time

    def send(self, body):
        self.time += 8 * (len(body) + 45) / self.rate
        if self.rng.random() >= self.common_loss:
            self.spread(HERE, body)
        return True

    def spread(self, sender, body):
        for node in (HERE, *self.peers):
            if node == sender or self.rng.random() < self.loss(sender, node):
                continue
            if node == HERE:
                self.heard.append((sender, body))
            else:
                self.peers[node].receive(sender, body, self.time)

    def listen(self, seconds):
        end = self.time + seconds
        while self.peers:
            node, peer = min(self.peers.items(), key=lambda item: item[1].deadline())
            if peer.deadline() > end:
                break
            self.time = max(self.time, peer.deadline())
            for body in peer.poll(self.time, 1):
                self.spread(node, body)
        self.time = max(self.time, end)
        heard, self.heard = self.heard, []
        return heard


def judge(found, ceiling=None, in_cell=True):
    findings = judge_survey(found, 1, ceiling, in_cell=in_cell, wireless=True)
    return {finding.check: finding.status for finding in findings}


def channel(source_loss, peer_loss):
    return lambda sender, receiver: source_loss if HERE in (sender, receiver) else peer_loss


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("peers", "p0", "p1", "p2", "rate"),
    [(3, 0.05, 0.5, 0.2, 5e6), (6, 0.3, 0.1, 0.4, 20e6), (2, 0.0, 0.0, 0.0, 0.88e6)],
)
def test_the_channel_is_recovered(peers, p0, p1, p2, rate, seed):
    air = VirtualAir("abcdef"[:peers], channel(p1, p2), p0, rate, seed)
    found = survey(air, 1)
    assert [peer.name for peer in found.peers] == list("abcdef"[:peers])
    assert (found.p0, found.p1, found.p2) == pytest.approx((p0, p1, p2), abs=0.06)
    assert found.rate == pytest.approx(rate, rel=0.1)
    assert air.time < 15
    assert judge(found, 2e6) == {"peers": "ok", "rate": "ok" if rate > 2e6 else "warning"}


def test_a_one_way_link_shows_in_its_direction():
    a, b = survey(VirtualAir("ab", lambda *link: float(link == (1, 2))), 1).peers
    assert (a.loss_from, b.loss_from) == ({"b": 0.0}, {"a": 1.0})


def test_a_peer_that_only_others_hear_is_mentioned():
    found = survey(VirtualAir("ab", lambda *link: float(link == (2, HERE))), 1)
    assert ([peer.name for peer in found.peers], found.unanswered) == (["a"], ["00000002"])


def test_one_peer_yields_neither_p0_nor_p2():
    found = survey(VirtualAir("a", channel(0.2, 0), common_loss=0.25), 1)
    assert (found.p0, found.p2) == (None, None)
    assert found.p1 == pytest.approx(0.4, abs=0.05)


def test_peers_of_one_name_are_told_apart():
    found = survey(VirtualAir("aa", channel(0, 0)), 1)
    assert [peer.name for peer in found.peers] == ["a#00000001", "a#00000002"]


def test_an_empty_network_is_a_problem():
    assert survey(VirtualAir("", channel(0, 0)), 1) is None
    assert judge(None) == {"peers": "problem"}


def test_client_isolation_is_named_only_outside_a_cell():
    isolated = survey(VirtualAir("abc", channel(0, 1), rate=20e6), 1)
    for found in (None, isolated):
        assert judge(found, in_cell=False)["isolation"] == "warning"
        assert "isolation" not in judge(found)
    assert "isolation" not in judge(survey(VirtualAir("ab", channel(0, 0.9)), 1), in_cell=False)


@pytest.mark.parametrize(
    ("in_cell", "cure"), [(True, "--broadcast-rate"), (False, "multicast rate")]
)
def test_a_low_broadcast_rate_is_named_with_its_cure(in_cell, cure):
    slow, fast = (survey(VirtualAir("a", channel(0, 0), rate=rate), 1) for rate in (0.88e6, 15e6))
    *_, finding = judge_survey(slow, 1, None, in_cell=in_cell, wireless=True)
    assert "low broadcast rate" in finding.detail
    assert cure in finding.cure
    assert judge(fast, ceiling=50e6, in_cell=in_cell)["rate"] == "ok"
