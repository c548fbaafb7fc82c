"""The binomial law."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxrv.arguments.domains import COUNT, PROBABILITY
from jaxrv.arguments.dtypes import INTEGER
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
from jaxrv.numerics import fusion, wide
from jaxrv.numerics.poisson_mass import scaled_log_mass, scaled_log_mass_at_mean
from jaxrv.numerics.probability import Probability


def binomial(
    state: StateT,
    n: Parameter,
    p: Parameter,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    method: str = "auto",
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """The successes in `n` trials, each with chance `p`.

    `n` is a whole number below 2^32 (2^64 with x64 on) and is never rounded.
    Method "hybrid" inverts when the rarer outcome has a mean below 10, and is
    transformed rejection (Hörmann, 1993) from there up.

    >>> state, x = rv.binomial(jax.random.key(0), 2**31 - 1, [0.0, 1.0])
    >>> x.tolist()
    [0, 2147483647]
    """
    return _BINOMIAL(state, shape, dtype, method, out_sharding, n=n, p=p)


def _hybrid(state: State, request: Request, n: jax.Array, p: jax.Array) -> Drawn:
    state, stream = open_stream(state, request.shape, request.working, width=2, attempts=ATTEMPTS)
    p = lax.stop_gradient(p)
    whole, _, _ = _rarer_outcome(n, p)
    is_small = whole < counts.SMALL_MEAN
    offset = by_case(
        is_small,
        lambda: elementwise(_invert, stream[:1], n, p),
        lambda: rejection_sample(_propose, stream, n, p),
    )
    count = counts.add_offset(jnp.where(is_small, 0, whole), offset)
    count = jnp.where(p > 0.5, n - count, count)
    return state, mark(~jnp.isnan(offset), saturate(count, request.dtype))


def _rarer_outcome(n: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The whole part and the fraction of the rarer outcome's mean count, and its chance.

    As one float, the mean could be off by many counts.
    """
    rarer, trials = jnp.minimum(p, 1 - p), wide.from_integer(n)
    point = 2 * len(trials)
    product = wide.multiply(trials, wide.from_fraction(rarer, point), point + len(trials))
    fraction = wide.to_fraction(product[point - 2 : point], p.dtype)
    return wide.to_integer(product[point:]), fraction, rarer


def _invert(u: Uniform, n: jax.Array, p: jax.Array) -> jax.Array:
    trials, p = n.astype(p.dtype), jnp.minimum(p, 1 - p)
    odds = fusion.divide(p, 1 - p)
    none = jnp.exp(trials * Probability(p, is_upper=jnp.asarray(True)).log())
    return counts.invert_small_mean(u, none, lambda k: (trials - (k - 1)) * (odds * (1 / k)))


def _propose(u: Uniform, v: Uniform, n: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    whole, fraction, p = _rarer_outcome(n, p)
    successes, failures = whole.astype(p.dtype), (n - whole).astype(p.dtype)
    mean = successes + fraction

    def log_mass(offset: jax.Array) -> tuple[jax.Array, jax.Array]:
        # A binomial is two Poisson counts, given that they add up to n.
        excess = offset - fraction
        return (
            scaled_log_mass(successes + offset, mean, excess)
            + scaled_log_mass(failures - offset, failures - fraction, -excess)
            - scaled_log_mass_at_mean(n.astype(p.dtype))
        ), (offset >= -successes) & (offset <= failures)

    offset, accepted = counts.propose_offset(u, v, fraction, mean * (1 - p), p, log_mass)
    is_small = whole < counts.SMALL_MEAN
    return jnp.where(is_small, 0, offset), accepted | is_small


_BINOMIAL = Sampler("binomial", INTEGER, {"n": COUNT, "p": PROBABILITY}, {"hybrid": _hybrid})
