"""Testing a sampler against its distribution, at several rows of parameters in one call."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jaxrv as rv
from jaxrv.diagnostics import Outcome
from jaxrv.diagnostics.host_samples import describe_impossible, is_surely_sentinel
from jaxrv.selfcheck.check import Check, worst_failure

DRAWS = 2**17  # for each row
_LONGEST_SHOWN = 4  # entries of a parameter


def fit(
    name: str,
    parameters: str,
    law: Callable[..., Any],
    rows: Sequence[Any] = ((),),
    *,
    sampler: Callable[..., Any] | None = None,
    make_state: Callable[[int], rv.State] = jax.random.key,
    **static: Any,
) -> Check:
    """The check that a sampler's draws are independent, and have the distribution `law(*row)`.

    Args:
        name: The check's name.
        parameters: The names of the traced arguments, separated by spaces.
        law: Makes a SciPy distribution or a CDF. For a vector, it is that of the last entry.
        rows: Tuples of parameters, or plain values if there is one parameter.
        sampler: By default, the function in `rv` that has the check's name.
        make_state: Makes the state from a seed.
        static: Arguments that cannot be traced.
    """
    names = parameters.split()
    table = [(row,) for row in rows] if len(names) == 1 else rows

    def draw(state: rv.State, columns: dict[str, jax.Array]) -> jax.Array:
        function = sampler or getattr(rv, name)
        traced = {parameter: column[:, None] for parameter, column in columns.items()}
        return function(state, shape=(len(table), DRAWS), **static, **traced)[1]

    def find_faults(seed: int, alpha: float) -> Iterator[str]:
        columns = dict(zip(names, map(_rounded, zip(*table, strict=True)), strict=True))
        # A new function is traced anew, so the check sees the sampler as it is now.
        samples = np.asarray(jax.jit(lambda *given: draw(*given))(make_state(seed), columns))
        for index, draws in enumerate(samples):
            row = {parameter: column[index] for parameter, column in columns.items()}
            label = ", ".join(f"{parameter}={_show(x)}" for parameter, x in row.items()) or "draws"
            can_be_any_bits = draws.dtype.kind == "u"
            is_invalid = is_surely_sentinel(draws) & (not can_be_any_bits)
            if fault := describe_impossible(draws, is_invalid):
                yield f"{label}: {fault}"
                continue
            exact = law(*(value.tolist() for value in row.values()))
            last_entries = draws.reshape(DRAWS, -1)[:, -1]
            yield from worst_failure(label, battery(last_entries, exact, alpha / len(table)))

    return Check(name, find_faults)


def battery(samples: np.ndarray, law: Any, alpha: float) -> tuple[Outcome, ...]:
    """The outcomes of `check_sampler`, for samples that are already drawn."""

    def replay(state: rv.State, shape: Any) -> tuple[rv.State, np.ndarray]:
        return state, samples.reshape(shape)

    return rv.diagnostics.check_sampler(
        jax.random.key(0), replay, law, samples.size, alpha=alpha, verbose=False
    ).outcomes


def _rounded(values: Sequence[Any]) -> np.ndarray:
    """The values as the device holds them, so that the oracle has the same parameters."""
    column = np.array(values)
    return column.astype(jax.dtypes.canonicalize_dtype(column.dtype))


def _show(value: np.ndarray) -> str:
    if value.ndim == 0:
        return f"{value:g}"
    more = ["..."] * (len(value) > _LONGEST_SHOWN)
    return f"[{', '.join([*map(_show, value[:_LONGEST_SHOWN]), *more])}]"
