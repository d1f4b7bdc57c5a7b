"""No contestant: exponax's schemes (Cox and Matthews, 2002) in SciPy, to search its settings.

It compiles nothing, and takes cosine transforms where exponax needs mirror images. It also gives
the references of the problems with a current or taxis.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft

from problems import Problem

_CIRCLE = np.exp(1j * np.pi * (np.arange(16) + 0.5) / 8)  # means over it avoid 0/0 in φ(z)


def tables(linear: np.ndarray, dt: float) -> list[np.ndarray]:
    """exp(dt L) and exp(dt L/2); dt φ_1 for half a step; and dt φ_1, dt φ_2 and dt φ_3."""
    distinct, where = np.unique(linear, return_inverse=True)
    z = dt * distinct[:, None] + _CIRCLE
    phi1 = np.expm1(z) / z
    phi2 = (phi1 - 1) / z
    phi3 = (phi2 - 1 / 2) / z
    found = (np.exp(z), np.exp(z / 2), dt * np.expm1(z / 2) / z, dt * phi1, dt * phi2, dt * phi3)
    return [table.mean(axis=-1)[where] for table in found]


def prepare(
    problem: Problem, cells: int, steps: int, order: int = 4, precision: str = "float64"
) -> Callable[[], np.ndarray]:
    """A current needs a periodic domain, and taxis one with walls."""
    dt, axes = problem.end / steps, tuple(range(1, 1 + problem.dimensions))
    if problem.periodic:
        pair = scipy.fft.rfftn, scipy.fft.irfftn
        whole = 2 * scipy.fft.fftfreq(cells, 1 / cells)
        numbers = [*[whole] * (len(axes) - 1), 2 * np.arange(cells // 2 + 1)]
    else:
        pair, numbers = (
            (scipy.fft.dctn, scipy.fft.idctn),
            list(map(np.arange, problem.shape(cells))),
        )
    forward, backward = (functools.partial(transform, axes=axes) for transform in pair)
    lengths = np.multiply(problem.shape(cells), problem.side / cells)
    waves = np.ix_(*(n * np.pi / length for n, length in zip(numbers, lengths, strict=True)))
    linear = -np.multiply.outer(problem.diffusion, sum(k**2 for k in waves))
    if problem.current:
        linear = linear + 1j * np.expand_dims(problem.current, axes) * waves[-1]
    kind = np.result_type(precision, np.complex64) if problem.current else precision
    decay, half_decay, half, p1, p2, p3 = (
        (table if problem.current else table.real).astype(kind) for table in tables(linear, dt)
    )
    first, middle, last = p1 - 3 * p2 + 4 * p3, 2 * p2 - 4 * p3, 4 * p3 - p2
    slope = _slopes(problem, cells).astype(precision) if problem.taxis else None

    def reactions(modes: np.ndarray) -> np.ndarray:
        state = backward(modes)
        found = np.array(problem.reactions(*state))
        if problem.taxis:
            mobility, signal = problem.taxis(state[0])[0], state[1]
            found[0] += slope.T @ (mobility * (slope @ signal))
            found[0] += (mobility * (signal @ slope.T)) @ slope
        return forward(found)

    def step(u: np.ndarray) -> np.ndarray:
        now = reactions(u)
        if order <= 2:
            euler = decay * u + p1 * now
            return euler if order == 1 else euler + p2 * (reactions(euler) - now)
        a = half_decay * u + half * now
        at_a = at_b = reactions(a)
        if order == 3:
            c = decay * u + p1 * (2 * at_a - now)
        else:
            at_b = reactions(half_decay * u + half * at_a)
            c = half_decay * a + half * (2 * at_b - now)
        return decay * u + first * now + middle * (at_a + at_b) + last * reactions(c)

    @np.errstate(all="ignore")
    def solve() -> np.ndarray:
        modes = forward(problem.initial(cells).astype(precision))
        for _ in range(steps):
            modes = step(modes)
            if not np.isfinite(modes.flat[0]):
                break
        return backward(modes)[0]

    return solve


def _slopes(problem: Problem, cells: int) -> np.ndarray:
    """From values to the slopes of their cosine series. Transposed, it is -d/dx of sines."""
    k = np.arange(cells) * np.pi / problem.side
    sines = -k * np.sin(np.outer(problem.centres(cells), k)) / cells
    return sines @ scipy.fft.dct(np.eye(cells), axis=0)
