import jax.numpy as jnp
import mpmath as mp
from scipy import stats

from tests.exact_tails import gamma_log_density, gamma_tails
from tests.oracles import (
    SOLVED_QUANTILE,
    Exact,
    Oracle,
    non_negative,
)

FEW_TERMS = [(1, 1), (2, 1e-20), (40, 3)]
SLOW = {"grid": FEW_TERMS, "fit_size": 30_000, "beyond_limit": {"n": 2**20 + 1}}


ERLANG = Oracle(
    name="erlang",
    parameters={"n": 3, "rate": 2.0},
    bad={"n": 0, "rate": -1.0},
    cdf=lambda x, n, rate: stats.gamma.cdf(x * rate, n),
    grid=[*FEW_TERMS, (2**31 - 1, 1)],
    support=non_negative,
    moment=(jnp.square, lambda n, rate: n * (n + 1) / rate**2),
    by_method={**SOLVED_QUANTILE, "convolution": SLOW, "product": SLOW},
    exact=Exact(
        log_prob=lambda x, n, rate: gamma_log_density(x * rate, n) + mp.log(rate),
        tails=lambda x, n, rate: gamma_tails(x * rate, n),
        grid=[(3, 2), (1, 1e-20), (40, 3), (2**24 + 1, 0.7)],
    ),
)
