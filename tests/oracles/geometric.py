import mpmath as mp
from scipy import stats

from tests.oracles import Exact, Oracle, from_one, hazard_tails, non_negative

FAILURES = {
    "options": {"counts": "failures"},
    "cdf": lambda k, p: stats.nbinom.cdf(k, 1, p),
    "support": non_negative,
}
EXACT_FAILURES = Exact(
    log_prob=lambda k, p: mp.log(p) + k * mp.log1p(-p),
    tails=lambda k, p: hazard_tails(-(k + 1) * mp.log1p(-p)),
    grid=[(0.2,), (1e-7,)],
)


GEOMETRIC = Oracle(
    name="geometric",
    parameters={"p": 0.2},
    bad={"p": 0.0},
    cdf=lambda k, p: stats.nbinom.cdf(k - 1, 1, p),
    grid=[(p,) for p in (1, 0.999, 0.5, 0.1, 1e-3, 3e-5, 1e-5, 1e-7, 2e-8)],
    support=from_one,
    options={"counts": "trials"},
    by_method={
        "digits": [{}, FAILURES | {"exact": EXACT_FAILURES}],
        "trials": {
            **FAILURES,
            "grid": [(1,), (0.999,), (0.5,), (0.05,)],
            "fit_size": 20_000,
            "beyond_limit": {"p": 1e-7},
        },
    },
    exact=Exact(
        log_prob=lambda k, p: mp.log(p) + (k - 1) * mp.log1p(-p),
        tails=lambda k, p: hazard_tails(-k * mp.log1p(-p)),
        grid=[(0.2,), (0.999,), (1e-3,), (1e-7,)],
    ),
)
