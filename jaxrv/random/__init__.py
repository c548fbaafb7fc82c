"""A drop-in for `jax.random`: its names and conventions, with jaxrv's samplers.

The distributions are the same as JAX's, but the numbers are not. Every name that is not a sampler,
such as `key` or `split`, is JAX's own. `install` gives these samplers to code that you do not own.
"""

from typing import TYPE_CHECKING, Any

import jax

from jaxrv.random.patching import install as install
from jaxrv.random.patching import patch as patch
from jaxrv.random.samplers import SAMPLERS

if TYPE_CHECKING:
    from jax.random import *  # noqa: F403

_OF_JAX = {name: value for name, value in vars(jax.random).items() if not name.startswith("_")}
globals().update(_OF_JAX | SAMPLERS)

if not TYPE_CHECKING:
    __all__ = [*_OF_JAX, "install", "patch"]


def __dir__() -> list[str]:
    return [*_OF_JAX, "install", "patch"]


def __getattr__(name: str) -> Any:
    """JAX serves a deprecated name on request, with a warning."""
    if name.startswith("_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(jax.random, name)
