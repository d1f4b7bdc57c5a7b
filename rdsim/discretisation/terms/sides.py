"""Values and fluxes on the sides of the domain, as sources in the cells along them.

The stencil itself lets nothing through a side. With w the density on the side and u that in the
cell beside it, the inward flux is F = (2/h) D (w - u), and the cell gains F/h. Each species'
condition is one linear equation for w - u; cross-diffusion couples them. The result is of second
order, and needs no kernel of its own.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.terms import Summand
from rdsim.discretisation.terms.shore import faces_of
from rdsim.model.expressions.linear import ONE, plus, times
from rdsim.model.expressions.operators import DERIVATIVES, all_leaves, operators_in
from rdsim.model.expressions.switches import switches
from rdsim.model.scenario.kernel_edges import absorbing_edges, is_lethal, kernel_users
from rdsim.model.scenario.model import SIDES, Condition
from rdsim_kernels.trees import Tree, number, rewrite

CLOSED = Condition(number(0), number(0), number(0))
_INSET = 1e-12  # of the box: well above round-off, and below any feature


def summands(lowering: Lowering) -> list[Summand]:
    """Their stiffness needs no entry: a wall conducts no more than the face that it replaces."""
    _check_that_conditions_act(lowering)
    if lowering.scenario.kind.has_transport:  # then the conditions are for the whole flux
        return []
    scenario, count, entries = lowering.scenario, lowering.count, lowering.diffusivities
    losses: dict[tuple[int, int], NDArray[np.float64]] = {}
    gains: dict[int, NDArray[np.float64]] = {}
    found = []
    for axis, end in itertools.product(range(len(lowering.grid.cells)), (0, 1)):
        side = SIDES[axis][end]
        if not any(side in species.boundary for species in scenario.species):
            continue
        wall = Wall(lowering, axis, end)
        conditions = [species.boundary.get(side, CLOSED) for species in scenario.species]
        keys = [f"species.{name}.boundary.{side}" for name in scenario.species_names]
        transfers = np.transpose(
            [
                wall.sample(c.transfer or number(1), k, 0)
                for c, k in zip(conditions, keys, strict=True)
            ]
        )
        diffusion = np.zeros((len(transfers), count, count))
        for (i, j), values in entries.items():
            if np.ndim(values):  # Its harmonic mean up to the wall lets a thin skin resist.
                tree = scenario.species[i].diffusion[j]
                values = lowering.sampler.conductivity(tree, axis, 2 * end - 1)
            diffusion[:, i, j] = np.broadcast_to(values, wall.cells.shape)[wall.cells]
        fixed = np.array([condition.transfer is None for condition in conditions])
        response = _response(diffusion, transfers, fixed, lowering.grid.spacing[axis])
        for i, j in itertools.product(range(count), repeat=2):
            if conditions[j] == CLOSED or (i != j and not scenario.kind.has_cross_diffusion):
                continue
            inflow = response[:, i, j] * wall.exposure(j, keys[j] if i == j else None)
            pull = inflow * transfers[:, j]
            if conditions[j].transfer != number(0):
                losses[i, j] = losses.get((i, j), 0.0) + wall.spread(pull)
            given = conditions[j]
            data = plus(given.flux, times(given.transfer or ONE, given.value))
            values = wall.sample(data, keys[j])
            if "time" in scenario.depends_on(data):
                lowered = lowering.lower(wall.restrict(data))
                found.append(Summand(i, lowering.add_map(wall.spread(inflow)) * lowered))
            elif data != number(0):
                gains[i] = gains.get(i, 0.0) + wall.spread(inflow * values)
    found += [Summand(i, lowering.add_map(gain)) for i, gain in gains.items()]
    return found + [
        Summand(i, lowering.add_map(-loss) * lowering.state[j]) for (i, j), loss in losses.items()
    ]


def _check_that_conditions_act(lowering: Lowering) -> None:
    """A condition needs a derivative to act on, unless it is a plain flux or a kernel absorbs."""
    scenario = lowering.scenario
    derivatives = (d for s in scenario.species for d in operators_in(s.rate, DERIVATIVES))
    differentiated, kernels = set().union(*map(all_leaves, derivatives)), kernel_users(scenario)
    for i, species in enumerate(scenario.species):
        if operators_in(species.rate, DERIVATIVES) or ("species", i) in differentiated:
            continue
        uses = {use: users for use, users in kernels.items() if ("species", i) in all_leaves(use)}
        for edge, condition in species.boundary.items():
            key = f"species.{species.name}.boundary.{edge}"
            is_plain_flux = condition.transfer == number(0) and not condition.outflow
            if is_plain_flux and "species" in scenario.depends_on(condition.flux):
                raise InputError(
                    f"{key}: this flux depends on the densities at the edge, but {species.name} "
                    "has no diffusion or current to bring it there. Give it some diffusion."
                )
            absorbs = any(edge in absorbing_edges(scenario, use) for use in uses)
            if is_plain_flux or (absorbs and is_lethal(scenario, species, edge)):
                continue
            if any(i in users for users in uses.values()):
                raise InputError(
                    f"{key}: {species.name} moves by a kernel alone, which can only absorb or "
                    'reflect. For a lethal edge give { value = 0 } without edge = "reflect"; '
                    "otherwise leave this out, or add diffusion."
                )
            lowering.warnings.append(
                f"{key} has no effect, since {species.name} does not move. Leave it out, or give "
                "the species some diffusion."
            )


def _response(
    diffusion: NDArray[np.float64],
    transfers: NDArray[np.float64],
    fixed: NDArray[np.bool_],
    h: float,
) -> NDArray[np.float64]:
    """G such that the cell gains G r, where r = flux + transfer (value - u) for each species."""
    identity, conductance = np.eye(len(fixed)), 2 / h * diffusion
    exchange = transfers[:, :, None] * identity
    inverse = np.linalg.pinv(
        np.where(fixed[:, None], identity, conductance + exchange), rcond=1e-30
    )
    return np.where(fixed[:, None], conductance @ inverse, identity - exchange @ inverse) / h


class Wall:
    """The cells along one side, and the values of expressions on it."""

    def __init__(self, lowering: Lowering, axis: int, end: int) -> None:
        self.sampler, self.axis = lowering.sampler, axis
        self.lowering, self.end = lowering, end
        edge = self.sampler.indices(axis) == end * (lowering.grid.cells[axis] - 1)
        self.cells = np.broadcast_to(edge, self.sampler.shape)

    def exposure(self, species: int, key: str | None) -> NDArray[np.float64]:
        """Return the open part of the wall over the capacity, in each cell along it."""
        if self.sampler.inside is None and not self.lowering.habitat.is_radial:
            return np.ones(())
        faces = faces_of(self.lowering, species)
        apertures = (faces.upper if self.end else faces.lower)[self.axis]
        exposure = (apertures * faces.inverse_capacity)[self.cells]
        if key and self.sampler.window is None and not exposure.any():
            self.lowering.warnings.append(
                f"{key} touches no cell, since the mask does not reach that side. For the mask's "
                "own edge, write boundary = { shore = { value = 0 } }."
            )
        return exposure

    def restrict(self, tree: Tree, inset: float = 0.0) -> Tree:
        """Return the tree on the wall, or a small part of the box's length within it."""
        position = number(abs(self.end - inset) * self.sampler.grid.size[self.axis])
        expanded = self.sampler.scenario.expand(tree)
        return rewrite(expanded, {("coordinate", self.axis): position}.get)

    def restrict_from_within(self, tree: Tree) -> Tree:
        """Return the same, but with the habitat's own value where the tree jumps on the wall
        itself.
        """
        return self.restrict(tree, _INSET if switches(tree, "coordinate") else 0.0)

    def sample(self, tree: Tree, key: str, least: float = -np.inf) -> NDArray[np.float64]:
        values = np.where(self.cells, self.sampler.in_cells(self.restrict(tree)), 0.0)
        return self.sampler.checked(values, key, least)[self.cells]

    def spread(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        field = np.zeros(self.sampler.shape)
        field[self.cells] = values
        return field
