"""Real programs run unchanged inside `patch()`, draw through jaxrv, and reach known answers."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from benchmarks import programs
from benchmarks.programs import COUNTS, RATE, SHAPE, WEIGHTS
from jaxrv import random
from jaxrv.random import bridging
from tests.statistical import FALSE_ALARM, assert_mean, fit

pytestmark = pytest.mark.thorough


@pytest.fixture
def nnx():
    """Flax's `nnx`, imported before any patch. It lags behind the newest JAX."""
    try:
        from flax import nnx
    except (ImportError, AttributeError) as error:
        pytest.skip(f"flax.nnx does not import with this JAX: {error}")
    return nnx


@pytest.fixture
def patched(monkeypatch, key):
    """Runs a program in the patch. It returns the result, and the samplers that jaxrv drew."""
    drawn, draw = set(), bridging._draw_with_jaxrv

    def recording(bridge, *arguments):
        samples = draw(bridge, *arguments)
        drawn.add(bridge.function.__name__)
        return samples

    monkeypatch.setattr(bridging, "_draw_with_jaxrv", recording)
    bridging._compiled.cache_clear()

    def run(build):
        with random.patch():
            return build()(key), drawn

    return run


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype int64")  # PyMC asks for it.
@pytest.mark.parametrize("build", [programs.numpyro_predictive, programs.pymc_prior])
def test_prior_draws_are_gamma_and_negative_binomial(build, patched):
    draws, drawn = patched(build)
    assert drawn == {"gamma", "poisson"}
    assert fit(draws["rate"], stats.gamma(SHAPE, scale=1 / RATE).cdf) > FALSE_ALARM
    assert fit(draws["count"], stats.nbinom(SHAPE, RATE / (1 + RATE)).cdf) > FALSE_ALARM


def test_svi_finds_the_conjugate_posterior(patched):
    params, drawn = patched(programs.numpyro_svi)
    assert "gamma" in drawn
    assert np.median(np.exp(params["a"]) / (SHAPE + COUNTS)) == pytest.approx(1, abs=0.1)
    means = np.exp(params["a"] - params["b"])
    np.testing.assert_allclose(means, (SHAPE + COUNTS) / (RATE + 1), rtol=0.2)


def test_nuts_finds_the_conjugate_posterior(patched):
    rates, drawn = patched(programs.numpyro_nuts)
    assert {"normal", "bernoulli"} <= drawn
    levels = stats.gamma.cdf(rates[::5], SHAPE + COUNTS[:10], scale=1 / (RATE + 1))
    assert stats.kstest(levels.ravel(), "uniform").pvalue > FALSE_ALARM


def test_blackjax_samples_a_normal(patched):
    import blackjax  # noqa: F401  It imports `normal` by name, and here does so before the patch.

    positions, drawn = patched(programs.blackjax_hmc)
    assert {"normal", "bernoulli"} <= drawn
    assert_mean(positions[100::10], 3)
    assert_mean((positions[100::10] - 3) ** 2, 1)


def test_flax_learns_the_weights_that_dropout_shrinks(patched):
    (first, last), drawn = patched(programs.flax_dropout)
    assert drawn == {"truncated_normal", "bernoulli"}
    assert 0 < abs(first).max() < 2 * 0.25 / stats.truncnorm(-2, 2).std()
    # Dropout acts as a ridge penalty, which here multiplies each weight by the chance of keeping.
    np.testing.assert_allclose(last, 0.75 * WEIGHTS, atol=0.03)


def test_nnx_drops_out_by_jaxrvs_mask(nnx):
    with random.patch():
        kept = nnx.Dropout(0.5, rngs=nnx.Rngs(0))(jnp.ones(1000), rngs=nnx.Rngs(1)) > 0
    np.testing.assert_array_equal(kept, random.bernoulli(nnx.Rngs(1).dropout(), 0.5, (1000,)))


def test_the_methods_of_nnx_rngs_draw_through_jaxrv(nnx):
    with random.patch():
        x = nnx.Rngs(0).poisson(1e8, (100_000,))
    assert_mean((np.asarray(x, float) - 1e8) ** 2, 1e8)


def test_optax_adds_jaxrvs_noise_in_bfloat16(key):
    import optax

    noisy, zeros = optax.add_noise(1.0, 0.0, key), jnp.zeros(100_000, jnp.bfloat16)
    with random.patch():
        noise = np.asarray(noisy.update(zeros, noisy.init(zeros))[0], float)
    assert len(np.unique(noise)) > 2000  # JAX's normal has 128 values.
    assert_mean(noise**2, 1)
