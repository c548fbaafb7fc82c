"""Random orders, and subsets in random order."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv.engines.stream import Stream
from jaxrv.methods.elementwise import elementwise


def random_order(stream: Stream, axis: int) -> jax.Array:
    """A permutation of the indices along `axis`, for each place on the others.

    It is one sort, on the words of a stream of one slot. An engine's 64-bit words do not repeat
    within a call, short of an LCG's period, so there are no ties to bias it.
    """
    low, high = (jnp.moveaxis(limb, axis, -1) for limb in elementwise(lambda u: u.word, stream))
    index = lax.broadcasted_iota(np.int32, low.shape, low.ndim - 1)
    return jnp.moveaxis(lax.sort((high, low, index), is_stable=False, num_keys=2)[2], -1, axis)


def first_distinct(draws: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The first `count` different values of a vector, in order, and whether there were so many."""
    values, places = lax.sort((draws, lax.iota(np.int32, len(draws))), is_stable=False, num_keys=2)
    is_first = jnp.concatenate([jnp.ones(1, bool), values[1:] != values[:-1]])
    kept = jnp.sort(jnp.where(is_first, places, len(draws)), stable=False)[:count]
    return draws.at[kept].get(mode="clip"), is_first.sum() >= count
