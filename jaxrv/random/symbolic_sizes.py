"""Draws for an export in which the number of categories is a symbol, which `rv` does not take."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

import jaxrv as rv
from jaxrv.arguments.dtypes import canonical
from jaxrv.arguments.shapes import Shape
from jaxrv.numerics.largest import index_of_largest
from jaxrv.random.huge_counts import divide_trials


def is_symbolic(*sizes: Any) -> bool:
    return any(map(jax.export.is_symbolic_dim, sizes))


def symbolic_categorical(key: jax.Array, logits: jax.Array, shape: Shape) -> jax.Array:
    full = (*shape, logits.shape[-1])
    shifted = logits - logits.max(axis=-1, keepdims=True)  # A large logit would swallow its noise.
    scores = jnp.broadcast_to(shifted, full) + rv.gumbel(key, full, logits.dtype)[1]
    return index_of_largest(scores, -1)


def symbolic_dirichlet(key: jax.Array, alpha: jax.Array, shape: Shape) -> jax.Array:
    """`shape` includes the categories."""
    return jax.nn.softmax(rv.loggamma(key, alpha, shape, alpha.dtype)[1])


def symbolic_multinomial(
    key: jax.Array, n: jax.Array, weights: jax.Array, shape: Shape
) -> jax.Array:
    real = canonical(float)
    weights = jnp.moveaxis(jnp.broadcast_to(weights, (*shape, weights.shape[-1])), -1, 0)
    sums = lax.cumsum(weights.astype(real), reverse=True)
    later = jnp.concatenate([sums[1:], jnp.zeros_like(sums[:1])])

    def take(carry: Any, pair: Any) -> tuple[Any, jax.Array]:
        key, count, rest = divide_trials(*carry, *pair)
        return (key, rest), count

    start = key, jnp.broadcast_to(n.astype(real), shape)
    return jnp.moveaxis(lax.scan(take, start, (weights.astype(real), later))[1], 0, -1)
