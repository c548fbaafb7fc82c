"""Which parts of a sample `log_prob` gives the density of. Those are held fixed.

A part that kept its own derivative as well as its score would be counted twice. `log_prob` reads a
continuous part for one of two reasons: it is a parameter of a discrete part's mass, or its own
density is included. It can be the first only if the discrete part was drawn after it, and from it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxrv.montecarlo.provenance import Labels


class Part(NamedTuple):
    """One leaf of a sample."""

    draws: Labels  # the draws that it is computed from
    is_read: bool  # whether `log_prob` reads it


def hold_fixed(samples: Any, parts: tuple[Part, ...]) -> Any:
    """The samples, with no derivative in the parts whose density `log_prob` holds."""
    leaves, structure = jax.tree.flatten(samples)
    if isinstance(samples, jax.Array):
        return lax.stop_gradient(samples)
    floats = [i for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.inexact)]
    for i, x in zip(floats, _held(parts, tuple(floats), [leaves[i] for i in floats]), strict=True):
        leaves[i] = x
    return jax.tree.unflatten(structure, leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _held(parts: tuple[Part, ...], floats: tuple[int, ...], leaves: list[Any]) -> list[Any]:
    return leaves


@functools.partial(_held.defjvp, symbolic_zeros=True)
def _held_jvp(parts: tuple[Part, ...], floats: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    """The choice is made here, since a float that holds a count is known by having no tangent."""
    pairs = list(zip(floats, tangents[0], strict=True))
    moving = {i for i, tangent in pairs if not isinstance(tangent, SymbolicZero)}
    discrete = [i for i, part in enumerate(parts) if part.is_read and i not in moving]
    read = {i for i in moving if parts[i].is_read}
    fixed = {i for i in read if not any(parts[i].draws <= parts[j].draws for j in discrete)}
    # A float from the same draws may be continuous too, and merely lack this parameter.
    is_unclear = any(
        parts[i].draws == parts[j].draws for i in read for j in discrete if j in floats
    )
    if is_unclear or any(parts[i].draws & parts[j].draws for i in fixed for j in moving - fixed):
        raise TypeError(
            "expectation: cannot tell which parts of the sample log_prob gives the density of, "
            "since they come from the same draws, so the gradient could be biased. Apply "
            "jax.lax.stop_gradient in the sampler to every part whose density it includes, and "
            "give the discrete parts an integer or bool dtype."
        )
    results = _held(parts, floats, *primals)
    return (
        [lax.stop_gradient(x) if i in fixed else x for i, x in zip(floats, results, strict=True)],
        [SymbolicZero(jax.typeof(t).to_tangent_aval()) if i in fixed else t for i, t in pairs],
    )
