"""An equation on a device: its fields in memory, and programs that read its scalars and maps."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import interned
from rdsim.discretisation.lowering import AUXILIARY, TIME
from rdsim.discretisation.recall import Recalling, Weigher
from rdsim.discretisation.spectral.symbols import symbols
from rdsim.discretisation.statistics import Probe, Statistics
from rdsim_kernels.cells import Call, CellKernel, cell, cells, kernel
from rdsim_kernels.device import Device, Program, Step
from rdsim_kernels.fields import Field, Layout
from rdsim_kernels.terms import apply

Blocks = Iterable[tuple[slice, NDArray[Any]]]  # of slabs, each indexed [species, z, y, x]
IS_MODE = apply("le", 0, cell("k2", 0))  # and not padding, or a mode that is left out


class Space(abc.ABC):
    state: Field
    maps: dict[str, Field]

    def __init__(self, equation: Equation, device: Device) -> None:
        self.equation, self.device, self.formulas = equation, device, equation.formulas
        self.weighers: dict[int, Weigher] = {}  # by which programs read the past, for each lag

    @abc.abstractmethod
    def load(self, blocks: Blocks) -> None: ...

    @abc.abstractmethod
    def read(self) -> NDArray[Any]:
        """Return the state, indexed [species, z, y, x].

        It may be a view that later steps change.
        """

    def holding(self, values: NDArray[Any]) -> Field:
        """Return a new field that is laid out like the state, of values indexed [component, z, y,
        x].
        """
        field = self.device.field(self.state.layout, len(values))
        field.values[...] = self.device.xp.asarray(values)
        field.fill_ghosts()
        return field

    def values_of(self, field: Field) -> NDArray[Any]:
        return self.device.to_host(field.values)

    def call(self, kernel: CellKernel, **fields: Field) -> Call:
        return Call(kernel, {**fields, **self.maps})

    def program(self, steps: Sequence[Step], slots: int = 0) -> Program:
        """Return a program with room for so many scalars, the equation's own included."""
        scalars = np.zeros(max(slots, len(self.equation.scalars)))
        scalars[: len(self.equation.scalars)] = self.equation.scalars
        program, lags = self.device.program(steps, scalars), self.equation.lags
        return Recalling(program, self.weighers, lags) if lags else program


class CellSpace(Space):
    """Values in cells. A scheme may put any field of its own in the place of ``state``."""

    def __init__(self, equation: Equation, device: Device) -> None:
        super().__init__(equation, device)
        assert equation.stencil is not None
        self.layout = Layout.of_grid(
            equation.sampler.shape[::-1],
            device.wraps(equation.grid.periodic),
            equation.reach,
            self.formulas.precision,
        )
        self.state, self.maps = self.field(), {}
        if equation.maps:
            maps = self.maps["maps"] = self.field(len(equation.maps))
            for component, values in enumerate(equation.maps):
                maps.values[component] = device.xp.asarray(values)
            maps.fill_ghosts()
        # Against the narrow stencil.
        self.stage_cost = (2 + equation.stencil.reach) / 3 + self.formulas.transport_cost
        self._probes: dict[Field, Program] = {}
        self.auxiliaries = Auxiliaries(self) if equation.auxiliaries else None
        if self.auxiliaries:
            self.maps[AUXILIARY] = self.auxiliaries.field

    def program(self, steps: Sequence[Step], slots: int = 0) -> Program:
        build = functools.partial(self.bare_program, slots=slots)
        return self.auxiliaries.program(steps, build) if self.auxiliaries else build(steps)

    def bare_program(self, steps: Sequence[Step], slots: int = 0) -> Program:
        """Return one that reads the auxiliary fields as they stand."""
        return super().program(steps, slots)

    def field(self, components: int | None = None) -> Field:
        return self.device.field(self.layout, components or self.formulas.count)

    def load(self, blocks: Blocks) -> None:
        inside = self.equation.sampler.inside
        for part, values in blocks:
            # Kernels that spare the cells beyond the shore count on zeros there.
            kept = values if inside is None else np.where(inside[part], values, 0)
            self.state.values[:, part] = self.device.xp.asarray(kept)
        self.state.fill_ghosts()

    def read(self) -> NDArray[Any]:
        return self.device.to_host(self.state.values)

    def statistics(self, time: float) -> Statistics:
        probe = self.formulas.built(Probe)
        if self.state not in self._probes:
            self._probes[self.state] = self.program([[self.call(probe.kernel, state=self.state)]])
        return probe.read(self._probes[self.state], time)

    @functools.cached_property
    def stiffest_diffusion(self) -> NDArray[np.float64]:
        """That of the equation, over all parts of the grid."""
        own, largest = self.equation.stiffest_diffusion, np.vectorize(self.device.largest, "d")
        return np.asarray(largest(own.clip(min=0)) - largest((-own).clip(min=0)))

    @functools.cached_property
    def diffusion_rates(self) -> NDArray[np.complex128]:
        """The decay rates of the shortest wave that are not zero. Cross-diffusion can turn them."""
        rates = np.linalg.eigvals(self.stiffest_diffusion).astype(complex)
        return rates[rates.real > 0]


class Auxiliaries:
    """Updates an equation's auxiliary fields before each call that reads them.

    They are computed for that call's state and time, so no scheme need know of them.
    """

    def __init__(self, space: CellSpace) -> None:
        self._space, self._all = space, space.equation.auxiliaries
        self.field, self._argument = space.field(len(self._all)), space.field(1)
        self.fills = [auxiliary.prepare(space.device) for auxiliary in self._all]
        self._programs: dict[tuple[int, Field], Program] = {}

    def update(self, state: Field, time: float) -> None:
        for index, (auxiliary, fill) in enumerate(zip(self._all, self.fills, strict=True)):
            values = None if auxiliary.argument is None else self._evaluated(index, state, time)
            self.field.values[index] = fill(values, time)
            self.field.fill_ghosts()

    def program(self, steps: Sequence[Step], build: Callable[[list[Step]], Program]) -> Program:
        """Return a program what ``build`` makes of the steps, with an update before each call that
        needs one.
        """

        def update(state: Field, row: int) -> None:
            self.update(state, float(program.scalars[row, TIME]))

        woven: list[Step] = []
        row = 0
        for step in steps:
            if callable(step):
                woven.append(step)
                continue
            sweep: list[Call] = []
            for call in step:
                if AUXILIARY in call.kernel.inputs:
                    woven += [sweep, functools.partial(update, call.fields["state"], row)]
                    sweep = []
                sweep.append(call)
                row += 1
            woven.append(sweep)
        program = build([step for step in woven if step])
        return program

    def _evaluated(self, index: int, state: Field, time: float) -> Any:
        if (index, state) not in self._programs:
            space, argument = self._space, self._all[index].argument
            assert argument is not None
            call = space.call(kernel(result=[argument]), state=state, result=self._argument)
            self._programs[index, state] = space.bare_program([[call]])
        program = self._programs[index, state]
        program.scalars[:, TIME] = time
        program.run()
        return self._argument.values[0]


class ModeSpace(Space):
    """The Laplacian's modes. ``state`` holds a frame in space, and ``k2`` each mode's k².

    ``symbols`` has the fields of modes that give the factors of the equation's operators.
    """

    def __init__(self, equation: Equation, device: Device) -> None:
        super().__init__(equation, device)
        grid, count, maps = equation.grid, self.formulas.count, list(equation.maps)
        self.basis = basis = device.basis(grid.cells, grid.periodic, count, self.formulas.precision)
        if math.prod(basis.space.extent) > grid.count:  # the padding is no habitat
            inside = cell("maps", len(maps))
            self.formulas = interned(dataclasses.replace(self.formulas, inside=inside))
            maps.append(np.ones(grid.shape))
        self.state, self.maps = device.field(basis.space, count), {}
        if maps:
            self.maps["maps"] = device.field(basis.space, len(maps))
            basis.put(self.maps["maps"], np.array(maps))
        wavenumbers = [grid.wavenumbers(axis) for axis in range(len(grid.cells))]
        self.largest_k2 = sum(k.max() ** 2 for k in wavenumbers)
        if self.formulas.spectral:
            self.symbols = symbols(equation, self.formulas.spectral, basis)
        else:
            self.symbols = {"k2": basis.k2(wavenumbers)}
        self.k2 = self.symbols["k2"]

    def program(self, steps: Sequence[Step], slots: int = 0) -> Program:
        return super().program([step for step in steps if step], slots)

    def setting_out(self, modes: Field) -> list[Step]:
        """Put these modes into the carrier, as ``Basis.in_space`` expects them."""
        call = Call(_copy(modes.components), {"from": modes, "to": self.basis.carrier})
        return self.basis.in_modes([call], reads=False)

    def load(self, blocks: Blocks) -> None:
        self.basis.put(self.state, np.concatenate([values for _, values in blocks], axis=1))

    def read(self) -> NDArray[Any]:
        return self.basis.get(self.state)

    def holding(self, values: NDArray[Any]) -> Field:
        field = self.device.field(self.basis.space, len(values))
        self.basis.put(field, values)
        return field

    def values_of(self, field: Field) -> NDArray[Any]:
        return self.basis.get(field)


@functools.cache
def _copy(components: int) -> CellKernel:
    return kernel(to=cells("from", components))
