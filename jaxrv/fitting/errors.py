"""What each cell adds to the u-error, and what they come to together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.fitting.cells import Cells, Survey, is_edge
from jaxrv.fitting.floats import is_indivisible, spacing

# Independent errors in the masses walk randomly. This many of their root sum of squares,
# which itself is 1.4 deviations, exceeds the walk's furthest point 997 times in 1,000.
_WALK = 1.3


class Errors(NamedTuple):
    """In units of u. A cell that is one float wide has only `rounding`."""

    inverse: jax.Array
    quadrature: jax.Array
    rounding: jax.Array  # the mass of half a step between floats

    @staticmethod
    def of(cells: Cells, found: Survey, mass: jax.Array) -> "Errors":
        is_single = is_indivisible(cells.left, cells.right)
        furthest = jnp.maximum(jnp.abs(cells.left), jnp.abs(cells.right))
        step = jnp.minimum(spacing(furthest, furthest) / cells.width / found.mean, 1)
        return Errors(
            jnp.where(is_single, 0, mass * found.inverse.error),
            jnp.where(is_single, 0, mass * found.quadrature_error),
            jnp.where(is_edge(cells, found.logs), mass, mass * step / 2),
        )


def accumulated(sum_of_squares: jax.Array) -> jax.Array:
    """The largest error that errors in the masses leave in their running sum."""
    return _WALK * jnp.sqrt(sum_of_squares)


def floor_error(found: Survey, mass: jax.Array) -> jax.Array:
    """What no refinement removes, by cell: a huge log density is a staircase, flat on top."""
    eps = np.finfo(mass.dtype).eps
    step = jnp.where(mass > 0, jnp.abs(found.top) * eps, 0)
    return mass * (eps + step * jnp.sqrt(step) / 16)
