"""An `argmax` that also compiles when `jax_explicit_x64_dtypes` allows float64 with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def index_of_largest(x: jax.Array, axis: int) -> jax.Array:
    """The first largest entry's index, or the first NaN's, as int32.

    With x64 off, jax 0.10.2 cannot lower an `argmax` of float64, or into int64.
    """
    if x.dtype == np.float64:
        x = (x == lax.stop_gradient(x).max(axis, keepdims=True)) | jnp.isnan(x)
    return lax.argmax(x, axis % x.ndim, np.int32)
