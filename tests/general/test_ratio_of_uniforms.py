"""`rv.ratio_of_uniforms`, and its search for a box."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import stats

import jaxrv as rv
from tests.compiling import quick_jit
from tests.general.rejection_tools import assert_rate
from tests.general.repeats import slow_with_lcg
from tests.statistical import FALSE_ALARM, assert_mean, fit

N = 100_000


@slow_with_lcg
def test_cauchy_in_its_half_disk(state):
    _, x, info = rv.ratio_of_uniforms(
        state, lambda x: -jnp.log1p(x * x), N, bounds=(1, -1, 1), return_info=True
    )
    assert fit(x, stats.cauchy.cdf) > FALSE_ALARM
    assert_rate(info, math.pi / 4)


@pytest.mark.thorough
def test_finds_a_tight_box_for_any_scale_and_shape(key):
    def two_modes(x):
        return jnp.logaddexp(-x * x / 2, -(((x + 60) / 0.5) ** 2) / 2)

    def two_modes_cdf(x):
        return (stats.norm.cdf(x) + 0.5 * stats.norm.cdf(x, -60, 0.5)) / 1.5

    # Each case is a log density, its CDF, and the acceptance rate of the tightest box.
    cases = [
        (lambda x: -jnp.log1p(x * x), stats.cauchy.cdf, math.pi / 4),
        (lambda x: 500 - ((x - 3e4) / 20) ** 2 / 2, stats.norm(3e4, 20).cdf, 0.7306),
        (lambda x: -((x * 1e12) ** 2) / 2, stats.norm(0, 1e-12).cdf, 0.7306),
        (lambda x: -abs(x) * 1e25, stats.laplace(0, 1e-25).cdf, math.e / 4),
        (lambda x: jnp.where(x > 0, -x, -np.inf), stats.expon.cdf, math.e / 4),
        (lambda x: jnp.where(abs(x - 101) < 1, 0 * x, -np.inf), stats.uniform(100, 2).cdf, 0.5),
        (two_modes, two_modes_cdf, 0.02),
    ]

    @jax.jit
    def draw(i):
        log_density = partial(lax.switch, i, [case[0] for case in cases])
        return rv.ratio_of_uniforms(key, log_density, N, return_info=True)

    for i, (_, cdf, best_rate) in enumerate(cases):
        _, x, info = jax.device_get(draw(i))
        assert fit(x, cdf) > FALSE_ALARM
        assert info.acceptance_rate > 0.98 * best_rate


@pytest.mark.thorough
def test_a_correlated_normal_in_four_dimensions():
    mean, scales = np.float32([5, -3, 0, 100]), np.float32([1, 0.01, 30, 2])
    factor = np.linalg.cholesky(0.7 + 0.3 * np.eye(4, dtype=np.float32)) * scales[:, None]
    whiten = np.linalg.inv(factor)

    def log_density(x):
        return -jnp.sum((whiten @ (x - mean)) ** 2) / 2

    with jax.enable_x64(True):
        x = np.asarray(rv.ratio_of_uniforms(rv.lcg(0), log_density, 30_000, dim=4)[1])
    z = (x - mean) @ whiten.T
    assert fit(z, stats.norm.cdf) > FALSE_ALARM
    assert fit((z**2).sum(axis=1), stats.chi2(4).cdf) > FALSE_ALARM


@pytest.mark.thorough
def test_a_box_that_is_too_small_is_reported(key):
    def draw(bounds):
        return rv.ratio_of_uniforms(key, lambda x: -x * x / 2, 999, bounds=tuple(bounds))[1]

    bounds = np.float32([[1, -0.86, 0.86], [0.9, -1, 1], [1, -1, 0.8], [1, 1, 2]])
    x = quick_jit(jax.vmap(draw))(bounds)
    assert np.isnan(x).mean(axis=1).tolist() == [0, 1, 1, 1]


@pytest.mark.thorough
def test_a_support_that_is_not_found_is_reported_and_center_finds_it(key):
    def log_density(x):
        return jnp.where(abs(x + x - 2 * 12345) < 1, 0, -np.inf)  # No constant is the position.

    with pytest.raises(ValueError, match="give a center"):
        rv.ratio_of_uniforms(key, log_density)
    _, x = rv.ratio_of_uniforms(key, log_density, 1000, center=12345)
    assert fit(x, stats.uniform(12344.5, 1).cdf) > FALSE_ALARM


@pytest.mark.thorough
def test_a_narrow_or_distant_mode_is_found_and_drawn_quickly(key):
    @jax.jit
    def draw(locs, scales):
        def log_density(x):
            return jnp.log(jnp.sum(np.float32([0.5, 0.3, 0.2]) * norm.pdf(x, locs, scales)))

        return rv.ratio_of_uniforms(key, log_density, N, return_info=True)[1:]

    for locs, scales, rate in [
        ([0, 1e6, -3e4], [1, 20, 1], 0.7),
        ([0, 661.7, 662.5], [500, 0.01, 0.01], 1e-3),
        ([0, 1, 3], [1, 1, 1], 0.6),
        ([0, 1e6, 3], [1, 10, 50], 0.1),
    ]:
        x, info = draw(np.float32(locs), np.float32(scales))
        cdf = stats.norm(np.float32(locs).astype(float), scales).cdf
        assert fit(x, lambda x, cdf=cdf: cdf(x[..., None]) @ [0.5, 0.3, 0.2]) > FALSE_ALARM
        assert info.acceptance_rate > rate


@pytest.mark.slow
def test_distant_modes_of_a_vector(key):
    def log_density(x):
        by_coordinate = norm.pdf(x[0], 3e4) * norm.pdf(x[1], -5e5)
        as_array = norm.pdf(x, np.float32([7e3, 1e3]), 0.1).prod()
        return jnp.log(norm.pdf(x).prod() + 2 * by_coordinate + as_array)

    x = np.asarray(rv.ratio_of_uniforms(key, log_density, N, dim=2)[1])
    assert_mean(x[:, 1] < -100, 0.5)
    assert_mean(x[:, 1] > 100, 0.25)
