"""The exponential law."""

import jax
from jax.typing import DTypeLike

from jaxrv.arguments.dtypes import REAL
from jaxrv.arguments.parameters import Parameter
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.arguments.spread import SPREAD_DOMAINS, rate_or_scale, stretch
from jaxrv.engines.stream import State, StateT, open_stream
from jaxrv.methods.elementwise import elementwise
from jaxrv.methods.sampler import Drawn, OutSharding, Request, Sampler


def exponential(
    state: StateT,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    rate: Parameter | None = None,
    scale: Parameter | None = None,
    method: str = "auto",
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """Exponential draws with mean `scale`, or 1 / `rate`; 1 by default.

    Method "inversion" is -log(1 - u), with both tails resolved to 2^-64.

    >>> state, x = rv.exponential(jax.random.key(0), (1000,), rate=2.0)
    >>> bool((x > 0).all())
    True
    """
    spread = rate_or_scale("exponential", rate, scale)
    return _EXPONENTIAL(state, shape, dtype, method, out_sharding, **spread)


def _inversion(state: State, request: Request, **spread: jax.Array) -> Drawn:
    state, stream = open_stream(state, request.shape, request.working, width=1)
    x = elementwise(lambda u: -u.probability().complement().log(), stream)
    return state, stretch(x, **spread)


_EXPONENTIAL = Sampler("exponential", REAL, SPREAD_DOMAINS, {"inversion": _inversion})
