"""`random.patch()`, `random.install()` and `python -m jaxrv.random`."""

import functools
import inspect
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import pytest

import jaxrv as rv
from jaxrv import random


def snapshot():
    """Each name of `jax.random`, with all that a patch could change in a function."""
    parts = "__code__", "__defaults__", "__kwdefaults__", "__signature__"
    return {
        name: (value, *(getattr(value, part, None) for part in parts))
        for name, value in vars(jax.random).items()
    }


BEFORE = snapshot()


@pytest.fixture
def side(key):
    """Says whose `uniform` a function of a key calls."""
    names = {float(random.uniform(key)): "jaxrv", float(jax.random.uniform(key)): "jax"}
    return lambda draw=lambda key: jax.random.uniform(key): names[float(draw(key))]


def test_it_nests_and_restores(side):
    with random.patch():
        with random.patch():
            assert side() == "jaxrv"
        assert side() == "jaxrv"
    assert side() == "jax"
    assert snapshot() == BEFORE


def test_it_restores_after_an_error(side):
    with pytest.raises(ValueError, match="dtype"), random.patch():
        jax.random.normal(jax.random.key(0), dtype=int)
    assert side() == "jax"
    assert snapshot() == BEFORE


def test_it_is_a_decorator(side):
    decorated = random.patch()(lambda key: jax.random.uniform(key))
    assert [side(decorated), side(), side(decorated)] == ["jaxrv", "jax", "jaxrv"]


def body(key, _):
    return key, jax.random.uniform(key)


CACHING = {
    "jit": lambda: jax.jit(lambda key: jax.random.uniform(key)),
    "scan": lambda: lambda key: jax.lax.scan(body, key, length=1)[1][0],
    "checkpoint": lambda: jax.checkpoint(lambda key: jax.random.uniform(key)),
}


@pytest.mark.parametrize("make", CACHING.values(), ids=CACHING)
def test_no_compiled_function_goes_stale(make, side):
    early, late = make(), make()
    for _ in range(2):
        assert side(early) == "jax"
        with random.patch():
            assert side(early) == side(late) == "jaxrv"
        assert side(late) == "jax"


def test_each_side_is_traced_only_once(side):
    traces = []
    draw = jax.jit(lambda key: traces.append(1) or jax.random.uniform(key))
    for _ in range(3):
        side(draw)
        with random.patch():
            side(draw)
    assert len(traces) == 2


def test_a_patch_within_a_traced_function_works(side):
    inner = jax.jit(lambda key: jax.random.uniform(key))
    assert side(inner) == "jax"
    assert side(jax.jit(random.patch()(lambda key: inner(key)))) == "jaxrv"


def test_it_reaches_a_sampler_that_was_stored_before(side):
    renamed = jax.random.uniform
    stored = [
        renamed,
        functools.partial(renamed, shape=()),
        lambda key, sampler=renamed: sampler(key=key),
        jax.jit(renamed, static_argnames="shape"),
    ]
    with random.patch():
        assert {side(draw) for draw in stored} == {"jaxrv"}
    assert {side(draw) for draw in stored} == {"jax"}


def test_a_patched_sampler_keeps_its_signature_and_pickles():
    signature = inspect.signature(jax.random.normal)
    with random.patch():
        assert inspect.signature(jax.random.normal) == signature
        assert pickle.loads(pickle.dumps(jax.random.normal)) is jax.random.normal


def test_a_sampler_that_was_stored_inside_follows_its_caller(side):
    with random.patch():
        stored = jax.random.uniform
    assert side(stored) == "jax"
    with random.patch():
        assert side(stored) == "jaxrv"


def test_it_affects_only_its_own_thread(side):
    entered, left = threading.Event(), threading.Event()

    def patched_for_longer():
        with random.patch():
            entered.set()
            assert left.wait(60)
            return side()

    with ThreadPoolExecutor(2) as pool:
        with random.patch():
            assert pool.submit(side).result() == "jax"
            later = pool.submit(patched_for_longer)
            assert entered.wait(60)
        assert side() == "jax"
        left.set()
        assert later.result() == "jaxrv"
    assert snapshot() == BEFORE


def test_it_does_not_recurse_and_changes_no_draw_of_rv(key):
    def draws():
        return (
            rv.bits(key, 2)[1].tolist(),
            random.bits(key, (2,)).tolist(),
            random.weibull_min(key, 1j, 2.0).tolist(),  # This goes to JAX, which calls `uniform`.
        )

    outside = draws()
    with random.patch():
        assert draws() == outside
        assert jax.random.bits(key, (2,)).tolist() == outside[0]


def python(*arguments, cwd):
    root = Path(rv.__file__).parents[1]
    options = {"cwd": cwd, "env": os.environ | {"PYTHONPATH": str(root)}, "text": True}
    return subprocess.run([sys.executable, *arguments], capture_output=True, check=False, **options)


INSTALLING = """
from concurrent.futures import ThreadPoolExecutor
import jax
from jax.random import normal as renamed

code, contexts, make = renamed.__code__, [], jax.make_user_context
jax.make_user_context = lambda *arguments: contexts.append(1) or make(*arguments)
import jaxrv as rv
assert renamed.__code__ is code, "importing patches nothing"
contexts.clear()

@jax.custom_vjp
def f(x):
    return x * jax.random.normal(key)

f.defvjp(lambda x: (f(x), None), lambda _, g: (g * jax.random.normal(key),))
key, jitted, pool = jax.random.key(0), jax.jit(lambda key: renamed(key)), ThreadPoolExecutor(1)
ours = rv.normal(key)[1]
assert pool.submit(jitted, key).result() == jitted(key) != ours
assert jax.grad(f)(1.0) != ours
with rv.random.patch():
    rv.random.install()
rv.random.install()
with rv.random.patch():
    pass
assert not contexts, "a context may be made only while jaxrv is imported"
assert pool.submit(jitted, key).result() == jitted(key) == renamed(key) == ours
assert jax.value_and_grad(f)(1.0) == (ours, ours)
"""


def test_install_reaches_threads_compiled_functions_and_backward_rules(tmp_path):
    result = python("-c", INSTALLING, cwd=tmp_path)
    assert result.returncode == 0, result.stderr


SCRIPT = """
import os, sys
os.environ["JAX_ENABLE_X64"] = "True"
import neighbour
import jax, jaxrv

key = jax.random.key(0)
x = neighbour.draw(key)
print(__name__, sys.argv[1:], x == jaxrv.normal(key)[1], x.dtype)
sys.exit(3)
"""


def test_the_command_runs_a_script_as_python_does(tmp_path):
    folder = tmp_path / "program"
    folder.mkdir()
    (folder / "neighbour.py").write_text("from jax.random import normal as draw")
    (folder / "script.py").write_text(SCRIPT)
    result = python("-m", "jaxrv.random", "program/script.py", "--help", "a b", cwd=tmp_path)
    assert result.stdout == "__main__ ['--help', 'a b'] True float64\n", result.stderr
    assert result.returncode == 3


@pytest.mark.thorough
def test_the_command_names_a_missing_script(tmp_path):
    result = python("-m", "jaxrv.random", "absent.py", cwd=tmp_path)
    assert result.returncode == 2
    assert "absent.py is not a file" in result.stderr
