"""div(D grad u) by finite differences. Nothing passes a wall or a shore here."""

from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.habitat import Faces, beside
from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.stencils import neighbour
from rdsim.discretisation.terms import Summand
from rdsim.discretisation.terms.coefficients import diffusivities
from rdsim.discretisation.terms.sharp_start import narrow_at_first, starts_sharp
from rdsim.discretisation.terms.shore import faces_of
from rdsim_kernels.terms import Term, total
from rdsim_kernels.trees import Tree, leaves, number

Array = NDArray[np.float64]


def summands(lowering: Lowering) -> list[Summand]:
    found = []
    for (i, j), diffusivity in diffusivities(lowering).items():
        if np.ndim(diffusivity) or lowering.sampler.cuts_cells:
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
    if stencil.order > 2 and i == j and starts_sharp(lowering, i):
        return narrow_at_first(lowering, stencil, i, diffusivity)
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
    sampler, faces, varies = lowering.sampler, faces_of(lowering, j), bool(np.ndim(diffusivity))
    key = ("faces", faces, i if varies else None)
    if key not in lowering.shared:
        tree = lowering.scenario.expand(lowering.scenario.species[i].diffusion[j])
        lowering.shared[key] = _face_maps(lowering, faces, tree, diffusivity if varies else None)
    maps, inverse_capacity, rate = lowering.shared[key]
    lowering.add_stiffness(i, j, rate if varies else diffusivity * rate)
    flux = total(
        conductance * gap
        for axis, lower in enumerate(maps)
        for conductance, gap in zip(
            (lower, neighbour(lower, len(maps), axis, 1)), _gaps(lowering, j, axis), strict=True
        )
    )
    flux = flux * inverse_capacity if sampler.cuts_cells else flux
    return Summand(i, flux) if varies else Summand(i, flux, lowering.add_scalar(diffusivity))


def _face_maps(
    lowering: Lowering, faces: Faces, tree: Tree, in_cells: Array | None
) -> tuple[list[Term], Term | None, Array]:
    """The maps, and Gershgorin's bound for each cell."""
    habitat, maps, rate = lowering.habitat, [], np.zeros(())
    for axis, h in enumerate(lowering.grid.spacing):
        lower, upper = faces.lower[axis] / h**2, faces.upper[axis] / h**2
        if in_cells is not None:
            between = _between_cells(lowering.sampler, tree, in_cells, axis)
            lower = lower * np.where(habitat.at_wall(axis, -1), in_cells, between)
            upper = upper * np.where(habitat.at_wall(axis, 1), in_cells, beside(between, axis, 1))
        maps.append(lowering.add_map(lower))
        rate = rate + 2 * (lower + upper)
    is_common = faces is habitat.faces
    inverse_capacity = lowering.inside if is_common else lowering.add_map(faces.inverse_capacity)
    return maps, inverse_capacity, rate * faces.inverse_capacity


def _between_cells(sampler: Sampler, tree: Tree, in_cells: Array, axis: int) -> Array:
    """D at each lower face: the harmonic mean along the axis, and the arithmetic one across it.

    These are exact for layers in series and side by side.
    """
    before = beside(in_cells, axis, -1)
    both = before + in_cells
    of_centres = 2 * before * (in_cells / np.where(both, both, 1))
    if not sampler.averages or any(leaf[0] == "file" for leaf in leaves(tree)):
        return of_centres
    centres = [sampler.coordinates(a) for a in range(in_cells.ndim)]
    box = [h / 2 for h in sampler.grid.spacing]
    line = [half * (a == axis) for a, half in enumerate(box)]
    centres[axis] = centres[axis] - box[axis]
    with np.errstate(all="ignore"):
        means = 1 / sampler.means(("div", number(1), tree), None, centres, line).values
        if sampler.unresolved(tree):
            wide, thin = (sampler.means(tree, None, centres, b).values for b in (box, line))
            means = np.where(thin > 0, means * wide / thin, wide)
    # The expression need have no meaning beyond a shore, or across a periodic edge.
    whole = (sampler.volumes == 1) & beside(sampler.volumes == 1, axis, -1)
    return np.where(whole & (sampler.indices(axis) > 0) & (means >= 0), means, of_centres)
