"""Replacements for arithmetic operations that XLA gets wrong, or fails to compile."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxrv.xla.strategy import by_platform


def log1p(x: jax.Array) -> jax.Array:
    """log(1 + x). In float64, XLA's own is off by over 100 rounding errors near x = -0.41.

    So a negative x uses log(1 + x) = -log(1 - x / (1 + x)), which passes XLA a positive number.

    Workaround `inexact_log1p`, needed by jax 0.10.2.
    """
    is_negative = x < 0
    magnitude = jnp.log1p(jnp.where(is_negative, -x, x) / jnp.where(is_negative, 1 + x, 1))
    return jnp.where(is_negative, -1, 1).astype(x.dtype) * magnitude


@jax.jit(inline=True)
def multiply_high(a: jax.Array, b: jax.Array) -> jax.Array:
    """The upper 32 bits of a product, which a GPU or TPU computes in one instruction.

    That is `lax.mulhi`. It is the slower way on a CPU, and on older versions it fails to compile in
    a sharded program.

    Workaround `sharded_mulhi`, needed by jax 0.10.2.
    """
    if jax.__version_info__ < (0, 12, 1):
        return _multiply_halves(a, b)
    return by_platform(_multiply_halves, lax.mulhi, a, b)


def _multiply_halves(a: jax.Array, b: jax.Array) -> jax.Array:
    a_low, a_high, b_low, b_high = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    middle = a_high * b_low + (a_low * b_low >> 16)
    return a_high * b_high + (middle >> 16) + (a_low * b_high + (middle & 0xFFFF) >> 16)
