"""A check that `checkify` runs, and that otherwise leaves no trace in the program.

A plain `checkify.debug_check` gives the program an effect. Every call then misses JAX's fast
dispatch, and an export of the program cannot be serialised. So the check is a parameter of a
primitive that only returns its first operand, and `checkify` has a rule that runs it.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive

from jaxrv.xla import internals

_CAN_HIDE = internals.HAS_PRIMITIVES and internals.CHECKIFY_RULES is not None


def hide_check(check: Callable[..., jax.Array], flags: jax.Array, *values: jax.Array) -> jax.Array:
    """`flags` unchanged. Under `checkify` only, `check(flags, *values)` is called.

    `check` calls `checkify.debug_check` and returns the flags. Under `vmap` it is called once, with
    the mapped axis first in every operand.

    Workaround `check_has_effect`, needed by jax 0.10.2 and 0.12.1.
    """
    if flags.size == 0:
        return flags
    if not _CAN_HIDE:
        return check(flags, *values)
    return _check.bind(flags, *values, check=check, count=1 + len(values))[0]


def _checkify(*arguments: Any, check: Any, count: int) -> Any:
    """Whatever `checkify` does with a jitted call of the check.

    The arguments are `checkify`'s own, which differ between versions, and then `count` operands.
    """
    operands = arguments[-count:]
    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(jax.jit(check))(*operands).eqns
    error, _ = internals.CHECKIFY_RULES[call.primitive](*arguments, **call.params)
    return error, [operands[0]]


def _map(operands: Any, axes: Any, *, check: Any, **_: Any) -> tuple[list[jax.Array], list[int]]:
    """One check for all the examples. `vmap` of the identity puts the mapped axis first."""
    mapped = jax.vmap(lambda *operands: operands, tuple(axes))(*operands)
    return [hide_check(check, *mapped)], [0]


def _differentiate(primals: Any, tangents: Any, **options: Any) -> tuple[Any, Any]:
    (flags,) = _check.bind(*primals, **options)
    return [flags], [internals.ZERO_TANGENT(jax.typeof(flags).to_tangent_aval())]


_check = Primitive("check")
_check.multiple_results = True
_check.def_impl(lambda flags, *_, **__: [flags])
_check.def_abstract_eval(lambda flags, *_, **__: [flags])
if _CAN_HIDE:
    internals.register(_check, {None: lambda _, flags, *__, **___: [flags]}, _map, _differentiate)
    internals.CHECKIFY_RULES[_check] = _checkify
