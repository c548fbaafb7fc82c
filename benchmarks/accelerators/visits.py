"""Counting the turns that each loop really takes, and the side that each branch takes.

The accelerator's own program is run on the CPU, whose profiler records every instruction that runs.
That also sees the loops that `jax.random` adds while it is lowered, which no jaxpr shows.
"""

import collections
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.accelerators.hlo import Instruction, Program, Site, Visits

_OPTIONS = {
    # Otherwise XLA may compile a whole loop as one kernel, which the profiler cannot see into.
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
}


def count_visits(function: Callable[..., Any], arguments: Sequence[Any]) -> Visits:
    executable = jax.jit(function).lower(*arguments).compile(_OPTIONS)
    runs = _count_runs(lambda: executable(*arguments))
    program = Program(executable.as_text())

    def runs_of(computation: str) -> int:
        return max(runs[instruction.name] for instruction in program.computations[computation])

    def visits_of(instruction: Instruction, reached: int) -> list[float]:
        if instruction.opcode == "while":
            return [runs_of(instruction.callee("body"))]
        counts = [runs_of(side) for side in instruction.sides()]
        # A side that only passes on its operands leaves no record.
        counts[int(np.argmin(counts))] += reached - sum(counts)
        return counts

    # The compiler may copy a site, so its copies are added up.
    totals: dict[Site, Any] = collections.defaultdict(int)
    for instructions in program.computations.values():
        for instruction in instructions:
            if instruction.opcode in ("while", "conditional") and runs[instruction.name]:
                reached = runs[instruction.name]
                counts = np.array([reached, *visits_of(instruction, reached)])
                totals[program.site(instruction)] += counts
    return {site: list(counts[1:] / counts[0]) for site, counts in totals.items()}


def _count_runs(run: Callable[[], Any]) -> collections.Counter[str]:
    """How often each HLO instruction runs."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(run())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    lines = (line for plane in profile.planes for line in plane.lines)
    return collections.Counter(event.name for line in lines for event in line.events)
