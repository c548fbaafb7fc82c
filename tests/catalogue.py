"""One row a sampler and method. The contract, the fits and the pins all read this table."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrv as rv

INF = np.inf
# One size under the switch to rows and pending-only retries, and an odd one over it.
SMALL, LARGE = 40, 9001


@dataclass(frozen=True)
class Case:
    """`grid` rows and the arguments of `cdf` follow the order of `parameters`."""

    name: str
    method: str
    parameters: dict  # ordinary values
    bad: dict  # a bad value for each parameter
    cdf: Callable
    grid: list  # the whole range, and both sides of every switch between algorithms
    required: int = 0
    kind: str = "real"
    options: dict = field(default_factory=dict)

    @property
    def function(self):
        return getattr(rv, self.name)

    def __call__(self, state, shape=None, **changes):
        arguments = {"method": self.method, **self.options, **self.parameters, **changes}
        return self.function(state, shape=shape, **arguments)

    def draw_grid(self, state, size):
        """The grid's rows as the sampler rounds them, and `size` draws for each from one call."""
        real = jax.dtypes.canonicalize_dtype(float)
        columns = [
            np.array(column, np.int64 if isinstance(ordinary, int) else real)
            for ordinary, column in zip(
                self.parameters.values(), zip(*self.grid, strict=True), strict=True
            )
        ]
        given = {
            name: column[:, None] for name, column in zip(self.parameters, columns, strict=True)
        }
        samples = np.asarray(self(state, (len(self.grid), size), **given)[1])
        samples = samples[..., 0] if samples.ndim == 3 else samples
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return list(rows), samples.astype(int) if samples.dtype == bool else samples

    def __str__(self):
        return "-".join([self.name, self.method, *map(str, self.options.values())])


def loggamma_cdf(y, a):
    """Far below zero, exp(y) underflows, and the series' first term is exact."""
    return np.where(
        y < -40,
        np.exp(np.minimum(a * y, 0) - special.gammaln(a + 1)),
        special.gammainc(a, np.exp(y)),
    )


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
    return Case("normal", method, {"loc": 1.0, "scale": 2.0}, bad, stats.norm.cdf, grid)


def _geometric(counts, first):
    grid = [(p,) for p in (1, 0.999, 0.5, 0.1, 1e-3, 3e-5, 1e-5, 1e-7, 2e-8)]
    cdf = lambda k, p: stats.nbinom.cdf(k - first, 1, p)  # noqa: E731
    options = {"counts": counts}
    return Case("geometric", "digits", {"p": 0.2}, {"p": 0.0}, cdf, grid, 1, "count", options)


_SHAPES = [1e-3, 0.05, 0.3, 0.999, 1, 1.001, 2.5, 17, 1e3, 1e6, 1e10]

# fmt: off
CASES = [
    Case(
        "uniform", "inversion", {"minval": -1.0, "maxval": 3.0}, {"minval": 4.0, "maxval": INF},
        lambda x, low, high: (x - low) / (high - low),
        [(0, 1), (-2, 5), (100, 101), (-1e-30, 1e-30), (-3e38, 3e38)],
    ),
    _normal("inversion"),
    _normal("box_muller"),
    Case(
        "exponential", "inversion", {"rate": 2.0}, {"rate": 0.0},
        lambda x, rate: stats.expon.cdf(x * rate), [(1,), (1e-30,), (1e25,)],
    ),
    Case(
        "gamma", "marsaglia_tsang", {"a": 2.5, "scale": 2.0}, {"a": -1.0, "scale": -2.0},
        lambda x, a, scale: stats.gamma.cdf(x / scale, a),
        [*((a, 1) for a in _SHAPES), (0.01, 1e20)], required=1,
    ),
    Case(
        "loggamma", "marsaglia_tsang", {"a": 0.5}, {"a": 0.0}, loggamma_cdf,
        [(a,) for a in (1e-30, 1e-5, 0.3, 0.999, 1, 2.5, 1e3)], required=1,
    ),
    Case(
        "chisquare", "marsaglia_tsang", {"df": 3.0}, {"df": 0.0}, stats.chi2.cdf,
        [(df,) for df in (0.01, 1, 1.999, 2, 3, 1e6)], required=1,
    ),
    Case(
        "beta", "gamma_ratio", {"a": 4.0, "b": 0.7}, {"a": 0.0, "b": -1.0}, stats.beta.cdf,
        [(4, 3), (1, 1), (0.5, 0.5), (0.999, 1.001), (0.01, 0.7), (30, 0.6), (1e-3, 1e3),
         (1, 1e9), (1e7, 1e7), (1e8, 3e4), (2, 1e30)], required=2,
    ),
    Case(
        "dirichlet", "gamma_ratio", {"alpha": [2.0, 0.5, 3.0]}, {"alpha": [1.0, -1.0, 1.0]},
        lambda x, alpha: stats.beta.cdf(x, alpha[0], sum(alpha[1:])),  # the first share
        [([1, 1, 1],), ([0.01, 0.5, 0.2],), ([0.999, 1.001, 5],), ([3, 0, 2],),
         ([1e6, 2e6, 1e-9],)],
        required=1,
    ),
    Case(
        "t", "gamma_ratio", {"df": 5.0, "loc": 1.0, "scale": 2.0},
        {"df": 0.0, "loc": INF, "scale": -1.0}, stats.t.cdf,
        [(df, 0, 1) for df in (0.02, 0.5, 1, 1.999, 2, 5, 1e4, 1e30)] + [(3, -7, 0.1)], required=1,
    ),
    Case(
        "truncated_normal", "hybrid", {"lower": 1.0, "upper": 4.0, "loc": 0.5, "scale": 2.0},
        {"lower": 5.0, "upper": -INF, "loc": INF, "scale": 0.0}, truncated_normal_cdf,
        [(*bounds, 0, 1) for bounds in [
            (-INF, INF), (-1, 2), (-0.501, 0.502), (-0.499, 0.5), (-0.501, INF), (-0.499, INF),
            (-INF, 0.501), (-INF, 0.499), (0, INF), (2, INF), (-INF, -6), (10, 11), (-11, -10),
            (-1e-3, 2e-3), (5, 5.01), (100, INF), (-30, 0.3),
        ]] + [(0, INF, -1e4, 1), (-1, 0, 1e12, 3), (0, 1, 0.5, 1e6), (-5e6, INF, 10, 1e-2)],
        required=2,
    ),
    Case(
        "bernoulli", "inversion", {"p": 0.3}, {"p": 2.0}, stats.bernoulli.cdf,
        [(p,) for p in (0, 1e-4, 0.3, 0.5, 0.9999, 1)], required=1, kind="bool",
    ),
    Case(
        "randint", "inversion", {"minval": -3, "maxval": 40}, {"minval": 40, "maxval": -3},
        stats.randint.cdf,
        [(0, 2), (-5, 6), (7, 8), (0, 1_500_000_000), (-(2**31), 2**31)], required=2, kind="count",
    ),
    _geometric("trials", 1),
    _geometric("failures", 0),
    Case(
        "poisson", "hybrid", {"lam": 12.5}, {"lam": -1.0}, stats.poisson.cdf,
        [(lam,) for lam in (0, 1e-4, 0.7, 4, 9.999, 10, 10.6, 31.3, 100, 1e4, 1e6, 1e8, 2e9)],
        required=1, kind="count",
    ),
    Case(
        "binomial", "hybrid", {"n": 50, "p": 0.3}, {"n": -1, "p": 1.5}, stats.binom.cdf,
        [(0, 0.3), (1, 0.5), (7, 0), (7, 1), (19, 0.5), (20, 0.499), (20, 0.5), (21, 0.52),
         (20, 0.3), (1000, 0.00999), (1000, 0.01001), (1000, 0.3), (1000, 0.995), (10**6, 0.9),
         (10**9, 1e-9), (10**9, 2e-8), (10**9, 0.5), (2**31 - 1, 0.7)],
        required=2, kind="count",
    ),
]
# fmt: on

every_case = pytest.mark.parametrize("case", CASES, ids=str)
# The rules that a sampler keeps whatever its method need only its first row.
SAMPLERS = list({case.name: case for case in reversed(CASES)}.values())[::-1]
every_sampler = pytest.mark.parametrize("case", SAMPLERS, ids=str)
