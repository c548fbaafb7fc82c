"""Which equations of a user's jaxpr can be entered, by running their own jaxprs in their place."""

from typing import Any

from jax.extend.core import JaxprEqn, primitives

from jaxrv.xla import jaxprs


def called_in_place(equation: JaxprEqn) -> Any:
    """The jaxpr that the equation calls, or None if there is none or it runs on parts of a mesh."""
    return None if "mesh" in equation.params else jaxprs.called(equation)


def is_plain_cond(equation: JaxprEqn) -> bool:
    """A branch that is chosen by platform may not compile for the others, and so is not plain."""
    return equation.primitive is primitives.cond_p and "branches_platforms" not in equation.params
