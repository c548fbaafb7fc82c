"""Every sampler fits its law, over its whole range, with a key and with the default LCG."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from tests.catalogue import every_case
from tests.tools import FALSE_ALARM, fit, independence


def misfits(case, state, size):
    """The rows of the case's grid that fail. One call draws them all, a row of output each."""
    real = jax.dtypes.canonicalize_dtype(float)
    columns = {}
    for (name, ordinary), column in zip(
        case.parameters.items(), zip(*case.grid, strict=True), strict=True
    ):
        columns[name] = np.array(column, np.int64 if isinstance(ordinary, int) else real)
    given = {name: column[:, None] for name, column in columns.items()}
    samples = np.asarray(case(state, (len(case.grid), size), **given)[1])
    samples = samples[..., 0] if samples.ndim == 3 else samples
    samples = samples.astype(int) if samples.dtype == bool else samples
    failures = []
    for i, row in enumerate(samples):
        rounded = [column[i].tolist() for column in columns.values()]
        p_value = fit(row, lambda x, rounded=rounded: case.cdf(x, *rounded))
        if not p_value > FALSE_ALARM:
            failures.append((case.grid[i], p_value))
    return failures


@every_case
def test_law(case, state):
    assert misfits(case, state, 300_000) == []


@every_case
def test_law_with_x64(case, key):
    with jax.enable_x64(True):
        assert misfits(case, key, 100_000) == []


@pytest.mark.slow
@every_case
def test_law_at_length(case, state, x64):
    assert misfits(case, rv.fold_in(state, 1), 10**7) == []


@pytest.mark.parametrize("lag", [1, 2, 256])
@pytest.mark.parametrize(
    "draw",
    [
        lambda state, n: rv.normal(state, n, method="box_muller"),
        lambda state, n: rv.gamma(state, 0.8, n),
    ],
    ids=["box_muller", "gamma"],
)
def test_neighbours_are_independent(draw, lag, state):
    x = np.asarray(draw(state, 2**19)[1]).reshape(-1, 2, lag)
    assert independence(x[:, 0], x[:, 1]) > FALSE_ALARM


def test_dirichlet_shares_have_their_joint_law(state):
    x = np.asarray(rv.dirichlet(state, [0.5, 2, 3], 300_000)[1], np.float64)
    np.testing.assert_allclose(x.sum(axis=1), 1, rtol=3e-7)
    second_of_rest = x[:, 1] / (x[:, 1] + x[:, 2])
    assert fit(second_of_rest, stats.beta(2, 3).cdf) > FALSE_ALARM
    assert independence(x[:, 0], second_of_rest) > FALSE_ALARM


def test_the_checks_catch_broken_samplers():
    generator = np.random.default_rng(0)
    z = generator.normal(size=300_000).astype(np.float32)
    assert fit(z, stats.norm.cdf) > FALSE_ALARM
    assert fit(1.02 * z, stats.norm.cdf) < FALSE_ALARM
    assert fit(np.clip(z, -3, 3), stats.norm.cdf) < FALSE_ALARM
    assert fit(np.round(10 * z + 100).astype(int), stats.poisson(100).cdf) < FALSE_ALARM
    assert independence(z[1:], z[:-1] + 0.03 * z[1:]) < FALSE_ALARM
