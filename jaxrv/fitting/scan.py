"""A dense scan for mass that the cells have missed, such as a distant mode or a narrow spike.

The scan is centred on the mass that was found, and its points spread out in proportion to their
distance from there. From each segment of its ruler it takes the point that stands out most, and
compares the density there with the fit's. It does the same at the spot beside each of the density's
landmarks.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.fitting.cell_fits import STEEPEST_FALL, CellFits, log_total_mass, normalise
from jaxrv.fitting.cells import CAPACITY, Cells
from jaxrv.fitting.closure import Closure
from jaxrv.fitting.floats import spacing
from jaxrv.fitting.landmarks import choose, landmarks
from jaxrv.fitting.lobatto import apply, lobatto
from jaxrv.fitting.marks import Marks, add_marks, mark_spots
from jaxrv.fitting.reductions import only_where, over_nodes
from jaxrv.fitting.refine import Refined
from jaxrv.fitting.ruler import Ruler, make_ruler
from jaxrv.fitting.sightings import PROMINENCE, Sightings, find_sightings
from jaxrv.fitting.spots import Spots, find_spots
from jaxrv.numerics.polynomial import polynomial
from jaxrv.xla import fusion
from jaxrv.xla.cumsum import cumulative_sums
from jaxrv.xla.gathers import lookup

# The density is unexplained if its logarithm exceeds the fit's by this, and by _MARGIN times the
# uncertainty of the two.
_SMALLEST_EXCESS = 2.0**-10
_MARGIN = 16
# A sighting of less mass is ignored. This is tiny, since a point may see only the foot of a peak.
_LOG_SMALLEST_MASS = -50 * float(np.log(2))


@jax.jit
def spots_of(log_density: Closure, initial: Cells) -> Spots:
    """CAPACITY spots, so that the later stages serve every density. The spare ones have no mass."""
    arrays = [x.reshape(-1, 1) for x in landmarks(log_density.at, log_density.zero)]
    places = choose(arrays, CAPACITY, lambda x: jnp.asarray(x, initial.left.dtype))
    spots = find_spots(lambda x: log_density(x[:, 0]), places, initial.left[0], initial.right[-1])
    padding = (0, CAPACITY - len(places))
    return Spots(*(jnp.pad(x.ravel(), padding, constant_values=-np.inf) for x in spots))


def scan(
    log_density: Closure, initial: Cells, refined: Refined, marks: Marks, spots: Spots
) -> tuple[jax.Array, Marks, jax.Array]:
    """Whether there is a new mark, all the marks, and the mass that the fit is seen to lack.

    Only mass in the `initial` cells counts, which leaves out those that are swamped. The marks have
    no meaning unless one is new.
    """
    ruler, ends, domain = _lay_out(initial, refined.cells, refined.fits)
    sightings = find_sightings(log_density, ends, *domain)
    return _compare(sightings, spots, ruler, initial, refined, marks)


@jax.jit
def _lay_out(
    initial: Cells, cells: Cells, fits: CellFits
) -> tuple[Ruler, jax.Array, tuple[jax.Array, jax.Array]]:
    """The ruler, the ends of its segments, and the ends of the domain."""
    lower, upper = initial.left[0], initial.right[-1]
    mass, _ = normalise(cells, fits)
    # The origin is in a cell that is both heavy and dense, and the unit is the width of its mode.
    # The unit has a floor, or else beside a pole the ruler would not even reach across the mass.
    best = jnp.argmax(only_where(mass > 0, mass * (mass / cells.width)))
    below = cumulative_sums(mass)
    spread = jnp.sum(jnp.where((below > 0.1) & (below - mass < 0.9), cells.width, 0))
    has_mass = mass[best] > 0
    origin = jnp.where(has_mass, cells.left[best], jnp.clip(0, lower, upper))
    unit = jnp.where(has_mass, jnp.maximum(cells.width[best] / mass[best] / 4, spread / 1024), 1)
    ruler = make_ruler(origin, jnp.minimum(unit, upper - lower), lower, upper)
    ends = ruler.point(np.arange(CAPACITY + 1, dtype=mass.dtype))
    return ruler, jnp.clip(ends, lower, upper), (lower, upper)


@jax.jit
def _compare(
    sightings: Sightings, spots: Spots, ruler: Ruler, initial: Cells, refined: Refined, marks: Marks
) -> tuple[jax.Array, Marks, jax.Array]:
    # Each array holds the sightings and then the spots.
    points = jnp.concatenate([sightings.points, spots.points])
    logs = jnp.concatenate([sightings.logs, spots.logs])
    spot_widths = jnp.maximum(spots.width, spacing(spots.points, spots.points))
    widths = jnp.concatenate([ruler.spacing(sightings.points), spot_widths])
    rise, has_more_peaks = (jnp.pad(x, (0, CAPACITY)) for x in sightings[2:])

    fitted, uncertainty = _fitted_logs(refined, points)
    is_unexplained = logs > fitted + _SMALLEST_EXCESS + uncertainty
    # Only one peak in a segment is compared with the fit, so any others may be unexplained too.
    is_suspect = is_unexplained | (has_more_peaks & (uncertainty < PROMINENCE))
    # If the fit has no mass at all, then this is +inf for any that is seen.
    log_mass = logs + jnp.log(widths) - log_total_mass(refined.cells, refined.fits)
    is_suspect &= log_mass + rise > _LOG_SMALLEST_MASS

    def mark() -> tuple[jax.Array, Marks, jax.Array]:
        _, is_trusted = initial.locate(points)
        excess = -jnp.expm1(fitted - logs) * jnp.exp(log_mass)
        lacking = jnp.where(is_unexplained & is_trusted, excess, 0).sum()
        in_segments, at_spots = jnp.split(is_suspect & is_trusted, 2)
        has_new_segment, added = add_marks(marks, ruler, in_segments, *sightings[:2])
        has_new_spot, added = mark_spots(added, at_spots, spots)
        return has_new_segment | has_new_spot, added, lacking

    return fusion.run_if(is_suspect.any(), mark)


def _fitted_logs(refined: Refined, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The fit's unnormalised log density at x, and how far the true one may be from it."""
    (cells, fits, noise), rule = refined, lobatto(x.dtype)
    # A steep cell is not interpolated, and explains anything up to its peak.
    logs = jnp.where((over_nodes(jnp.minimum, fits.logs) > -STEEPEST_FALL)[None], fits.logs, 0)
    uncertainty = over_nodes(jnp.add, jnp.abs(apply(rule.null_rules, logs))) + noise.random
    columns = [cells.left, cells.width, fits.log_peak, uncertainty, *apply(rule.coefficients, logs)]
    index, is_inside = cells.locate(x)
    left, width, log_peak, uncertainty, *coefficients = lookup(jnp.stack(columns, axis=1), index).T
    fitted = log_peak + polynomial(coefficients, 2 * (x - left) / width - 1)
    return only_where(is_inside, fitted), jnp.where(is_inside, _MARGIN * uncertainty, 0)
