"""The derivatives of a count's mass and tails, where a parameter leaves it a single point."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxrv as rv
from tests.compiling import quick_jit
from tests.marks import thorough

COUNTS = np.arange(-1, 7)


def binomial(n):
    return lambda k, p: mp.binomial(n, k) * p**k * (1 - p) ** (n - k) if k <= n else 0


def logseries(k, p):
    return p ** (k - 1) / k / mp.hyp2f1(1, 1, 2, p) if k else 0


def with_two_derivatives(function, t):
    def slope(function):
        return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]

    return jnp.stack([function(t), slope(function)(t), slope(slope(function))(t)], -1)


@pytest.mark.parametrize(
    ("name", "others", "mass", "ends"),
    [
        ("bernoulli", (), binomial(1), (0, 1)),
        ("geometric", (), lambda k, p: p * (1 - p) ** (k - 1) if k else 0, (1,)),
        thorough("poisson", (), lambda k, lam: mp.exp(-lam) * lam**k / mp.factorial(k), (0,)),
        *(
            pytest.param(*row, marks=pytest.mark.slow)
            for row in [
                ("binomial", (5,), binomial(5), (0, 1)),
                ("logseries", (), logseries, (0,)),
                (
                    "negative_binomial",
                    (2.5,),
                    lambda k, p: mp.binomial(k + 1.5, k) * p**2.5 * (1 - p) ** k,
                    (1,),
                ),
            ]
        ),
    ],
)
def test_two_derivatives_of_the_mass_and_the_tails(name, others, mass, ends):
    def actual(t):
        cdf, given = getattr(rv.cdf, name), (COUNTS, *others, t)
        log_prob = getattr(rv.log_prob, name)(*given)
        return jnp.stack([log_prob, cdf(*given), cdf(*given, complement=True)], -1)

    def exact(k, t):
        below = mp.fsum(mass(j, t) for j in range(k + 1))
        return mass(k, t) if k >= 0 else 0, below, 1 - below

    run = quick_jit(lambda t: with_two_derivatives(actual, t))
    for end in ends:
        for k, (log_prob, *tails) in zip(COUNTS.tolist(), np.asarray(run(float(end))), strict=True):
            for side, tail in enumerate(tails, 1):
                expected = mp.diffs(lambda t, k=k, side=side: exact(k, t)[side], end, 2)
                np.testing.assert_allclose(tail, np.array(list(expected), float), 1e-6, 1e-9)
            if exact(k, mp.mpf(end))[0] > 0:
                expected = mp.diffs(lambda t, k=k: mp.log(exact(k, t)[0]), end, 2)
                np.testing.assert_allclose(log_prob, np.array(list(expected), float), 1e-6, 1e-9)
            else:
                assert log_prob.tolist() == [-np.inf, 0, 0]


def test_reverse_mode_gives_the_same_slopes():
    assert jax.grad(lambda lam: rv.log_prob.poisson(0, lam))(0.0) == -1
    slopes = jax.grad(lambda p: rv.log_prob.binomial([0, 5], 5, p).sum())(jnp.array([0.0, 1.0]))
    assert slopes.tolist() == [-5, 5]


@pytest.mark.thorough
def test_an_empty_multinomial_cell():
    """The mass is 10 a^3 b^2 / (a + b + c)^5."""
    p = jnp.array([0.25, 0.75, 0.0])

    def log_prob(p):
        return rv.log_prob.multinomial([3, 2, 0], 5, p)

    slope, curvature = quick_jit(lambda p: (jax.grad(log_prob)(p), jax.hessian(log_prob)(p)))(p)
    np.testing.assert_allclose(slope, [3 / 0.25 - 5, 2 / 0.75 - 5, -5], 1e-5)
    np.testing.assert_allclose(curvature, 5 - np.diag([3 / 0.25**2, 2 / 0.75**2, 0]), 1e-4)
