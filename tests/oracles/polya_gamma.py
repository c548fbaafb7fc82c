import itertools

import jax.numpy as jnp
import mpmath as mp
import numpy as np

from tests.oracles import INF, Oracle, non_negative


def exact_cdf(x, b, z):
    """The series of Polson, Scott and Windle (2013), whose terms are inverse Gaussian CDFs."""
    if x <= 0:
        return mp.mpf(0)
    b, c, root = mp.mpf(b), abs(mp.mpf(z)) / 2, mp.sqrt(4 * mp.mpf(x))
    total, weight = 0, (1 + mp.exp(-2 * c)) ** b
    for n in itertools.count():
        level = 2 * n + b
        passage = mp.ncdf(c * root - level / root)
        passage += mp.exp(2 * level * c) * mp.ncdf(-c * root - level / root)
        total += weight * passage
        if abs(weight * passage) <= 1e-30 * abs(total):
            return total
        weight *= -(n + b) / (n + 1) * mp.exp(-2 * c)


@np.vectorize
@mp.workdps(30)
def polya_gamma_cdf(x, b, z):
    return float(exact_cdf(float(x), float(b), float(z)))


POLYA_GAMMA = Oracle(
    name="polya_gamma",
    parameters={"b": 2.5, "z": 1.5},
    bad={"b": -1.0, "z": INF},
    cdf=polya_gamma_cdf,
    grid=[
        *((1, 0), (1, 2.07), (1, -2.09), (1, 7), (1, 1e6)),
        *((2, 0), (0.3, -1), (1e-6, 3), (7.5, 4), (3, 1e4)),
    ],
    support=non_negative,
    moment=(
        lambda x: jnp.exp(-2 * x),
        lambda b, z: (np.cosh(z / 2) / np.cosh(np.sqrt(z**2 / 4 + 1))) ** b,
    ),
    fit_size=100_000,
)
