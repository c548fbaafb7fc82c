"""Linear algebra on batches of matrices. The factorisations cannot hang, and have no derivative.

On CPU, jaxlib divides a large batch among the threads of XLA's pool, and blocks until they are
done. The LAPACK call may itself be running on a thread of that pool. When as many such calls run
at once as the pool has threads, none is left to do the work, and the program hangs. jaxlib does
not divide a batch of one matrix or of little work, so LAPACK is given only such batches.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxrv.xla.sizes import is_known_in
from jaxrv.xla.strategy import by_platform

# The largest sum of d^3 over the d x d matrices of one LAPACK call. jaxlib divides a batch from
# 200,000 operations on, and counts a small multiple of d^3 for each matrix.
_MOST_WORK = 4096
# A long batch of small matrices is factorised faster without LAPACK.
_SMALL_MATRIX, _SHORT_BATCH = range(13), range(65)


def product(*matrices: jax.Array) -> jax.Array:
    """The matrix product, in full precision on every device."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), matrices)


def diagonal(matrices: jax.Array) -> jax.Array:
    """Each matrix's diagonal."""
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def sum_by_product(x: jax.Array) -> jax.Array:
    """The sum along the last axis, as a matrix product.

    On CPU, each reduction in a program costs every call a few microseconds, even one in a branch
    that is not taken. A product costs nothing until it runs.

    Workaround `idle_reduction`, needed by jax 0.10.2 and 0.12.1.
    """
    x = x.astype(jnp.float32) if x.dtype == bool else x
    # A column of ones and one of zeros. XLA would turn a product with one column into a reduction.
    weights = 1 - lax.broadcasted_iota(x.dtype, (x.shape[-1], 2), 1)
    return product(x, weights)[..., 0]


def any_by_product(flags: jax.Array) -> jax.Array:
    """Whether any flag along the last axis is true, without a reduction."""
    return sum_by_product(flags) > 0


def flat(matrices: Any) -> Any:
    """Each matrix's entries along one axis."""
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)


def _in_safe_batches(
    function: Callable[..., Any], for_small: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """`function`, called on CPU with only as many matrices at a time as cannot hang.

    Its operands share their batch axes, and the axes of any enclosing `vmap` join those.
    `for_small` replaces it for a long batch of small matrices.

    Workaround `lapack_deadlock`, needed by jax 0.10.2.
    """

    def on_cpu(*matrices: jax.Array) -> Any:
        batch = matrices[0].shape[:-2]
        count, size = math.prod(batch), max(matrices[0].shape[-2:])
        at_once = max(_MOST_WORK // size**3, 1) if isinstance(size, int) else 1
        if for_small and is_known_in(size, _SMALL_MATRIX) and not is_known_in(count, _SHORT_BATCH):
            return for_small(*matrices)
        if is_known_in(count, range(at_once + 1)):
            return function(*matrices)
        results = lax.map(
            lambda group: function(*group),
            [x.reshape(count, *x.shape[-2:]) for x in matrices],
            batch_size=at_once if isinstance(count, int) else None,
        )
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)

    @custom_vmap
    def call(*matrices: jax.Array) -> Any:
        # XLA cannot partition the loop, but without it several CPU devices can hang too.
        return by_platform(on_cpu, function, *matrices)

    @call.def_vmap
    def with_one_more_axis(size: int, is_mapped: Any, *matrices: jax.Array) -> tuple[Any, Any]:
        axes = tuple(0 if mapped else None for mapped in is_mapped)
        results = call(*jax.vmap(lambda *example: example, axes)(*matrices))
        return results, jax.tree.map(lambda _: True, results)

    return lambda *matrices: call(*lax.stop_gradient(matrices))


def _cholesky_by_columns(matrices: jax.Array) -> jax.Array:
    """Cholesky factors, one column at a time, with the batch axes last so that they vectorise.

    Workaround `small_cholesky`, needed by jax 0.10.2 and 0.12.1.
    """
    entries = jnp.moveaxis(matrices, (-2, -1), (0, 1))
    rows = lax.broadcasted_iota(jnp.int32, entries.shape[1:], 0)
    columns: list[jax.Array] = []
    for j in range(len(entries)):
        rest = entries[j]
        for column in columns:
            rest -= column * column[j : j + 1]
        columns.append(jnp.where(rows >= j, rest / jnp.sqrt(rest[j : j + 1]), 0))
    return jnp.moveaxis(jnp.stack(columns), (0, 1), (-1, -2))


# The lower factor of a symmetric matrix. Its diagonal has a NaN unless that is positive definite.
cholesky = _in_safe_batches(
    functools.partial(lax.linalg.cholesky, symmetrize_input=False), _cholesky_by_columns
)
# The eigenvectors of a symmetric matrix, and its eigenvalues in increasing order
eigh = _in_safe_batches(functools.partial(lax.linalg.eigh, symmetrize_input=False))
svd = _in_safe_batches(functools.partial(lax.linalg.svd, full_matrices=False))
qr = _in_safe_batches(functools.partial(lax.linalg.qr, full_matrices=False))

_solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
solve_lower = _in_safe_batches(_solve)
solve_lower_transposed = _in_safe_batches(functools.partial(_solve, transpose_a=True))
