"""The normal distribution's tail, against mpmath."""

import jax
import mpmath
import numpy as np

from jaxrv.numerics.normal_tail import NormalTail
from tests.precision import epsilon, rounded


def test_the_tail_and_the_ratio_of_two_tails(x64):
    starts, offsets = [-0.5, -0.2, 0, 0.3, 1, 2.5, 5, 12, 1e3, 1e6], [1e-20, 1e-4, 0.1, 1, 7, 40]
    x, t = (rounded(grid.ravel()) for grid in np.meshgrid(starts, offsets))

    @jax.jit
    def evaluate(x, t):
        tail = NormalTail.beyond(x)
        return tail.mills_ratio(), *tail.further(t), tail.probability()

    def exact(x, t):
        x, end = mpmath.mpf(x), mpmath.mpf(x) + t
        near, far = mpmath.ncdf(-x), mpmath.ncdf(-end)
        return near / mpmath.npdf(x), mpmath.log(near / far), far / mpmath.npdf(end), near

    found, expected = np.array(evaluate(x, t)), np.array(list(map(exact, x, t)), float).T
    np.testing.assert_allclose(found[:3], expected[:3], rtol=8 * epsilon())
    # Rounding x^2 / 2 costs the probability that many roundings.
    assert (abs(found[3] - expected[3]) <= (4 + x * x / 2) * epsilon() * expected[3]).all()
