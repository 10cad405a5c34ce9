import random
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from batsnode.codec import (
    MAX_DEGREE,
    DegreeDistribution,
    binomial_ranks,
    design_degrees,
    universal_degrees,
)
from batsnode.codec.linear_program import _binomial_at_most
from batsnode.errors import UsageError


def mean_degree(distribution):
    return sum(degree * chance for degree, chance in distribution.probabilities.items())


@pytest.mark.parametrize("arrival", [0, 0.3, 1])
def test_binomial_ranks(arrival):
    assert binomial_ranks(16, arrival) == pytest.approx(stats.binom.pmf(range(17), 16, arrival))


def test_binomial_tails_match_scipy():
    trials, chances = np.array([0, 1, 15, 64, 5000]), np.array([0.001, 0.3, 0.999])
    expected = stats.binom.cdf(np.arange(64)[:, None, None], trials, chances[:, None])
    assert _binomial_at_most(trials, chances, 64) == pytest.approx(expected, abs=1e-9)


def test_sampling_follows_the_quantiles():
    distribution = DegreeDistribution({30: 3, 10: 1})
    assert distribution.probabilities == {10: 0.25, 30: 0.75}
    assert [distribution.sample(u) for u in (0, 0.249, 0.25, 1 - 1e-16)] == [10, 10, 30, 30]


@pytest.mark.parametrize("first", [0, 2**20, 2**32 - 200])
def test_any_run_of_batches_follows_the_distribution(first):
    distribution = DegreeDistribution({10: 0.25, 30: 0.7, 500: 0.05})
    counts = Counter(map(distribution.for_batch, range(first, first + 200)))
    assert counts == pytest.approx({10: 50, 30: 140, 500: 10}, abs=2)


def test_every_rank_distribution_and_size_has_a_design():
    rng = random.Random(1)
    for trial in range(200):
        size, packets = rng.choice([1, 2, 7, 16, 32, 64]), int(2 ** rng.uniform(0, 17))
        ranks = [rng.random() ** 20 for _ in range(size + 1)]
        if trial % 2:
            ranks = binomial_ranks(size, rng.choice([0, 1, rng.random()]))
        chances = design_degrees(ranks, packets, rng.choice([0, 1, rng.random()])).probabilities
        assert sum(chances.values()) == pytest.approx(1)
        assert 1 <= min(chances) <= max(chances) <= MAX_DEGREE


def test_every_size_and_share_has_universal_degrees():
    rng = random.Random(2)
    for _ in range(200):
        size, packets = rng.randint(1, 64), int(2 ** rng.uniform(0, 17))
        shares = (rng.choice([0, 1, rng.random()]) for _ in range(2))
        chances = universal_degrees(size, packets, *shares).probabilities
        assert sum(chances.values()) == pytest.approx(1)
        assert 1 <= min(chances) <= max(chances) <= MAX_DEGREE


def test_degrees_stay_sparse():
    designs = [design_degrees(binomial_ranks(16, arrival), 16_000) for arrival in (0.3, 0.9)]
    assert all(mean_degree(each) < 4 * 16 for each in [*designs, universal_degrees(16, 16_000)])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((65, 9), "batch_size"),
        ((8, 0), "packets"),
        ((8, 9, -0.1), "known_share"),
        ((8, 9, 0, float("nan")), "best_share"),
    ],
)
def test_universal_degrees_name_a_wrong_argument(arguments, cause):
    with pytest.raises(UsageError, match=cause):
        universal_degrees(*arguments)


def test_degrees_stretch_with_the_share_already_known():
    ranks = binomial_ranks(16, 0.9)
    stretched = mean_degree(design_degrees(ranks, 16_000, known_share=0.9))
    assert stretched == pytest.approx(10 * mean_degree(design_degrees(ranks, 1600)))


def test_near_rank_distributions_share_a_design():
    first, second = (design_degrees(binomial_ranks(16, p), 2083) for p in (0.8, 0.800001))
    assert first is second


@pytest.mark.parametrize(
    "arguments",
    [([1.0], 9), ([0.5, -0.5], 9), ([0, float("nan")], 9), ([0, 1], 0), ([0, 1], 9, 1.5)],
)
def test_nonsense_is_refused(arguments):
    with pytest.raises(UsageError):
        design_degrees(*arguments)
