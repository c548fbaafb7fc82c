"""Applying a function of an element's uniforms to every element, at full speed.

XLA on CPU vectorises a kernel along its last axis only, and not at all if its
threads cannot share that axis evenly: shapes (n, 3) and (2n + 1,) run seven times
slower than (2n,). So a large draw, with any axes that `vmap` adds, is computed in
rows of one good length. Nothing that passes through here has a derivative.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxrv.arguments.shapes import Shape
from jaxrv.engines.stream import FIRST_ATTEMPT, Stream, element_index
from jaxrv.numerics.fusion import isolate, materialize
from jaxrv.numerics.wide import Wide

# transform(*uniforms, *parameters): an array or a tuple of them, elementwise. It closes over
# no tracer.
Transform: TypeAlias = Callable[..., Any]
# driver(stream, parameters, shape), where the shape and every leaf lead with vmap's axes
Driver: TypeAlias = Callable[[Stream, list[jax.Array], Shape], Any]

ROW = 256
LARGE_SIZES = range(ROW, 2**31 - 2**18)  # Positions are int32, with room for padding.


def elementwise(transform: Transform, stream: Stream, *parameters: jax.Array) -> Any:
    """`transform` of each element's uniforms and parameters."""
    return pooled(functools.partial(evaluate, transform), stream, parameters)


def pooled(driver: Driver, stream: Stream, parameters: Sequence[jax.Array]) -> Any:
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
) -> Any:
    """A driver for one attempt."""
    cursors, size = stream.cursors(attempt), math.prod(shape)
    if size not in LARGE_SIZES:
        results = transform(*stream.read(cursors, element_index(stream.shape)), *parameters)
        return jax.tree.map(lambda result: jnp.broadcast_to(result, shape), results)

    def flatten(value: jax.Array) -> jax.Array:
        return value.reshape(()) if value.size == 1 else jnp.broadcast_to(value, shape).ravel()

    results = evaluate_in_rows(
        transform, stream, size, *jax.tree.map(flatten, (cursors, parameters))
    )
    return jax.tree.map(lambda result: result.reshape(shape), results)


def evaluate_in_rows(
    transform: Transform,
    stream: Stream,
    size: int,
    cursors: Wide,
    parameters: list[jax.Array],
    index: jax.Array | None = None,
) -> Any:
    """`transform` for the whole pool of `size` elements, or for those with these indices.

    The arrays are scalars or vectors. The work is one kernel, kept apart from
    the gathers and reshapes around it.
    """
    width = min(size, ROW)
    grid = (math.ceil(size / width), width)
    cursors, parameters, index = jax.tree.map(
        lambda value: jnp.pad(value, (0, -size % width)).reshape(grid) if value.ndim else value,
        (cursors, parameters, index),
    )

    def compute() -> Any:
        row, column = (lax.broadcasted_iota(np.uint32, grid, axis) for axis in (0, 1))
        own = row * width + column if index is None else index
        if index is None and size > math.prod(stream.shape):
            own %= math.prod(stream.shape)
        results = transform(*stream.read(cursors, (own,)), *parameters)
        results = jax.tree.map(lambda result: jnp.broadcast_to(result, grid), results)
        return materialize(results) if isinstance(results, tuple) else results

    return jax.tree.map(lambda result: result.ravel()[:size], isolate(compute))


def _batched(driver: Driver, shape: Shape) -> Any:
    @custom_vmap
    def call(stream: Stream, parameters: list[jax.Array]) -> Any:
        return driver(stream, parameters, shape)

    @call.def_vmap
    def with_one_more_axis(size: int, is_mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        expanded = jax.tree.map(
            lambda leaf, mapped: leaf if mapped else leaf[None], list(arguments), list(is_mapped)
        )
        results = _batched(driver, (size, *shape))(*expanded)
        return results, jax.tree.map(lambda _: True, results)

    return call
