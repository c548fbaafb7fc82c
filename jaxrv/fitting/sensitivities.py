"""How a user's function responds to each element of the arrays that it closes over."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, jaxprs_in_params, primitives

from jaxrv.fitting.closure import Closure

_MAX_SEPARATE_ELEMENTS = 16
# Reverse mode holds a gradient for each of this many columns at once.
_COLUMNS_AT_ONCE = 128


def directions(value: jax.Array) -> np.ndarray:
    """Changes to an array, along a first axis: one for each element, or one for all of many."""
    if value.size <= _MAX_SEPARATE_ELEMENTS:
        rows = np.eye(value.size)
    else:  # They are unequal, so that the elements' differences change too.
        rows = 1 + np.arange(value.size)[None] * 0.618 % 1
    return rows.reshape(len(rows), *value.shape).astype(value.dtype)


def sensitivities(
    function: Closure, moving: Sequence[int], points: jax.Array, weights: jax.Array
) -> jax.Array:
    """The derivative of each column's sum of `weights * function(points)`, or 0 if it has none.

    The result has a row for each of the `directions` of the parameters whose indices are `moving`.
    It is NaN if neither mode of differentiation can find it.
    """
    changes = {index: directions(function.parameters[index]) for index in moving}
    ends = np.cumsum([len(rows) for rows in changes.values()])

    def total(steps: jax.Array, points: jax.Array, weights: jax.Array) -> jax.Array:
        parameters = list(function.parameters)
        for (index, rows), step in zip(changes.items(), jnp.split(steps, ends[:-1]), strict=True):
            parameters[index] = parameters[index] + jnp.tensordot(step.astype(rows.dtype), rows, 1)
        return jnp.sum(weights * dataclasses.replace(function, parameters=parameters)(points))

    # A `while_loop` has only forward mode, and a `custom_vjp` only reverse mode. That mode would
    # sum over the shards of a `shard_map` for a parameter that they share.
    used = set(_primitives(function.code))
    is_shared = any(function.is_shared(function.parameters[index]) for index in moving)
    has_forward = primitives.custom_vjp_call_p not in used
    if is_shared and not has_forward:
        return function.vary(jnp.full((ends[-1], points.shape[1]), np.nan, points.dtype))
    still = jnp.zeros(ends[-1], points.dtype)
    if has_forward and (is_shared or primitives.while_p in used):
        gradient = jax.jacfwd(total)
    else:
        gradient, still = jax.grad(total), function.vary(still)
    columns = lax.map(
        lambda column: gradient(still, *column), (points.T, weights.T), batch_size=_COLUMNS_AT_ONCE
    )
    return jnp.where(jnp.isfinite(columns), columns, 0).T


def _primitives(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation.primitive
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner)
