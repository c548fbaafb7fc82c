"""Timestamps, durations and reused buffers, as people pass them."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import checkify
from scipy import stats

import jaxrv as rv

NOW = 1_700_000_000


@pytest.mark.parametrize(
    "value",
    [
        np.timedelta64(5, "m"),
        np.datetime64("2024-01-01"),
        datetime.timedelta(minutes=5),
        [1.5, np.timedelta64(5, "m")],
        pd.Series(pd.to_timedelta([1, 2], "min")),
        pd.Series(pd.to_datetime([1, 2], unit="s", utc=True)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_durations_and_dates_are_refused(value, key):
    for call in (
        lambda: rv.exponential(key, scale=value),
        lambda: rv.normal(key, loc=value),
        lambda: rv.binomial(key, value, 0.5),
        lambda: rv.cdf.exponential(value),
    ):
        with pytest.raises(TypeError, match="duration or a date"):
            call()


@pytest.mark.parametrize(
    ("low", "high"),
    [
        (NOW, NOW + 60),
        (NOW, NOW + 128),
        (NOW + 0.0, NOW + 200.0),
        (1, 1 + 1e-9),
        ([0, NOW], NOW + 9),
        (NOW + 86400 * np.arange(400), NOW + 86400 * np.arange(400) + 60),
        ([0] * 400 + [NOW], [1] * 400 + [NOW + 60]),
    ],
)
def test_bounds_that_rounding_distorts_are_refused(low, high, key):
    for call in (
        lambda: rv.uniform(key, minval=low, maxval=high),
        lambda: rv.triangular(key, low, low, high),
        lambda: rv.quantile.uniform(0.5, low, high),
    ):
        with pytest.raises(ValueError, match="rounding"):
            call()


def test_bounds_that_a_narrow_dtype_merges_are_refused(key):
    with pytest.raises(ValueError, match="rounding to bfloat16"):
        rv.uniform(key, 4, jnp.bfloat16, minval=1000, maxval=1001)


@pytest.mark.parametrize(
    ("size", "dtype"), [(1, jnp.float32), (1e9, jnp.float32), (1, jnp.bfloat16)]
)
def test_a_few_close_pairs_in_random_bounds_are_accepted(size, dtype, key):
    low, high = np.sort(np.random.default_rng(0).random((2, 1000)), axis=0) * size
    low[0], high[0] = size / 3, size / 3 * (1 + 1e-9)
    x = np.asarray(rv.uniform(key, dtype=dtype, minval=low, maxval=high)[1], float)
    np.testing.assert_allclose(x, np.clip(x, low, high), float(jnp.finfo(dtype).eps))


def test_fine_strata_are_accepted(key):
    edges = np.linspace(0, 1, 10**6 + 1)
    x = rv.uniform(key, minval=edges[:-1], maxval=edges[1:])[1]
    assert abs(x - edges[:-1]).max() < 1.1e-6


def test_traced_integer_bounds_that_rounding_distorts_give_nan(key):
    def draw(low, high):
        return rv.uniform(key, minval=low, maxval=high)[1]

    low, high = np.array([NOW, NOW, 3, NOW]), np.array([NOW + 60, NOW + 86400, 4, NOW])
    error, x = jax.jit(checkify.checkify(draw))(low, high)
    assert np.isnan(x).tolist() == [True, False, False, False]
    assert "rounding" in error.get()


def test_a_large_point_is_measured_from_its_location_before_it_is_rounded():
    one = stats.norm.cdf(1)
    np.testing.assert_allclose(rv.cdf.normal(2**24 + 1, 2.0**24), one, 1e-6)
    np.testing.assert_allclose(rv.cdf.normal(NOW + 7.5, NOW + 4.5, 3), one, 1e-6)
    np.testing.assert_allclose(rv.cdf.uniform(NOW + 15, NOW, NOW + 60), 0.25, 1e-6)
    above = rv.cdf.truncated_normal(NOW + 1, NOW, np.inf, loc=NOW)
    np.testing.assert_allclose(above, 2 * one - 1, 1e-6)
    x, loc = np.array([2**24 + 1, -NOW, 5]), np.array([2**24 + 1, -NOW - 1, 4])
    np.testing.assert_allclose(jax.jit(rv.cdf.normal)(x, loc), [0.5, one, one], 1e-6)
    assert jax.jit(jax.grad(rv.log_prob.normal, 1))(2**24 + 3, 2.0**24) == 3


def test_a_buffer_may_be_refilled_as_soon_as_a_call_returns(key):
    size = 2**18
    memory = np.zeros(size + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4  # JAX reads a buffer in place only if it is aligned.
    buffer, draws = memory[start : start + size], []
    for value in range(6):
        buffer[:] = value
        key, x = rv.normal(key, loc=buffer, scale=0.0)
        draws.append(x)
    assert [np.unique(x).tolist() for x in draws] == [[value] for value in range(6)]
