"""`CountLaw`, a discrete law with slopes at the ends of its parameters' ranges, or exact tails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.methods.law import Law
from jaxrv.methods.law_values import log_prob_at, tail_at
from jaxrv.numerics.counts import Count


class Edge(NamedTuple):
    """How the mass leaves a law that is a single point, as a parameter leaves the end of its range.

    Counts three or more steps away get no mass to second order, so these fix two derivatives.

    Attributes:
        log_mass: The log mass of the point.
        odds: The mass of its neighbour, over its own.
        is_downward: Whether that neighbour is below it.
    """

    log_mass: jax.Array
    odds: jax.Array
    is_downward: Any = False


@dataclass(frozen=True, eq=False)
class CountLaw(Law):
    """A univariate discrete law.

    Attributes:
        edge: `edge(**parameters)`, which need be right only next to parameters that leave a single
            point. A logarithm cannot carry the slope of a tail that is 0 there.
        exact_tails: P(X <= k) and P(X > k) for any k, each correctly rounded.
    """

    edge: Callable[..., Edge] | None = None
    exact_tails: Callable[..., tuple[jax.Array, jax.Array]] | None = None

    def log_prob_at(self, k: Count, parameters: Any) -> jax.Array:
        value = log_prob_at(self, k, parameters)
        if self.edge is None:
            return value
        is_point, steps = self._from_point(k, parameters)
        return jnp.where(is_point & (steps == 0), self.edge(**parameters).log_mass, value)

    def tail_at(self, complement: bool, log: bool, k: Count, parameters: Any) -> jax.Array:
        """P(X <= k) or P(X > k), or its logarithm."""
        if self.exact_tails and not log:
            return self.exact_tails(k, **parameters)[complement]
        value = tail_at(self, complement, log, k, parameters)
        if self.edge is None:
            return value
        is_point, steps = self._from_point(k, parameters)
        log_mass, odds, is_downward = self.edge(**parameters)
        # The tail that holds the point has this many of its neighbours too.
        neighbours = jnp.where(is_downward, -1 - steps, steps)
        log_held = log_mass + jnp.where(neighbours == 1, jnp.log1p(odds), 0)
        held, rest = (log_held, -np.inf) if log else (jnp.exp(log_held), 0 - jnp.expm1(log_held))
        at_edge = jnp.where((steps < 0) == complement, held, rest)
        return jnp.where(is_point & ((neighbours == 0) | (neighbours == 1)), at_edge, value)

    def _from_point(self, k: Count, parameters: Any) -> tuple[jax.Array, jax.Array]:
        """Where the support is a single point, and k minus that point."""
        lowest, highest = (Count.of(end, k.dtype) for end in self.support(**parameters))
        return ~lowest.is_below(highest), k.minus(lowest)
