"""Building an alias table in parallel, after Hübschle-Schneider and Sanders (2022).

Lay the light entries' deficits end to end on one line, and the heavy entries'
surpluses on another of the same length. A light entry borrows from the heavy one
that lies opposite the start of its deficit. A heavy entry that so gives more than
its surplus borrows the difference from the next heavy one. Running totals and a
binary search find every pair at once, and fixed point makes the totals exact.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv.numerics import wide
from jaxrv.numerics.elementary import is_single
from jaxrv.numerics.fusion import lookup
from jaxrv.numerics.wide import Wide


@jax.jit
def pair_buckets(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each bucket's signed smaller share and its alias, as `AliasTable` holds them."""
    size = len(weights)
    index = lax.iota(np.int32, size)
    mass = _fixed_point(weights)
    capacity = _capacities(mass)
    is_light, is_heavy = wide.less(mass, capacity), wide.less(capacity, mass)
    nothing = wide.constant(0, len(mass))
    deficit = wide.where(is_light, wide.subtract(capacity, mass), nothing)
    surplus = wide.where(is_heavy, wide.subtract(mass, capacity), nothing)
    deficit_end, surplus_end = wide.cumulative_sum(deficit), wide.cumulative_sum(surplus)

    # Each entry searches the other kind's line for the first end at or past its target.
    lines = tuple(map(jnp.concatenate, zip(deficit_end, surplus_end, strict=True)))
    past_start = wide.add(wide.subtract(deficit_end, deficit), wide.constant(1, 1))
    line_start = jnp.where(is_light, size, 0).astype(np.int32)
    opposite = _search(lines, line_start, size, wide.where(is_light, past_start, surplus_end))

    overdraft = wide.subtract(tuple(lookup(limb, opposite) for limb in deficit_end), surplus_end)
    borrowed = wide.where(is_heavy, overdraft, deficit)
    later_heavy = jnp.append(jnp.where(is_heavy, index, size - 1)[1:], index[-1])
    aliases = jnp.where(is_light, opposite, lax.cummin(later_heavy, reverse=True))

    kept, borrowed, full = (
        wide.to_fraction(part, weights.dtype)
        for part in (wide.subtract(capacity, borrowed), borrowed, capacity)
    )
    shares = jnp.where(borrowed == 0, 0, jnp.where(kept <= borrowed, kept, -borrowed) / full)
    return shares, jnp.where(borrowed == 0, index, aliases)


def encoded_law(shares: jax.Array, aliases: jax.Array) -> jax.Array:
    """Each entry's probability, added up from the buckets in fixed point."""
    size = len(shares)
    own = jnp.where(shares < 0, 1 + shares, shares)
    lent = jnp.where(shares < 0, -shares, 1 - shares)
    # One entry may be the alias of millions, and a float sum of those would drift.
    order = jnp.argsort(aliases)
    sorted_aliases = aliases[order]
    running = wide.cumulative_sum(wide.resize(wide.from_fraction(lent[order] / 2, 2), 3))
    running = tuple(jnp.pad(limb, (1, 0)) for limb in running)
    edges = jnp.searchsorted(sorted_aliases, jnp.arange(size + 1))
    received = wide.subtract(
        tuple(limb[edges[1:]] for limb in running), tuple(limb[edges[:-1]] for limb in running)
    )
    return (own + wide.to_fraction(received, shares.dtype) * 2.0**33) / size


def _fixed_point(weights: jax.Array) -> Wide:
    """The weights as fractions that add up to about a quarter, which leaves headroom."""
    # XLA divides by way of the reciprocal, which for the largest floats underflows.
    weights = weights * jnp.where(weights.max() > 2.0**64, 2.0**-32, 1).astype(weights.dtype)
    weights = weights / weights.max()
    return wide.from_fraction(weights / (4 * weights.sum()), 2 if is_single(weights) else 3)


def _capacities(mass: Wide) -> Wide:
    """Bucket sizes that differ by at most one unit and add up to the total exactly."""
    size, limbs = len(mass[0]), len(mass)
    total = wide.total(mass)
    reciprocal = wide.constant((2 ** (wide.LIMB_BITS * limbs) - 1) // size, limbs)
    rough = wide.multiply(total, reciprocal, 2 * limbs)[limbs:]
    left_over = total[0] - rough[0] * np.uint32(size)
    extra = left_over // size + (lax.iota(np.uint32, size) < left_over % size)
    return wide.add(rough, (extra,))


def _search(lines: Wide, start: jax.Array, size: int, target: Wide) -> jax.Array:
    """How many of the `size` sorted values from `start` are below the target; size - 1 at most."""
    depth = (size - 1).bit_length()

    def halve(level: jax.Array, count: jax.Array) -> jax.Array:
        probe = jnp.minimum(count + (2 ** (depth - 1) >> level).astype(np.int32), size - 1)
        value = tuple(lookup(limb, start + probe - 1) for limb in lines)
        return jnp.where(wide.less(value, target), probe, count)

    count = jnp.zeros_like(start)
    return lax.fori_loop(np.int32(0), np.int32(depth), halve, count) if depth else count
