"""`rv.inversion`."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrv as rv
from tests.compiling import quick_jit
from tests.general.rejection_tools import assert_rounds_within_domain
from tests.general.repeats import both_half_dtypes
from tests.marks import thorough
from tests.precision import assert_same_draws
from tests.states import states_that_give
from tests.statistical import FALSE_ALARM, assert_mean, fit

N = 100_000


def test_a_cube_root_and_its_square(state):
    _, x = rv.inversion(state, jnp.cbrt, N)
    assert fit(x, lambda x: x**3) > FALSE_ALARM
    assert_same_draws(x, np.cbrt(rv.uniform(state, N)[1]))
    _, y = rv.transform(state, partial(rv.inversion, quantile=jnp.cbrt), jnp.square, N)
    assert fit(y, lambda y: y**1.5) > FALSE_ALARM


@pytest.mark.thorough
def test_the_extreme_uniforms_reach_further_with_complement():
    def draw(quantile):
        states = states_that_give([0, 2**64 - 1])
        return np.asarray(jax.jit(jax.vmap(lambda state: rv.inversion(state, quantile)[1]))(states))

    assert_same_draws(draw(lambda u: -jnp.log1p(-u))[1], np.float32(24 * math.log(2)))
    far = draw(partial(rv.quantile.laplace, scale=1 / math.log(2)))
    assert_same_draws(far, np.float32([-63, 63]))


def test_gradient_and_discrete_results(key):
    def draw(scale):
        return rv.inversion(key, lambda u: -scale * jnp.log(u), 5)[1]

    assert_same_draws(*quick_jit(lambda: (jax.jacfwd(draw)(2.0), draw(1.0)))())
    hits = rv.inversion(key, lambda u: u > 0.6, N, jnp.int8)[1]
    assert hits.dtype == np.int8
    assert_mean(hits, 0.4)


@pytest.mark.thorough
def test_array_parameters_set_the_shape_and_get_uniforms_of_their_own(key):
    x = rv.inversion(key, partial(jax.jit(rv.quantile.normal), loc=np.zeros(4)))[1]
    assert_same_draws(x, rv.normal(key, 4)[1])


def test_a_function_that_is_not_elementwise_is_refused(key):
    with pytest.raises(ValueError, match="elementwise"):
        jax.eval_shape(lambda: rv.inversion(key, jnp.sum, 3))


@both_half_dtypes
@pytest.mark.parametrize(
    "make_quantile",
    [
        lambda: rv.fit_quantile(lambda x: -x * x, (-0.3, 0.3)),
        lambda: rv.quantile_from_cdf(lambda x: x + 0.5, (-0.3, 0.3)),
    ],
    ids=["fit_quantile", "quantile_from_cdf"],
)
@pytest.mark.thorough
def test_rounded_samples_stay_in_a_fitted_domain(make_quantile, dtype, key):
    assert_rounds_within_domain(rv.inversion(key, make_quantile(), 50_000, dtype)[1], dtype)


def test_a_cast_keeps_a_sentinel(key):
    def draw(quantile, dtype):
        return np.asarray(
            quick_jit(lambda a: rv.inversion(key, partial(quantile, a), 4, dtype))(-1.0)[1]
        )

    lowest = np.iinfo(np.int32).min
    assert (draw(lambda a, u: u * jnp.sqrt(a), np.int32) == lowest).all()
    assert (draw(lambda a, u: (1 + u) * a * 3e9, np.int32) == lowest).all()
    assert np.isnan(draw(lambda a, u: rv.quantile.geometric(u, a), np.float32)).all()


@pytest.mark.parametrize(("value", "dtype"), [(np.nan, bool), (np.nan, np.uint8), (300, np.int8)])
def test_an_eager_cast_that_would_falsify_a_quantile_raises(key, value, dtype):
    with pytest.raises(ValueError, match=r"no NaN or sentinel.*overflow"):
        rv.inversion(key, lambda u: jnp.full(u.shape, value), 4, dtype)


DRAWS_NEAR = {
    "inversion": lambda key, at: rv.inversion(key, lambda u: jnp.sort(u) / 8 + at, at.shape),
    "quantile_from_cdf": lambda key, at: rv.inversion(
        key, rv.quantile_from_cdf(lambda x: jnp.mean(8 * (x - at))), 64
    ),
    "discrete_inversion": lambda key, at: rv.discrete_inversion(key, lambda k: jnp.mean(k == at)),
}


@pytest.mark.parametrize("name", ["inversion", *map(thorough, list(DRAWS_NEAR)[1:])])
def test_a_buffer_may_be_refilled_once_a_call_has_returned(key, name):
    memory = np.zeros(2**12 + 16, np.float32)
    buffer = memory[-memory.ctypes.data % 64 // 4 :][: 2**12]  # JAX shares only aligned memory.
    results = []
    for buffer[:] in range(4):
        results.append(DRAWS_NEAR[name](key, buffer)[1])
    buffer[:] = 9
    assert [round(float(x.mean())) for x in results] == [0, 1, 2, 3]
