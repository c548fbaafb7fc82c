"""Draws on four CPU devices equal those on one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxrv as rv
from tests.catalogue import CASES, LARGE, every_sampler, in_depth
from tests.tools import assert_same_draws, quick_jit


def mesh_of(axis_type):
    return jax.make_mesh((4,), ("x",), axis_types=(axis_type,))


@pytest.mark.slow
@every_sampler
def test_out_sharding(case, key):
    sharding = NamedSharding(mesh_of(AxisType.Auto), P("x"))
    x = case(key, 1200, out_sharding=sharding)[1]
    assert x.sharding.is_equivalent_to(sharding, x.ndim)
    assert_same_draws(x, case(key, 1200)[1])


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_out_sharding_as_a_partition_spec(axis_type, key):
    expected = rv.gamma(key, 0.5, 1200)[1]
    with jax.set_mesh(mesh_of(axis_type)):
        x = rv.gamma(key, 0.5, 1200, out_sharding=P("x"))[1]
    assert x.sharding.spec == P("x")
    assert_same_draws(x, expected)


def test_sharded_parameters(key):
    a = np.linspace(0.5, 4, 1200, dtype=np.float32)
    sharded = jax.device_put(a, NamedSharding(mesh_of(AxisType.Auto), P("x")))
    assert_same_draws(jax.jit(rv.gamma)(key, sharded)[1], rv.gamma(key, a)[1])


def in_shard_map(function, *arguments):
    def one(*shards):
        return function(*(shard[0] for shard in shards))[None]

    mesh = mesh_of(AxisType.Auto)
    return quick_jit(jax.shard_map(one, mesh=mesh, in_specs=P("x"), out_specs=P("x")))(*arguments)


@in_depth(CASES)
def test_inside_shard_map(case, key):
    keys = rv.split(key, 4)
    expected = np.stack([case(own, LARGE)[1] for own in keys])
    assert_same_draws(in_shard_map(lambda own: case(own, LARGE)[1], keys), expected)


def test_inside_shard_map_with_one_state_and_varying_parameters():
    state, a = rv.lcg(0), jnp.array([0.5, 1, 2, 30])

    def draw(a):
        table = rv.alias_table(jnp.stack([a, 1, 2]))
        draws = rv.beta(state, a, 2, 300), rv.poisson(state, a, 300), rv.alias(state, table, 300)
        return sum(x for _, x in draws)

    assert_same_draws(in_shard_map(draw, a), jax.jit(jax.vmap(draw))(a))
