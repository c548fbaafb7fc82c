import mpmath as mp
from scipy import stats

from tests.oracles import Exact, Oracle

BERNOULLI = Oracle(
    name="bernoulli",
    parameters={"p": 0.3},
    bad={"p": float("nan")},
    cdf=stats.bernoulli.cdf,
    grid=[(p,) for p in (0, 1e-4, 0.3, 0.5, 0.9999, 1)],
    support=lambda p: (p == 1, p > 0),
    exact=Exact(
        log_prob=lambda k, p: mp.log(p if k else 1 - p),
        tails=lambda k, p: (1, 0) if k else (1 - p, p),
        grid=[(0.3,), (1e-30,), (0.5,), (0.9999,)],
    ),
)
