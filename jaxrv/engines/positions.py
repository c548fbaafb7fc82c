"""Where each element of a draw lies in the engine's stream."""

import math

import numpy as np
from jax import lax

from jaxrv.arguments.shapes import Shape
from jaxrv.numerics import wide
from jaxrv.numerics.wide import Wide


def element_index(shape: Shape) -> Wide:
    """Each element's row-major position, in 64 bits if it needs them.

    It is built axis by axis, since a reshape can keep an array from being sharded.
    """
    if max(shape, default=0) > 2**32:
        raise ValueError(f"no axis may be longer than 2^32; got shape {shape}. Use two axes.")
    width = 1 if math.prod(shape) <= 2**32 else 2
    index = (lax.full(shape, 0, np.uint32),) * width
    for axis in range(len(shape)):
        stride = wide.constant(math.prod(shape[axis + 1 :]), width)
        position = lax.broadcasted_iota(np.uint32, shape, axis)
        index = wide.add(index, wide.multiply((position,), stride, width))
    return index
