"""LCGs as an engine."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from tests.engines.generators import each_generator, make, serial, value
from tests.states import plain_lcg
from tests.statistical import FALSE_ALARM, fit


@each_generator(quick=2**64)
def test_a_uniform_is_one_step(m, a, c, x64):
    steps = serial(1, m, a, c, 700)
    next_state, u = rv.uniform(make(1, m, a, c), 700)
    expected = [float(Fraction(x + 1, m + 1)) for x in steps]
    np.testing.assert_allclose(u, expected, rtol=2 * np.finfo(u.dtype).eps)
    assert value(next_state) == steps[-1]


@pytest.mark.thorough
class TestPowerOfTwoStrides:
    """With a modulus of 2^64, the third difference of values 2^20 apart is constant."""

    @staticmethod
    def dependence(uniforms):
        """1 if the rows' third difference is constant modulo 1, and near 0 if it is uniform."""
        difference = np.diff(np.asarray(uniforms, np.float64), n=3, axis=0)[0]
        return abs(np.exp(2j * np.pi * difference).mean())

    def test_plain_uniforms_show_the_dependence(self):
        assert self.dependence(rv.uniform(plain_lcg(0), (4, 2**20))[1]) > 0.99

    def test_the_permuted_output_avoids_it(self):
        assert self.dependence(rv.uniform(rv.lcg(0), (4, 2**20))[1]) < 0.04

    def test_split_avoids_it(self):
        children = rv.split(plain_lcg(0), 3 * 2**20 + 1)[:: 2**20]
        assert (
            self.dependence(jax.vmap(lambda state: rv.uniform(state, 10_000)[1])(children)) < 0.04
        )

    def test_successive_rejection_calls_avoid_it(self):
        _, x = jax.lax.scan(lambda state, _: rv.gamma(state, 50.0, 2**20), plain_lcg(0), length=4)
        assert self.dependence(stats.gamma.cdf(x[:, :10_000], 50)) < 0.04

    @pytest.mark.parametrize("preset", ["ansi_c", pytest.param("minstd", marks=pytest.mark.slow)])
    def test_a_power_of_two_draw_fits(self, preset):
        x = rv.gamma(rv.lcg(1, preset=preset), 0.7, 2**20)[1]
        assert fit(x, stats.gamma(0.7).cdf) > FALSE_ALARM
