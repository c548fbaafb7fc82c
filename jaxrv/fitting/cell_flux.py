"""The probability that a parameter moves past each cell of a fit, which valleys.py judges."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.fitting.cell_fits import CellFits
from jaxrv.fitting.cells import CAPACITY, Cells, following
from jaxrv.fitting.closure import Closure
from jaxrv.fitting.lobatto import lobatto
from jaxrv.fitting.masses import Masses
from jaxrv.fitting.sensitivities import sensitivities
from jaxrv.fitting.valleys import Profile
from jaxrv.xla.cumsum import cumulative_sums

# A flux may be an error of quadrature if it is under this fraction of the largest, or this many
# times the u-error.
_SMALLEST_FLUX = 1e-3
_ERROR_FACTOR = 4
# It may be rounding if it is under this many ulps of the terms that it is the sum of.
_ROUNDING_ULPS = 64
# An end of the domain is ignored if the density there is below this, in units of `Masses.peak`.
_SMALLEST_END = 1e-3


def profile_of_cells(
    log_density: Closure, cells: Cells, fits: CellFits, masses: Masses, error: jax.Array
) -> Profile:
    """Each cell and then the gap after it. The parameters are the density's, then the two ends."""
    mass, count = masses.mass, len(log_density.parameters)
    rule, eps = lobatto(mass.dtype), np.finfo(mass.dtype).eps

    def flux(moving: Sequence[int]) -> jax.Array:
        gains = [_gain_at_end(i - count, masses)[None] for i in moving if i >= count]
        if inner := [i for i in moving if i < count]:
            points = cells.points(np.clip(rule.nodes, eps**0.5, 1 - eps**0.5))
            weights = rule.integrals[-1][:, None] * jnp.exp(fits.logs) * (mass / fits.mean)[None]
            gains.insert(0, sensitivities(log_density, inner, points, weights))
        gain = jnp.concatenate(gains)
        size = jnp.abs(cumulative_sums(gain - gain.sum(axis=1, keepdims=True) * mass[None]))
        noise = jnp.maximum(_SMALLEST_FLUX, _ERROR_FACTOR * error) * size.max(axis=1)
        noise += _ROUNDING_ULPS * eps * jnp.abs(gain).sum(axis=1)
        return jnp.repeat(jnp.maximum(size - noise[:, None], 0), 2, axis=1)

    gap = jnp.maximum(following(cells.left, -np.inf) - cells.right, 0)
    width, padded = (jnp.stack(pair, 1).ravel() for pair in ((cells.width, gap), (mass, 0 * mass)))
    return Profile(width, padded, flux)


def _gain_at_end(side: int, masses: Masses) -> jax.Array:
    """A unit of mass in the first cell if `side` is 0, or in the last, unless the end has none."""
    index, has_mass = np.arange(CAPACITY, dtype=np.int32), masses.mass > 0
    if side == 0:
        is_end = index == jnp.min(jnp.where(has_mass, index, CAPACITY))
    else:
        is_end = index == jnp.max(jnp.where(has_mass, index, 0))
    return (is_end & (masses.peak > _SMALLEST_END)).astype(masses.mass.dtype)
