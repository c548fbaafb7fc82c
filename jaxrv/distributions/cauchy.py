"""The Cauchy law."""

import jax
from jax.typing import DTypeLike

from jaxrv.arguments.parameters import Parameter
from jaxrv.arguments.placement import OutSharding
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.engines.stream import StateT
from jaxrv.engines.uniform import Uniform
from jaxrv.methods.inversion import by_inversion, sampler_of
from jaxrv.methods.standardised import by_rejection
from jaxrv.quantile.closed_forms import CAUCHY


def cauchy(
    state: StateT,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    loc: Parameter = 0.0,
    scale: Parameter = 1.0,
    method: str = "auto",
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """Cauchy draws with median `loc` and half-width `scale` >= 0.

    Method "inversion" is tan(pi (u - 1/2)). "ratio_of_uniforms" (Kinderman and
    Monahan, 1977) divides the coordinates of a point in a half disk, and accepts
    pi / 4 of its proposals.

    >>> state, x = rv.cauchy(jax.random.key(0), (1000,), method="ratio_of_uniforms")
    """
    return _CAUCHY(state, shape, dtype, method, out_sharding, loc=loc, scale=scale)


def _propose_ratio(u: Uniform, v: Uniform) -> tuple[jax.Array, jax.Array]:
    across, up = u.value(), v.centred()
    return up / across, across * across + up * up < 1


_CAUCHY = sampler_of(
    CAUCHY,
    {"inversion": by_inversion(CAUCHY), "ratio_of_uniforms": by_rejection(_propose_ratio, 2)},
)
