"""The parts of JAX that make jaxrv faster and that JAX does not promise to keep.

They are the registries that a new primitive needs. Each name here is None if JAX no longer has it,
and its user then takes a slower way that needs only the public API.
"""

import importlib
import sys
from collections.abc import Callable, Mapping
from typing import Any

from jax.extend.core import Primitive


def _find(module: str, name: str) -> Any:
    """An attribute of a module that JAX has loaded, or None."""
    return getattr(sys.modules.get(module), name, None)


importlib.import_module("jax.experimental.checkify")  # This loads the module that has its rules.
CHECKIFY_RULES = _find("jax._src.checkify", "error_checks")
LOWER_FUNCTION = _find("jax.interpreters.mlir", "lower_fun")
ZERO_TANGENT = _find("jax.interpreters.ad", "Zero")
TRANSPOSE_RULES = _find("jax.interpreters.ad", "primitive_transposes")
_REGISTER_LOWERING = _find("jax.interpreters.mlir", "register_lowering")
_VMAP_RULES = _find("jax.interpreters.batching", "fancy_primitive_batchers")
_JVP_RULES = _find("jax.interpreters.ad", "primitive_jvps")

HAS_PRIMITIVES = all(
    x is not None
    for x in (LOWER_FUNCTION, ZERO_TANGENT, _REGISTER_LOWERING, _VMAP_RULES, _JVP_RULES)
)
Rule = Callable[..., Any]


def register(
    primitive: Primitive, lowerings: Mapping[str | None, Rule], vmap: Rule, jvp: Rule
) -> None:
    """Give JAX the rules of a primitive that has several results. It needs `HAS_PRIMITIVES`.

    `lowerings` has a rule for each platform, and under None the rule for all others.
    `vmap(operands, axes, **parameters)` is called only if some operand is mapped.
    """

    def map_if_needed(_: Any, operands: Any, axes: Any, **parameters: Any) -> Any:
        if any(axis is not None for axis in axes):
            return vmap(operands, axes, **parameters)
        results = primitive.bind(*operands, **parameters)
        return results, [None] * len(results)

    for platform, lowering in lowerings.items():
        _REGISTER_LOWERING(primitive, lowering, platform=platform)
    _VMAP_RULES[primitive] = map_if_needed
    _JVP_RULES[primitive] = jvp
