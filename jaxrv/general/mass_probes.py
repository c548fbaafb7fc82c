"""Where a probability mass function has mass that its running sum gives no sign of.

Rounded masses can sum to 1 before a far point is reached, or hide the lack of those below the
start. So the function is tried around its landmarks, and at growing distances on each side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv.fitting.landmarks import choose, joined

_MAX_LANDMARKS = 1024
# A landmark is tried at these offsets from itself, and at these fractions of itself away.
_OFFSETS = (-1, 0, 1)
_FRACTIONS = (-(2.0**-4), -(2.0**-8), 2.0**-8, 2.0**-4)
# The numbers of points that are tried above the start, and below it.
_ABOVE, _BELOW = 1024, 256
# A smaller mass is zero in the fixed point in which masses are summed.
_SMALLEST_MASS = 2.0**-63


class Probes(NamedTuple):
    """Distances from the start, as int32, and the mass seen beyond reach. Each is 0 for none."""

    named: jax.Array  # to the furthest mass above it that is beside a landmark
    possible: jax.Array  # past any mass that was seen above it, and well past every landmark
    below: jax.Array  # past the furthest mass below it, but at most half of `max_terms`
    mass_above: jax.Array  # the largest mass beside a landmark that `max_terms` does not reach
    mass_below: jax.Array  # likewise, further down than `below` may go


def probe_masses(
    masses: Callable[[jax.Array], jax.Array], landmarks: list[Any], start: jax.Array, max_terms: int
) -> Probes:
    """`masses` maps a vector of integers, which have the dtype of `start`."""
    dtype, limits = start.dtype, np.iinfo(start.dtype)
    places = choose([x.ravel() for x in landmarks], _MAX_LANDMARKS, lambda x: _rounded(x, dtype))
    shifts: list[Any] = [
        *_OFFSETS,
        *((places.astype(float) * part).astype(dtype) for part in _FRACTIONS),
    ]
    named = jnp.concatenate([places + shift for shift in shifts])
    steps = np.concatenate([_spread(_ABOVE, max_terms - 1), -_spread(_BELOW, max_terms // 2)])
    blind = start + steps.astype(dtype)
    blind = jnp.where((blind < start) == (steps < 0), blind, start)  # Leave out those that wrap.
    k = joined([named, blind])
    mass, is_named = masses(k), np.arange(len(k)) < len(named)

    is_below = k < start
    distance = (jnp.maximum(k, start) - jnp.minimum(k, start)).astype(f"uint{limits.bits}")
    is_near = distance <= jnp.where(is_below, max_terms // 2, max_terms - 1).astype(distance.dtype)
    distance = jnp.where(is_near, distance, 0).astype(np.int32)
    has_mass = (mass >= _SMALLEST_MASS) & (mass < np.inf)

    def largest(x: jax.Array, where: Any) -> jax.Array:
        return jnp.where(where, x, 0).max()

    lowest = largest(distance, is_below & has_mass & (mass <= 1))
    doubled = distance + jnp.minimum(distance, max_terms - distance)
    is_stray = is_named & has_mass & ~is_near
    return Probes(
        named=largest(distance, ~is_below & has_mass & is_named),
        possible=largest(doubled, ~is_below & (has_mass | is_named)),
        below=jnp.minimum(lowest + lowest // 8, max_terms // 2),
        mass_above=largest(mass, is_stray & ~is_below),
        mass_below=largest(mass, is_stray & is_below),
    )


def _spread(count: int, last: int) -> np.ndarray:
    """Increasing integers up to `last`, which are consecutive at first and then geometric."""
    geometric = np.geomspace(1, max(last, 1), count).astype(np.int64)
    return np.minimum(np.maximum(geometric, np.arange(1, count + 1)), last)


def _rounded(x: Any, dtype: np.dtype) -> jax.Array:
    """The nearest integers, or 0 for a number that the dtype cannot hold."""
    if jnp.issubdtype(x.dtype, jnp.integer):
        return lax.convert_element_type(x, dtype)
    xp: Any = np if isinstance(x, np.ndarray) else jnp  # A literal keeps all its digits.
    return jnp.asarray(
        xp.where(abs(x) < 2.0 ** (8 * dtype.itemsize - 1) - 1, x, 0).round().astype(dtype)
    )
