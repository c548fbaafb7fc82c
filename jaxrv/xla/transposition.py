"""Looking at a cotangent in an eager backward pass, from within a `custom_jvp` rule.

Only there can a rule know that a derivative is used. The public ways to give a linear map its own
transpose all trace it, so this is a primitive: the identity, whose transpose calls a function.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive

from jaxrv.xla import internals

_CAN_INSPECT = internals.HAS_PRIMITIVES and internals.TRANSPOSE_RULES is not None


def inspect_cotangent(tangent: jax.Array, inspect: Callable[[jax.Array], None]) -> jax.Array:
    """The tangent unchanged. Reverse mode calls `inspect` with its cotangent, if that is known."""
    return _inspect.bind(tangent, inspect=inspect)[0] if _CAN_INSPECT else tangent


def _transpose(cotangents: Any, _: Any, *, inspect: Callable[[jax.Array], None]) -> Any:
    if not isinstance(cotangents[0], jax.core.Tracer | internals.ZERO_TANGENT):
        inspect(cotangents[0])
    return cotangents


_inspect = Primitive("inspect_cotangent")
_inspect.multiple_results = True
_inspect.def_impl(lambda x, **_: [x])
_inspect.def_abstract_eval(lambda x, **_: [x])
if _CAN_INSPECT:
    internals.register(
        _inspect,
        {None: lambda _, x, **__: [x]},
        lambda operands, axes, **_: (operands, axes),
        lambda primals, tangents, **_: (primals, tangents),
    )
    internals.TRANSPOSE_RULES[_inspect] = _transpose
