"""Applying a function of an element's uniforms to every element, at full speed.

XLA vectorises a kernel along its last axis only, so a draw of shape (n, 3) would
run ten times slower than one of shape (3n,). Such draws are laid flat here, with
any axes that `vmap` adds. Nothing that passes through has a derivative.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxrv.arguments.shapes import Shape
from jaxrv.engines.stream import FIRST_ATTEMPT, Stream
from jaxrv.numerics.fusion import isolate
from jaxrv.numerics.wide import Wide

# transform(*uniforms, *parameters): elementwise, and closing over no tracer
Transform: TypeAlias = Callable[..., jax.Array]
# driver(stream, parameters, shape), where the shape and every leaf lead with vmap's axes
Driver: TypeAlias = Callable[[Stream, list[jax.Array], Shape], jax.Array]

SMALL_DRAW = 256
_SHORT_AXIS = 128


def elementwise(transform: Transform, stream: Stream, *parameters: jax.Array) -> jax.Array:
    """`transform` of each element's uniforms and parameters."""
    return pooled(functools.partial(evaluate, transform), stream, parameters)


def pooled(driver: Driver, stream: Stream, parameters: Sequence[jax.Array]) -> jax.Array:
    """Call `driver` once for all the examples of any enclosing `vmap`."""
    rank = len(stream.shape)
    aligned = [
        lax.stop_gradient(value).reshape((1,) * (rank - value.ndim) + value.shape)
        for value in parameters
    ]
    return _batched(driver, stream.shape)(stream, aligned)


def evaluate(
    transform: Transform,
    stream: Stream,
    parameters: list[jax.Array],
    shape: Shape,
    attempt: Any = FIRST_ATTEMPT,
    flat: bool = False,
) -> jax.Array:
    """A driver for one attempt. `flat` lays out flat even a shape that would vectorise."""
    cursors, size = stream.cursors(attempt), math.prod(shape)
    if len(shape) < 2 or not SMALL_DRAW <= size < 2**31 or (shape[-1] >= _SHORT_AXIS and not flat):
        return jnp.broadcast_to(transform(*stream.read(cursors), *parameters), shape)

    def flatten(value: Any) -> Any:
        return value.reshape(()) if value.size == 1 else jnp.broadcast_to(value, shape).ravel()

    samples = evaluate_at(transform, stream, *jax.tree.map(flatten, (cursors, parameters)))
    return jnp.broadcast_to(samples, (size,)).reshape(shape)


def evaluate_at(
    transform: Transform, stream: Stream, cursors: Wide, parameters: list[jax.Array]
) -> jax.Array:
    """`transform` at these cursors, as one kernel that no gather or reshape can slow."""
    return isolate(lambda: transform(*stream.read(cursors), *parameters))


def _batched(driver: Driver, shape: Shape) -> Any:
    @custom_vmap
    def call(stream: Stream, parameters: list[jax.Array]) -> jax.Array:
        return driver(stream, parameters, shape)

    @call.def_vmap
    def with_one_more_axis(size: int, is_mapped: Any, *arguments: Any) -> tuple[jax.Array, bool]:
        expanded = jax.tree.map(
            lambda leaf, mapped: leaf if mapped else leaf[None], list(arguments), list(is_mapped)
        )
        return _batched(driver, (size, *shape))(*expanded), True

    return call
