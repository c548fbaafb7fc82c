"""Running the loop of an eager `expectation` in slices, for Ctrl-C and for reports of progress.

A compiled loop cannot be interrupted. Where it is paused changes no result.
"""

import time
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxrv.montecarlo.estimate import Estimate, Tally
from jaxrv.montecarlo.progress_bar import ProgressBar

# run(tally, iterations) -> (estimate, whether it is unfinished)
Run: TypeAlias = Callable[[Tally, Any], tuple[Estimate, Any]]

_SLICE_SECONDS, _FASTEST_GROWTH = 0.2, 8
# A run reports its progress about this many times, or more often if it is very long.
_REPORTS, _MAX_ITERATIONS_PER_REPORT = 100, 256


def run_in_slices(run: Run, tally: Tally, iterations: int) -> tuple[Estimate, bool]:
    """Run up to this many iterations, a fraction of a second at a time."""
    # Several hosts must agree on each slice, so they cannot go by their clocks.
    is_timed = jax.process_count() == 1
    length = 1 if is_timed else _report_interval(iterations)
    while True:
        length, start = min(length, iterations), time.monotonic()
        estimate, is_unfinished = run(tally, np.int32(length))
        tally, iterations = estimate.tally, iterations - length
        if not is_unfinished or not iterations:
            return estimate, bool(is_unfinished)
        if is_timed:
            seconds = max(time.monotonic() - start, _SLICE_SECONDS / _FASTEST_GROWTH)
            length = max(int(length * _SLICE_SECONDS / seconds), 1)


def run_with_reports(
    run: Run, tally: Tally, iterations: int, bar: ProgressBar | None, callback: Any
) -> Estimate:
    """Run to the end, and report the estimate after every so many iterations."""
    while True:
        estimate, is_unfinished = run_in_slices(run, tally, _report_interval(iterations))
        tally = estimate.tally
        if callback:
            callback(estimate)
        if bar:
            errors = jax.device_get(jax.tree.leaves(estimate.stderr))
            largest = np.max([np.max(leaf, initial=0) for leaf in errors])
            bar.show(estimate.count, float(largest), not is_unfinished)
        if not is_unfinished:
            return estimate


def _report_interval(iterations: int) -> int:
    return min(max(iterations // _REPORTS, 1), _MAX_ITERATIONS_PER_REPORT)
