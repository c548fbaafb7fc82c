"""A law's density and tails at any point, from the functions that it declares for its support."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.methods.law import Law
from jaxrv.numerics.counts import Count
from jaxrv.numerics.log_space import LogTails
from jaxrv.numerics.partials import flat_where_undefined, partials_in


def log_prob_at(law: Law, x: jax.Array | Count, parameters: Any) -> jax.Array:
    """The log density or mass. A continuous law that is only a point has +inf there."""
    lowest, highest = law.support(**parameters)
    if isinstance(x, Count):
        lowest, highest = (Count.of(end, x.dtype) for end in (lowest, highest))
        is_inside = ~x.is_below(lowest) & ~highest.is_below(x) & jnp.isfinite(x.rounded)
        is_point, at_point = ~lowest.is_below(highest), 0.0
    else:
        is_inside = (x >= lowest) & (x <= highest) & jnp.isfinite(x)
        is_point, at_point = lowest == highest, np.inf
    value = law.log_prob(_or_a_point_inside(is_inside, x, lowest, highest), **parameters)
    if law.is_vector:
        return jnp.where(is_inside.all(axis=-1), value, -np.inf)
    value = jnp.where(is_point, at_point, value)
    # An infinite value is a constant, so that its derivative cannot spoil a masked sum.
    value = jnp.where(jnp.isinf(value), jax.lax.stop_gradient(value), value)
    return jnp.where(is_inside, value, -np.inf)


def log_tails_at(law: Law, x: jax.Array | Count, parameters: Any) -> LogTails:
    """log P(X <= x) and log P(X > x)."""
    below, above = _log_tails_with_ends(law, x, parameters)
    # A logarithm that has overflowed is treated as an end, so that its derivative is not NaN.
    return _with_ends(below, above, below == -np.inf, above == -np.inf)


def tail_at(
    law: Law, complement: bool, log: bool, x: jax.Array | Count, parameters: Any
) -> jax.Array:
    """P(X <= x) or P(X > x), or its logarithm, to be differentiated by forward mode alone.

    A tail that is exactly 0 may still have a slope, as at a rate of 0. It is minus the other's.
    """
    below, above = _log_tails_with_ends(law, x, parameters)
    own, other = (above, below) if complement else (below, above)
    is_none, is_all = own == -np.inf, other == -np.inf
    own = jnp.where(is_none, -np.inf, jnp.where(is_all & (own != 0), 0, own))
    underflow = math.log(np.finfo(own.dtype).tiny)
    if log:
        return flat_where_undefined(own, other < underflow)
    value = jnp.where(is_none, 1 - jnp.exp(jnp.where(other == 0, other, 0)), jnp.exp(own))
    return flat_where_undefined(value, (own < underflow) | (other < underflow))


def _log_tails_with_ends(law: Law, x: jax.Array | Count, parameters: Any) -> LogTails:
    assert law.log_tails is not None
    lowest, highest = law.support(**parameters)
    if isinstance(x, Count):
        is_before, is_past = x.is_below(lowest), ~x.is_below(highest)
    else:
        # NaN counts as outside, which keeps it out of the parameters' derivatives.
        is_before, is_past = ~(x > lowest), x >= highest
    inside = _or_a_point_inside(~is_before & ~is_past, x, lowest, highest)
    return _with_ends(*law.log_tails(inside, **parameters), is_before, is_past)


def _with_ends(below: jax.Array, above: jax.Array, is_before: Any, is_past: Any) -> LogTails:
    return (
        jnp.where(is_past, 0, jnp.where(is_before, -np.inf, below)),
        jnp.where(is_past, -np.inf, jnp.where(is_before, 0, above)),
    )


def cdf_slopes(
    law: Law, names: Sequence[str], x: jax.Array, parameters: Any, log_divisor: jax.Array
) -> dict[str, jax.Array]:
    """The CDF's derivatives in the named parameters, over a divisor that may be as tiny as they."""
    if not names:
        return {}
    (below, above), changes = partials_in(lambda own: log_tails_at(law, x, own), parameters, names)
    is_upper = above < below
    tail = jnp.exp(jnp.where(is_upper, above, below) - log_divisor)
    return {name: tail * jnp.where(is_upper, -up, down) for name, (down, up) in changes.items()}


def within_support(law: Law, bounds: Any, parameters: Any) -> Any:
    """Two inclusive bounds, each moved inwards to the support's end if it is beyond that."""
    (lower, upper), (lowest, highest) = bounds, law.support(**parameters)
    if isinstance(lower, Count):
        is_high = Count.of(highest, upper.dtype).is_below(upper)
        return lower.where(~lower.is_below(lowest), lowest), upper.where(~is_high, highest)
    return jnp.where(lower < lowest, lowest, lower), jnp.where(upper > highest, highest, upper)


def has_mass(law: Law, bounds: Any, parameters: Any) -> jax.Array:
    """Whether the interval between two inclusive bounds has any probability, however little."""
    lower, upper = interval = within_support(law, bounds, parameters)
    if isinstance(lower, Count):
        has_counts = ~upper.is_below(lower) & (lower.rounded < np.inf) & (upper.rounded > -np.inf)
        return has_counts & law.has_mass(interval, **parameters) if law.has_mass else has_counts
    lowest, highest = law.support(**parameters)
    has_length = (lower < upper) & (parameters.get("rate", 1) > 0)
    return has_length | ((lower == upper) & (lowest == highest))


def _or_a_point_inside(is_inside: jax.Array, x: Any, lowest: Any, highest: Any) -> Any:
    if isinstance(x, Count):
        return x.where(is_inside, lowest)
    return jnp.where(is_inside, x, jax.lax.stop_gradient(jnp.clip(0.5, lowest, highest)))
