"""Each compiled function gives what its Python definition gives, and refuses wrong calls."""

import numpy as np
import pytest

from batsnode.codec import _loops
from batsnode.codec.generator import batch_equations
from batsnode.codec.held import load_rows, run_on_packets
from batsnode.codec.parameters import Layout
from batsnode.codec.peeling import peel, substitution_steps
from batsnode.gf256 import Blocks

seeds = pytest.mark.parametrize("seed", range(40))


def assert_same(ours, theirs):
    if isinstance(theirs, tuple):
        for our_part, their_part in zip(ours, theirs, strict=True):
            assert_same(our_part, their_part)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


def indices(*values):
    return np.array(values, np.int32)


def random_system(seed):
    """Coefficients from 0 to 2, so that many blocks are singular."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 200))
    blocks = []
    for _ in range(seed):
        columns = rng.permutation(count)[: rng.integers(rng.choice([4, 20, 100]))].astype(np.int32)
        height = rng.integers(rng.choice([3, 17, 65]))
        blocks.append((columns, rng.integers(3, size=(height, len(columns)), dtype=np.uint8)))
    return Blocks.of(blocks), (rng.random(count) < 0.2).astype(np.uint8)


@seeds
def test_batch_equations(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([1, 5, 16, 64]))
    batches = [
        (int(rng.integers(2**32)), int(2 ** rng.uniform(0, 15.9)), int(rng.integers(size + 1)))
        for _ in range(seed % 5)
    ]
    vectors = rng.integers(256, size=(sum(b[2] for b in batches), size), dtype=np.uint8)
    vectors[::2] = np.eye(size, dtype=np.uint8)[rng.integers(size, size=len(vectors[::2]))]
    arguments = (2**64 - 1 - seed, Layout.of(int(2 ** rng.uniform(0, 11))), batches, vectors)
    assert_same(_loops.batch_equations(*arguments), batch_equations.__wrapped__(*arguments))


@seeds
def test_peel(seed):
    equations, known = random_system(seed)
    assert_same(_loops.peel(equations, known), peel.__wrapped__(equations, known))


@seeds
def test_substitution_steps(seed):
    equations, known = random_system(seed)
    arguments = (equations, np.random.default_rng(seed).permutation(seed).astype(np.int32), known)
    assert_same(_loops.substitution_steps(*arguments), substitution_steps.__wrapped__(*arguments))


@seeds
def test_run_on_packets(seed):
    steps, known = random_system(seed)
    rng = np.random.default_rng(seed)
    rows = rng.integers(256, size=(len(known) + 64, rng.choice([1, 70, 1600])), dtype=np.uint8)
    targets = indices(*(row for h in steps.heights for row in rng.permutation(len(rows))[:h]))
    places = rng.permutation(len(rows))[:50].astype(np.int32)
    packets = [rng.bytes(rows.shape[1] + header) for header in range(seed)]
    ours = rows.copy()
    _loops.run_on_packets(ours, places, packets, steps, targets)
    run_on_packets.__wrapped__(rows, places, packets, steps, targets)
    undefined = np.setdiff1d(places, targets)
    assert_same(np.delete(ours, undefined, axis=0), np.delete(rows, undefined, axis=0))


@pytest.mark.parametrize("load", [_loops.load_rows, load_rows.__wrapped__])
def test_load_rows_takes_each_packets_end(load):
    rows = np.zeros((3, 2), np.uint8)
    load(rows, indices(2, 0), [b"header:ab", b"cd"])
    assert rows.tobytes() == b"cd\0\0ab"


def test_peeling_inactivates_nothing_while_a_block_is_free():
    ones = np.ones((1, 3), np.uint8)
    chain = [(indices(0, 1, 2), ones), (indices(0, 1), ones[:, :2]), (indices(0), ones[:, :1])]
    assert peel(Blocks.of(chain), np.zeros(3, np.uint8)).tolist() == [2, 1, 0]


BLOCK = Blocks.of([(indices(0, 3), np.ones((1, 2), np.uint8))])
VECTOR = np.ones((1, 4), np.uint8)
SQUARE = np.ones((4, 4), np.uint8)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        ("batch_equations", (0, Layout.of(9), [(0, 0, 1)], VECTOR)),
        ("batch_equations", (0, Layout.of(9), [(0, 65536, 1)], VECTOR)),
        ("batch_equations", (0, Layout.of(9), [(0, 3, 2)], VECTOR)),
        ("batch_equations", (0, Layout.of(9), [(0, 3, 2), (0, 3, -1)], VECTOR)),
        ("batch_equations", (0, Layout.of(9), [(0, 3)], VECTOR)),
        ("batch_equations", (0, Layout.of(9), [None], VECTOR)),
        ("batch_equations", (0, Layout.of(9), [(0, 3, 1)], np.ones((1, 65), np.uint8))),
        ("batch_equations", (0, Layout(1, 1, 6), [(0, 3, 1)], VECTOR)),
        ("batch_equations", (0, Layout(9, 1, 0), [(0, 3, 1)], VECTOR)),
        ("batch_equations", (0, Layout(2**31 - 1, 2**31 - 1, 1), [(0, 3, 1)], VECTOR)),
        ("peel", (BLOCK, np.zeros(3, np.uint8))),
        ("peel", (BLOCK, None)),
        ("peel", (None, np.zeros(4, np.uint8))),
        ("substitution_steps", (BLOCK, indices(1), np.zeros(4, np.uint8))),
        ("substitution_steps", (BLOCK, indices(0), np.zeros(3, np.uint8))),
        ("load_rows", (VECTOR, indices(1), [b"abcd"])),
        ("load_rows", (VECTOR, indices(0), [b"abc"])),
        ("load_rows", (VECTOR, indices(0), [])),
        ("load_rows", (VECTOR, indices(0), ["abcd"])),
        ("run_on_packets", (SQUARE, indices(4), [], BLOCK, indices(0))),
        ("run_on_packets", (SQUARE, indices(), [b"abcd"], BLOCK, indices(0))),
        ("run_on_packets", (SQUARE, indices(0), [b"abc"], BLOCK, indices(0))),
        ("run_on_packets", (SQUARE, indices(0), [], BLOCK, indices())),
        ("run_on_packets", (SQUARE, indices(0), [], BLOCK, indices(4))),
        ("run_on_packets", (VECTOR, indices(0), [], BLOCK, indices(0))),
    ],
)
def test_a_wrong_call_raises(function, arguments):
    with pytest.raises((ValueError, TypeError)):
        getattr(_loops, function)(*arguments)
