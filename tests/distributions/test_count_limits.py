"""Parameters whose counts would overflow their dtype are refused."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrv as rv

# A sampler and P(X > k), as functions of the mean size, with the shares allowed in narrow and wide
LIGHT, HEAVY = (1e-6, 1e-6), (1e-3, 1 / 8)
MANY = 2**32 - 1
LAWS = {
    "poisson": (lambda m: {"lam": m}, stats.poisson.sf, LIGHT),
    "binomial": (
        lambda m: {"n": MANY, "p": min(m / MANY, 1)},
        lambda k, m: stats.binom.sf(k, MANY, m / MANY),
        LIGHT,
    ),
    "multinomial": (
        lambda m: {"n": min(int(1.5 * m), MANY), "p": [1, 2]},
        lambda k, m: stats.binom.sf(k, int(1.5 * m), 2 / 3),
        LIGHT,
    ),
    "geometric": (lambda m: {"p": 1 / m}, lambda k, m: stats.geom.sf(k, 1 / m), HEAVY),
    "negative_binomial": (
        lambda m: {"n": 3, "p": 3 / (3 + m)},
        lambda k, m: stats.nbinom.sf(k, 3, 3 / (3 + m)),
        HEAVY,
    ),
}


def is_accepted(sampler, **arguments):
    """The check comes before the draw, so a bad `out_sharding` ends the call with nothing run."""
    with pytest.raises((ValueError, TypeError), match=r"small enough for|out_sharding") as error:
        sampler(jax.random.key(0), **arguments, out_sharding="none")
    return error.type is TypeError


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "int32"])
@pytest.mark.parametrize("name", LAWS)
def test_overflow_is_rare_wherever_a_law_is_accepted(name, dtype):
    (parameters, above, shares), largest = LAWS[name], np.iinfo(dtype).max
    means = largest * np.r_[np.geomspace(0.02, 0.9, 40), 0.99, 0.9999, 1, 1.5]
    accepted = [m for m in means if is_accepted(getattr(rv, name), dtype=dtype, **parameters(m))]
    assert above(largest, max(accepted)) <= shares[dtype == "int32"]
    assert max(accepted) > largest * (0.5 if shares is LIGHT else 0.1)


@pytest.mark.parametrize(
    ("sampler", "dtype", "accepted", "refused"),
    [
        (rv.zipf, "int32", {"a": 1.1}, {"a": 1.09}),
        (rv.zipf, "int8", {"a": 2.5}, {"a": 2.0}),
        (rv.logseries, "int32", {"p": 1 - 2e-11}, {"p": 1 - 1e-11}),
        (rv.logseries, "int8", {"p": 0.95}, {"p": 0.98}),
        (partial(rv.binomial, p=1), "int8", {"n": 127}, {"n": 128}),
        (partial(rv.negative_binomial, p=1, counts="trials"), "int8", {"n": 127}, {"n": 128}),
        (
            partial(rv.hypergeometric, ngood=500, nbad=500),
            "int8",
            {"nsample": 150},
            {"nsample": 230},
        ),
        (
            partial(rv.multivariate_hypergeometric, colors=[10, 900]),
            "int8",
            {"nsample": 127},
            {"nsample": 130},
        ),
    ],
)
def test_where_the_limit_lies(sampler, dtype, accepted, refused):
    assert is_accepted(sampler, dtype=dtype, **accepted)
    assert not is_accepted(sampler, dtype=dtype, **refused)


def test_a_mean_too_large_is_loud_and_a_wider_dtype_holds_it(key):
    with pytest.raises(ValueError, match=r"poisson: .*int32.*wider dtype.*lam=3000000000"):
        rv.poisson(key, 3e9)
    x = jax.jit(lambda lam: rv.poisson(key, lam)[1])(jnp.array([3e9, 3e38, 0]))
    assert x.tolist() == [-(2**31), -(2**31), 0]
    assert is_accepted(rv.poisson, lam=3e9, dtype="uint32")
    assert np.isfinite(rv.log_prob.poisson(3e9, 3e9))


def test_a_quantile_is_refused_only_where_it_overflows():
    assert rv.quantile.geometric(0.01, 1e-10) == pytest.approx(stats.geom.ppf(0.01, 1e-10), 1e-6)
    with pytest.raises(ValueError, match=r"quantile\.geometric: .*int32.*u=0\.5"):
        rv.quantile.geometric(0.5, 1e-10)
    assert jax.jit(rv.quantile.geometric)(0.5, 1e-10) == -(2**31)
