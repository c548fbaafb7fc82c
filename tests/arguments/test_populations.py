"""Every function that returns entries of an array reads the array in the same way."""

import datetime
import fractions
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrv as rv
from tests.marks import thorough

RETURNS_ENTRIES = {
    "permutation": lambda key, x: rv.permutation(key, x)[1],
    "choice": lambda key, x: rv.choice(key, x, 3)[1],
    "alias": lambda key, x: rv.alias_table(np.ones(4), values=x).values,
    "cutpoint": lambda key, x: rv.cutpoint_table(np.ones(4), values=x).values,
    "array": lambda key, x: rv.array_table(np.ones(4), values=x).values,
}
each_function = pytest.mark.parametrize(
    "take",
    [
        take if name in ("choice", "array") else thorough(take)
        for name, take in RETURNS_ENTRIES.items()
    ],
    ids=list(RETURNS_ENTRIES),
)
STEPS = np.arange(4.0)


@each_function
def test_a_population_on_a_device_stays_there(take, key, monkeypatch):
    x, to_host = jnp.arange(8.0).reshape(4, 2), np.asarray

    def refuse(value, *options, **named):
        assert value is not x
        return to_host(value, *options, **named)

    monkeypatch.setattr(np, "asarray", refuse)
    assert set(take(key, x)[:, 0].tolist()) <= {0, 2, 4, 6}


@each_function
def test_rounding_that_would_change_whole_numbers_is_refused(take, key):
    changed = [
        *(1.7e9 + STEPS, 20240101 + 100 * STEPS, np.array([0, np.nan, 2**24, 2**24 + 1])),
        np.stack([STEPS / 7, 123456789 + 10**7 * STEPS], axis=1),
        pd.DataFrame({"id": 987654321 - 1000 * np.arange(4), "weight": STEPS / 3}),
        (1.7e18 + 2.0**20 * STEPS).tolist(),
    ]
    for x in changed:
        with pytest.raises(ValueError, match=r"changes a column of whole numbers.*indices.*x64"):
            take(key, x)
    with pytest.raises(ValueError, match="makes finite entries infinite"):
        take(key, -1.5e38 * STEPS)


def test_ids_that_not_even_float64_holds_are_refused(key):
    ids = 2**60 + np.arange(4)
    for table in (pd.DataFrame({"id": ids, "x": STEPS / 3}), [[int(i), 0.5] for i in ids]):
        with jax.enable_x64(True), pytest.raises(ValueError, match="mixes floats with integers"):
            rv.permutation(key, table)


@pytest.mark.filterwarnings("error")
def test_other_data_is_rounded(key):
    many_floats = np.random.default_rng(0).normal(100, 1, 10**6)
    harmless = [
        *(many_floats, 1e7 * many_floats, 1e20 * many_floats, 2.0**30 + 128 * STEPS),
        *([0.3, 0.1 + 0.2], [np.nan, np.inf], [1e-60, 2e-60, 1], np.ones((5, 0))),
        *([fractions.Fraction(1, 3), 1], [1.7e9 + 1, 0.5]),
    ]
    for x in harmless:
        assert jax.eval_shape(functools.partial(rv.choice, a=x), key)[1].dtype == np.float32
    with jax.enable_x64(True):
        assert sorted(rv.permutation(key, 1.7e9 + STEPS)[1].tolist()) == list(1.7e9 + STEPS)


def test_rounding_is_judged_along_the_axis_and_in_the_result_type(key):
    table = np.stack([1.7e9 + STEPS, STEPS + 0.5])
    for x in (table, table.T):
        with pytest.raises(ValueError, match="x64"):
            rv.permutation(key, x, axis=1)
    for ids in (np.arange(3000), jnp.arange(3000)):
        with pytest.raises(ValueError, match=r"float16 .* wider dtype"):
            rv.choice(key, ids, 3, jnp.float16)
    assert rv.choice(key, np.linspace(-1, 1, 3000), 3, jnp.bfloat16)[1].dtype == jnp.bfloat16


@pytest.mark.parametrize("draw", [rv.choice, rv.permutation])
def test_too_many_entries_are_refused_before_they_are_read(draw, key):
    for population in (2**31 + 5, np.broadcast_to(0.0, 2**31 + 5)):
        with pytest.raises(ValueError, match=r"must be from 0 to (2147483647|1073741824)"):
            draw(key, population)


@each_function
def test_entries_that_are_not_numbers_are_refused_briefly(take, key):
    days = np.arange(5000).astype("m8[D]")
    dates = pd.date_range("2000", periods=5000)
    for x in (
        *(["word"] * 5000, np.array(["word"] * 5000), pd.Series(["word"] * 5000), "word"),
        *(days, list(days), pd.Series(days), np.array(list(days), object), [datetime.timedelta(1)]),
        *(dates, dates.to_numpy(), dates.tz_localize("UTC"), [object()] * 5000, [1, None]),
        pd.DataFrame({"name": ["word"] * 5000, "age": 1}),
    ):
        with pytest.raises(TypeError, match="draw indices") as error:
            take(key, x)
        assert len(str(error.value)) < 300
    with pytest.raises(ValueError, match="must fit"):
        take(key, [10**30] * 4)
