"""Rounding to a float dtype without leaving an interval."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxrv.numerics.derivatives import differentiate_as
from jaxrv.numerics.float_bits import adjacent_float
from jaxrv.numerics.safe_arithmetic import confine


def round_within(x: jax.Array, dtype: np.dtype, lowest: ArrayLike, highest: ArrayLike) -> jax.Array:
    """Round x to the nearest value of `dtype` in [lowest, highest], keeping its derivative.

    If the interval holds no value of `dtype`, x is rounded as usual. An x beyond the range of
    `dtype` still becomes infinite, since a pile of draws at the largest float would go unnoticed.
    """
    if x.dtype == dtype:
        return x
    low, high = lax.stop_gradient([jnp.asarray(bound, x.dtype) for bound in (lowest, highest)])
    low, high = _to_grid(jnp.ceil, low, dtype), _to_grid(jnp.floor, high, dtype)
    low, high = (jnp.broadcast_to(bound, x.shape) for bound in (low, high))
    return jnp.where(low <= high, confine(x, low, high), x).astype(dtype)


def round_inside(x: jax.Array, dtype: np.dtype, lowest: ArrayLike, highest: ArrayLike) -> jax.Array:
    """`round_strictly_within`, keeping the derivative. It keeps a draw off the ends of its support.

    A draw that underflowed to an end at 0 has no derivative. What it had is below the smallest
    float, and a density's slope there is so near the largest that their product could be NaN.
    """
    fixed, low, high = lax.stop_gradient([jnp.asarray(y, x.dtype) for y in (x, lowest, highest)])
    inside = _strictly_within(fixed, dtype, low, high)
    has_underflowed = (abs(fixed) < np.finfo(x.dtype).tiny) & (inside != 0)
    return differentiate_as(inside, jnp.where(has_underflowed, 0, x)).astype(dtype)


def round_strictly_within(
    x: jax.Array, dtype: np.dtype, lowest: jax.Array, highest: jax.Array
) -> jax.Array:
    """Round x to the nearest value of `dtype` in the open interval (lowest, highest).

    If the interval holds none, the result is a bound that `dtype` holds, or else `lowest`, rounded.
    Unlike `round_within`, this has work to do even when x already has that dtype, so it is made
    cheap enough for every uniform draw. It has no useful derivative.
    """
    return _strictly_within(x, dtype, lowest.astype(x.dtype), highest.astype(x.dtype)).astype(dtype)


def nearest(x: jax.Array, dtype: np.dtype) -> jax.Array:
    """The value of `dtype` nearest to x, still in the dtype of x and with no derivative.

    It does not overflow where `dtype` would. Converting to `dtype` and back would not do, since XLA
    drops such a pair of conversions on a GPU.

    Workaround `dropped_rounding`, needed by jax on a GPU, though no CPU has shown it.
    """
    x, own, limits = lax.stop_gradient(x), np.finfo(x.dtype), jnp.finfo(dtype)
    if limits.nmant >= own.nmant:
        return x
    rounded = lax.reduce_precision(x, own.nexp, limits.nmant)
    if float(limits.tiny) <= own.tiny:
        return rounded
    spacing = float(limits.smallest_subnormal)
    return jnp.where(abs(x) < float(limits.tiny), jnp.round(x * (1 / spacing)) * spacing, rounded)


def adds_up_to_one(x: jax.Array) -> jax.Array:
    """Whether the entries along the last axis sum to 1, within 1e-4 or a narrow float's rounding.

    The values show whether they were bfloat16 or float16, even if they have been widened since.
    """
    error = abs(lax.stop_gradient(x).sum(axis=-1) - 1)
    is_near = error <= 1e-4
    for dtype in map(np.dtype, (jnp.float16, jnp.bfloat16)):
        limits = jnp.finfo(dtype)
        slack = float(limits.eps) + x.shape[-1] * float(limits.smallest_subnormal)
        is_near |= (error <= slack) & (nearest(x, dtype) == x).all(axis=-1)
    return is_near


def _to_grid(to_integer: Callable[..., jax.Array], x: jax.Array, dtype: np.dtype) -> jax.Array:
    """Round x to a multiple of the spacing of `dtype` at x, in the direction of `to_integer`."""
    limits = jnp.finfo(dtype)
    exponent = jnp.frexp(jnp.maximum(abs(x), float(limits.tiny)))[1] - 1 - limits.nmant
    return jnp.ldexp(to_integer(jnp.ldexp(x, -exponent)), exponent)


def _strictly_within(x: jax.Array, dtype: np.dtype, low: jax.Array, high: jax.Array) -> jax.Array:
    """`round_strictly_within`, still in the dtype of x."""
    low, high = jnp.broadcast_arrays(low, high)
    first, last = _next_above(low, dtype), -_next_above(-high, dtype)
    only_high = (nearest(low, dtype) != low) & (nearest(high, dtype) == high)
    end = jnp.where(only_high, high, nearest(low, dtype))
    first, last = (jnp.where(first > last, end, bound) for bound in (first, last))
    first, last = (jnp.broadcast_to(bound, x.shape) for bound in (first, last))
    return jnp.clip(nearest(x, dtype), first, last)


def _next_above(bound: jax.Array, dtype: np.dtype) -> jax.Array:
    """The first value of `dtype` above `bound`, skipping any that XLA would flush to zero."""
    near, own, limits = nearest(bound, dtype), np.finfo(bound.dtype), jnp.finfo(dtype)
    stride = np.dtype(f"int{own.bits}").type(2 ** max(own.nmant - limits.nmant, 0))
    # Above a negative number, the next float has a smaller magnitude.
    following = adjacent_float(near, jnp.where(near < 0, -stride, stride))
    tiny = max(float(limits.tiny), float(own.tiny))
    least = max(float(limits.smallest_subnormal), float(own.tiny))
    following = jnp.where((near >= -tiny) & (near < tiny), near + least, following)
    is_beyond = abs(near) > min(float(limits.max), float(own.max))
    return jnp.where((near > bound) | is_beyond, near, following)
