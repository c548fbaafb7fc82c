"""Keeping the work inside a loop on all the CPU's threads."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxrv.xla.sizes import is_known_in
from jaxrv.xla.strategy import by_platform

# The number of elements from which a kernel gains by running on several threads
WORTH_THREADS = 2**15


def keep_threads(scalar: ArrayLike, size: int) -> ArrayLike:
    """The same scalar, computed so that a loop around work on `size` elements stays threaded.

    XLA can compile a whole loop as one serial kernel, however large its arrays, unless the loop
    calls a library. So the scalar goes through a sort of two numbers, which is such a call. XLA
    would hoist the sort out of the loop, unless the scalar changes in each iteration or this is
    called under `isolate`.

    Workaround `serial_loop`, needed by jax 0.12.1.
    """
    if not is_known_in(size, range(WORTH_THREADS, 2**63)):
        return scalar
    return by_platform(_through_sort, jnp.asarray, scalar)


def _through_sort(scalar: jax.Array) -> jax.Array:
    return jnp.sort(lax.optimization_barrier(jnp.full(2, scalar)))[0]
