"""The normal law, whole and cut."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from tests.catalogue.case import INF, Case


def truncated_normal_cdf(x, lower, upper, loc, scale):
    if upper - loc < loc - lower:
        return 1 - truncated_normal_cdf(-x, -upper, -lower, -loc, scale)
    a, x = (lower - loc) / scale, np.clip(x, lower, upper)
    if a < 0:
        return stats.truncnorm.cdf(x, a, (upper - loc) / scale, loc, scale)

    def mass_within(offset):
        ratio = special.erfcx((a + offset) / 2**0.5) / special.erfcx(a / 2**0.5)
        return 1 - ratio * np.exp(-offset * (a + offset / 2))

    return mass_within((x - lower) / scale) / mass_within(min((upper - lower) / scale, 50))


def _normal(method):
    grid = [(0, 1), (-1e3, 0.5), (0, 1e-20), (1e30, 1e30)]
    bad = {"loc": INF, "scale": -1.0}
    moment = jnp.square, lambda loc, scale: loc**2 + scale**2
    parameters = {"loc": 1.0, "scale": 2.0}
    return Case("normal", method, parameters, bad, stats.norm.cdf, grid, moment=moment)


def truncated_normal_mean(lower, upper, loc, scale):
    return stats.truncnorm.mean((lower - loc) / scale, (upper - loc) / scale, loc, scale)


# fmt: off
CASES = [
    _normal("inversion"),
    _normal("box_muller"),
    Case(
        "truncated_normal", "hybrid", {"lower": 1.0, "upper": 4.0, "loc": 0.5, "scale": 2.0},
        {"lower": 5.0, "upper": -INF, "loc": INF, "scale": 0.0}, truncated_normal_cdf,
        [(*bounds, 0, 1) for bounds in [
            (-INF, INF), (-1, 2), (-0.501, 0.502), (-0.499, 0.5), (-0.501, INF), (-0.499, INF),
            (-INF, 0.501), (-INF, 0.499), (0, INF), (2, INF), (-INF, -6), (10, 11), (-11, -10),
            (-1e-3, 2e-3), (5, 5.01), (100, INF), (-30, 0.3),
        ]] + [(0, INF, -1e4, 1), (-1, 0, 1e12, 3), (0, 1, 0.5, 1e6), (-5e6, INF, 10, 1e-2)],
        required=2,
        moment=(jnp.positive, truncated_normal_mean),
    ),
]
# fmt: on
