"""The equation on a fixed number of cells, for every value of the free parameter."""

import dataclasses
import functools

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.equation import Equation, discretise
from rdsim.discretisation.linearisation import Linearisation
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.spaces import CellSpace
from rdsim.discretisation.stencils import Stencil
from rdsim.simulation.problem import Problem
from rdsim.studies.steady.setting import Setting
from rdsim.studies.steady.tape import TapeDevice

Array = NDArray[np.float64]

_LATE = 1e30  # a time by which the stencil has its final form
_SAME_SHORE = 1e-3  # of a cell


class Family:
    """Its vectors hold the cells of the habitat only, with the species of a cell side by side.

    A ring is folded so that its ends meet, and so the Jacobian of any line is a narrow band.
    ``grid`` is that at the middle of the range; the domain's size may vary.
    """

    def __init__(self, setting: Setting, cells: tuple[int, ...], order: int) -> None:
        self.setting, self.cells, self.order = setting, cells, order
        self.equation = equation = self._discretised(0.5)
        self.grid, self.count = equation.grid, equation.formulas.count
        inside = equation.sampler.inside
        self.inside = np.ones(self.grid.shape, bool) if inside is None else inside
        self.places = np.flatnonzero(self.inside)
        if not self.places.size:
            raise InputError("domain.mask: no cell is in the habitat. Widen it, or add cells.")
        if self.grid.periodic == (True,):
            folded = np.minimum(2 * self.places, 2 * (self.grid.count - self.places) - 1)
            self.places = self.places[np.argsort(folded)]
        self._order = (self.places[:, None] + self.grid.count * np.arange(self.count)).ravel()
        self.size = len(self._order)
        areas = np.ones(self.grid.shape) if equation.weights is None else equation.weights
        self.areas = areas.ravel()[self.places] / areas.ravel()[self.places].sum()

        self._coefficients = setting.interpolated(self._coefficients_at)
        self._device = TapeDevice()
        self._space = CellSpace(equation, self._device)
        self._linearisation = Linearisation(self._space)
        self._share = np.nan
        self._state = np.zeros((self.count, *self.grid.shape))
        self._linearisation.rates(self._state, _LATE)  # these make the programs
        self._linearisation.entries(self._state, _LATE)
        rank = np.full(self._state.size, -1)
        rank[self._order] = np.arange(self.size)
        rows, columns = (rank[part] for part in self._linearisation.positions)
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        self.positions = rows[self._kept], columns[self._kept]

    def rates(self, vector: Array, share: float) -> Array:
        return self.packed(self._linearisation.rates(self._tuned(vector, share), _LATE))

    def entries(self, vector: Array, share: float) -> Array:
        """Give the entries of the Jacobian, at the ``positions``. Those at one position add up."""
        return self._linearisation.entries(self._tuned(vector, share), _LATE)[self._kept]

    def packed(self, fields: Array) -> Array:
        return fields.reshape(-1)[self._order]

    def fields(self, vector: Array) -> Array:
        """Return the fields, indexed [species, y, x], with NaN outside the habitat."""
        fields = np.full(self._state.size, np.nan)
        fields[self._order] = vector
        return fields.reshape(self._state.shape)

    def initial(self, problem: Problem, share: float) -> Array:
        """Return the initial state without its noise, and with the NAME_eq of this problem."""
        sampler = dataclasses.replace(self._sampler(share), equilibrium=problem.equilibrium)
        fields = [
            sampler.checked(
                sampler.in_cells(species.initial or (), {("noise",): 0.0}),
                f"species.{species.name}.initial",
            )
            for species in sampler.scenario.species
        ]
        return self.packed(np.array(fields))

    def means(self, vector: Array) -> Array:
        return self.areas @ vector.reshape(-1, self.count)

    @functools.cached_property
    def shifting_axes(self) -> list[int]:
        """The axes along which a shifted steady state is a steady state too."""
        maps = [m for share in (0.0, 0.4, 1.0) for m in self._coefficients(share)[self._slots :]]
        return [
            axis
            for axis, wraps in enumerate(self.grid.periodic)
            if wraps
            and self.cells[axis] > 1
            and all(np.ptp(m, axis=-1 - axis).max() <= 1e-9 * np.abs(m).max() for m in maps)
        ]

    @property
    def _slots(self) -> int:
        return len(self.equation.scalars)

    def _sampler(self, share: float) -> Sampler:
        sampling = self.setting.scenario.solver.sampling or "means"
        return self.setting.problem(share).sampler(self.cells, sampling)

    def _discretised(self, share: float) -> Equation:
        sampler = self._sampler(share)
        # The stencil has a special form for the first moments after a sharp start.
        species = tuple(dataclasses.replace(s, initial=None) for s in sampler.scenario.species)
        scenario = dataclasses.replace(sampler.scenario, species=species)
        stencil = Stencil(sampler.grid.spacing, self.order, scenario.solver.isotropic)
        return discretise(dataclasses.replace(sampler, scenario=scenario), stencil)

    def _coefficients_at(self, share: float) -> list[Array]:
        name = self.setting.axis.name
        equation = self.equation if share == 0.5 else self._discretised(share)
        volumes, own = equation.sampler.volumes, self.equation.sampler.volumes
        if np.abs(volumes - own).max() > _SAME_SHORE:
            raise InputError(
                f"domain.mask: {name} moves the shore across the cells, so the unknowns would "
                f"change along a branch. Let domain.size grow with {name} as the mask does, or "
                "use 'rdsim threshold'."
            )
        if equation.formulas != self.equation.formulas:
            raise InputError(
                f"vary: the equation on the grid changes its form at {name} = "
                f"{self.setting.axis.value(share):g}. Leave that value out of the range."
            )
        return [*map(np.array, equation.scalars), *equation.maps]

    def _tuned(self, vector: Array, share: float) -> Array:
        if share != self._share:
            self._share, values = share, self._coefficients(share)
            scalars, maps = np.array(values[: self._slots]), values[self._slots :]
            for program in self._device.programs:
                program.scalars[:, : self._slots] = scalars
            if maps:
                self._space.maps["maps"].values[...] = maps
                self._space.maps["maps"].fill_ghosts()
        self._state.reshape(-1)[self._order] = vector
        return self._state
