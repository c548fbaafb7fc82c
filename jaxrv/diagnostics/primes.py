"""The prime factors of integers up to 2^64."""

import itertools
import math

# No composite below 2^64 passes Miller and Rabin's test for all of these.
_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


def prime_factors(n: int) -> set[int]:
    if n == 1:
        return set()
    divisor = next((p for p in _WITNESSES if n % p == 0), None)
    if divisor == n or (divisor is None and _is_prime(n)):
        return {n}
    divisor = divisor or _proper_divisor(n)
    return prime_factors(divisor) | prime_factors(n // divisor)


def _is_prime(n: int) -> bool:
    """For an n that no witness divides."""
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    odd = (n - 1) >> twos
    return all(
        pow(witness, odd, n) == 1 or any(pow(witness, odd << i, n) == n - 1 for i in range(twos))
        for witness in _WITNESSES
    )


def _proper_divisor(n: int) -> int:
    """Pollard's rho, for a composite n."""
    shifts, divisor = itertools.count(1), n
    while divisor == n:
        shift, slow, fast, divisor = next(shifts), 2, 2, 1
        while divisor == 1:
            slow = (slow**2 + shift) % n
            fast = ((fast**2 + shift) ** 2 + shift) % n
            divisor = math.gcd(slow - fast, n)
    return divisor
