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
    """Constant term first. Estrin's scheme has a shorter chain of dependence than Horner's."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0])


@jax.custom_jvp
def confine(x: jax.Array, lowest: ArrayLike, highest: ArrayLike) -> jax.Array:
    """Clip away a rounding error, leaving the derivative as it was."""
    return jnp.clip(x, lowest, highest)


confine.defjvp(lambda primals, tangents: (confine(*primals), tangents[0]))


@jax.custom_jvp
def quotient(x: jax.Array, y: jax.Array) -> jax.Array:
    """x / y for a positive y of any size.

    XLA may multiply by the reciprocal, which underflows for the largest floats, and
    JAX's derivative squares the divisor, which fails beyond 1e19 and 1e-19 in float32.
    """
    is_huge = y > 2.0**64
    return jnp.where(is_huge, x * 2.0**-32, x) / jnp.where(is_huge, y * 2.0**-32, y)


@quotient.defjvp
def _quotient_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    result, y = quotient(*primals), primals[1]
    return result, (tangents[0] - result * tangents[1]) * quotient(jnp.ones_like(y), y)


def trailing_zeros(word: jax.Array) -> jax.Array:
    """The index of the lowest set bit; the word's width if there is none."""
    return lax.population_count((word - 1) & ~word)
