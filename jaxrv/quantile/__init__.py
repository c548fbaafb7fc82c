"""Inverse distribution functions, with the samplers' names and parameters.

Each takes `u` in [0, 1] first, and broadcasts. `complement=True` gives the quantile at
1 - `u` without forming it, which keeps the upper tail's precision.
"""

from jaxrv.quantile.betas import beta, f, t
from jaxrv.quantile.closed_forms import (
    cauchy,
    exponential,
    gumbel,
    laplace,
    logistic,
    pareto,
    power,
    rayleigh,
    triangular,
    uniform,
    weibull,
)
from jaxrv.quantile.counts import binomial, negative_binomial, poisson
from jaxrv.quantile.discrete_forms import bernoulli, geometric, randint
from jaxrv.quantile.gammas import chisquare, erlang, gamma
from jaxrv.quantile.normals import halfnormal, lognormal, normal
from jaxrv.quantile.truncated_normals import truncated_normal

__all__ = [
    "bernoulli",
    "beta",
    "binomial",
    "cauchy",
    "chisquare",
    "erlang",
    "exponential",
    "f",
    "gamma",
    "geometric",
    "gumbel",
    "halfnormal",
    "laplace",
    "logistic",
    "lognormal",
    "negative_binomial",
    "normal",
    "pareto",
    "poisson",
    "power",
    "randint",
    "rayleigh",
    "t",
    "triangular",
    "truncated_normal",
    "uniform",
    "weibull",
]
