"""The forward problem: from values of the parameters to predictions and their derivatives.

The grid, the scheme and the tolerance of one ``Forward`` never change, so a search sees one smooth
function. All its runs share their kernels.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, RdsimError, collected_warnings
from rdsim.discretisation.equation import Equation, discretise
from rdsim.discretisation.lowering import TIME
from rdsim.model.expressions.numeric import compute
from rdsim.model.scenario.model import Scenario
from rdsim.simulation import grids
from rdsim.simulation.assembly import release, trial_device, within_memory
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.scales import Scales
from rdsim.simulation.selection import first_choice
from rdsim.stepping.schemes import scheme_named
from rdsim.stepping.state import Breakdown, Memory, Refusal
from rdsim.stepping.stepper import Stepper, Steps
from rdsim.studies.fitting import sensitivities
from rdsim.studies.fitting.coefficients import Coefficients
from rdsim.studies.fitting.observations import Observations
from rdsim.studies.fitting.readings import Readings
from rdsim.studies.fitting.unknowns import Unknowns, with_values
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.device import Program, Step

Array = NDArray[np.float64]

_COEFFICIENT_STEP = 1e-5  # of the differences of coefficients, which hold only round-off
_RUN_STEP = 1e-4  # of the differences of whole runs, which hold the noise of adaptive steps
_JUMP_STEP = 2e-2  # of the same where a jump must cross several cells to show its slope
_TOLERANCE_PER_ACCURACY = 1e-2
_TOLERANCE_RATIO = 16  # from one discretisation to the next, which halves a step of fourth order
_MOST_CELLS_KEPT = 8191  # of a stepper that is kept between runs; a larger one is soon built
_UNCONTROLLED = 1e100  # a size for the sensitivities, against which their errors are nothing
_LEAST_BUDGET = 4e8  # of a run's cost: some 0.2 s
_BUDGET_RATIO = 100  # times the cost of the first run, beyond which one is given up


class NoSolution(RdsimError):
    """The model cannot be solved for these values of its parameters."""


def first_discretisation(scenario: Scenario) -> tuple[Problem, Choice]:
    """By default it is by finite differences, whose formulas give the sensitivities."""
    solver = scenario.solver
    if not (solver.method or solver.scheme):
        scenario = dataclasses.replace(scenario, solver=dataclasses.replace(solver, method="fd"))
    problem = Problem(scenario)
    scales = Scales(problem)
    cells = insisted_cells(problem) or grids.holding(problem.domain, scales.least_wavenumber, 1)
    if problem.cells and not insisted_cells(problem):  # a map's own cells, or a part of them
        parts = max(1, min(own // n for own, n in zip(problem.cells, cells, strict=True)))
        cells = tuple(math.ceil(own / 2 ** (parts.bit_length() - 1)) for own in problem.cells)
    choice, _ = first_choice(problem, scales, cells, 1)
    if choice.tolerance and not solver.tolerance:
        choice = choice.but(tolerance=_TOLERANCE_PER_ACCURACY * problem.accuracy)
    if choice.order and not solver.order and problem.equation(choice).timetable.known:
        choice = choice.but(order=2)  # a wide stencil would wait for a sharp start to smooth
    return problem, choice


def insisted_cells(problem: Problem) -> tuple[int, ...] | None:
    of_files = problem.inputs.grid_for(problem.scenario)
    return problem.cells if problem.domain.cells or (of_files and of_files.fixed) else None


def refined(problem: Problem, choice: Choice, whole: bool = False) -> Choice:
    """Refine what the scenario leaves to rdsim or, for a check, the ``whole`` discretisation."""
    solver = problem.scenario.solver
    if whole or not insisted_cells(problem):
        finer = grids.finer(choice)
        shrinking = min(a / b for a, b in zip(choice.cells, finer.cells, strict=True))
        choice = finer.but(dt=choice.dt and choice.dt * min(shrinking**2, 0.5 if whole else 1))
    if choice.tolerance and (whole or not solver.tolerance):
        choice = choice.but(tolerance=choice.tolerance / _TOLERANCE_RATIO)
    return choice


class _RetunedDevice(CpuDevice):
    """One thread, whose programs can all be given new values of the equation's scalars."""

    def __init__(self) -> None:
        super().__init__(1)
        self._programs: list[Program] = []
        self._scalars = np.zeros(0)

    def program(self, steps: Sequence[Step], scalars: Array) -> Program:
        self._programs.append(super().program(steps, scalars))
        self._programs[-1].scalars[:, : len(self._scalars)] = self._scalars
        return self._programs[-1]

    def retune(self, scalars: Array) -> None:
        self._scalars = scalars
        for program in self._programs:
            program.scalars[:, TIME + 1 : len(scalars)] = scalars[TIME + 1 :]


class Forward:
    """One experiment on one discretisation, which is set up for parameters near ``point``.

    ``why_differences`` is None if the derivatives come from sensitivities. ``cost`` is that of the
    first run that succeeded.
    """

    def __init__(
        self,
        problem: Problem,
        choice: Choice,
        unknowns: Unknowns,
        found: Observations,
        point: Array,
    ) -> None:
        self.problem, self.choice, self.cost = problem, choice, 0.0
        self._unknowns, self._found, names = unknowns, found, unknowns.names
        self._base = problem.equation(choice)
        # Which formulas the cells resolve is judged once, and at these parameters.
        self._base = self._equation(point, is_first=True)
        self._readings = Readings(self._base, found, names)
        observed = self._readings.trees
        jumps = sensitivities.why_jumps_move(problem.scenario, observed, names)
        self.has_jumps = bool(jumps)
        self.why_differences = (
            jumps
            or ("the domain or the times move with the parameters" if unknowns.move_frame else None)
            or sensitivities.why_no_sensitivities(self._base, choice.scheme, observed, names)
        )
        self._step = (
            _JUMP_STEP if jumps else _RUN_STEP if self.why_differences else _COEFFICIENT_STEP
        )
        self._coefficients: Coefficients | None = None
        self._kept: Stepper | None = None
        if not self.why_differences:
            with contextlib.suppress(InputError):  # a run will say what is wrong with these values
                self._coefficients = Coefficients.of(
                    problem.scenario, unknowns, point, self._equation
                )
        self._device = trial_device(problem, choice)

    def close(self) -> None:
        if self._kept:
            release(self._kept)
        self._device.close()

    def __call__(self, point: Array, nudge: float = 0.0) -> Array:
        """Return the predictions, and below them their derivatives by each coordinate.

        A ``nudge`` enlarges the initial state by that part of itself.
        """
        points, gaps = self._unknowns.neighbours(point, self._step)
        try:
            with within_memory(self.problem, self.choice), collected_warnings():
                solve = self._by_differences if self.why_differences else self._by_sensitivities
                found = solve(points, gaps, 1 + nudge)
        except (InputError, Refusal) as refusal:
            raise NoSolution(getattr(refusal, "cause", str(refusal))) from None
        except Breakdown as failure:
            time = self.problem.time.clock(failure.time)
            raise NoSolution(f"The solution blows up near t = {time:.4g}.") from None
        for entry in np.flatnonzero(~np.isfinite(found).all(axis=0))[:1]:
            raise NoSolution(f"The model has no finite value for {self._found.cite(entry)}.")
        return found

    def _by_differences(self, points: Array, gaps: Array, factor: float) -> Array:
        runs = []
        for point in points:
            equation = self._equation(point)
            names, values = self._unknowns.names, self._unknowns.values(point)[None]
            start = equation.sampler.initial_state()[None] * factor
            with self._stepper(equation) as stepper:
                readings = Readings(equation, self._found, names)
                runs.append(self._run(stepper, start, readings, values, np.empty(0))[0])
        return np.vstack([runs[0], sensitivities.slopes(runs, gaps)])

    def _by_sensitivities(self, points: Array, gaps: Array, factor: float) -> Array:
        values, known = self._unknowns.values(points), self._coefficients
        tuned = known and known.at(points, gaps)
        if not (known and tuned):
            members = list(map(self._equation, points))
            if any(member.formulas != members[0].formulas for member in members):
                raise NoSolution("The form of the equation changes at these values.")
            starts = [member.sampler.initial_state() for member in members]
            start = np.concatenate([starts[:1], sensitivities.slopes(starts, gaps)]) * factor
            equation = sensitivities.with_sensitivities(members, gaps, self._unknowns.names)
            with self._stepper(equation) as stepper:
                stepper._changes = sensitivities.SensitiveChanges(members, gaps, self._device)
                return self._run(stepper, start, self._readings, values, gaps)
        scalars, stiffest, start = tuned
        if self._base.grid.count > _MOST_CELLS_KEPT or self.problem.scenario.solver.device == "gpu":
            equation = dataclasses.replace(
                known.with_sensitivities(),
                scalars=tuple(scalars.tolist()),
                stiffest_diffusion=sensitivities.for_each_copy(stiffest, len(start)),
            )
            with self._stepper(equation) as stepper:
                return self._run(stepper, start * factor, self._readings, values, gaps)
        self._kept = self._kept or self._new_stepper(known.with_sensitivities(), _RetunedDevice())
        assert isinstance(self._kept.space.device, _RetunedDevice)
        self._kept.space.device.retune(scalars)
        self._kept.control.diffusion_radius = float(stiffest.max(initial=1e-300))
        return self._run(self._kept, start * factor, self._readings, values, gaps)

    def _new_stepper(self, equation: Equation, device: Any) -> Stepper:
        steps = Steps(self.choice.tolerance, self.choice.dt, self.problem.time.interval)
        stepper: Stepper = scheme_named(self.choice.scheme)(equation, steps, device)
        for i in range(len(self.problem.scenario.species), equation.formulas.count):
            stepper.controller.species[i].remnant = 1.0
        return stepper

    @contextlib.contextmanager
    def _stepper(self, equation: Equation) -> Iterator[Stepper]:
        stepper = self._new_stepper(equation, self._device)
        try:
            yield stepper
        finally:
            release(stepper)

    def _run(
        self, stepper: Stepper, start: Array, readings: Readings, values: Array, gaps: Array
    ) -> Array:
        """The state alone chooses the steps, so the sensitivities are the slopes of its run."""
        count, clock = start.shape[1], stepper.equation.scenario.time
        assert clock is not None
        stepper.space.load([(slice(None), start.reshape(-1, *start.shape[2:]))])
        stepper.memory = Memory(peaks=[0.0] * count + [_UNCONTROLLED] * (count * len(gaps)))
        stepper.cost, now = 0.0, 0.0
        stepper.initialise()
        stepper.check_start()
        budget = max(_LEAST_BUDGET, _BUDGET_RATIO * self.cost) if self.cost else math.inf
        found = np.empty((len(start), len(self._found)))
        for moment, time in enumerate(np.maximum(readings.times - clock.start, 0).tolist()):
            for _ in stepper.advance(now, time - now):
                if stepper.cost > budget:
                    raise NoSolution("A run takes too long.")
            state, now = stepper.space.read().reshape(start.shape), time
            readings.read(moment, state, time, values, gaps, found)
        self.cost = self.cost or stepper.cost
        return found

    def _equation(self, point: Array, is_first: bool = False) -> Equation:
        """Discretise at other parameters, keeping what is known of ground that they do not move."""
        if self._unknowns.move_frame:
            moved = with_values(self.problem.given, self._unknowns.named(point))
            return Problem(moved, self.problem.inputs).equation(self.choice)
        sampler, names, named = (
            self._base.sampler,
            self._unknowns.names,
            self._unknowns.named(point),
        )
        scenario, equilibrium = sampler.scenario, sampler.equilibrium
        given = scenario.parameter_leaves | {("parameter", n): v for n, v in named.items()}
        values = {
            name: float(compute(scenario.expand(("parameter", name), names), given))
            for name in scenario.parameters
        }
        if equilibrium:
            moved = with_values(self.problem.given, named)
            equilibrium = Problem(moved, self.problem.inputs).equilibrium
        ground = {
            key: kept
            for key, kept in sampler.shared.items()
            if key[0] == sampler.grid
            and not any(
                isinstance(t, tuple) and sensitivities.uses(scenario, t, names) for t in key
            )
        }
        sampler = dataclasses.replace(
            sampler,
            scenario=dataclasses.replace(scenario, parameters=values),
            equilibrium=equilibrium,
            shared=ground,
            **({"inspected": {}, "glances": {}} if is_first else {}),  # type: ignore[arg-type]
        )
        return discretise(sampler, self._base.stencil)
