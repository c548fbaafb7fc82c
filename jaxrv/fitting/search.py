"""Refining the cells, and doing so again for as long as a scan sees mass that they have missed."""

from typing import Any

import jax
import numpy as np

from jaxrv.fitting.cells import Cells
from jaxrv.fitting.closure import Closure
from jaxrv.fitting.iteration import iterate
from jaxrv.fitting.marks import no_marks
from jaxrv.fitting.refine import Refined, refine, unrefined
from jaxrv.fitting.scan import scan, spots_of

_MAX_PASSES = 4


def search(log_density: Closure, initial: Cells, tolerance: jax.Array) -> tuple[Refined, jax.Array]:
    """The refined cells, and the mass that the last scan saw and they still lack."""
    spots = spots_of(log_density, initial)

    def one_pass(carry: Any) -> Any:
        refined = refine(log_density, initial, carry[0], tolerance)
        has_new_marks, marks, lacking = scan(log_density, initial, refined, carry[0], spots)
        return has_new_marks, (marks, (refined, lacking))

    dtype = initial.left.dtype
    start: Any = (no_marks(spots), (unrefined(initial), np.zeros((), dtype)))
    return iterate(one_pass, *log_density.vary((np.True_, start)), _MAX_PASSES)[1]
