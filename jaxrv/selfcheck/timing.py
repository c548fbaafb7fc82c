"""Compiling and timing implementations side by side. The benchmarks use this too."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

# In each round, every implementation runs repeatedly for a slice of time.
ROUNDS, SLICE_SECONDS = 7, 0.1
# A slow implementation varies little, so it gets no more rounds once it has run for this long.
MOST_SECONDS = 2.5


@dataclass
class Side:
    """One side of a comparison: an implementation that is ready to run, and its measurements."""

    run: Callable[[], Any]
    compile_seconds: float = 0.0
    memory: float = 0.0  # The temporary memory, as a multiple of the output's size
    best_seconds: float = float("inf")


def compiled(function: Callable[..., Any], *arguments: Any) -> Side:
    """Compile `function` with every argument traced. The compile time includes tracing."""
    arguments = jax.device_put(arguments)
    jitted = jax.jit(function)
    start = time.perf_counter()
    executable = jitted.lower(*arguments).compile()
    seconds = time.perf_counter() - start
    memory = executable.memory_analysis()
    multiple = memory.temp_size_in_bytes / memory.output_size_in_bytes if memory else 0
    return Side(lambda: jitted(*arguments), seconds, multiple)


def race(sides: list[Side], rounds: int = ROUNDS) -> None:
    """Record each side's best time. They alternate, so a drift in speed affects all alike."""
    for round_number in range(rounds):
        for side in sides:
            if round_number and round_number * side.best_seconds > MOST_SECONDS:
                continue
            deadline = time.perf_counter() + SLICE_SECONDS
            while (start := time.perf_counter()) < deadline:
                jax.block_until_ready(side.run())
                side.best_seconds = min(side.best_seconds, time.perf_counter() - start)
