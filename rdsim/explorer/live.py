"""A `Simulation` that is replaced, with its state, whenever a change is more than it can take."""

import contextlib
import gc
import math
import re
from collections import deque

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import RdsimError, collected_warnings
from rdsim.discretisation.observing import Observer
from rdsim.explorer.moment import Array, Moment, most_cells
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.planning import make_plan
from rdsim.simulation.restart import RestartedSimulation
from rdsim_kernels.trees import leaves

FRAMES_PER_SECOND = 40
_SECONDS_PER_RUN = 25  # in which the scenario's own time span plays at speed 1
_BUDGET = 0.6 / FRAMES_PER_SECOND  # seconds of stepping in a frame
_LEAST_SHARE = 2.0**-12  # of the wanted span of time that one advance covers
_FIRST_SHARE = 2.0**-4  # the same before any advance has been timed

_SHARERS = 2  # the simulation takes half of the cores, and leaves the rest to browser and theory
_RESTARTS_PER_COLLECTION = 4
# How a warning begins if it is about the arrays that hand on the state, and not the user's files.
_OWN_ARRAY = re.compile(r"(species\.\w+\.initial|domain\.mask): the array")
_ADVISED_GRID = re.compile(r"(?:Use|Try) [^\[\]]*\[([\d, ]+)\][^.]*\.")


class Pace:
    """Where the machine cannot keep up, the model's time slows down and the frames do not."""

    def __init__(self, end: float, speed: float = 1.0) -> None:
        self.end, self.speed = end, speed
        # After a change the steps start short again, so the same time buys a shorter span.
        self._shares = {False: _FIRST_SHARE, True: _FIRST_SHARE / 4}
        self._costs: deque[float] = deque(maxlen=FRAMES_PER_SECOND)

    @property
    def wanted(self) -> float:
        return self.speed * self.end / (_SECONDS_PER_RUN * FRAMES_PER_SECOND)

    def span(self, after_change: bool) -> float:
        return self.wanted * self._shares[after_change]

    def took(self, seconds: float, after_change: bool = False) -> None:
        share = self._shares[after_change]
        self._costs.append(seconds)
        # No frame costs less than one step, so a shorter span would at some point gain nothing.
        least_useful = 2 * min(self._costs) if share <= _FIRST_SHARE else 0.0
        budget = max(_BUDGET / 2 if after_change else _BUDGET, least_useful)
        factor = min(max(budget / max(seconds, 1e-6), 0.7), 1.3)
        self._shares[after_change] = min(max(share * factor, _LEAST_SHARE), 1.0)


class BlowUp(RdsimError):
    """The equations could not be followed any further."""


class TracedSimulation(RestartedSimulation):
    """One that samples the trace after its steps, as a run does."""

    _observed: object = None  # the stepper that has the observer; a new parameter makes another

    def advance_to(self, time: float) -> None:
        self._observe()
        super().advance_to(time)

    def take_rows(self) -> Array:
        """Return the rows of the trace since the last call, or else that of the present state."""
        self._observe()
        samples = self._stepper.take_samples()
        samples = samples[samples[:, 0] <= self._time * (1 + 1e-12)]  # later ones blew up
        if not len(samples):
            self._stepper.sample_state(self._time)
            samples = self._stepper.take_samples()
        with np.errstate(all="ignore"):
            return self._observer.rows(samples)

    @property
    def habitat(self) -> NDArray[np.bool_]:
        return np.broadcast_to(self._stepper.equation.sampler.volumes > 0, self._plan.grid.shape)

    def _observe(self) -> None:
        stepper = self._stepper
        if self._observed is not stepper:
            equation, self._observed = stepper.equation, stepper
            observer = Observer(equation.sampler, equation.weights, self._plan.choice.order != 2)
            stepper.observe(observer.kernel, observer.maps, observer.scalars)
            self._observer = observer


class Live:
    """Each method either succeeds or leaves everything as it was."""

    def __init__(self, moment: Moment) -> None:
        self._simulation: TracedSimulation | None = None
        self._restarts = 0
        self.restart(moment)

    @property
    def simulation(self) -> TracedSimulation:
        assert self._simulation is not None
        return self._simulation

    @property
    def warnings(self) -> list[str]:
        """The warnings of the last restart, and of the last change of parameters."""
        return self._lasting + self._passing

    def restart(self, moment: Moment) -> None:
        """Go on from any moment, with a new simulation."""
        from rdsim_kernels.cpu.device import useful_threads

        with collected_warnings() as warnings:
            plan = make_plan(moment.holding(moment.model), measured=False)
            threads = plan.settings.threads or useful_threads(plan.grid.count, _SHARERS)
            complete = load(plan.scenario, **{"solver.threads": threads})
            simulation = TracedSimulation(make_plan(complete, measured=False), moment.restart_state)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(simulation.close)
            simulation.take_rows()  # which refuses an observable whose place has been walled in
            on_failure.pop_all()
        self.close()
        self._simulation, self._passing = simulation, list[str]()
        shown = (warning for warning in dict.fromkeys(warnings) if not _OWN_ARRAY.match(warning))
        self._lasting = [_feasible(warning, moment.model) for warning in shown]
        self.moment = moment if moment.walls.any() else moment.but(habitat=simulation.habitat)
        self._read()
        # Old plans hold their fields in cycles, and Python's collector counts objects, not bytes.
        self._restarts += 1
        if self._restarts % _RESTARTS_PER_COLLECTION == 0:
            gc.collect()

    def change_model(self, model: Scenario) -> None:
        """Take new equations, or a new outline, for the state as it is."""
        moment = self.moment.but(model=model)
        if moment.walls.any():
            with collected_warnings():
                plan = make_plan(
                    moment.but(walls=np.zeros_like(moment.walls)).continuation(), measured=False
                )
            sampler = plan.problem.sampler(plan.choice.cells, plan.choice.sampling)
            moment = moment.but(habitat=np.broadcast_to(sampler.volumes > 0, moment.walls.shape))
        self.restart(moment)

    def set_parameters(self, values: dict[str, float]) -> None:
        """Change parameters. One that sets the domain's size stretches the state with it."""
        old = self.moment.model
        model = load(old, **{f"parameters.{name}": value for name, value in values.items()})
        mask = old.domain and old.domain.mask
        outline = leaves(old.expand(mask, values)) if mask else set()
        if _setting(model) != _setting(old) or any(("parameter", n) in outline for n in values):
            self.change_model(model)
        else:
            with collected_warnings() as warnings:
                self.simulation.set_parameters(**values)
            self._passing = [_feasible(warning, model) for warning in warnings]
            self.moment = self.moment.but(
                model=model, restart_state=self.simulation.restart_state()
            )

    def set_fields(self, fields: Array, by_brush: bool = False) -> None:
        moment = self.moment.but(fields=fields, is_painted=self.moment.is_painted or by_brush)
        if moment.is_painted and self.simulation.scenario.solver.order != 2:
            self.restart(moment)
        else:
            self.simulation.set_state(**dict(zip(moment.model.species_names, fields, strict=True)))
            self.moment = moment.but(restart_state=self.simulation.restart_state())

    def advance(self, duration: float) -> None:
        simulation = self.simulation
        try:
            simulation.advance_to(simulation.time + duration)
        except RdsimError as error:
            self._read()
            raise BlowUp(str(error)) from None
        self._read()

    def close(self) -> None:
        if self._simulation is not None:
            self._simulation.close()
            self._simulation = None

    def _read(self) -> None:
        fields = np.array([field.values for field in self.simulation.state.values()], dtype=float)
        fields = fields.reshape(self.moment.fields.shape)  # a well-mixed state has no axis
        np.copyto(fields, self.moment.fields, where=np.isnan(fields))
        restart_state = self.simulation.restart_state()
        self.moment = self.moment.but(
            fields=fields, time=self.simulation.time, restart_state=restart_state
        )


def _feasible(warning: str, model: Scenario) -> str:
    """Replace advice to take a grid that cannot be had here."""
    advice = _ADVISED_GRID.search(warning)
    if advice is None:
        return warning
    if math.prod(map(int, advice[1].split(","))) > most_cells(model):
        remedy = "The explorer takes no grid that is fine enough. Make the domain smaller."
    elif (of_files := Inputs().grid_for(model)) and of_files.fixed:
        remedy = "The scenario's tables fix its grid. Make the domain smaller."
    else:  # the only tables are those that hand on the state
        remedy = f"Use domain.cells = [{advice[1]}]."
    return warning.replace(advice[0], remedy)


def _setting(model: Scenario) -> tuple[object, ...]:
    """Return what a simulation cannot change as it runs."""
    return (
        model.domain and model.domain.size,
        model.origin,
        model.time,
        model.solver,
        model.kind.has_noise,
    )
