"""Laws whose quantile has a closed form."""

import jax.numpy as jnp
from scipy import stats

from tests.catalogue.case import INF, Case

# fmt: off
CASES = [
    Case(
        "uniform", "inversion", {"minval": -1.0, "maxval": 3.0}, {"minval": 4.0, "maxval": INF},
        lambda x, low, high: (x - low) / (high - low),
        [(0, 1), (-2, 5), (100, 101), (-1e-30, 1e-30), (-3e38, 3e38)],
        moment=(jnp.square, lambda low, high: (low**2 + low * high + high**2) / 3),
    ),
    Case(
        "exponential", "inversion", {"rate": 2.0}, {"rate": 0.0},
        lambda x, rate: stats.expon.cdf(x * rate), [(1,), (1e-30,), (1e25,)],
        moment=(jnp.square, lambda rate: 2 / rate**2),
    ),
]
# fmt: on
