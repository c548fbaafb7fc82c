"""The fixed nodes of a cell, and the linear maps that act on a density's values at them.

Arrays hold a node a row and a cell a column. A cell's own coordinate t runs from 0 to 1.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre


class Rule(NamedTuple):
    """Gauss-Lobatto quadrature. Its nodes include both ends, so no jump hides between cells."""

    nodes: np.ndarray  # t, as a column
    partial: np.ndarray  # values -> integrals from 0 to each node
    null: np.ndarray  # values -> two estimates of the integral's error
    powers: np.ndarray  # values -> coefficients of the powers of 2t - 1
    running_mean: np.ndarray  # values -> the same for (integral from 0 to t) / t


@functools.cache
def rule_for(dtype: np.dtype) -> Rule:
    """Every second node fixes the inverse, a cubic or a quintic, and the others test it."""
    count = 7 if dtype == np.float32 else 11
    z = np.array([-1, *legendre.Legendre.basis(count - 1).deriv().roots().real, 1])
    z = (z - z[::-1]) / 2
    nodes = (z[:, None] + 1) / 2
    to_series = np.linalg.inv(legendre.legvander(z, count - 1))
    partial = legendre.legval(z, legendre.legint(to_series, lbnd=-1)).T / 2
    partial[0] = 0
    # Scaled like the weights, they see rounding noise at the size that the integral does.
    null = to_series[-2:] / np.linalg.norm(to_series[-2:], axis=1, keepdims=True)
    null *= np.linalg.norm(partial[-1])
    powers = np.linalg.inv(np.vander(z, increasing=True))
    means = np.vstack([np.eye(count)[0], partial[1:] / nodes[1:]])
    return Rule(*(x.astype(dtype) for x in (nodes, partial, null, powers, powers @ means)))


def apply(matrix: np.ndarray, values: jax.Array) -> jax.Array:
    return jnp.matmul(matrix, values, precision=lax.Precision.HIGHEST)


def mean(values: jax.Array) -> jax.Array:
    """Each cell's integral over t."""
    return apply(rule_for(values.dtype).partial[-1], values)


def over_nodes(combine: Any, values: jax.Array | list[jax.Array]) -> jax.Array:
    """A reduction over rows, unrolled so that it fuses and vectorises."""
    return functools.reduce(combine, list(values))


def interpolate(points: jax.Array, values: jax.Array) -> jax.Array:
    """Values known at the first half of the rows of `points`, carried to the second half.

    The first half is in order, and a point that it repeats counts once.
    """
    count = len(values)

    def add_term(k: jax.Array, state: Any) -> Any:
        # Newton's form: `rest` is what the terms so far leave of the values, and of zero.
        rest, basis = state
        is_new = (k == 0) | (points[k] > points[k - 1])
        rest -= jnp.where(is_new, rest[k] / basis[k], 0)[None] * basis
        return rest, basis * jnp.where(is_new[None], points - points[k][None], 1)

    rest = jnp.pad(values, ((0, count), (0, 0)))
    return -lax.fori_loop(0, count, add_term, (rest, rest * 0 + 1))[0][count:]
