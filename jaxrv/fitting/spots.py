"""Probing a log density around its landmarks, for the point near each that stands out most."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.numerics.largest import index_of_largest
from jaxrv.xla import fusion

# The probes reach this fraction of a landmark's size on each side of it. The searches that use
# them see a mode that is wider.
_REACH = 2.0**-5
# Logarithms further below the highest probe's are raised to that level, so that none is -inf.
_DEEPEST = 64


class Spots(NamedTuple):
    """For each landmark, the probe that is highest above the chord through the outermost two."""

    points: jax.Array
    logs: jax.Array  # the log density there
    width: jax.Array  # the distance across the probes around it that are nearly as high


def find_spots(
    log_density: Callable[[jax.Array], jax.Array],
    places: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
) -> Spots:
    """The spots near `places`, whose rows are points. `log_density` maps such rows to numbers."""
    dtype = places.dtype
    steps = np.geomspace(np.finfo(dtype).eps, _REACH, 2 * dtype.itemsize)
    offsets = np.concatenate([-steps[::-1], [0], steps]).astype(dtype)
    places = jnp.where(jnp.abs(places) < np.finfo(dtype).max / 4, places, 0)[:, None]
    points = jnp.clip(places + offsets[None, :, None] * places, lower, upper)
    logs = log_density(points.reshape(-1, points.shape[-1])).reshape(points.shape[:2])
    logs = jnp.where(logs < np.inf, logs, -np.inf)
    # Otherwise XLA would compute the density anew for each reduction.
    return fusion.isolate(lambda: _pick(points, logs, offsets / (2 * _REACH) + 0.5))


def _pick(points: jax.Array, logs: jax.Array, t: np.ndarray) -> Spots:
    """The arrays have a row for each landmark, along which t runs from 0 to 1."""
    level = jnp.fmax(logs - logs.max(axis=1, keepdims=True), -_DEEPEST)
    heights = level - (level[:, :1] + t[None] * (level[:, -1:] - level[:, :1]))
    best, height = index_of_largest(heights, 1)[:, None], heights.max(axis=1, keepdims=True)
    index = np.arange(len(t), dtype=np.int32)[None]
    is_low = heights < height - jnp.minimum(height / 2, 1)
    first = jnp.where(is_low & (index < best), index + 1, 0).max(axis=1, keepdims=True)
    last = jnp.where(is_low & (index > best), index - 1, len(t) - 1).min(axis=1, keepdims=True)
    found = jnp.take_along_axis(points, jnp.concatenate([best, first, last], 1)[..., None], axis=1)
    width = jnp.abs(found[:, 2] - found[:, 1]).max(axis=1)
    return Spots(found[:, 0], jnp.take_along_axis(logs, best, axis=1)[:, 0], width)
