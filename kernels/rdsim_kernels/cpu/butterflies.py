"""Straight-line discrete Fourier transforms of short lengths, and the plan for a long one."""

import cmath
import functools
import math
from collections.abc import Sequence
from typing import Any

Complex = tuple[Any, Any]

_LARGEST_PRIME = 13


def rotate(z: Complex, cosine: Any, sine: Any) -> Complex:
    """z (cosine + i sine)."""
    return z[0] * cosine - z[1] * sine, z[1] * cosine + z[0] * sine


def dft(values: Sequence[Complex]) -> list[Complex]:
    """Z_k = Σ z_j exp(-2πi jk/n), on pairs of anything with + - and * by a float."""
    n = len(values)
    if n == 1:
        return list(values)
    prime = next(p for p in range(2, n + 1) if n % p == 0)
    if prime == n:
        return _prime_dft(values)
    a = 4 if n % 4 == 0 and n > 4 else prime
    b = n // a
    if math.gcd(a, b) == 1:
        # Good and Thomas: coprime factors need no twiddles.
        inner = [dft([values[(a * j + b * i) % n] for j in range(b)]) for i in range(a)]
        outer = [dft([row[k] for row in inner]) for k in range(b)]
        return [outer[k % b][k % a] for k in range(n)]
    inner = [dft(values[i::a]) for i in range(a)]
    outer = [dft([_twiddle(inner[i][k], i * k, n) for i in range(a)]) for k in range(b)]
    return [outer[k % b][k // b] for k in range(n)]


def _twiddle(z: Complex, power: int, n: int) -> Complex:
    quarters, rest = divmod(4 * power, n)
    for _ in range(quarters):
        z = (z[1], -z[0])
    if 2 * rest == n:
        return (z[0] + z[1]) * math.sqrt(0.5), (z[1] - z[0]) * math.sqrt(0.5)
    factor = cmath.exp(-0.5j * math.pi * rest / n)
    return rotate(z, factor.real, factor.imag) if rest else z


def _prime_dft(values: Sequence[Complex]) -> list[Complex]:
    n, first = len(values), values[0]
    if n == 2:
        return [_add(first, values[1]), _subtract(first, values[1])]
    half = range(1, n // 2 + 1)
    sums = [_add(values[j], values[n - j]) for j in half]
    differences = [_subtract(values[j], values[n - j]) for j in half]
    result = [functools.reduce(_add, sums, first)] * n
    for k in half:
        angles = [2 * math.pi * (j * k % n) / n for j in half]
        even = functools.reduce(_add, map(_scale, sums, map(math.cos, angles)), first)
        odd = functools.reduce(_add, map(_scale, differences, map(math.sin, angles)))
        result[k] = (even[0] + odd[1], even[1] - odd[0])
        result[n - k] = (even[0] - odd[1], even[1] + odd[0])
    return result


def _add(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


def _subtract(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


def _scale(z: Complex, factor: float) -> Complex:
    return z[0] * factor, z[1] * factor


@functools.cache
def radices(n: int, largest: int) -> tuple[int, ...] | None:
    """Return the fewest, most even factors of n, largest first; None if it has a large prime
    factor.
    """
    if n == 1:
        return ()
    allowed = (
        r for r in range(2, max(largest, _LARGEST_PRIME) + 1) if r <= largest or r in (11, 13)
    )
    rests = ((r, radices(n // r, largest)) for r in allowed if n % r == 0)
    plans = [tuple(sorted((r, *rest), reverse=True)) for r, rest in rests if rest is not None]
    return min(plans, key=lambda plan: (len(plan), plan), default=None)
