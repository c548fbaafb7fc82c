"""The samplers of `jaxrv.random`, made from the bridges."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.random import continuous, discrete
from jaxrv.random.bridging import Bridge, Function, public_function

_BRIDGES = {
    name: Bridge(getattr(module, name))
    for module in (continuous, discrete)
    for name in module.__all__
    if hasattr(jax.random, name)
}


def _is_known_scalar(x: Any, kind: type) -> bool:
    if isinstance(x, np.ndarray | np.generic | jax.Array):
        return x.ndim == 0 and not isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, kind)
    return isinstance(x, int if kind is np.integer else float) and not isinstance(x, bool)


def _is_size(population: Any) -> bool:
    """Whether this is a known integer, which stands for a range and so cannot be traced."""
    return _is_known_scalar(population, np.integer)


def _permutation(given: dict[str, Any]) -> jax.Array:
    return _BRIDGES["permutation"](given, static="x" if _is_size(given.get("x")) else None)


def _choice(given: dict[str, Any]) -> jax.Array:
    size: Any = given.get("a")
    if _is_known_scalar(size, np.floating):  # JAX rounds it down.
        size = int(size)
        given = given | {"a": size}
    if not _is_size(size):
        return _BRIDGES["choice"](given)
    shape = given.get("shape", ())
    is_plain = given.keys() <= {"key", "a", "shape", "replace", "p"} and given.get("p") is None
    if is_plain and given.get("replace", True) and isinstance(shape, tuple) and size > 0:
        # As in JAX, a new size then needs no compilation.
        bounds = {"minval": 0, "maxval": int(size)}
        return _BRIDGES["randint"]({"key": given.get("key"), "shape": shape, **bounds})
    return _BRIDGES["choice"](given, static="a")


def _with_trials(name: str, given: dict[str, Any]) -> jax.Array:
    """A small float `n` is passed as an int, which needs no code for huge counts."""
    n: Any = given.get("n")
    is_small = type(n) is float and 0 <= n < 2**31
    return _BRIDGES[name](given | {"n": int(n)} if is_small else given)


_SPECIAL: dict[str, Function] = {
    "permutation": _permutation,
    "choice": _choice,
    **{name: functools.partial(_with_trials, name) for name in ("binomial", "multinomial")},
}
SAMPLERS: dict[str, Function] = {
    name: public_function(bridge, _SPECIAL.get(name, bridge)) for name, bridge in _BRIDGES.items()
}
ORIGINALS: dict[str, Function] = {name: bridge.original for name, bridge in _BRIDGES.items()}
