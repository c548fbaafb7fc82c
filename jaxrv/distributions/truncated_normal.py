"""The normal law restricted to an interval.

The interval is mirrored so that its nearer bound is the lower one. If it holds
the mean with room to spare, it is inverted. Otherwise the draw is an offset from
the nearer bound, which keeps its precision however far out that bound is.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jax.typing import DTypeLike

from jaxrv.arguments.domains import (
    FINITE,
    POSITIVE,
    Real,
)
from jaxrv.arguments.dtypes import REAL
from jaxrv.arguments.parameters import Parameter, Relation
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.engines.stream import State, StateT, open_stream
from jaxrv.engines.uniform import Uniform
from jaxrv.methods.cases import by_case
from jaxrv.methods.elementwise import elementwise
from jaxrv.methods.rejection import ATTEMPTS, rejection_sample
from jaxrv.methods.sampler import Drawn, OutSharding, Request, Sampler
from jaxrv.numerics.elementary import confine, is_single, quotient
from jaxrv.numerics.implicit import with_slopes
from jaxrv.numerics.probability import Probability
from jaxrv.quantile.standard_normal import standard_normal_quantile
from jaxrv.quantile.truncated_exponential import truncated_exponential_quantile

# Inversion serves a nearer bound below this, where the interval holds 38% of the mass or more.
_CENTRAL_BELOW = -0.5
# No draw comes within reach of a bound this many deviations past the other, or past the mean.
_OUT_OF_REACH = 40.0
_NARROW = 2.0**-30


def truncated_normal(
    state: StateT,
    lower: Parameter,
    upper: Parameter,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    loc: Parameter = 0.0,
    scale: Parameter = 1.0,
    method: str = "auto",
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """Normal(`loc`, `scale`) draws given that they lie in [`lower`, `upper`].

    The bounds are in the sample's units, and may be infinite or any distance
    from `loc`. Method "hybrid" inverts an interval around the mean, and draws
    any other by exponential rejection (Robert, 1995).

    >>> state, x = rv.truncated_normal(jax.random.key(0), 10, 11, (100_000,))
    >>> print(f"{x.mean():.2f}")
    10.10
    """
    given = {"lower": lower, "upper": upper, "loc": loc, "scale": scale}
    return _TRUNCATED_NORMAL(state, shape, dtype, method, out_sharding, **given)


def _hybrid(
    state: State,
    request: Request,
    lower: jax.Array,
    upper: jax.Array,
    loc: jax.Array,
    scale: jax.Array,
) -> Drawn:
    state, stream = open_stream(state, request.shape, request.working, width=2, attempts=ATTEMPTS)
    farthest = float(jnp.finfo(scale.dtype).max) / 256
    start, end = (_in_deviations(bound - loc, scale, farthest) for bound in (lower, upper))
    is_mirrored = (start + end < 0) & (end < _OUT_OF_REACH)
    near = jnp.where(is_mirrored, -end, start)
    is_central = near < _CENTRAL_BELOW

    def central() -> jax.Array:
        a = jnp.where(is_central, jnp.where(start > -_OUT_OF_REACH, start, -_OUT_OF_REACH), -1)
        b = jnp.where(is_central, jnp.where(end < _OUT_OF_REACH, end, _OUT_OF_REACH), 1)
        z = elementwise(_invert, stream[:1], a, b)
        shares = tuple(elementwise(share, stream[:1]) for share in (_share_below, _share_above))
        return loc + scale * with_slopes(_central_slopes, z, (a, b), shares)

    def from_bound() -> jax.Array:
        # Offsets in a very narrow interval would underflow in deviations. Only the density's
        # tilt shows there, and a smaller unit keeps that.
        length = confine(upper - lower, jnp.finfo(scale.dtype).tiny, np.inf)
        is_narrow = length < scale * _NARROW
        unit = jnp.where(is_narrow, jnp.where(is_narrow, length, 0) / _NARROW, scale)
        a = jnp.where(is_central, 1, near)
        a = jnp.where(is_narrow, jnp.where(is_narrow, a, 0) * quotient(unit, scale), a)
        width = jnp.where(is_central, 1, _in_deviations(length, unit, _OUT_OF_REACH))
        offset = rejection_sample(_propose_offset, stream, a, width)
        offset = unit * with_slopes(_offset_slopes, offset, (a, width))
        return jnp.where(is_mirrored, upper - offset, lower + offset)

    return state, confine(by_case(is_central, central, from_bound), lower, upper)


def _in_deviations(distance: jax.Array, scale: jax.Array, limit: float) -> jax.Array:
    """distance / scale, held at +-limit, where its derivative is 0 rather than NaN."""
    plain = lax.stop_gradient(quotient(distance, scale))
    is_within = jnp.abs(plain) < limit
    ratio = quotient(jnp.where(is_within, distance, 0), scale)
    return jnp.where(is_within, ratio, jnp.clip(plain, -limit, limit))


def _invert(u: Uniform, a: jax.Array, b: jax.Array) -> jax.Array:
    below, above = ndtr(a), ndtr(-b)
    mass = 1 - below - above
    below, above = below + _share_below(u) * mass, above + _share_above(u) * mass
    return standard_normal_quantile(Probability(jnp.minimum(below, above), above < below))


def _share_below(u: Uniform) -> jax.Array:
    return u.probability().value()


def _share_above(u: Uniform) -> jax.Array:
    return u.probability().complement().value()


def _central_slopes(
    z: jax.Array, a: jax.Array, b: jax.Array, share_below: jax.Array, share_above: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return (
        share_above * jnp.exp((z - a) * (z + a) / 2),
        share_below * jnp.exp((z - b) * (z + b) / 2),
    )


def _propose_offset(
    u: Uniform, v: Uniform, a: jax.Array, width: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """An exponential cut off at `width`, whose log density touches the normal's at `touch`."""
    capped = jnp.minimum(a, 2.0**60)
    touch = jnp.minimum(2 / (capped + jnp.sqrt(capped * capped + 4)), width / 2)
    offset = truncated_exponential_quantile(u.probability(), a + touch, width)
    return offset, v.value() < jnp.exp((offset - touch) ** 2 / -2)


def _offset_slopes(
    offset: jax.Array, a: jax.Array, width: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Implicit slopes, from the masses and means on the two sides of the draw."""
    rest = jnp.maximum(width - offset, 0)
    mass_below, mean_below = _moments(a, offset)
    mass_above, mean_above = _moments(a + offset, rest)  # in units of the density at the draw
    density = jnp.exp(-offset * (a + offset / 2))
    total = mass_below + density * mass_above
    share_below = mass_below / jnp.where(total > 0, total, 1)
    return (
        -share_below * mass_above * (offset + mean_above - mean_below),
        share_below * jnp.exp(-rest * (a + offset + rest / 2)),
    )


def _moments(a: jax.Array, width: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The integral and the mean of exp(-a t - t^2 / 2) on [0, width], by Gauss-Legendre.

    Closed forms cancel for a far or a narrow interval; a sum of positive terms cannot.
    """
    node_count, negligible = (14, 18.0) if is_single(a) else (28, 39.0)
    fixed = lax.stop_gradient(a)
    reach = 2 * negligible / (fixed + jnp.hypot(fixed, math.sqrt(2 * negligible)))
    length = jnp.minimum(width, reach)
    nodes, weights = np.polynomial.legendre.leggauss(node_count)
    mass, moment = jnp.zeros_like(length), jnp.zeros_like(length)
    for node, weight in zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True):
        t = node * length
        term = weight * jnp.exp(-t * (a + t / 2))
        mass, moment = mass + term, moment + node * term
    return length * mass, length * moment / mass


_TRUNCATED_NORMAL = Sampler(
    "truncated_normal",
    REAL,
    {
        "lower": Real("finite or -inf", lambda x: x < np.inf, -1.0),
        "upper": Real("finite or inf", lambda x: x > -np.inf, 1.0),
        "loc": FINITE,
        "scale": POSITIVE,
    },
    {"hybrid": _hybrid},
    Relation("lower must be < upper", ("lower", "upper"), lambda lower, upper: lower < upper),
)
