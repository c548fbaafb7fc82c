"""A run of `rv.expectation` fits in memory, and can be interrupted."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrv as rv
from jaxrv.montecarlo import pausing


def test_the_default_chunk_fits_when_f_reduces_much_data(key):
    def mean(data):
        likelihood = jax.jit(lambda z: jax.nn.logsumexp(-((data - z) ** 2)))
        return rv.expectation(key, likelihood, rv.normal, 10**6)[1].mean

    compiled = jax.jit(mean).lower(np.zeros(10**5, np.float32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**28


def test_a_cheap_f_keeps_the_largest_chunk(key):
    estimate = jax.eval_shape(lambda: rv.expectation(key, jnp.exp, rv.normal, 10**6)[1])
    assert estimate.chunk == 2**16


@pytest.mark.thorough
def test_an_eager_run_returns_to_python_and_so_can_be_interrupted(key, monkeypatch):
    """Python handles Ctrl-C between slices. This clock stands in for it, some way into the run."""
    ticks = itertools.count()

    class Clock:
        @staticmethod
        def monotonic():
            if next(ticks) == 8:
                raise KeyboardInterrupt
            return 0.0

    monkeypatch.setattr(pausing, "time", Clock)
    with pytest.raises(KeyboardInterrupt):
        rv.expectation(key, jnp.square, rv.uniform, 10**10, chunk=16)


@pytest.mark.parametrize("seconds_each", [1e-5, 0.01, 5.0])
def test_a_slice_is_short_however_long_a_chunk_takes(seconds_each, monkeypatch):
    lengths = []

    class Clock:
        @staticmethod
        def monotonic():
            return sum(lengths) * seconds_each

    def run(tally, length):
        lengths.append(int(length))
        return rv.Estimate(0, 0, tally, 1), True

    monkeypatch.setattr(pausing, "time", Clock)
    pausing.run_in_slices(run, None, 1000)
    assert sum(lengths) == 1000
    assert max(lengths) <= max(0.21 / seconds_each, 1)
    assert len(lengths) <= 6 + 1000 * seconds_each / 0.18
