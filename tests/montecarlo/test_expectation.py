"""`rv.expectation`: its sums, its derivatives, and the options that must not change its result."""

import pickle
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxrv as rv
from jaxrv.engines.states import branch
from tests.compiling import quick_jit
from tests.states import state_data


def samples_of(state, sampler, n, chunk):
    """The samples that `expectation` draws from this state."""
    chunks = [sampler(branch(state, i), shape=(chunk,))[1] for i in range(-(-n // chunk))]
    return np.concatenate(chunks)[:n]


def assert_near(estimate, truth):
    assert abs(float(estimate.mean) - truth) < 5 * float(estimate.stderr)


@pytest.mark.parametrize(
    ("state", "x64"),
    [
        pytest.param("key", False, id="key-x32"),
        pytest.param("lcg", True, id="lcg-x64"),
        pytest.param("key", True, id="key-x64", marks=pytest.mark.slow),
        pytest.param("lcg", False, id="lcg-x32", marks=pytest.mark.slow),
    ],
    indirect=True,
)
def test_it_returns_the_mean_and_standard_error_of_its_samples(state, x64):
    scales = np.array([1e-30, 1, 1e30], np.float32)

    def f(x):
        return {
            "scaled": x * scales,
            "far": 1e5 + x,
            "rare": x > 3,
            "constant": 0.1,
            "complex": x * 1j,
        }

    next_state, estimate = rv.expectation(state, f, rv.normal, 10_000, chunk=300)
    values = jax.vmap(f)(samples_of(state, rv.normal, 10_000, 300))
    for name, exact in values.items():
        exact = np.asarray(exact).astype(np.result_type(exact.dtype, np.float64))
        mean, stderr = exact.mean(axis=0), (exact - exact[0]).std(axis=0, ddof=1) / 100
        if name != "constant":
            size = abs(mean).astype(estimate.stderr[name].dtype)
            stderr = np.hypot(stderr, np.spacing(size).astype(float) / 2)
        np.testing.assert_allclose(estimate.mean[name], mean, rtol=1e-11 if x64 else 1e-5)
        np.testing.assert_allclose(estimate.stderr[name], stderr, rtol=1e-11 if x64 else 1e-5)
    assert estimate.count == 10_000
    assert (state_data(next_state) != state_data(state)).any()


@pytest.mark.slow
def test_the_standard_error_covers_the_truth_as_often_as_it_should(key):
    def one(key):
        return rv.expectation(key, jnp.square, rv.uniform, 1000, chunk=128)[1]

    estimates = jax.device_get(jax.jit(jax.vmap(one))(rv.split(key, 2000)))
    covered = np.mean(abs(estimates.mean - 1 / 3) < 1.96 * estimates.stderr)
    assert abs(covered - 0.95) < 5 * np.sqrt(0.95 * 0.05 / 2000)
    assert estimates.count.tolist() == [1000] * 2000


@pytest.mark.thorough
def test_float32_sums_do_not_drift_over_a_million_chunks(key):
    """A plain float32 sum of as many terms is off by a percent."""
    _, estimate = rv.expectation(key, lambda u: u**8 + 0.1, rv.uniform, 2**22, chunk=4)
    assert_near(estimate, 0.1 + 1 / 9)
    np.testing.assert_allclose(estimate.stderr, np.sqrt((1 / 17 - 1 / 81) / 2**22), rtol=5e-3)


@pytest.mark.thorough
def test_the_count_passes_32_bits(key):
    def run(n, resume=None):
        return rv.expectation(key, jnp.square, rv.uniform, n, resume=resume)[1]

    start = run(2**16)
    # Make the tally that 65,535 chunks would leave if they all equalled the first.
    (moments,) = start.tally.moments
    squares = jax.tree.map(lambda x: x * (2**16 - 1), moments.squares)
    drawn = np.uint32(2**32 - 2**16), np.uint32(0)
    tally = start.tally._replace(moments=[moments._replace(squares=squares)], drawn=drawn)
    end = run(2**32 + 10**5, rv.Estimate(start.mean, start.stderr, tally, start.chunk))
    assert end.count == 2**32 + 10**5
    np.testing.assert_allclose([end.mean, end.stderr], [start.mean, start.stderr / 256], rtol=1e-3)


@pytest.mark.slow
def test_ten_billion_samples_in_float32(key):
    _, estimate = rv.expectation(key, lambda u: u * u, rv.uniform, 10**10)
    assert estimate.count == 10**10
    assert estimate.mean.dtype == np.float32
    assert_near(estimate, 1 / 3)
    np.testing.assert_allclose(estimate.stderr, np.sqrt(4 / 45) / 1e5, rtol=1e-4)


def second_moment(a, key, n=10**5, **options):
    sampler = partial(rv.weibull, a=2.0, scale=a[0])
    return rv.expectation(key, lambda x: a[1] * x * x, sampler, n, **options)[1].mean


def test_gradients_in_the_sampler_and_in_f(key):
    a = np.array([3.0, 0.5], np.float32)
    mean = partial(second_moment, key=key, chunk=512)
    value, forward, reverse = quick_jit(
        lambda a: (mean(a), jax.jacfwd(mean)(a), jax.grad(mean)(a))
    )(a)
    np.testing.assert_allclose(value, 4.5, rtol=5 / np.sqrt(1e5))
    np.testing.assert_allclose([forward, reverse], [[2 * value / 3, 2 * value]] * 2, rtol=1e-5)


@pytest.mark.thorough
def test_a_gradient_where_f_is_zero(key):
    gradient = quick_jit(jax.grad(second_moment))(np.array([3.0, 0.0], np.float32), key)
    np.testing.assert_allclose(gradient, [0, 9], rtol=5 / np.sqrt(1e5))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "transform",
    [pytest.param(lambda f: f, marks=pytest.mark.slow), jax.grad],
    ids=["value", "gradient"],
)
def test_memory_does_not_grow(transform, key):
    def temporary_bytes(n):
        function = quick_jit(transform(partial(second_moment, n=n)))
        return function.lower(np.ones(2), key).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**10) < 1.1 * temporary_bytes(10**6)


def both_axis_types(slow):
    kinds = {"auto": AxisType.Auto, "explicit": AxisType.Explicit}
    marks = {name: pytest.mark.slow if name == slow else () for name in kinds}
    return pytest.mark.parametrize(
        "kind", [pytest.param(kind, id=name, marks=marks[name]) for name, kind in kinds.items()]
    )


@pytest.mark.thorough
class TestMesh:
    @both_axis_types(slow="explicit")
    def test_it_stops_where_one_device_does(self, kind, key):
        def f(x):  # This loop's carry would fail `shard_map`'s check of varying axes.
            return lax.fori_loop(0, 2, lambda _, total: total + x, 0.0)

        mesh = jax.make_mesh((2, 2), ("x", "y"), (kind, kind))
        run = partial(rv.expectation, key, f, rv.exponential, 10**6, chunk=500, target_error=0.04)
        alone, shared = run()[1], run(mesh=mesh)[1]
        assert alone.count == shared.count < 5000
        assert len(shared.mean.sharding.device_set) == 4
        np.testing.assert_allclose([shared.mean, shared.stderr], [alone.mean, alone.stderr], 1e-6)

    @both_axis_types(slow="auto")
    def test_gradient_with_a_partial_chunk(self, kind, key):
        mesh = jax.make_mesh((4,), ("x",), (kind,))
        mean = partial(second_moment, n=2700, chunk=500)
        expected = quick_jit(jax.value_and_grad(mean))(np.array([3.0, 0.5]), key)
        with jax.set_mesh(mesh):
            a = jax.device_put(np.array([3.0, 0.5], np.float32), P())
            found = quick_jit(jax.value_and_grad(partial(mean, mesh=mesh)))(a, key)
        chex.assert_trees_all_close(*jax.device_get((found, expected)), rtol=1e-5)


@pytest.mark.thorough
class TestExplicitMesh:
    def test_a_gradient_without_set_mesh(self, key):
        mean, a = partial(second_moment, key=key, n=600, chunk=256), np.ones(2, np.float32)
        shared = quick_jit(jax.grad(partial(mean, mesh=jax.make_mesh((4,), ("x",)))))(a)
        np.testing.assert_allclose(shared, quick_jit(jax.grad(mean))(a), rtol=1e-5)

    def test_sharded_results_and_what_cannot_be_shared(self, key):
        mesh, weights = jax.make_mesh((4,), ("x",)), np.arange(8, dtype=np.float32)
        expected = samples_of(key, rv.uniform, 512, 256).mean() * weights
        with jax.set_mesh(mesh):
            f = partial(jnp.multiply, jax.device_put(weights, P("x")))
            with pytest.warns(UserWarning, match="every device will do all the work"):
                _, estimate = rv.expectation(key, f, rv.uniform, 512, chunk=256, mesh=mesh)
        np.testing.assert_allclose(estimate.mean, expected, rtol=1e-5)

    @pytest.mark.slow
    def test_a_run_resumes_on_other_devices(self, key):
        run = partial(rv.expectation, jax.device_put(key, jax.devices()[1]), jnp.exp, rv.uniform)
        _, first = run(1024, chunk=256, mesh=jax.make_mesh((4,), ("x",)))
        _, last = run(
            2000, resume=first, mesh=jax.make_mesh((2,), ("y",), devices=jax.devices()[2:])
        )
        np.testing.assert_allclose(last.mean, run(2000, chunk=256)[1].mean, rtol=1e-6)


@pytest.mark.thorough
def test_second_derivatives_where_f_is_zero(key):
    def both(t):
        _, estimate = rv.expectation(key, lambda x: t * t + 100 * t * x, rv.uniform, 600, chunk=256)
        return jnp.stack([estimate.mean, estimate.stderr])

    np.testing.assert_allclose(quick_jit(jax.hessian(both))(0.0), [2, 0], rtol=1e-6)


@pytest.mark.thorough
def test_inside_shard_map(key):
    mean = partial(second_moment, key=key, n=1000)
    a = np.arange(1.0, 9, dtype=np.float32).reshape(4, 2)
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
    mapped = jax.shard_map(lambda a: mean(a[0])[None], mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    np.testing.assert_allclose(quick_jit(mapped)(a), quick_jit(jax.vmap(mean))(a), rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "state", ["key", pytest.param("lcg", marks=pytest.mark.slow)], indirect=True
)
def test_an_interrupted_run_resumes_to_the_same_bits(state, capsys):
    run = partial(rv.expectation, state, lambda x: (x, x**2), rv.exponential, 30_100, chunk=200)
    saved = []

    def save_then_fail(estimate):
        saved.append(pickle.dumps(estimate))
        if len(saved) == 37:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        run(callback=save_then_fail)
    last = pickle.loads(saved[-1])
    assert last.count == 37 * 200
    chex.assert_trees_all_equal(run(resume=last, progress=True)[1], run()[1])
    assert capsys.readouterr().err.split("\r")[-1].startswith(f"100% |{'#' * 30}| 30,100 samples")


@pytest.mark.thorough
def test_a_target_stops_at_the_first_chunk_that_meets_it(key):
    seen = []
    run = partial(rv.expectation, f=lambda x: {"a": x, "b": 10 * x}, sampler=rv.normal, chunk=1000)
    targets = {"a": 0.1, "b": 0.1}
    _, estimate = run(key, n=10**5, target_error=targets, callback=seen.append)
    assert seen[-2].stderr["b"] > 0.1 >= estimate.stderr["b"]
    traced = quick_jit(lambda target: run(key, n=1e12, target_error=target)[1])(0.1)
    assert traced.count == estimate.count == seen[-2].count + 1000


@pytest.mark.thorough
def test_sentinels_infinities_and_single_samples(key):
    @quick_jit
    def run(high):
        counts = partial(rv.randint, minval=0, maxval=high)
        return rv.expectation(key, lambda k: (k > 0, 1 / (k - k)), counts, 100, chunk=16)[1].mean

    assert np.isnan(run(-1)).all()
    assert run(5)[1] == np.inf
    _, one = rv.expectation(key, lambda u: u, rv.uniform, 1)
    assert one.mean == samples_of(key, rv.uniform, 1, 1)[0]
    assert np.isnan(one.stderr)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"n": 0}, ValueError, "n must be from 1"),
        ({"n": 2.5}, TypeError, "n must be an int"),
        ({"n": 2**40, "chunk": 2}, ValueError, "raise chunk"),
        ({"chunk": 0}, ValueError, "chunk must be from 1"),
        ({"f": 3}, TypeError, "f must be a function"),
        ({"f": lambda x: None}, TypeError, "f must return an array"),
        ({"sampler": lambda state, shape: jnp.ones(shape)}, TypeError, r"\(state, samples\)"),
        ({"mesh": 4}, TypeError, "mesh must come from"),
        ({"target_error": 0}, ValueError, "target_error must be > 0"),
        ({"target_error": np.nan}, ValueError, "target_error must be > 0"),
        ({"target_error": {"a": 1}}, ValueError, "like f's result"),
        ({"target_error": np.ones(3)}, ValueError, "does not fit"),
        ({"callback": "save"}, TypeError, "callback must be a function"),
        ({"resume": {}}, TypeError, "resume must be"),
        ({"progress": True}, TypeError, "need an eager call"),
    ],
)
def test_bad_input(change, error, message, key):
    arguments = {"f": jnp.sin, "sampler": rv.uniform, "n": 10, **change}
    with pytest.raises(error, match=f"expectation: .*{message}"):
        jax.eval_shape(lambda key: rv.expectation(key, **arguments), key)


@pytest.mark.thorough
def test_resuming_another_run_is_refused(key):
    _, earlier = rv.expectation(key, lambda u: u, rv.uniform, 1)
    with pytest.raises(ValueError, match="has chunk=1; got 8"):
        rv.expectation(key, lambda u: u, rv.uniform, 10, chunk=8, resume=earlier)
    with pytest.raises(ValueError, match="another structure"):
        rv.expectation(key, lambda u: u * jnp.ones(2), rv.uniform, 10, resume=earlier)


@pytest.mark.thorough
def test_a_saturated_count_spoils_only_what_depends_on_its_size(key):
    def f(k):
        return {"mean": k, "log": jnp.log(k), "beyond": k > 3e9, "below": k <= 10**9}

    _, found = rv.expectation(key, f, partial(rv.geometric, p=1e-9), 10**4)
    assert np.isnan([found.mean[name] for name in ("mean", "log", "beyond")]).all()
    assert abs(found.mean["below"] + np.expm1(-1)) < 5 * found.stderr["below"]


@pytest.mark.thorough
def test_a_count_that_the_sampler_has_converted_is_seen_to_saturate(key):
    def seconds(state, shape, p):
        state, ticks = jax.jit(partial(rv.geometric, shape=shape, dtype=np.uint16))(state, p)
        return state, 1e-3 * ticks

    def run(p):
        return rv.expectation(key, lambda x: (x, x < 0), partial(seconds, p=p), 4096)[1]

    found = quick_jit(jax.vmap(run))(np.array([1e-2, 1e-4], np.float32))
    assert abs(found.mean[0][0] - 0.1) < 5 * found.stderr[0][0]
    assert found.mean[1][0] == 0
    assert np.isnan(found.mean[0][1])
