"""The noncentral distributions' higher derivatives, and their limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from tests.compiling import quick_jit
from tests.statistical import FALSE_ALARM, assert_mean, fit

N = 100_000


def second_derivatives(statistic, df, nonc):
    """For each draw: twice in `nonc`, and in `df` and `nonc` in both orders."""

    def along(function, direction):
        return lambda point: jax.jvp(function, (point,), (direction[:, None] + 0 * point,))[1]

    def second(first, then):
        return along(along(lambda point: statistic(*point), first), then)(point)

    point = np.float32([[df], [nonc]]).repeat(N, axis=1)
    return quick_jit(jax.vmap(second))(*np.eye(2, dtype=np.float32)[[[1, 1, 0], [1, 0, 1]],])


@pytest.mark.thorough
def test_second_derivatives_of_the_chisquare_are_unbiased(key):
    """The mean square is (df + nonc)^2 + 2 df + 4 nonc."""
    for own in second_derivatives(lambda *at: rv.noncentral_chisquare(key, *at)[1] ** 2, 3, 2):
        assert_mean(own, 2)


@pytest.mark.slow
def test_second_derivatives_of_the_f_are_unbiased(key):
    """The mean square is the chi-square's, times dfden^2 / (df^2 (dfden - 2) (dfden - 4))."""

    def statistic(df, nonc):
        return (df * rv.noncentral_f(key, df, 20, nonc)[1]) ** 2

    for own in second_derivatives(statistic, 3, 2):
        assert_mean(own, 2 * 20**2 / (18 * 16))


@pytest.mark.thorough
def test_a_third_derivative_in_nonc_is_refused(key):
    def draw(nonc):
        return jnp.square(rv.noncentral_chisquare(key, 3, nonc)[1])

    with pytest.raises(TypeError, match="only two orders of derivatives in nonc"):
        jax.eval_shape(jax.grad(jax.grad(jax.grad(draw))), 2.0)


@pytest.mark.slow
def test_an_infinite_denominator_leaves_the_chisquare(key):
    x = np.float32([0.01, 1, 9])
    expected = stats.ncx2(3, 2, scale=1 / 3)
    assert fit(rv.noncentral_f(key, 3, np.inf, 2, N)[1], expected.cdf) > FALSE_ALARM
    np.testing.assert_allclose(rv.cdf.noncentral_f(x, 3, np.inf, 2), expected.cdf(x), 1e-5)
    np.testing.assert_allclose(rv.log_prob.noncentral_f(x, 3, np.inf, 2), expected.logpdf(x), 1e-5)
