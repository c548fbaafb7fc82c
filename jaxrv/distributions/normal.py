"""The normal law."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxrv.arguments.domains import (
    FINITE,
    NON_NEGATIVE,
)
from jaxrv.arguments.dtypes import REAL
from jaxrv.arguments.parameters import Parameter
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.engines.stream import State, StateT, Stream, open_stream
from jaxrv.engines.uniform import Uniform
from jaxrv.methods.elementwise import elementwise
from jaxrv.methods.sampler import Drawn, OutSharding, Request, Sampler
from jaxrv.numerics import fusion
from jaxrv.quantile.standard_normal import standard_normal_quantile


def normal(
    state: StateT,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    loc: Parameter = 0.0,
    scale: Parameter = 1.0,
    method: str = "auto",
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """Normal draws with mean `loc` and standard deviation `scale` >= 0.

    Method "inversion" (the default) maps one uniform through the quantile
    function and reaches 9.08 deviations. "box_muller" (Box and Muller, 1958)
    turns each pair of uniforms into two neighbouring draws.

    >>> state, x = rv.normal(jax.random.key(0), (2, 3), loc=10, scale=2)
    >>> x.shape
    (2, 3)
    """
    return _NORMAL(state, shape, dtype, method, out_sharding, loc=loc, scale=scale)


def standard_normal(stream: Stream) -> jax.Array:
    """Standard normal draws, from a stream of one slot."""
    return elementwise(lambda u: standard_normal_quantile(u.probability()), stream)


def _inversion(state: State, request: Request, loc: jax.Array, scale: jax.Array) -> Drawn:
    state, stream = open_stream(state, request.shape, request.working, width=1)
    return state, loc + scale * standard_normal(stream)


def _box_muller(state: State, request: Request, loc: jax.Array, scale: jax.Array) -> Drawn:
    size = math.prod(request.shape)
    state, stream = open_stream(state, (math.ceil(size / 2),), request.working, width=2)
    pairs = jnp.stack(elementwise(_polar_pair, stream), axis=-1)
    return state, loc + scale * pairs.ravel()[:size].reshape(request.shape)


def _polar_pair(u: Uniform, v: Uniform) -> tuple[jax.Array, jax.Array]:
    radius, angle = fusion.sqrt(-2 * u.probability().log()), 2 * math.pi * v.value()
    return radius * jnp.cos(angle), radius * jnp.sin(angle)


_NORMAL = Sampler(
    "normal",
    REAL,
    {"loc": FINITE, "scale": NON_NEGATIVE},
    {"inversion": _inversion, "box_muller": _box_muller},
)
