"""The geometric law."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxrv.arguments.domains import Real
from jaxrv.arguments.dtypes import INTEGER, count_dtype
from jaxrv.arguments.markers import saturate
from jaxrv.arguments.parameters import Parameter
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.engines.stream import State, StateT, open_stream
from jaxrv.methods.elementwise import elementwise
from jaxrv.methods.sampler import Drawn, OutSharding, Request, Sampler
from jaxrv.quantile.truncated_exponential import truncated_exponential_quantile

_DIGITS = 4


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
    cannot tell large counts apart, so method "digits" draws the count as four
    digits, which are independent, and inverts each one's law.

    >>> state, x = rv.geometric(jax.random.key(0), 1.0, (3,), counts="failures")
    >>> x.tolist()
    [0, 0, 0]
    """
    if counts not in ("trials", "failures"):
        raise ValueError(f'geometric: counts must be "trials" or "failures"; got {counts!r}')
    return _GEOMETRIC[counts](state, shape, dtype, method, out_sharding, p=p)


def _digits(first: int, state: State, request: Request, p: jax.Array) -> Drawn:
    state, stream = open_stream(state, request.shape, request.working, width=_DIGITS)
    failures = elementwise(_failures, stream, p)
    return state, saturate(failures + jnp.minimum(~failures, first), request.dtype)


def _failures(*arguments: Any) -> jax.Array:
    *uniforms, p = arguments
    unsigned = count_dtype()
    base = 2 ** (8 * unsigned.itemsize // _DIGITS)
    rate = jnp.where(p < 1, -jnp.log1p(-jnp.where(p < 1, p, 0)), float(base))
    failures = jnp.zeros((), unsigned)
    for place, u in enumerate(uniforms):
        # The top digit is not cut off, so that it shows when the count overflows.
        width = np.inf if place == _DIGITS - 1 else float(base)
        digit = truncated_exponential_quantile(u.probability(), rate * float(base**place), width)
        failures += jnp.minimum(digit, base - 1.0).astype(unsigned) * unsigned.type(base**place)
    return jnp.where(digit < base, failures, ~unsigned.type(0))


_GEOMETRIC = {
    counts: Sampler(
        "geometric",
        INTEGER,
        {"p": Real("within (0, 1]", lambda p: (p > 0) & (p <= 1), 0.5)},
        {"digits": functools.partial(_digits, first)},
    )
    for counts, first in (("trials", 1), ("failures", 0))
}
