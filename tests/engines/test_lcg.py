"""`lcg`, `lcg_integers` and `advance`, against the serial recurrence."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

import jaxrv as rv
from jaxrv.engines.lcg import DEFAULT
from tests.engines.generators import GENERATORS, each_generator, make, serial, value
from tests.states import next_words
from tests.statistical import FALSE_ALARM, fit, independence


def skipped(x, m, a, c, n):
    """x after n steps, in closed form. The geometric sum is taken modulo (a - 1) m."""
    total = n if a == 1 else (pow(a, n, (a - 1) * m) - 1) // (a - 1)
    return (pow(a, n, m) * x + c * total) % m


@each_generator(quick=2**32 - 5)
def test_integers_equal_the_recurrence(m, a, c):
    expected = serial(m - 1, m, a, c, 7 * 10_001)
    with jax.enable_x64(m > 2**32):
        next_state, x = rv.lcg_integers(make(m - 1, m, a, c), (7, 10_001))
    assert x.dtype == (np.uint64 if m > 2**32 else np.uint32)
    assert np.ravel(x).tolist() == expected
    assert value(next_state) == expected[-1]


@each_generator(quick=2**31 - 1)
def test_advance(m, a, c):
    state = make(1, m, a, c)
    traced = jax.jit(rv.advance)
    for n in (0, 1, 257, 2**31 - 1):
        assert value(rv.advance(state, n)) == value(traced(state, n)) == skipped(1, m, a, c, n)
    assert value(rv.advance(state, 10**30)) == skipped(1, m, a, c, 10**30)


@pytest.mark.thorough
def test_advance_by_a_traced_64_bit_count():
    m, a, c = GENERATORS[-1]
    with jax.enable_x64(True):
        moved = jax.jit(rv.advance)(make(1, m, a, c), np.uint64(2**64 - 3))
    assert value(moved) == skipped(1, m, a, c, 2**64 - 3)


def test_known_answers():
    assert rv.lcg_integers(make(0, 8, 5, 1), 10)[1].tolist() == [1, 6, 7, 4, 5, 2, 3, 0, 1, 6]
    ansi = rv.lcg_integers(rv.lcg(0, preset="ansi_c"), 4)[1]
    assert ansi.tolist() == [12345, 3554416254, 2802067423, 3596950572]
    for preset, last in (("minstd0", 1043618065), ("minstd", 399268537)):
        assert rv.lcg_integers(rv.lcg(1, preset=preset), 10_000)[1][-1] == last
    assert rv.lcg_integers(rv.lcg(1, preset="randu"), 3)[1].tolist() == [65539, 393225, 1769499]
    # drand48() after srand48(0)
    assert rv.uniform(rv.lcg(0x330E, preset="drand48"))[1] == pytest.approx(0.170828036, rel=1e-6)


@pytest.mark.thorough
def test_default_generator():
    state = rv.lcg(0)
    assert (state.modulus, state.multiplier, state.increment % 2) == (2**64, 0xD1342543DE82EF95, 1)
    first = jax.vmap(lambda seed: rv.uniform(rv.lcg(seed))[1])(jnp.arange(100_000))
    assert fit(first, stats.uniform.cdf) > FALSE_ALARM
    assert independence(first[::2], first[1::2]) > FALSE_ALARM
    for seed in (5, -5):
        assert value(jax.jit(rv.lcg)(seed)) == value(rv.lcg(seed))
    assert value(pickle.loads(pickle.dumps(state))) == value(state)


def test_the_default_permutes_its_output_but_not_its_integers():
    state = rv.lcg(0)
    words = next_words(state, 1000)
    assert words[:2] == [5460646770092924773, 4174456713312598985]
    assert rv.bits(state, 1000, np.uint32)[1].tolist() == [word >> 32 for word in words]
    with jax.enable_x64(True):
        assert rv.bits(state, 1000)[1].tolist() == words
        integers = rv.lcg_integers(state, 1000)[1].tolist()
    assert integers == serial(value(state), *DEFAULT, 1000)
    for derived in (rv.split(state)[1], rv.fold_in(state, 1), rv.advance(state, 3)):
        assert derived.permuted


def test_the_default_constants_given_by_hand_are_not_permuted():
    state = make(1, *DEFAULT)
    assert rv.bits(state, 3, np.uint32)[1].tolist() == [x >> 32 for x in serial(1, *DEFAULT, 3)]


def test_a_walk_of_a_power_of_two_of_paths_ends_normal():
    paths, steps = 2**20, 252

    def step(_, carry):
        state, z = rv.normal(carry[0], paths)
        return state, carry[1] + z

    ends = np.asarray(jax.lax.fori_loop(0, steps, step, (rv.lcg(0), jnp.zeros(paths)))[1])
    z = ends.astype(float) / np.sqrt(steps)
    assert stats.kurtosistest(z).pvalue > FALSE_ALARM
    far = stats.binomtest(int((abs(z) > 4).sum()), paths, 2 * stats.norm.sf(4))
    assert far.pvalue > FALSE_ALARM


def test_the_default_is_independent_at_every_power_of_two_stride():
    """Differences of plain values, or of values under a weak permutation, take few values."""

    def draw(state):
        return np.asarray(rv.bits(state, 2**18)[1])

    with jax.enable_x64(True):
        first, p_values = draw(rv.lcg(1)), []
        for power in range(64):
            later = draw(rv.advance(rv.lcg(1), 2**power))
            for pattern in (later - first, later ^ first):
                for shift in (0, 20, 32, 52):
                    counts = np.bincount((pattern >> shift & 4095).astype(int), minlength=4096)
                    p_values.append(stats.chisquare(counts).pvalue)
    assert min(p_values) * len(p_values) > FALSE_ALARM


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"seed": 1.5}, TypeError, "seed must be one integer"),
        ({"seed": 2**64 + 5}, ValueError, "seed must fit 64 bits"),
        ({"seed": -(2**63) - 1}, ValueError, "seed must fit 64 bits"),
        ({"seed": 0, "preset": "minstd"}, ValueError, "seed must be from 1 to 2147483646"),
        ({"seed": 8, "modulus": 8, "multiplier": 5, "increment": 1}, ValueError, "from 0 to 7"),
        ({"seed": 1, "preset": "best"}, ValueError, "preset must be one of"),
        ({"seed": 1, "preset": "randu", "modulus": 8}, TypeError, "not both"),
        ({"seed": 1, "modulus": 8}, TypeError, "needs both"),
        ({"seed": 0, "modulus": 1, "multiplier": 1}, ValueError, "modulus must be from 2"),
        ({"seed": 1, "modulus": 2**64 + 1, "multiplier": 3}, ValueError, "modulus must be"),
        ({"seed": 1, "modulus": 8, "multiplier": 8}, ValueError, "multiplier must be from 1 to 7"),
        ({"seed": 1, "modulus": 8, "multiplier": 5, "increment": -1}, ValueError, "increment"),
    ],
)
def test_bad_generator(arguments, error, message):
    with pytest.raises(error, match=message):
        rv.lcg(**arguments)


def test_bad_use(key):
    with pytest.raises(ValueError, match=r"at most 2\^32 states"):
        rv.split(key, 2**32 + 5)
    with pytest.raises(ValueError, match="i must fit 64 bits"):
        rv.fold_in(key, 2**64 + 5)
    with pytest.raises(ValueError, match=r"needs the modulus 2\^64"):
        rv.LCG(np.uint32(1), np.uint32(0), 8, 5, 1, permuted=True)
    with pytest.raises(ValueError, match="Turn x64 on"):
        rv.lcg_integers(rv.lcg(0), 3)
    with pytest.raises(ValueError, match="n must be >= 0"):
        rv.advance(rv.lcg(0), -1)
    with pytest.raises(TypeError, match="must be an LCG"):
        rv.advance(key, 1)
    checked = jax.jit(checkify.checkify(lambda seed: rv.lcg(seed, preset="minstd")))
    assert "seed must be from 1" in checked(0)[0].get()
    assert checked(9)[0].get() is None
