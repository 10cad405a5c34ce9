"""What the fuzzer has found, and what forged frames must not make a node keep."""

import gc
import random
import sys

import pytest

from batsnode.protocol.format import wire
from batsnode.protocol.limits import KNOWN_PEERS
from scripts.fuzz_nodes import Change, Group, Pick, assert_sound, read_input, seeds
from tests.protocol import group

ALWAYS = 10_000
ONE_BIT_FLIPPED = Pick(3)

FINDINGS = {
    "a peer that was taken for a holder finds its segment corrupt": (
        Group(),
        [Change("data.body", ONE_BIT_FLIPPED, 4, 3)],
    ),
    "the paper's queue outlives a corrupt segment": (
        Group(60, 12, scheduler="usefulness", has_ceiling=False, seed=79),
        [Change("data.body", ONE_BIT_FLIPPED, 4, ALWAYS)],
    ),
    "a stream moves far past an open segment": (
        Group(48, is_stream=True, has_ceiling=False, seed=103),
        [
            Change("piece.segment", Pick(239), 3, 20, 3, is_beside=True),
            Change("part.useful", Pick(100), 3, 20),
            Change("announcement.modified_ns", Pick(117), 1, 20, 3, is_beside=True),
        ],
    ),
    "a piece that has lost its length is taken for the end": (
        Group(48, is_stream=True),
        [Change("piece.length", 0, 6, 3)],
    ),
    "a wrong clock passes for a queue that never ends": (
        Group(72, 4, scheduler="usefulness", seed=108, reads_in_runs=True),
        [Change("echo.quickest", Pick(243), 7, 3)],
    ),
    "a tiny ceiling at one peer slows a group whose turns are too short for an echo": (
        Group(72, 4, scheduler="usefulness", is_line=True, seed=176),
        [Change("terms.ceiling", Pick(218), 5, 3), Change("announcement.terms", Pick(249), 1, 3)],
    ),
    "a piece of a forged length is collected again and again": (
        Group(48, is_stream=True, has_ceiling=False, seed=216, reads_in_runs=True),
        [
            Change("piece.length", Pick(49), 8, 3),
            Change("announcement.entries", Pick(238), 0, ALWAYS, is_beside=True),
            Change("report.survey", Pick(178), 21, ALWAYS, 2, is_beside=True),
        ],
    ),
    "a ceiling above any rate that a turn can tell": (
        Group(72, 4, False, "usefulness", True, False, seed=210, reads_in_runs=True),
        [Change("terms.ceiling", Pick(161), 2, ALWAYS), Change("turn.beat", 1, ALWAYS)],
    ),
    "a rate of one bit a second": (
        Group(),
        [Change("terms.rate", 1, 0, ALWAYS), Change("terms.ceiling", 1, 0, ALWAYS)],
    ),
}


@pytest.mark.parametrize(("where", "changes"), FINDINGS.values(), ids=FINDINGS)
def test_a_finding_stays_mended(where, changes):
    assert_sound(where, changes)


@pytest.mark.parametrize("number", range(4))
def test_the_fuzzers_changes_reach_the_air_and_do_no_harm(number):
    where, changes = read_input(seeds()[number])
    plain, forged = [], []
    assert {host.result.status for host in where.run([], plain).hosts} == {"complete"}
    where.run([Change("row.lowest", 7, 0, ALWAYS), Change("link.quality", 1, 0, ALWAYS)], forged)
    assert forged != plain
    assert_sound(where, changes)


@pytest.mark.parametrize("item", ["sender", "transfer"])
def test_endless_new_ids_fill_no_memory(item):
    run = group.Group()
    (peer,) = run.add_peers(1, once=False)
    run.add_source()
    run.world.run(until=5)
    ids, rng = {"sender": 1, "transfer": run.content.manifest.transfer}, random.Random(1)

    def blocks_after(frames):
        for sequence in range(frames):
            ids[item] = rng.randrange(1, 1 << 32)
            data = wire.Data(wire.FRESH, False, ids["sender"], 0, 1 << 20, 9, bytes(group.PACKET))
            peer.node.receive(wire.pack_data(ids["transfer"], sequence, data), run.world.now)
        gc.collect()
        return sys.getallocatedblocks()

    # The table of links sheds a quarter at a time, so whole multiples of that compare.
    full = blocks_after(2 * KNOWN_PEERS)
    assert blocks_after(2 * KNOWN_PEERS) - full < KNOWN_PEERS
