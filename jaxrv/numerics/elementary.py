"""Small floating-point tools."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike


def is_single(x: Any) -> bool:
    """Whether an array is float32, which needs shorter series than float64."""
    return bool(x.dtype == jnp.float32)


def polynomial(coefficients: Sequence[Any], x: jax.Array) -> jax.Array:
    """Horner's rule, constant term first."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return jnp.asarray(total)


@jax.custom_jvp
def confine(x: jax.Array, lowest: ArrayLike, highest: ArrayLike) -> jax.Array:
    """Clip away a rounding error, leaving the derivative as it was."""
    return jnp.clip(x, lowest, highest)


confine.defjvp(lambda primals, tangents: (confine(*primals), tangents[0]))


def trailing_zeros(word: jax.Array) -> jax.Array:
    """The index of the lowest set bit; the word's width if there is none."""
    return lax.population_count((word - 1) & ~word)
