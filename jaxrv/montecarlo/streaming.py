"""The loop of `expectation`.

Chunk i always comes from part i of the state, and chunks join the tally one by one, in order.
So neither the number of devices nor a pause changes the answer, or where a run stops.
"""

import functools
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from jaxrv.arguments.dtypes import canonical
from jaxrv.arguments.markers import for_events, is_marker, mark
from jaxrv.arguments.placement import laid_out, whole
from jaxrv.engines.states import branch
from jaxrv.engines.stream import State
from jaxrv.general.calls import PointFunction, UserSampler, draw, holds_marker
from jaxrv.montecarlo.estimate import Tally
from jaxrv.montecarlo.moments import Summary, summarise
from jaxrv.numerics import wide
from jaxrv.numerics.loops import largest_over_vmap, repeat

# A standard error from fewer samples is too unsure to stop by.
FEWEST_TO_STOP = 1024


def values_of(f: PointFunction, sampler: UserSampler, state: State, size: int) -> tuple[Any, Any]:
    """Samples, and f of each as floats, with NaN for a marker in either."""
    samples = draw("expectation", "sampler", sampler, state, (size,))[1]
    is_sound = ~jnp.broadcast_to(holds_marker(samples, 1), (size,))

    def as_float(y: jax.Array) -> jax.Array:
        dtype = y.dtype if jnp.issubdtype(y.dtype, jnp.inexact) else canonical(float)
        x = y.astype(dtype if dtype.itemsize >= 4 else np.float32)
        return mark(for_events(is_sound, y) & ~is_marker(y), x)

    return samples, jax.tree.map(as_float, whole(jax.vmap(f)(samples)))


@dataclass(frozen=True)
class Run:
    """What stays the same from the first chunk to the last. On a turn, each device draws one."""

    f: PointFunction
    sampler: UserSampler
    n: int
    chunk: int
    targets: list[Any] | None  # for each leaf of f's result
    mesh: Mesh | AbstractMesh | None
    closes_over_explicit: bool

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def turns(self) -> int:
        return -(-self.n // (self.chunk * self.devices))

    def on_usable_mesh(self, state: State, tally: Tally) -> "Run":
        """This run, or with a warning the same one unshared, if explicit types forbid sharing."""
        if self.mesh is None or not self.closes_over_explicit:
            return self
        try:
            jax.make_jaxpr(self._summarise_on_each_device)(state, tally)
        except Exception as error:  # f has been traced unshared, so the sharing is at fault.
            warnings.warn(
                "expectation: f or the sampler closes over an array on an explicit mesh, and "
                "cannot be mapped over a sharded axis, so every device will do all the work. Use "
                f"a mesh with AxisType.Auto, or NumPy arrays for constants. JAX said: {error}",
                stacklevel=3,
            )
            return replace(self, mesh=None)
        return self

    def advance(self, state: State, tally: Tally, turns: jax.Array) -> Tally:
        def turn(tally: Tally, _: jax.Array) -> Tally:
            summaries = self._summarise_on_each_device(state, tally)
            return lax.scan(lambda tally, own: (self._add(tally, own), None), tally, summaries)[0]

        def is_needed(tally: Tally) -> jax.Array:
            return largest_over_vmap(self.is_unfinished(tally))

        return repeat(turn, tally, 0, turns, self.turns, is_needed)

    def is_unfinished(self, tally: Tally) -> jax.Array:
        is_short = self._count_after(tally.drawn) > 0
        if self.targets is None:
            return is_short
        errors = lax.stop_gradient(tally).stderrs(self.chunk)
        pairs = zip(errors, self.targets, strict=True)
        is_rough = _any(error > jnp.asarray(target, error.dtype) for error, target in pairs)
        # With no spread at all, the rare event that matters may just not have happened yet.
        is_unsure = (tally.samples() < FEWEST_TO_STOP) | ~_any(error != 0 for error in errors)
        return is_short & (is_rough | is_unsure)

    def _count_after(self, drawn: wide.Wide) -> jax.Array:
        """The next chunk's share of the samples that are left."""
        n, chunk = wide.constant(self.n, 2), np.uint32(self.chunk)
        low, high = wide.subtract(n, drawn)
        left = jnp.where(high > 0, chunk, jnp.minimum(low, chunk))
        return jnp.where(wide.less(drawn, n), left, np.uint32(0))

    def _add(self, tally: Tally, summaries: list[Summary]) -> Tally:
        count = jnp.maximum(self._count_after(tally.drawn), 1)
        keep_if_finished = functools.partial(jnp.where, self.is_unfinished(tally))
        return jax.tree.map(keep_if_finished, tally.plus(summaries, count, self.chunk), tally)

    def _summarise(self, device: Any, state: State, first: Any, drawn: wide.Wide) -> list[Summary]:
        _, values = values_of(self.f, self.sampler, branch(state, first + device), self.chunk)
        ahead = wide.multiply((device,), wide.constant(self.chunk, 1), 2)
        count = self._count_after(wide.add(drawn, ahead))
        return [summarise(leaf, count) for leaf in jax.tree.leaves(values)]

    def _summarise_on_each_device(self, state: State, tally: Tally) -> list[Summary]:
        place = state, tally.chunks, tally.drawn
        if self.mesh is None:
            return jax.tree.map(lambda part: part[None], self._summarise(np.uint32(0), *place))
        axes, everywhere = self.mesh.axis_names, PartitionSpec()
        if self.closes_over_explicit:  # `shard_map` refuses such a function.
            with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):
                own = laid_out(lambda: ((), lax.iota(np.uint32, self.devices)), PartitionSpec(axes))
                return whole(jax.vmap(lambda device: self._summarise(device, *place))(own[1]))

        def on_one(*place: Any) -> list[Summary]:
            device = lax.axis_index(axes).astype(np.uint32)
            return lax.all_gather(self._summarise(device, *place), axes)

        # Unchecked, so that f need not be written for `shard_map`.
        return jax.shard_map(
            on_one, mesh=self.mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )(*place)


def default_chunk(n: int, numbers: int) -> int:
    """A power of two, for a sample and its value that hold so many numbers between them."""
    fitting = 2 ** min(max(18 - math.ceil(math.log2(max(numbers, 1))), 4), 16)
    return min(fitting, 1 << (n - 1).bit_length())


def _any(flags: Any) -> jax.Array:
    return jnp.stack([flag.any() for flag in flags]).any()
