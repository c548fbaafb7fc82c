import jax.numpy as jnp
import mpmath as mp
from scipy import stats

from tests.oracles import Exact, Oracle, hazard_tails, non_negative

EXPONENTIAL = Oracle(
    name="exponential",
    parameters={"rate": 2.0},
    bad={"rate": -1.0},
    cdf=lambda x, rate: stats.expon.cdf(x * rate),
    grid=[(1,), (1e-30,), (1e25,)],
    support=non_negative,
    moment=(jnp.square, lambda rate: 2 / rate**2),
    exact=Exact(
        log_prob=lambda x, rate: mp.log(rate) - rate * x,
        tails=lambda x, rate: hazard_tails(rate * x),
        grid=[(2,), (1e-30,), (1e25,)],
    ),
)
