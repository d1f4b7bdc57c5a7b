"""div(D grad u) by finite differences. Nothing passes a wall or a shore here.

Beside an edge, or under a diffusivity that varies, a wide stencil has *mixed order*. Along each
axis it is N - N S P S N, where N is the narrow operator in flux form, P the positive filter by
which the wide stencil differs from the narrow one, and S is 1/√D in the interior and 0 in the cells
at a wall, a shore or a jump in D. So it is symmetric, damps every mode and conserves mass, whatever
the shape of the habitat. Its order is that of the stencil where D is level, 4 in the variation of
D, and 2 at the edge, which takes the narrow flux.

A wide stencil undershoots beside a jump, so the narrow one serves until the start has smoothed.

The stencil is α narrow + β (wide - narrow), in three phases. At first β is 0. Then it is above 1,
which takes back the narrow one's error, and then α and β are 1. Taking means has spread the start
as diffusion would, and α leaves that much out. For the linear part only the integrals of α and β
count. The reactions also feel that the jump was too wide at first, by an error of third order, so α
leaves out more until that is made up for, and gives it back in the second phase.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import mul
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.boxes import shapes_in
from rdsim.discretisation.habitat import Faces, beside
from rdsim.discretisation.lowering import TIME, Lowering
from rdsim.discretisation.stencils import Stencil, neighbour
from rdsim.discretisation.terms import Summand
from rdsim.discretisation.terms.shore import faces_of
from rdsim.model.expressions.switches import switches
from rdsim_kernels.cells import scalar
from rdsim_kernels.terms import Term, apply, term, total
from rdsim_kernels.trees import Tree

Array = NDArray[np.float64]
Line = Callable[[int], Term]  # a value in the cell so many steps along an axis

_JUMP = 1.5  # the ratio of the diffusivities at a cell's two faces, beyond which it is an edge
_STEEP = 0.1  # of the range of a shape in the start, between a cell and its neighbours


def summands(lowering: Lowering) -> list[Summand]:
    found = []
    for (i, j), diffusivity in lowering.diffusivities.items():
        assert lowering.stencil is not None
        if lowering.stencil.order > 2 and lowering.scenario.kind.why_mixed_order:
            found += _of_mixed_order(lowering, lowering.stencil, i, diffusivity)
        elif np.ndim(diffusivity) or lowering.habitat.has_weights:
            found.append(_through_faces(lowering, i, j, diffusivity))
        else:
            lowering.add_stiffness(i, j, diffusivity * lowering.stencil.largest_k2)
            form = _in_a_box if lowering.inside is None else _behind_a_staircase
            found += form(lowering, i, j, diffusivity)
    return found


def _in_a_box(lowering: Lowering, i: int, j: int, diffusivity: float) -> list[Summand]:
    stencil, u = lowering.stencil, lowering.state[j]
    assert stencil is not None
    if stencil.order > 2 and i == j and _starts_sharp(lowering, i):
        return _narrow_at_first(lowering, stencil, i, diffusivity)
    return [Summand(i, part, lowering.add_scalar(diffusivity * w)) for w, part in stencil.parts(u)]


def _behind_a_staircase(lowering: Lowering, i: int, j: int, diffusivity: float) -> list[Summand]:
    assert lowering.inside is not None
    dimensions, found = len(lowering.grid.cells), []
    for axis, h in enumerate(lowering.grid.spacing):
        is_open = [neighbour(lowering.inside, dimensions, axis, step) for step in (-1, 1)]
        flux = total(map(mul, is_open, _gaps(lowering, j, axis)))
        found.append(Summand(i, flux, lowering.add_scalar(diffusivity / h**2)))
    return found


def _gaps(lowering: Lowering, species: int, axis: int) -> list[Term]:
    u = lowering.state[species]
    return [neighbour(u, len(lowering.grid.cells), axis, step) - u for step in (-1, 1)]


def _through_faces(lowering: Lowering, i: int, j: int, diffusivity: Any) -> Summand:
    """Σ conductance (u_neighbour - u) / capacity, with a map of the lower faces for each axis."""
    faces = _face_maps(lowering, i, j)
    lowering.add_stiffness(i, j, faces.rate * (1.0 if np.ndim(diffusivity) else diffusivity))
    u = lowering.state[j]
    flux = total(faces.narrow(axis, faces.along(u, axis), 0) for axis in lowering.habitat.axes)
    flux = flux * faces.inverse_capacity
    return Summand(i, flux, term(1) if np.ndim(diffusivity) else lowering.add_scalar(diffusivity))


def _of_mixed_order(
    lowering: Lowering, stencil: Stencil, i: int, diffusivity: Any
) -> list[Summand]:
    faces, varies = _face_maps(lowering, i, i), bool(np.ndim(diffusivity))
    factor, schedule = 1.0 if varies else diffusivity, None
    if _starts_sharp(lowering, i):
        schedule = _Schedule(lowering, stencil, i, *_diffusivity_at_jumps(lowering, i))
    by_phase = schedule.by_phase if schedule else lambda *values: lowering.add_scalar(values[-1])
    found, stiffest = [], faces.rate + faces.further_rate
    widening = Stencil((1.0,), stencil.order).largest_k2 / 4
    for axis, h in enumerate(stencil.spacing):
        first, alpha, beta = schedule.along(h) if schedule else (1.0, 1.0, 1.0)
        weights = [by_phase(0, weight * beta / alpha, weight) for weight in stencil.correction]
        u = faces.along(lowering.state[i], axis)
        flux = faces.wide(axis, u, weights) * faces.inverse_capacity
        narrow = faces.narrow(axis, u, 0) * faces.inverse_capacity * widening
        found.append(Summand(i, flux, by_phase(factor * first, factor * alpha, factor), narrow))
        stiffest = np.maximum(stiffest, alpha * faces.rate + beta * faces.further_rate)
    lowering.add_stiffness(i, i, factor * stiffest)
    return found


def _face_maps(lowering: Lowering, i: int, j: int) -> "_FaceMaps":
    faces, varies = faces_of(lowering, j), bool(np.ndim(lowering.diffusivities[i, j]))
    key = ("faces", faces, i if varies else None)
    if key not in lowering.shared:
        tree = lowering.scenario.expand(lowering.scenario.species[i].diffusion[j])
        lowering.shared[key] = _FaceMaps(lowering, faces, tree if varies else None)
    found: _FaceMaps = lowering.shared[key]
    return found


class _FaceMaps:
    """The operators along each axis, for a diffusivity that varies or else for one of 1.

    ``rate`` is Gershgorin's bound on N in each cell, and ``further_rate`` that on N S P S N.
    """

    def __init__(self, lowering: Lowering, faces: Faces, tree: Tree | None) -> None:
        habitat, stencil = lowering.habitat, lowering.stencil
        assert stencil is not None
        self._conductances, self._interiors = list[Term](), list[Term]()
        rate = further = np.zeros(())
        for axis, h in enumerate(stencil.spacing):
            lower, upper = faces.lower[axis] / h**2, faces.upper[axis] / h**2
            if tree is not None:
                lower = lower * lowering.sampler.conductivity(tree, axis, -1)
                upper = upper * lowering.sampler.conductivity(tree, axis, 1)
            self._conductances.append(lowering.add_map(lower))
            rate = rate + 2 * (lower + upper)
            if stencil.order == 2:
                continue
            is_interior = (faces.lower[axis] == 1) & (faces.upper[axis] == 1)
            is_interior &= ~(habitat.at_wall(axis, -1) | habitat.at_wall(axis, 1))
            is_interior &= np.maximum(lower, upper) < _JUMP * np.minimum(lower, upper)
            s = is_interior / np.sqrt(np.where(is_interior, (lower + upper) / 2, 1))
            self._interiors.append(lowering.add_map(s))
            further = further + _bound_on_correction(stencil, axis, lower, upper, s)
        self.rate, self.further_rate = (r * faces.inverse_capacity for r in (rate, further))
        self.inverse_capacity = term(1)
        if habitat.has_weights:
            is_common = faces is habitat.faces and not habitat.is_radial
            own = lowering.inside if is_common else None
            self.inverse_capacity = own or lowering.add_map(faces.inverse_capacity)

    def along(self, centre: Term, axis: int) -> Line:
        return lambda step: neighbour(centre, len(self._conductances), axis, step)

    def narrow(self, axis: int, u: Line, step: int) -> Term:
        lower = self.along(self._conductances[axis], axis)
        return lower(step + 1) * (u(step + 1) - u(step)) - lower(step) * (u(step) - u(step - 1))

    def wide(self, axis: int, u: Line, weights: list[Term]) -> Term:
        """Return N (u - S P S N u), given P's weights from its centre outwards."""
        s = self.along(self._interiors[axis], axis)

        def curvature(step: int) -> Term:
            return s(step) * self.narrow(axis, u, step)

        def corrected(step: int) -> Term:
            pairs = (curvature(step - m) + curvature(step + m) for m in range(1, len(weights)))
            return u(step) - s(step) * total(map(mul, weights, [curvature(step), *pairs]))

        return self.narrow(axis, corrected, 0)


def _bound_on_correction(
    stencil: Stencil, axis: int, lower: Array, upper: Array, s: Array
) -> Array:
    """Return the row sums of |N| S |P| S |N|."""
    inner = s * 2 * (lower + upper)
    steps = range(2 - stencil.reach, stencil.reach - 1)
    v = s * sum(abs(stencil.correction[abs(m)]) * beside(inner, axis, m) for m in steps)
    return np.asarray(lower * (v + beside(v, axis, -1)) + upper * (v + beside(v, axis, 1)))


class _Phases(NamedTuple):
    """All are times, in units of h²/D."""

    first: float  # the end of that phase, after which the undershoot is a few millionths of a jump
    second: float
    lag: float  # the diffusion left out of the first
    spread: float  # that which the means stand for
    shortfall: float  # of the integral of β, which cancels the means' fourth cumulant too


_FROM_CELL_MEANS = _Phases(1, 5, 1 / 24, 1 / 24, 0)
# With this lag, u(1 - u) summed over a diffusing step has the right integral over time.
_FROM_SPLINE_MEANS = _Phases(0.3, 1, 0.185, 1 / 8, 1 / 8 + 1 / 80)


def _starts_sharp(lowering: Lowering, species: int) -> bool:
    initial, sampler = lowering.scenario.species[species].initial, lowering.sampler
    if initial is None or not sampler.averages or lowering.scenario.kind.has_cross_diffusion:
        return False
    tree = lowering.scenario.expand(initial)
    return bool(switches(tree, "noise") or sampler.is_uneven(tree))


def _diffusivity_at_jumps(lowering: Lowering, species: int) -> tuple[float, float]:
    """Return its least and its mean where the start is steep, judged alike on every rank."""
    sampler, own = lowering.sampler, lowering.scenario.species[species]
    if not np.ndim(diffusivity := lowering.diffusivities[species, species]):
        return diffusivity, diffusivity
    whole = replace(sampler, grid=sampler.inspected_grid, window=None)
    whole = replace(whole, inputs=sampler.inputs.resampling(sampler.scenario))
    values, is_steep = whole.sample(own.diffusion[species]), np.zeros(whole.shape, bool)
    shapes, sides = shapes_in(sampler.expanded(own.initial or ())), lowering.habitat.sides
    for shape in filter(None, map(sampler.unresolved, shapes)):
        means = shape.values
        steps = sum(abs(beside(means, *side) - means) * ~whole.at_wall(*side) for side in sides)
        is_steep |= steps > _STEEP * (shape.greatest - shape.least)
    values = values[(values > 0) & whole.centre_inside & (is_steep | ~is_steep.any())]
    return (values.min(), values.mean()) if values.size else (0.0, 0.0)


class _Schedule:
    """The phases of a species. They last as long as its ``least`` diffusivity needs."""

    def __init__(
        self, lowering: Lowering, stencil: Stencil, species: int, least: float, mean: float
    ) -> None:
        by_splines = lowering.sampler.starts_by_splines(species)
        self._phases = phases = _FROM_SPLINE_MEANS if by_splines else _FROM_CELL_MEANS
        self._lowering, self._widest = lowering, max(stencil.spacing)
        self._slowness = least / mean if least else 1.0
        ends = [end * self._widest**2 / (least or 1.0) for end in (phases.first, phases.second)]
        lowering.switch_times += ends
        self._is_before = [apply("lt", scalar(TIME), lowering.add_scalar(end)) for end in ends]

    def by_phase(self, *values: float) -> Term:
        first, second, last = map(self._lowering.add_scalar, values)
        later = apply("where", self._is_before[1], second, last)
        return apply("where", self._is_before[0], first, later)

    def along(self, h: float) -> tuple[float, float, float]:
        """Return α in the first phase, and α and β in the second, on an axis of this spacing."""
        phases, share = self._phases, self._slowness * (h / self._widest) ** 2
        length = phases.second - phases.first
        return (
            1 - share * phases.lag / phases.first,
            1 + share * (phases.lag - phases.spread) / length,
            (phases.second - share * phases.shortfall) / length,
        )


def _narrow_at_first(
    lowering: Lowering, stencil: Stencil, i: int, diffusivity: float
) -> list[Summand]:
    schedule = _Schedule(lowering, stencil, i, diffusivity, diffusivity)
    found, w, by_phase = [], stencil.weights, schedule.by_phase
    narrow_k2 = Stencil(stencil.spacing).largest_k2
    alpha, beta = schedule.along(max(stencil.spacing))[1], schedule.along(min(stencil.spacing))[2]
    beyond = (alpha - 1) * narrow_k2 + (beta - 1) * (stencil.largest_k2 - narrow_k2)
    lowering.add_stiffness(i, i, diffusivity * beyond)
    for index, (factor, _) in enumerate(stencil.parts(lowering.state[i])):
        h = (w[0] / factor) ** 0.5
        first, alpha, beta = schedule.along(h)
        nearest = (first, alpha + beta * (w[0] - 1), w[0])
        outer = [by_phase(0, beta * weight / nearest[1], weight / w[0]) for weight in w[1:]]
        part = stencil.parts(lowering.state[i], outer)[index][1]
        found.append(Summand(i, part, by_phase(*(diffusivity / h**2 * n for n in nearest))))
    return found
