"""Parameters that jaxrv's samplers refuse, but for which `jax.random` returns a value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrv.arguments.dtypes import REAL, working_dtype
from jaxrv.xla.loops import largest_over_vmap


def as_float(x: Any) -> jax.Array:
    """A parameter as float32, or as float64 if it is that already or is a 64-bit integer."""
    return jnp.asarray(x, float if jnp.result_type(x).itemsize == 8 else jnp.float32)


def near_limits(x: Any, dtype: Any) -> jax.Array:
    """A positive parameter, with 0 and inf moved to the nearest values that a sampler accepts.

    There, the distribution cannot be told from its limit. `dtype` is that of the draws.
    """
    x = as_float(x).astype(working_dtype(dtype, REAL))
    limits = jnp.finfo(x.dtype)
    return jnp.where(abs(x) < limits.tiny, limits.tiny, jnp.where(x == jnp.inf, limits.max, x))


def at_least_zero(x: Any) -> jax.Array:
    """Probabilities, some of which rounding may have made negative."""
    return jnp.maximum(as_float(x), 0)


def rarely(is_odd: jax.Array, replacement: Callable[[], jax.Array], x: jax.Array) -> jax.Array:
    """`where(is_odd, replacement(), x)`, with a replacement that runs only if it is needed."""
    return lax.cond(
        largest_over_vmap(is_odd.any()),
        lambda: jnp.where(is_odd, replacement().astype(x.dtype), x),
        lambda: x,
    )
