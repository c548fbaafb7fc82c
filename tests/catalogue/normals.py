"""The normal law, whole and cut."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from tests.catalogue.case import INF, Case, located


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


def twelve_uniforms_cdf(x, loc, scale):
    return stats.irwinhall.cdf((x - loc) / scale + 6, 12)


def truncated_normal_mean(lower, upper, loc, scale):
    return stats.truncnorm.mean((lower - loc) / scale, (upper - loc) / scale, loc, scale)


# fmt: off
_NORMAL = located(
    "normal", "inversion", stats.norm.cdf, (jnp.square, lambda loc, scale: loc**2 + scale**2),
)
_HALFNORMAL = Case(
    "halfnormal", "abs", {"scale": 2.0}, {"scale": -1.0},
    lambda x, scale: stats.halfnorm.cdf(x / scale), [(1,), (1e-20,), (1e30,)],
    moment=(jnp.square, lambda scale: scale**2),
)
_TRUNCATED = Case(
    "truncated_normal", "hybrid", {"lower": 1.0, "upper": 4.0, "loc": 0.5, "scale": 2.0},
    {"lower": 5.0, "upper": -INF, "loc": INF, "scale": 0.0}, truncated_normal_cdf,
    [(*bounds, 0, 1) for bounds in [
        (-INF, INF), (-1, 2), (-0.501, 0.502), (-0.499, 0.5), (-0.501, INF), (-0.499, INF),
        (-INF, 0.501), (-INF, 0.499), (0, INF), (2, INF), (-INF, -6), (10, 11), (-11, -10),
        (-1e-3, 2e-3), (5, 5.01), (100, INF), (-30, 0.3),
    ]] + [(0, INF, -1e4, 1), (-1, 0, 1e12, 3), (0, 1, 0.5, 1e6), (-5e6, INF, 10, 1e-2)],
    required=2,
    moment=(jnp.positive, truncated_normal_mean),
)
CASES = [
    _NORMAL,
    *map(_NORMAL.by, ["box_muller", "polar", "rejection"]),
    _NORMAL.by("clt", cdf=twelve_uniforms_cdf),
    _HALFNORMAL,
    *map(_HALFNORMAL.by, ["rejection", "conditional", "inversion"]),
    Case(
        "lognormal", "inversion", {"mean": 0.5, "sigma": 0.4}, {"mean": INF, "sigma": -1.0},
        lambda x, mean, sigma: stats.lognorm.cdf(x / np.exp(mean), sigma),
        [(0, 1), (-30, 5), (2, 0.01)],
        moment=(jnp.positive, lambda mean, sigma: np.exp(mean + sigma**2 / 2)),
    ),
    _TRUNCATED,
    _TRUNCATED.by("exponential_rejection", fit_size=50_000),
    _TRUNCATED.by("inversion", fit_size=50_000),
    _TRUNCATED.by(
        "naive", fit_size=30_000, beyond_limit={"lower": 12.0, "upper": INF},
        grid=[(-INF, INF, 0, 1), (-1, 2, 0, 1), (-0.1, 0.2, 0, 1), (2, INF, 0, 1), (0, 5, 7, 2)],
    ),
]
# fmt: on
