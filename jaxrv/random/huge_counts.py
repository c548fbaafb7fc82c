"""Binomial and multinomial draws whose `n` is a float beyond the integers, as JAX allows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxrv as rv
from jaxrv.arguments.dtypes import canonical, count_dtype
from jaxrv.arguments.shapes import Shape
from jaxrv.xla.varying import vary_like


def count_limit() -> float:
    """The least `n` that `rv.binomial` does not take."""
    return float(np.iinfo(count_dtype()).max + 1)


def huge_binomial(key: jax.Array, n: jax.Array, p: jax.Array, shape: Shape) -> jax.Array:
    n, p = (_spread(x, shape) for x in (n, p))
    return divide_trials(key, n, p, 1 - p)[1]


def huge_multinomial(key: jax.Array, n: jax.Array, weights: jax.Array, shape: Shape) -> jax.Array:
    """The trials are divided down a binary tree of categories, so little rounding builds up.

    Every level is padded to the same width, so that one compiled step serves them all.
    """
    size = weights.shape[-1]
    depth = max((size - 1).bit_length(), 1)

    def padded(x: jax.Array) -> jax.Array:
        return jnp.pad(x, [(0, 0)] * len(shape) + [(0, 2**depth - x.shape[-1])])

    levels = [padded(_spread(weights, (*shape, size)))]
    while len(levels) < depth:
        levels.append(padded(levels[-1][..., ::2] + levels[-1][..., 1::2]))

    def descend(carry: tuple[jax.Array, jax.Array], level: jax.Array) -> tuple[Any, None]:
        key, counts = carry
        parents = counts[..., : 2 ** (depth - 1)]
        key, left, right = divide_trials(key, parents, level[..., ::2], level[..., 1::2])
        return (key, jnp.stack([left, right], axis=-1).reshape(counts.shape)), None

    root = vary_like(padded(_spread(n, shape)[..., None]), (key, weights))
    return lax.scan(descend, (key, root), jnp.stack(levels[::-1]))[0][1][..., :size]


def _spread(x: jax.Array, shape: Shape) -> jax.Array:
    return jnp.broadcast_to(x.astype(canonical(float)), shape)


def divide_trials(
    key: jax.Array, n: jax.Array, left: jax.Array, right: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next key, and how many of n trials go to each side, in proportion to its weight."""
    total = jnp.maximum(left + right, float(np.finfo(n.dtype).tiny))
    key, rarer = _count_successes(key, jnp.floor(n), jnp.minimum(left, right) / total)
    is_left_rarer = left < right
    others = jnp.floor(n) - rarer
    return key, jnp.where(is_left_rarer, rarer, others), jnp.where(is_left_rarer, others, rarer)


def _count_successes(key: jax.Array, n: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A binomial draw for p <= 1/2: how many of n uniforms are below p.

    The uniform of a given rank has a beta distribution, and those below it are uniform again
    (Devroye, 1986). So a rank that the count never reaches leaves a binomial with a smaller n. If
    the mean is too large for that, a normal is nearer to the count than the floats are spaced.
    """
    limit, mean = count_limit(), n * p
    is_huge = n >= limit
    rank = jnp.floor(jnp.minimum(2 * mean, limit / 2)) + 256
    key, edge = rv.beta(key, rank, jnp.maximum(n - rank + 1, 1))
    trials = jnp.where(is_huge, rank.astype(count_dtype()) - 1, n.astype(count_dtype()))
    key, count = rv.binomial(key, trials, jnp.where(is_huge, p / edge, p), dtype=count_dtype())
    key, z = rv.normal(key, n.shape)
    normal = mean + jnp.sqrt(mean * (1 - p)) * z
    return key, jnp.where(is_huge & (mean > limit / 4), normal, count.astype(n.dtype))
