"""`fit_quantile` against SciPy and closed forms, and its failures.

Eager fits share their compiled stages only within one test module, so they are all here.
"""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.scipy.stats import norm
from scipy import stats

from jaxrv.fitting import fit_quantile
from tests.fitting.densities import CASES, FAILURES, FAMILIES, INF, normal
from tests.fitting.fits import GRID, assert_derivatives, fit, fit_with_gradient
from tests.fitting.recording import assert_within, recording
from tests.marks import marks_for, thorough

pytestmark = pytest.mark.usefixtures("strict_ranks")


def fit_eagerly(case, **options):
    _, parameters, domain = case.arguments()
    return fit_quantile(lambda x: FAMILIES[case.family](x, *parameters.tolist()), domain, **options)


def error_beyond_rounding(cdf, u, x):
    """The u-error beyond that of moving x to the next float."""
    below, above = (cdf(np.nextafter(x, x.dtype.type(end)).astype(float)) for end in (-INF, INF))
    return np.maximum(below - u, u - above).max()


@pytest.mark.parametrize("name", CASES)
def test_u_error_is_within_tolerance_and_reported(name, x64):
    case, tolerance = CASES[name], 1e-10 if x64 else 1e-6
    q = fit(case)
    u = GRID.astype(q.error.dtype)
    x = np.asarray(q(u))
    exact = case.cdf(x.astype(float))
    error = np.abs(exact - u).max()
    assert x.dtype == (np.float64 if x64 else np.float32)
    assert np.all(np.diff(x) >= 0)
    assert case.domain[0] <= x[0] <= x[-1] <= case.domain[1]
    assert error_beyond_rounding(case.cdf, u, x) <= tolerance
    assert error <= 1.01 * q.error + 1e-15
    assert q.error <= max(tolerance, 4 * error)
    assert np.abs(q.cdf(x) - exact).max() <= max(tolerance, q.error / 100)


@pytest.mark.parametrize("name", FAILURES)
def test_a_traced_failure_is_nan(name, x64):
    q, gradient = fit_with_gradient(FAILURES[name][0])
    assert np.isnan([q.error, q(0.3), q.cdf(0.3), q.log_prob(0.3)]).all()
    assert np.isnan(gradient[:4]).any()


ONE_OF_EACH_FAILURE = ["flat", "1/x pole", "NaN within", "zero", "too much detail"]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=marks_for(n, ONE_OF_EACH_FAILURE, FAILURES)) for n in FAILURES]
)
def test_an_eager_failure_says_why(name):
    case, reason = FAILURES[name]
    with pytest.raises(ValueError, match=f"fit_quantile: .*{reason}"):
        fit_eagerly(case)


@pytest.mark.thorough
def test_tolerance_admits_a_density_that_is_too_noisy_for_the_default():
    case = normal(0, 1, 1e6)
    with pytest.raises(ValueError, match="tolerance was missed"):
        fit_eagerly(case)
    q = fit_eagerly(case, tolerance=1e-2)
    assert np.abs(case.cdf(q(GRID)) - GRID).max() <= q.error <= 1e-2


def test_the_default_tolerance_yields_to_noise_and_a_given_one_does_not():
    case = normal(0, 1, 1e5)
    q = fit_eagerly(case)
    assert 1e-6 < np.abs(case.cdf(q(GRID)) - GRID).max() <= q.error <= 1e-3
    with pytest.raises(ValueError, match="tolerance was missed"):
        fit_eagerly(case, tolerance=1e-6)


@pytest.mark.thorough
def test_the_default_tolerance_does_not_yield_to_detail():
    with pytest.raises(ValueError, match="tolerance was missed") as failure:
        fit_quantile(lambda x: jnp.floor(2000 * x) % 2 / 100, (0, 1))
    assert float(str(failure.value).split("error=")[1]) < 1e-3  # It is within the cap.


@pytest.mark.thorough
def test_center_finds_what_the_search_cannot():
    def window(x):
        return jnp.where(jnp.abs(x + x - 2 * 777) < 2**-5, 0, -INF)  # No constant is the position.

    with pytest.raises(ValueError, match="center="):
        fit_quantile(window)
    np.testing.assert_allclose(fit_quantile(window, center=777)(0.75), 777 + 2**-7, 1e-7)


def assert_fits(q, cdf):
    """The error is within `q.error`, which is at most about the mass of the heaviest float."""
    x = np.asarray(q(GRID))
    heaviest = np.max(cdf(np.float64(x + np.spacing(x))) - cdf(np.float64(x)))
    assert np.abs(cdf(np.float64(x)) - GRID).max() <= 1.01 * q.error <= 1e-6 + 2 * heaviest


@pytest.mark.parametrize(
    "locs", [[661.7], [661.7, 662.5], [59.5, 122.1, 511, 661.7, 1173.2, 1332.5], [3e7]], ids=str
)
def test_spikes_that_stand_in_the_density_are_found(locs):
    weights = np.float32(np.arange(6) < len(locs)) * np.float32(0.3 / len(locs))
    locs = np.resize(np.float32(locs), 6)
    scales = np.maximum(np.float32(0.01), locs / 10**6)

    def log_density(x):
        spikes = weights * norm.pdf(x[None], locs, scales)
        return jnp.log(0.7 * jnp.exp(-x / 500) / 500 + spikes.sum())

    def cdf(x):
        spikes = stats.norm.cdf(x[:, None], locs, scales) @ weights.astype(float)
        return 0.7 * stats.expon.cdf(x, 0, 500) + spikes

    assert_fits(fit_quantile(log_density, (0, INF)), cdf)


BESIDE_A_NORMAL = {
    "normal": (lambda x: norm.pdf(x, 1e6), stats.norm(1e6)),
    "shifted gamma": (lambda x: jax.scipy.stats.gamma.pdf(x + 1e6, 20.0), stats.gamma(20, -1e6)),
    "window": (lambda x: (x > 5e4) & (x < 50_001), stats.uniform(5e4)),
}


@pytest.mark.parametrize("name", ["normal", *map(thorough, list(BESIDE_A_NORMAL)[1:])])
def test_a_distant_mode_that_stands_in_the_density_is_found(name):
    density, exact = BESIDE_A_NORMAL[name]
    q = fit_quantile(lambda x: jnp.log(norm.pdf(x) + density(x)))
    error = np.abs((stats.norm.cdf(q(GRID)) + exact.cdf(np.float64(q(GRID)))) / 2 - GRID).max()
    assert error <= 1.01 * q.error <= 0.01


@pytest.mark.thorough
def test_overflow_far_from_the_mass_does_no_harm():
    q = fit_quantile(lambda x: jnp.log(jnp.exp(-x) / (1 + jnp.exp(-x)) ** 2))
    assert np.abs(stats.logistic.cdf(q(GRID)) - GRID).max() <= 1e-6


@pytest.mark.thorough
def test_nothing_compiles_twice(caplog):
    def log_density(x):
        return -(x**4)

    draw = jax.jit(lambda q: q(0.3))
    draw(fit_quantile(log_density))
    other = fit(CASES["cauchy"])
    with jax.log_compiles():
        draw(fit_quantile(log_density, (-1.0, 2.0)))
        draw(other)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("domain", [(0, INF), thorough((1, 3))], ids=str)
def test_the_density_is_called_only_in_its_domain(domain):
    log_density, seen = recording(lambda x: 1.5 * jnp.log(x) - x)
    fit_quantile(log_density, domain)
    assert_within(domain, seen)


def _uses_of_a_fit(a):
    q = fit_quantile(lambda x: a * jnp.log(x) - x, (0, INF))
    x = np.array([-1, 0, 0.5, 3, 1e30], np.float32)
    return q([0, 0.3, 0.9, 1]).sum() + q.cdf(x).sum() + q.log_prob(x[2:4]).sum()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "function", [_uses_of_a_fit, jax.grad(_uses_of_a_fit)], ids=["value", "gradient"]
)
def test_debug_nans_stays_quiet(function):
    with jax.debug_nans(True):
        assert np.isfinite(function(1.5))


@pytest.mark.thorough
def test_an_eager_gradient_refuses_a_parameter_that_is_only_compared():
    def median(edge, rate):
        return fit_quantile(lambda x: jnp.where(x > edge, -rate * x, -INF))(0.5)

    by_edge, by_rate = jax.grad(median, (0, 1))(1.0, 2.0)
    assert np.isnan(by_edge)
    assert_derivatives(by_rate, -np.log(2) / 4, False)


@pytest.mark.slow
def test_checkify_sees_a_failure():
    error, _ = checkify.checkify(lambda: fit_quantile(lambda x: 0 * x))()
    assert "not integrable" in error.get()


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((1.0,), {}, TypeError, "must be a function"),
        ((jnp.abs, 1.0), {}, TypeError, "must be a pair"),
        ((jnp.abs, (1, 0)), {}, ValueError, "lower < upper"),
        ((jnp.abs, (np.nan, 0)), {}, ValueError, "lower must be"),
        ((jnp.abs, ([0, 1], 2)), {}, ValueError, "jax.vmap"),
        ((jnp.atleast_1d,), {}, ValueError, "must return a scalar"),
        ((jnp.abs,), {"center": INF}, ValueError, "center must be finite"),
        ((jnp.abs,), {"tolerance": 0}, ValueError, "tolerance must be"),
    ],
)
def test_bad_arguments(arguments, options, error, message):
    with pytest.raises(error, match=message):
        fit_quantile(*arguments, **options)


@pytest.mark.thorough
def test_the_example_recovers_its_parameters():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/fit_density.py"))
    assert example["main"]() == pytest.approx(example["TRUTH"], rel=0.1)
