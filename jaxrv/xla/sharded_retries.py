"""The loop of `retries`, in a form that XLA can partition over CPU devices.

The layout is not known until XLA has chosen it. So each axis is cut into as many equal parts as
any layout could need. That makes *blocks* that never straddle two devices, each with its own lanes.

In a partitioned program all the devices take the same number of iterations, so a loop that ran
until nothing was pending would need a collective in each. So three loops are given their lengths
beforehand. The first assumes the rate of rejection that the first pass had, and the second a high
one, for elements that are harder than their neighbours. The third is long enough for any.

Workaround `partitioned_loop`, needed by jax 0.10.2 and 0.12.1.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv.xla.bit_flags import without_lowest_bit
from jaxrv.xla.fusion import isolate
from jaxrv.xla.retries import WORD, Lanes, first_lanes, pending_flags, retry_once

# A loop allows for this many standard deviations of bad luck, and then this many retries more.
_DEVIATIONS, _SPARE_RETRIES = 3, 4
_HIGH_REJECTION_RATE = 0.75


class Block(NamedTuple):
    """A part of an array of shape `whole`. `start` is the row-major position of its first entry."""

    whole: tuple[int, ...]
    shape: tuple[int, ...]
    start: jax.Array

    def in_whole(self, position: jax.Array) -> jax.Array:
        """Convert row-major positions in the block to those in the whole array."""
        total = self.start
        for axis in reversed(range(1, len(self.shape))):
            position, coordinate = divmod(position, self.shape[axis])
            total += coordinate * math.prod(self.whole[axis + 1 :])
        return total + position * math.prod(self.whole[1:])


def retry_in_blocks(
    first_pass: Callable[[], jax.Array],
    retry: Callable[..., jax.Array],
    operands: Any,
    attempts: int,
    devices: int,
) -> jax.Array:
    """`retry_pending`, where `retry(block, its operands, position, attempt)` serves one block.

    The operands' leading axes broadcast to those of the samples.
    """
    samples = isolate(first_pass)
    whole = samples.shape
    counts = tuple(math.gcd(length, devices) for length in whole)
    shape = tuple(length // count for length, count in zip(whole, counts, strict=True))
    starts = sum(
        lax.broadcasted_iota(np.uint32, counts, axis) * (length * math.prod(whole[axis + 1 :]))
        for axis, length in enumerate(shape)
    )
    cut = functools.partial(_cut, counts=counts)
    operands = jax.tree.map(cut, operands)

    def in_each_block(function: Callable[..., Any]) -> Callable[..., Any]:
        return functools.reduce(lambda inner, _: jax.vmap(inner), counts, function)

    @jax.jit  # One trace then serves all the loops.
    @in_each_block
    def iterate(start: jax.Array, operands: Any, pending: jax.Array, lanes: Lanes) -> Lanes:
        retry_here = functools.partial(retry, Block(whole, shape, start), operands)
        return retry_once(retry_here, attempts, pending, lanes)

    def repeat(times: jax.Array, lanes: Lanes) -> Lanes:
        step = functools.partial(iterate, starts, operands, pending)
        return lax.fori_loop(np.uint32(0), times, lambda _, lanes: step(lanes), lanes)

    vectors = cut(samples).reshape(*counts, -1)
    pending = in_each_block(pending_flags)(vectors)
    lanes = in_each_block(first_lanes)(vectors, pending)
    most = _most_left(pending, lanes)
    lanes = repeat(_likely_enough(most, most / (WORD * pending.shape[-1])), lanes)
    lanes = repeat(_likely_enough(_most_left(pending, lanes), _HIGH_REJECTION_RATE), lanes)
    lanes = repeat(_most_left(pending, lanes) * attempts, lanes)
    return _join(lanes.samples.reshape(counts + shape), whole)


def _likely_enough(pending: jax.Array, rejection_rate: Any) -> jax.Array:
    """How many retries a lane with this many pending elements is unlikely to exceed."""
    count = pending.astype(np.float32)
    rate = jnp.minimum(rejection_rate, _HIGH_REJECTION_RATE)
    retries = (count + _DEVIATIONS * jnp.sqrt(count * rate) + _SPARE_RETRIES) / (1 - rate)
    return jnp.where(pending > 0, retries, 0).astype(np.uint32)


def _most_left(pending: jax.Array, lanes: Lanes) -> jax.Array:
    """The most elements that any lane still has pending."""
    place = lax.broadcasted_iota(np.uint32, pending.shape, pending.ndim - 1)
    is_later = without_lowest_bit(lanes.words)[..., None] >> place & 1
    later = (is_later * lax.population_count(pending)).sum(axis=-1, dtype=np.uint32)
    return jnp.where(lanes.words != 0, lax.population_count(lanes.elements) + later, 0).max()


def _cut(x: jax.Array, counts: tuple[int, ...]) -> jax.Array:
    """x as blocks, whose own axes follow `counts`. An axis of length 1 stays so in each block."""
    lengths = x.shape + (1,) * (len(counts) - x.ndim)
    pairs = [(1, 1) if n == 1 else (c, n // c) for n, c in zip(lengths, counts, strict=True)]
    order = [*range(0, 2 * len(counts), 2), *range(1, 2 * len(counts), 2)]
    blocks = x.reshape([length for pair in pairs for length in pair]).transpose(order)
    return jnp.broadcast_to(blocks, counts + blocks.shape[len(counts) :])


def _join(blocks: jax.Array, whole: tuple[int, ...]) -> jax.Array:
    """The inverse of `_cut`."""
    rank = len(whole)
    return blocks.transpose([i for axis in range(rank) for i in (axis, rank + axis)]).reshape(whole)
