"""What the stencil peers share: explicit Runge-Kutta schemes, and the shores.

A step goes from Y_0 through the stages

    Y_j = Y_(j-1) + Σ_i weights[i] (Y_i - Y_(j-1)) + length F(Y_(j-1)),

each of which is one pass over the grid that writes one array for each species.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from contestants import first_difference, second_difference
from problems import Problem

VECTOR_BYTES = 64
_LINES = 8  # across a cut cell, for its area


def vectors(cells: int, precision: str) -> tuple[int, int]:
    """The numbers in a SIMD vector, and the width of a row of whole vectors.

    Computing a few unused cells costs much less than a scalar loop over the remainder.
    """
    lanes = VECTOR_BYTES // np.dtype(precision).itemsize
    return lanes, -(-cells // lanes) * lanes


class Stage(NamedTuple):
    weights: dict[int, float]
    length: float  # as a share of the step


FIXED_SCHEMES = {
    "euler": [Stage({}, 1)],
    "midpoint": [Stage({}, 1 / 2), Stage({0: 1}, 1)],
    "rk4": [
        Stage({}, 1 / 2),
        Stage({0: 1}, 1 / 2),
        Stage({0: 1}, 1),
        Stage({0: -1 / 3, 1: 1 / 3, 2: 2 / 3}, 1 / 6),
    ],
}
_STABLE_UP_TO = {"euler": 2, "midpoint": 2, "rk4": 2.785}  # dt times the spectral radius
_RKC_STABLE_UP_TO = 0.653  # times (stages² - 1)
_RKC_DAMPING = 2 / 13


@functools.cache
def rkc(count: int) -> list[Stage]:
    """Second-order Runge-Kutta-Chebyshev (Sommeijer, Shampine and Verwer, 1998).

    Its term in F(Y_0) is taken from Y_1 - Y_0, which saves an array.
    """
    w0 = 1 + _RKC_DAMPING / count**2
    value, slope, curvature = [1, w0], [0, 1], [0, 0]  # of the Chebyshev polynomials at w0
    for _ in range(count - 1):
        curvature.append(4 * slope[-1] + 2 * w0 * curvature[-1] - curvature[-2])
        slope.append(2 * value[-1] + 2 * w0 * slope[-1] - slope[-2])
        value.append(2 * w0 * value[-1] - value[-2])
    w1 = slope[-1] / curvature[-1]
    b = [curvature[max(j, 2)] / slope[max(j, 2)] ** 2 for j in range(count + 1)]
    stages = [Stage({}, b[1] * w1)]
    for j in range(2, count + 1):
        mu, nu, length = 2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2], 2 * w1 * b[j] / b[j - 1]
        first_rate = -(1 - b[j - 1] * value[j - 1]) * length / stages[0].length
        weights = {0: 1 - mu - nu - first_rate, 1: first_rate}
        weights[j - 2] = weights.get(j - 2, 0) + nu
        weights.pop(j - 1, None)
        stages.append(Stage(weights, length))
    return stages


def spectral_radius(problem: Problem, cells: int, order: int) -> float:
    weights = second_difference(order)
    shortest_wave = -sum(w * (-1) ** m * (2 if m else 1) for m, w in weights.items())
    diffusion = max(problem.diffusion) * (cells / problem.side) ** 2
    radius = problem.dimensions * shortest_wave * diffusion
    return radius + math.sqrt(problem.greatest_mobility * radius) + problem.fastest_decay


def fewest_steps(problem: Problem, cells: int, order: int, scheme: str) -> int:
    """That are stable. RKC takes more stages instead."""
    radius = spectral_radius(problem, cells, order)
    if scheme == "rkc":
        return 1
    steps = problem.end * radius / _STABLE_UP_TO[scheme]
    if problem.current:
        rates, powers = _carried_rates(problem, cells, order), len(FIXED_SCHEMES[scheme])
        taylor = [1 / math.factorial(k) for k in range(powers, -1, -1)]
        while np.abs(np.polyval(taylor, rates * problem.end / steps)).max() > 1 + 1e-12:
            steps *= 1.01
    return math.ceil(steps)


def _carried_rates(problem: Problem, cells: int, order: int) -> np.ndarray:
    """The eigenvalues for the species in the fastest current, with and without its decay."""
    angles, h = np.linspace(0, np.pi, 65), problem.side / cells
    speed, diffusivity = max(zip(map(abs, problem.current), problem.diffusion, strict=True))
    k = sum(2 * w * np.sin(m * angles) for m, w in first_difference(order).items()) / h
    k2 = sum(2 * w * (1 - np.cos(m * angles)) for m, w in second_difference(order).items()) / h**2
    across = diffusivity * (problem.dimensions - 1) * k2[-1] + problem.fastest_decay
    return np.add.outer([0, -across], 1j * speed * k - diffusivity * k2)


def schedule(
    problem: Problem, cells: int, steps: int, order: int, scheme: str, grading: float = 1
) -> list[tuple[float, list[Stage]]]:
    """Each step's dt and stages. RKC may start with short steps: t_k = end (k/steps)^grading."""
    if scheme != "rkc":
        return [(problem.end / steps, FIXED_SCHEMES[scheme])] * steps
    lengths = [problem.end / steps] * steps
    if grading != 1:
        lengths = np.diff(problem.end * np.linspace(0, 1, steps + 1) ** grading).tolist()
    reach = spectral_radius(problem, cells, order) / _RKC_STABLE_UP_TO
    return [(dt, rkc(max(2, math.ceil(math.sqrt(1 + dt * reach))))) for dt in lengths]


def neighbours(dimensions: int, distance: int) -> list[tuple[int, ...]]:
    """Offsets backwards and forwards along each axis in turn."""
    return [
        tuple(sign * distance * (axis == other) for other in range(dimensions))
        for axis in range(dimensions)
        for sign in (-1, 1)
    ]


def movement(
    problem: Problem,
    species: int,
    at: Callable[[int, tuple[int, ...]], Any],
    signal_laplacian: Any,
    order: int,
    per_length: Any,
) -> Any:
    """The terms for a current and for taxis. ``at`` gives a species at an offset.

    Taxis is multiplied out, m' grad u · grad v + m Δv. That is no longer conservative, but has the
    stencil's order in a single pass, and shares Δv with the signal's own equation.
    """
    axes = range(problem.dimensions)

    def difference(of: int, axis: int) -> Any:
        terms = []
        for m, weight in first_difference(order).items():
            behind, ahead = neighbours(problem.dimensions, m)[2 * axis : 2 * axis + 2]
            terms.append(times(weight, at(of, ahead) - at(of, behind)))
        return sum(terms)

    rate = 0
    if problem.current and problem.current[species]:
        rate += times(problem.current[species] * per_length, difference(species, axes[-1]))
    if problem.taxis and species == 0:
        mobility, slope = problem.taxis(at(0, (0,) * len(axes)))
        product = sum(difference(0, axis) * difference(1, axis) for axis in axes)
        rate -= per_length**2 * slope * product + mobility * signal_laplacian
    return rate


def times(factor: Any, terms: Any) -> Any:
    """SymPy would multiply out a number times a sum."""
    return terms if factor == 1 else sympy.Mul(factor, terms, evaluate=False)


def shore_weights(problem: Problem, cells: int) -> np.ndarray:
    """The factors of the reaction, the cell and its four neighbours, by Shortley and Weller.

    A cell very near the shore would force a tiny step, so its whole rate is scaled down to that of
    an inner cell. It follows its neighbours almost at once either way, and the order stays two.
    """
    if problem.ground:
        return _ground_weights(problem, cells)
    h, radius = problem.side / cells, problem.side / 2
    y, x = np.meshgrid(*[problem.centres(cells) - radius] * 2, indexing="ij")
    inside = x**2 + y**2 < radius**2
    centre, around = 0.0, []
    for along, across in ((y, x), (x, y)):
        half_chord = np.sqrt(np.maximum(radius**2 - across**2, 0))
        arms = [np.where(inside, np.minimum(half_chord + s * along, h), h) for s in (1, -1)]
        centre = centre - 2 / (arms[0] * arms[1])
        around += [2 / (arm * sum(arms)) for arm in arms]
    scale = inside * np.minimum(1, -4 / h**2 / centre)
    return scale * np.array([np.ones_like(x), *problem.diffusion[0] * np.array([centre, *around])])


def _ground_weights(problem: Problem, cells: int) -> np.ndarray:
    """Cut cells: the conductance of the low faces along y and x, one over the area, and the field.

    The area of a sliver is raised to what keeps the step of a whole cell stable.
    """
    h, (rows, columns) = problem.side / cells, problem.shape(cells)
    x, y = problem.coordinates((rows, columns))
    corners = problem.ground(h * np.arange(columns + 1), h * np.arange(rows + 1)[:, None])[0]

    def on_land(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The share of a line on which a level is negative, from those at its ends."""
        return -(np.minimum(a, 0) + np.minimum(b, 0)) / (np.abs(a) + np.abs(b) + 1e-300)

    south = on_land(corners[:-1, :-1], corners[:-1, 1:]) * problem.ground(x, y - h / 2)[1]
    west = on_land(corners[:-1, :-1], corners[1:, :-1]) * problem.ground(x - h / 2, y)[1]
    area = 0.0
    for share in (np.arange(_LINES) + 0.5) / _LINES:
        line = corners[:-1] + share * np.diff(corners, axis=0)
        area = area + on_land(line[:, :-1], line[:, 1:]) / _LINES
    around = south + west + np.roll(south, -1, 0) + np.roll(west, -1, 1)
    area = np.maximum(area, np.maximum(around / (4 * problem.diffusion[0]), 1e-9))
    return np.array([south / h**2, west / h**2, 1 / area, problem.ground(x, y)[2]])


def shore_fields(problem: Problem) -> int:
    return 4 if problem.ground else 6 if problem.island else 0


def shore_rate(
    problem: Problem,
    weights: Sequence[Callable[[tuple[int, ...]], Any]],
    at: Callable[[tuple[int, ...]], Any],
) -> Any:
    """``at`` gives the density at an offset, and each of the ``weights`` its own value there."""
    here = (0, 0)
    if problem.ground:
        faces = [weights[axis](offset) for axis in (0, 1) for offset in (here, (1 - axis, axis))]
        pairs = zip(faces, neighbours(2, 1), strict=True)
        inflow = sum(face * (at(offset) - at(here)) for face, offset in pairs)
        return weights[2](here) * inflow + problem.reactions(at(here), weights[3](here))[0]
    terms = [*problem.reactions(at(here)), *map(at, [here, *neighbours(2, 1)])]
    return sum(weight(here) * term for weight, term in zip(weights, terms, strict=True))


def start(problem: Problem, cells: int) -> np.ndarray:
    state = problem.initial(cells)
    return state * (problem.radii(state.shape[1:]) < problem.side / 2) if problem.island else state
