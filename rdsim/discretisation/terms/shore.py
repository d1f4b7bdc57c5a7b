"""A value, a flux or a Robin condition at a mask's edge, as a source in the cells along it.

A cell gains  pull (value - u) + inflow flux.  The two weights come in one of three ways, each of
second order but the first:

- Behind a staircase, every closed face is half a cell from the shore.
- A flux, or a transfer k that is weak over one cell, acts on the length of shore in a cut cell.
  With the shore a distance d beyond the centre, the density there is u + d q/D for an inward
  flux q, so q = (flux + k (value - u))/(1 + k d/D).
- A value or a strong transfer acts along the axes, from each centre inside the habitat to where
  that axis meets the shore (Gibou, Fedkiw, Cheng and Kang, 2002). A centre very near the shore is
  given a larger capacity, which costs no order since its density is nearly fixed anyway. A cell
  whose centre is outside follows the value.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.habitat import STIFFEST_CUT, Faces, Habitat, beside
from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.terms import Summand
from rdsim.model.expressions.operators import DERIVATIVES, operators_in
from rdsim.model.scenario.model import SHORE, Condition, Scenario
from rdsim_kernels.terms import ZERO, Term, term
from rdsim_kernels.trees import Tree, rewrite

Array = NDArray[np.float64]

_JUDGED_ON = 4096  # cells
_NEAREST = 1e-6  # of a cell: the least distance from a centre to the shore
_SEARCHED = 0.9  # of a cell, to each side of a centre, for the shore along its normal


@dataclass(frozen=True)
class _Contact:
    """``pull`` is in units of the diffusivity. ``points`` are where the condition is read.

    ``nearness`` is the spacing over the way to a value, by axis and direction, or else zero.
    """

    faces: Faces
    pull: Array
    inflow: Array
    points: list[Array]
    nearness: dict[tuple[int, int], Array] = field(default_factory=dict)


def summands(lowering: Lowering) -> list[Summand]:
    found, entries = [], lowering.diffusivities
    _check_cross_diffusion(lowering.scenario)
    for j, species in enumerate(lowering.scenario.species):
        if SHORE not in species.boundary:
            continue
        condition, contact = species.boundary[SHORE], _contact(lowering, j)
        key = f"species.{species.name}.boundary.{SHORE}"
        if lowering.sampler.window is None and not (contact.pull.any() or contact.inflow.any()):
            lowering.warnings.append(
                f"{key} touches no cell, since the mask has no edge inside the domain."
            )
        # A flux that depends on the species is left to ``movement.boundaries``.
        if condition.flux != ZERO and "species" not in lowering.scenario.depends_on(condition.flux):
            flux = _data(lowering, contact, condition.flux, key)
            found.append(Summand(j, lowering.add_map(contact.inflow) * flux))
        if condition.transfer == ZERO:
            continue
        gap = value_of(lowering, j) - lowering.state[j]
        if condition.transfer and _moves_otherwise(lowering.scenario, j):
            touched = contact.inflow > 0
            pull = contact.inflow * _at(lowering, contact.points, condition.transfer, touched, key)
            found.append(Summand(j, lowering.add_map(pull) * gap))
            lowering.add_stiffness(j, j, pull)
        for i in (i for i, column in entries if column == j):
            pull = entries[i, j] * contact.pull
            found.append(Summand(i, lowering.add_map(pull) * gap))
            # Behind a staircase it takes the place of a face that is counted already.
            if lowering.sampler.cuts_cells or np.ndim(entries[i, j]):
                lowering.add_stiffness(i, j, pull)
    return found


def _check_cross_diffusion(scenario: Scenario) -> None:
    """Species that carry each other must meet the shore in the same way."""
    conditions = [species.boundary.get(SHORE) for species in scenario.species]
    transfers = {condition.transfer if condition else ZERO for condition in conditions}
    if scenario.kind.has_cross_diffusion and transfers not in ({None}, {ZERO}):
        raise InputError(
            "species.boundary.shore: with cross-diffusion, the shore takes a value for every "
            "species or a flux for every species. Give all the same kind of condition."
        )


def faces_of(lowering: Lowering, species: int) -> Faces:
    """Through which a species diffuses."""
    if SHORE in lowering.scenario.species[species].boundary:
        return _contact(lowering, species).faces
    return lowering.habitat.faces


def value_of(lowering: Lowering, species: int) -> Term:
    """Return that of its condition, in the cells along the shore."""
    if ("shore value", species) not in lowering.shared:
        own, contact = lowering.scenario.species[species], _contact(lowering, species)
        key, tree = f"species.{own.name}.boundary.{SHORE}", own.boundary[SHORE].value
        lowering.shared["shore value", species] = _data(lowering, contact, tree, key)
    found: Term = lowering.shared["shore value", species]
    return found


def nearness_of(lowering: Lowering, species: int) -> dict[tuple[int, int], Array]:
    return _contact(lowering, species).nearness


def _moves_otherwise(scenario: Scenario, species: int) -> bool:
    """Than by linear diffusion. A transfer then acts on the density of the cell itself."""
    own = scenario.species[species]
    moves = own.fluxes or operators_in(own.source, DERIVATIVES)
    return bool(moves) and own.diffusion.get(species, ZERO) == ZERO


def _data(lowering: Lowering, contact: _Contact, tree: Tree, key: str) -> Term:
    if tree == ZERO:
        return term(0)
    values = _at(lowering, contact.points, tree, (contact.pull > 0) | (contact.inflow > 0), key)
    if "time" not in lowering.scenario.depends_on(tree):
        return lowering.add_map(values)
    maps = {("coordinate", a): lowering.add_map(p) for a, p in enumerate(contact.points)}
    return lowering.lower(rewrite(lowering.scenario.expand(tree), maps.get))


def _at(lowering: Lowering, points: list[Array], tree: Tree, cells: Any, key: str) -> Array:
    given = {("coordinate", axis): values for axis, values in enumerate(points)}
    return lowering.sampler.checked(np.where(cells, lowering.sampler.sample(tree, given), 0.0), key)


def _contact(lowering: Lowering, species: int) -> _Contact:
    if ("contact", species) not in lowering.shared:
        lowering.shared["contact", species] = _find_contact(lowering, species)
    contact: _Contact = lowering.shared["contact", species]
    return contact


def _find_contact(lowering: Lowering, species: int) -> _Contact:
    habitat, name = lowering.habitat, lowering.scenario.species_names[species]
    condition: Condition = lowering.scenario.species[species].boundary[SHORE]
    diffusivity = lowering.diffusivities.get((species, species), 0.0)
    if condition.transfer is None:
        return _along_axes(habitat, np.zeros(lowering.sampler.shape))
    lengths, distances, points = shore_in_cells(habitat)
    key = f"species.{name}.boundary.{SHORE}.transfer"
    transfer = _at(lowering, points, condition.transfer, lowering.sampler.volumes > 0, key)
    if (transfer[lengths > 0] < 0).any():
        raise InputError(f"{key}: it is negative on a part of the shore. Give zero or more.")
    if _moves_otherwise(lowering.scenario, species):
        weights = lengths * habitat.faces.inverse_capacity
        return _Contact(habitat.faces, 0 * weights, weights, points)
    with np.errstate(all="ignore"):
        ratio = np.where(transfer > 0, transfer / diffusivity, 0.0)
        if lowering.sampler.cuts_cells and _is_strong(lowering, species, condition.transfer):
            return _along_axes(habitat, 1 / ratio)
        weights = lengths * habitat.faces.inverse_capacity
        # A transfer that is strong only in places must not make 1 + k d/D vanish there.
        resistance = np.maximum(1 + ratio * distances, ratio * np.abs(distances))
        inflow = np.nan_to_num(weights / resistance)
        return _Contact(habitat.faces, np.nan_to_num(inflow * ratio), inflow, points)


def _is_strong(lowering: Lowering, species: int, transfer: Tree) -> bool:
    """Say whether k h/D > 1, judged in the mean where they vary, so that every rank
    judges alike.
    """
    own = lowering.scenario.species[species].diffusion.get(species, ZERO)
    sampler = lowering.sampler
    whole = replace(sampler, grid=sampler.grid.coarsened(_JUDGED_ON), window=None)
    whole = replace(whole, inputs=sampler.inputs.resampling(sampler.scenario))
    k, diffusivity = (whole.usable(whole.sample(tree), 0).mean() for tree in (transfer, own))
    return bool(k * max(lowering.grid.spacing) > diffusivity)


def shore_in_cells(habitat: Habitat) -> tuple[Array, Array, list[Array]]:
    """Return the shore in each cell: its size over the cell's, how far beyond the centre, and
    where.
    """
    sampler, spacing = habitat.sampler, habitat.grid.spacing
    volumes, apertures = sampler.volumes, habitat.apertures
    # By the divergence theorem, what is closed of the faces is the shore's projection on them.
    closed = {side: np.abs(volumes - apertures[side]) / spacing[side[0]] for side in habitat.sides}
    shadows = [closed[axis, -1] + closed[axis, 1] for axis in habitat.axes]
    lengths = np.sqrt(sum(shadow**2 for shadow in shadows))
    cut = lengths > 1e-9 / max(spacing)
    outward = np.array(
        [(apertures[a, -1] - apertures[a, 1])[cut] / spacing[a] for a in habitat.axes]
    )
    normals = outward / np.maximum(np.linalg.norm(outward, axis=0), 1e-300)
    widths, centres = np.abs(normals.T) @ spacing, habitat.centres(cut)
    beyond = (
        (volumes[cut] - 0.5)
        * np.where(widths, widths, min(spacing))
        / np.maximum(np.abs(normals).sum(axis=0), 1)
    )
    if sampler.cuts_cells:
        reach = _SEARCHED * widths * normals
        found = (2 * sampler.shore.way_out(centres - reach, 2 * reach) - 1) * _SEARCHED * widths
        beyond = np.where(np.abs(found) <= widths / 2, found, beyond)
    distances = np.zeros(sampler.shape)
    points = [
        np.array(np.broadcast_to(sampler.coordinates(a), sampler.shape)) for a in habitat.axes
    ]
    distances[cut] = beyond
    for axis in habitat.axes:
        points[axis][cut] += beyond * normals[axis]
    return lengths * cut, distances, points


def _along_axes(habitat: Habitat, slip: Array) -> _Contact:
    """``slip`` is D/k: how far beyond the shore the density would reach the value."""
    sampler, spacing = habitat.sampler, habitat.grid.spacing
    inside = sampler.volumes > 0
    inner, blurred = inside & sampler.centre_inside, sampler.volumes
    # The volumes' own differences would give the normal only to within tens of degrees.
    for axis in [*habitat.axes] * 3:
        blurred = (beside(blurred, axis, -1) + 2 * blurred + beside(blurred, axis, 1)) / 4
    slopes = [(beside(blurred, a, 1) - beside(blurred, a, -1)) / spacing[a] for a in habitat.axes]
    steepness = np.maximum(np.sqrt(sum(slope**2 for slope in slopes)), 1e-300)
    ways = _ways_to_shore(habitat, inner)
    conductances, pulls = {}, {}
    shifts = [np.zeros(sampler.shape) for _ in habitat.axes]
    for (axis, step), way in ways.items():
        h, met = spacing[axis], ~np.isnan(way)
        onward = beside(inner & np.isnan(ways[axis, -step]), axis, step)
        conductances[axis, step] = 1.0 * (inner & ~met & (onward | habitat.at_wall(axis, step)))
        cosine = np.abs(slopes[axis]) / steepness
        extra = slip / (h * np.where(cosine > 0, cosine, 1))
        pulls[axis, step] = np.where(met, 1 / (np.maximum(way, _NEAREST) + extra), 0.0)
        shifts[axis] += np.where(met, pulls[axis, step] * step * way / h, 0.0)
    whole = sum(2 / h**2 for h in spacing)
    pull = whole * habitat.exchange(pulls)
    points = [sampler.coordinates(a) + shifts[a] / np.where(pull, pull, 1) for a in habitat.axes]
    pull = np.where(inside & ~inner, whole, pull)
    capacities = np.maximum(1, (habitat.exchange(conductances) + pull / whole / 2) / STIFFEST_CUT)
    faces = habitat.as_faces(conductances, capacities) if sampler.cuts_cells else habitat.faces
    pull = pull * faces.inverse_capacity
    nearness = {side: np.where(inside & ~inner, 1.0, values) for side, values in pulls.items()}
    # A flux beside a transfer moves the value by flux/k.
    return _Contact(faces, pull, np.nan_to_num(pull * slip), points, nearness)


def _ways_to_shore(habitat: Habitat, inner: NDArray[np.bool_]) -> dict[tuple[int, int], Array]:
    """Return, by axis and direction, the part of the way to the next centre at which the shore
    lies; or NaN if it does not.
    """
    sampler, ways, lines = habitat.sampler, {}, []
    is_cut = sampler.region.is_cut
    for axis, step in habitat.sides:
        at_wall = habitat.at_wall(axis, step)
        leads_on = beside(inner, axis, step) & (habitat.apertures[axis, step] > 0)
        ways[axis, step] = np.where(inner & ~at_wall & ~leads_on, 0.5, np.nan)
        near = inner & (is_cut | (~at_wall & beside(is_cut, axis, step))) & sampler.cuts_cells
        # A habitat that ends exactly at a wall touches the wall, and has no shore there.
        lengths = np.where(at_wall[near], 0.5 - _NEAREST, 1.0)
        direction = np.eye(len(habitat.axes))[axis] * step * habitat.grid.spacing[axis]
        lines.append((near, lengths, habitat.centres(near), np.outer(direction, lengths)))
    cells, lengths_of, starts, vectors = zip(*lines, strict=True)
    found = sampler.shore.way_out(np.hstack(starts), np.hstack(vectors)) * np.hstack(lengths_of)
    by_side = np.split(found, np.cumsum(list(map(len, lengths_of)))[:-1])
    for way, near, parts in zip(ways.values(), cells, by_side, strict=True):
        way[near] = np.where(np.isnan(parts), way[near], parts)
    return ways
