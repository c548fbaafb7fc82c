"""Pipe each engine's random bits into dieharder (a Debian package), and tabulate its verdicts."""

import argparse
import contextlib
import dataclasses
import shutil
import subprocess
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxrv as rv
from jaxrv.engines.congruential import step_of
from jaxrv.engines.lcg import PRESETS

WORDS, SPLIT = 2**20, 16
# The Diehard tests that dieharder rates as good, and the STS monobit and runs tests
TESTS = [0, 1, 2, 3, 4, 8, 9, 10, 11, 12, 13, 15, 16, 100, 101]


def words(state: Any) -> Iterator[np.ndarray]:
    while True:
        state, block = rv.bits(state, WORDS, np.uint32)
        yield np.asarray(block)


def interleaved(state: Any) -> Iterator[np.ndarray]:
    """The 32-bit words of the states of one `rv.split`, taking one from each in rotation."""
    draw = jax.jit(
        jax.vmap(lambda state: rv.bits(state, WORDS // SPLIT, np.uint32), out_axes=(0, 1))
    )
    states = rv.split(state, SPLIT)
    while True:
        states, block = draw(states)
        yield np.asarray(block)


def strided(state: Any) -> Iterator[np.ndarray]:
    """Every 2^20th word of an LCG: what one path gets from successive draws of 2^20 paths."""
    step = step_of(state).repeated(2**20)
    return words(dataclasses.replace(state, **step._asdict()))


STREAMS: dict[str, Callable[[], Iterator[np.ndarray]]] = {
    "key": lambda: words(jax.random.key(0)),
    "key-split": lambda: interleaved(jax.random.key(0)),
    "lcg": lambda: words(rv.lcg(0)),
    "lcg-split": lambda: interleaved(rv.lcg(0)),
    "lcg-stride": lambda: strided(rv.lcg(0)),
    **{name: lambda name=name: words(rv.lcg(1, preset=name)) for name in PRESETS},
}


def verdicts(stream: Iterator[np.ndarray], *options: str) -> list[tuple[str, str]]:
    """Each statistic's test and verdict, from one run of dieharder."""
    command = ["dieharder", "-g", "200", *options]
    with subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        with contextlib.suppress(BrokenPipeError):  # It has read all that it needs.
            for block in stream:
                process.stdin.write(block.data)
        rows = [line.split("|") for line in process.stdout.read().decode().splitlines()]
    results = [(row[0].strip(), row[-1].strip()) for row in rows if len(row) == 6]
    return [result for result in results if result[1] in ("PASSED", "WEAK", "FAILED")]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dieharder", description=__doc__)
    parser.add_argument("streams", nargs="*", help=f"some of {', '.join(STREAMS)}; all by default")
    parser.add_argument(
        "--all",
        action="store_true",
        help="run every test, which takes up to an hour for each stream",
    )
    options = parser.parse_args()
    if unknown := set(options.streams) - set(STREAMS):
        parser.error(f"no stream is called {', '.join(unknown)}")
    if not shutil.which("dieharder"):
        parser.error("dieharder is not installed; on Debian, apt-get install dieharder")
    runs = [["-a"]] if options.all else [["-d", str(test)] for test in TESTS]
    print("| Stream | Passed | Weak | Failed | Tests not passed |\n|---|---:|---:|---:|---|")
    for name in options.streams or STREAMS:
        stream = STREAMS[name]()
        results = [result for run in runs for result in verdicts(stream, *run)]
        counts = Counter(verdict for _, verdict in results)
        others = dict.fromkeys(
            test.removeprefix("diehard_") + " (weak)" * (verdict == "WEAK")
            for test, verdict in results
            if verdict != "PASSED"
        )
        cells = name, counts["PASSED"], counts["WEAK"], counts["FAILED"], ", ".join(others)
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
