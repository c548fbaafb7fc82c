"""`rate=` and `scale=`, the two ways to stretch a positive law."""

from typing import Any

import jax

from jaxrv.arguments.domains import NON_NEGATIVE, POSITIVE
from jaxrv.numerics.elementary import quotient

SPREAD_DOMAINS = {"rate": POSITIVE, "scale": NON_NEGATIVE}


def rate_or_scale(caller: str, rate: Any, scale: Any) -> dict[str, Any]:
    """Whichever of the two was given, by name."""
    if rate is not None and scale is not None:
        raise TypeError(f"{caller}: give rate or scale (which is 1 / rate), not both")
    return {name: value for name, value in (("rate", rate), ("scale", scale)) if value is not None}


def stretch(x: jax.Array, rate: Any = None, scale: Any = None) -> jax.Array:
    """A standard draw in the units that `rate_or_scale` chose."""
    if rate is not None:
        return quotient(x, rate)
    return x if scale is None else x * scale
