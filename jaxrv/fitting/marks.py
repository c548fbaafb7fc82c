"""The places where a scan saw mass that a fit lacked, so that the next refinement finds it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.fitting.cells import CAPACITY, Cells
from jaxrv.fitting.ruler import POINTS_PER_SEGMENT, Ruler
from jaxrv.fitting.spots import Spots
from jaxrv.xla.cumsum import cumulative_sums
from jaxrv.xla.gathers import lookup

# The nodes of a cell that spans this many of the scan's points are as close together as they are.
_POINTS_PER_CELL = 4


class Marks(NamedTuple):
    """The first arrays have an entry for every segment of the ruler, the last for every spot."""

    ruler: Ruler
    running_count: jax.Array  # how many segments are marked, up to and including each
    points: jax.Array  # where in each segment the mass was seen; NaN if it is not marked
    logs: jax.Array  # the log density there
    spots: jax.Array  # the point of each spot
    widths: jax.Array  # the widest cell that is sure to see it; inf if it is not marked


def no_marks(spots: Spots) -> Marks:
    dtype = spots.points.dtype
    one: Any = np.ones((), dtype)
    nowhere: Any = np.full(CAPACITY, np.nan, dtype)
    count: Any = np.zeros(CAPACITY, np.int32)
    widths: Any = np.full(CAPACITY, np.inf, dtype)
    return Marks(Ruler(one, one, one, one), count, nowhere, nowhere, spots.points, widths)


def any_marks(marks: Marks) -> jax.Array:
    return (marks.running_count[-1] > 0) | jnp.any(marks.widths < np.inf)


def mark_spots(marks: Marks, is_marked: jax.Array, spots: Spots) -> tuple[jax.Array, Marks]:
    """Whether any of the marked spots is new, and the marks with them."""
    widths = jnp.where(is_marked, spots.width, marks.widths)
    return jnp.any(widths < marks.widths), marks._replace(widths=widths)


def add_marks(
    marks: Marks, ruler: Ruler, is_marked: jax.Array, points: jax.Array, logs: jax.Array
) -> tuple[jax.Array, Marks]:
    """Whether any marked segment of `ruler` is new, and the old and new marks on that ruler."""
    segment = jnp.where(jnp.isnan(marks.points), CAPACITY, _segment(ruler.position(marks.points)))
    source = (
        jnp.full(CAPACITY, -1, np.int32)
        .at[segment]
        .max(np.arange(CAPACITY, dtype=np.int32), mode="drop")
    )
    is_old, source = source >= 0, jnp.maximum(source, 0)
    points = jnp.where(is_old, lookup(marks.points, source), jnp.where(is_marked, points, np.nan))
    logs = jnp.where(is_old, lookup(marks.logs, source), logs)
    count = cumulative_sums((is_old | is_marked).astype(np.int32))
    return jnp.any(is_marked & ~is_old), Marks(
        ruler, count, points, logs, marks.spots, marks.widths
    )


def _segment(position: jax.Array) -> jax.Array:
    return jnp.clip(position.astype(np.int32), 0, CAPACITY - 1)


def may_miss_mark(marks: Marks, cells: Cells, log_peak: jax.Array) -> jax.Array:
    """Which cells have a mark in them, and nodes that may miss what the scan saw."""
    start, stop = marks.ruler.position(cells.left), marks.ruler.position(cells.right)
    first, last = _segment(start), _segment(stop)
    is_marked = lookup(marks.running_count, last) > lookup(marks.running_count, first)
    is_marked |= ~jnp.isnan(lookup(marks.points, first))
    result = is_marked & (stop - start > _POINTS_PER_CELL / POINTS_PER_SEGMENT)
    for segment in (first, last):
        point, log = lookup(marks.points, segment), lookup(marks.logs, segment)
        result |= (cells.left < point) & (point < cells.right) & (log > log_peak + 1)
    index, is_inside = cells.locate(marks.spots)
    widths = jnp.where(is_inside, marks.widths, np.inf)
    return result | (cells.width > jnp.full_like(cells.left, np.inf).at[index].min(widths))
