"""Joe and Kuo's (2008) direction numbers, read off SciPy's unscrambled Sobol points.

Number k shows in point 2^k, and SciPy skips ahead one point at a time. But each axis's numbers
obey a recurrence, that of a primitive polynomial, and one number beyond its degree reveals it.
"""

import functools

import numpy as np
import scipy

DIGITS = 32


def max_dim() -> int:
    return scipy.stats.qmc.Sobol.MAXDIM


@functools.lru_cache(maxsize=16)
def direction_numbers(count: int, dim: int) -> np.ndarray:
    """The first `count` numbers of each axis, as 32-bit fractions of shape (count, dim)."""
    degrees = _degrees(dim)
    known = _read(min(count, degrees.max(initial=0) + 2), dim)
    if len(known) == count:
        return known
    numbers = np.empty((count, dim), np.uint32)
    for degree in np.unique(degrees).tolist():
        axes = degrees == degree
        numbers[:, axes] = _extend(known[: degree + 1, axes], count)
    if not np.array_equal(numbers[: len(known)], known):
        raise RuntimeError(f"sobol: SciPy {scipy.__version__} has an unknown table of polynomials")
    return numbers


def _degrees(dim: int) -> np.ndarray:
    """After the first axis come all the primitive polynomials, by rising degree."""
    degrees = [0]
    while len(degrees) < dim:
        degree = degrees[-1] + 1
        order = 2**degree - 1
        totient = np.count_nonzero(np.gcd(np.arange(order), order) == 1)
        degrees += [degree] * (totient // degree)
    return np.array(degrees[:dim], int)


def _read(count: int, dim: int) -> np.ndarray:
    engine = scipy.stats.qmc.Sobol(dim, scramble=False, bits=DIGITS)
    engine.random(1)
    points = np.zeros((count, dim), np.uint32)
    for k in range(count):
        engine.fast_forward(2**k - engine.num_generated)
        points[k] = engine.random(1)[0] * 2.0**DIGITS
    # In SciPy's Gray-code order, point 2^k is number k xor number k - 1.
    return np.bitwise_xor.accumulate(points)


def _extend(first: np.ndarray, count: int) -> np.ndarray:
    """Continue v[k] = v[k-s] ^ (v[k-s] >> s) ^ (some of the v between), given v[0] to v[s]."""
    degree = len(first) - 1
    if degree == 0:
        return first >> np.arange(count, dtype=np.uint32)[:, None]
    # The last digit of v[j] is its digit j, so the terms can be peeled off from the latest.
    rest = first[degree] ^ first[0] ^ first[0] >> degree
    is_term = np.zeros_like(first[:degree])
    is_term[0] = 1
    for j in reversed(range(1, degree)):
        is_term[j] = rest >> (DIGITS - 1 - j) & 1
        rest ^= is_term[j] * first[j]
    numbers = list(first[:degree])
    while len(numbers) < count:
        window = np.array(numbers[-degree:])
        numbers.append(np.bitwise_xor.reduce(is_term * window) ^ window[0] >> degree)
    return np.array(numbers)
