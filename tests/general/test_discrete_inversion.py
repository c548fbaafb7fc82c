"""`rv.discrete_inversion`."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import jaxrv as rv
from tests.compiling import quick_jit
from tests.general.repeats import slow_with_lcg
from tests.states import states_that_give
from tests.statistical import FALSE_ALARM, assert_mean, fit

N = 100_000
SENTINEL = np.iinfo(np.int32).min


@slow_with_lcg
def test_matches_the_quantile_of_the_same_uniform(state):
    @jax.jit
    def draw(lam):
        return rv.discrete_inversion(state, partial(jstats.poisson.pmf, mu=lam), N)[1]

    u = np.asarray(rv.uniform(state, N)[1], np.float64)
    assert (np.asarray(draw(4.0)) == stats.poisson.ppf(u, 4)).mean() > 0.9999
    assert fit(draw(3000.0), stats.poisson(3000).cdf) > FALSE_ALARM


@pytest.mark.thorough
def test_a_heavy_tail(key):
    def pmf(k):
        return 1 / (k * (k + 1.0))

    assert fit(rv.discrete_inversion(key, pmf, N, start=1)[1], lambda k: k / (k + 1)) > FALSE_ALARM
    x = quick_jit(lambda: rv.discrete_inversion(key, pmf, N, start=1, max_terms=500)[1])()
    assert_mean(np.asarray(x) == SENTINEL, 1 / 501)


@pytest.mark.thorough
def test_extreme_words_stay_in_a_support_with_gaps():
    def pmf(k):
        return jnp.where(k == -2, 0.7, 0) + jnp.where(k == 5000, 0.3, 0) + (k == 5001) * 2.0**-55

    states = states_that_give([0, 2**63, 2**64 - 2**20, 2**64 - 1])
    x = quick_jit(jax.vmap(lambda state: rv.discrete_inversion(state, pmf, start=-5)[1]))(states)
    assert x.tolist() == [-2, -2, 5000, 5001]


@pytest.mark.thorough
def test_a_formula_may_overflow_after_its_sum_is_complete(key):
    def pmf(k):
        return math.exp(-6) * 6.0**k / jax.scipy.special.factorial(k)

    assert fit(rv.discrete_inversion(key, pmf, N)[1], stats.poisson(6).cdf) > FALSE_ALARM


@pytest.mark.thorough
def test_invalid_masses_are_reported(key):
    def draw(first, ratio):
        return rv.discrete_inversion(key, lambda k: first * ratio**k, 9, max_terms=5000)[1]

    with pytest.raises(ValueError, match=r"add up to 1 .* total=0\.5"):
        draw(0.25, 0.5)
    firsts = jnp.array([0.5, 0.25, 0.6, 0.5, 0, np.nan, 0.9])
    x = quick_jit(jax.vmap(draw))(firsts, jnp.array([0.5, 0.5, 0.5, 1, 1, 0.5, -0.1]))
    assert (np.asarray(x) == SENTINEL).mean(axis=1).tolist() == [0, 1, 1, 1, 1, 1, 1]


@pytest.mark.parametrize(
    "pmf",
    [lambda k: 1 / ((k + 1) * (k + 2)), lambda k: jnp.array([0.5, 0.5, 1e-9])[k]],
    ids=["overflow", "clamped index"],
)
@pytest.mark.thorough
def test_common_mistakes_in_a_formula_are_reported(key, pmf):
    assert quick_jit(lambda: rv.discrete_inversion(key, pmf, max_terms=2**17)[1])() == SENTINEL


@pytest.mark.thorough
@slow_with_lcg
def test_a_vector_of_weights(state):
    x = rv.discrete_inversion(state, [[0, 3, 0, 1], [1e-60, 0, 0, 0]], (N, 2), start=-1)[1]
    x = np.asarray(x)
    assert set(x[:, 0].tolist()) == {0, 2}
    assert_mean(x[:, 0] == 2, 0.25)
    assert (x[:, 1] == -1).all()
    assert rv.discrete_inversion(state, [0, 1, 0], (), jnp.int8, start=126)[1] == 127
    with pytest.raises(ValueError, match="overflow"):
        rv.discrete_inversion(state, [0, 0, 1], (), jnp.int8, start=126)


def with_atom(weight, at, lam):
    weight, at, lam = jnp.float32(weight), jnp.int32(at), jnp.float32(lam)  # One loop serves all.
    return lambda k: (1 - weight) * jstats.poisson.pmf(k, lam) + weight * (k == at)


def discretised(loc, scale):
    return partial(jstats.norm.pdf, loc=jnp.float32(loc), scale=jnp.float32(scale))


@pytest.mark.parametrize(
    ("weight", "at", "lam"), [(2e-4, 500_000, 3000), (8e-6, 500_000, 3), (2e-4, -500, 3)]
)
def test_a_distant_atom_is_drawn(key, weight, at, lam):
    x = rv.discrete_inversion(key, with_atom(weight, at, lam), 10**6)[1]
    count = int((np.asarray(x) == at).sum())
    assert count > 0
    assert stats.binomtest(count, 10**6, weight).pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    ("at", "lam", "reason"),
    [(123_456_789, 3000, "max_terms"), (-(10**8), 3, "max_terms"), (-500, 3000, "below start")],
)
def test_an_atom_that_cannot_be_drawn_is_reported(key, at, lam, reason):
    with pytest.raises(ValueError, match=reason):
        rv.discrete_inversion(key, with_atom(2e-4, at, lam), 10**6)


@pytest.mark.thorough
@pytest.mark.parametrize(("loc", "scale"), [(7, 3), (0, 3), (-5000, 3), (2500, 1000)])
def test_the_default_start_goes_down_to_the_mass(key, loc, scale):
    k = np.arange(loc - 10 * scale, loc + 10 * scale)
    exact = stats.rv_discrete(values=(k, stats.norm.pdf(k, loc, scale)))
    x = np.asarray(rv.discrete_inversion(key, discretised(loc, scale), N)[1])
    u = np.asarray(rv.uniform(key, N)[1], np.float64)
    assert (x == k[np.searchsorted(exact.cdf(k), u)]).mean() > 0.999


@pytest.mark.thorough
def test_a_function_that_sums_to_1_from_the_start_stays_there(key):
    total = stats.norm.pdf(np.arange(100), 7, 3).sum()
    x = rv.discrete_inversion(key, lambda k: jstats.norm.pdf(k, 7, 3) / total, N)[1]
    assert x.min() == 0


@pytest.mark.thorough
def test_a_zero_truncated_law_keeps_its_start_though_its_sum_is_rounded(key):
    @jax.jit
    def least(p):
        def pmf(k):
            return jstats.binom.pmf(k, 100, p) / (1 - (1 - p) ** 100)

        return rv.discrete_inversion(key, pmf, 4, start=1)[1].min()

    assert all(least(p) >= 1 for p in np.linspace(0.05, 0.15, 41))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "reason"), [({"start": 0}, "below start"), ({"dtype": np.uint8}, "overflow uint8")]
)
def test_negative_mass_that_the_arguments_exclude_is_reported(key, options, reason):
    with pytest.raises(ValueError, match=reason):
        rv.discrete_inversion(key, discretised(7, 3), N, **options)


@pytest.mark.thorough
def test_an_estimator_refuses_a_gradient_through_the_draws(key):
    def mean(a):
        sampler = partial(rv.discrete_inversion, pmf=lambda k: (1 - a) * a**k)
        return rv.transform(key, sampler, lambda k: 1.0 * k, 8)[1].mean()

    with pytest.raises(TypeError, match="biased"):
        jax.eval_shape(jax.grad(mean), 0.5)
