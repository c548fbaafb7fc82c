"""A 64-bit `dtype` with x64 off, which `jax_explicit_x64_dtypes` warns of, refuses or allows."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxrv.arguments.dtypes import canonical

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_CONFIG: Any = jax.config
_WIDE = frozenset(map(np.dtype, ("float64", "int64", "uint64", "complex128")))


def honouring_dtype(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function treat a 64-bit `dtype` argument as JAX's own functions do.

    If JAX allows it, the function runs with x64 on, so that it loses no bits of its parameters or
    its constants.
    """
    position = list(inspect.signature(function).parameters).index("dtype")

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Result:
        is_positional = position < len(arguments)
        dtype = arguments[position] if is_positional else keywords.get("dtype")
        if dtype is None or not needs_x64(dtype):
            return function(*arguments, **keywords)
        granted = grant_dtype(dtype)
        if is_positional:
            arguments = (*arguments[:position], granted, *arguments[position + 1 :])
        else:
            keywords["dtype"] = granted
        with jax.enable_x64(needs_x64(granted)):
            return function(*arguments, **keywords)

    return call


def needs_x64(dtype: Any) -> bool:
    """Whether x64 is off, and this is a 64-bit dtype. Python's `float` stands for the default."""
    if _CONFIG.jax_enable_x64 or dtype is float or dtype is int or dtype is complex:
        return False
    try:
        return dtype is not None and np.dtype(dtype) in _WIDE
    except (TypeError, ValueError):  # The caller says what is wrong with it.
        return False


def grant_dtype(dtype: Any) -> np.dtype:
    """What a request for a dtype that needs x64 gets: that dtype, a narrower one, or an error."""
    asked, mode = np.dtype(dtype), _CONFIG.jax_explicit_x64_dtypes.name
    if mode == "ALLOW":
        return asked
    # The messages begin as JAX's do, so that a user's filter for those matches.
    problem = f"Explicitly requested dtype {asked} is not available"
    way_out = 'Turn jax_enable_x64 on, or set jax_explicit_x64_dtypes to "allow".'
    if mode == "ERROR":
        raise ValueError(f"{problem}. {way_out}")
    message = f"{problem}, and will be truncated to dtype {canonical(asked)}. {way_out}"
    warnings.warn(message, stacklevel=_level_of_user())
    return canonical(asked)


def _level_of_user() -> int:
    """The `stacklevel`, for this function's caller, of the nearest frame outside jaxrv."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxrv":
        level, frame = level + 1, frame.f_back
    return level
