"""Running sums and products that stay accurate over millions of terms."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.numerics.log_gamma import log1p
from jaxrv.numerics.probability import Probability


class Sum(NamedTuple):
    """A total, and what rounding has so far added to it (Kahan, 1965)."""

    total: Any
    excess: Any

    @staticmethod
    def empty(dtype: np.dtype) -> "Sum":
        return Sum(dtype.type(0), dtype.type(0))

    def plus(self, term: jax.Array) -> "Sum":
        return Sum(*_add(*self, term))


@jax.custom_jvp
def _add(total: jax.Array, excess: jax.Array, term: jax.Array) -> tuple[jax.Array, jax.Array]:
    corrected = term - excess
    grown = total + corrected
    return grown, jnp.where(jnp.isfinite(grown), (grown - total) - corrected, 0)


@_add.defjvp
def _add_jvp(primals: Any, tangents: Any) -> Any:
    """The same sum without the guard, which reverse mode would have to store at each term."""
    total, excess, term = tangents
    grown = total + (term - excess)
    return _add(*primals), (grown, (grown - total) - (term - excess))


class Product(NamedTuple):
    """mantissa * 2^exponent, which cannot underflow, and its distance below 1."""

    mantissa: Any  # in [1/2, 1)
    exponent: Any
    shortfall: Any

    @staticmethod
    def empty(dtype: np.dtype) -> "Product":
        return Product(dtype.type(0.5), np.int32(1), dtype.type(0))

    @staticmethod
    def exp(x: jax.Array) -> "Product":
        """e^x, for x <= 0."""
        octaves = x * math.log2(math.e)
        exponent = jnp.floor(octaves) + 1
        return Product(jnp.exp2(octaves - exponent), exponent.astype(np.int32), -jnp.expm1(x))

    def times(self, u: Probability) -> "Product":
        mantissa, exponent = jnp.frexp(self.mantissa * u.value())
        shortfall = self.shortfall + (1 - self.shortfall) * u.complement().value()
        return Product(mantissa, self.exponent + exponent.astype(np.int32), shortfall)

    def is_below(self, other: "Product") -> jax.Array:
        is_level = self.exponent == other.exponent
        plainly = jnp.where(
            is_level, self.mantissa < other.mantissa, self.exponent < other.exponent
        )
        return jnp.where(other.shortfall < 0.5, self.shortfall > other.shortfall, plainly)

    def log(self) -> jax.Array:
        plainly = jnp.log(self.mantissa) + self.exponent.astype(self.mantissa.dtype) * math.log(2)
        return jnp.where(self.shortfall < 0.5, log1p(-self.shortfall), plainly)
