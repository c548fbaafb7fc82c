"""Checks of draws in bfloat16 and float16, whose rounding a GPU's compiler may leave out."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrv as rv
from jaxrv.selfcheck.check import Check, mismatch, worst_failure
from jaxrv.selfcheck.fit import DRAWS, fit

# Neither bound is a bfloat16 or a float16, and the nearest one lies outside the interval.
_BOUNDS = {"bfloat16": (99.7, 101.3), "float16": (100.02, 100.24)}


def narrow_checks() -> list[Check]:
    return [
        *(Check(f"bounds in {name}", partial(_bounds, jnp.dtype(name))) for name in _BOUNDS),
        _narrow_fit(rv.normal, "bfloat16", "loc scale", stats.norm, [(0.0, 1.0), (100.0, 1.0)]),
        _narrow_fit(rv.beta, "bfloat16", "a b", stats.beta, [(5, 0.5), (0.01, 0.01)]),
        _narrow_fit(rv.gamma, "float16", "a", stats.gamma, [0.05, 1e3]),
    ]


def _narrow_fit(sampler: Any, dtype: str, *arguments: Any) -> Check:
    return fit(f"{sampler.__name__} in {dtype}", *arguments, sampler=sampler, dtype=dtype)


def _bounds(dtype: np.dtype, seed: int, alpha: float) -> Iterator[str]:
    """Each draw goes to the nearest value of the dtype that lies between its traced bounds."""
    low, high = np.array(_BOUNDS[dtype.name], np.float32)
    values = np.unique(np.linspace(low, high, 1000).astype(dtype).astype(float))[1:-1]
    edges = np.r_[low, (values[1:] + values[:-1]) / 2, high]

    @jax.jit
    def draw(key: jax.Array, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        key, x = rv.uniform(key, DRAWS, dtype, minval=low, maxval=high)
        return x, rv.triangular(key, low, low, high, DRAWS, dtype)[1]

    laws = {
        "uniform": stats.uniform(low, high - low),
        "triangular": stats.triang(0, low, high - low),
    }
    for (name, law), x in zip(laws.items(), draw(jax.random.key(seed), low, high), strict=True):
        counts = (np.asarray(x, float) == values[:, None]).sum(axis=1)
        yield from mismatch(f"{name}, the draws between the bounds", counts.sum(), DRAWS)
        if counts.any():
            expected = np.diff(law.cdf(edges))
            outcome = rv.diagnostics.chi_square_counts(counts, expected, alpha=alpha / len(laws))
            yield from worst_failure(name, [outcome])
