import mpmath as mp
from scipy import stats

from tests.exact_tails import beta_tails, log_choose, times_log
from tests.oracles import INF, Exact, Oracle, non_negative


def log_mass(k, n, p):
    return log_choose(n + k - 1, k) + n * mp.log(p) + times_log(k, 1 - p)


NEGATIVE_BINOMIAL = Oracle(
    name="negative_binomial",
    parameters={"n": 4.0, "p": 0.3},
    bad={"n": 0.0, "p": 0.0},
    cdf=stats.nbinom.cdf,
    grid=[
        (1, 0.5),
        (3, 1),
        (0.1, 1e-5),
        (0.01, 0.3),
        (2.5, 0.2),
        (1e4, 0.9995),
        (1e9, 0.5),
        (4, 1e-7),
    ],
    support=non_negative,
    by_method={
        # Its last row is fitted but has no float32 pins: the counts are only as fine as a float.
        "inversion": {"fit_size": 20_000},
        "geometric_sum": {
            "grid": [(1, 0.5), (3, 1), (40, 0.9), (4, 1e-7)],
            "fit_size": 20_000,
            "beyond_limit": {"n": 2.5},
        },
        "trials": {
            "options": {"counts": "trials"},
            "support": lambda n, p: (n, INF),
            "parameters": {"n": 4, "p": 0.3},
            "bad": {"n": 0, "p": 0.0},
            "cdf": lambda k, n, p: stats.nbinom.cdf(k - n, n, p),
            "grid": [(1, 0.5), (3, 1), (40, 0.9), (2, 0.1)],
            "fit_size": 10_000,
            "beyond_limit": {"n": 10**6},
            "exact": Exact(
                log_prob=lambda k, n, p: log_mass(k - n, n, p),
                tails=lambda k, n, p: beta_tails(p, n, k - n + 1),
                grid=[(4, 0.3), (1, 0.5), (2**24 + 1, 0.9)],
            ),
        },
    },
    exact=Exact(
        log_prob=log_mass,
        tails=lambda k, n, p: beta_tails(p, n, k + 1),
        grid=[(4, 0.3), (1, 0.5), (0.01, 0.3), (0.1, 1e-5), (1e4, 0.9995), (4, 1e-7), (1e7, 0.4)],
    ),
)
