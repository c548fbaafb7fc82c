"""A run resumes with the functions that began it, in any saved form, and with no others."""

import gzip
import pickle
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrv as rv
from tests.marks import thorough

ANOTHER_RUN = "resume is from a run with another state, f, sampler or parameter"


def run(n, resume=None, seed=0, loc=0.0, power=2.0, threshold=3.0):
    """The parameters are arrays, so that one compiled loop serves every test."""
    loc, power, threshold = map(jnp.float32, (loc, power, threshold))
    sampler = partial(rv.normal, loc=loc)

    def f(z):
        return abs(z) ** power, z > threshold

    state = jax.random.key(seed) if isinstance(seed, int) else seed
    return rv.expectation(state, f, sampler, n, chunk=256, resume=resume)[1]


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"loc": 0.02}, {"power": 2.01}, {"threshold": 2.7}], ids=str
)
@pytest.mark.parametrize("n", [100, 5000])
def test_another_run_is_refused(change, n):
    if "threshold" in change and n == 100:
        change = {"threshold": 1.0}  # So few samples cannot tell two rare events apart.
    with pytest.raises(ValueError, match=ANOTHER_RUN):
        run(10_000, run(n), **change)


def test_a_run_resumes_again_and_again_from_within_chunks():
    estimate = None
    for n in (1, 100, 100, 256, 300, 2000, 1000, 16_000):
        estimate = run(n, pickle.loads(pickle.dumps(estimate)))
    assert estimate.count == 16_000
    assert abs(estimate.mean[0] - 1) < 5 * estimate.stderr[0]
    assert run(512, run(100)).mean == run(512).mean


def test_the_rounding_of_another_compiler_is_allowed_for():
    assert run(10_000, run(5000), loc=3e-7, power=2 + 4e-7).count == 10_000


@pytest.mark.thorough
def test_a_few_samples_may_be_rounded_into_another_bin(key):
    def histogram(shift, resume=None):
        edges = jnp.asarray(np.linspace(0, 1, 501, dtype=np.float32) + shift)

        def f(u):
            return (edges[:-1] <= u) & (u < edges[1:])

        n = 4096 if resume is None else 8192
        return rv.expectation(key, f, rv.uniform, n, chunk=512, resume=resume)[1]

    saved = histogram(0)
    assert 0 < np.sum(histogram(1e-6).mean != saved.mean) <= 10
    assert histogram(1e-6, saved).count == 8192
    with pytest.raises(ValueError, match=ANOTHER_RUN):
        histogram(1e-3, saved)


@pytest.mark.thorough
def test_a_traced_run_is_nan_if_it_is_another():
    resumed = jax.jit(jax.vmap(lambda loc, saved: run(1024, saved, loc=loc), (0, None)))
    found = resumed(np.array([0, 0.5], np.float32), run(512))
    np.testing.assert_allclose(found.mean[0], [run(1024).mean[0], np.nan], rtol=1e-6)
    assert np.isnan(found.stderr[0][1])


def test_a_gradient_that_the_saved_samples_lack_is_refused():
    saved = run(512)
    with pytest.raises(TypeError, match="drawn without this derivative"):
        jax.eval_shape(jax.grad(lambda loc: run(1024, saved, loc=loc).mean[0]), 0.0)


def released_estimate(release):
    path = Path(__file__).parents[1] / f"saved/{release}/pickles/estimate.pickle.gz"
    return pickle.loads(gzip.decompress(path.read_bytes()))


@pytest.mark.parametrize("release", [thorough("0.1.0"), thorough("809bb1f")])
def test_a_released_estimate_resumes_with_other_draws_but_not_another_law(release, key):
    def resume(saved, n, top):
        def f(u):
            return {"first": u, "higher": jnp.stack([u**2, u**3])}

        sampler = partial(rv.uniform, maxval=jnp.float32(top))
        return rv.expectation(key, f, sampler, n, resume=saved)[1]

    saved = released_estimate(release)
    assert resume(resume(saved, 1024, 1), 2048, 1).count == 2048
    with pytest.raises(ValueError, match=ANOTHER_RUN):
        resume(saved, 1024, 3)


@pytest.mark.thorough
def test_orbax_restores_into_an_eager_estimate(tmp_path):
    import orbax.checkpoint as orbax  # It takes seconds to import.

    old = released_estimate("0.1.0")
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", {"new": run(512), "old": old})
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", {"new": run(1, seed=1), "old": old})
    assert restored["old"].count == 512
    assert run(1024, restored["new"]).mean == run(1024).mean
    with pytest.raises(ValueError, match=ANOTHER_RUN):
        run(1024, restored["new"], loc=0.02)
