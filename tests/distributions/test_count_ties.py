"""A discrete quantile undoes `rv.cdf`, in both tails."""

import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from tests.marks import thorough

LOGITS = np.where(np.arange(40) % 4 == 2, -np.inf, 6 * np.sin(np.arange(40.0) ** 2))


def column(*values):
    return np.array(values)[:, None]


def slow(*row):
    return pytest.param(*row, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("geometric", [column(0.3, 0.01, 0.97, 1e-5)]),
        ("randint", [column(1, -1, 0, 0), column(7, 97, 41, 10**9 + 7)]),
        thorough("bernoulli", [np.linspace(0.001, 0.999, 500)[:, None]]),
        thorough("rademacher", []),
        thorough("poisson", [column(2.0, 0.01, 30.5, 77.7)]),
        thorough("categorical", [LOGITS]),
        slow("binomial", [column(50, 7, 100, 90), column(0.3, 0.5, 0.999, 0.02)]),
        slow("negative_binomial", [column(4, 0.1, 1e8), column(0.3, 0.02, 1 - 2e-7)]),
        slow("logseries", [column(0.1, 0.7, 0.99)]),
        slow("zipf", [column(1.2, 2.5, 5)]),
        slow("hypergeometric", [column(50, 900), column(60, 100), column(40, 100)]),
        slow("beta_binomial", [column(30, 99), column(2, 0.3), column(9, 0.5)]),
    ],
)
def test_the_quantile_of_the_cdf_is_the_count(name, parameters):
    cdf, quantile = getattr(rv.cdf, name), getattr(rv.quantile, name)
    k = np.arange(-2, 120)
    has_mass = np.isfinite(getattr(rv.log_prob, name)(k, *parameters))
    for complement in (False, True):
        u = np.asarray(cdf(k, *parameters, complement=complement))
        is_step = np.diff(u, prepend=float(complement)) != 0
        is_first = is_step & has_mass & (u > 1e-36) & (u < 1)
        # Within a few floats of 1, several counts have the same rounded CDF.
        is_told = is_first & ((np.diff(u, append=2) != 0) | (1 - u > 1e-5))
        back = np.asarray(quantile(u, *parameters, complement=complement))
        assert is_told.any()
        np.testing.assert_array_equal(back[is_told], np.broadcast_to(k, u.shape)[is_told])


def test_scipys_cdf_leads_back_to_the_count_too():
    k = np.arange(1, 60)
    np.testing.assert_array_equal(rv.quantile.geometric(stats.geom.cdf(k, 0.3), 0.3), k)
    np.testing.assert_array_equal(rv.quantile.randint(k / 59, 1, 60), k)


def test_a_stratified_point_stays_in_its_own_cell():
    cells = np.arange(2**16)
    ends = (cells / 2**16).astype(np.float32), ((cells + 1) / 2**16).astype(np.float32)
    for u in (np.nextafter(ends[0], np.float32(1)), ends[1]):
        np.testing.assert_array_equal(rv.quantile.randint(u, 0, 2**16), cells)
    assert rv.quantile.bernoulli(np.float32([0.5, 0.5 + 2**-24]), 0.5).tolist() == [False, True]
