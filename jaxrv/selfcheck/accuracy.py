"""Checks of single values against SciPy, for errors too small or too rare for a test of fit."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxrv as rv
from jaxrv.selfcheck.check import Check, mismatch

_DEPTHS = 39  # 3^39 is the last power of 3 below 2^62.
# A device's own logarithm may be a few floats off. One for fast mathematics is off by far more.
_ROUNDINGS = 32
_GRADIENT_DRAWS = 2048
_GRADIENT_TOLERANCE = 1e-3
_RELATIVE_STEP = 1e-5


def accuracy_checks() -> list[Check]:
    return [
        Check("exponential tails", partial(_tails, "exponential", stats.expon)),
        Check("normal tails", partial(_tails, "normal", stats.norm)),
        Check("gamma gradient", partial(_gradient, rv.gamma, stats.gamma, [0.3, 2.5, 100])),
        Check(
            "truncated_normal gradient",
            partial(
                _gradient,
                partial(rv.truncated_normal, upper=np.inf),
                partial(stats.truncnorm, b=np.inf),
                [-1, 0.25, 10],
            ),
        ),
    ]


def _tails(name: str, law: Any, seed: int, alpha: float) -> Iterator[str]:
    """An LCG that only triples gives chosen uniforms, as near as 2^-62 to each end."""
    draw = jax.jit(lambda state: getattr(rv, name)(state, _DEPTHS)[1])
    powers = 3.0 ** np.arange(1, _DEPTHS + 1)
    sides = {
        "the lower tail": (1, law.ppf((powers + 1) / 2**64)),
        "the upper tail": (2**64 - 1, law.isf(powers / 2**64)),
    }
    for label, (start, exact) in sides.items():
        x = draw(rv.lcg(start, modulus=2**64, multiplier=3))
        yield from mismatch(label, x, exact, _ROUNDINGS * np.finfo(x.dtype).eps * abs(exact))


def _gradient(
    sampler: Callable[..., Any],
    law: Callable[..., Any],
    values: list[float],
    seed: int,
    alpha: float,
) -> Iterator[str]:
    """Each draw moves with its parameter as the quantile at its own probability does."""

    def total(parameters: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = sampler(key, parameters)[1]
        return x.sum(), x

    parameters = np.outer(values, np.ones(_GRADIENT_DRAWS))
    slopes, draws = jax.jit(jax.grad(total, has_aux=True))(parameters, jax.random.key(seed))
    for value, slope, x in zip(values, np.asarray(slopes), np.asarray(draws, float), strict=True):
        step, u = _RELATIVE_STEP * value, law(value).cdf(x)
        exact = (law(value + step).ppf(u) - law(value - step).ppf(u)) / (2 * step)
        allowed = _GRADIENT_TOLERANCE * (abs(exact) + _GRADIENT_TOLERANCE)
        yield from mismatch(f"at {value:g}", slope, exact, allowed)
