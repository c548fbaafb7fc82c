"""A probability that keeps its precision near 1 as well as near 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrv.numerics import wide


def sides(p: Any) -> tuple[Any, Any]:
    """p and 1 - p, for a *wrapped* probability in a NumPy or JAX array.

    That is a float in [0, 1], or a negative one that stands for itself plus 1. So one array holds
    both 1e-30 and 1 - 1e-30, and has the derivative of the probability.
    """
    is_wrapped = (p < 0).astype(p.dtype)
    return p + is_wrapped, (1 - is_wrapped) - p


class Probability(NamedTuple):
    """A number u in [0, 1], held as `tail`, its distance to the nearer end.

    `is_upper` says that the nearer end is 1. A float cannot hold 1 - 1e-30, but this can.
    """

    tail: jax.Array
    is_upper: jax.Array

    @staticmethod
    def of(u: jax.Array) -> "Probability":
        """Convert a plain float in [0, 1]. Above 1/2, subtracting it from 1 is exact."""
        return Probability(jnp.where(u > 0.5, 1 - u, u), u > 0.5)

    @staticmethod
    def of_wrapped(p: jax.Array) -> "Probability":
        """Convert a wrapped probability. See `sides`."""
        return Probability(jnp.where(p > 0.5, 1 - p, jnp.where(p < 0, -p, p)), (p > 0.5) | (p < 0))

    @staticmethod
    def from_sides(u: jax.Array, complement: jax.Array) -> "Probability":
        """Keep the smaller, and so the more precise, of separately computed u and 1 - u."""
        return Probability(jnp.minimum(u, complement), complement < u)

    def complement(self) -> "Probability":
        """1 - u."""
        return Probability(self.tail, ~self.is_upper)

    def complement_where(self, condition: jax.Array | bool) -> "Probability":
        return Probability(self.tail, self.is_upper != condition)

    def signed(self, size: jax.Array | float) -> jax.Array:
        """`size` if u is above 1/2, and otherwise its negative."""
        return jnp.where(self.is_upper, size, -size)

    def fraction_below(self, limbs: int) -> wide.Wide:
        """The largest fixed-point number below u, or 0 if there is none.

        A fixed-point number exceeds it exactly when that number is at least u.
        """
        tail, zero = wide.from_fraction(self.tail, limbs), wide.constant(0, limbs)
        below = wide.where(wide.less(zero, tail), wide.subtract(tail, wide.constant(1, 1)), zero)
        return wide.where(self.is_upper, wide.invert(tail), below)

    def value(self) -> jax.Array:
        """u, which may round to 1."""
        return jnp.where(self.is_upper, 1 - self.tail, self.tail)

    def log(self, plain_log: Callable[[jax.Array], jax.Array] = jnp.log) -> jax.Array:
        """log u, to full relative precision at both ends."""
        rounded = self.value()
        # Near 1, add back what rounding lost. That is cheaper than a second logarithm (log1p).
        lost = jnp.where(self.is_upper, (1 - rounded) - self.tail, 0)
        return plain_log(rounded) + lost * (2 - rounded)
