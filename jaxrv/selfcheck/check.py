"""What a check is, and how one is run."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrv.diagnostics import Outcome
from jaxrv.selfcheck.privacy import describe_error


@dataclass(frozen=True)
class Check:
    """`find_faults(seed, alpha)` describes each thing that is wrong.

    If nothing is, it yields a fault with probability `alpha` at most.
    """

    name: str
    find_faults: Callable[[int, float], Iterable[str]]

    def run(self, seed: int, alpha: float) -> list[str]:
        """The faults, of which an exception is one. They do not depend on what else is run."""
        words = np.random.SeedSequence([zlib.crc32(self.name.encode()), seed]).generate_state(1)
        faults: list[str] = []
        try:
            faults.extend(self.find_faults(int(words[0]) >> 1, alpha))
        except Exception as error:
            faults.append(describe_error(error))
        return faults


def worst_failure(label: str, outcomes: Iterable[Outcome]) -> Iterator[str]:
    """The failed test with the smallest p-value, if any failed."""
    if failed := [outcome for outcome in outcomes if not outcome]:
        yield f"{label}: {min(failed, key=lambda outcome: outcome.p_value)}"


def mismatch(label: str, found: Any, exact: Any, allowed: Any = 0) -> Iterator[str]:
    """A fault if any value is NaN, or further than `allowed` from the exact one."""
    found, exact = np.broadcast_arrays(np.asarray(found, float), np.asarray(exact, float))
    is_wrong = ~(abs(found - exact) <= allowed)
    if is_wrong.any():
        example = f"{found[is_wrong][0]:.10g} for {exact[is_wrong][0]:.10g}"
        yield f"{label}: {is_wrong.sum():,} of {found.size:,} values are wrong, such as {example}"
