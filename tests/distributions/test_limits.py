"""Parameters at their limits: a rate of 0, infinite degrees of freedom, and extreme scales."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from tests.marks import thorough
from tests.statistical import FALSE_ALARM, assert_mean, fit

INF = np.inf
slow = pytest.mark.slow


def test_a_death_process_stops_when_none_are_left(key):
    def survivors(key):
        def step(carry):
            key, time, alive = carry
            key, wait = rv.exponential(key, rate=alive)
            return key, time + wait, alive - (time + wait <= 3)

        return jax.lax.while_loop(lambda carry: carry[1] <= 3, step, (key, 0.0, 5))[2]

    assert_mean(jax.jit(jax.vmap(survivors))(rv.split(key, 20_000)), 5 * np.exp(-3))


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("exponential", {}),
        thorough("weibull", {"a": np.array([[0.01], [1], [3]])}),
        pytest.param("gamma", {"a": np.array([[0.01], [1], [3]])}, marks=slow),
        pytest.param("erlang", {"n": np.array([[1], [3]])}, marks=slow),
    ],
)
def test_a_rate_of_zero_is_an_endless_wait(name, shapes, key):
    def everything(rate):
        given = {"rate": rate, **shapes}
        return (
            getattr(rv, name)(key, **given)[1],
            getattr(rv.quantile, name)(np.array([0.3, 0]), **given),
            getattr(rv.log_prob, name)(np.array([2.0, 0]), **given),
            getattr(rv.cdf, name)(np.array([2.0, INF]), **given),
            getattr(rv.cdf, name)(np.array([2.0, 0]), **given, complement=True, log=True),
        )

    values, slopes = jax.jit(lambda rate: jax.jvp(everything, (rate,), (1.0,)))(0.0)
    for value, expected in zip(values, [INF, [INF, 0], -INF, [0, 1], 0], strict=True):
        np.testing.assert_array_equal(value, np.broadcast_to(expected, value.shape))
    assert not any(slope.any() for slope in slopes[:3])
    a = np.ravel(next(iter(shapes.values()), 1))
    hazard = np.where(a < 1, np.finfo(np.float32).max, 2 * (a == 1))
    np.testing.assert_allclose(slopes[3][..., 0].ravel(), hazard, 1e-6)
    np.testing.assert_allclose(slopes[4][..., 0].ravel(), -hazard, 1e-6)


def test_a_rate_of_zero_leaves_the_gradient_of_a_race_alone(key):
    def first(rates):
        return rv.exponential(key, (1000, 2), rate=rates)[1].min(axis=1).mean()

    value, gradient = jax.jit(jax.value_and_grad(first))(jnp.array([0.0, 2]))
    np.testing.assert_allclose(gradient, [0, -value / 2], 1e-5)


@pytest.mark.thorough
def test_t_with_infinite_degrees_is_normal(key):
    assert fit(rv.t(key, INF, 50_000, loc=1, scale=2)[1], stats.norm(1, 2).cdf) > FALSE_ALARM
    x = np.float32([0, 1e-3, -0.7, 3, -12, 1e4, -1e12])
    np.testing.assert_allclose(rv.log_prob.t(x, INF), stats.norm.logpdf(x), 1e-5)
    np.testing.assert_allclose(rv.cdf.t(x, INF, log=True), stats.norm.logcdf(x), 1e-5)


@slow
def test_the_quantile_and_gradients_of_t_with_infinite_degrees(key):
    u = np.float32([1e-30, 0.01, 0.5, 0.7])
    np.testing.assert_allclose(rv.quantile.t(u, INF), stats.norm.ppf(u), 1e-5)

    def total(df, scale):
        x = rv.t(key, df, 100, scale=scale)[1]
        return x.sum(), rv.log_prob.t(3.0, df, scale=scale)

    (draws, _), slopes = jax.jit(lambda *x: (total(*x), jax.jacrev(total, (0, 1))(*x)))(INF, 1.0)
    np.testing.assert_allclose(slopes, [[0, draws], [0, 8]], 1e-5)


@slow
def test_multivariate_t_with_infinite_degrees_is_normal(key):
    loc, scale = np.array([1.0, 2]), np.array([[4.0, 1], [1, 2]])
    x = np.asarray(rv.multivariate_t(key, INF, loc, scale, 50_000)[1])
    assert fit(x[:, 0], stats.norm(1, 2).cdf) > FALSE_ALARM
    x = np.concatenate([x[:20], [loc, loc + 1e-3, loc + 1e5]])
    expected = stats.multivariate_normal(loc, scale).logpdf(x)
    np.testing.assert_allclose(rv.log_prob.multivariate_t(x, INF, loc, scale), expected, 1e-5)


@slow
@pytest.mark.parametrize(
    ("degrees", "law"),
    [
        ((5.0, INF), stats.gamma(2.5, scale=0.4)),
        ((INF, 5.0), stats.invgamma(2.5, scale=2.5)),
        ((0.5, INF), stats.gamma(0.25, scale=4)),
    ],
)
def test_f_with_infinite_degrees(degrees, law, key):
    assert fit(rv.f(key, *degrees, 50_000)[1], law.cdf) > FALSE_ALARM
    x, u = np.float32([0.05, 0.9, 1, 3, 50]), np.float32([1e-3, 0.5, 0.9])
    np.testing.assert_allclose(rv.log_prob.f(x, *degrees), law.logpdf(x), 1e-5, 1e-5)
    np.testing.assert_allclose(rv.cdf.f(x, *degrees), law.cdf(x), 2e-5)
    np.testing.assert_allclose(rv.quantile.f(u, *degrees), law.ppf(u), 2e-5)


@slow
def test_f_with_both_degrees_infinite_is_one(key):
    assert (rv.f(key, INF, INF, 50_000)[1] == 1).all()
    assert rv.cdf.f(np.float32([0, 0.99, 1, 1.01, 9]), INF, INF).tolist() == [0, 0, 1, 1, 1]


@pytest.mark.thorough
def test_polya_gamma_with_no_trials_is_zero(key):
    def draw(z):
        return rv.polya_gamma(key, jnp.array([0.0, 2]), z)[1]

    x, slope = jax.jit(lambda z: jax.jvp(draw, (z,), (1.0,)))(1.5)
    assert x[0] == slope[0] == 0
    assert x[1] > 0 > slope[1]


@pytest.mark.thorough
@pytest.mark.parametrize(("df", "scale"), [(0.01, 1e-30), (0.01, 2e-38), (1e-3, 1e-37), (0.1, 1e9)])
def test_t_overflows_only_after_it_is_scaled(df, scale, key):
    bound = mp.mpf(float(np.finfo(np.float32).max)) / scale
    beyond = mp.betainc(df / 2, 0.5, 0, df / (df + bound**2), regularized=True)
    assert_mean(np.isinf(rv.t(key, df, 50_000, scale=scale)[1]), float(beyond))


@slow
@pytest.mark.parametrize("scale", [0, 1e-30, 1e30])
@pytest.mark.parametrize("name", ["weibull", "inverse_gamma", "gamma"])
def test_other_laws_leave_the_range_only_after_they_are_scaled(name, scale, key):
    x = np.asarray(getattr(rv, name)(key, 0.005, 50_000, scale=scale)[1])
    if not scale:
        assert not x.any()
        return
    limits = np.finfo(np.float32)
    low, high = float(limits.tiny) / scale, float(limits.max) / scale
    law = {"weibull": stats.weibull_min, "inverse_gamma": stats.invgamma, "gamma": stats.gamma}
    for count, chance in [
        ((x <= limits.tiny).sum(), law[name].cdf(low, 0.005)),
        (np.isinf(x).sum(), law[name].sf(high, 0.005)),
    ]:
        assert stats.binomtest(int(count), x.size, chance).pvalue > FALSE_ALARM
