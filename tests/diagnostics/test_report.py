"""`check_sampler` passes correct samplers, and catches samplers that are broken on purpose."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from jaxrv.diagnostics import check_sampler
from tests.statistical import FALSE_ALARM

N = 20_000
WRONG, REGULAR = "wrong distribution", "too regular"


def check(samples, law, alpha=FALSE_ALARM):
    """Run `check_sampler` on samples that have already been drawn."""

    def sampler(state, shape):
        return state, samples

    key = np.zeros(2, np.uint32)
    return check_sampler(key, sampler, law, len(samples), alpha=alpha, verbose=False)


def failures(report):
    return {outcome.name for outcome in report.outcomes if not outcome}


def assert_rate(alarms, rate):
    assert stats.binomtest(sum(alarms), len(alarms), rate).pvalue > FALSE_ALARM


@pytest.mark.thorough
def test_the_false_alarm_rate_is_shared_among_the_tests(rng):
    reports = [check(u, lambda x: x, alpha=0.3) for u in rng.random((100, 1000))]
    assert_rate([not outcome for report in reports for outcome in report.outcomes], 0.3 / 6)
    assert all(report.passed == (report.verdict == "pass") for report in reports)


@pytest.mark.thorough
def test_randu_passes_in_pairs_and_fails_in_triples():
    state = rv.lcg(1, preset="randu")
    report = check_sampler(state, rv.uniform, stats.uniform(), alpha=FALSE_ALARM)
    assert failures(report) == {"serial triples"}


def test_a_good_generator_passes_and_the_report_is_printed(state, x64, capsys):
    report = check_sampler(state, rv.exponential, stats.expon(), N, alpha=FALSE_ALARM)
    printed = capsys.readouterr().out
    assert report
    assert len(report.outcomes) == 6
    assert all(outcome.name in printed for outcome in report.outcomes)
    assert "Verdict: pass" in printed


def flushed(x):
    return np.where(x < np.finfo("f4").tiny, 0, x).astype("f4")


def censored_cdf(x):
    return jnp.where(x < 1, 0, jax.scipy.stats.norm.cdf(x))


CORRECT = {
    "new-style normal": (lambda r: r.normal(1, 2, N), lambda: stats.Normal(mu=1, sigma=2)),
    "new-style binomial": (lambda r: r.binomial(9, 0.3, N), lambda: stats.Binomial(n=9, p=0.3)),
    "hypergeometric": (
        lambda r: r.hypergeometric(7, 13, 12, N),
        lambda: stats.hypergeom(20, 7, 12),
    ),
    "counts as floats": (lambda r: r.poisson(3, N).astype("f4"), lambda: stats.poisson(3)),
    "counts and a CDF": (lambda r: r.poisson(3, N), lambda: stats.poisson(3).cdf),
    "saturated": (
        lambda r: r.poisson(125, N).clip(0, 127).astype("i1"),
        lambda: stats.poisson(125),
    ),
    "all of uint8": (lambda r: r.integers(0, 256, N, "u1"), lambda: stats.randint(0, 256)),
    "bool": (lambda r: r.random(N) < 0.999, lambda: stats.bernoulli(0.999)),
    "constant": (lambda r: np.zeros(N, int), lambda: stats.binom(5, 0)),
    "bfloat16": (lambda r: r.normal(5, 1, N).astype(jnp.bfloat16), lambda: stats.norm(5)),
    "underflow": (lambda r: flushed(r.gamma(0.01, size=N)), lambda: stats.gamma(0.01)),
    "overflow": (lambda r: r.standard_t(0.3, N).astype("f2"), lambda: stats.t(0.3)),
    "mixed, float32 CDF": (lambda r: r.normal(size=N).clip(1).astype("f4"), lambda: censored_cdf),
}


@pytest.mark.parametrize("name", CORRECT)
def test_correct_samples_pass(name, rng):
    samples, law = CORRECT[name]
    with np.errstate(over="ignore"):
        report = check(samples(rng), law())
    assert report, str(report)


BROKEN = {
    "scale": (lambda r: r.normal(0, 1.07, N), stats.norm(), "chi-square"),
    "rate": (lambda r: r.poisson(3.15, N), stats.poisson(3), "Kolmogorov-Smirnov"),
    "cut tails": (lambda r: r.normal(size=N).clip(-2.7, 2.7), stats.norm(), "tails"),
    "rare event": (lambda r: r.random(N) < 5e-3, stats.bernoulli(1e-6), "tails"),
    "sorted": (lambda r: np.sort(r.normal(size=N)), stats.norm(), "lag correlation"),
    "repeats": (lambda r: r.random(N).repeat(2), stats.uniform(), "serial pairs"),
    "one negative": (lambda r: np.r_[r.exponential(size=N), -1], stats.expon(), "support"),
    "one infinite": (lambda r: np.r_[r.normal(size=N), np.inf], stats.norm(), "support"),
    "one fraction": (lambda r: np.r_[r.poisson(3, N), 1.5], stats.poisson(3), "support"),
    "one sentinel": (lambda r: np.r_[r.poisson(3, N), -(2**63)], stats.poisson(3).cdf, "support"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_broken_samples_fail(name, rng):
    samples, law, test = BROKEN[name]
    report = check(samples(rng), law)
    assert report.verdict == WRONG
    assert test in failures(report)


def _in_numpy(state, shape):
    following, seed = rv.bits(state)
    return following, np.random.default_rng(int(seed)).random(shape)


IGNORING = {
    "a slip": lambda other, _, shape: rv.uniform(other, shape),
    "its samples": lambda other, state, shape: (state, rv.uniform(other, shape)[1]),
    "jax.random": lambda _, state, shape: (state, jax.random.uniform(jax.random.key(1), shape)),
    "numpy": lambda other, _, shape: _in_numpy(other, shape),
}


@pytest.mark.parametrize("name", IGNORING)
def test_a_sampler_that_ignores_its_state_is_refused(name, state):
    with pytest.raises(ValueError, match="ignores the state"):
        check_sampler(state, partial(IGNORING[name], state), None, 1000)


def test_a_sampler_need_not_be_traceable(state):
    assert check_sampler(state, _in_numpy, None, 1000, alpha=FALSE_ALARM, verbose=False)


def test_checking_a_sampler_is_no_reuse_of_its_key():
    with jax.debug_key_reuse(True):
        for sampler in (rv.uniform, _in_numpy):
            key = jax.random.key(0)
            assert check_sampler(key, sampler, None, 1000, alpha=FALSE_ALARM, verbose=False)


def test_stratified_samples_are_too_regular(rng):
    assert check((rng.permutation(N) + rng.random(N)) / N, stats.uniform()).verdict == REGULAR
