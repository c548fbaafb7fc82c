"""How many samples `expectation` draws at a time."""

import math

from jaxrv.montecarlo.integrand import Integrand

# A chunk's samples and results stay in the cache, and its largest array within 64 MB of float32.
_CACHED_BITS, _LARGEST_BITS = 18, 24
# The standard error of dependent points comes from the means of whole chunks.
_DEFAULT_POINT_SETS, _FEWEST_POINT_SETS = 32, 16


def default_chunk(n: int, integrand: Integrand) -> int:
    """A power of two up to 2^16 that suits the integrand's sizes, and is below 2 n.

    For a point set it is small enough to give 32 chunks, and divides n if a nearby size does.
    """
    cached = max(_CACHED_BITS - _bits(integrand.numbers), 4)
    fitting: int = 2 ** min(cached, max(_LARGEST_BITS - _bits(integrand.width), 0), 16)
    if not integrand.layout.is_point_set:
        return min(fitting, 1 << (n - 1).bit_length())
    most = max(min(fitting, n // _DEFAULT_POINT_SETS), 1)
    return next((size for size in range(most, most // 2, -1) if n % size == 0), most)


def in_whole_chunks(n: int, chunk: int) -> int:
    """How many of n dependent points to draw. Part of a point set would be far less accurate."""
    if chunk > 1 and n < _FEWEST_POINT_SETS * chunk:
        raise ValueError(
            "expectation: the sampler gives dependent points, so the standard error needs "
            f"{_FEWEST_POINT_SETS} independent chunks or more; got n={n} and chunk={chunk}. Raise "
            "n, or start a run with a smaller chunk."
        )
    return n - n % chunk


def _bits(size: int) -> int:
    return math.ceil(math.log2(max(size, 1)))
