"""The standard normal quantile, accurate in both tails."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxrv.numerics.elementary import is_single, polynomial
from jaxrv.numerics.probability import Probability

# Minimax fits for float32, each with a relative error below 1e-7. For a tail mass p:
# |z| = (1 - 2p) _BODY(-log(4p(1 - p))) from _TAIL_START up, and
# |z| = s _TAIL(1 / s), with s = sqrt(-log p), from there down to 1e-38.
_TAIL_START = 2.0**-7
_BODY = (
    1.25331421,
    0.328117163,
    0.0163251901,
    -0.00327487652,
    -0.000219414482,
    9.26670649e-05,
    -6.69582743e-06,
)
_TAIL = (
    1.41508909,
    -0.0549674151,
    -2.4599266,
    4.70625264,
    -9.92386102,
    15.5296378,
    -14.6469214,
    6.1220405,
)


def standard_normal_quantile(u: Probability) -> jax.Array:
    size = _single_precision(u.tail) if is_single(u.tail) else -ndtri(u.tail)
    return u.signed(size)


def _single_precision(p: jax.Array) -> jax.Array:
    """JAX's `ndtri` takes three logarithms and `erf_inv` stops at 5.4; this takes one."""
    in_tail = p < _TAIL_START
    w = -jnp.log(jnp.where(in_tail, p, 4 * p * (1 - p)))
    inverse_root = jnp.minimum(lax.rsqrt(w), 1)
    tail = w * inverse_root * polynomial(_TAIL, inverse_root)
    return jnp.where(in_tail, tail, (1 - 2 * p) * polynomial(_BODY, w))
