"""Probabilities at, near and just past the ends of [0, 1], in every law that takes one."""

from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from scipy import stats

import jaxrv as rv
from tests.marks import thorough
from tests.oracles import logseries
from tests.states import states_that_give
from tests.statistical import FALSE_ALARM, assert_mean, fit

ABOVE_ONE, BELOW_ZERO = np.float32(1 + 2**-22), np.float32(-(2**-23))
NEAR_ONE = 1 - 1e-9


def test_metropolis_accepts_with_a_ratio_of_any_size(key):
    def step(carry, _):
        state, x = carry
        state, y = rv.normal(state, loc=x, scale=2.0)
        state, is_accepted = rv.bernoulli(state, jnp.exp((x * x - y * y) / 2))
        return (state, jnp.where(is_accepted, y, x)), None

    # From this start, the first ratios overflow.
    (_, x), _ = lax.scan(step, (key, jnp.full(4096, 60.0)), length=300)
    assert fit(np.asarray(x), stats.norm.cdf) > FALSE_ALARM


def test_only_nan_is_a_bad_traced_bernoulli_probability(key):
    draw = jax.jit(checkify.checkify(lambda p: rv.bernoulli(key, p, dtype=jnp.int8)[1]))
    error, x = draw(jnp.array([1.5, np.inf, -1, -np.inf]))
    assert (error.get(), x.tolist()) == (None, [1, 1, 0, 0])
    error, x = draw(jnp.array([np.nan, 1, 0, 0]))
    assert "p must be" in error.get()
    assert x.tolist() == [-128, 1, 0, 0]
    assert np.isnan(jax.jit(rv.log_prob.bernoulli)(1, 1.5))


@pytest.mark.parametrize(
    ("name", "others", "p", "only"),
    [
        ("bernoulli", {}, [ABOVE_ONE, BELOW_ZERO], [1, 0]),
        thorough("geometric", {}, [ABOVE_ONE], [1]),
        pytest.param("binomial", {"n": 7}, [ABOVE_ONE, BELOW_ZERO], [7, 0], marks=pytest.mark.slow),
    ],
)
def test_a_probability_just_past_an_end_is_that_end(key, name, others, p, only):
    def results(p):
        functions = (getattr(module, name) for module in (rv, rv.quantile, rv.log_prob, rv.cdf))
        draw, quantile, log_prob, cdf = (partial(f, p=p, **others) for f in functions)
        return draw(key)[1], quantile(0.3), log_prob(only), cdf(only)

    for run in (results, jax.jit(results)):
        np.testing.assert_array_equal(run(np.array(p)), [only, only, [0] * len(p), [1] * len(p)])


def test_how_far_past_an_end_a_probability_may_be(key):
    for sampler in (
        partial(rv.negative_binomial, n=2),
        partial(rv.relaxed_bernoulli, temperature=1),
    ):
        for p in (ABOVE_ONE, jnp.bfloat16(1 + 2**-7), 1 + 1e-12):
            jax.eval_shape(partial(sampler, key, p=p))
        with pytest.raises(ValueError, match="p must be within"):
            sampler(key, p=1.0001)
    # An end that the law leaves out stays out.
    for sampler, p in ((rv.geometric, BELOW_ZERO), (rv.logseries, ABOVE_ONE)):
        with pytest.raises(ValueError, match="p must be within"):
            sampler(key, p)
    for quantile in (rv.quantile.uniform, jax.jit(rv.quantile.uniform)):
        assert quantile(np.array([BELOW_ZERO, ABOVE_ONE])).tolist() == [0, 1]


@pytest.mark.thorough
def test_a_multinomial_cell_may_be_rounded_to_just_below_zero(key):
    def draw(p):
        return rv.multinomial(key, 5, p)[1]

    for run in (draw, jax.jit(draw)):
        assert run(np.array([1, BELOW_ZERO], np.float32)).tolist() == [5, 0]
    with pytest.raises(ValueError, match="p must be all >= 0"):
        draw([1e-9, -1e-10])


@pytest.mark.parametrize("method", ["gamma_poisson", thorough("inversion")])
def test_a_negative_binomial_near_its_poisson_limit(key, method):
    n = np.array([[1e6], [1e7], [1e8]])
    for x in rv.negative_binomial(key, n, n / (n + 0.5), (3, 20_000), method=method)[1]:
        assert fit(np.asarray(x), stats.poisson(0.5).cdf) > FALSE_ALARM


@pytest.mark.parametrize("method", [thorough("hybrid"), thorough("inversion")])
def test_rare_failures_of_a_binomial(key, method):
    q = np.array([[1e-7], [1e-9]])
    failures = 10**9 - np.asarray(rv.binomial(key, 10**9, 1 - q, (2, 20_000), method=method)[1])
    for x, mean in zip(failures, (100, 1), strict=True):
        assert fit(x, stats.poisson(mean).cdf) > FALSE_ALARM


def test_a_bernoulli_trial_resolves_a_rare_failure():
    states = states_that_give([2**64 - int(2**64 * q) for q in (0.99e-9, 1.01e-9)])
    assert jax.vmap(lambda s: rv.bernoulli(s, NEAR_ONE)[1])(states).tolist() == [False, True]
    assert rv.quantile.bernoulli([0.99e-9, 1.01e-9], NEAR_ONE).tolist() == [False, True]
    assert rv.log_prob.bernoulli(0, 1 - Fraction(1, 10**20)) == pytest.approx(np.log(1e-20))


@pytest.mark.parametrize(
    ("name", "parameters", "law", "k"),
    [
        ("bernoulli", (), stats.bernoulli, [0, 1]),
        ("geometric", (), stats.geom, [1, 2, 3]),
        thorough("binomial", (10**9,), stats.binom, 10**9 - np.array([0, 1, 2, 9])),
        thorough("negative_binomial", (1e9,), stats.nbinom, [0, 1, 2, 9]),
    ],
)
def test_masses_and_tails_keep_the_distance_of_p_from_one(name, parameters, law, k):
    given = k, *parameters, NEAR_ONE
    cdf = getattr(rv.cdf, name)
    np.testing.assert_allclose(getattr(rv.log_prob, name)(*given), law.logpmf(*given), 2e-5)
    np.testing.assert_allclose(cdf(*given), law.cdf(*given), 2e-5)
    np.testing.assert_allclose(cdf(*given, complement=True), law.sf(*given), 2e-5)


@pytest.mark.thorough
def test_a_logseries_with_p_near_one(key):
    k, p = [1, 1000, 10**8, 2 * 10**9], mp.mpf(NEAR_ONE)
    above = np.array([logseries.tails(own, p)[1] for own in k], float)
    np.testing.assert_allclose(rv.cdf.logseries(k, NEAR_ONE, complement=True), above, 2e-5)
    np.testing.assert_allclose(
        rv.log_prob.logseries(k, NEAR_ONE), stats.logser.logpmf(k, NEAR_ONE), 1e-6
    )
    assert_mean(rv.logseries(key, NEAR_ONE, 50_000)[1] > 10**8, above[2])


@pytest.mark.thorough
def test_a_relaxed_bernoulli_with_p_near_one():
    x = rv.quantile.relaxed_bernoulli(1e-9, NEAR_ONE, 1.0)
    assert x == pytest.approx(0.5, rel=1e-5)
    assert rv.cdf.relaxed_bernoulli(0.5, NEAR_ONE, 1.0) == pytest.approx(1e-9, rel=1e-5)


@pytest.mark.slow
def test_truncation_keeps_the_distance_of_p_from_one(key):
    x = rv.truncated(key, rv.negative_binomial, 1, np.inf, 20_000, n=1e9, p=NEAR_ONE)[1]
    assert_mean(x, 1 / -np.expm1(-1))
