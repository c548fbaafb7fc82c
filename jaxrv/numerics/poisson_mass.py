"""Poisson log probabilities that do not cancel, after Loader (2000).

`k log(mean) - mean - lgamma(k + 1)` is noise in float32 once the mean is large.
Here the caller supplies k - mean, which it knows exactly, and Stirling's
series is taken about k + 1/2, which needs no special case at k = 0.
"""

import math

import jax
import jax.numpy as jnp

from jaxrv.numerics.elementary import is_single, polynomial
from jaxrv.numerics.fusion import divide

# B_2, B_4, ..., B_12
BERNOULLI_NUMBERS = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)

_STIRLING = [b / (2 * j * (2 * j - 1)) for j, b in enumerate(BERNOULLI_NUMBERS, 1)]
_MIDPOINT_STIRLING = [c * (2.0 ** (1 - 2 * j) - 1) for j, c in enumerate(_STIRLING, 1)]
_SERIES_RADIUS = 0.25


def scaled_log_mass(k: jax.Array, mean: jax.Array, excess: jax.Array) -> jax.Array:
    """log(sqrt(2 pi mean) P(X = k)) for X ~ Poisson(mean), given excess = k - mean."""
    return -_deviance(k + 0.5, mean, excess + 0.5) - _midpoint_stirling_error(k)


def stirling_error(n: jax.Array) -> jax.Array:
    """log n! - log(sqrt(2 pi n) (n / e)^n), for n >= 15."""
    return _odd_series(_STIRLING, n)


def _deviance(x: jax.Array, mean: jax.Array, excess: jax.Array) -> jax.Array:
    """x log(x / mean) - (x - mean)."""
    v = divide(excess, x + mean)
    atanh_terms = [2 / (2 * j + 3) for j in range(5 if is_single(x) else 13)]
    near = excess * v + x * v * (v * v) * polynomial(atanh_terms, v * v)
    far = x * jnp.log(x / mean) - excess
    return jnp.where(jnp.abs(v) < _SERIES_RADIUS, near, far)


def _midpoint_stirling_error(k: jax.Array) -> jax.Array:
    """log k! - log(sqrt(2 pi) (z / e)^z) at z = k + 1/2."""
    error = _odd_series(_MIDPOINT_STIRLING, k + 0.5)
    for small in range(4 if is_single(k) else 12):
        z = small + 0.5
        stirling = z * math.log(z) - z + math.log(2 * math.pi) / 2
        error = jnp.where(k == small, math.lgamma(small + 1) - stirling, error)
    return error


def _odd_series(coefficients: list[float], x: jax.Array) -> jax.Array:
    inverse = divide(1, x)
    terms = coefficients[:3] if is_single(x) else coefficients
    return inverse * polynomial(terms, inverse * inverse)
