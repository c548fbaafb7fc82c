"""A row of the catalogue."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import numpy as np

import jaxrv as rv

INF = np.inf


@dataclass(frozen=True)
class Case:
    """`grid` rows and the arguments of `cdf` follow the order of `parameters`."""

    name: str
    method: str
    parameters: dict  # ordinary values
    bad: dict  # a bad value for each parameter
    cdf: Callable
    grid: list  # the whole range, and both sides of every switch between algorithms
    required: int = 0
    kind: str = "real"
    options: dict = field(default_factory=dict)
    # Of a continuous law: a statistic of a draw, and its mean as a function of the parameters
    moment: tuple[Callable, Callable] | None = None
    sizes: dict = field(default_factory=dict)  # required arguments that cannot be traced
    event: tuple = ()
    fit_size: int = 200_000  # draws a grid row
    magnifies: float = 1  # how much the method can enlarge a rounding of its normals
    beyond_limit: dict | None = None  # parameters that would take the method too long

    @property
    def function(self):
        return getattr(rv, self.name)

    def __call__(self, state, shape=None, **changes):
        arguments = {
            "method": self.method,
            **self.sizes,
            **self.options,
            **self.parameters,
            **changes,
        }
        return self.function(state, shape=shape, **arguments)

    def draw_grid(self, state, size):
        """The grid's rows as the sampler rounds them, and `size` draws for each from one call."""
        real = jax.dtypes.canonicalize_dtype(float)
        columns = [
            np.array(column, np.int64 if self.is_whole(name) else real)
            for name, column in zip(self.parameters, zip(*self.grid, strict=True), strict=True)
        ]
        given = {
            name: column[:, None] for name, column in zip(self.parameters, columns, strict=True)
        }
        samples = np.asarray(self(state, (len(self.grid), size), **given)[1])
        samples = samples.reshape(len(self.grid), size, -1)[..., 0]
        rows = zip(*(column.tolist() for column in columns), strict=True) if columns else self.grid
        return list(rows), samples.astype(int) if samples.dtype == bool else samples

    def is_whole(self, name):
        return np.asarray(self.parameters[name]).dtype.kind == "i"

    def by(self, method, **changes):
        """The same law by another method."""
        return replace(self, method=method, **changes)

    def __str__(self):
        return "-".join([self.name, self.method, *map(str, self.options.values())])


def located(name, method, cdf, moment):
    """A row for a law that has only a location and a scale."""
    grid = [(0, 1), (-1e3, 0.5), (0, 1e-20), (1e30, 1e30)]
    bad = {"loc": INF, "scale": -1.0}
    return Case(name, method, {"loc": 1.0, "scale": 2.0}, bad, cdf, grid, moment=moment)
