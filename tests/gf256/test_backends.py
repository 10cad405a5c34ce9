"""Every back end against galois."""

import galois
import numpy as np
import pytest

from batsnode.gf256 import Blocks, Elimination, _native, multiply
from batsnode.gf256.backend import load_backend

# Plain Python for the oracle: compiling it would take longer than all these tests.
FIELD = galois.GF(2**8, irreducible_poly=0x11D, compile="python-calculate")
PRODUCTS = np.asarray(FIELD.elements[:, None] * FIELD.elements, np.uint8)
FASTEST = _native.name()
KERNELS = list(filter(_native.select_kernel, ("portable", "ssse3", "neon", "avx2", "gfni")))
_native.select_kernel(FASTEST)


def expected_product(matrix, rows):
    return np.bitwise_xor.reduce(PRODUCTS[matrix[:, :, None], rows[None]], axis=1)


def random_matrix(rng, height, width):
    return rng.integers(256, size=(height, width), dtype=np.uint8)


def of_rank(rng, height, width, rank):
    return expected_product(random_matrix(rng, height, rank), random_matrix(rng, rank, width))


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(params=[*KERNELS, "numpy", "galois"])
def backend(request):
    if request.param not in KERNELS:
        yield load_backend(request.param)
        return
    _native.select_kernel(request.param)
    yield _native
    _native.select_kernel(FASTEST)


def test_every_product_of_two_elements(backend):
    elements = np.arange(256, dtype=np.uint8)
    out = np.empty((256, 256), np.uint8)
    backend.multiply_into(out, elements[:, None], elements[None], None, False)
    assert np.array_equal(out, PRODUCTS)


@pytest.mark.parametrize("length", [0, 1, 63, 64, 65])
def test_products_of_gathered_rows(backend, rng, length):
    rows = random_matrix(rng, 20, length)
    for height, width in [(0, 3), (3, 0), (1, 1), (2, 16), (7, 17), (13, 5), (70, 2)]:
        matrix = random_matrix(rng, height, width)
        gather = rng.integers(20, size=width, dtype=np.int32)
        out = random_matrix(rng, height, length)
        backend.multiply_into(out, matrix, rows, gather, False)
        assert np.array_equal(out, expected_product(matrix, rows[gather]))


def test_rows_longer_than_the_kernels_tile(backend, rng):
    matrix, rows = random_matrix(rng, 2, 3), random_matrix(rng, 3, 1537)
    out = np.empty((2, 1537), np.uint8)
    backend.multiply_into(out, matrix, rows, None, False)
    assert np.array_equal(out, expected_product(matrix, rows))


def test_adding_to_a_window_leaves_the_rest_alone(backend, rng):
    whole, matrix, rows = (random_matrix(rng, 9, width) for width in (150, 12, 140))
    expected = whole.copy()
    expected[::2, 7:107] ^= expected_product(matrix[:5, 3:], rows[:, 40:])
    backend.multiply_into(whole[::2, 7:107], matrix[:5, 3:], rows[:, 40:], None, True)
    assert np.array_equal(whole, expected)


def test_steps_run_in_turn_and_may_overwrite_their_sources(backend, rng):
    rows = random_matrix(rng, 70, 100)
    expected, steps, targets = rows.copy(), [], []
    for height, width in [(3, 5), (64, 4), (5, 40), (0, 2), (2, 0), (1, 30)]:
        columns, written = (rng.permutation(70)[:n].astype(np.int32) for n in (width, height))
        matrix = random_matrix(rng, height, width)
        expected[written] = expected_product(matrix, expected[columns])
        steps.append((columns, matrix))
        targets.append(written)
    backend.run_steps(rows, Blocks.of(steps), np.concatenate(targets))
    assert np.array_equal(rows, expected)


def in_pivot_order(rows, pivots):
    pivots = np.asarray(pivots)
    return rows[np.argsort(np.where(pivots < 0, 10**6, pivots))]


@pytest.mark.parametrize(("height", "width", "rank"), [(1, 1, 0), (6, 6, 6), (9, 70, 4), (8, 3, 3)])
def test_reduction_gives_the_reduced_echelon_form(backend, rng, height, width, rank):
    rows = of_rank(rng, height, width, rank)
    expected = FIELD(rows).row_reduce()
    pivots = backend.reduce_rows(rows, width)
    assert np.array_equal(in_pivot_order(rows, pivots), expected)


def test_reduction_takes_no_pivot_beyond_the_width(backend):
    rows = np.array([[0, 2, 4], [0, 1, 9]], np.uint8)
    assert backend.reduce_rows(rows, 2) == [1, -1]
    assert rows.tolist() == [[0, 1, 2], [0, 0, 11]]


@pytest.mark.parametrize("length", [5, 16, 40])
def test_a_basis_takes_only_what_it_does_not_span(backend, rng, length):
    vectors = of_rank(rng, 8, length, 4)
    vectors[1] = PRODUCTS[9, vectors[0]]
    vectors[2] = 0
    basis = bytearray(length**2)
    added = [backend.extend_basis(basis, vector.tobytes()) for vector in vectors]
    assert added == [True, False, False, True, True, True, False, False]


@pytest.mark.parametrize(
    ("height", "width", "rank"), [(0, 0, 0), (5, 0, 0), (70, 70, 70), (100, 45, 45), (90, 120, 37)]
)
def test_elimination_by_panels_equals_plain_reduction(rng, height, width, rank):
    matrix = of_rank(rng, height, width, rank)
    unknown = random_matrix(rng, width, 11)
    right_side = multiply(matrix, unknown)
    plain = matrix.copy()
    pivots = load_backend("numpy").reduce_rows(plain, width)

    elimination = Elimination(matrix)
    elimination.repeat_on(right_side)
    assert elimination.pivots.tolist() == pivots
    assert np.array_equal(matrix, plain)
    assert np.array_equal(right_side, expected_product(plain, unknown))
