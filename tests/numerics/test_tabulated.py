"""Interpolating a quantile function, and the gamma quantile that uses it for many points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from jaxrv.numerics.probability import Probability
from jaxrv.numerics.tabulated import WORTH_TABULATING, interpolated
from tests.precision import epsilon

TAILS = np.geomspace(1e-36, 0.5, WORTH_TABULATING).astype(np.float32)


def test_a_function_with_a_singularity_at_each_end():
    is_upper = np.arange(len(TAILS)) % 2 == 1

    def function(u):
        return jnp.where(u.is_upper, jax.lax.rsqrt(u.tail), jnp.log(u.tail))

    found = jax.jit(lambda u: interpolated(function, u))(Probability(TAILS, is_upper))
    exact = TAILS.astype(float)
    np.testing.assert_allclose(found, np.where(is_upper, exact**-0.5, np.log(exact)), rtol=5e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("complement", [False, True])
def test_many_gamma_quantiles_keep_the_error_bound_in_the_manual(complement):
    quantile = jax.jit(lambda u, a: rv.quantile.gamma(u, a, complement=complement))
    u = np.r_[np.float32([0, 1]), TAILS]
    for a in np.float32([1e-20, 1e-3, 0.05, 0.5, 1, 2.5, 100, 1e4]):
        law, x = stats.gamma(float(a)), np.asarray(quantile(u, a))
        exact = (law.isf if complement else law.ppf)(u.astype(float))
        is_normal = (exact > 1e-37) & (exact < np.inf)
        p, root = u[is_normal].astype(float), exact[is_normal]
        sensitivity = np.exp(np.log(p / root) - law.logpdf(root))  # |d log x / d log p|
        roundings = 3 * (1 + abs(np.log(root / float(a))) + (1 - np.log(p)) * sensitivity)
        assert (abs(x[is_normal] / root - 1) <= roundings * epsilon()).all(), a
        assert (x[2:][exact[2:] < 1e-39] == np.finfo(np.float32).tiny).all()
        assert x[:2].tolist() == exact[:2].tolist()
