"""No draw lands where its own density is infinite or 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrv as rv
from tests.marks import thorough

BRAIN, HALF, SINGLE = jnp.bfloat16, jnp.float16, jnp.float32
slow = pytest.mark.slow


# Plain rounding would put many of these draws on an end of the support.
@pytest.mark.parametrize(
    ("name", "parameters", "dtype"),
    [
        ("power", {"a": 0.01}, SINGLE),
        ("semicircle", {"radius": 1.0}, BRAIN),
        ("triangular", {"left": 100.0, "mode": 101.0, "right": 102.0}, BRAIN),
        ("double_sided_maxwell", {"loc": 1000.0, "scale": 0.5}, HALF),
        ("lognormal", {"mean": -16.0, "sigma": 2.0}, HALF),
        thorough("weibull", {"a": 0.1, "scale": 1e-30}, SINGLE),
        thorough("rayleigh", {"scale": 1e-7}, HALF),
        thorough("maxwell", {"scale": 1e-7}, HALF),
        thorough("gamma", {"a": 0.01, "rate": 3.0}, SINGLE),
        thorough("beta", {"a": 0.02, "b": 0.02}, BRAIN),
        thorough("dirichlet", {"alpha": [0.1] * 50}, BRAIN),
        pytest.param("dirichlet", {"alpha": [0.1] * 50}, HALF, marks=slow),
        pytest.param("dirichlet", {"alpha": [0.01, 0, 0.02]}, SINGLE, marks=slow),
        pytest.param("lkj_cholesky", {"d": 3, "eta": 0.01}, SINGLE, marks=slow),
        pytest.param("lkj_cholesky", {"d": 3, "eta": 0.05}, HALF, marks=slow),
        thorough("wishart", {"df": 2.2, "scale": np.eye(3) + 0.5}, SINGLE),
        pytest.param("wishart", {"df": 10.0, "scale": np.eye(10) + 0.5}, BRAIN, marks=slow),
        pytest.param("wishart", {"df": 0.02, "scale": np.eye(1)}, SINGLE, marks=slow),
        pytest.param("inverse_wishart", {"df": 2.5, "scale": np.eye(3)}, SINGLE, marks=slow),
        pytest.param("chisquare", {"df": 0.3}, HALF, marks=slow),
        pytest.param("erlang", {"n": 2, "rate": 1e7}, HALF, marks=slow),
        pytest.param("f", {"dfnum": 0.02, "dfden": 5.0}, BRAIN, marks=slow),
        pytest.param("inverse_gamma", {"a": 3.0, "scale": 1e-7}, HALF, marks=slow),
        pytest.param("wald", {"mean": 1.0, "scale": 1e-7}, HALF, marks=slow),
        pytest.param("generalized_inverse_gaussian", {"p": -1.0, "b": 1e-7}, HALF, marks=slow),
    ],
)
def test_every_draw_has_a_finite_log_density(name, parameters, dtype, key):
    x = getattr(rv, name)(key, shape=4000, dtype=dtype, **parameters)[1]
    assert np.isfinite(np.asarray(getattr(rv.log_prob, name)(x, **parameters), float)).all()


def test_a_quantile_is_an_end_only_at_0_and_1():
    x = rv.quantile.relaxed_bernoulli([0, 1e-3, 1 - 1e-3, 1], 0.5, 0.01)
    assert x.tolist() == [0, np.finfo(SINGLE).tiny, 1 - 2.0**-24, 1]


def test_a_beta_sample_estimates_its_entropy(key):
    x = rv.beta(key, 5.0, 0.5, 10**6)[1]
    assert abs(-rv.log_prob.beta(x, 5.0, 0.5).mean() - stats.beta(5, 0.5).entropy()) < 0.01


@pytest.mark.thorough
def test_a_narrow_dirichlet_draw_is_still_on_the_simplex_when_widened(key):
    alpha = np.full(50, 0.1)
    x = rv.dirichlet(key, alpha, 4000, BRAIN)[1].astype(SINGLE)
    values = np.asarray(rv.log_prob.dirichlet(x, alpha), float)
    assert abs(values.mean() + stats.dirichlet(alpha).entropy()) < 5 * values.std() / 4000**0.5


def test_a_law_that_is_one_point_keeps_it_and_its_derivative(key):
    def draw(scale):
        return rv.rayleigh(key, scale)[1]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(draw))(0.0), [0, draw(1.0)], 1e-6)


def test_a_draw_that_underflowed_passes_no_derivative(key):
    x, pull_back = jax.vjp(lambda a: rv.power(key, a)[1], jnp.full(100, 1e-3))
    is_least = x == np.finfo(SINGLE).tiny
    assert is_least.sum() > 50
    assert not pull_back(jnp.where(is_least, np.inf, 0))[0].any()


@pytest.mark.thorough
def test_a_beta_policy_learns_to_act_at_the_end_of_its_range(key):
    """Clipped policy gradients, with an entropy bonus that is differentiated through the draws."""

    def loss(log_shapes, key):
        a, b = jnp.exp(log_shapes)
        actions = rv.beta(key, a, b, 2048)[1]
        fixed = jax.lax.stop_gradient(actions)
        new, own = rv.log_prob.beta(jnp.stack([fixed, actions]), a, b)
        ratio = jnp.exp(new - jax.lax.stop_gradient(new))
        gain = (fixed - fixed.mean()) / (fixed.std() + 1e-8)
        reward = jnp.minimum(ratio * gain, jnp.clip(ratio, 0.8, 1.2) * gain)
        return 1e-3 * own.mean() - reward.mean()

    def step(log_shapes, key):
        return log_shapes - 0.1 * jax.grad(loss)(log_shapes, key), None

    a, b = np.exp(jax.lax.scan(step, jnp.zeros(2), rv.split(key, 60))[0])
    assert a / (a + b) > 0.99
    assert stats.beta(b, a).cdf(2.0**-25) > 0.01  # So many draws would have rounded to 1.
