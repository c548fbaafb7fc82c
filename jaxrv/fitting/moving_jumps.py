"""The derivative of a jump's position: zero, or NaN in a parameter that moves the jump.

In `where(x > a, ...)`, autodiff sees no dependence on `a`, and would silently give a wrong
derivative. So each parameter is nudged, to see whether a jump leaves its bracket. The outcome is
known only at run time, which is why it is a NaN and not an exception.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.fitting.closure import Closure, is_float
from jaxrv.fitting.sensitivities import directions
from jaxrv.numerics.derivatives import attach_jvp, differentiate_as
from jaxrv.xla import fusion
from jaxrv.xla.loops import largest_over_vmap

_NUDGE = 2.0**-10


def jump_positions(
    function: Closure,
    sides: jax.Array,
    is_jump: jax.Array,
    transform: Callable[[jax.Array], jax.Array] = jnp.asarray,
) -> jax.Array:
    """`sides[1]`, with a NaN derivative where `is_jump`, in each parameter that moves any jump.

    The two rows of `sides` are the points just before and after the jumps of
    `transform(function(x))`.
    """
    # Each parameter gets a rule of its own, which JAX skips unless it differentiates in that
    # parameter. In a joint rule, NaN times the zero tangent of a constant would spoil the sum.
    positions, constants = sides[1], (function, sides, is_jump)
    partials = [
        attach_jvp(functools.partial(_position_jvp, transform, index), positions, value, constants)
        for index, value in enumerate(function.parameters)
        if value.size and is_float(value)
    ]
    return differentiate_as(positions, sum(partials[1:], partials[0])) if partials else positions


def _position_jvp(
    transform: Any, index: int, positions: jax.Array, _: Any, tangent: jax.Array, constants: Any
) -> jax.Array:
    function, sides, is_jump = constants
    moves_a_jump = functools.partial(_moves_a_jump, transform, index, function, sides, is_jump)
    derivatives = jnp.where(
        fusion.run_if(largest_over_vmap(is_jump.any()), moves_a_jump), np.nan, 0
    )
    shift = jnp.sum(derivatives.astype(positions.dtype) * tangent.astype(positions.dtype))
    return jnp.where(is_jump, shift, 0)


def _moves_a_jump(
    transform: Any, index: int, function: Closure, sides: jax.Array, is_jump: jax.Array
) -> jax.Array:
    """For each element of a parameter, whether nudges up and down both make some jump vanish."""
    value = function.parameters[index]
    rows = directions(value)
    nudges = (np.concatenate([0 * rows[:1], -rows, rows]) * _NUDGE).astype(value.dtype)

    def heights_after(nudge: jax.Array) -> jax.Array:
        parameters = list(function.parameters)
        parameters[index] = value + nudge * jnp.maximum(jnp.abs(value), 1)
        before, after = transform(dataclasses.replace(function, parameters=parameters)(sides))
        return jnp.abs(after - before)

    heights = jax.vmap(heights_after)(jnp.asarray(nudges))
    original, nudged = heights[:1], jnp.maximum(*jnp.split(heights[1:], 2))
    has_moved = jnp.any(is_jump[None] & (nudged < original / 8), axis=1)
    return jnp.resize(has_moved, value.shape)
