"""Print the speed tables, as Markdown."""

import argparse
import functools
import importlib.util
import inspect
import os
import platform
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from benchmarks.rows import SIZE, Row, all_rows
from benchmarks.timing import Side, compiled, race

LARGE_SIZE = 2**24


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", help="run only the rows whose names hold one of these")
    parser.add_argument("--one-core", action="store_true", help="pin the run to one core (Linux)")
    parser.add_argument("--main-peers", action="store_true", help="skip other keys, methods, MKL")
    parser.add_argument("--growth", action="store_true", help="compare 2^24 draws with 2^20")
    options = parser.parse_args()
    if options.one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rows = [row for row in all_rows() if any(text in row.name for text in options.only or [""])]
    if not rows:
        parser.error(f"no row's name holds any of {options.only}")
    print(describe_machine(), end="\n\n")
    if options.growth:
        print_growth(rows)
    else:
        print_speed(rows, options.main_peers)


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    on_cpu = jax.default_backend() == "cpu"
    return (
        f"jax {jax.__version__} on {jax.devices()[0].device_kind}, NumPy {np.__version__}, "
        f"SciPy {scipy.__version__}; {names[0] if names else platform.processor()}, cores: {cores}."
        f"\nXLA uses {'every core' if on_cpu else 'one device'}; NumPy, SciPy and MKL use one core."
    )


def jax_side(row: Row, draw: Any, state: Any, size: int) -> Side:
    if row.is_eager:
        draw(state, *row.parameters, size)  # The first call compiles.
        return Side(lambda: draw(state, *row.parameters, size))
    return compiled(lambda *arguments: draw(*arguments, size), state, *row.parameters)


def our_side(row: Row, size: int) -> Side:
    return jax_side(row, row.ours, row.state() if row.state else jax.random.key(0), size)


def host_side(row: Row, draw: Any, generator: Any) -> Side:
    return Side(lambda: draw(generator, *row.parameters, row.size))


def other_peers(row: Row) -> dict[str, Side]:
    sides = {}
    if row.jax and row.size == SIZE:
        for impl in ("rbg", "philox4x32"):
            try:
                sides[impl] = jax_side(row, row.jax, jax.random.key(0, impl=impl), row.size)
            except NotImplementedError:  # jax.random.poisson takes threefry keys only
                continue
        if row.has_approximate and "method" in inspect.signature(row.has_approximate).parameters:
            approximate = functools.partial(row.jax, method="approximate")
            sides["approximate"] = jax_side(row, approximate, jax.random.key(0), row.size)
    # mkl_random 1.5 crashes when given a gamma shape for each element.
    if row.mkl and not any(map(np.ndim, row.parameters)) and importlib.util.find_spec("mkl_random"):
        generator = importlib.import_module("mkl_random").MKLRandomState(0, brng="SFMT19937")
        sides["MKL"] = host_side(row, row.mkl, generator)
    return sides


def print_speed(rows: list[Row], main_peers: bool) -> None:
    print("Times are ns a draw. A ratio is the peer's time over ours, with its target in brackets.")
    print("Temporary memory is a multiple of 4 bytes a draw.\n")
    print_heading(
        "row", "jaxrv", "jax.random", "ratio", "NumPy, SciPy", "ratio",
        "compile s, ours / jax", "memory", "other peers: ratio",
    )  # fmt: skip
    for row in rows:
        jax.clear_caches()
        ours = our_side(row, row.size)
        theirs = row.jax and jax_side(row, row.jax, jax.random.key(0), row.size)
        host = row.host and host_side(row, row.host, np.random.default_rng(0))
        others = {} if main_peers else other_peers(row)
        race([side for side in (ours, theirs, host, *others.values()) if side])
        compile_times = (f"{side.compile_seconds:.1f}" for side in (ours, theirs) if side)
        print_cells(
            row.name,
            nanoseconds(ours, row.size),
            *comparison(ours, theirs, row.size, row.jax_target),
            *comparison(ours, host, row.size, row.host_target),
            "" if row.is_eager else " / ".join(compile_times),
            "" if row.size == 1 else f"{ours.temporary_bytes / (4 * row.size):.1f}",
            ", ".join(f"{name} {ratio(ours, side)}" for name, side in others.items()),
        )


def print_growth(rows: list[Row]) -> None:
    print("Growth is the cost of a draw at 2^24 over that at 2^20, less the rise in a fill's.\n")
    print_heading("row", "ns at 2^20", "ns at 2^24", "a fill's ns", "growth")
    sizes = (SIZE, LARGE_SIZE)
    fills = [compiled(lambda x, size=size: jnp.full(size, x), 1.0) for size in sizes]
    for row in rows:
        if row.size != SIZE or any(np.size(value) == SIZE for value in row.parameters):
            continue
        sides = [our_side(row, size) for size in sizes] + fills
        race(sides)
        small, large, small_fill, large_fill = (
            side.best_seconds / size * 1e9 for side, size in zip(sides, sizes * 2, strict=True)
        )
        growth = (large - (large_fill - small_fill)) / small
        fill = f"{small_fill:.1f}, {large_fill:.1f}"
        print_cells(row.name, f"{small:.1f}", f"{large:.1f}", fill, f"{growth:.2f}")


def nanoseconds(side: Side, size: int) -> str:
    value = side.best_seconds / size * 1e9
    return f"{value:.1f}" if value < 100 else f"{value:,.0f}"


def ratio(ours: Side, peer: Side) -> str:
    value = peer.best_seconds / ours.best_seconds
    return f"{value:.1f}" if value < 10 else f"{value:.0f}"


def comparison(ours: Side, peer: Side | None, size: int, target: float | None) -> tuple[str, str]:
    if not peer:
        return "", ""
    if target is None:
        return nanoseconds(peer, size), ratio(ours, peer)
    verdict = "" if peer.best_seconds / ours.best_seconds >= target else " short"
    return nanoseconds(peer, size), f"{ratio(ours, peer)} ({target:g}){verdict}"


def print_heading(*names: str) -> None:
    print_cells(*names)
    print_cells("---", *["---:"] * (len(names) - 1))


def print_cells(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
