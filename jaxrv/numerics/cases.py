"""Choosing between algorithms by a parameter's value, element by element."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxrv.numerics.fusion import run_if

Case: TypeAlias = Callable[[], jax.Array]


def by_case(condition: jax.Array, if_true: Case, if_false: Case) -> jax.Array:
    """`where(condition, if_true(), if_false())`, skipping a case that no element needs.

    A case may still run for elements that are not its own, so it must give them
    harmless parameters.
    """
    if condition.size == 1:
        return lax.cond(condition.reshape(()), if_true, if_false)
    return jnp.where(condition, if_needed(condition, if_true), if_needed(~condition, if_false))


def if_needed(needed: jax.Array, case: Case) -> jax.Array:
    """`case()`, or zeros if no element needs it."""
    return run_if(needed.any(), case)
