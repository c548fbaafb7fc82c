"""The gamma law and those built from it."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from tests.catalogue.case import INF, Case


def loggamma_cdf(y, a):
    """Far below zero, exp(y) underflows, and the series' first term is exact."""
    return np.where(
        y < -40,
        np.exp(np.minimum(a * y, 0) - special.gammaln(a + 1)),
        special.gammainc(a, np.exp(y)),
    )


_SHAPES = [1e-3, 0.05, 0.3, 0.999, 1, 1.001, 2.5, 17, 1e3, 1e6, 1e10]

# fmt: off
_ERLANG = Case(
    "erlang", "gamma", {"n": 3, "rate": 2.0}, {"n": 0, "rate": 0.0},
    lambda x, n, rate: stats.gamma.cdf(x * rate, n), [(1, 1), (2, 1e-20), (40, 3), (2**31 - 1, 1)],
    required=1, moment=(jnp.square, lambda n, rate: n * (n + 1) / rate**2),
)
CASES = [
    Case(
        "gamma", "marsaglia_tsang", {"a": 2.5, "scale": 2.0}, {"a": -1.0, "scale": -2.0},
        lambda x, a, scale: stats.gamma.cdf(x / scale, a),
        [*((a, 1) for a in _SHAPES), (0.01, 1e20)], required=1,
        moment=(jnp.square, lambda a, scale: a * (a + 1) * scale**2),
    ),
    Case(
        "loggamma", "marsaglia_tsang", {"a": 0.5}, {"a": 0.0}, loggamma_cdf,
        [(a,) for a in (1e-30, 1e-5, 0.3, 0.999, 1, 2.5, 1e3)], required=1,
        moment=(jnp.positive, special.digamma),
    ),
    Case(
        "chisquare", "marsaglia_tsang", {"df": 3.0}, {"df": 0.0}, stats.chi2.cdf,
        [(df,) for df in (0.01, 1, 1.999, 2, 3, 1e6)], required=1,
        moment=(jnp.square, lambda df: df * (df + 2)),
    ),
    Case(
        "beta", "gamma_ratio", {"a": 4.0, "b": 0.7}, {"a": 0.0, "b": -1.0}, stats.beta.cdf,
        [(4, 3), (1, 1), (0.5, 0.5), (0.999, 1.001), (0.01, 0.7), (30, 0.6), (1e-3, 1e3),
         (1, 1e9), (1e7, 1e7), (1e8, 3e4), (2, 1e30)], required=2,
        moment=(jnp.square, lambda a, b: a * (a + 1) / ((a + b) * (a + b + 1))),
    ),
    Case(
        "dirichlet", "gamma_ratio", {"alpha": [2.0, 0.5, 3.0]}, {"alpha": [1.0, -1.0, 1.0]},
        lambda x, alpha: stats.beta.cdf(x, alpha[0], sum(alpha[1:])),  # the first share
        [([1, 1, 1],), ([0.01, 0.5, 0.2],), ([0.999, 1.001, 5],), ([3, 0, 2],),
         ([1e6, 2e6, 1e-9],)],
        required=1, event=(3,),
    ),
    Case(
        "t", "gamma_ratio", {"df": 5.0, "loc": 1.0, "scale": 2.0},
        {"df": 0.0, "loc": INF, "scale": -1.0}, stats.t.cdf,
        [(df, 0, 1) for df in (0.02, 0.5, 1, 1.999, 2, 5, 1e4, 1e30)] + [(3, -7, 0.1)], required=1,
        moment=(jnp.square, lambda df, loc, scale: loc**2 + scale**2 * df / (df - 2)),
    ),
    Case(
        "f", "gamma_ratio", {"dfnum": 3.0, "dfden": 12.0}, {"dfnum": 0.0, "dfden": INF},
        stats.f.cdf,
        [(3, 12), (1, 1), (0.05, 4), (7, 0.05), (0.02, 0.02), (1e6, 1e7), (2, 1e12)], required=2,
        moment=(jnp.log, lambda m, n: special.psi(m / 2) - special.psi(n / 2) + np.log(n / m)),
    ),
    _ERLANG,
]
# fmt: on
CASES += [
    case.by("inversion", fit_size=10_000)
    for case in CASES
    if case.name not in ("loggamma", "dirichlet")
]
CASES += [
    _ERLANG.by(method, grid=_ERLANG.grid[:-1], fit_size=30_000, beyond_limit={"n": 2**20 + 1})
    for method in ("convolution", "product")
]
