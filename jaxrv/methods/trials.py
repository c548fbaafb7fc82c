"""The loop of the methods that count: each element takes uniforms, one by one, until it is done.

Memory is that of the running totals, however many uniforms go by. Time is that of the
slowest element, so such a method declares a `work_limit`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrv.arguments.parameters import Relation
from jaxrv.arguments.shapes import Shape
from jaxrv.engines.stream import State, Stream, open_stream
from jaxrv.methods.elementwise import evaluate, pooled
from jaxrv.methods.sampler import Request

# The most steps that a draw may need on average, and a number that no draw then reaches.
WORK_LIMIT = 2**20
MOST_STEPS = 64 * WORK_LIMIT

_STEPS_A_TURN = 2

Totals: TypeAlias = tuple[Any, ...]
# Both are elementwise, and close over no tracer.
Step: TypeAlias = Callable[..., Totals]  # step(u, *totals, *parameters) -> totals
IsDone: TypeAlias = Callable[..., jax.Array]  # is_done(*totals, *parameters)


def work_limit(
    work: str, fast_method: str, names: tuple[str, ...], steps: Callable[..., Any]
) -> Relation:
    """Refuse parameters for which `steps`, which `work` words, is over WORK_LIMIT."""

    def holds(*parameters: Any) -> Any:
        with np.errstate(all="ignore"):
            return steps(*parameters) <= WORK_LIMIT

    demand = f'{work} must be at most 2^20 for this method; use method="{fast_method}" beyond that'
    return Relation(demand, names, holds)


def run_trials(
    step: Step, is_done: IsDone, start: Totals, state: State, request: Request, *parameters: Any
) -> tuple[State, Totals, jax.Array]:
    """The next state, each element's last totals, and whether it got done.

    `start` holds NumPy scalars of the totals' dtypes. The results have no derivative.
    """
    turns, count = MOST_STEPS // _STEPS_A_TURN, len(start)
    state, stream = open_stream(state, request.shape, request.working, _STEPS_A_TURN, turns)

    def advance(*arguments: Any) -> Totals:
        uniforms, rest = arguments[:_STEPS_A_TURN], arguments[_STEPS_A_TURN:]
        totals, parameters = rest[:count], rest[count:]
        for u in uniforms:
            stays = is_done(*totals, *parameters)
            pairs = zip(totals, step(u, *totals, *parameters), strict=True)
            totals = tuple(jnp.where(stays, old, new) for old, new in pairs)
        return totals

    def loop(stream: Stream, parameters: list[jax.Array], shape: Shape) -> Any:
        def unfinished(carry: tuple[Totals, jax.Array]) -> jax.Array:
            return ~is_done(*carry[0], *parameters).all() & (carry[1] < turns)

        def turn(totals: Totals, number: Any) -> tuple[Totals, Any]:
            return evaluate(advance, stream, [*totals, *parameters], shape, number), number + 1

        # Under shard_map, the totals must vary from the start with all that they will depend on.
        first = tuple(jnp.full(shape, value) for value in start)
        like = turn(first, jnp.uint32(0))[0]
        first = tuple(jnp.full_like(x, value) for x, value in zip(like, start, strict=True))
        totals = lax.while_loop(unfinished, lambda carry: turn(*carry), (first, jnp.uint32(0)))[0]
        return totals, jnp.broadcast_to(is_done(*totals, *parameters), shape)

    return state, *pooled(loop, stream, parameters)
