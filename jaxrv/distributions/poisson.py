"""The Poisson law."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrv.arguments.domains import NON_NEGATIVE
from jaxrv.arguments.dtypes import INTEGER, count_dtype
from jaxrv.arguments.markers import mark, saturate
from jaxrv.arguments.parameters import Parameter
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.engines.stream import State, StateT, open_stream
from jaxrv.engines.uniform import Uniform
from jaxrv.methods import counts
from jaxrv.methods.cases import by_case
from jaxrv.methods.elementwise import elementwise
from jaxrv.methods.rejection import ATTEMPTS, rejection_sample
from jaxrv.methods.sampler import Drawn, OutSharding, Request, Sampler
from jaxrv.numerics.poisson_mass import scaled_log_mass


def poisson(
    state: StateT,
    lam: Parameter,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    method: str = "auto",
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """Poisson counts with mean `lam` >= 0. A count too large for `dtype` saturates.

    Method "hybrid" inverts for a mean below 10. From there up it is transformed
    rejection (Hörmann, 1993) on the offset from the mean, so that every integer
    stays reachable in float32.

    >>> state, x = rv.poisson(jax.random.key(0), [0.0, 1e20], dtype=jnp.int32)
    >>> x.tolist()
    [0, 2147483647]
    """
    return _POISSON(state, shape, dtype, method, out_sharding, lam=lam)


def _hybrid(state: State, request: Request, lam: jax.Array) -> Drawn:
    state, stream = open_stream(state, request.shape, request.working, width=2, attempts=ATTEMPTS)
    unsigned = count_dtype()
    past_top = 2.0 ** (8 * unsigned.itemsize)
    lam = jnp.minimum(lax.stop_gradient(lam), 1.5 * past_top)
    is_small = lam < counts.SMALL_MEAN
    offset = by_case(
        is_small,
        lambda: elementwise(_invert, stream[:1], lam),
        lambda: rejection_sample(_propose, stream, lam),
    )
    # A mean just past the largest count still has draws below it.
    whole = jnp.where(is_small, 0, jnp.floor(lam))
    base = jnp.minimum(whole, past_top * (1 - np.finfo(lam.dtype).epsneg))
    count = counts.add_offset(base.astype(unsigned), offset + (whole - base))
    return state, mark(~jnp.isnan(offset), saturate(count, request.dtype))


def _invert(u: Uniform, lam: jax.Array) -> jax.Array:
    mean = jnp.minimum(lam, counts.SMALL_MEAN)
    return counts.invert_small_mean(u, jnp.exp(-mean), lambda k: mean * (1 / k))


def _propose(u: Uniform, v: Uniform, lam: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean = jnp.maximum(lam, counts.SMALL_MEAN)
    whole = jnp.floor(mean)
    fraction = mean - whole

    def log_mass(offset: jax.Array) -> tuple[jax.Array, jax.Array]:
        k = whole + offset
        return scaled_log_mass(k, mean, offset - fraction), k >= 0

    offset, accepted = counts.propose_offset(u, v, fraction, mean, 0.0, log_mass)
    return offset, accepted | (lam < counts.SMALL_MEAN)


_POISSON = Sampler("poisson", INTEGER, {"lam": NON_NEGATIVE}, {"hybrid": _hybrid})
