"""Computing a large array one window, a run of consecutive elements, at a time."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv.xla.fusion import isolate
from jaxrv.xla.last_axis import flattened
from jaxrv.xla.sizes import is_known_in
from jaxrv.xla.strategy import by_strategy
from jaxrv.xla.varying import zeros_of

# compute(start, operands) -> the window that begins at `start`. The operands are cut to that
# window, except those that have one element.
ComputeWindow: TypeAlias = Callable[[jax.Array, Any], jax.Array]

LONG_WINDOW = 2**20
# For a computation that keeps many temporary arrays when each element has its own parameters
SHORT_WINDOW = 2**16

_SIZES = range(2**31)  # Positions are int32.
_LARGE_ODD_SIZES = _SIZES[2**16 + 1 :: 2]
_LENGTH_UNIT = 512
_CACHED_WINDOW = 2**15


def choose_window_length(shape: tuple[int, ...], operands: Any, limit: int) -> int | None:
    """The length of the windows for an elementwise computation, or None if it is best done whole.

    If the operands broadcast to more than `limit` elements, no window is longer than that.

    Workaround `odd_length`, needed by jax 0.10.2 and 0.12.1.
    Workaround `large_temporaries`, needed by jax 0.10.2 and 0.12.1.
    """
    size = math.prod(shape)
    operand_size = math.prod(jnp.broadcast_shapes(*map(np.shape, jax.tree.leaves(operands))))
    longest = limit if is_known_in(operand_size, _SIZES[limit + 1 :]) else LONG_WINDOW
    # Whole, a huge draw would need temporary arrays as large as its result, and those come fresh
    # from the operating system on every call.
    is_huge = is_known_in(size, _SIZES[2 * longest + 1 :])
    # XLA does not vectorise a kernel that its threads cannot share evenly, so an odd length is
    # covered by two even windows.
    is_odd = is_known_in(size, _LARGE_ODD_SIZES)
    if not (is_huge or is_odd):
        return None
    return covering_length(size, min(longest, size - 1), _LENGTH_UNIT)


def covering_length(size: int, longest: int, unit: int) -> int:
    """The multiple of `unit` with which the fewest windows cover `size` with the least overlap."""
    return math.ceil(size / math.ceil(size / longest) / unit) * unit


def compute_in_windows(
    compute: ComputeWindow, operands: Any, shape: tuple[int, ...], length: int
) -> jax.Array:
    """An array whose leading axes are `shape`, computed `length` elements at a time.

    The operands broadcast to `shape`, and `compute` gets them flattened.
    """

    def isolated(start: jax.Array, operands: Any) -> jax.Array:
        # If it were fused with the copy into the result, the last kernel would run on one thread.
        return isolate(lambda: compute(start, operands))

    vectors = jax.tree.map(lambda value: flattened(value, shape), operands)
    result = scan_windows(isolated, vectors, math.prod(shape), length)
    return result.reshape(shape + result.shape[1:])


def with_short_temporaries(function: Callable[..., jax.Array], *operands: Any) -> jax.Array:
    """`function(*operands)`, for an elementwise function that keeps many temporary arrays.

    On one CPU it runs in windows. Even in a branch that is not taken, large arrays would make the
    whole program's memory come fresh from the operating system.
    """
    shape = jnp.broadcast_shapes(*map(np.shape, jax.tree.leaves(operands)))
    if not is_known_in(math.prod(shape), _SIZES[2 * _CACHED_WINDOW :]):
        return function(*operands)

    def windowed(*operands: Any) -> jax.Array:
        return compute_in_windows(lambda _, part: function(*part), operands, shape, _CACHED_WINDOW)

    return by_strategy(windowed, function, *operands)


def scan_windows(compute: ComputeWindow, operands: Any, size: int, length: int) -> jax.Array:
    """An array whose first axis is `size` long, computed in windows of `length` along that axis.

    The last window is moved back to end with the array, so it may overlap the one before.
    """

    @jax.jit  # One trace then serves for its type and its value.
    def window(start: jax.Array) -> jax.Array:
        sliced = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, start, length) if x.size > 1 else x, operands
        )
        return compute(start.astype(np.uint32), sliced)

    def fill(result: jax.Array, start: jax.Array) -> tuple[jax.Array, None]:
        return lax.dynamic_update_slice_in_dim(result, window(start), start, 0), None

    part = jax.eval_shape(window, jax.ShapeDtypeStruct((), np.int32))
    starts = jnp.minimum(jnp.arange(0, size, length, dtype=np.int32), size - length)
    return lax.scan(fill, zeros_of(part.update(shape=(size, *part.shape[1:]))), starts)[0]
