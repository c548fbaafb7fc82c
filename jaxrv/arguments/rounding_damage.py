"""Whether rounding to a narrower float would change what a population's entries mean."""

import jax.numpy as jnp
import numpy as np

# No integer dtype holds a larger number, so one is whole only because all such floats are.
_LARGEST_ID = 2.0**64


def rounding_damage(array: np.ndarray, axis: int, dtype: np.dtype) -> str | None:
    """Describe what rounding to `dtype` would ruin, or return None.

    Measurements may be rounded, but a column of whole numbers may hold IDs or dates. A column is a
    line along `axis`, or along the first axis. Missing entries, which are NaN, do not count.
    """
    if array.dtype.kind not in "iuf":
        array = array.astype(np.float32)
    always_exact = 2 / float(jnp.finfo(dtype).eps)
    if -always_exact <= array.min(initial=0) and array.max(initial=0) <= always_exact:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = array.astype(dtype).astype(np.float64)
        is_finite = np.isfinite(array)
        if (is_finite & ~np.isfinite(rounded)).any():
            return "makes finite entries infinite"
        is_changed = is_finite & (rounded.astype(array.dtype) != array)
    is_measured = is_finite & ((np.floor(array) != array) | (abs(array) > _LARGEST_ID))
    for along in {axis, 0}:
        if (is_changed.any(axis=along) & ~is_measured.any(axis=along)).any():
            return "changes a column of whole numbers, such as IDs or dates"
    return None
