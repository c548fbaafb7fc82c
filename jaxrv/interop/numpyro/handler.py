"""`fast_sampling`, the handler that draws a model's sites through jaxrv."""

import copy
import functools
from typing import Any

from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from jaxrv.interop.numpyro.samplers import SAMPLERS

# NumPyro hides the sites in these arguments of its control flow from outer handlers.
_BODIES = {"scan_wrapper": (0,), "cond_wrapper": (1, 2)}


class fast_sampling(Messenger):  # type: ignore[misc]
    """Draw each sample site through jaxrv where it can, without patching anything.

    Like any NumPyro handler, it wraps a model, or is a context manager. A site keeps its type of
    distribution, its log density and its gradients. One that jaxrv does not cover is drawn by
    NumPyro, as are the parts of a distribution that it does not cover. It reaches into NumPyro's
    `scan` and `cond`.

    Args:
        fn: A model or a guide.

    Example:
        >>> import numpyro
        >>> from jaxrv.interop.numpyro import fast_sampling
        >>> def model():
        ...     numpyro.sample("x", numpyro.distributions.Gamma(2.5, 2.0).expand([100]))
        >>> predictive = numpyro.infer.Predictive(fast_sampling(model), num_samples=1000)
        >>> print(f"{predictive(jax.random.key(0))['x'].mean():.2f}")
        1.25
    """

    def process_message(self, msg: dict[str, Any]) -> None:
        # The key, plates and observed values may still come from outer handlers. So this only
        # changes how the distribution would draw, and leaves the drawing to NumPyro.
        if msg["type"] == "sample" and msg["value"] is None:
            msg["fn"] = _drawing_with_jaxrv(msg["fn"])
        elif msg["type"] == "control_flow":
            bodies = _BODIES[msg["fn"].__name__]
            msg["args"] = tuple(
                fast_sampling(x) if i in bodies else x for i, x in enumerate(msg["args"])
            )

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        # A trace or a guide keeps the distribution, and its user may copy or pickle it.
        if msg["type"] == "sample":
            _restore(msg["fn"])


def _drawing_with_jaxrv(value: Any) -> Any:
    """A copy of a distribution in which it, and those that it is built on, draw through jaxrv."""
    if type(value) in (list, tuple):
        return type(value)(map(_drawing_with_jaxrv, value))
    if not isinstance(value, Distribution):
        return value
    duplicate = copy.copy(value)
    vars(duplicate).update({name: _drawing_with_jaxrv(part) for name, part in vars(value).items()})
    if type(value).sample in SAMPLERS:
        vars(duplicate)["sample"] = functools.partial(_sample, duplicate)
    return duplicate


def _restore(value: Any) -> None:
    """Undo `_drawing_with_jaxrv` in the copies that it made."""
    if type(value) in (list, tuple):
        for part in value:
            _restore(part)
    elif isinstance(value, Distribution):
        if getattr(vars(value).get("sample"), "func", None) is _sample:
            del vars(value)["sample"]
        _restore(list(vars(value).values()))


def _sample(distribution: Any, key: Any, sample_shape: Any = ()) -> Any:
    sampler = SAMPLERS[type(distribution).sample]
    return sampler(distribution, key, tuple(sample_shape) + distribution.batch_shape)
