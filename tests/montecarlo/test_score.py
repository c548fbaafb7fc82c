"""Gradients over discrete draws, against derivatives that are known in closed form."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrv as rv
from tests.compiling import quick_jit
from tests.marks import thorough
from tests.statistical import assert_mean


def derivatives(function, x, order):
    """A function of a number and its derivatives, by reverse mode and then by forward mode."""
    functions = [function, jax.grad(function)]
    while len(functions) <= order:
        functions.append(jax.jacfwd(functions[-1]))
    return jnp.stack([each(x) for each in functions])


def repeated(estimate, state, times):
    return np.asarray(quick_jit(jax.vmap(estimate))(rv.split(state, times))).T


def coin_log_prob(x, p):
    return jnp.where(x, jnp.log(p), jnp.log1p(-p))


@pytest.mark.parametrize("size", [1, 3])
def test_every_order_is_exactly_unbiased(size, x64):
    """The estimate is averaged over every outcome of `size` pairs of coins."""
    outcomes = np.indices((2,) * (2 * size)).reshape(size, 2, -1).transpose(2, 0, 1) > 0

    def estimate(coins, p):
        return rv.with_score(p**2 * coins.all(-1) + jnp.sin(p), coin_log_prob(coins, p)).mean()

    found = quick_jit(jax.vmap(lambda x: derivatives(partial(estimate, x), 0.3, 3)))(outcomes)
    weights = np.where(outcomes, 0.3, 0.7).prod(axis=(1, 2))
    expected = derivatives(lambda p: p**4 + jnp.sin(p), 0.3, 3)
    np.testing.assert_allclose(weights @ found, expected, rtol=1e-5)


def test_the_values_are_unchanged_even_beside_infinite_ones():
    values = {"x": jnp.array([[1.5, np.inf], [np.nan, -0.25]]), "k": jnp.array([3, 4])}
    result = rv.with_score(values, jnp.array([-np.inf, -1.0]))
    jax.tree.map(np.testing.assert_array_equal, result, values)
    assert result["k"].dtype == jnp.float32
    assert rv.with_score(jnp.ones(2, jnp.bfloat16), np.zeros(2)).dtype == jnp.bfloat16


def test_a_constant_adds_no_variance_at_any_order(key):
    coins = rv.bernoulli(key, 0.3, 1000)[1]

    def estimate(constant, p):
        return rv.with_score(coins + constant * p, coin_log_prob(coins, p)).mean()

    plain, shifted = quick_jit(jax.vmap(lambda c: derivatives(partial(estimate, c), 0.25, 3)))(
        np.array([0, 4e3], np.float32)
    )
    np.testing.assert_allclose(shifted - plain, [1e3, 4e3, 0, 0], rtol=1e-6, atol=2e-2)


@pytest.mark.thorough
def test_the_poisson_has_its_known_derivatives(key):
    def mean_cube(state, lam):
        k = rv.poisson(state, lam, 100)[1]
        return rv.with_score(k**3, rv.log_prob.poisson(k, lam)).mean()

    found = repeated(lambda own: derivatives(partial(mean_cube, own), 2.0, 2), key, 4000)
    for estimates, expected in zip(found, [22, 25, 18], strict=True):  # lam^3 + 3 lam^2 + lam
        assert_mean(estimates, expected)


def test_mismatched_shapes_are_refused():
    for values, log_prob in (np.ones(3), np.ones(2)), (1.0, 0.0), (np.ones(3), 0.0):
        with pytest.raises(ValueError, match="one entry for each draw"):
            rv.with_score(values, log_prob)


class TestExpectation:
    @staticmethod
    def mean(state, theta, f, sampler, log_prob):
        arguments = f, partial(sampler, theta=theta), 300
        options = {"chunk": 128, "log_prob": partial(log_prob, theta=theta)}
        return rv.expectation(state, *arguments, **options)[1].mean

    def check(self, state, expected, **functions):
        def estimate(own):
            return derivatives(partial(self.mean, own, **functions), 0.4, len(expected) - 1)

        for estimates, value in zip(repeated(estimate, state, 500), expected, strict=True):
            assert_mean(estimates, value)

    @pytest.mark.thorough
    def test_a_discrete_sample_has_derivatives_of_any_order(self, state):
        self.check(
            state,
            [100 + 0.4**3, 3 * 0.4**2, 6 * 0.4],
            f=lambda coins: 100 + coins.all(),
            sampler=lambda state, shape, theta: rv.bernoulli(state, theta, (*shape, 3)),
            log_prob=lambda coins, theta: rv.log_prob.bernoulli(coins, theta),
        )

    @pytest.mark.thorough
    def test_a_continuous_sample_is_not_counted_twice(self, key):
        self.check(
            key,
            [0.4**2, 2 * 0.4],
            f=jnp.square,
            sampler=lambda state, shape, theta: rv.normal(state, shape, scale=theta),
            log_prob=lambda x, theta: rv.log_prob.normal(x, scale=theta),
        )

    @pytest.mark.thorough
    def test_the_continuous_part_of_a_sample_keeps_its_own_derivative(self, key):
        def sampler(state, shape, theta):
            state, p = rv.uniform(state, shape, maxval=theta)
            state, coin = rv.bernoulli(state, p)
            return state, (p, coin)

        self.check(
            key,
            [0.4**2 / 3, 2 * 0.4 / 3],
            f=lambda sample: sample[0] * sample[1],
            sampler=sampler,
            log_prob=lambda sample, theta: coin_log_prob(sample[1], sample[0]),
        )

    def test_log_prob_changes_no_value(self, key):
        arguments = key, lambda x: 2.0 * x, partial(rv.bernoulli, p=0.3), 1000
        plain = rv.expectation(*arguments)[1]
        scored = rv.expectation(*arguments, log_prob=partial(coin_log_prob, p=0.3))[1]
        assert (scored.mean, scored.stderr) == (plain.mean, plain.stderr)
        with pytest.raises(TypeError, match="log_prob must be"):
            rv.expectation(*arguments, log_prob=0.5)

    @pytest.mark.parametrize("pack", [tuple, thorough(jnp.stack)])
    def test_a_tuple_with_a_density_is_held_fixed_like_an_array(self, pack, key):
        def sampler(state, shape, theta):
            state, x = rv.exponential(state, shape, scale=theta)
            state, y = rv.exponential(state, shape, scale=theta)
            return state, jax.vmap(pack)([x, y])

        self.check(  # The sum is a gamma, whose tail at t is exp(-t / theta) (1 + t / theta).
            key,
            [3.5 * np.exp(-2.5), np.exp(-2.5) / 0.4**3],
            f=lambda sample: sample[0] + sample[1] > 1,
            sampler=sampler,
            log_prob=lambda sample, theta: -(sample[0] + sample[1]) / theta - 2 * jnp.log(theta),
        )

    @pytest.mark.thorough
    def test_a_density_beside_a_mass_and_a_parameter_of_a_float_coin(self, key):
        @partial(jax.jit, static_argnames="shape")
        def sampler(state, shape, theta):
            state, x = rv.exponential(state, shape, scale=theta)
            state, p = rv.uniform(state, shape, maxval=theta)
            state, coin = rv.bernoulli(state, p, dtype=float)
            return state, {"x": x, "p": p, "coin": coin}

        def log_prob(sample, theta):
            density = -sample["x"] / theta - jnp.log(theta)
            return density + coin_log_prob(sample["coin"] == 1, sample["p"])

        self.check(  # The mean is exp(-1 / theta) + theta / 2.
            key,
            [np.exp(-2.5) + 0.2, np.exp(-2.5) / 0.4**2 + 0.5],
            f=lambda sample: (sample["x"] > 1) + sample["coin"],
            sampler=sampler,
            log_prob=log_prob,
        )

    def test_parts_that_share_draws_must_all_be_in_log_prob(self, key):
        def sampler(state, shape, theta):
            state, x = rv.exponential(state, shape, scale=theta)
            return state, (x, theta * x)

        mean = partial(
            self.mean, key, f=sum, sampler=sampler, log_prob=lambda x, theta: -x[0] / theta
        )
        with pytest.raises(TypeError, match="cannot tell which parts"):
            jax.eval_shape(jax.grad(mean), 0.4)
