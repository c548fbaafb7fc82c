"""The calls that go to JAX's own functions. docs/drop-in.md has the same list."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

_POPULATIONS = {"choice": "a", "permutation": "x"}
_LARGEST_ORTHOGONAL = 2**15  # the limit of `rv.orthogonal`


def is_left_to_jax(name: str, arguments: Mapping[str, Any], result: Any) -> bool:
    """Whether JAX draws for this call of the sampler `name`. `result` is the type of its result."""
    if name == "bits" and any(arguments.get(x) is not None for x in ("num_streams", "order")):
        return True
    parameters = [x for own, x in arguments.items() if own != _POPULATIONS.get(name)]
    return (
        0 in result.shape
        or any(isinstance(x, jax.Array) and _is_complex(x) for x in parameters)
        or (name == "lognormal" and _is_complex(result))
        or (name == "orthogonal" and max(result.shape[-2:]) > _LARGEST_ORTHOGONAL)
    )


def _is_complex(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.complexfloating))
