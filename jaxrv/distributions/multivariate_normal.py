"""The multivariate normal law."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrv.arguments.domains import (
    FINITE,
    Real,
)
from jaxrv.arguments.dtypes import REAL, canonical
from jaxrv.arguments.markers import mark
from jaxrv.arguments.parameters import (
    Parameter,
    as_array,
    is_concrete,
    report,
)
from jaxrv.arguments.shapes import ShapeLike
from jaxrv.distributions.normal import open_normals
from jaxrv.engines.stream import State, StateT
from jaxrv.methods.sampler import Drawn, Method, OutSharding, Request, Sampler
from jaxrv.numerics.cases import by_case


def multivariate_normal(
    state: StateT,
    mean: Parameter,
    cov: Parameter,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    method: str = "auto",
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """Normal vectors with this `mean` and positive semi-definite `cov`. Both may be batches.

    Method "cholesky" is the quicker, and needs `cov` to be positive definite. "eigh" takes
    the symmetric root of the correlations, and accepts a singular `cov`. "hybrid" uses that
    just where the Cholesky factor fails.

    >>> state, x = rv.multivariate_normal(jax.random.key(0), [0, 5], [[1, 1], [1, 1]], (1000,))
    >>> bool(jnp.allclose(x[:, 1] - x[:, 0], 5))
    True
    """
    mean, cov = (as_array(_NAME, name, x) for name, x in (("mean", mean), ("cov", cov)))
    if mean.ndim == 0 or cov.shape[-2:] != mean.shape[-1:] * 2:
        raise ValueError(
            f"{_NAME}: mean must have shape (..., d) and cov (..., d, d); "
            f"got {mean.shape} and {cov.shape}"
        )
    if is_concrete(cov) and cov.size:
        _check(cov.astype(np.float64), needs_definite=method == "cholesky")
    entries = cov.reshape(*cov.shape[:-2], mean.shape[-1] ** 2)
    return _MULTIVARIATE_NORMAL(state, shape, dtype, method, out_sharding, mean=mean, cov=entries)


_NAME = "multivariate_normal"
_DEMAND = f"{_NAME}: cov must be symmetric and positive semi-definite"
_DEFINITE = (
    f'{_NAME}: cov must be positive definite for method="cholesky" ("eigh" takes a singular one)'
)
# A correlation may be this far off, as after a few float32 products. An eigenvalue adds them up.
_SLACK = 2.0**-18


def _correlations(cov: Any) -> tuple[Any, Any]:
    """They are as accurate for the smallest variance as for the largest. Also the deviations."""
    xp: Any = np if is_concrete(cov) else jnp
    variances = xp.diagonal(cov, axis1=-2, axis2=-1)
    units = xp.sqrt(xp.where(variances == 0, 1, abs(variances)))
    return cov / units[..., :, None] / units[..., None, :], xp.where(variances == 0, 0, units)


def _is_symmetric(correlations: Any) -> Any:
    return (abs(correlations - correlations.mT) <= 16 * _SLACK).all(axis=(-2, -1))


def _check(cov: np.ndarray, needs_definite: bool) -> None:
    report(np.isfinite(cov).all(), f"{_NAME}: cov must be finite", {"cov": cov})
    correlations, _ = _correlations(cov)
    report(_is_symmetric(correlations), _DEMAND, {"cov": cov})
    least = np.linalg.eigvalsh(correlations).min()
    shown = {"least_eigenvalue_of_correlations": least}
    report(least >= -_SLACK * cov.shape[-1], _DEMAND, shown)
    if needs_definite:
        report(least > np.finfo(canonical(float)).eps, _DEFINITE, shown)


def _eigh(correlations: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(correlations))
    size = values.shape[-1]
    # The root of an eigenvalue that is only rounding would be far more than rounding.
    noise = 4 * np.finfo(values.dtype).eps * values[..., -1:]
    roots = jnp.sqrt(jnp.where(values > noise, values, 0))
    root = _with_derivative(
        _product(vectors * roots[..., None, :], vectors.mT), correlations, roots, vectors
    )
    return mark(values[..., :1, None] >= -_SLACK * size, root)


@jax.custom_jvp
def _with_derivative(root: jax.Array, square: jax.Array, roots: Any, vectors: Any) -> jax.Array:
    """The root, whose derivative, unlike the eigenvectors', is finite at equal eigenvalues."""
    return root


@_with_derivative.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    _, _, roots, vectors = primals
    sums = roots[..., :, None] + roots[..., None, :]
    change = _product(vectors.mT, (tangents[1] + tangents[1].mT) / 2, vectors)
    change *= jnp.where(sums > 0, 1 / sums, 0)
    return _with_derivative(*primals), _product(vectors, change, vectors.mT)


def _product(*matrices: jax.Array) -> jax.Array:
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), matrices)


def _hybrid(correlations: jax.Array) -> jax.Array:
    trial = jnp.diagonal(jnp.linalg.cholesky(lax.stop_gradient(correlations)), axis1=-2, axis2=-1)
    # A pivot near rounding is a singular matrix that got through.
    is_definite = (trial**2 > 64 * np.finfo(trial.dtype).eps).all(axis=-1)[..., None, None]
    identity = jnp.broadcast_to(jnp.eye(trial.shape[-1], dtype=trial.dtype), correlations.shape)
    return by_case(
        is_definite,
        lambda: jnp.linalg.cholesky(jnp.where(is_definite, correlations, identity)),
        lambda: _eigh(correlations),
    )


def _by(factorise: Callable[[jax.Array], jax.Array], demand: str = _DEMAND) -> Method:
    def method(state: State, request: Request, mean: jax.Array, cov: jax.Array) -> Drawn:
        size = mean.shape[-1]
        correlations, deviations = _correlations(cov.reshape(*cov.shape[:-1], size, size))
        factor = factorise(correlations)
        valid = _is_symmetric(correlations) & ~jnp.isnan(factor).any(axis=(-2, -1))
        if valid.size:
            report(valid, demand, {"cov": cov.reshape(-1, size, size)[valid.argmin()]})
        state, z = open_normals(state, request, size)
        x = mean + deviations * jnp.einsum("...ij,...j->...i", factor, z, precision="highest")
        return state, mark(valid[..., None], x)

    return method


_VECTOR = Real("finite", lambda x: FINITE.contains(x).all(axis=-1), 0.0, is_vector=True)
_MULTIVARIATE_NORMAL = Sampler(
    _NAME,
    REAL,
    {"mean": _VECTOR, "cov": _VECTOR},
    {"hybrid": _by(_hybrid), "cholesky": _by(jnp.linalg.cholesky, _DEFINITE), "eigh": _by(_eigh)},
)
