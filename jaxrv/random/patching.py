"""`install` and `patch`, which make code that calls `jax.random` draw through jaxrv.

Libraries keep JAX's samplers in closures, partials and default arguments, where no rebinding of a
name can reach. So the functions stay where they are, and their code is replaced.
"""

import contextlib
import inspect
import threading
from collections.abc import Iterator
from types import FunctionType
from typing import Any

from jaxrv.random.bridging import IS_PATCHED, Function
from jaxrv.random.samplers import ORIGINALS, SAMPLERS


def install() -> None:
    """Make the samplers of `jax.random` those of `jaxrv.random`, for the rest of the process.

    It is for code that you do not own, such as NumPyro's, PyMC's, BlackJAX's, Flax's or Optax's.
    It holds in every thread, and for samplers that were imported or stored before the call. A
    jitted function that has already run is compiled again. A second call changes nothing.

    Limits:
        A function that was compiled ahead of time, or exported, keeps the samplers with which it
        was traced. A process that is spawned must make its own call.

    Example:
        >>> rv.random.install()  # doctest: +SKIP
    """
    _DIVERSION.__enter__()
    IS_PATCHED.set_global(True)


@contextlib.contextmanager
def patch() -> Iterator[None]:
    """Like `install`, but only within this block, and only in the thread that entered it.

    It nests, and works as a decorator too. A jitted function is compiled once inside the patch and
    once outside, and always draws as its caller's side does.

    Limits:
        JAX traces a `custom_vjp` or `custom_jvp` rule when it takes the derivative. If such a rule
        draws, take the derivative inside the block, or use `install`.

    Example:
        >>> key = jax.random.key(0)
        >>> with rv.random.patch():
        ...     x = jax.random.gamma(key, 2.5)
        >>> bool(x == rv.random.gamma(key, 2.5)), bool(x == jax.random.gamma(key, 2.5))
        (True, False)
    """
    with _DIVERSION, IS_PATCHED(True):
        yield


def _forward(*arguments: Any, jaxrv_switch: Function, **keywords: Any) -> Any:
    """The code of a diverted sampler. It runs with JAX's globals, so its target is a default."""
    return jaxrv_switch(*arguments, **keywords)


@contextlib.contextmanager
def _diverted(function: Any, ours: Function) -> Iterator[None]:
    """Make one of JAX's functions call `ours` whenever its caller is patched."""
    code, defaults = function.__code__, function.__kwdefaults__
    original = FunctionType(code, function.__globals__, argdefs=function.__defaults__)
    original.__kwdefaults__ = defaults

    def switch(*arguments: Any, **keywords: Any) -> Any:
        return (ours if IS_PATCHED.value else original)(*arguments, **keywords)

    # In this order, another thread may call the function between any two steps.
    function.__signature__ = inspect.signature(function)
    function.__kwdefaults__ = {**(defaults or {}), "jaxrv_switch": switch}
    function.__code__ = _forward.__code__
    try:
        yield
    finally:
        function.__code__ = code
        function.__kwdefaults__ = defaults
        del function.__signature__


class _Diversion:
    """Keeps every sampler diverted for as long as any thread is in a patch."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.open_patches = 0
        self.undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.open_patches:
                for name, function in ORIGINALS.items():
                    self.undo.enter_context(_diverted(inspect.unwrap(function), SAMPLERS[name]))
            self.open_patches += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.open_patches -= 1
            if not self.open_patches:
                self.undo.close()


_DIVERSION = _Diversion()
