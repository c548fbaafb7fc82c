"""Right samples pass in whatever dtype they are held, and wrong ones still fail."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxrv as rv
from jaxrv.diagnostics import check_sampler, chi_square, kolmogorov_smirnov, plot_histogram
from tests.statistical import FALSE_ALARM

N = 20_000
ATOMS = [0.1, 0.2, 0.7]


def on_atoms(weights, atoms=ATOMS):
    return stats.rv_discrete(values=(atoms, weights))


def in_float32(cdf):
    return lambda x: cdf(np.float32(x)).astype(np.float32)


def partly_flushed(x):
    x = np.float32(x)
    return np.where((np.arange(x.size) % 2 == 0) & (x < np.finfo(np.float32).tiny), 0, x)


def kept_inside(dtype, low, high):
    return lambda x: np.clip(x, low, high).astype(dtype)


INSIDE = kept_inside(np.float32, np.finfo(np.float32).tiny, 1 - 2**-24)
THIRDS, UNEVEN = on_atoms([1 / 3] * 3), on_atoms([0.3, 0.3, 0.4])
HALVES = on_atoms([0.2, 0.5, 0.3], [0.1, 1, 1.7])  # Its median is an integer.
# A law, another near it, how the samples are held, and how the law is given
CASES = {
    "subnormals": (stats.gamma(0.05), stats.gamma(0.055), np.float32, None),
    "many subnormals": (stats.gamma(0.01), stats.gamma(0.011), np.float32, None),
    "some flushed": (stats.gamma(0.01), stats.gamma(0.011), partly_flushed, None),
    "float64 subnormals": (stats.gamma(0.002), stats.gamma(0.0022), np.float64, None),
    "bfloat16 subnormals": (stats.gamma(0.01), stats.gamma(0.011), jnp.bfloat16.dtype.type, None),
    "float16 subnormals": (stats.gamma(0.1), stats.gamma(0.11), np.float16, None),
    "kept off the poles": (stats.beta(0.01, 0.01), stats.beta(0.01, 0.012), INSIDE, None),
    "float16, kept off 0 and inf": (
        *(stats.lognorm(15), stats.lognorm(17)),
        *(kept_inside(np.float16, 2.0**-24, 65504), None),
    ),
    "atoms": (THIRDS, UNEVEN, np.float32, None),
    "float64 atoms": (THIRDS, UNEVEN, np.float64, None),
    "a list of atoms": (THIRDS, UNEVEN, lambda x: np.float32(x).tolist(), None),
    "frozen atoms": (HALVES(), on_atoms([0.25, 0.45, 0.3], HALVES.xk)(), np.float16, None),
    "atoms, float32 CDF": (THIRDS, UNEVEN, np.float64, lambda law: _rounded_steps(law)),
    "float16 counts": (stats.poisson(2100), stats.poisson(2104), np.float16, None),
    "bfloat16 counts": (stats.poisson(300), stats.poisson(302), jnp.bfloat16.dtype.type, None),
    "float32 counts": (*(stats.poisson(30 + d, loc=2**24) for d in (0, 1)), np.float32, None),
    "counts, float32 CDF": (
        *(stats.poisson(3), stats.poisson(3.2), np.float64),
        lambda law: in_float32(law.cdf),
    ),
    "shifted counts, float32 CDF": (
        *(stats.poisson(3, loc=100), stats.poisson(3.2, loc=100), np.float64),
        lambda law: lambda x: in_float32(stats.poisson(*law.args).cdf)(x - 100),
    ),
}


def _draw(law, rng):
    """SciPy's `rvs` of a discrete law truncates its atoms to integers."""
    is_listed = hasattr(getattr(law, "dist", law), "xk")
    return law.ppf(rng.random(N)) if is_listed else law.rvs(N, rng)


def _rounded_steps(law):
    return lambda x: (np.float32(x)[:, None] >= np.float32(law.xk)) @ law.pk


@pytest.mark.parametrize("test", [kolmogorov_smirnov, chi_square])
@pytest.mark.parametrize("name", CASES)
def test_right_samples_pass_and_wrong_ones_fail(name, test, rng):
    right, near, hold, give = CASES[name]
    law = give(right) if give else right
    good, bad = (hold(_draw(source, rng)) for source in (right, near))
    assert test(good, law, alpha=FALSE_ALARM)
    assert test(bad, law, alpha=FALSE_ALARM).verdict == "wrong distribution"


def test_counts_moved_off_the_integers_pass(rng):
    for dtype in (np.float32, np.float64):
        x = (rng.poisson(3, N) + 0.1).astype(dtype)
        assert kolmogorov_smirnov(x, stats.poisson(3, loc=0.1), alpha=FALSE_ALARM)


def test_a_sampler_of_atoms_passes_and_a_value_between_them_does_not(key):
    def sampler(atoms):
        return lambda state, shape: rv.choice(state, jnp.array(atoms), shape)

    assert check_sampler(key, sampler(ATOMS), THIRDS, N, verbose=False)
    (outcome,) = check_sampler(key, sampler([0.1, 0.2001, 0.7]), THIRDS, N, verbose=False).outcomes
    assert "impossible samples" in outcome.note


def test_a_histogram_of_atoms_shows_their_masses():
    ax = plot_histogram(np.float32([0.1, 0.2, 0.7, 0.7]), UNEVEN, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[ATOMS, UNEVEN.pk], rtol=1e-6)
    assert [line[1, 1] for line in ax.collections[0].get_segments()] == [0.25, 0.25, 0.5]


def test_float64_counts_pass_against_our_own_cdf(rng):
    x = rng.poisson(3, N).astype(float)
    assert kolmogorov_smirnov(x, lambda x: rv.cdf.poisson(x, 3.0), alpha=FALSE_ALARM)


@pytest.mark.parametrize(
    ("source", "law", "edges"),
    [
        (THIRDS, THIRDS, [0.2, 0.7]),
        (stats.poisson(3), in_float32(stats.poisson(3).cdf), [1, 3, 5]),
    ],
)
def test_an_atom_on_an_edge_belongs_to_the_cell_above(source, law, edges, rng):
    x = source.ppf(rng.random(N))
    expected = N * np.diff(np.r_[0, source.cdf(np.subtract(edges, 0.01)), 1])
    exact = stats.chisquare(np.histogram(x, [-1, *edges, 99])[0], expected).statistic
    assert chi_square(x, law, bins=edges).statistic == pytest.approx(exact, rel=1e-3)


def test_a_float32_result_does_not_excuse_constant_float64_samples():
    outcome = kolmogorov_smirnov(np.full(1000, 1e9), lambda x: np.float32(stats.norm.cdf(x - 1e9)))
    assert outcome.verdict == "wrong distribution"
