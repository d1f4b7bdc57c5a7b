"""A simulation that can be held: advanced, read, and changed between its steps."""

import contextlib
import functools
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, RdsimError, collected_warnings, suggest, warn
from rdsim.discretisation.spaces import Blocks, Space
from rdsim.model.inputs.arrays import values_on_grid
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.solver import SCHEMES
from rdsim.simulation import grids
from rdsim.simulation.assembly import (
    history_room,
    new_stepper,
    open_device,
    out_of_memory,
    release,
    within_memory,
)
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.comparison import roughness
from rdsim.simulation.estimation import local_allowance, local_errors
from rdsim.simulation.failures import explanation
from rdsim.simulation.planning import Plan, make_plan
from rdsim.simulation.problem import Problem
from rdsim.simulation.response import Response
from rdsim.simulation.state import State, templates
from rdsim.simulation.trials import Solution, TimeSpan, Trials, snapshot
from rdsim.stepping.state import Breakdown, Memory, Refusal
from rdsim.stepping.stepper import Stepper

if TYPE_CHECKING:
    import xarray

_SAME = 1e-12  # of a time: nearer times are one
_SMOOTHING = 10.0  # times 1/(k² D) of the shortest wave: after that a painted edge has softened
_OUTGROWN = 3.0  # times the local error that a run may have, which shows a grid to be too coarse


class Simulation:
    """A scenario's state at one time, to be advanced, read and changed at will.

    The grid and the method are chosen as `simulate` chooses them, by trial runs of the scenario as
    given; with `domain.cells`, `solver.scheme` and `solver.tolerance` given there are none. Use it
    in a `with` block, or call `close`.

    Args:
        source: A built-in name, a path, a dict laid out like a scenario file, or a `Scenario`.
    """

    _scenario: Scenario
    _held: Stepper | None
    _is_start_outdated = False  # whether the parameters have changed since the last start
    _kept_delays = 1.0  # how far back a history reaches, in units of the longest delay
    _is_strict = True  # whether it refuses to go on where its grid or its history no longer serves
    _changed_at: float | None = None  # when the state or a parameter was last set
    _harmless_roughness = 0.0

    def __init__(self, source: Source) -> None:
        plan = make_plan(load(source))
        self._open(plan, Communicator(), 1)
        with self._closing_on_failure():
            self._load_start()
            self._initialise()
            self._stepper.check_start()
        for warning in self._warnings:
            warn(warning)

    @property
    def scenario(self) -> Scenario:
        """With the present parameters, and with every choice of grid and method written in."""
        return self._scenario

    @property
    def time(self) -> float:
        """That of the present state. It begins at `time.start`, which is zero by default."""
        return self._plan.time.clock(self._time)

    @property
    def state(self) -> Mapping[str, "xarray.DataArray"]:
        """A copy of each species' field by name, indexed [z, y, x], with NaN outside a mask."""
        return State(snapshot(self._stepper), self._templates)

    def advance_to(self, time: float) -> None:
        """Step to exactly this `time`, which may lie beyond the scenario's end.

        The steps also land on the scenario's frames, so advancing from frame to frame gives the
        bits that `simulate` gives. Events at that very time have happened. After a blow-up, which
        raises `RdsimError`, the state is that of the last frame or call that was reached. The same
        holds if a change, or a time beyond the end, makes the state outgrow a grid that rdsim
        chose.
        """
        frames = self._plan.time
        is_time = isinstance(time, numbers.Real) and math.isfinite(time)
        target = frames.elapsed(time) if is_time else -math.inf
        slack = _SAME * max(target, 0) + 4 * math.ulp(frames.start)
        if target < self._time - slack:
            raise InputError(
                f"time: got {time!r}, but the simulation is at t = {self.time:g}. "
                "Give a later time."
            )
        while self._time < target - slack:
            index = frames.latest_frame(self._time)
            following = frames.of_frame(index + 1)
            stop = following if following <= target + slack else float(target)
            if stop == following and self._time == frames.of_frame(index):
                duration = frames.between(index, index + 1)
            else:  # advances that differ only by round-off share what a scheme has prepared
                duration = float(f"{stop - self._time:.11g}")
            kept = np.array(self._stepper.space.read()), self._stepper.memory.copy(), self._time
            try:
                for _ in self._steps(duration, stop):
                    pass
                if stop == following:
                    self._check_grid()
            except BaseException as stopped:
                self._restore([(slice(None), kept[0])], *kept[1:])
                back = f"The simulation is back at t = {self.time:g}."
                if isinstance(stopped, MemoryError):
                    cause = out_of_memory(self._plan.problem, self._plan.choice, stopped)
                    raise RdsimError(f"{cause} {back}") from None
                if isinstance(stopped, Refusal):
                    raise InputError(f"{stopped.cause} {back}") from None
                if isinstance(stopped, Breakdown):
                    raise RdsimError(explanation(self._plan, stopped, back, False)) from None
                raise

    def set_state(self, **fields: Any) -> None:
        """Replace some species' `fields`, by name, and leave the others as they are.

        Each is a number, an array of the grid's shape indexed [z, y, x], or an `xarray.DataArray`.
        It must be finite inside the habitat. A delay still finds the earlier states as they were.
        """
        names, sampler = self._scenario.species_names, self._stepper.equation.sampler
        state = np.array(self._stepper.space.read())
        for name, given in fields.items():
            if name not in names:
                raise InputError(
                    f"{name}: the scenario has no such species. {suggest(name, names)}"
                )
            values = values_on_grid(given, sampler.grid, name)
            state[names.index(name)] = sampler.checked(values, name)
        with self._stepper.jump(self._time, list(map(names.index, fields))):
            self._restore([(slice(None), state)], self._lasting(), self._time)
        self._changed_at = self._time

    def set_parameters(self, **values: float | str) -> None:
        """Give parameters new `values`, by name. Those that are defined by them follow.

        A new number compiles nothing. The state and the grid stay, so a parameter that sets the
        domain or the times is refused, and so is a delay that would reach back beyond the history
        that was kept. After a refusal, nothing has changed.
        """
        scenario = load(self._scenario, **{f"parameters.{k}": v for k, v in values.items()})
        old, choice = self._stepper, self._plan.choice
        if scenario.kind.has_noise and not SCHEMES[choice.scheme].takes_noise:
            raise InputError(
                f"{', '.join(values)}: this turns noise on, which the scheme '{choice.scheme}' of "
                'this simulation cannot take. Start it with solver.scheme = "heun".'
            )
        with collected_warnings():  # they were given at the start
            problem = Problem(scenario, self._plan.problem.inputs, under_way=True)
            sampler = problem.sampler(choice.cells, choice.sampling)
            self._check_same_ground(problem, sampler.volumes, ", ".join(values))
            # The start is past, and how sharp it was must not change the kernels.
            for species in scenario.species:
                start = scenario.expand(species.initial or ())
                sampler.inspected[start] = old.equation.sampler.inspected.get(start)
            stepper = new_stepper(problem, choice, old.space.device)
        if problem.scenario.kind.has_transport:
            Response(sampler, old.space.read(), self._time).check("with these parameters")
        stepper.space.load([(slice(None), old.space.read())])
        stepper.check_start()
        stepper.memory = self._lasting()
        if old.past and stepper.past:
            stepper.past.look_back_to(old.past.origin, self._kept_delays)
        self._hand_over_history(old.space, stepper)
        self._scenario, self._held, self._is_start_outdated = scenario, stepper, True
        self._problem, self._changed_at = problem, self._time
        release(old)

    def reset(self) -> None:
        """Go back to the start, with the present parameters. Nothing is planned or compiled.

        The initial state is worked out anew if a parameter has changed, and noise draws the same
        random numbers again.
        """
        if self._is_start_outdated:
            with collected_warnings():  # they were given at the start
                problem = Problem(self._scenario, self._plan.problem.inputs)
                stepper = new_stepper(problem, self._plan.choice, self._device)
            release(self._stepper)
            self._held, self._is_start_outdated = stepper, False
        self._load_start()
        self._initialise()
        self._stepper.check_start()

    def close(self) -> None:
        """Give back the threads and the memory. Nothing can be read or advanced afterwards."""
        if self._held is not None:
            release(self._held)
            self._held = None
            self._device.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        if "_device" in vars(self):
            self._device.close()

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self._plan.choice.cells))
        return f"Simulation of {self._scenario.name} at t = {self.time:g}, on {cells} cells"

    def _open(self, plan: Plan, world: Communicator, chunk: int) -> None:
        self._plan, self._scenario, self._time = plan, plan.scenario, 0.0
        self._held, self._problem = None, plan.problem
        self._device, window = open_device(plan.problem, plan.choice, world, chunk)
        with world.together(), collected_warnings() as warnings:
            self._held = new_stepper(plan.problem, plan.choice, self._device, window)
        if self._held.past and world.size > 1:
            self._held.past.room = history_room(plan.problem, plan.choice, world)
        self._warnings = list(
            dict.fromkeys([*plan.warnings, *warnings, *self._held.equation.warnings])
        )

    @contextlib.contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    @property
    def _stepper(self) -> Stepper:
        if self._held is None:
            raise RdsimError("This simulation is closed. Read it inside its with block.")
        return self._held

    def _load_start(self) -> None:
        blocks = self._stepper.equation.sampler.blocks()
        self._restore(((part, block.initial_state()) for part, block in blocks), Memory(), 0.0)

    def _initialise(self) -> None:
        try:
            with within_memory(self._plan.problem, self._plan.choice):
                self._stepper.initialise()
        except Refusal as refusal:
            raise InputError(refusal.cause) from None

    def _restore(self, blocks: Blocks, memory: Memory, time: float) -> None:
        with within_memory(self._plan.problem, self._plan.choice):
            self._stepper.space.load(blocks)
        self._stepper.memory, self._time = memory, time

    def _steps(self, duration: float, stop: float) -> Iterator[float]:
        yield from self._stepper.advance(self._time, duration)
        self._time = stop

    def _lasting(self) -> Memory:
        """Return all that a stepper may remember across a change."""
        memory = self._stepper.memory.copy()
        return Memory(memory.steps, memory.rejected, history=memory.history)

    def _hand_over_history(self, old: Space, new: Stepper) -> None:
        if not new.past:
            return
        earliest = new.past.take_over(old, self._time)
        if earliest > self._time - new.past.recorder.longest_delay:
            if self._is_strict:
                raise InputError(
                    f"The delay would reach back beyond t = {self._scenario.clock(earliest):.6g}, "
                    "and no earlier state was kept. Start a new simulation with the longer delay."
                )
            warn(
                f"The delay now reaches back beyond t = {self._scenario.clock(earliest):.6g}, "
                "and no earlier state was kept. The state of that time stands for those before it."
            )

    def _check_grid(self) -> None:
        """Raise ``Refusal`` if a state that the trials never saw is too fine for their grid."""
        plan, stepper, changed = self._plan, self._stepper, self._changed_at
        is_unseen = changed is not None or self._time > plan.time.duration * (1 + _SAME)
        if (
            not (self._is_strict and is_unseen)
            or plan.problem.cells
            or plan.scenario.kind.has_noise
        ):
            return
        slowest = np.abs(stepper.equation.stiffest_diffusion.diagonal()).min()
        if plan.choice.order is None:
            slowest = (
                stepper.equation.diffusion.diagonal().min()
                * (math.pi / max(plan.grid.spacing)) ** 2
            )
        if changed is not None and (self._time - changed) * slowest < _SMOOTHING:
            return
        now = Solution(self._problem, plan.choice, TimeSpan(self._time))
        now.last, now.time, now.is_over = snapshot(stepper), self._time, True
        now.dt, now.peaks = stepper.memory.dt, np.array(stepper.memory.peaks)
        if roughness(now) <= max(self._harmless_roughness, plan.problem.accuracy):
            return
        trials = Trials(self._problem)
        error = local_errors(trials, now, plan.choice).checked_space()
        trials.abandon_unfinished()
        if _OUTGROWN * max(plan.problem.accuracy, local_allowance(plan.problem)) < error < math.inf:
            cells = list(grids.finer(grids.finer(plan.choice)).cells)
            raise Refusal(
                self._time,
                f"domain.cells: by t = {self.time:g} the state needs a finer grid than was chosen "
                f"for the scenario as given, and the local error is {error:.0e}. Start again with "
                f"domain.cells = {cells} or more.",
            )
        self._harmless_roughness = 1.5 * roughness(now)

    def _check_same_ground(self, problem: Problem, volumes: NDArray[Any], names: str) -> None:
        old = self._stepper.equation.sampler
        before = old.grid.size, self._scenario.origin, self._plan.time
        if (problem.domain.size, problem.domain.origin, problem.time) != before or (
            old.inside is not None and not np.array_equal(volumes, old.volumes)
        ):
            raise InputError(
                f"{names}: this would change the domain or the times of a running simulation. "
                "Start a new one."
            )

    @functools.cached_property
    def _templates(self) -> "dict[str, xarray.DataArray]":
        return templates(self._scenario, self._plan.grid)


class UncheckedSimulation(Simulation):
    """One whose grid is judged by a study, such as by the threshold that it gives."""

    _is_strict = False


class PlannedSimulation(Simulation):
    """As ``simulate`` and ``resume`` hold one: from a plan, on any ranks, frame by frame."""

    def __init__(self, plan: Plan, world: Communicator, chunk: int) -> None:
        self._open(plan, world, chunk)
        self._chunk = chunk
        self.stepper, self.warnings, self._world = self._stepper, self._warnings, world

    def reopen(self, plan: Plan) -> None:
        """Take a plan that differs only in its frames. The state is then yet to be loaded."""
        self.close()
        self._open(plan, self._world, self._chunk)
        self.stepper = self._stepper

    def start(self) -> None:
        """The ranks communicate in this, so nothing that can fail on one may come just before."""
        with self._world.together():
            self._load_start()
        self._initialise()

    def restore(self, blocks: Blocks, memory: Mapping[str, Any], index: int) -> None:
        self._restore(blocks, Memory.from_dict(memory), self._plan.time.of_frame(index))
