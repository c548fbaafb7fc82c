"""A probability that keeps its precision near 1 as well as near 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Probability(NamedTuple):
    """A number u in (0, 1), held as its distance to the nearer end."""

    tail: jax.Array
    is_upper: jax.Array

    @staticmethod
    def of(u: jax.Array) -> "Probability":
        """A plain float in [0, 1]. Subtracting it from 1 is exact where that is needed."""
        return Probability(jnp.where(u > 0.5, 1 - u, u), u > 0.5)

    def complement(self) -> "Probability":
        """1 - u."""
        return Probability(self.tail, ~self.is_upper)

    def value(self) -> jax.Array:
        """u, which may round to 1."""
        return jnp.where(self.is_upper, 1 - self.tail, self.tail)

    def log(self) -> jax.Array:
        """log u, to full relative precision at both ends."""
        rounded = self.value()
        # Correcting for what rounding took saves a second logarithm (log1p).
        lost = jnp.where(self.is_upper, (1 - rounded) - self.tail, 0)
        return jnp.log(rounded) + lost * (2 - rounded)
