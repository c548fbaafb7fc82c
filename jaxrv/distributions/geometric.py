"""The geometric law."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxrv.arguments.domains import Real
from jaxrv.arguments.dtypes import INTEGER
from jaxrv.arguments.markers import saturate
from jaxrv.arguments.parameters import Parameter
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.engines.stream import State, StateT, open_stream
from jaxrv.engines.uniform import Uniform
from jaxrv.methods.counts import count_dtype
from jaxrv.methods.elementwise import elementwise
from jaxrv.methods.sampler import Drawn, OutSharding, Request, Sampler
from jaxrv.quantile.truncated_exponential import truncated_exponential_quantile


def geometric(
    state: StateT,
    p: Parameter,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    counts: str = "trials",
    method: str = "auto",
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """The trials up to and including the first success, each with chance `p` in (0, 1].

    `counts="failures"` leaves the success out, and so starts at 0. A float
    cannot hold every large count, so method "two_digit" inverts the upper and
    lower halves of the count's bits separately; they are independent.

    >>> state, x = rv.geometric(jax.random.key(0), 1.0, (3,), counts="failures")
    >>> x.tolist()
    [0, 0, 0]
    """
    if counts not in ("trials", "failures"):
        raise ValueError(f'geometric: counts must be "trials" or "failures"; got {counts!r}')
    return _GEOMETRIC[counts](state, shape, dtype, method, out_sharding, p=p)


def _two_digit(first: int, state: State, request: Request, p: jax.Array) -> Drawn:
    state, stream = open_stream(state, request.shape, request.working, width=2)
    failures = elementwise(_failures, stream, p)
    return state, saturate(failures + jnp.minimum(~failures, first), request.dtype)


def _failures(u: Uniform, v: Uniform, p: jax.Array) -> jax.Array:
    unsigned = count_dtype()
    base = 2 ** (4 * unsigned.itemsize)
    rate = jnp.where(p < 1, -jnp.log1p(-jnp.where(p < 1, p, 0)), float(base))
    low = truncated_exponential_quantile(u.probability(), rate, float(base))
    high = v.probability().complement().log() / -(rate * float(base))
    low_digit, high_digit = (jnp.minimum(x, base - 1.0).astype(unsigned) for x in (low, high))
    return jnp.where(high < float(base), high_digit * base + low_digit, ~unsigned.type(0))


_GEOMETRIC = {
    counts: Sampler(
        "geometric",
        INTEGER,
        {"p": Real("within (0, 1]", lambda p: (p > 0) & (p <= 1), 0.5)},
        {"two_digit": functools.partial(_two_digit, first)},
    )
    for counts, first in (("trials", 1), ("failures", 0))
}
