"""Laws whose quantile has a closed form."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from tests.catalogue.case import INF, Case, located


def hyperexponential_cdf(x, weights, rates):
    return np.average(-np.expm1(-np.maximum(x, 0)[..., None] * rates), axis=-1, weights=weights)


def triangular_cdf(x, left, mode, right):
    return stats.triang.cdf(x, (mode - left) / (right - left), left, right - left)


def triangular_square(left, mode, right):
    return (left**2 + mode**2 + right**2 + left * mode + left * right + mode * right) / 6


# fmt: off
_CAUCHY = located(
    "cauchy", "inversion", stats.cauchy.cdf,
    (lambda x: 1 / (1 + x * x), lambda loc, scale: (1 + scale) / ((1 + scale) ** 2 + loc**2)),
)
_LAPLACE = located(
    "laplace", "inversion", stats.laplace.cdf,
    (jnp.square, lambda loc, scale: loc**2 + 2 * scale**2),
)
_SEMICIRCLE = Case(
    "semicircle", "disk", {"radius": 2.0}, {"radius": -1.0},
    lambda x, radius: stats.semicircular.cdf(x / radius), [(1,), (1e-20,), (3e38,)],
    moment=(jnp.square, lambda radius: radius**2 / 4),
)
CASES = [
    Case(
        "uniform", "inversion", {"minval": -1.0, "maxval": 3.0}, {"minval": 4.0, "maxval": INF},
        lambda x, low, high: (x - low) / (high - low),
        [(0, 1), (-2, 5), (100, 101), (-1e-30, 1e-30), (-3e38, 3e38)],
        moment=(jnp.square, lambda low, high: (low**2 + low * high + high**2) / 3),
    ),
    Case(
        "exponential", "inversion", {"rate": 2.0}, {"rate": 0.0},
        lambda x, rate: stats.expon.cdf(x * rate), [(1,), (1e-30,), (1e25,)],
        moment=(jnp.square, lambda rate: 2 / rate**2),
    ),
    Case(
        "weibull", "inversion", {"a": 1.5, "rate": 2.0}, {"a": 0.0, "rate": -1.0},
        lambda x, a, rate: stats.weibull_min.cdf(x * rate, a),
        [(1, 1), (0.05, 1), (0.05, 1e-20), (3.6, 1e10), (300, 1)], required=1,
        moment=(jnp.square, lambda a, rate: special.gamma(1 + 2 / a) / rate**2),
    ),
    Case(
        "rayleigh", "inversion", {"scale": 2.0}, {"scale": -1.0},
        lambda x, scale: stats.rayleigh.cdf(x / scale), [(1,), (1e-25,), (1e30,)], required=1,
        moment=(jnp.square, lambda scale: 2 * scale**2),
    ),
    Case(
        "power", "inversion", {"a": 3.0}, {"a": 0.0}, stats.powerlaw.cdf,
        [(1,), (0.02,), (3,), (300,)], required=1, moment=(jnp.square, lambda a: a / (a + 2)),
    ),
    Case(
        "pareto", "inversion", {"b": 3.0}, {"b": 0.0}, stats.pareto.cdf,
        [(1,), (0.03,), (3,), (300,)], required=1, moment=(jnp.reciprocal, lambda b: b / (b + 1)),
    ),
    located(
        "logistic", "inversion", stats.logistic.cdf,
        (jnp.square, lambda loc, scale: loc**2 + (np.pi * scale) ** 2 / 3),
    ),
    located(
        "gumbel", "inversion", stats.gumbel_r.cdf,
        (jnp.square, lambda loc, scale: stats.gumbel_r.moment(2, loc, scale)),
    ),
    Case(
        "triangular", "inversion", {"left": -1.0, "mode": 0.5, "right": 3.0},
        {"left": 1.0, "mode": 4.0, "right": INF}, triangular_cdf,
        [(0, 0.3, 1), (0, 0, 1), (-1, 0, 0), (-3e38, 1e38, 3e38), (0, 1e-30, 1e-25)], required=3,
        moment=(jnp.square, triangular_square),
    ),
    _CAUCHY,
    _CAUCHY.by("ratio_of_uniforms"),
    _LAPLACE,
    _LAPLACE.by("composition"),
    _SEMICIRCLE,
    _SEMICIRCLE.by("rejection"),
    Case(
        "hyperexponential", "composition", {"weights": [1.0, 2.0, 0.5], "rates": [1.0, 3.0, 0.2]},
        {"weights": [1.0, -1.0, 1.0], "rates": [1.0, 0.0, 1.0]}, hyperexponential_cdf,
        [([1, 1, 1], [1, 10, 100]), ([0, 3, 0], [1, 2, 3]), ([1e30, 1e28, 0], [1e20, 1e-20, 1])],
        required=2,
    ),
]
# fmt: on
