"""Discrete laws."""

from scipy import stats

from tests.catalogue.case import Case


def _geometric(counts, first):
    grid = [(p,) for p in (1, 0.999, 0.5, 0.1, 1e-3, 3e-5, 1e-5, 1e-7, 2e-8)]
    cdf = lambda k, p: stats.nbinom.cdf(k - first, 1, p)  # noqa: E731
    options = {"counts": counts}
    return Case("geometric", "digits", {"p": 0.2}, {"p": 0.0}, cdf, grid, 1, "count", options)


# fmt: off
_POISSON = Case(
    "poisson", "hybrid", {"lam": 12.5}, {"lam": -1.0}, stats.poisson.cdf,
    [(lam,) for lam in (0, 1e-4, 0.7, 4, 9.999, 10, 10.6, 31.3, 100, 1e4, 1e6, 1e8, 2e9)],
    required=1, kind="count",
)
_BINOMIAL = Case(
    "binomial", "hybrid", {"n": 50, "p": 0.3}, {"n": -1, "p": 1.5}, stats.binom.cdf,
    [(0, 0.3), (1, 0.5), (7, 0), (7, 1), (19, 0.5), (20, 0.499), (20, 0.5), (21, 0.52),
     (20, 0.3), (1000, 0.00999), (1000, 0.01001), (1000, 0.3), (1000, 0.995), (10**6, 0.9),
     (10**9, 1e-9), (10**9, 2e-8), (10**9, 0.5), (2**31 - 1, 0.7)],
    required=2, kind="count",
)
_FEW_TRIALS = [(0, 0.3), (1, 0.5), (7, 0), (7, 1), (20, 0.3), (5, 0.95), (150, 0.6)]
_NEGATIVE = Case(
    "negative_binomial", "gamma_poisson", {"n": 4.0, "p": 0.3}, {"n": 0.0, "p": 0.0},
    stats.nbinom.cdf,
    [(1, 0.5), (3, 1), (0.1, 1e-5), (0.01, 0.3), (2.5, 0.2), (1e4, 0.9995), (1e9, 0.5), (4, 1e-7)],
    required=2, kind="count",
)
CASES = [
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
    _geometric("trials", 1).by("inversion"),
    _geometric("failures", 0).by(
        "trials", grid=[(1,), (0.999,), (0.5,), (0.05,)], fit_size=20_000, beyond_limit={"p": 1e-7},
    ),
    _POISSON,
    _POISSON.by("inversion", fit_size=20_000),
    *(
        _POISSON.by(
            method, fit_size=10_000, beyond_limit={"lam": 2e6},
            grid=[(lam,) for lam in (0, 1e-3, 0.6, 0.8, 4, 120)],
        )
        for method in ("interarrival", "product")
    ),
    _BINOMIAL,
    _BINOMIAL.by("inversion", fit_size=20_000),
    _BINOMIAL.by("bernoulli_sum", grid=_FEW_TRIALS, fit_size=10_000, beyond_limit={"n": 2**20 + 1}),
    *(
        _BINOMIAL.by(
            method, fit_size=10_000, beyond_limit={"n": 10**9},
            grid=[*_FEW_TRIALS, (10**9, 1e-9), (2**31 - 1, 2e-8), (2**31 - 1, 0)],
        )
        for method in ("geometric_gaps", "exponential_spacings")
    ),
    _NEGATIVE,
    # The last row is fitted but has no float32 pins: its counts are only as fine as a float.
    _NEGATIVE.by("inversion", fit_size=20_000),
    _NEGATIVE.by(
        "geometric_sum", fit_size=20_000, beyond_limit={"n": 2.5},
        grid=[(1, 0.5), (3, 1), (40, 0.9), (4, 1e-7)],
    ),
    _NEGATIVE.by(
        "trials", fit_size=10_000, beyond_limit={"n": 10**6}, options={"counts": "trials"},
        parameters={"n": 4, "p": 0.3}, bad={"n": 0, "p": 0.0},
        grid=[(1, 0.5), (3, 1), (40, 0.9), (2, 0.1)],
        cdf=lambda k, n, p: stats.nbinom.cdf(k - n, n, p),
    ),
]
# fmt: on
