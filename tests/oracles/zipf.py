import mpmath as mp
import numpy as np
from scipy import special

from tests.oracles import Exact, Oracle, from_one


def zipf_cdf(k, a):
    is_saturated = (k == 2**31 - 1) | (k == 2**63 - 1)
    return np.where(is_saturated, 1, 1 - special.zeta(a, k + 1.0) / special.zeta(a))


def tails(k, a):
    """mpmath's Hurwitz zeta has only an absolute precision. This is Euler and Maclaurin's sum."""
    start = mp.mpf(k + 41)
    corrections = (
        mp.bernoulli(n) / mp.factorial(n) * mp.rf(a, n - 1) / start ** (n - 1)
        for n in range(2, 42, 2)
    )
    rest = start**-a * (start / (a - 1) + 0.5 + mp.fsum(corrections))
    above = (mp.fsum(mp.mpf(k + j) ** -a for j in range(1, 41)) + rest) / mp.zeta(a)
    return 1 - above, above


ZIPF = Oracle(
    name="zipf",
    parameters={"a": 2.5},
    bad={"a": 1.0},
    cdf=zipf_cdf,
    grid=[(a,) for a in (1.1, 1.2, 1.5, 2, 9, 80)],
    support=from_one,
    exact=Exact(
        log_prob=lambda k, a: -a * mp.log(k) - mp.log(mp.zeta(a)),
        tails=tails,
        grid=[(2.5,), (1.1,), (1.3,), (9,), (80,)],
    ),
)
