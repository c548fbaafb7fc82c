"""The beta distribution."""

import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from tests.large_samples import DRAWS
from tests.statistical import assert_mean


@pytest.mark.thorough
def test_tiny_parameters_put_the_right_mass_at_each_end(key):
    x = np.asarray(rv.beta(key, 1e-3, 1e-3, DRAWS)[1])
    assert_mean(x, 0.5)
    assert_mean((x > 0.01) & (x < 0.99), np.diff(stats.beta(1e-3, 1e-3).cdf([0.01, 0.99]))[0])
    assert_mean(rv.beta(key, 2e-38, 6e-38, DRAWS)[1], 0.25)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "draw",
    [
        lambda key, n: rv.beta(key, 0.01, 0.7, n)[1],
        lambda key, n: rv.dirichlet(key, [0.01, 0.3, 0.4], n)[1][:, 0],
    ],
    ids=["beta", "dirichlet"],
)
def test_a_draw_underflows_no_sooner_than_it_must(draw, key):
    x, edges = np.asarray(draw(key, 2**21)), np.finfo(np.float32).tiny * np.array([1.0, 4.0])
    assert_mean((edges[0] < x) & (x < edges[1]), np.diff(stats.beta(0.01, 0.7).cdf(edges))[0])
