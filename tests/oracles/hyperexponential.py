import mpmath as mp
import numpy as np

from tests.oracles import Exact, Oracle, non_negative


def hyperexponential_cdf(x, weights, rates):
    return np.average(-np.expm1(-np.maximum(x, 0)[..., None] * rates), axis=-1, weights=weights)


def mixed(function, weights, rates):
    return mp.fdot(weights, map(function, rates)) / mp.fsum(weights)


def hyperexponential_tails(x, *mixture):
    return mixed(lambda r: -mp.expm1(-r * x), *mixture), mixed(lambda r: mp.exp(-r * x), *mixture)


HYPEREXPONENTIAL = Oracle(
    name="hyperexponential",
    parameters={"weights": [1.0, 2.0, 0.5], "rates": [1.0, 3.0, 0.2]},
    bad={"weights": [1.0, -1.0, 1.0], "rates": [1.0, -1.0, 1.0]},
    cdf=hyperexponential_cdf,
    grid=[([1, 1, 1], [1, 10, 100]), ([0, 3, 0], [1, 2, 3]), ([1e30, 1e28, 0], [1e20, 1e-20, 1])],
    support=non_negative,
    exact=Exact(
        log_prob=lambda x, *mixture: mp.log(mixed(lambda r: r * mp.exp(-r * x), *mixture)),
        tails=hyperexponential_tails,
        grid=[
            ([1, 2, 0.5], [1, 3, 0.2]),
            ([0, 3, 0], [1, 2, 3]),
            ([1e30, 1e28, 0], [1e20, 1e-20, 1]),
        ],
    ),
)
