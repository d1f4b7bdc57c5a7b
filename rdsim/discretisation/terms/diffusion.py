"""div(D grad u) by finite differences. Nothing passes a wall or a shore here.

A wide stencil undershoots beside a jump, so the narrow one serves until the start has smoothed.

The stencil is α narrow + β (wide - narrow), in three phases. At first β is 0. Then it is above 1,
which takes back the narrow one's error, and then α and β are 1. Taking means has spread the start
as diffusion would, and α leaves that much out. For the linear part only the integrals of α and β
count. The reactions also feel that the jump was too wide at first, by an error of third order, so α
leaves out more until that is made up for, and gives it back in the second phase.
"""

from operator import mul
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.habitat import Faces
from rdsim.discretisation.lowering import TIME, Lowering
from rdsim.discretisation.stencils import Stencil, neighbour
from rdsim.discretisation.terms import Summand
from rdsim.discretisation.terms.shore import faces_of
from rdsim.model.expressions.switches import switches
from rdsim_kernels.cells import scalar
from rdsim_kernels.terms import Term, apply, total
from rdsim_kernels.trees import Tree

Array = NDArray[np.float64]


def summands(lowering: Lowering) -> list[Summand]:
    found = []
    for (i, j), diffusivity in lowering.diffusivities.items():
        if np.ndim(diffusivity) or lowering.habitat.has_weights:
            found.append(_through_faces(lowering, i, j, diffusivity))
            continue
        assert lowering.stencil is not None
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
    faces, varies = faces_of(lowering, j), bool(np.ndim(diffusivity))
    key = ("faces", faces, i if varies else None)
    if key not in lowering.shared:
        tree = lowering.scenario.expand(lowering.scenario.species[i].diffusion[j])
        lowering.shared[key] = _face_maps(lowering, faces, tree if varies else None)
    maps, inverse_capacity, rate = lowering.shared[key]
    lowering.add_stiffness(i, j, rate if varies else diffusivity * rate)
    flux = total(
        conductance * gap
        for axis, lower in enumerate(maps)
        for conductance, gap in zip(
            (lower, neighbour(lower, len(maps), axis, 1)), _gaps(lowering, j, axis), strict=True
        )
    )
    flux = flux * inverse_capacity if lowering.habitat.has_weights else flux
    return Summand(i, flux) if varies else Summand(i, flux, lowering.add_scalar(diffusivity))


def _face_maps(
    lowering: Lowering, faces: Faces, tree: Tree | None
) -> tuple[list[Term], Term | None, Array]:
    """The maps, and Gershgorin's bound for each cell."""
    habitat, maps, rate = lowering.habitat, [], np.zeros(())
    for axis, h in enumerate(lowering.grid.spacing):
        lower, upper = faces.lower[axis] / h**2, faces.upper[axis] / h**2
        if tree is not None:
            lower = lower * lowering.sampler.conductivity(tree, axis, -1)
            upper = upper * lowering.sampler.conductivity(tree, axis, 1)
        maps.append(lowering.add_map(lower))
        rate = rate + 2 * (lower + upper)
    is_common = faces is habitat.faces and not habitat.is_radial
    inverse_capacity = lowering.inside if is_common else lowering.add_map(faces.inverse_capacity)
    return maps, inverse_capacity, rate * faces.inverse_capacity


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


def _narrow_at_first(
    lowering: Lowering, stencil: Stencil, i: int, diffusivity: float
) -> list[Summand]:
    phases = _FROM_SPLINE_MEANS if lowering.sampler.starts_by_splines(i) else _FROM_CELL_MEANS
    widest, length = max(stencil.spacing), phases.second - phases.first
    ends = [end * widest**2 / (diffusivity or 1.0) for end in (phases.first, phases.second)]
    lowering.switch_times += ends
    is_before = [apply("lt", scalar(TIME), lowering.add_scalar(end)) for end in ends]

    def by_phase(*values: float) -> Term:
        first, second, last = map(lowering.add_scalar, values)
        return apply("where", is_before[0], first, apply("where", is_before[1], second, last))

    def second_phase(h: float) -> tuple[float, float]:
        """α and β along an axis."""
        share = (h / widest) ** 2
        alpha = 1 + share * (phases.lag - phases.spread) / length
        return alpha, (phases.second - share * phases.shortfall) / length

    found, w = [], stencil.weights
    narrow_k2 = Stencil(stencil.spacing).largest_k2
    alpha, beta = second_phase(widest)[0], second_phase(min(stencil.spacing))[1]
    beyond = (alpha - 1) * narrow_k2 + (beta - 1) * (stencil.largest_k2 - narrow_k2)
    lowering.add_stiffness(i, i, diffusivity * beyond)
    for index, (factor, _) in enumerate(stencil.parts(lowering.state[i])):
        h = (w[0] / factor) ** 0.5
        alpha, beta = second_phase(h)
        nearest = (
            1 - (h / widest) ** 2 * phases.lag / phases.first,
            alpha + beta * (w[0] - 1),
            w[0],
        )
        outer = [by_phase(0, beta * weight / nearest[1], weight / w[0]) for weight in w[1:]]
        part = stencil.parts(lowering.state[i], outer)[index][1]
        found.append(Summand(i, part, by_phase(*(diffusivity / h**2 * n for n in nearest))))
    return found
