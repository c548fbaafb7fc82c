"""The continuous uniform law."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrv.arguments.domains import FINITE
from jaxrv.arguments.dtypes import REAL
from jaxrv.arguments.parameters import Parameter, Relation
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.engines.stream import State, StateT, open_stream
from jaxrv.engines.uniform import Uniform
from jaxrv.methods.elementwise import elementwise
from jaxrv.methods.sampler import Drawn, OutSharding, Request, Sampler
from jaxrv.numerics.elementary import confine


def uniform(
    state: StateT,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    minval: Parameter = 0.0,
    maxval: Parameter = 1.0,
    method: str = "auto",
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """Uniform draws strictly between `minval` and `maxval`, in every float type.

    Method "inversion" scales one uniform, which is resolved to 2^-64 near zero.
    If no float lies between the bounds, the result is `minval`.

    >>> state, x = rv.uniform(jax.random.key(0), (1000,), minval=-1, maxval=1)
    >>> bool((abs(x) < 1).all())
    True
    """
    return _UNIFORM(state, shape, dtype, method, out_sharding, minval=minval, maxval=maxval)


def _inversion(state: State, request: Request, minval: jax.Array, maxval: jax.Array) -> Drawn:
    state, stream = open_stream(state, request.shape, request.working, width=1)
    # A width beyond the largest float is formed at half size.
    stretch = jnp.where(jnp.isinf(maxval - minval), 2, 1).astype(request.working)
    low, high = minval / stretch, maxval / stretch
    x = ((low + (high - low) * elementwise(Uniform.value, stream)) * stretch).astype(request.dtype)
    lowest = _next_above(lax.stop_gradient(minval), request.dtype)
    highest = -_next_above(-lax.stop_gradient(maxval), request.dtype)
    is_empty, nearest = lowest > highest, lax.stop_gradient(minval).astype(request.dtype)
    return state, confine(
        x, jnp.where(is_empty, nearest, lowest), jnp.where(is_empty, nearest, highest)
    )


def _next_above(bound: jax.Array, dtype: np.dtype) -> jax.Array:
    """The first value of `dtype` above `bound` that XLA does not read as `bound` or as zero."""
    rounded = bound.astype(dtype)
    following = jnp.nextafter(rounded, dtype.type(np.inf))
    following = jnp.where(following == 0, jnp.where(bound < 0, 0, jnp.finfo(dtype).tiny), following)
    return jnp.where(rounded > bound, rounded, following.astype(dtype))


_UNIFORM = Sampler(
    "uniform",
    REAL,
    {"minval": FINITE, "maxval": FINITE},
    {"inversion": _inversion},
    Relation("minval must be <= maxval", ("minval", "maxval"), lambda low, high: low <= high),
)
