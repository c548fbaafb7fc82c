"""The floats as an ordered set, which bisection exhausts in a bounded number of steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def bit_pattern(x: jax.Array) -> jax.Array:
    """The bits of a float as a signed integer, which rises with a positive x."""
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def _subnormal_count(dtype: Any) -> int:
    return 2 ** np.finfo(dtype).nmant - 1


def rank(x: jax.Array) -> jax.Array:
    """The place of x among the floats, counted from 0. XLA reads subnormals as 0, so they are."""
    size = jnp.maximum(bit_pattern(jnp.abs(x)) - _subnormal_count(x.dtype), 0)
    return jnp.where(x < 0, -size, size)


def unrank(place: jax.Array) -> jax.Array:
    """The float at this place."""
    dtype = np.dtype(f"float{8 * place.dtype.itemsize}")
    bits = jnp.where(place == 0, 0, jnp.abs(place) + _subnormal_count(dtype))
    size = lax.bitcast_convert_type(bits, dtype)
    return jnp.where(place < 0, -size, size)


def halfway(low: jax.Array, high: jax.Array) -> jax.Array:
    """The mean of two places, rounded down, without overflow."""
    return (low & high) + ((low ^ high) >> 1)


def split_exponent(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Floats m in [1, 2) and e with x = m 2^e, for x > 0. It is a leaner `jnp.frexp`."""
    info, bits = np.finfo(x.dtype), bit_pattern(x)
    exponent = (bits >> info.nmant) - (info.maxexp - 1)
    fraction = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    return fraction, exponent.astype(x.dtype)


def finest(dtype: Any) -> float:
    """The narrowest cell: the distances between its nodes are still normal numbers."""
    return float(np.finfo(dtype).tiny) * 2**10


def spacing(left: jax.Array, right: jax.Array) -> jax.Array:
    """The smallest step that a fit takes between these two points."""
    size = jnp.minimum(jnp.abs(left), jnp.abs(right))
    above = lax.bitcast_convert_type(bit_pattern(size) + 1, size.dtype)
    return jnp.maximum(above - size, finest(size.dtype))


def is_indivisible(left: jax.Array, right: jax.Array) -> jax.Array:
    return right - left < 2 * spacing(left, right)
