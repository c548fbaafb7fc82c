"""Exact, fast, differentiable random variates for JAX.

Every sampler takes a JAX key or an LCG, and returns `(state, samples)`.
"""

from jaxrv.distributions.alias import AliasTable, alias, alias_table
from jaxrv.distributions.bernoulli import bernoulli
from jaxrv.distributions.beta import beta
from jaxrv.distributions.binomial import binomial
from jaxrv.distributions.dirichlet import dirichlet
from jaxrv.distributions.exponential import exponential
from jaxrv.distributions.gamma import chisquare, gamma, loggamma
from jaxrv.distributions.geometric import geometric
from jaxrv.distributions.integers import bits, randint
from jaxrv.distributions.normal import normal
from jaxrv.distributions.poisson import poisson
from jaxrv.distributions.student_t import t
from jaxrv.distributions.truncated_normal import truncated_normal
from jaxrv.distributions.uniform import uniform
from jaxrv.engines.congruential import LCG
from jaxrv.engines.lcg import advance, lcg, lcg_integers
from jaxrv.engines.states import fold_in, split

__version__ = "0.1.0"

__all__ = [
    "LCG",
    "AliasTable",
    "advance",
    "alias",
    "alias_table",
    "bernoulli",
    "beta",
    "binomial",
    "bits",
    "chisquare",
    "dirichlet",
    "exponential",
    "fold_in",
    "gamma",
    "geometric",
    "lcg",
    "lcg_integers",
    "loggamma",
    "normal",
    "poisson",
    "randint",
    "split",
    "t",
    "truncated_normal",
    "uniform",
]
