"""Sentinels: the values, such as NaN, that a result holds where no true draw exists."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.arguments.markers import validity_marker
from jaxrv.arguments.shapes import Shape


def sentinel(dtype: np.dtype) -> Any:
    """NaN, the lowest signed integer, the highest unsigned integer, or False."""
    if jnp.issubdtype(dtype, jnp.inexact):
        return dtype.type(np.nan)
    if jnp.issubdtype(dtype, jnp.signedinteger):
        return dtype.type(jnp.iinfo(dtype).min)
    if jnp.issubdtype(dtype, jnp.unsignedinteger):
        return dtype.type(jnp.iinfo(dtype).max)
    return False


def shows_sentinel(dtype: np.dtype) -> bool:
    """Whether a dtype's sentinel can be told from a true draw. A narrow or unsigned one cannot."""
    is_wide_integer = jnp.issubdtype(dtype, jnp.signedinteger) and dtype.itemsize >= 4
    return is_wide_integer or jnp.issubdtype(dtype, jnp.inexact)


def is_sentinel(x: jax.Array) -> jax.Array:
    """Where x is a sentinel. It is always false in a dtype that cannot show one."""
    if not shows_sentinel(x.dtype):
        return jnp.zeros(x.shape, bool)
    return jnp.isnan(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x == sentinel(x.dtype)


def mask_invalid(valid: Any, samples: jax.Array) -> jax.Array:
    """Return the samples, with the sentinel wherever `valid` is false."""
    return jnp.where(validity_marker(valid), samples, sentinel(samples.dtype))


def combine_masks(valid: Any, other: Any) -> Any:
    """Combine two masks from `read_parameters`, of which either may be None."""
    return other if valid is None else valid if other is None else valid & other


def mask_invalid_elements(valid: Any, shape: Shape, samples: Any) -> Any:
    """Put sentinels in each invalid element of a pytree of samples. None means all are valid."""
    if valid is None:
        return samples
    return jax.tree.map(
        lambda x: mask_invalid(over_event_axes(jnp.broadcast_to(valid, shape), x), x), samples
    )


def over_event_axes(mask: jax.Array, samples: jax.Array) -> jax.Array:
    """Add axes to a mask of elements, so that it broadcasts over the samples' event axes."""
    return mask.reshape(mask.shape + (1,) * (samples.ndim - mask.ndim))
