"""Computing many consecutive values of an LCG in parallel.

The *orbit* of x is x after 0, 1, 2, ... steps. Each function here lays it out in row-major order
in a given shape, whose axes follow any that x has.
"""

import functools
import math
from collections.abc import Callable

import jax

from jaxrv.engines.jump import DIGIT_BITS, RADIX, Step, jump, jump_by_digit, jump_table
from jaxrv.engines.positions import element_index
from jaxrv.engines.unit_interval import FULL_RANGE
from jaxrv.numerics import wide
from jaxrv.numerics.wide import Wide
from jaxrv.xla.fusion import materialize
from jaxrv.xla.gathers import lookup_in_rows
from jaxrv.xla.sizes import is_symbolic
from jaxrv.xla.strategy import by_platform

# A likely number of devices divides this, apart from any prime factors above 5.
_DEVICE_COUNTS = 2**10 * 3**2 * 5**2
# A TPU's registers are this wide, so it flattens rows of this length without moving them.
_TPU_ROW = 128


def orbit(step: Step, x: Wide, shape: tuple[int, ...]) -> Wide:
    """The orbit, made by finding every RADIX-th value and applying the jump table to each."""
    batch, count = x[0].shape, math.prod(shape)
    if count > RADIX:
        x = materialize(orbit(step.repeated(RADIX), x, (math.ceil(count / RADIX),)))
    batch_axes = (None,) * x[0].ndim
    table = jax.tree.map(lambda column: column[batch_axes][..., :count], jump_table(step))
    grid = step(tuple(limb[..., None] for limb in x), table)
    if count > RADIX and grid[0].shape != batch + shape:
        grid = materialize(grid)  # Fused with the reshape, reading the table would be a gather.
    length = math.prod(grid[0].shape[len(batch) :])
    return tuple(limb.reshape(*batch, length)[..., :count].reshape(batch + shape) for limb in grid)


def dense_orbit(step: Step, x: Wide, shape: tuple[int, ...]) -> Wide:
    """The orbit, made so that each device can compute its own shard. The shape may be symbolic."""
    if is_symbolic(shape):
        return _orbit_by_jumps(step, x, shape)
    if math.prod(shape) <= RADIX:
        return orbit(step, x, shape)
    *rows, last = shape
    if last <= RADIX:
        return orbit(step, dense_orbit(step.repeated(last), x, tuple(rows)), (last,))
    # The last axis is cut into runs, and only the first value of each needs a long jump. A run
    # must not straddle two shards, so its length uses only factors 2, 3 and 5 that a mesh is
    # unlikely to need.
    unsharded = math.gcd(last // math.gcd(last, _DEVICE_COUNTS), (2 * 3 * 5) ** DIGIT_BITS)
    longest = max(length for length in range(1, RADIX + 1) if unsharded % length == 0)
    by_gathers = functools.partial(_in_runs, _orbit_by_gathers, longest, step, shape)
    if not step.is_binary:  # Each step is then too costly to take one for every bit.
        return by_gathers(x)
    run = _TPU_ROW if unsharded % _TPU_ROW == 0 else 1
    return by_platform(by_gathers, functools.partial(_in_runs, _orbit_by_bits, run, step, shape), x)


def _in_runs(
    find_starts: Callable[..., Wide], run: int, step: Step, shape: tuple[int, ...], x: Wide
) -> Wide:
    starts = find_starts(step.repeated(run), x, (*shape[:-1], shape[-1] // run))
    return tuple(limb.reshape(x[0].shape + shape) for limb in orbit(step, starts, (run,)))


def _orbit_by_bits(step: Step, x: Wide, shape: tuple[int, ...]) -> Wide:
    """Each element takes 2^k steps for each bit k of its index. This needs no gather."""
    x, index = _aligned_with_index(x, shape)
    for bit in range((math.prod(shape) - 1).bit_length() or 1):
        limb, offset = divmod(bit, wide.LIMB_BITS)
        x = wide.where(index[limb] >> offset & 1 == 1, step(x), x)
        step = step.repeated(2)
    return x


def _orbit_by_gathers(step: Step, x: Wide, shape: tuple[int, ...]) -> Wide:
    """Each element looks up every RADIX^2-th value, and jumps by its index's last two digits.

    This needs no reshape, but takes far more memory than `orbit`.
    """
    (low, high), count = wide.resize(element_index(shape), 2), math.prod(shape)
    starts = orbit(step.repeated(RADIX**2), x, (math.ceil(count / RADIX**2),))
    element_axes, batch_axes = (None,) * low.ndim, (None,) * x[0].ndim
    which = (low >> 2 * DIGIT_BITS | high << wide.LIMB_BITS - 2 * DIGIT_BITS)[batch_axes]
    x = tuple(lookup_in_rows(limb[..., *element_axes, :], which) for limb in materialize(starts))
    for digit in (1, 0):
        x = jump_by_digit(step.repeated(RADIX**digit), x, low >> digit * DIGIT_BITS)
    return materialize(x)


def _orbit_by_jumps(step: Step, x: Wide, shape: tuple[int, ...]) -> Wide:
    """Each element jumps by its whole 64-bit index, so the size need not be known."""
    return jump(step, *_aligned_with_index(x, shape), FULL_RANGE)


def _aligned_with_index(x: Wide, shape: tuple[int, ...]) -> tuple[Wide, Wide]:
    """x and each element's index, both with the axes of x and then those of the shape."""
    batch_axes, element_axes = (None,) * x[0].ndim, (None,) * len(shape)
    index = tuple(limb[batch_axes] for limb in element_index(shape))
    return tuple(limb[..., *element_axes] for limb in x), index
