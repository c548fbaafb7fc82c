"""Quantile functions made from a user's log density or distribution function."""

from jaxrv.fitting.from_cdf import quantile_from_cdf
from jaxrv.fitting.from_density import fit_quantile
from jaxrv.fitting.table import FittedQuantile

__all__ = ["FittedQuantile", "fit_quantile", "quantile_from_cdf"]
