"""Gauss-Legendre quadrature."""

import functools

import numpy as np


@functools.cache
def gauss_rule(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes on (0, 1), from the far end, and their weights."""
    nodes = np.polynomial.legendre.leggauss(count)[0][::-1]
    # NumPy's own weights are some fifty roundings out.
    before, value = np.ones_like(nodes), nodes
    for k in range(2, count + 1):
        before, value = value, ((2 * k - 1) * nodes * value - (k - 1) * before) / k
    weights = (1 - nodes) * (1 + nodes) / (count * (before - nodes * value)) ** 2
    return ((1 + nodes) / 2).astype(dtype), weights.astype(dtype)
