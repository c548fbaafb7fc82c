"""Retrying only the rejected elements of an array, with arrays of fixed shapes.

XLA has no arrays of varying length to hold a list of the pending elements. So the array is divided
into *lanes*, runs of up to 1,024 consecutive elements, and in each iteration every lane retries
its first pending element. A lane finds that element from two levels of bit flags: one bit for each
element, packed into words, and one bit for each of those words that is not zero.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv.xla.bit_flags import pack_bits, trailing_zeros, without_lowest_bit
from jaxrv.xla.fusion import isolate
from jaxrv.xla.gathers import lookup
from jaxrv.xla.row_layout import ROW

WORD = 32

# retry(position, attempt) -> a value or NaN for each of a vector of row-major positions. The
# attempts run from 1. The vectors' length is below `ROW` or a multiple of it.
Retry: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]


class Lanes(NamedTuple):
    """The loop's carry. The last three have one entry per lane."""

    samples: jax.Array  # a vector
    words: jax.Array  # a bit for each of the lane's words that has pending elements
    elements: jax.Array  # a bit for each pending element in the first such word
    attempt: jax.Array  # the next attempt of the first such element


def retry_pending(first_pass: Callable[[], jax.Array], retry: Retry, attempts: int) -> jax.Array:
    """`first_pass()`, with each NaN replaced by the first of its retries that is not NaN.

    Workaround `fixed_shapes`, needed by jax 0.10.2 and 0.12.1.
    """
    samples = isolate(first_pass)
    pending = pending_flags(samples.ravel())
    iterate = functools.partial(retry_once, retry, attempts, pending)
    start = first_lanes(samples.ravel(), pending)
    end = lax.while_loop(lambda lanes: lanes.words.any(), iterate, start)
    return end.samples.reshape(samples.shape)


def pending_flags(samples: jax.Array) -> jax.Array:
    """A bit for each NaN of a vector, packed into a row of words for each lane."""
    size = len(samples)
    # Lanes are as long as two levels of bits allow, because long lanes have more nearly equal work.
    lane_count = min(math.ceil(size / WORD), ROW * math.ceil(size / (ROW * WORD**2)))
    is_pending = jnp.pad(jnp.isnan(samples), (0, -size % (WORD * lane_count)))
    return pack_bits(is_pending.reshape(-1, WORD)).reshape(lane_count, -1)


def first_lanes(samples: jax.Array, pending: jax.Array) -> Lanes:
    words = pack_bits(pending != 0)
    elements = lookup(pending.ravel(), _first_word(pending, words))
    return Lanes(samples, words, elements, jnp.ones_like(words))


def retry_once(retry: Retry, attempts: int, pending: jax.Array, lanes: Lanes) -> Lanes:
    """One iteration, in which each lane retries its first pending element."""
    size = len(lanes.samples)
    position = _first_word(pending, lanes.words) * WORD + trailing_zeros(lanes.elements)
    position = jnp.minimum(position, size - 1)
    fresh = retry(position, lanes.attempt)
    # A lane that has finished writes past the end, and the write is dropped.
    target = jnp.where(lanes.words != 0, position, size).astype(np.int32)
    samples = lanes.samples.at[target].set(fresh, mode="drop", wrap_negative_indices=False)

    is_done = ~jnp.isnan(fresh) | (lanes.attempt == attempts - 1)
    elements = jnp.where(is_done, without_lowest_bit(lanes.elements), lanes.elements)
    words = jnp.where(elements == 0, without_lowest_bit(lanes.words), lanes.words)
    following = lookup(pending.ravel(), _first_word(pending, words))
    elements = jnp.where(elements == 0, following, elements)
    return Lanes(samples, words, elements, jnp.where(is_done, 1, lanes.attempt + 1))


def _first_word(pending: jax.Array, words: jax.Array) -> jax.Array:
    """The row-major index in `pending` of each lane's first word that has pending elements."""
    lane_count, words_per_lane = pending.shape
    within = jnp.minimum(trailing_zeros(words), words_per_lane - 1)
    return lax.iota(np.uint32, lane_count) * words_per_lane + within
