"""The categorical distribution."""

import math

import jax
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import special

import jaxrv as rv
from tests.compiling import as_on_an_accelerator, quick_jit
from tests.marks import thorough
from tests.orders import REPEATS, assert_orders_fit
from tests.statistical import FALSE_ALARM, chi_square

SENTINEL = np.iinfo(np.int32).min


@pytest.mark.thorough
def test_orders_without_replacement_fit_even_among_huge_logits(key):
    logits = np.float32([0, -1e7, -np.inf, -1e7 + 1, -1e7, -1e30, -1e30, -1e30])
    rows = np.tile(logits, (REPEATS, 1))
    x = np.asarray(rv.categorical(key, rows, (3, REPEATS), replace=False)[1]).T
    assert (x[:, 0] == 0).all()
    assert_orders_fit(x[:, 1:], [0, 1, 0, math.e, 1])
    x = np.asarray(rv.categorical(key, np.zeros((REPEATS, 7)), (2, REPEATS), replace=False)[1]).T
    assert_orders_fit(x, [1] * 7)
    with pytest.raises(ValueError, match="entries=7"):
        rv.categorical(key, logits, 8, replace=False)


def test_logits_beyond_float32_along_the_first_axis(key):
    logits = np.array([[1e300, 1e12], [-np.inf, 1e12 + 1], [1e300, 0]])
    x = np.asarray(rv.categorical(key, logits, (REPEATS, 2), axis=0)[1])
    probabilities = np.array([[0.5, 0, 0.5], [1 / (1 + math.e), 1 / (1 + 1 / math.e), 0]])
    for column, expected in zip(x.T, REPEATS * probabilities, strict=True):
        assert chi_square(np.bincount(column, minlength=3), expected) > FALSE_ALARM


@pytest.mark.parametrize("size", [thorough(6), 5000])
@pytest.mark.parametrize("method", ["search", "gumbel", "clocks"])
def test_bad_logits_give_the_sentinel_and_are_reported(size, method, key):
    replace = method != "clocks"

    def draw(logits):
        return rv.categorical(key, logits, (2, 5), replace=replace, method=method)[1]

    logits = np.zeros((5, size), np.float32)
    logits[1, 3], logits[2, 3], logits[3], logits[4, 1:] = np.nan, np.inf, -np.inf, -np.inf
    checked = quick_jit(checkify.checkify(draw))
    error, x = checked(logits)
    assert "logits must be" in error.get()
    assert (x == SENTINEL).tolist() == [[False, True, True, True, not replace]] * 2
    error, _ = checked(logits[[0, 0, 0, 0, 4]])
    assert error.get() is None if replace else "entries=1" in error.get()
    for row in (1, 2, 3):
        with pytest.raises(ValueError, match=r"logits must be|entries=0"):
            draw(logits[[row] * 5])


@pytest.mark.parametrize("size", [thorough(1), thorough(2), 7, thorough(40)])
def test_one_draw_a_row_fits_on_an_accelerator(size, key):
    """The rows' offsets are so large that adding the noise to a logit would round most away."""
    steps = np.arange(size, dtype=np.float32) % 4
    steps[2::5] = -np.inf
    logits = steps + np.float32([[0], [1e7], [-1e7]] * (REPEATS // 3))
    following, x = as_on_an_accelerator(rv.categorical, key, logits)
    assert (
        chi_square(np.bincount(x, minlength=size), REPEATS * special.softmax(steps)) > FALSE_ALARM
    )
    # Rounding may decide a near tie differently.
    assert (x != rv.categorical(key, logits, method="gumbel")[1]).sum() <= 1
    assert following == rv.categorical(key, logits)[0]


@pytest.mark.thorough
def test_vmap_over_rows_on_an_accelerator(key):
    keys, logits = rv.split(key, 300), np.float32([[0, 1, 2]] * 299 + [[0, np.nan, 0]])
    x = as_on_an_accelerator(jax.vmap(lambda *row: rv.categorical(*row)[1]), keys, logits)
    named = jax.vmap(lambda *row: rv.categorical(*row, method="gumbel")[1])(keys, logits)
    np.testing.assert_array_equal(x, named)
    assert x[-1] == SENTINEL
