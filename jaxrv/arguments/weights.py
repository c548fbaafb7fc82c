"""The weights and values from which a table is built."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrv.arguments.domains import WEIGHTS, Dtypes
from jaxrv.arguments.dtypes import canonical
from jaxrv.arguments.parameters import as_array, is_concrete, read_parameters

MAX_ENTRIES = 2**30


def read_weights(caller: str, weights: Any) -> tuple[Any, Any]:
    """A vector of valid weights, and whether traced ones were valid (None if concrete)."""
    array = as_array(caller, "weights", weights)
    if array.ndim != 1 or not 0 < len(array) <= MAX_ENTRIES:
        raise ValueError(
            f"{caller}: weights must be a vector of 1 to 2^30 entries; got shape {array.shape}. "
            "For a batch of tables, use jax.vmap."
        )
    working = canonical(float)
    read = read_parameters(
        caller, {"weights": array}, {"weights": WEIGHTS}, Dtypes(working, working)
    )
    return read.values["weights"], read.valid


def read_values(caller: str, values: Any, size: int) -> jax.Array | None:
    """The rows that a table returns in place of indices, if there are any."""
    if values is None:
        return None
    array = as_array(caller, "values", values)
    if array.shape[:1] != (size,):
        raise ValueError(
            f"{caller}: values must have one row for each of the {size} weights; "
            f"got shape {array.shape}"
        )
    if is_concrete(array) and array.dtype.kind in "iu":
        held = canonical(array.dtype)
        if (array.astype(held) != array).any():
            raise ValueError(f"{caller}: values must fit {held}; turn x64 on for larger ones")
    return jnp.asarray(array)
