"""Positions on the line that are given more finely than the working dtype can hold them.

Timestamps are the usual case: float32 has only every 128th integer near 1.7e9. What matters of such
numbers is their differences, so those are either kept, or checked.
"""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv.arguments.arrays import as_array, is_concrete
from jaxrv.arguments.checks import report
from jaxrv.arguments.domains import Dtypes
from jaxrv.arguments.points import read_floor
from jaxrv.arguments.shapes import sample_shape
from jaxrv.numerics.rounding import nearest

# The most that rounding may move a bound, as a fraction of the interval's width
_MOST_DISTORTION = 0.01


def refuse_distorted(
    caller: str, given: Mapping[str, Any], names: Sequence[str], dtypes: Dtypes
) -> dict[str, Any]:
    """The arguments, once the two named bounds are known to survive rounding.

    Concrete bounds that do not survive it raise. Traced ones become NaN.
    """
    bounds = {name: as_array(caller, name, given[name]) for name in names}
    on_host = all(map(is_concrete, bounds.values()))
    # Beside a bound that is rounded already, 0.1 is meant as its nearest float.
    is_fine = [_is_finer(x, dtypes.working) for x in bounds.values()]
    integers = filter(_holds_integers, bounds.values())
    is_judged = all(is_fine) or not _are_held(integers, dtypes.working)
    is_narrowed = on_host and dtypes.result.itemsize < dtypes.working.itemsize
    if not (is_judged or is_narrowed):
        return dict(given)
    shape = sample_shape(caller, None, {name: x.shape for name, x in bounds.items()})
    xp: Any = np if on_host else jnp
    with np.errstate(over="ignore", invalid="ignore"), jax.numpy_rank_promotion("allow"):
        (low, low_rest), (high, high_rest) = (_split(x, dtypes.working) for x in bounds.values())
        width = (high - low) + (high_rest - low_rest)
        is_bad = xp.zeros(shape, bool)
        for x, rest, fine in zip((low, high), (low_rest, high_rest), is_fine, strict=True):
            if is_judged and fine:
                # Where integers are skipped, a bound that is held only by luck is no better off.
                is_coarse = abs(x) > _last_integer(dtypes.working)
                error = xp.where(is_coarse, abs(x) * (np.finfo(x.dtype).eps / 4), 0)
                error = xp.maximum(error, abs(rest)) / _MOST_DISTORTION
                is_bad |= _exceeds_scale(error, is_coarse, low, high, width)
        if is_narrowed:
            narrow = low.astype(dtypes.result)
            merges = (low < high) & (narrow == high.astype(dtypes.result)) & np.isfinite(narrow)
            limits = jnp.finfo(dtypes.result)
            spacing = 2 * np.maximum(abs(low), float(limits.tiny)) * float(limits.eps)
            is_coarse = abs(low) > _last_integer(dtypes.result)
            is_bad |= _exceeds_scale(np.where(merges, spacing, 0), is_coarse, low, high, width)
        allowed = ~(is_bad & (width != 0))
    if on_host and allowed.all():
        return dict(given)
    shown = {
        name: xp.broadcast_to(x.astype(float) if is_concrete(x) and not on_host else x, shape)
        for name, x in bounds.items()
    }
    allowed = report(
        allowed,
        f"{caller}: {' and '.join(names)} must be further apart for their size, since rounding to "
        f"{dtypes.result} would merge them or distort their interval. Measure them from a nearby "
        "origin, or use a wider dtype (float64 needs x64 on)",
        shown,
    )
    return {**given, names[1]: jnp.where(allowed, jnp.broadcast_to(high, shape), np.nan)}


def _exceeds_scale(length: Any, is_coarse: Any, low: Any, high: Any, width: Any) -> Any:
    """Where a length is over its interval's width, and is not negligible beside the others.

    Any large data set has a few narrow intervals, and fine strata are all narrow. So the length
    must also be over the range of all the bounds or, where a float skips integers, over the
    narrowest tenth of the intervals. Traced pairs are judged alone, and so only in the latter case.
    """
    exceeds = length > abs(width)
    if not is_concrete(width):
        return exceeds & is_coarse
    if not exceeds.any():
        return exceeds
    bounds, widths = np.append(low, high), np.ravel(abs(width))
    extent = np.ptp(bounds[np.isfinite(bounds)])
    narrow = np.quantile(widths[np.isfinite(widths)], 0.1, method="lower")
    return exceeds & (length > np.where(is_coarse, narrow, extent))


def recentre(
    caller: str, x: Any, given: Mapping[str, Any], names: Sequence[str], working: np.dtype
) -> tuple[Any, dict[str, Any]]:
    """The point x and the arguments, with x and the named ones measured from the first of those.

    That is done only where they are all so large that rounding would lose whole units.
    """
    if not names or not _is_finer(x, working) or _are_held([x], working):
        return x, dict(given)
    arrays = {name: as_array(caller, name, given[name]) for name in names}
    if _are_held(arrays.values(), working):
        return x, dict(given)
    sample_shape(caller, None, {"x": x.shape} | {name: y.shape for name, y in arrays.items()})
    xp: Any = np if all(map(is_concrete, arrays.values())) else jnp
    with np.errstate(over="ignore", invalid="ignore"), jax.numpy_rank_promotion("allow"):
        parts = {name: _split(y, working) for name, y in arrays.items()}
        first = parts[names[0]][0]
        # The subtraction is exact within a factor of 2 of the origin, and for an infinite bound.
        is_shifted = functools.reduce(
            operator.and_,
            ((abs(y - first) <= abs(first) / 2) | (abs(y) == np.inf) for y, _ in parts.values()),
            (abs(first) >= _last_integer(working) / 2) & (abs(first) < np.inf),
        )
        origin = xp.where(is_shifted, first if xp is np else lax.stop_gradient(first), 0)

        def shift(rounded: Any, rest: Any) -> Any:
            return (rounded - origin) + rest * is_shifted.astype(working)

        moved = shift(*_split(x, working))
        moved = np.asarray(moved) if is_concrete(moved) else moved
        return moved, {**given, **{name: shift(*part) for name, part in parts.items()}}


def _last_integer(dtype: np.dtype) -> float:
    """The number beyond which a float skips integers."""
    return float(2 ** (jnp.finfo(dtype).nmant + 1))


def _holds_integers(array: Any) -> bool:
    return bool(array.dtype == object or jnp.issubdtype(array.dtype, jnp.integer))


def _is_finer(array: Any, working: np.dtype) -> bool:
    """Whether the array's dtype has values that the working dtype lacks."""
    least = working.itemsize + (not _holds_integers(array))
    return bool(array.dtype.itemsize >= least)


def _are_held(arrays: Iterable[Any], working: np.dtype) -> bool:
    """Whether the values are known to be small enough for a float to hold their whole units."""
    limit = _last_integer(working) / 2
    return all(is_concrete(x) and not (abs(x.astype(float)) >= limit).any() for x in arrays)


def _split(array: Any, working: np.dtype) -> tuple[Any, Any]:
    """The array in the working dtype, and what that rounding took away."""
    if jnp.issubdtype(array.dtype, jnp.integer):
        return read_floor(array, working).whole
    if is_concrete(array):
        exact = array.astype(np.float64)
        rounded = exact.astype(working)
        return rounded, np.where(np.isfinite(rounded), exact - rounded, 0).astype(working)
    rounded = array.astype(working)
    if not _is_finer(array, working):
        return rounded, jnp.zeros_like(rounded)
    rest = lax.stop_gradient(array) - nearest(array, working)
    return rounded, jnp.where(jnp.isfinite(rounded), rest, 0).astype(working)
