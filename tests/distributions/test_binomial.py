"""The binomial distribution."""

import math

import jax
import numpy as np
import pytest

import jaxrv as rv
from tests import textbook
from tests.large_samples import DRAWS, LARGEST_INT32, assert_spread_and_parity
from tests.statistical import assert_mean


@pytest.mark.thorough
def test_a_billion_trials_keep_their_spread_and_their_low_bits(key):
    assert_spread_and_parity(rv.binomial(key, 10**9, 0.5, DRAWS)[1], 5e8, 2.5e8)
    assert_mean(rv.binomial(key, 10**9, 1e-9, DRAWS)[1], 1)


@pytest.mark.thorough
def test_counts_of_64_bits(key):
    with jax.enable_x64(True):
        assert_spread_and_parity(
            rv.binomial(key, 2**60 + 4, 0.25, DRAWS)[1], 2**58 + 1, 3 * 2.0**56
        )
        assert rv.binomial(key, [1, 2**63 + 1], 1, dtype="uint64")[1].tolist() == [1, 2**63 + 1]


@pytest.mark.thorough
def test_a_certain_outcome_is_exact(key):
    n = [0, 0, 2**24 + 1, 2**24 + 1, LARGEST_INT32]
    assert rv.binomial(key, n, [0.3, 1, 0, 1, 1])[1].tolist() == [0, 0, 0, 2**24 + 1, LARGEST_INT32]


def exponential_order_statistics(u, n):
    """n standard exponential draws in increasing order, as the sums of their spacings."""
    return np.cumsum(-np.log1p(-u[:n]) / np.arange(n, 0, -1)[:, None], axis=0)


@pytest.mark.parametrize(
    ("method", "algorithm"),
    [
        ("bernoulli_sum", lambda u: (u[:21] <= 0.3).sum(axis=0)),
        ("geometric_gaps", lambda u: ((textbook.failures(u, 0.3) + 1).cumsum(0) <= 21).sum(0)),
        (
            "exponential_spacings",
            lambda u: (exponential_order_statistics(u, 21) <= -math.log(0.7)).sum(0),
        ),
    ],
)
def test_a_method_follows_its_textbook_algorithm(method, algorithm):
    textbook.assert_trials(rv.binomial, (21, 0.3), method, algorithm)
