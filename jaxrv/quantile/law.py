"""A law's parameters and quantile, declared once for `rv.quantile` and for its sampler."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.arguments.domains import PROBABILITY, Domain, Dtypes
from jaxrv.arguments.dtypes import INTEGER, REAL, Kind, canonical, working_dtype
from jaxrv.arguments.markers import mark, saturate
from jaxrv.arguments.parameters import Relation, as_array, is_concrete, read_parameters
from jaxrv.numerics.probability import Probability


@dataclass(frozen=True, eq=False)
class Law:
    """`quantile(u: Probability, **parameters)` broadcasts, and sees only valid parameters.

    Its `u.tail` lies in [0, 1/2]. An INTEGER law's quantile is an unsigned count.
    """

    name: str
    kind: Kind
    domains: Mapping[str, Domain]
    quantile: Callable[..., jax.Array]
    relation: Relation | None = None

    def __call__(self, u: Any, complement: bool, /, **given: Any) -> jax.Array:
        """The public path: the quantile at `u`, or at 1 - `u`, with every argument checked."""
        caller = f"quantile.{self.name}"
        u = as_array(caller, "u", u)
        dtypes = self._dtypes(u)
        domains = {"u": PROBABILITY, **self.domains}
        values, _, valid = read_parameters(
            caller, {"u": u, **given}, domains, dtypes, None, self.relation
        )
        rounded = values.pop("u")
        if is_concrete(u):  # Fold it before rounding: float32 would make 1 of 1 - 1e-12.
            exact = u.astype(np.float64).reshape(rounded.shape)
            point = Probability(np.minimum(exact, 1 - exact).astype(dtypes.working), exact > 0.5)
        else:
            point = Probability.of(rounded)
        return _evaluate(
            self, dtypes.result, point.complement() if complement else point, values, valid
        )

    def _dtypes(self, u: Any) -> Dtypes:
        is_float = self.kind is REAL and jnp.issubdtype(u.dtype, jnp.floating)
        result = canonical(u.dtype if is_float else self.kind.default)
        return Dtypes(result, working_dtype(result, self.kind))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(law: Law, dtype: np.dtype, u: Probability, values: Any, valid: Any) -> jax.Array:
    x = law.quantile(u, **values)
    x = saturate(x, dtype) if law.kind is INTEGER else x.astype(dtype)
    return x if valid is None else mark(valid, x)
