"""Inversion of a distribution on the integers, given only its probability mass function.

Rounded masses never sum to exactly 1. So a first pass over the terms finds their sum, and a second
finds where the cumulative sum passes each uniform times that sum. Both passes take a block of terms
at a time and add in fixed point, which is exact, so they agree with each other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrv.arguments.arrays import as_array
from jaxrv.arguments.checks import report
from jaxrv.arguments.domains import WEIGHTS, Domain, Dtypes, Integer
from jaxrv.arguments.dtypes import INTEGER, canonical, result_dtype
from jaxrv.arguments.explicit_x64 import honouring_dtype
from jaxrv.arguments.parameters import Parameter, read_parameters
from jaxrv.arguments.sentinels import mask_invalid
from jaxrv.arguments.shapes import Shape, ShapeLike, as_size
from jaxrv.arguments.sharding import OutSharding, apply_sharding, check_sharding
from jaxrv.arguments.transfers import allowing_transfers
from jaxrv.engines.stream import State, StateT, Stream, open_stream
from jaxrv.general.loop_cache import as_argument, cached_loop
from jaxrv.general.user_functions import map_to_scalars, read_arguments
from jaxrv.methods.family import Family
from jaxrv.methods.method import Drawn, Request
from jaxrv.methods.weighted_index import first_exceeding, uniform_below, weighted_index
from jaxrv.numerics import wide
from jaxrv.numerics.wide import Wide
from jaxrv.xla.loops import while_any
from jaxrv.xla.varying import depending_on, full_varying

_CALLER = "discrete_inversion"
_BLOCK = 1024
# How far the sum may be from 1. A float32 mass computed from log-gamma functions can be 1% off.
_SUM_TOLERANCE = 0.01
# A sum that has stopped growing within this distance of 1 is taken to be complete.
_NEGLIGIBLE_MASS = 1e-5
# A mass of 1 in fixed point. Any valid sum is below 2, and so fits in two limbs. The first pass has
# a third limb so that an invalid sum cannot wrap around.
_ONE = 2**63


@allowing_transfers
@honouring_dtype
def discrete_inversion(
    state: StateT,
    pmf: Callable[[jax.Array], Any] | Parameter,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    start: Parameter = 0,
    max_terms: int = 2**24,
    out_sharding: OutSharding = None,
) -> tuple[StateT, jax.Array]:
    """Draw integers from a probability mass function, by inversion.

    The samples have `P(X = k) = pmf(k)` for `k = start, start + 1, ...`, and the support may be
    infinite.

    Args:
        state: A JAX key or an LCG.
        pmf: A function from one integer to its probability, whose values sum to 1 within 1%. Or an
            array of weights for `start, start + 1, ...` along its last axis, with any sum > 0.
        shape: The result's shape. By default, one sample, or one per row of weights.
        dtype: An integer dtype.
        start: The first integer of the support. With a function it must be a scalar.
        max_terms: The most terms of a function that are summed.
        out_sharding: How the result is laid out on a mesh.

    Returns:
        The next state and the samples. A sample too large for `dtype` becomes its largest value.

    Raises:
        ValueError: In an eager call, if the function's values are negative, are NaN or do not sum
            to 1, or a sample lies beyond `max_terms`. A traced call returns sentinels instead.

    Algorithm:
        A sample is the first `k` at which the cumulative sum of the masses exceeds one uniform. The
        whole call makes two passes over a function's masses, one to sum them and one to search.

    Limits:
        - The first pass reads all `max_terms` terms if the tail is heavy, or if the sum is more
          than 1e-5 short of 1.
        - `k` is an integer array, so a product such as `k * (k + 1)` can overflow.
        - JAX clamps an index that is out of range, so pass an array of weights itself and not a
          function that indexes it.

    References:
        Devroye (1986), where it is called inversion by sequential search.

    Example:
        >>> key = jax.random.key(0)
        >>> state, x = rv.discrete_inversion(key, lambda k: 0.5**k, 100_000, start=1)
        >>> print(f"{x.mean():.1f}")
        2.0
    """
    if not callable(pmf):
        return _FROM_WEIGHTS.draw(state, shape, dtype, "auto", out_sharding, pmf=pmf, start=start)
    shape = read_arguments(_CALLER, state, shape)
    result, real = result_dtype(_CALLER, dtype, INTEGER), canonical(float)
    values, start_shape, valid = read_parameters(
        _CALLER, {"start": start}, _DOMAINS, Dtypes(result, real)
    )
    if start_shape:
        raise ValueError(f"{_CALLER}: start must be one integer; got shape {start_shape}")
    blocks = -(-as_size(_CALLER, "max_terms", max_terms, 1, 2**31 - _BLOCK) // _BLOCK)
    check_sharding(out_sharding)
    first = as_argument(values["start"])

    def masses(block: jax.Array) -> jax.Array:
        """The masses in one block of terms, with zeros from `max_terms` on."""
        offset = block * _BLOCK + lax.iota(np.int32, _BLOCK)
        k = first.astype(canonical(int)) + offset.astype(canonical(int))
        mass = lax.stop_gradient(map_to_scalars(_CALLER, "pmf", pmf, k)).astype(real)
        return jnp.where(offset < max_terms, mass, 0)

    options = {"shape": shape, "blocks": blocks, "out_sharding": out_sharding}
    run = cached_loop(_draw, masses, [np.int32(0)], **options)
    next_state, x, *checks = run(state, first, valid)
    is_valid, found, terms = (as_array(_CALLER, "pmf", check) for check in checks)
    demand = (
        f"pmf must be >= 0, never NaN, and add up to 1 within max_terms={max_terms} terms "
        "(k is an integer, so its products can overflow; pass a vector rather than index one)"
    )
    checked = report(is_valid, f"{_CALLER}: {demand}", {"total": found, "good_terms": terms})
    return next_state, depending_on(x, checked)


def _draw(
    masses: Callable[[jax.Array], jax.Array],
    state: State,
    start: jax.Array,
    valid: Any,
    *,
    shape: Shape,
    blocks: int,
    out_sharding: OutSharding,
) -> Any:
    """The next state, the samples, whether they are valid, and two values to report if not."""
    next_state, stream = open_stream(state, shape, canonical(float), slots=1)
    summed = _sum_masses(masses, blocks)
    offset = _search_masses(masses, summed, stream)
    is_found = summed.is_valid & (offset >= 0) & (True if valid is None else valid)
    x = apply_sharding(mask_invalid(is_found, _saturating_add(start, offset)), out_sharding)
    return next_state, x, summed.is_valid & is_found.all(), summed.value, summed.good_terms


class _MassSum(NamedTuple):
    """The result of the first pass."""

    scale: Wide  # what the uniforms are multiplied by, in fixed point
    terms: jax.Array  # how many terms the second pass may search: 0 if the masses are invalid
    value: jax.Array  # the sum, as a float
    good_terms: jax.Array  # how many terms were read before any that is not a probability
    is_valid: jax.Array


class _SumCarry(NamedTuple):
    """The carry of the first pass. A doubling is the blocks from one power of two to the next."""

    blocks: jax.Array  # how many have been added
    sum: Wide
    halfway: Wide  # the sum before the latest doubling
    quarter: Wide  # the sum before the doubling that preceded it
    terms: jax.Array  # how many were read before any that is not a probability
    is_done: jax.Array


def _sum_masses(masses: Callable[[jax.Array], jax.Array], blocks: int) -> _MassSum:
    """The first pass, over at most `blocks` blocks.

    It stops early when the sum is close to 1 and a whole doubling has added nothing to it, when a
    term is not a probability, or when the sum is too large.
    """
    first = masses(jnp.int32(0))

    def as_float(x: Wide) -> jax.Array:
        # Three limbs are read as a fraction of 2^96, and a mass of 1 is 2^63.
        return wide.to_fraction(x, first.dtype) * 2.0**33

    def add_block(carry: _SumCarry) -> _SumCarry:
        mass = masses(carry.blocks)
        is_bad = ~((mass >= 0) & (mass <= 1 + _SUM_TOLERANCE))
        good = jnp.where(is_bad.any(), lax.argmax(is_bad, 0, np.int32), _BLOCK)
        new_sum = wide.add(carry.sum, wide.total(_to_fixed_point(mass, good)))
        ends_doubling = carry.blocks & (carry.blocks + 1) == 0
        starts_doubling = carry.blocks & (carry.blocks - 1) == 0
        halfway = wide.where(starts_doubling, carry.sum, carry.halfway)
        quarter = wide.where(starts_doubling, carry.halfway, carry.quarter)
        has_stalled = ends_doubling & ~wide.less(halfway, new_sum)
        has_converged = has_stalled & (as_float(new_sum) > 1 - _NEGLIGIBLE_MASS)
        is_done = has_converged | is_bad.any() | (as_float(new_sum) > 1 + _SUM_TOLERANCE)
        return _SumCarry(carry.blocks + 1, new_sum, halfway, quarter, carry.terms + good, is_done)

    zero = wide.constant(0, 3)
    start = _SumCarry(np.int32(0), zero, zero, zero, np.int32(0), False)  # type: ignore[arg-type]
    start = jax.tree.map(lambda value: full_varying((), value, first), start)
    end = while_any(lambda carry: ~carry.is_done & (carry.blocks < blocks), add_block, start)
    found, last_doubling = as_float(end.sum), as_float(wide.subtract(end.sum, end.halfway))
    is_growing = (end.blocks > 1) & (last_doubling > np.finfo(first.dtype).eps)
    # A formula may overflow to NaN or inf far out in its tail. That is harmless only if the sum
    # was already complete.
    met_bad_term = end.terms < end.blocks * _BLOCK
    is_complete = jnp.where(
        met_bad_term, (found > 1 - _NEGLIGIBLE_MASS) & ~is_growing, found > 1 - _SUM_TOLERANCE
    )
    # Constant terms make each doubling add twice as much as the one before. They arise when `pmf`
    # indexes past the end of an array, since JAX clamps the index.
    doubling_before = as_float(wide.subtract(end.halfway, end.quarter))
    diverges = ~end.is_done & is_growing & (last_doubling > 1.9 * doubling_before)
    diverges &= last_doubling < 2.1 * doubling_before
    is_valid = (found <= 1 + _SUM_TOLERANCE) & is_complete & ~diverges
    # A heavy tail that continues past `max_terms` keeps its probability: the sum is not
    # renormalised, and a uniform that falls in the tail is reported as a failure.
    is_truncated = ~end.is_done & (last_doubling > np.finfo(first.dtype).eps) & (found < 1)
    scale = wide.where(is_truncated, wide.constant(_ONE, 3), end.sum)
    return _MassSum(scale, jnp.where(is_valid, end.terms, 0), found, end.terms, is_valid)


def _search_masses(
    masses: Callable[[jax.Array], jax.Array], summed: _MassSum, stream: Stream
) -> jax.Array:
    """The second pass. It returns each sample's offset from `start`, or -1 if there is none.

    Blocks that hold no sample are skipped without any work per element.
    """
    target = uniform_below(summed.scale[:2], stream)

    def terms_of(block: jax.Array) -> Wide:
        return _to_fixed_point(masses(block), summed.terms - block * _BLOCK)[:2]

    def has_terms(block: jax.Array) -> jax.Array:
        return block * _BLOCK < summed.terms

    def visit(carry: Any) -> Any:
        block, before, offset = carry  # `before` is the sum of the earlier blocks.
        # The lowest pending target, rounded down to its top limb. The rounding is safe, because it
        # can only end the skipping early.
        lowest = (np.uint32(0), jnp.min(target[1], initial=~np.uint32(0), where=offset < 0))

        def skip(carry: Any) -> Any:
            block, _, after = carry
            return block + 1, after, wide.add(after, wide.total(terms_of(block + 1)))

        block, before, after = while_any(
            lambda carry: has_terms(carry[0] + 1) & ~wide.less(lowest, carry[2]),
            skip,
            (block, before, wide.add(before, wide.total(terms_of(block)))),
        )
        cumulative = wide.add(wide.cumulative_sum(terms_of(block)), before)
        last = _BLOCK - 1
        within = first_exceeding(cumulative, target, np.int32(0), last, last.bit_length())
        is_here = (offset < 0) & wide.less(target, after)
        return block + 1, after, jnp.where(is_here, block * _BLOCK + within, offset)

    start = jax.tree.map(
        lambda value: full_varying((), value, target), (np.int32(0), wide.constant(0, 2))
    )
    pending = full_varying(stream.shape, np.int32(-1), target)
    return while_any(
        lambda carry: has_terms(carry[0]) & (carry[2] < 0).any(), visit, (*start, pending)
    )[2]


def _to_fixed_point(mass: jax.Array, count: jax.Array) -> Wide:
    """A block's first `count` masses in three limbs, followed by zeros."""
    kept = jnp.where(lax.iota(np.int32, _BLOCK) < count, mass, 0)
    return *wide.from_fraction(kept / 2, 2), jnp.zeros_like(kept, np.uint32)


def _saturating_add(start: jax.Array, offset: jax.Array) -> jax.Array:
    """`start + offset` in the dtype of `start`, or that dtype's largest value."""
    unsigned = np.dtype(f"u{max(start.dtype.itemsize, 4)}")
    room = unsigned.type(np.iinfo(start.dtype).max) - start.astype(unsigned)
    return (start.astype(unsigned) + jnp.minimum(offset.astype(unsigned), room)).astype(start.dtype)


def _invert_weights(state: State, request: Request, pmf: jax.Array, start: jax.Array) -> Drawn:
    """The method for a `pmf` that is a vector of weights."""
    state, stream = open_stream(state, request.shape, request.working, slots=1)
    return state, _saturating_add(start, weighted_index(stream, pmf))


_DOMAINS: dict[str, Domain] = {"pmf": WEIGHTS, "start": Integer()}
_FROM_WEIGHTS = Family(
    discrete_inversion,
    INTEGER,
    parameters=_DOMAINS,
    methods={"inversion": _invert_weights},
)
