"""Converting what a user passed to an array, which stays on the host if its values are known."""

import datetime
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.arguments.messages import brief

_NEVER_SHARED = (int, float, list, tuple, np.generic, jax.Array)
_TIMES = (np.timedelta64, np.datetime64, datetime.timedelta, datetime.date, datetime.time)


def is_concrete(value: Any) -> bool:
    """Whether a result of `as_array`, or a value computed from one, is on the host."""
    return not isinstance(value, jax.Array)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_array(caller: str, name: str, value: Any) -> Any:
    """Return a NumPy array of real numbers, or a JAX array if its values cannot be read here.

    The result shares no memory that the caller could change, since JAX reads it after we return.
    """
    refuse_masked(caller, name, value)
    array: Any
    if isinstance(value, jax.Array) and not _is_readable(value):
        array = value
    else:
        try:
            array = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            array = np.asarray(None)
    if isinstance(array, np.ndarray) and not isinstance(value, _NEVER_SHARED):
        array = _snapshot(array)
    if isinstance(array, np.ndarray) and array.dtype.kind in "fiub":  # The common case, and quick.
        return array
    _refuse_times(caller, name, array)
    if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat):
        return array
    if any(jnp.issubdtype(array.dtype, real) for real in (jnp.floating, jnp.integer, jnp.bool_)):
        return array
    raise TypeError(
        f"{caller}: {name} must be a real number or an array of them; got {brief(value)}"
    )


def _snapshot(array: np.ndarray) -> np.ndarray:
    """A copy, in which an axis that was only broadcast still takes no memory."""
    if 0 not in array.strides:
        return array.copy()
    once = tuple(slice(None) if stride else slice(1) for stride in array.strides)
    return np.broadcast_to(array[once].copy(), array.shape)


def _refuse_times(caller: str, name: str, array: Any) -> None:
    """NumPy takes a duration for an integer: the count of its ticks, whatever their unit."""
    has_objects = array.dtype == object and any(isinstance(x, _TIMES) for x in array.flat)
    if has_objects or (isinstance(array, np.ndarray) and array.dtype.kind in "mM"):
        raise TypeError(
            f"{caller}: {name} must be a real number or an array of them; got a duration or a "
            "date, whose unit would be lost. Divide a timedelta by the unit that you mean, as in "
            'x / np.timedelta64(1, "s"), and subtract an origin from a datetime first.'
        )


def refuse_masked(caller: str, name: str, value: Any) -> None:
    """Raise for a masked entry. NumPy's conversion would drop the mask and use the entry."""
    if _has_masked_entry(value):
        raise ValueError(
            f"{caller}: {name} has masked entries. Drop them with .compressed(), or say what they "
            "stand for with .filled(value)."
        )


def _has_masked_entry(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))
    kinds = set(map(type, value))  # A long list of numbers is passed over quickly.
    may_hide_one = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in kinds)
    return may_hide_one and any(map(_has_masked_entry, value))


def _is_readable(value: jax.Array) -> bool:
    is_key = not isinstance(value.dtype, np.dtype)
    if is_key or isinstance(value, jax.core.Tracer):
        return False
    return value.is_fully_addressable or value.is_fully_replicated
