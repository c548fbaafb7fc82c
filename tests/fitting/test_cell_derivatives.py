"""The derivatives of fitted quantiles, in the density's parameters and the domain's ends."""

import numpy as np
import pytest
from scipy import special, stats

from tests.fitting.densities import CASES, INF, LINE, Case, beta, gamma, student
from tests.fitting.fits import U, assert_derivatives, fit_with_gradient, jacobian

pytestmark = pytest.mark.usefixtures("strict_ranks")


def gamma_shape_derivative(a, x, h=1e-5):
    in_shape = (special.gammainc(a + h, x) - special.gammainc(a - h, x)) / (2 * h)
    return -in_shape / stats.gamma.pdf(x, a)


@pytest.mark.parametrize(
    ("name", "standard"),
    [("offset up", stats.norm), ("cauchy", stats.cauchy), ("kink", stats.laplace)],
)
def test_derivatives_in_location_and_scale(name, standard, x64):
    found = jacobian(CASES[name])
    assert_derivatives(found[:, 0], 1, x64)
    assert_derivatives(found[:, 1], standard.ppf(U), x64)
    assert np.all(found[:, 4:] == 0)


@pytest.mark.parametrize("loc", [0, 3])
@pytest.mark.parametrize("a", [0.125, 0.5, 1, 1.125, 1.75, 4])
def test_derivatives_of_a_gamma_whose_end_moves(a, loc, x64):
    found, x = jacobian(gamma(a, loc)), stats.gamma.ppf(U, a)
    assert_derivatives(found[:, 0] + found[:, 4], 1, x64)
    assert_derivatives(found[:, 1], x, x64)
    assert_derivatives(found[:, 2], gamma_shape_derivative(a, x), x64)


def test_derivatives_between_two_moving_poles(x64):
    found, x = jacobian(beta(0.5, 0.5, -1, 2)), stats.arcsine.ppf(U)
    assert_derivatives(found[:, 0] + found[:, 4], 1 - x, x64)
    assert_derivatives(found[:, 1] + found[:, 5], x, x64)


def test_derivatives_in_truncation_bounds(x64):
    found, density = jacobian(CASES["normal slice"]), stats.norm.pdf(stats.truncnorm.ppf(U, -1, 2))
    assert_derivatives(found[:, 4], (1 - U) * stats.norm.pdf(-1) / density, x64)
    assert_derivatives(found[:, 5], U * stats.norm.pdf(2) / density, x64)


def test_derivative_of_the_mean_in_a_mixture_weight(x64):
    np.testing.assert_allclose(fit_with_gradient(CASES["two modes"])[1][0], -3, 1e-3)


@pytest.mark.parametrize("name", ["jump", "masked pole", "masked jump"])
def test_a_parameter_that_moves_a_jump_has_a_nan_derivative(name, x64):
    assert np.isnan(fit_with_gradient(CASES[name])[1][0])


def test_a_jump_does_not_spoil_the_other_derivatives():
    found, at, high = jacobian(CASES["jump"]), 0.40625, np.e**2
    is_left = U * (at + (1 - at) * high) < at
    assert_derivatives(
        found[:, 1], np.where(is_left, U * (1 - at) * high, (1 - U) * at / high), False
    )
    assert_derivatives(found[:, 5], np.where(is_left, U * high, U), False)
    expected = 2 * gamma_shape_derivative(0.5, stats.gamma.ppf(U, 0.5))
    assert_derivatives(jacobian(CASES["masked pole"])[:, 2], expected, False)


@pytest.mark.parametrize("name", CASES)
def test_no_other_derivative_is_nan(name, x64):
    if CASES[name].family not in ("step", "stairs", "gap", "masked gamma"):
        assert np.isfinite(fit_with_gradient(CASES[name])[1]).all()


@pytest.mark.parametrize(("loc", "scale"), [(95602.6, 0.1), (1e6, 1), (-3e4, 0.1)])
def test_a_mode_of_few_floats_is_not_taken_for_a_jump(loc, scale):
    np.testing.assert_allclose(jacobian(student(3, loc, scale))[2:5, 0], 1, 0.01)


def test_a_parameter_that_moves_a_jump_far_out_in_a_tail_has_a_nan_derivative():
    assert np.isnan(fit_with_gradient(Case("gap", (4.25, 4.5, -INF), LINE))[1][:2]).all()
