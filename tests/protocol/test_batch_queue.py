"""The informed queue recodes the batches in which its listeners lack what this peer has."""

from collections import Counter
from random import Random

import pytest

from batsnode.protocol.format.rows import Part
from batsnode.protocol.plan.batches import BatchLog
from batsnode.protocol.plan.informed import InformedQueue, Neighbours
from batsnode.protocol.plan.standings import LEAST_CHANCE, Standing

ME, SIZE = 1, 16
ALL, LOW, HIGH = 0xFFFF, 0x00FF, 0xFF00


def knowing(own, told):
    """`own` gives a bitmap by batch, and `told` the same for each neighbour."""
    log = BatchLog(SIZE)
    for batch, bitmap in own.items():
        if bitmap:
            log.note_fresh(batch, [index for index in range(SIZE) if bitmap >> index & 1])
    known = Neighbours(log)
    for node, bitmaps in told.items():
        known.on_holdings(node, [(b, bits.bit_count(), bits) for b, bits in bitmaps.items()])
    return known


def drain(known, listeners, quality=1.0):
    """The batches that are worth a frame, in order. Each listener hears node 9 too."""
    hears = {ME: quality, 9: 1.0}
    peers = [Standing(n, Part(0, 50), 50, 50, 100, hears, hears, []) for n in listeners]
    peers.append(Standing(ME, Part(0, 50), 50, 50, 100, {}, {}, []))
    ranks = {batch: bitmap.bit_count() for batch, bitmap in known.log.fresh.items()}
    queue, taken = InformedQueue(known, ranks, ME, peers), []
    while queue.chance >= LEAST_CHANCE and len(taken) < 200:
        taken.append(queue.take())
    return taken


def test_each_batch_is_sent_as_often_as_the_listener_lacks_a_packet_of_ours():
    known = knowing({1: LOW, 2: LOW, 3: LOW}, {2: {1: ALL, 2: HIGH, 3: 0x001F}})
    taken = drain(known, [2])
    assert Counter(taken) == {2: 8, 3: 3}
    assert taken[0] == 2


def test_a_lossy_link_gets_more():
    assert 16 <= len(drain(knowing({1: LOW}, {2: {1: HIGH}}), [2], quality=0.5)) <= 26


def test_a_batch_that_serves_two_listeners_goes_before_one_that_serves_one():
    known = knowing({1: LOW, 2: 0x3}, {2: {1: HIGH, 2: HIGH}, 3: {1: LOW, 2: HIGH}})
    assert drain(known, [2, 3])[:3] == [2, 2, 1]


def test_what_was_sent_is_not_sent_again_until_a_report_says_that_it_was_lost():
    known = knowing({1: LOW}, {2: {1: HIGH}})
    assert len(drain(known, [2])) == 8
    assert drain(known, [2]) == []
    known.on_holdings(2, [(1, 13, HIGH)])
    assert len(drain(known, [2])) == 3


def test_what_a_third_peer_has_sent_is_taken_into_account():
    known = knowing({1: LOW}, {2: {1: 0}, 9: {1: LOW}})
    for _ in range(5):
        known.on_recoded(9, 1, is_new=False, lost=0)
    assert len(drain(known, [2])) == 3


def test_a_listener_that_has_told_nothing_is_taken_to_hold_its_usual_share():
    taken = Counter(drain(knowing({1: ALL, 2: 0xF}, {}), [2]))
    assert 8 <= taken[1] <= 11
    assert 2 <= taken[2] <= 4


@pytest.mark.parametrize("common_loss", [0, 0.3])
def test_the_overlap_of_two_peers_shows_what_was_lost_for_everybody(common_loss):
    rng = Random(0)

    def kept(share):
        return sum((rng.random() < share) << index for index in range(SIZE))

    on_air = {batch: kept(1 - common_loss) for batch in range(100)}
    own, theirs = ({batch: bits & kept(0.6) for batch, bits in on_air.items()} for _ in range(2))
    assert knowing(own, {2: theirs}).reaching == pytest.approx(1 - common_loss, abs=0.06)
