"""Degrees of freedom, which may be infinite."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrv.arguments.domains import Dtypes, Real


def most_degrees(dtype: Any) -> float:
    """What stands for infinity, or for any larger number.

    A law with so many is its limit, and dividing by them does not yet underflow.
    """
    return 2.0**100 if dtype == np.float32 else 2.0**900


class _Degrees(Real):
    def convert(self, value: Any, dtypes: Dtypes) -> tuple[Any, Any]:
        value, allowed = super().convert(value, dtypes)
        most = value.dtype.type(most_degrees(value.dtype))
        if not isinstance(value, np.ndarray):
            return jnp.where(value > most, most, value), allowed
        return np.where(value > most, most, value) if (value > most).any() else value, allowed


DEGREES = _Degrees("> 0", lambda x: x > 0, 1.0)
