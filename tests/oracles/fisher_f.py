import jax.numpy as jnp
import mpmath as mp
import numpy as np
from scipy import special, stats

from tests.exact_tails import log_beta, odds_tails, times_log
from tests.oracles import (
    INF,
    SOLVED_QUANTILE,
    Exact,
    Oracle,
    non_negative,
)


def f_log_density(x, dfnum, dfden):
    a, b = dfnum / 2, dfden / 2
    return a * mp.log(a / b) + times_log(a - 1, x) - (a + b) * mp.log1p(a * x / b) - log_beta(a, b)


F = Oracle(
    name="f",
    parameters={"dfnum": 3.0, "dfden": 12.0},
    bad={"dfnum": 0.0, "dfden": -INF},
    cdf=stats.f.cdf,
    grid=[(3, 12), (1, 1), (0.05, 4), (7, 0.05), (0.02, 0.02), (1e6, 1e7), (2, 1e12)],
    support=non_negative,
    moment=(jnp.log, lambda m, n: special.psi(m / 2) - special.psi(n / 2) + np.log(n / m)),
    by_method=SOLVED_QUANTILE,
    exact=Exact(
        log_prob=f_log_density,
        tails=lambda x, m, n: odds_tails(x * m / n, m / 2, n / 2),
        grid=[(3, 12), (2, 1), (0.05, 4), (7, 0.05), (30, 40), (5, 1e12), (1e5, 3e5)],
    ),
)
