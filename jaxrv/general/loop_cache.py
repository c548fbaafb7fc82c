"""A cache of compiled loops, so that repeated eager calls with a user's function compile once.

The function object cannot be the cache key: a lambda is a new object on every call, and the same
function may read a global that has changed. So every call traces the function, and the key is its
jaxpr. Arrays that the function closes over become arguments of the loop.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxrv.xla import fingerprint, jaxprs

_CACHE_SIZE = 64


def cached_loop(
    loop: Callable[..., Any], function: Callable[..., Any], examples: Sequence[Any], **options: Any
) -> Callable[..., Any]:
    """`loop(function, *operands, **options)` as a jitted function of the operands.

    `loop` must close over nothing, take no derivative, and call `function` only with arguments of
    the same types as `examples`. The options must be hashable.
    """
    # Under a transformation the cache is bypassed. It must not keep tracers alive, and its key
    # does not cover custom derivative rules.
    if not fingerprint.is_eager():
        return jax.jit(functools.partial(loop, function, **options))
    # Wrapping the function in a new lambda stops JAX from returning a stale trace of it.
    traced, result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
    key = fingerprint.of_jaxpr(jaxprs.opened(traced))
    emptied = traced.replace(consts=[None] * len(traced.consts))  # The cache keeps no array alive.
    traced_function = _TracedFunction(key, jax.tree.structure(result), emptied)
    constants = [as_argument(_uncommitted(x)) for x in traced.consts]
    run = _jitted(loop, traced_function, **options)
    # JAX may read a NumPy array in place, and later, by when the caller could have refilled it.
    return lambda *operands: jax.block_until_ready(run(constants, *operands))


def as_argument(value: Any) -> Any:
    """Put a host value on the device in an eager call, so that changing it recompiles nothing.

    A host scalar that a function closes over becomes a literal in its jaxpr, and so part of the
    cache key. A device array becomes an argument.
    """
    if isinstance(value, jax.Array | jax.Ref) or not fingerprint.is_eager():
        return value
    # A CPU device shares the memory of an aligned array, which a callback could write to.
    return jax.device_put(value.copy() if isinstance(value, np.ndarray) else value)


def _uncommitted(x: Any) -> Any:
    """A constant that, as an argument, does not force the loop onto its own devices."""
    if not (isinstance(x, jax.Array) and x.committed and x.is_fully_addressable):
        return x
    if jax.typeof(x).sharding.mesh.explicit_axes:  # The mesh is part of its type.
        return x
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        data = _uncommitted(jax.random.key_data(x))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(x))
    return jax.device_put(np.asarray(x))


@dataclass(frozen=True)
class _TracedFunction:
    """A user's function as a jaxpr. Two are equal if they compute the same thing."""

    key: Hashable
    structure: Any  # the pytree structure of the result
    jaxpr: Any = field(compare=False)  # closed, with None for each constant

    def evaluate(self, constants: list[Any], *arguments: Any) -> Any:
        results = jaxpr_as_fun(self.jaxpr.replace(consts=constants))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, results)


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _jitted(
    loop: Callable[..., Any], function: _TracedFunction, **options: Any
) -> Callable[..., Any]:
    def run(constants: list[Any], *operands: Any) -> Any:
        return loop(functools.partial(function.evaluate, constants), *operands, **options)

    return jax.jit(run)
