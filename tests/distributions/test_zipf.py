"""The Zipf distribution."""

import numpy as np
import pytest
from scipy import special, stats

import jaxrv as rv
from tests.large_samples import DRAWS, LARGEST_INT32
from tests.statistical import FALSE_ALARM, assert_mean


def test_a_tail_that_extends_far_beyond_the_dtype(key):
    x = np.asarray(rv.zipf(key, 1.1, DRAWS)[1])
    assert x.min() >= 1
    assert_mean(x == LARGEST_INT32, special.zeta(1.1, LARGEST_INT32) / special.zeta(1.1))
    beyond_float32 = x[(x > 2**24) & (x < LARGEST_INT32)]
    assert stats.chisquare(np.bincount(beyond_float32 % 64)).pvalue > FALSE_ALARM


@pytest.mark.thorough
def test_the_law_of_an_exponent_too_near_one_to_draw_from():
    a, k = float(np.float32(1.0001)), np.array([1, 10, 10**4, 10**9])
    below = 1 - special.zeta(a, k + 1) / special.zeta(a)
    np.testing.assert_allclose(rv.cdf.zipf(k, a), below, 2e-5)
    np.testing.assert_allclose(rv.log_prob.zipf(k, a), stats.zipf.logpmf(k, a), 1e-5)
