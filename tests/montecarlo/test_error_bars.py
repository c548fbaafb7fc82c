"""The intervals of `rv.expectation` cover the truth, and a run stops only when they can."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from jaxrv.montecarlo import error_bars
from tests.marks import thorough


def over_seeds(key, seeds, *arguments, **options):
    run = jax.jit(jax.vmap(lambda key: rv.expectation(key, *arguments, **options)[1]))
    return jax.device_get(run(rv.split(key, seeds)))


def assert_honest(mean, stderr, truth, level=0.95):
    """The 95% intervals cover often enough, and are no more than a few times too wide."""
    errors = np.asarray(mean, float) - truth
    covered = np.mean(abs(errors) < 1.96 * stderr)
    assert covered > level - 4 * np.sqrt(level * (1 - level) / len(errors))
    assert np.median(stderr) < 4 * np.sqrt(np.mean(errors**2))


def test_each_output_waits_for_its_own_hits(key):
    """Every target is met long before the tail has been seen."""

    def f(z):
        tail = z > 3.5
        return {"mean": z, "tail": tail, "shifted": 10.0 + tail, "constant": 0.1}

    found = over_seeds(key, 200, f, rv.normal, 10**7, chunk=1024, target_error=0.1)
    tail = stats.norm.sf(3.5)
    assert_honest(found.mean["tail"], found.stderr["tail"], tail, 0.93)
    assert_honest(found.mean["shifted"], found.stderr["shifted"], 10 + tail, 0.93)
    assert np.all((found.mean["tail"] * found.count > 8.5) & (found.count < 10**6))
    assert np.all(found.stderr["constant"] == 0)


@pytest.mark.thorough
def test_a_rare_tail_reaches_its_own_target(key):
    def f(z):
        return {"mean": z, "tail": z > 4.5}

    targets = {"mean": 1e-2, "tail": 4e-7}
    _, found = rv.expectation(key, f, rv.normal, 10**10, target_error=targets)
    assert 0 < found.stderr["tail"] <= 4e-7
    assert abs(found.mean["tail"] - stats.norm.sf(4.5)) < 5 * 4e-7


@pytest.mark.thorough
def test_an_entry_that_never_varies_holds_a_run_only_so_long(key, monkeypatch):
    monkeypatch.setattr(error_bars, "_PATIENCE", 2**15)
    run = partial(rv.expectation, key, lambda u: u * jnp.arange(2.0), rv.uniform, 10**9, chunk=1024)
    assert run(target_error=np.array([0.1, 0.1]))[1].count == 2**15
    assert run(target_error=np.array([np.inf, 0.1]))[1].count == 1024
    # Ten hits of 1 would still move the mean by this target.
    assert 10**5 <= run(target_error=np.array([1e-4, 0.1]))[1].count < 10**5 + 1024


@pytest.mark.thorough
def test_the_error_includes_rounding_and_events_not_yet_seen(key):
    def sampler(state, shape):
        state, u = rv.uniform(state, shape)
        state, k = rv.randint(state, 10**9, 10**9 + 10, shape)
        return state, (u, k)

    def f(sample):
        u, k = sample
        return 1000 + u * u / 100, k, u < 1e-4

    found = over_seeds(key, 100, f, sampler, 2**13)
    truths = 1000 + 1 / 300, 10**9 + 4.5, 1e-4
    for mean, stderr, truth, most in zip(
        found.mean, found.stderr, truths, (1e-4, 64, 1e-3), strict=True
    ):
        assert np.mean(abs(mean.astype(float) - truth) < 1.96 * stderr) > 0.86
        assert stderr.max() < most


@pytest.mark.parametrize(
    "design", [rv.antithetic, thorough(rv.sobol), thorough(rv.latin_hypercube)]
)
def test_dependent_points_have_an_honest_error(design, key):
    draw = jax.jit(design, static_argnums=(1, 2))

    def sampler(state, shape):
        state, u = draw(state, shape[0], 1)
        return state, (u[:, 0], rv.quantile.normal(u[:, 0]))

    found = over_seeds(key, 1000, lambda x: (jnp.exp(x[0]), x[1] ** 2), sampler, 2000)
    assert np.all(found.count == 2000)
    for mean, stderr, truth in zip(found.mean, found.stderr, (np.e - 1, 1), strict=True):
        assert_honest(mean, stderr, truth, 0.92)


def test_dependent_points_come_in_enough_whole_chunks(key):
    def run(n, **options):
        def sampler(state, shape):
            return rv.antithetic(state, shape[0], 1)

        estimates = []
        jax.eval_shape(lambda: estimates.append(rv.expectation(key, abs, sampler, n, **options)[1]))
        return estimates[0].chunk, estimates[0].count

    assert [run(n) for n in (2**12, 10**6, 1009)] == [(128, 2**12), (31250, 10**6), (31, 992)]
    with pytest.raises(ValueError, match=r"dependent points.* 16 independent chunks"):
        run(4096, chunk=4096)
