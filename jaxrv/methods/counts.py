"""The two algorithms behind the Poisson and binomial samplers.

Inversion serves a mean below SMALL_MEAN and transformed rejection the rest, so
the cost of a draw is bounded.
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp

from jaxrv.arguments.dtypes import canonical
from jaxrv.engines.uniform import Uniform
from jaxrv.numerics import fusion

SMALL_MEAN = 10

# With a mean below 10, the mass from 52 up is under 2^-64, the smallest uniform.
_TERMS = 52


def invert_small_mean(
    u: Uniform, mass_at_zero: jax.Array, mass_ratio: Callable[[int], jax.Array]
) -> jax.Array:
    """The quantile of a count whose masses obey p[k] = p[k - 1] * mass_ratio(k).

    Each tail is summed from its own end, which keeps its relative precision.
    """
    tail, is_upper = u.probability()
    masses = [mass_at_zero]
    for k in range(1, _TERMS):
        masses.append(masses[-1] * mass_ratio(k))
    # The median is at most SMALL_MEAN, so the lower half needs only those terms.
    from_below = _count(tail > mass for mass in accumulate(masses[:SMALL_MEAN]))
    from_above = _count(tail < mass for mass in accumulate(reversed(masses[1:])))
    return jnp.where(is_upper, from_above, from_below).astype(tail.dtype)


def _count(flags: Any) -> Any:
    return sum(flag.astype(jnp.int32) for flag in flags)


def hat(deviation: Any, p: Any) -> tuple[Any, Any, Any]:
    """Hörmann's (1993) BTRS constants a and b, and the bound on the mass over the hat.

    With p = 0 they serve the Poisson law too. His own Poisson constants (PTRS) are
    tighter, but their hat dips up to 0.6% below the mass. His bound has the mass at
    the mode as a factor; the normal density's peak is cheaper and also high enough.
    """
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    return a, b, (2.83 + 5.1 / b) / math.sqrt(2 * math.pi)


def propose_offset(
    u: Uniform,
    v: Uniform,
    fraction: jax.Array,
    variance: jax.Array,
    p: Any,
    scaled_log_mass: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
) -> tuple[jax.Array, jax.Array]:
    """Propose a count, as its offset from the whole part of a mean that ends in `fraction`.

    The offset stays small enough for a float however large the count is.
    `scaled_log_mass(offset)` gives log(sqrt(2 pi variance) mass), and whether
    the count is possible.
    """
    deviation = fusion.sqrt(variance)
    a, b, bound = hat(deviation, p)
    tail, is_upper = u.probability()
    distance = (2 * a / tail + b) * (0.5 - tail)
    offset = jnp.floor(jnp.where(is_upper, distance, -distance) + (fraction + 0.5))
    log_mass, possible = scaled_log_mass(offset)
    height = bound * deviation * math.sqrt(2 * math.pi)
    # Cleared of fractions and strict, so that an underflow on both sides rejects.
    square = tail * tail
    return offset, possible & (v.value() * square * height < (a + b * square) * jnp.exp(log_mass))


def add_offset(whole: jax.Array, offset: jax.Array) -> jax.Array:
    """An unsigned count plus a float offset, saturating. A NaN offset counts as 0."""
    size = jnp.abs(jnp.where(jnp.isnan(offset), 0, offset)).astype(whole.dtype)
    return jnp.where(offset < 0, whole - size, whole + jnp.minimum(size, ~whole))


def count_dtype() -> Any:
    """The widest unsigned type, in which counts are formed before they saturate."""
    return canonical(jnp.uint64)
