"""`rv.convolution`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from tests.compiling import quick_jit
from tests.general.repeats import slow_with_lcg
from tests.precision import assert_same_draws
from tests.statistical import FALSE_ALARM, fit

N = 100_000
SENTINEL = np.iinfo(np.int32).min


@slow_with_lcg
def test_erlang_and_binomial(state):
    n = np.array([1, 3, 40])[:, None]
    x = np.asarray(rv.convolution(state, rv.exponential, n, (3, 30_000))[1])
    assert min(fit(x[i], stats.gamma(n[i, 0]).cdf) for i in range(3)) > FALSE_ALARM
    k = rv.convolution(state, partial(rv.bernoulli, p=0.3), 20, N)[1]
    assert k.dtype == np.int32
    assert fit(k, stats.binom(20, 0.3).cdf) > FALSE_ALARM


@pytest.mark.thorough
def test_a_traced_count_gives_the_same_sum(key):
    def draw(n):
        return rv.convolution(key, rv.normal, n)[1]

    x = np.asarray(quick_jit(draw)(np.int32([0, 5, 5000, -1, 2**20 + 1])))
    assert_same_draws(x[:3], np.asarray(draw([0, 5, 5000, 0, 0]))[:3])
    assert x[0] == 0
    assert np.isnan(x[3:]).all()


@pytest.mark.thorough
def test_memory_does_not_grow_in_reverse_mode(key):
    def memory(n):
        def total(scale):
            return rv.convolution(key, partial(rv.exponential, scale=scale), n, 4096)[1].sum()

        return jax.jit(jax.value_and_grad(total)).lower(1.0).compile().memory_analysis()

    assert memory(10**6).temp_size_in_bytes < 32 * 4 * 4096


@pytest.mark.thorough
def test_a_long_sum_does_not_drift(key):
    def tenths(state, shape):
        return state, jnp.full(shape, 0.1)

    np.testing.assert_allclose(rv.convolution(key, tenths, 10**5, 1024)[1], 1e4, rtol=2e-7)


@pytest.mark.thorough
def test_saturated_terms_stay_so_and_integers_keep_sentinels(key):
    def terms(state, shape):
        return state, jnp.broadcast_to(jnp.array([7, 2**31 - 1, SENTINEL]), shape)

    assert rv.convolution(key, terms, 10, 3)[1].tolist() == [70, 2**31 - 1, SENTINEL]
