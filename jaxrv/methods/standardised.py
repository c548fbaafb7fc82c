"""Methods for a law that has no parameters but a location and a scale."""

from collections.abc import Callable
from typing import Any

import jax

from jaxrv.arguments.spread import stretch
from jaxrv.engines.stream import State, Stream, open_stream
from jaxrv.methods.elementwise import Transform, elementwise
from jaxrv.methods.rejection import ATTEMPTS, Proposal, rejection_sample
from jaxrv.methods.sampler import Drawn, Method, Request


def by_transform(transform: Transform, width: int) -> Method:
    """The method whose standard draw is a function of `width` uniforms."""
    return _method(lambda stream: elementwise(transform, stream), width, 1)


def by_rejection(propose: Proposal, width: int) -> Method:
    """The method whose standard draw is the first accepted proposal, of `width` uniforms each."""
    return _method(lambda stream: rejection_sample(propose, stream), width, ATTEMPTS)


def _method(draw: Callable[[Stream], jax.Array], width: int, attempts: int) -> Method:
    def method(state: State, request: Request, loc: Any = None, **spread: jax.Array) -> Drawn:
        state, stream = open_stream(state, request.shape, request.working, width, attempts)
        x = stretch(draw(stream), **spread)
        return state, x if loc is None else loc + x

    return method
