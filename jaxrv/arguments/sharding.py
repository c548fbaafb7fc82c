"""`out_sharding`, and arguments that are sharded over a mesh.

On a mesh with automatic axes, XLA propagates a result's sharding back to all that computes it. With
explicit axes, every operation would have to state its own sharding. So jaxrv runs its code under
`auto_axes`, and states only the shardings of the results.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxrv.arguments.messages import brief
from jaxrv.arguments.shapes import Shape

OutSharding: TypeAlias = NamedSharding | PartitionSpec | None
Function = TypeVar("Function", bound=Callable[..., Any])


def check_sharding(sharding: Any) -> None:
    if not isinstance(sharding, OutSharding):
        raise TypeError(
            f"out_sharding must be a NamedSharding or a PartitionSpec; got {brief(sharding)}"
        )


def apply_sharding(samples: Any, sharding: OutSharding) -> Any:
    """Shard an array, or each array of a pytree, as `out_sharding` asks."""
    check_sharding(sharding)
    return samples if sharding is None else call_sharded(lambda x: ((), x), sharding, samples)[1]


def call_sharded(
    kernel: Callable[..., tuple[Any, Any]],
    sharding: OutSharding,
    *operands: Any,
    default: PartitionSpec | None = None,
) -> tuple[Any, Any]:
    """Call a kernel that returns a pair. The first result is replicated, and the second sharded.

    If `sharding` is None, XLA chooses on an automatic mesh. An explicit mesh needs an answer, and
    there the second result gets `default`, or is replicated.
    """
    if isinstance(sharding, NamedSharding) and sharding.mesh.empty:
        sharding = None  # That is the sharding in the type of an array that is on no mesh.
    mesh = _explicit_mesh(sharding, operands)

    def constrained(chosen: OutSharding, *operands: Any) -> tuple[Any, Any]:
        rest, samples = kernel(*operands)
        if chosen is not None:
            samples = jax.lax.with_sharding_constraint(samples, chosen)
        return rest, samples

    if mesh is None:
        return constrained(sharding, *operands)
    spec = sharding.spec if isinstance(sharding, NamedSharding) else sharding
    typed = _only(mesh.explicit_axes, (default or PartitionSpec()) if spec is None else spec)
    # Without `set_mesh`, nothing else tells an enclosing `jit` or `grad` which devices these are.
    devices = sharding.mesh if isinstance(sharding, NamedSharding) else None
    if isinstance(devices, Mesh):
        operands = jax.tree.map(functools.partial(_on_devices, devices), operands)
    with jax.sharding.use_abstract_mesh(mesh):
        rest, samples = jax.sharding.auto_axes(
            functools.partial(constrained, spec),
            axes=mesh.explicit_axes,
            out_sharding=(PartitionSpec(), typed),
        )(*operands)
    if isinstance(devices, Mesh):
        samples = jax.device_put(samples, NamedSharding(devices, typed))
    return rest, samples


def on_any_mesh(function: Function) -> Function:
    """Make a function of arrays work on an explicit mesh too. Its results are replicated."""

    @functools.wraps(function)
    def call(*operands: Any, **options: Any) -> Any:
        return call_sharded(lambda *own: (function(*own, **options), ()), None, *operands)[0]

    return cast(Function, call)


def keeping_sharding(function: Function) -> Function:
    """Like `on_any_mesh`, but the results are sharded as the function's last operand is."""

    @functools.wraps(function)
    def call(*operands: Any) -> Any:
        followed = jax.tree.leaves(operands[-1])
        chosen = inherited_sharding(jnp.broadcast_shapes(*map(np.shape, followed)), followed)
        return call_sharded(lambda *own: ((), function(*own)), None, *operands, default=chosen)[1]

    return cast(Function, call)


def replicate(tree: Any) -> Any:
    """Replicate each array whose type is sharded. Arrays on the host stay as they are."""

    def gather(x: Any) -> Any:
        if not isinstance(x, jax.Array) or not any(jax.typeof(x).sharding.spec):
            return x
        return on_any_mesh(lambda x: x)(x)

    return jax.tree.map(gather, tree)


def inherited_sharding(shape: Shape, arrays: Iterable[Any]) -> PartitionSpec:
    """The explicit sharding that a result of `shape` inherits from these arrays.

    Their leading axes line up with `shape`. Each axis takes the first sharding that it is offered.
    """
    axes: list[Any] = [None] * len(shape)
    for array in arrays:
        spec = jax.typeof(array).sharding.spec if isinstance(array, jax.Array) else ()
        for i, names in enumerate(tuple(spec)[: len(shape)]):
            taken = {name for entry in axes for name in _names(entry)}
            if axes[i] is None and taken.isdisjoint(_names(names)):
                axes[i] = names
    return PartitionSpec(*axes)


def shard_like(given: Any, value: Any) -> Any:
    """Send `value`, a host copy of the argument `given`, back to that argument's devices.

    The copy may have more leading axes. If `given` was not sharded, the copy stays on the host.
    """
    if isinstance(value, jax.Array) or not _is_sharded(given):
        return value
    spec = PartitionSpec(*[None] * (value.ndim - given.ndim), *given.sharding.spec)
    return jax.device_put(value, NamedSharding(given.sharding.mesh, spec))


def _is_sharded(x: Any) -> bool:
    if not isinstance(x, jax.Array) or jax.sharding.get_abstract_mesh().manual_axes:
        return False
    return isinstance(x.sharding, NamedSharding) and not x.is_fully_replicated


def _on_devices(mesh: Mesh, x: Any) -> Any:
    is_placed = not jax.typeof(x).sharding.mesh.empty
    return x if is_placed else jax.device_put(x, NamedSharding(mesh, PartitionSpec()))


def _explicit_mesh(sharding: OutSharding, operands: Any) -> AbstractMesh | None:
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return mesh if mesh.explicit_axes else None
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(operands)]
    if isinstance(sharding, NamedSharding):
        meshes.insert(0, sharding.mesh.abstract_mesh)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _names(entry: Any) -> tuple[Any, ...]:
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def _only(kept: tuple[Any, ...], spec: PartitionSpec) -> PartitionSpec:
    return PartitionSpec(*(tuple(n for n in _names(entry) if n in kept) or None for entry in spec))
