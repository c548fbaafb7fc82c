"""Several reductions over the cells at once.

A fit's time, to compile and to run, goes with its number of kernels. XLA on CPU makes
three of a plain reduction and six of a running sum, but one of a reduction of several arrays.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def _reduce(
    combine: Callable[..., jax.Array], start: float, arrays: Sequence[jax.Array]
) -> list[jax.Array]:
    starts = [np.array(start, array.dtype) for array in arrays]
    return lax.reduce(list(arrays), starts, lambda x, y: list(map(combine, x, y)), (0,))


def maxima(*arrays: jax.Array) -> list[jax.Array]:
    return _reduce(lax.max, -np.inf, arrays)


def totals(*arrays: jax.Array) -> list[jax.Array]:
    return _reduce(lax.add, 0, arrays)


def running_sums(*arrays: jax.Array) -> jax.Array:
    return jnp.cumsum(jnp.stack(arrays), axis=1, dtype=arrays[0].dtype)


def among(is_chosen: jax.Array, x: jax.Array) -> jax.Array:
    """x with -inf in place of the elements that a maximum should pass over."""
    return jnp.where(is_chosen, x, -np.inf)
