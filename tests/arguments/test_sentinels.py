"""The sentinel that stands in a result where a traced parameter is invalid."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrv as rv
from tests.compiling import quick_jit
from tests.marks import thorough


@pytest.mark.parametrize(
    ("sampler", "values", "sentinel"),
    [
        thorough(rv.poisson, [np.nan, np.inf], -(2**31)),
        thorough(lambda key, lam: rv.poisson(key, lam, dtype=jnp.uint8), [-1.0], 255),
        thorough(lambda key, n: rv.binomial(key, n, 0.5), [2.5], -(2**31)),
        (rv.gamma, [-1.0, 1e-40], np.nan),
        (rv.geometric, [0.0], -(2**31)),
        (rv.bernoulli, [np.nan], False),
    ],
    ids=["poisson", "unsigned", "binomial", "gamma", "geometric", "bernoulli"],
)
def test_a_bad_value_raises_or_if_traced_gives_the_sentinel(key, sampler, values, sentinel):
    traced = quick_jit(sampler)
    for value in values:
        with pytest.raises(ValueError, match="must be"):
            sampler(key, value)
        np.testing.assert_array_equal(traced(key, value)[1], sentinel)
