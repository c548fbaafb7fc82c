"""The hyperexponential distribution, which is a mixture with a gradient in its weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrv as rv
from tests.compiling import quick_jit
from tests.statistical import FALSE_ALARM, assert_mean, fit

N = 100_000


@pytest.mark.thorough
def test_the_gradient_is_unbiased_in_weights_and_rates(key):
    weights, rates = np.array([1.0, 2.0, 0.5]), np.array([1.0, 3.0, 0.2])
    tiled = [np.tile(x, (N, 1)) for x in (weights, rates)]
    total = jax.jit(lambda *both: rv.hyperexponential(key, *both)[1].sum())
    in_weights, in_rates = jax.device_get(jax.jit(jax.grad(total, (0, 1)))(*tiled))
    mean = np.average(1 / rates, weights=weights)
    for i in range(3):
        assert_mean(in_weights[:, i], (1 / rates[i] - mean) / weights.sum())
        assert_mean(in_rates[:, i], -weights[i] / weights.sum() / rates[i] ** 2)


@pytest.mark.thorough
def test_a_rate_of_zero_is_a_wait_that_never_ends(key):
    weights, rates = np.float32([1, 3]), np.float32([0, 2])

    @quick_jit
    def everything(rates):
        def draws(rates):
            x = rv.hyperexponential(key, weights, rates, N)[1]
            return jnp.exp(-x).mean(), x

        def law(rates):
            own = 1.0, weights, rates
            return jnp.stack([rv.cdf.hyperexponential(*own), rv.log_prob.hyperexponential(*own)])

        given = {"weights": weights, "rates": rates, "shape": (2, N)}
        return (
            jax.grad(draws, has_aux=True)(rates),
            (law(rates), jax.jacrev(law)(rates)[:, 0]),
            rv.quantile.hyperexponential(np.array([0.375, 0.8]), weights, rates),
            rv.truncated(key, rv.hyperexponential, [[1], [1e3]], [[np.inf], [2e3]], **given)[1],
        )

    (gradient, x), (values, slopes), quantiles, (endless, bounded) = everything(rates)
    assert_mean(np.isinf(x), 0.25)
    assert gradient[1] == pytest.approx(0.75 / 9, rel=0.02)
    np.testing.assert_allclose(values, [-0.75 * np.expm1(-2), np.log(1.5) - 2], 1e-5)
    np.testing.assert_allclose(slopes, [0.25, np.exp(2) / 6], 1e-5)
    np.testing.assert_allclose(quantiles, [np.log(2) / 2, np.inf], 1e-5)
    assert_mean(np.isinf(endless), 1 / (1 + 3 * np.exp(-2)))
    assert_mean(bounded - 1e3, 0.5)


@pytest.mark.thorough
def test_many_components_and_many_bounds(key):
    weights, rates = np.random.default_rng(0).uniform(0.2, 3, (2, 1001)).astype(np.float32)
    x, lower = np.float32([1e-3, 1, 30]), np.linspace(0, 9, 5000, dtype=np.float32)

    def survival(x):
        return np.average(np.exp(-np.float64(x)[:, None] * rates), 1, weights)

    def tails(rates):
        own = rv.cdf.hyperexponential(x, weights, rates, complement=True)
        return own.sum(), own

    gradient, actual = quick_jit(jax.grad(tails, has_aux=True))(rates)
    np.testing.assert_allclose(actual, survival(x), 2e-6)
    expected = -weights / weights.sum() * (x @ np.exp(-np.float64(x)[:, None] * rates))
    np.testing.assert_allclose(gradient, expected, 1e-5)
    draws = rv.truncated(key, rv.hyperexponential, lower, np.inf, weights=weights, rates=rates)[1]
    assert fit(survival(draws) / survival(lower), lambda u: u) > FALSE_ALARM


def _truncated(x, **mixture):
    return rv.truncated(jax.random.key(0), rv.hyperexponential, x, x + 1, **mixture)[1]


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(rv.cdf.hyperexponential, id="cdf", marks=pytest.mark.thorough),
        pytest.param(rv.log_prob.hyperexponential, id="log_prob", marks=pytest.mark.slow),
        pytest.param(rv.quantile.hyperexponential, id="quantile", marks=pytest.mark.slow),
        pytest.param(_truncated, id="truncated", marks=pytest.mark.slow),
        pytest.param(
            lambda x, **own: rv.hyperexponential(jax.random.key(0), **own, shape=x.shape)[1],
            id="draws",
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_shared_components_take_no_memory_for_each_point(function):
    def total(x, weights, rates):
        return function(x, weights=weights, rates=rates).sum()

    x, row = (jax.ShapeDtypeStruct((size,), np.float32) for size in (10**6, 1000))
    program = quick_jit(jax.value_and_grad(total, (0, 1, 2))).lower(x, row, row).compile()
    # One term for each point and component would take 4e9 bytes.
    assert program.memory_analysis().temp_size_in_bytes < 2e8
