"""Inversion of a distribution on the integers, given only its probability mass function.

Rounded masses never sum to exactly 1. So a first pass over the terms finds their sum, and a second
finds where the cumulative sum passes each uniform times that sum. Both passes take a block of terms
at a time and add in fixed point, which is exact, so they agree with each other.

The first pass stops once the sum seems complete, but not before the places at which probes have
seen mass. If they see mass below the start, the sum from there shows whether it belongs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxrv.arguments.arrays import as_array, is_concrete, is_traced
from jaxrv.arguments.checks import report
from jaxrv.arguments.domains import WEIGHTS, Domain, Dtypes, Integer
from jaxrv.arguments.dtypes import INTEGER, canonical, result_dtype
from jaxrv.arguments.explicit_x64 import honouring_dtype
from jaxrv.arguments.markers import mark_discrete
from jaxrv.arguments.parameters import Constraint, Parameter, read_parameters
from jaxrv.arguments.sentinels import mask_invalid
from jaxrv.arguments.shapes import Shape, ShapeLike, as_size
from jaxrv.arguments.sharding import OutSharding, apply_sharding, check_sharding
from jaxrv.arguments.transfers import allowing_transfers
from jaxrv.engines.stream import State, StateT, Stream, open_stream
from jaxrv.fitting.landmarks import landmarks
from jaxrv.general.dependence import tracers_affecting
from jaxrv.general.loop_cache import as_argument, cached_loop
from jaxrv.general.mass_probes import Probes, probe_masses
from jaxrv.general.user_functions import map_to_scalars, read_arguments
from jaxrv.methods.family import Family
from jaxrv.methods.method import Drawn, Request
from jaxrv.methods.weighted_index import first_exceeding, uniform_below, weighted_index
from jaxrv.numerics import wide
from jaxrv.numerics.largest import index_of_largest
from jaxrv.numerics.wide import Wide
from jaxrv.xla.jaxprs import opened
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
# A sum this close to 1 shows that no mass below the start belongs to the distribution.
_EXACT_SUM = 2e-6
# The rounding of an ordinary formula can make its sum short by less than this.
_MASS_OVER_ROUNDING = 1e-4
# A smaller mass beyond `max_terms` is ignored.
_SMALLEST_STRAY_MASS = 2.0**-40
# The share of an array's weight that may lie on integers too large for the dtype
_RARE_OVERFLOW = 1e-6


class _Default(int):
    """A default that can be told from the same number given by the caller."""


_FROM_ZERO = _Default(0)


@allowing_transfers
@honouring_dtype
def discrete_inversion(
    state: StateT,
    pmf: Callable[[jax.Array], Any] | Parameter,
    shape: ShapeLike | None = None,
    dtype: DTypeLike | None = None,
    *,
    start: Parameter = _FROM_ZERO,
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
        start: The first integer of the support. With a function it must be a scalar. If it is not
            given, and the function has masses below 0 that bring its sum to 1, they are drawn too.
        max_terms: The most terms of a function that are summed.
        out_sharding: How the result is laid out on a mesh.

    Returns:
        The next state and the samples.

    Raises:
        ValueError: In an eager call, if the function's values are negative, are NaN or do not sum
            to 1, if it has mass below `start` that belongs to that sum or an atom beyond
            `max_terms`, or if a sample lies beyond `max_terms` or the range of `dtype`. A traced
            call returns sentinels instead.

    Algorithm:
        A sample is the first `k` at which the cumulative sum of the masses exceeds one uniform. The
        whole call makes two passes over a function's masses, one to sum them and one to search.
        The first goes on past any mass that is found around the constants in the function.

    Limits:
        - The first pass reads all `max_terms` terms if the tail is heavy, or if the sum is more
          than 1e-5 short of 1.
        - The masses are divided by their sum. Once that is within 1e-5 of 1 and has stopped
          growing, further mass is found only if the function holds its position as a constant.

    References:
        Devroye (1986), where it is called inversion by sequential search.

    Example:
        >>> key = jax.random.key(0)
        >>> state, x = rv.discrete_inversion(key, lambda k: 0.5**k, 100_000, start=1)
        >>> print(f"{x.mean():.1f}")
        2.0
    """
    may_descend = start is _FROM_ZERO
    start = 0 if may_descend else start
    if not callable(pmf):
        return _FROM_WEIGHTS.draw(state, shape, dtype, "auto", out_sharding, pmf=pmf, start=start)
    shape = read_arguments(_CALLER, state, shape)
    result, real = result_dtype(_CALLER, dtype, INTEGER), canonical(float)
    values, start_shape, valid = read_parameters(
        _CALLER, {"start": start}, _DOMAINS, Dtypes(result, real)
    )
    if start_shape:
        raise ValueError(f"{_CALLER}: start must be one integer; got shape {start_shape}")
    max_terms = as_size(_CALLER, "max_terms", max_terms, 1, 2**31 - _BLOCK)
    check_sharding(out_sharding)
    options = {"shape": shape, "max_terms": max_terms, "may_descend": may_descend}
    example = np.zeros((), canonical(int))
    run = cached_loop(_draw, pmf, [example], out_sharding=out_sharding, **options)
    next_state, x, checks = run(state, as_argument(values["start"]), valid)
    checks = _Checks(*(as_array(_CALLER, "pmf", check) for check in checks))
    if is_traced(x):  # An estimator then refuses a gradient that would have to pass through x.
        traced = jax.make_jaxpr(lambda k: pmf(k))(example)
        x = mark_discrete(x, tracers_affecting(traced, opened(traced).outvars))
    return next_state, depending_on(x, _report(checks, max_terms, result))


class _Checks(NamedTuple):
    """Whether each demand is met, and the values for the messages."""

    starts_in_time: jax.Array
    is_within_reach: jax.Array
    adds_up: jax.Array
    fits_dtype: jax.Array
    total: jax.Array
    good_terms: jax.Array
    mass_below: jax.Array
    stray_mass: jax.Array


def _report(checks: _Checks, max_terms: int, dtype: np.dtype) -> list[Any]:
    """Raise for the first demand that is not met. If traced, leave them all for checkify."""
    adding_up = (
        f"pmf must be >= 0, never NaN, and add up to 1 within max_terms={max_terms} terms "
        "(k is an integer, so its products can overflow; pass a vector rather than index one)"
    )
    demands = [
        (
            checks.starts_in_time,
            "pmf has mass below start that would be lost; give a lower start, or make pmf sum to 1 "
            "from start and be 0 below it",
            {"mass_below": checks.mass_below},
        ),
        (
            checks.is_within_reach,
            f"pmf has mass further than max_terms={max_terms} from start; give a start at the "
            "first integer of the support, and a larger max_terms",
            {"mass": checks.stray_mass},
        ),
        (checks.adds_up, adding_up, {"total": checks.total, "good_terms": checks.good_terms}),
        (
            checks.fits_dtype,
            f"a sample would overflow {dtype}; use a wider or a signed dtype",
            {"good_terms": checks.good_terms},
        ),
    ]
    return [report(holds, f"{_CALLER}: {demand}", shown) for holds, demand, shown in demands]


def _draw(
    pmf: Callable[[jax.Array], Any],
    state: State,
    start: jax.Array,
    valid: Any,
    *,
    shape: Shape,
    max_terms: int,
    may_descend: bool,
    out_sharding: OutSharding,
) -> tuple[State, jax.Array, _Checks]:
    real, first = canonical(float), start.astype(canonical(int))

    def masses_at(k: jax.Array) -> jax.Array:
        return lax.stop_gradient(map_to_scalars(_CALLER, "pmf", pmf, k)).astype(real)

    def masses(descent: jax.Array, block: jax.Array) -> jax.Array:
        """One block of the terms from `descent` below the start, with zeros from `max_terms` on."""
        offset = block * _BLOCK + lax.iota(np.int32, _BLOCK)
        mass = masses_at(first + (offset - descent).astype(first.dtype))
        return jnp.where(offset < max_terms, mass, 0)

    next_state, stream = open_stream(state, shape, real, slots=1)
    probes = probe_masses(masses_at, landmarks(pmf, first), first, max_terms)
    own, lower = _sum_from_both_starts(masses, probes, -(-max_terms // _BLOCK))
    # The sum that is clearly nearer to 1 is the right one. If neither is, they must hardly differ.
    own_error, lower_error = jnp.abs(own.value - 1), jnp.abs(lower.value - 1)
    mass_below = lower.value - own.value
    descends = may_descend & lower.is_valid & (2 * lower_error < own_error)
    if may_descend:
        lacks_mass = (64 * own_error > lower_error) & (mass_below > _NEGLIGIBLE_MASS)
    else:  # A given start has the benefit of the doubt, since a truncated law's sum is rounded too.
        lacks_mass = (16 * lower_error < own_error) & (mass_below > _MASS_OVER_ROUNDING)
    starts_in_time = descends | ~(lower.is_valid & lacks_mass)
    summed = jax.tree.map(functools.partial(jnp.where, descends), lower, own)
    descent = jnp.where(descends, probes.below, 0)
    is_short = summed.value < 1 - _EXACT_SUM
    stray = jnp.maximum(probes.mass_above, jnp.where(is_short, probes.mass_below, 0))
    is_within_reach = stray <= jnp.maximum(summed.largest_beyond, _SMALLEST_STRAY_MASS)

    offset = _search_masses(functools.partial(masses, descent), summed, stream)
    is_found = summed.is_valid & (offset >= 0) & (True if valid is None else valid)
    x, fits = _shifted(start, offset - descent)
    is_drawn = starts_in_time & is_within_reach & is_found & fits
    verdicts = starts_in_time, is_within_reach, summed.is_valid & is_found.all(), fits.all()
    checks = _Checks(*verdicts, summed.value, summed.good_terms, mass_below, stray)
    return next_state, apply_sharding(mask_invalid(is_drawn, x), out_sharding), checks


class _MassSum(NamedTuple):
    """The result of the first pass."""

    scale: Wide  # what the uniforms are multiplied by, in fixed point
    terms: jax.Array  # how many terms the second pass may search: 0 if the masses are invalid
    value: jax.Array  # the sum, as a float
    good_terms: jax.Array  # how many terms were read before any that is not a probability
    is_valid: jax.Array
    largest_beyond: jax.Array  # a bound on each term after `max_terms`, if the tail goes on falling


class _SumCarry(NamedTuple):
    """The carry of the first pass. A doubling is the blocks from one power of two to the next."""

    blocks: jax.Array  # how many have been added
    sum: Wide
    halfway: Wide  # the sum before the latest doubling
    quarter: Wide  # the sum before the doubling that preceded it
    terms: jax.Array  # how many were read before any that is not a probability
    is_done: jax.Array


def _sum_from_both_starts(
    masses: Callable[[jax.Array, jax.Array], jax.Array], probes: Probes, blocks: int
) -> tuple[_MassSum, _MassSum]:
    """The first pass from the start, and from below it. That one is invalid unless it is needed."""

    def one_pass(is_needed: jax.Array, descent: jax.Array) -> tuple[jax.Array, _MassSum]:
        reach = (
            x + jnp.minimum(descent, blocks * _BLOCK - x) for x in (probes.named, probes.possible)
        )
        summed = _sum_masses(functools.partial(masses, descent), blocks, is_needed, *reach)
        excess = summed.value - 1
        may_lack_mass = (jnp.abs(excess) > _EXACT_SUM) & (excess < _SUM_TOLERANCE)
        return may_lack_mass & (probes.below > 0), summed

    descents = probes.below * np.arange(2, dtype=np.int32)
    _, both = lax.scan(one_pass, full_varying((), np.True_, probes), descents)
    own, lower = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
    return own, lower


def _sum_masses(
    masses: Callable[[jax.Array], jax.Array],
    blocks: int,
    is_needed: jax.Array,
    named: jax.Array,
    possible: jax.Array,
) -> _MassSum:
    """The first pass, over at most `blocks` blocks.

    It stops early when a term is not a probability, when the sum is too large, or when the sum is
    close to 1 and a whole doubling has added nothing to it. For that it must have read the `named`
    term, and the `possible` one too if the sum is over 1, since such rounding can hide other mass.
    """
    first = masses(jnp.int32(0))

    def as_float(x: Wide) -> jax.Array:
        # Three limbs are read as a fraction of 2^96, and a mass of 1 is 2^63.
        return wide.to_fraction(x, first.dtype) * 2.0**33

    def add_block(carry: _SumCarry) -> _SumCarry:
        mass = masses(carry.blocks)
        is_bad = ~((mass >= 0) & (mass <= 1 + _SUM_TOLERANCE))
        good = jnp.where(is_bad.any(), index_of_largest(is_bad, 0), _BLOCK)
        new_sum = wide.add(carry.sum, wide.total(_to_fixed_point(mass, good)))
        ends_doubling = carry.blocks & (carry.blocks + 1) == 0
        starts_doubling = carry.blocks & (carry.blocks - 1) == 0
        halfway = wide.where(starts_doubling, carry.sum, carry.halfway)
        quarter = wide.where(starts_doubling, carry.halfway, carry.quarter)
        has_stalled = ends_doubling & ~wide.less(halfway, new_sum)
        reach = jnp.where(as_float(new_sum) > 1 + _NEGLIGIBLE_MASS, possible, named)
        has_converged = has_stalled & (as_float(new_sum) > 1 - _NEGLIGIBLE_MASS)
        has_converged &= carry.terms + good > reach
        is_done = has_converged | is_bad.any() | (as_float(new_sum) > 1 + _SUM_TOLERANCE)
        return _SumCarry(carry.blocks + 1, new_sum, halfway, quarter, carry.terms + good, is_done)

    zero = wide.constant(0, 3)
    start = _SumCarry(np.int32(0), zero, zero, zero, np.int32(0), ~is_needed)  # type: ignore[arg-type]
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
    # Where the formula has overflowed, what it gives further out means nothing.
    beyond = jnp.where(met_bad_term | ~is_valid, np.inf, last_doubling)
    return _MassSum(scale, jnp.where(is_valid, end.terms, 0), found, end.terms, is_valid, beyond)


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


def _room(start: Any) -> Any:
    """How many integers above `start` its dtype holds, as an unsigned integer."""
    unsigned = np.dtype(f"u{max(start.dtype.itemsize, 4)}")
    with np.errstate(over="ignore"):
        return unsigned.type(np.iinfo(start.dtype).max) - start.astype(unsigned)


def _shifted(start: jax.Array, offset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`start + offset` in the dtype of `start`, or its largest value, and whether the sum fits.

    The offset may be negative only if `start` is 0.
    """
    room = _room(start)
    steps = offset.astype(room.dtype)
    lowest = max(np.iinfo(start.dtype).min, np.iinfo(offset.dtype).min)
    x = start.astype(room.dtype) + jnp.where(offset < 0, steps, jnp.minimum(steps, room))
    return x.astype(start.dtype), jnp.where(offset < 0, offset > lowest, steps <= room)


def _weights_fit(pmf: Any, start: Any) -> Any:
    """Whether hardly any weight lies on integers that are too large for the dtype of `start`."""
    room = _room(start)
    if is_concrete(room) and isinstance(pmf.shape[-1], int) and np.all(room >= pmf.shape[-1] - 1):
        return np.True_
    xp: Any = np if is_concrete(pmf) and is_concrete(room) else jnp
    with jax.numpy_rank_promotion("allow"):
        is_beyond = xp.arange(pmf.shape[-1], dtype=room.dtype) > room[..., None]
        return xp.where(is_beyond, pmf, 0).sum(axis=-1) <= _RARE_OVERFLOW * pmf.sum(axis=-1)


def _invert_weights(state: State, request: Request, pmf: jax.Array, start: jax.Array) -> Drawn:
    """The method for a `pmf` that is a vector of weights."""
    state, stream = open_stream(state, request.shape, request.working, slots=1)
    return state, _shifted(start, weighted_index(stream, pmf))[0]


_DOMAINS: dict[str, Domain] = {"pmf": WEIGHTS, "start": Integer()}
_FROM_WEIGHTS = Family(
    discrete_inversion,
    INTEGER,
    parameters=_DOMAINS,
    constraint=Constraint(
        "the weights must lie on integers that the dtype holds, or the samples would overflow; "
        "use a wider dtype",
        ("pmf", "start"),
        _weights_fit,
        needs_placeholders=False,
    ),
    methods={"inversion": _invert_weights},
)
