"""The weights and values from which a table is built."""

from typing import Any

import jax
import numpy as np

from jaxrv.arguments.arrays import as_array
from jaxrv.arguments.checks import report
from jaxrv.arguments.domains import WEIGHTS, Domain, Dtypes
from jaxrv.arguments.dtypes import canonical
from jaxrv.arguments.parameters import read_parameters
from jaxrv.arguments.populations import as_entries, as_population
from jaxrv.arguments.sharding import replicate

MAX_ENTRIES = 2**30


def read_weights(
    caller: str, weights: Any, name: str = "weights", domain: Domain = WEIGHTS
) -> tuple[Any, Any]:
    """Return a vector of valid weights, and whether traced ones were valid (None if concrete)."""
    array = replicate(as_array(caller, name, weights))
    if array.ndim != 1 or not 0 < len(array) <= MAX_ENTRIES:
        raise ValueError(
            f"{caller}: {name} must be a vector of 1 to 2^30 entries; got shape {array.shape}. "
            "For a batch of tables, use jax.vmap."
        )
    working = canonical(float)
    read = read_parameters(caller, {name: array}, {name: domain}, Dtypes(working, working))
    return read.values[name], read.valid


def read_values(caller: str, values: Any, size: int) -> jax.Array | None:
    """The rows that a table returns in place of indices, if there are any."""
    if values is None:
        return None
    array = as_population(caller, "values", values)
    if array.shape[:1] != (size,):
        raise ValueError(
            f"{caller}: values must have one row for each of the {size} weights; "
            f"got shape {array.shape}"
        )
    return as_entries(caller, "values", array, 0, canonical(array.dtype))


def check_enough(caller: str, count: int, available: Any, has_enough: Any = None) -> Any:
    """Report each row that has fewer than `count` entries to draw from.

    If the caller knows that already, it passes `has_enough`. Then `available` is computed only for
    an error message.
    """
    demand = f"{caller}: {count} draws without replacement need as many entries that can be drawn"
    allowed = available >= count if has_enough is None else has_enough
    return report(allowed, demand, {"entries": available})


def check_indices(caller: str, size: int, dtype: np.dtype) -> None:
    if size - 1 > np.iinfo(dtype).max:
        raise ValueError(f"{caller}: dtype {dtype} cannot index {size} entries")
