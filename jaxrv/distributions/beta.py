"""The beta law."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxrv.arguments.domains import POSITIVE
from jaxrv.arguments.dtypes import REAL
from jaxrv.arguments.parameters import Parameter
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.distributions.standard_gamma import standard_gamma
from jaxrv.engines.stream import State, StateT, open_stream
from jaxrv.methods.rejection import ATTEMPTS
from jaxrv.methods.sampler import Drawn, OutSharding, Request, Sampler
from jaxrv.numerics import fusion


def beta(
    state: StateT,
    a: Parameter,
    b: Parameter,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    method: str = "auto",
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """Beta draws with shapes `a` > 0 and `b` > 0, and mean a / (a + b).

    Method "gamma_ratio" is X / (X + Y) for two gamma draws, formed so that tiny
    shapes never give 0 / 0. Draws may round to 0 or 1.

    >>> state, x = rv.beta(jax.random.key(0), 4, 3, (1000,))
    """
    return _BETA(state, shape, dtype, method, out_sharding, a=a, b=b)


def _gamma_ratio(state: State, request: Request, a: jax.Array, b: jax.Array) -> Drawn:
    state, stream = open_stream(state, request.shape, request.working, width=6, attempts=ATTEMPTS)
    x = standard_gamma(stream[0:2], stream[4:5], a)
    y = standard_gamma(stream[2:4], stream[5:6], b)
    # The boosts are compared in this unit, since on their own both may be -inf.
    unit = jnp.minimum(jnp.minimum(x.a, y.a), 1)
    lead = (x.log_uniform * (unit / x.a) - y.log_uniform * (unit / y.a)) / unit
    shrink = -jnp.exp(-jnp.abs(lead))
    x_mass = x.core * jnp.where(lead < 0, -shrink, 1)
    y_mass = y.core * jnp.where(lead < 0, 1, -shrink)
    # The smaller share keeps its relative precision, and so does its derivative.
    x_is_smaller = x_mass < y_mass
    odds = fusion.divide(jnp.minimum(x_mass, y_mass), jnp.maximum(x_mass, y_mass))
    motion = x.log_motion(a, matters=odds > 0) - y.log_motion(b, matters=odds > 0)
    odds = odds * jnp.exp(jnp.where(x_is_smaller, motion, -motion))
    share = fusion.divide(odds, 1 + odds)
    return state, jnp.where(x_is_smaller, share, 1 - share)


_BETA = Sampler("beta", REAL, {"a": POSITIVE, "b": POSITIVE}, {"gamma_ratio": _gamma_ratio})
