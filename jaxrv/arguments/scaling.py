"""`rate=` and `scale=`, the two ways to give the scale of a positive distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv.arguments.domains import NON_NEGATIVE
from jaxrv.numerics.log_space import LogTails, log_quotient
from jaxrv.numerics.safe_arithmetic import quotient

RATE_OR_SCALE = {"rate": NON_NEGATIVE, "scale": NON_NEGATIVE}


def choose_rate_or_scale(caller: str, given: dict[str, Any]) -> dict[str, Any]:
    """A family's parameters, without whichever of `rate` and `scale` was left as None."""
    if "rate" not in given or "scale" not in given:
        return given
    if given["rate"] is not None and given["scale"] is not None:
        raise TypeError(f"{caller}: give rate or scale (which is 1 / rate), not both")
    return {name: x for name, x in given.items() if x is not None or name not in RATE_OR_SCALE}


def with_positive_rate(parameters: dict[str, Any]) -> dict[str, Any]:
    """The parameters with 1 in place of a rate of 0, whose results `infinite_at_zero_rate` sets."""
    if "rate" not in parameters:
        return parameters
    return parameters | {"rate": jnp.where(parameters["rate"] > 0, parameters["rate"], 1)}


def infinite_at_zero_rate(x: jax.Array, parameters: dict[str, Any]) -> jax.Array:
    """At a rate of 0 the wait never ends. It is a constant, so it spoils no gradient."""
    if "rate" not in parameters:
        return x
    return jnp.where(jnp.broadcast_to(parameters["rate"] > 0, x.shape), x, np.inf)


def rescale(x: jax.Array, rate: Any = None, scale: Any = None) -> jax.Array:
    """Divide a standard draw by `rate`, or multiply it by `scale`, whichever was given."""
    if rate is not None:
        return quotient(x, rate)
    return x if scale is None else x * scale


def standardise(x: jax.Array, rate: Any = None, scale: Any = None) -> jax.Array:
    """Undo `rescale`."""
    return rescale(x, rate=scale, scale=rate)


def log_standardised(x: jax.Array, rate: Any = None, scale: Any = None) -> jax.Array:
    """The logarithm of `standardise(x)`, even if that overflows or underflows."""
    if rate is None:
        return jnp.log(x) if scale is None else log_quotient(x, scale)
    is_moderate = (x * rate > 2.0**-60) & (x * rate < 2.0**60)
    return jnp.where(is_moderate, jnp.log(x * rate), jnp.log(x) + jnp.log(rate))


def log_rate(rate: Any = None, scale: Any = None) -> Any:
    """What rescaling adds to a log density."""
    if rate is not None:
        return jnp.log(rate)
    return 0.0 if scale is None else -jnp.log(scale)


def rescaled_log_density(standard: jax.Array, rate: Any = None, scale: Any = None) -> jax.Array:
    """The log density at x, from the standard one at `standardise(x)`, which may be at a pole."""
    value = standard + log_rate(rate, scale)
    return value if rate is None else jnp.where(rate > 0, value, -np.inf)


def tails_with_zero_rate(
    tails: LogTails, x: jax.Array, a: jax.Array, rate: Any = None, scale: Any = None
) -> LogTails:
    """The tails, completed at a rate of 0, for a CDF that starts to rise as (rate x)^a."""
    if rate is None:
        return tails
    slope = jnp.where(a == 1, x, jnp.where(a > 1, 0, np.finfo(x.dtype).max))
    below, above = tails
    return (
        jnp.where(rate > 0, below, -np.inf),
        jnp.where(rate > 0, above, -rate * lax.stop_gradient(slope)),
    )
