"""Exact, fast, differentiable random variates for JAX.

Every sampler takes a JAX key or an LCG, and returns `(state, samples)`.
"""

from jaxrv import cdf, diagnostics, log_prob, quantile
from jaxrv.arguments.parameters import Parameter
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.arguments.sharding import OutSharding
from jaxrv.distributions.alias import AliasTable, alias, alias_table
from jaxrv.distributions.array_method import ArrayTable, array_lookup, array_table
from jaxrv.distributions.ball import ball
from jaxrv.distributions.bernoulli import bernoulli
from jaxrv.distributions.beta import beta
from jaxrv.distributions.beta_binomial import beta_binomial
from jaxrv.distributions.binomial import binomial
from jaxrv.distributions.bits import bits
from jaxrv.distributions.categorical import categorical
from jaxrv.distributions.cauchy import cauchy
from jaxrv.distributions.choice import choice
from jaxrv.distributions.cutpoint import CutpointTable, cutpoint, cutpoint_table
from jaxrv.distributions.dirichlet import dirichlet
from jaxrv.distributions.erlang import erlang
from jaxrv.distributions.exponential import exponential
from jaxrv.distributions.fisher_f import f
from jaxrv.distributions.gamma import chisquare, gamma, loggamma
from jaxrv.distributions.generalized_inverse_gaussian import generalized_inverse_gaussian
from jaxrv.distributions.generalized_normal import generalized_normal
from jaxrv.distributions.geometric import geometric
from jaxrv.distributions.gumbel import gumbel
from jaxrv.distributions.halfnormal import halfnormal
from jaxrv.distributions.hyperexponential import hyperexponential
from jaxrv.distributions.hypergeometric import hypergeometric
from jaxrv.distributions.integers import randint
from jaxrv.distributions.inverse_gamma import inverse_gamma
from jaxrv.distributions.laplace import laplace
from jaxrv.distributions.lkj import lkj_cholesky
from jaxrv.distributions.logistic import logistic
from jaxrv.distributions.lognormal import lognormal
from jaxrv.distributions.logseries import logseries
from jaxrv.distributions.maxwell import double_sided_maxwell, maxwell
from jaxrv.distributions.multinomial import multinomial
from jaxrv.distributions.multivariate_hypergeometric import multivariate_hypergeometric
from jaxrv.distributions.multivariate_normal import multivariate_normal
from jaxrv.distributions.multivariate_t import multivariate_t
from jaxrv.distributions.negative_binomial import negative_binomial
from jaxrv.distributions.noncentral import noncentral_chisquare, noncentral_f
from jaxrv.distributions.normal import normal
from jaxrv.distributions.orthogonal import orthogonal
from jaxrv.distributions.pareto import pareto
from jaxrv.distributions.permutation import permutation
from jaxrv.distributions.poisson import poisson
from jaxrv.distributions.polya_gamma import polya_gamma
from jaxrv.distributions.power import power
from jaxrv.distributions.rademacher import rademacher
from jaxrv.distributions.rayleigh import rayleigh
from jaxrv.distributions.relaxed_bernoulli import relaxed_bernoulli
from jaxrv.distributions.relaxed_categorical import relaxed_categorical
from jaxrv.distributions.resample import resample
from jaxrv.distributions.semicircle import semicircle
from jaxrv.distributions.sphere import sphere
from jaxrv.distributions.stable import stable
from jaxrv.distributions.student_t import t
from jaxrv.distributions.triangular import triangular
from jaxrv.distributions.truncated_normal import truncated_normal
from jaxrv.distributions.uniform import uniform
from jaxrv.distributions.vonmises import vonmises
from jaxrv.distributions.vonmises_fisher import vonmises_fisher
from jaxrv.distributions.wald import wald
from jaxrv.distributions.weibull import weibull
from jaxrv.distributions.wishart import inverse_wishart, wishart
from jaxrv.distributions.zipf import zipf
from jaxrv.engines.checkpoint import state_from_dict, state_to_dict
from jaxrv.engines.congruential import LCG
from jaxrv.engines.lcg import advance, lcg, lcg_integers
from jaxrv.engines.states import fold_in, split
from jaxrv.engines.stream import State, StateT
from jaxrv.fitting import FittedQuantile, fit_quantile, quantile_from_cdf
from jaxrv.general.blocks import RejectionInfo
from jaxrv.general.convolution import convolution
from jaxrv.general.discrete_inversion import discrete_inversion
from jaxrv.general.inversion import inversion
from jaxrv.general.mixtures import composition, compound
from jaxrv.general.ratio_of_uniforms import ratio_of_uniforms
from jaxrv.general.regions import box_rejection, uniform_on_set
from jaxrv.general.rejection import conditional, envelope_rejection, fair_coin, rejection
from jaxrv.general.transformation import transform, transformed_log_density
from jaxrv.general.truncated import truncated
from jaxrv.general.truncated_multivariate_normal import truncated_multivariate_normal
from jaxrv.general.user_functions import Sampler
from jaxrv.montecarlo.antithetic import antithetic
from jaxrv.montecarlo.estimate import Estimate
from jaxrv.montecarlo.expectation import expectation
from jaxrv.montecarlo.latin_hypercube import latin_hypercube
from jaxrv.montecarlo.score import with_score
from jaxrv.montecarlo.sobol import sobol

__version__ = "0.2.0"

__all__ = [
    "LCG",
    "AliasTable",
    "ArrayTable",
    "CutpointTable",
    "Estimate",
    "FittedQuantile",
    "OutSharding",
    "Parameter",
    "RejectionInfo",
    "Sampler",
    "ShapeLike",
    "State",
    "StateT",
    "advance",
    "alias",
    "alias_table",
    "antithetic",
    "array_lookup",
    "array_table",
    "ball",
    "bernoulli",
    "beta",
    "beta_binomial",
    "binomial",
    "bits",
    "box_rejection",
    "categorical",
    "cauchy",
    "cdf",
    "chisquare",
    "choice",
    "composition",
    "compound",
    "conditional",
    "convolution",
    "cutpoint",
    "cutpoint_table",
    "diagnostics",
    "dirichlet",
    "discrete_inversion",
    "double_sided_maxwell",
    "envelope_rejection",
    "erlang",
    "expectation",
    "exponential",
    "f",
    "fair_coin",
    "fit_quantile",
    "fold_in",
    "gamma",
    "generalized_inverse_gaussian",
    "generalized_normal",
    "geometric",
    "gumbel",
    "halfnormal",
    "hyperexponential",
    "hypergeometric",
    "inverse_gamma",
    "inverse_wishart",
    "inversion",
    "laplace",
    "latin_hypercube",
    "lcg",
    "lcg_integers",
    "lkj_cholesky",
    "log_prob",
    "loggamma",
    "logistic",
    "lognormal",
    "logseries",
    "maxwell",
    "multinomial",
    "multivariate_hypergeometric",
    "multivariate_normal",
    "multivariate_t",
    "negative_binomial",
    "noncentral_chisquare",
    "noncentral_f",
    "normal",
    "orthogonal",
    "pareto",
    "permutation",
    "poisson",
    "polya_gamma",
    "power",
    "quantile",
    "quantile_from_cdf",
    "rademacher",
    "randint",
    "ratio_of_uniforms",
    "rayleigh",
    "rejection",
    "relaxed_bernoulli",
    "relaxed_categorical",
    "resample",
    "semicircle",
    "sobol",
    "sphere",
    "split",
    "stable",
    "state_from_dict",
    "state_to_dict",
    "t",
    "transform",
    "transformed_log_density",
    "triangular",
    "truncated",
    "truncated_multivariate_normal",
    "truncated_normal",
    "uniform",
    "uniform_on_set",
    "vonmises",
    "vonmises_fisher",
    "wald",
    "weibull",
    "wishart",
    "with_score",
    "zipf",
]


def __dir__() -> list[str]:
    return __all__


# `random` is built on the names above. It is not imported lazily, because it registers a context
# with JAX, which must not happen while another thread calls JAX. It is not in `__all__`, because
# `from jaxrv import *` would then hide Python's module of that name.
from jaxrv import random as random  # noqa: E402
