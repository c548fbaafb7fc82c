"""The draws' derivative in a parameter that moves mass between modes is right, or NaN."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import stats

import jaxrv as rv
from tests.compiling import quick_jit
from tests.marks import thorough

pytestmark = pytest.mark.usefixtures("strict_ranks")

N = 100_000


def from_density(weight, loc, scale):
    def log_density(x):
        far = jnp.log(weight) + norm.logpdf(x, loc, scale)
        return jnp.logaddexp(jnp.log1p(-weight) + norm.logpdf(x), far)

    return rv.fit_quantile(log_density)


def from_cdf(weight, loc, scale):
    return rv.quantile_from_cdf(
        lambda x: (1 - weight) * norm.cdf(x) + weight * norm.cdf(x, loc, scale)
    )


@functools.cache
def jacobian(make, mode):
    """The derivatives of the draws' mean, their variance, and one quantile."""

    def statistics(parameters):
        q = make(*parameters)
        x = rv.inversion(jax.random.key(0), q, N)[1]
        return jnp.stack([x.mean(), x.var(), q(0.3)])

    return quick_jit(mode(statistics))


EACH_WAY = pytest.mark.parametrize(
    ("make", "mode"),
    [(from_cdf, jax.jacrev), thorough(from_cdf, jax.jacfwd), thorough(from_density, jax.jacrev)],
)


@EACH_WAY
@pytest.mark.parametrize(("weight", "loc"), [(0.5, 20), (0.5, 12), (0.01, 1e4), (1e-4, 20)])
def test_only_the_weight_of_a_distant_component_is_refused(make, mode, weight, loc):
    mean, variance, quantile = jacobian(make, mode)(np.float32([weight, loc, 1]))
    assert np.isnan([mean[0], variance[0]]).all()
    np.testing.assert_allclose(mean[1:], [weight, 0], atol=5 * np.sqrt(weight / N))
    u = 0.3 / (1 - weight)
    in_weight = u / (1 - weight) / stats.norm.pdf(stats.norm.ppf(u))
    np.testing.assert_allclose(quantile, [in_weight, 0, 0], 1e-3, 1e-3)


@EACH_WAY
@pytest.mark.parametrize("loc", [1, 3, 6])
def test_the_weight_of_a_close_component_is_right(make, mode, loc):
    x = np.linspace(-8, loc + 8, 10_000)
    flux, density = stats.norm.cdf(x) - stats.norm.cdf(x, loc), stats.norm.pdf([x, x - loc]).mean(0)
    variance = np.sum(flux**2 / density) * (x[1] - x[0]) - loc**2
    found = jacobian(make, mode)(np.float32([0.5, loc, 1]))[0, 0]
    assert found == pytest.approx(loc, abs=5 * np.sqrt(variance / N) + 1e-3)


@pytest.mark.thorough
def test_grad_round_vmap_judges_each_example_and_each_element(key):
    def mean(parameters):
        def cdf(x):
            return (1 - parameters[0]) * norm.cdf(x) + parameters[0] * norm.cdf(x, parameters[1])

        return rv.inversion(key, rv.quantile_from_cdf(cdf), N)[1].mean()

    found = quick_jit(jax.grad(lambda x: jax.vmap(mean)(x).sum()))(
        np.float32([[0.5, 2], [0.5, 20]])
    )
    np.testing.assert_allclose(found, [[2, 0.5], [np.nan, 0.5]], atol=0.02)


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def forward_only(x):
    return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 1 * c[1]), (0, x))[1]


@pytest.mark.slow
@pytest.mark.parametrize(("wrap", "mode"), [(reverse_only, jax.grad), (forward_only, jax.jacfwd)])
def test_a_density_needs_only_the_mode_that_is_asked_for(key, wrap, mode):
    def mean(loc):
        q = rv.fit_quantile(lambda x: jnp.logaddexp(-x * x / 2, -(wrap(x - loc) ** 2) / 2))
        return rv.inversion(key, q, N)[1].mean()

    assert quick_jit(mode(mean))(20.0) == pytest.approx(0.5, abs=0.01)


@pytest.mark.thorough
def test_an_eager_gradient_in_python_numbers(key):
    def mean(weight, loc):
        return rv.inversion(key, from_cdf(weight, loc, 1.0), N)[1].mean()

    assert jax.grad(mean, 1)(0.5, 20.0) == pytest.approx(0.5, abs=0.01)
    with pytest.raises(TypeError, match="across a valley"):
        jax.grad(mean, (0, 1))(0.5, 20.0)
