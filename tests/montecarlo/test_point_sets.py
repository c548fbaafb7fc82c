"""What Sobol points, Latin hypercubes and antithetic pairs have in common."""

from functools import cache

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import stats

import jaxrv as rv
from jaxrv import antithetic, latin_hypercube, sobol
from tests.states import plain_lcg, state_data
from tests.statistical import FALSE_ALARM, assert_mean, chi_square, independence

every_design = pytest.mark.parametrize("design", [sobol, latin_hypercube, antithetic])
every_engine = pytest.mark.parametrize(
    "engine", ["key", pytest.param("lcg", marks=pytest.mark.slow)]
)


@cache
def replicates(design, engine, n, dim, count):
    """`count` independent point sets, in an array of shape (count, n, dim)."""
    state = jax.random.key(0) if engine == "key" else rv.lcg(0)
    draw = jax.vmap(lambda state: design(state, n, dim)[1])
    return np.asarray(draw(rv.split(state, count)), float)


@pytest.mark.thorough
def test_a_longer_draw_begins_with_the_shorter(key):
    for design, longer in ((sobol, (1024, 1200)), (antithetic, (300, 2))):
        u = np.asarray(design(key, *longer)[1])
        np.testing.assert_array_equal(design(key, 3, 2)[1], u[:3, :2])


@every_design
@every_engine
def test_every_point_is_uniform_on_the_cube(design, engine):
    u = replicates(design, engine, 3, 2, 20_000)
    for x, y in u.transpose(1, 2, 0):
        for z in (x, y, x * 1024 % 1):
            assert stats.kstest(z, "uniform").pvalue > FALSE_ALARM
        assert independence(x, y) > FALSE_ALARM


@every_engine
def test_every_pair_of_orders_is_equally_likely(engine):
    u = replicates(latin_hypercube, engine, 3, 2, 20_000)
    counts = np.unique(np.floor(3 * u), axis=0, return_counts=True)[1]
    assert chi_square(counts, np.full(36, len(u) / 36)) > FALSE_ALARM
    assert independence(3 * u[:, 0, 0] % 1, 3 * u[:, 1, 0] % 1) > FALSE_ALARM


@pytest.mark.parametrize("design", [sobol, latin_hypercube])
@pytest.mark.parametrize("dtype", ["bfloat16", pytest.param("float16", marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_narrow_floats_are_inside_and_unbiased(design, dtype, key):
    u = np.asarray(design(key, 2**13, 1, dtype)[1])
    assert u.dtype == dtype
    u = u.astype(float)
    assert 0 < u.min() < u.max() < 1
    assert abs(u.mean() - 0.5) < 2.0**-13


@pytest.mark.parametrize(("design", "gain"), [(sobol, 50), (latin_hypercube, 3), (antithetic, 2)])
@pytest.mark.thorough
def test_the_error_is_below_plain_monte_carlos(design, gain):
    values = np.exp(replicates(design, "key", 1024, 3, 100).mean(axis=-1))
    exact = (3 * np.expm1(1 / 3)) ** 3
    std = np.sqrt((1.5 * np.expm1(2 / 3)) ** 3 - exact**2)

    def gain_at(n):
        return std / np.sqrt(n * np.mean((values[:, :n].mean(axis=1) - exact) ** 2))

    assert_mean(values.mean(axis=1), exact)
    assert gain_at(1024) > gain
    assert design is not sobol or gain_at(1024) > 4 * gain_at(16)


PINNED = {
    sobol: ([0.38344193, 0.15517505, 0.83763409], [0.32812583, 0.27497664, 0.92929232]),
    latin_hypercube: ([0.77778119, 0.65122741, 0.26725289], [0.90872234, 0.19353646, 0.35781285]),
    antithetic: ([0.79731411, 0.20419985, 0.20268589], [0.87812418, 0.72616702, 0.12187582]),
}


@every_design
def test_pinned_values(design, state):
    u = np.ravel(design(plain_lcg(0) if isinstance(state, rv.LCG) else state, 3, 2)[1])
    np.testing.assert_allclose(u[:3], PINNED[design][isinstance(state, rv.LCG)], rtol=1e-6)


@every_design
@pytest.mark.slow
def test_scan(design):
    state = rv.lcg(0)
    next_state, u = design(state, 3, 2)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        last, scanned = jax.lax.scan(lambda state, _: design(state, 3, 2), state, length=2)
    next_state, second = design(next_state, 3, 2)
    np.testing.assert_array_equal(scanned, np.stack([u, second]))
    np.testing.assert_array_equal(state_data(last), state_data(next_state))
    assert np.all(np.asarray(u) != np.asarray(second))


@pytest.mark.slow
@every_design
def test_sharding_and_vmap(design, key):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
    keys, sharding = rv.split(key, 4), NamedSharding(mesh, P("x"))
    u = design(keys[3], 200, 2, out_sharding=sharding)[1]
    assert u.sharding.is_equivalent_to(sharding, 2)
    mapped = jax.vmap(lambda state: design(state, 200, 2)[1])
    shards = jax.jit(jax.shard_map(mapped, mesh=mesh, in_specs=P("x"), out_specs=P("x")))(keys)
    np.testing.assert_array_equal(np.asarray(shards)[3], u)


@every_design
def test_empty_draws_and_bad_arguments(design, key):
    for shape in ((0, 2), (2, 0)):
        assert design(key, *shape)[1].shape == shape
    for arguments, error, message in [
        ((0, 4, 2), TypeError, "key or an LCG"),
        ((key, (4, 2), 2), TypeError, "n must be one int"),
        ((key, 4, 2.0), TypeError, "dim must be one int"),
        ((key, -1, 2), ValueError, "n must be >= 0"),
        ((key, 4, 2, int), ValueError, "floating-point"),
    ]:
        with pytest.raises(error, match=f"{design.__name__}: .*{message}"):
            design(*arguments)
    with pytest.raises(TypeError, match="static"):
        jax.jit(design)(key, 4, 2)


def test_limits(key):
    with pytest.raises(ValueError, match="dim must be <= 21201"):
        sobol(key, 4, 21202)
    with pytest.raises(ValueError, match="n must be <= 4294967296"):
        sobol(key, 2**32 + 1, 1)
    with pytest.raises(ValueError, match=r"2\^23 in float32.*float64"):
        latin_hypercube(key, 2**23 + 1, 1)
