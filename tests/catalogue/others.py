"""Laws with an algorithm of their own, and those of vectors, which are judged by one entry."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from tests.catalogue.case import INF, Case, located


def symmetric(x, beyond):
    """A CDF from the chance of a size above |x|."""
    return np.where(x < 0, beyond / 2, 1 - beyond / 2)


def double_sided_maxwell_cdf(x, loc, scale):
    return symmetric(x - loc, stats.maxwell.sf(abs(x - loc) / scale))


def generalized_normal_cdf(x, p):
    """For a large p, |x|^p underflows, and the series' first term is exact."""
    with np.errstate(all="ignore"):
        power = abs(x) ** p
    near = 1 - abs(x) / special.gamma(1 + 1 / p)
    return symmetric(x, np.where(power < 1e-20, near, special.gammaincc(1 / p, power)))


def wald_cdf(x, mean, scale):
    x = np.maximum(x, 1e-300)
    a, b = (np.sqrt(scale / x) * (x / mean + side) for side in (-1, 1))
    return special.ndtr(a) + np.exp(-a * a / 2) * special.erfcx(b / 2**0.5) / 2


def vonmises_cdf(x, kappa, loc):
    """By the trapezoid rule over where the mass is, so it is good for any kappa."""
    reach = min(np.pi, 12 / np.sqrt(kappa + 1e-9))
    angles = np.linspace(-reach, reach, 40_001)
    density = np.exp(-2 * kappa * np.sin(angles / 2) ** 2)
    levels = np.r_[0, np.cumsum(density[1:] + density[:-1])]

    def unwrapped(x):
        turns = np.round((x - loc) / (2 * np.pi))
        return turns + np.interp(x - loc - 2 * np.pi * turns, angles, levels / levels[-1])

    return unwrapped(np.clip(x, -np.pi, np.pi)) - unwrapped(-np.pi)


def hypergeometric_cdf(k, ngood, nbad, nsample):
    """From the ratios of neighbouring masses, within 10^6 of the mean."""
    mean = nsample * ngood // max(ngood + nbad, 1)
    j = np.arange(max(0, nsample - nbad, mean - 10**6), min(ngood, nsample, mean + 10**6) + 1)
    i = j[:-1].astype(float)
    logs = np.r_[
        0, np.log((ngood - i) * (nsample - i) / (i + 1) / (nbad - nsample + i + 1)).cumsum()
    ]
    levels = np.r_[0, special.softmax(logs).cumsum()]
    return levels[np.searchsorted(j, k, side="right")]


def zipf_cdf(k, a):
    is_saturated = (k == 2**31 - 1) | (k == 2**63 - 1)
    return np.where(is_saturated, 1, 1 - special.zeta(a, k + 1.0) / special.zeta(a))


def logseries_cdf(k, p):
    j = np.arange(1, np.max(k) + 1)
    levels = np.r_[0, np.cumsum(p ** (j - 1) / j)] * (-p / np.log1p(-p) if p else 1)
    return levels[np.asarray(k, int)]


def coordinate_cdf(x, p, others):
    """Of a point whose |x|^p is Beta(1 / p, others)."""
    return 0.5 + np.sign(x) * special.betainc(1 / p, others, np.minimum(abs(x), 1) ** p) / 2


# fmt: off
_VECTORS = Case(
    "multivariate_normal", "hybrid", {"mean": [1.0, -2.0], "cov": [[2.0, 0.6], [0.6, 1.0]]},
    {"mean": [INF, 0.0], "cov": [[1.0, 0.5], [0.0, 1.0]]},
    lambda x, mean, cov: stats.norm.cdf(x, mean[0], cov[0][0] ** 0.5),
    [([0, 0], [[1, 0], [0, 1]]), ([0, 5], [[1e-20, -0.9], [-0.9, 1e20]]),
     ([3, 1], [[4, 1], [1, 4]])],
    required=2, event=(2,),
)
CASES = [
    Case(
        "maxwell", "norm", {"scale": 2.0}, {"scale": -1.0},
        lambda x, scale: stats.maxwell.cdf(x / scale), [(1,), (1e-20,), (1e30,)],
        moment=(jnp.square, lambda scale: 3 * scale**2),
    ),
    located(
        "double_sided_maxwell", "norm", double_sided_maxwell_cdf,
        (jnp.square, lambda loc, scale: loc**2 + 3 * scale**2),
    ),
    Case(
        "generalized_normal", "gamma_power", {"p": 1.5}, {"p": 0.0}, generalized_normal_cdf,
        [(p,) for p in (0.05, 0.5, 1, 2, 8, 1e3, 1e30)], required=1,
        moment=(jnp.square, lambda p: special.gamma(3 / p) / special.gamma(1 / p)),
    ),
    Case(
        "wald", "roots", {"mean": 2.0, "scale": 3.0}, {"mean": 0.0, "scale": 0.0}, wald_cdf,
        [(1, 1), (1e8, 2.25), (1, 1e6), (3, 0.01), (1e-20, 1e-19), (1e35, 1e-20), (1e30, 1e31)],
        required=1, moment=(jnp.square, lambda mean, scale: mean**2 + mean**3 / scale),
    ),
    Case(
        "vonmises", "wrapped_cauchy", {"kappa": 2.0, "loc": 1.0}, {"kappa": -1.0, "loc": INF},
        vonmises_cdf,
        [(0, 0), (1e-4, 0), (0.7, 0), (4, 3), (50, -20), (1e6, 0), (1e30, 0)], required=1,
        moment=(jnp.cos, lambda kappa, loc: special.i1(kappa) / special.i0(kappa) * np.cos(loc)),
    ),
    Case(
        "noncentral_chisquare", "poisson_mixture", {"df": 0.7, "nonc": 3.0},
        {"df": 0.0, "nonc": -1.0}, stats.ncx2.cdf,
        [(3, 0), (0.05, 0.5), (1, 19.9), (2, 20.1), (1e6, 3), (4, 1e7)], required=2,
        moment=(jnp.square, lambda df, nonc: (df + nonc) ** 2 + 2 * df + 4 * nonc),
    ),
    Case(
        "noncentral_f", "poisson_mixture", {"dfnum": 3.0, "dfden": 20.0, "nonc": 2.0},
        {"dfnum": 0.0, "dfden": 0.0, "nonc": -1.0}, stats.ncf.cdf,
        [(3, 20, 2), (0.3, 0.5, 0.1), (5, 1e4, 300)], required=3,
        moment=(jnp.positive, lambda m, n, nonc: n * (m + nonc) / (m * (n - 2))),
    ),
    Case(
        "ball", "normalised", {"p": 1.5}, {"p": 0.0}, lambda x, p: coordinate_cdf(x, p, 2 / p + 1),
        [(2,), (1,), (0.1,), (40,)], sizes={"d": 3}, event=(3,),
    ),
    Case(
        "sphere", "normalised", {}, {}, lambda x: coordinate_cdf(x, 2, 1.5), [()],
        sizes={"d": 4}, event=(4,),
    ),
    Case(
        "orthogonal", "qr", {}, {}, lambda x: coordinate_cdf(x, 2, 1), [()],
        sizes={"n": 3}, event=(3, 3), fit_size=30_000,
        magnifies=100,  # A 3 x 3 matrix of normals often has a condition number in the hundreds.
    ),
    _VECTORS.by("hybrid", grid=[*_VECTORS.grid, ([0, 0], [[4, 2], [2, 1]])]),
    _VECTORS.by("cholesky"),
    _VECTORS.by("eigh", grid=[*_VECTORS.grid, ([0, 0], [[4, 2], [2, 1]])]),
    Case("rademacher", "sign", {}, {}, lambda k: (k >= -1) / 2 + (k >= 1) / 2, [()], kind="count"),
    Case(
        "multinomial", "splitting", {"n": 50, "p": [0.2, 0.5, 0.3]},
        {"n": -1, "p": [1.0, -1.0, 1.0]},
        lambda k, n, p: stats.binom.cdf(k, n, p[0] / sum(p)),
        [(0, [1, 1, 1]), (7, [3, 0, 0]), (20, [0, 1, 2]), (10**9, [1e-9, 1, 2]),
         (10**9, [1, 1e-9, 0]), (2**31 - 1, [1, 1, 2])],
        required=2, kind="count", event=(3,), fit_size=50_000,
    ),
    Case(
        "hypergeometric", "ratio_of_uniforms", {"ngood": 30, "nbad": 50, "nsample": 20},
        {"ngood": -1, "nbad": -1, "nsample": 81}, hypergeometric_cdf,
        [(0, 0, 0), (0, 5, 3), (5, 0, 3), (4, 6, 10), (1, 1, 1), (50, 50, 49), (90, 10, 80),
         (7, 3, 2), (3, 10**9, 10**6), (10**9, 10**9, 3), (10**9, 10**9 + 1, 10**9),
         (2 * 10**9, 1000, 2 * 10**9 - 10**7)],
        required=3, kind="count", fit_size=100_000,
    ),
    Case(
        "multivariate_hypergeometric", "splitting", {"colors": [30, 10, 40], "nsample": 20},
        {"colors": [1, -1, 50], "nsample": 81},
        lambda k, colors, nsample: hypergeometric_cdf(k, colors[0], sum(colors[1:]), nsample),
        [([0, 0, 0], 0), ([5, 0, 2], 7), ([30, 10, 40], 60), ([10**9, 5, 10**9], 10**8)],
        required=2, kind="count", event=(3,), fit_size=50_000,
    ),
    Case(
        "zipf", "rejection", {"a": 2.5}, {"a": 1.0}, zipf_cdf,
        [(a,) for a in (1.0001, 1.05, 1.5, 2, 9, 80)], required=1, kind="count",
    ),
    Case(
        "logseries", "geometric_mixture", {"p": 0.7}, {"p": 1.0}, logseries_cdf,
        [(p,) for p in (0, 1e-3, 0.5, 0.99, 0.999999)], required=1, kind="count",
    ),
    Case(
        "categorical", "search", {"logits": [0.5, -1.0, 2.0]}, {"logits": [0.0, INF, 0.0]},
        lambda k, logits: special.softmax(logits).cumsum()[np.asarray(k, int)],
        [([0, 0, 0],), ([-INF, 3, -5],), ([1e30, 1e30, -3e38],), ([-1e4, -1e4 + 1, -INF],)],
        required=1, kind="count",
    ),
]
# fmt: on
