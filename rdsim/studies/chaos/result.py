"""``chaos`` and its result."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, RdsimError, collected_warnings, suggest, warn
from rdsim.base.presenting import Block, Presentable, Table, with_error
from rdsim.base.refinement import Refinement
from rdsim.model.expressions.operators import all_nodes
from rdsim.model.expressions.switches import switches
from rdsim.model.scenario.kernel_edges import kernel_users
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.seasons import common_period
from rdsim.model.trace import columns_of
from rdsim.simulation import grids
from rdsim.simulation.budget import COST_PER_SECOND
from rdsim.simulation.planning import make_plan
from rdsim.simulation.problem import Choice, Problem
from rdsim.studies.chaos.orbit import SAMPLES, Array, Estimate, Orbit, maxima
from rdsim.theory.dynamics.inputs import finite, intervals

Progress = Callable[[float, float], None]

VALUES = 100  # of the parameter in an orbit diagram
_MOST_VALUES = 10_000
_MOST_EXPONENTS = 64
_USUAL_END = 100.0  # of a scenario without times
# The tolerance of the steps over solver.accuracy. No orbit is followed point by point, so it is not
# that of a run. Without variation in space, a step's error is held to its own small change.
_TOLERANCE_OF_FIELDS = 0.1
_TOLERANCE_OF_KINETICS = 1.0
_AIM = 5.0  # an exponent's relative error, over solver.accuracy
_NEGLIGIBLE = 0.02  # e-foldings in the whole time: the error that suffices for a zero exponent
_LEAST_STEPS = 2000  # before an estimate is believed
_MOST_COST = 4 * COST_PER_SECOND  # after which the time is not doubled again
_UNCOUNTED = 3.0  # times the counted cost, for steps that return to Python or renew their modes
_MOST_DOUBLINGS = 24
_SPECTRAL_ORDER = 4  # that is assumed in comparing two of its grids
_POINTS = 64  # that are sought for each value of an orbit diagram
_MOST_POINTS = 256
_DIAGRAM_DOUBLINGS = 6


@dataclass(frozen=True, eq=False)
class OrbitDiagram:
    """What the orbit settles on, for each value of a parameter.

    Attributes:
        parameter: Its name.
        values: Its values.
        quantity: The column of the trace that is shown, such as `u_mean`.
        is_stroboscopic: Whether the points are taken once in each period of the forcing. If not,
            they are the local maxima in time.
        points: An array for each value, with one entry at a steady state and none after a blow-up.
        exponents: The Lyapunov exponents, indexed [value, exponent]; NaN after a blow-up.
        errors: Their standard errors.
        chaotic: Whether the orbit at each value is chaotic.
    """

    parameter: str
    values: Array
    quantity: str
    is_stroboscopic: bool
    points: list[Array]
    exponents: Array
    errors: Array
    chaotic: list[bool]


@dataclass(frozen=True, repr=False, eq=False)
class Chaos(Presentable):
    """The leading Lyapunov exponents of the orbit from a scenario's initial state.

    Attributes:
        exponents: In descending order, in natural logarithms for each unit of time.
        errors: The standard error of each. On a grid of rdsim's choosing, it includes the grid's.
        chaotic: Whether the orbit keeps moving and its largest exponent is clearly positive.
        dimension: That of Kaplan and Yorke; None unless the exponents found add up to less than 0.
        duration: The time for which the orbit was followed. Its first quarter does not count.
        cells: The grid; None for the kinetics alone.
        times: Those of `running`.
        running: The mean of each exponent so far, indexed [time, exponent].
        diagram: The orbit diagram, if a parameter was varied.
        notes: Sentences on what limits the result.
        scenario: What was followed.
    """

    exponents: list[float]
    errors: list[float]
    chaotic: bool
    dimension: float | None
    duration: float
    cells: tuple[int, ...] | None
    times: Array
    running: Array
    diagram: OrbitDiagram | None
    notes: list[str]
    scenario: Scenario

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: every attribute but the running means."""
        entries = {k: v for k, v in vars(self).items() if k not in ("times", "running")}
        diagram = self.diagram and {
            name: [p.tolist() for p in entry] if name == "points" else np.asarray(entry).tolist()
            for name, entry in vars(self.diagram).items()
        }
        return entries | {"diagram": diagram, "scenario": self.scenario.name}

    def _blocks(self) -> Iterable[Block]:
        where = f"on {' x '.join(map(str, self.cells))} cells" if self.cells else "of the kinetics"
        yield f"Lyapunov exponents {where}, over a time of {self.duration:.6g}:"
        texts = map(with_error, self.exponents, self.errors)
        yield Table(("", "exponent"), [(str(i), text) for i, text in enumerate(texts, 1)])
        yield from self.notes
        if self.chaotic:
            doubling = math.log(2) / self.exponents[0]
            yield f"Chaotic: a small error doubles in a time of {doubling:.3g}."
        else:
            yield "No chaos was found on this orbit."
        if self.chaotic and self.dimension:
            yield f"The attractor's Kaplan-Yorke dimension is {self.dimension:.4g}."
        if diagram := self.diagram:
            edges = np.flatnonzero(np.diff([0, *diagram.chaotic, 0])).reshape(-1, 2) - [0, 1]
            spans = [" to ".join(f"{v:.5g}" for v in np.unique(diagram.values[e])) for e in edges]
            found = f"chaos at {diagram.parameter} = {', '.join(spans)}" if spans else "no chaos"
            yield f"The orbit diagram of {len(diagram.values)} values has {found}."


def chaos(
    source: Source,
    count: int = 1,
    *,
    vary: Mapping[str, Sequence[float]] | None = None,
    values: int = VALUES,
    species: str | None = None,
    duration: float | None = None,
    kinetics: bool = False,
    progress: Progress | None = None,
) -> Chaos:
    """Find the leading Lyapunov exponents from the tangent equation, and draw orbit diagrams.

    Args:
        source: A built-in name, a path, a dict laid out like a file, or a scenario.
        count: How many exponents.
        vary: One parameter and its range, as in `{"r": (20, 200)}`, for an orbit diagram.
        values: How many evenly spaced values of it.
        species: The species whose mean the diagram shows, by default the first; or any column of
            a run's trace, such as `u_max` or an observable.
        duration: For how long to follow an orbit. By default that is up to `time.end`, and on
            until the exponents are known to 0.5% or a fixed amount of work is spent.
        kinetics: Whether to leave out the domain, and start from the mean of the initial state.
        progress: Called as `progress(done, total)` with numbers of orbits.
    """
    scenario = load(source)
    for key, given, most in (("count", count, _MOST_EXPONENTS), ("values", values, _MOST_VALUES)):
        if isinstance(given, bool) or not isinstance(given, Integral) or not 1 <= given <= most:
            raise InputError(f"{key}: got {given!r}. Give a whole number from 1 to {most}.")
    if duration is not None and not finite(duration, "duration") > 0:
        raise InputError(f"duration: got {duration:g}. Give a time above zero.")
    ranges = intervals(
        vary or {}, list(scenario.parameters), "vary", "a parameter that is one number"
    )
    if len(ranges) > 1:
        raise InputError(f"vary: got {len(ranges)} parameters. An orbit diagram has one.")
    if species is not None and not ranges:
        raise InputError("species: this chooses what an orbit diagram shows. Vary a parameter too.")
    column = _column(scenario, species)
    scenario = scenario if scenario.time else load(scenario, **{"time.end": _USUAL_END})
    scenario = _well_mixed(scenario) if kinetics and scenario.domain else scenario
    problem, choice = _planned(scenario)
    found, time, notes = _exponents(problem, choice, count, duration)
    diagram = None
    for name, ends in ranges.items():
        grid = np.linspace(*ends, values)
        diagram = _diagram(scenario, name, grid, column, count, duration, progress)
        if lost := int(np.isnan(diagram.exponents[:, 0]).sum()):
            notes.append(f"At {lost} values of {name} the orbit blew up. They are left out.")
    return Chaos(
        found.exponents.tolist(),
        found.errors.tolist(),
        found.is_chaotic,
        _kaplan_yorke(found),
        time,
        choice.cells if scenario.domain else None,
        scenario.clock(0.0) + found.times,
        found.running,
        diagram,
        notes,
        scenario,
    )


def _column(scenario: Scenario, species: str | None) -> str:
    names = scenario.species_names
    columns = columns_of(names, [*scenario.observables])[1:]
    if species not in (None, *names, *columns):
        raise InputError(
            f"species: the scenario has no '{species}'. {suggest(str(species), [*names, *columns])}"
        )
    return f"{species or names[0]}_mean" if species in (None, *names) else str(species)


def _well_mixed(scenario: Scenario) -> Scenario:
    plan = make_plan(scenario, measured=False)
    start, volumes = (
        plan.problem.initial_state(plan.choice),
        plan.problem.sampler(plan.choice.cells).volumes,
    )
    changes: dict[str, Any] = dict.fromkeys(
        ["domain", "observables", "solver.method", "solver.order"]
    )
    for name, field in zip(scenario.species_names, start, strict=True):
        changes[f"species.{name}.initial"] = float(np.average(field, weights=volumes))
        changes[f"species.{name}.boundary"] = None
    return load(scenario, **changes)


def _planned(scenario: Scenario) -> tuple[Problem, Choice]:
    """Return the grid and the method of a run, unless there is no tangent equation."""
    if reason := next(_obstacles(scenario), None):
        raise InputError(reason)
    solver = scenario.solver
    if scenario.domain or solver.scheme or solver.method or solver.dt:
        plan = make_plan(scenario, measured=scenario.domain is not None)
        problem, choice = plan.problem, plan.choice
    else:
        problem = Problem(scenario)
        choice = Choice((1,), "rock4", 2, 1.0, None, solver.sampling or "means")
    if choice.tolerance:
        share = _TOLERANCE_OF_FIELDS if scenario.domain else _TOLERANCE_OF_KINETICS
        choice = choice.but(tolerance=solver.tolerance or share * problem.accuracy)
    return problem, choice


def _obstacles(scenario: Scenario) -> Iterator[str]:
    if scenario.solver.device != "cpu":
        yield "solver.device: the tangent equation is solved on the CPU. Leave this key out."
    for i, own in enumerate(scenario.species):
        key = f"species.{own.name}"
        if own.noise:
            yield f"{key}.noise: chaos is a matter of the equations without noise. Set it to 0."
        trees = [own.rate, *(side.flux for side in own.boundary.values())]
        trees += [event.changes[i] for event in scenario.events if i in event.changes]
        nodes = (node for tree in trees for node in all_nodes(tree))
        if any(
            switches(node, kind)
            for node in nodes
            for kind in ("species", "delay", "near", "mean", "integral")
        ):
            yield (
                f"{key}: its equation or an event switches at a density, where there is no tangent "
                "equation. Write min or max for a kink, and a steep tanh for a jump."
            )
        held = (side for side in own.boundary.values() if side.transfer is None)
        spread = (name for (_, name, _), users in kernel_users(scenario).items() if i in users)
        unstated = [name for name in spread if name not in scenario.kernel_edges]
        if unstated and any(scenario.constant(side.value) != 0 for side in held):
            yield f'kernels.{unstated[0]}: beside a fixed value, give edge = "reflect" or "absorb".'


def _exponents(
    problem: Problem, choice: Choice, count: int, duration: float | None
) -> tuple[Estimate, float, list[str]]:
    """Return the estimate, the time for which the orbit was followed, and notes."""
    with Orbit(problem, choice, count) as orbit:
        found, is_settled = orbit.begin(duration or _first_duration(problem)), False
        for _ in range(0 if duration else _MOST_DOUBLINGS):
            if is_settled or _is_spent(orbit):
                break
            earlier, found = found, orbit.double()
            sizes = np.maximum(abs(found.exponents), abs(found.exponents[0]))
            aim = np.maximum(_AIM * problem.accuracy * sizes, _NEGLIGIBLE / orbit.time)
            # The earlier error counts too, lest the search stop at one that is small by chance.
            is_open = np.maximum(found.errors, earlier.errors / 2) > aim
            is_settled = orbit.stepper.memory.steps > _LEAST_STEPS and not is_open.any()
        time, notes = orbit.time, []
    if found.is_chaotic and not (is_settled or duration):
        notes.append("A longer duration makes the errors smaller: four times as long halves them.")
    if not found.is_moving and found.exponents[0] > found.errors[0]:
        notes.append("The orbit rests on an unstable state. Disturb the initial state to leave it.")
    if problem.given.domain is None:
        return found, time, notes
    coarser = None if problem.cells else grids.coarser(choice)
    if coarser is None:
        return (
            found,
            time,
            [*notes, "These are the exponents on this grid, whose error is not counted."],
        )
    try:
        with Orbit(problem, coarser, count) as orbit, collected_warnings():
            other = orbit.begin(time)
    except RdsimError:
        return (
            found,
            time,
            [*notes, "The grid's error is not counted: a coarser one could not serve."],
        )
    # What the two orbits' own scatter explains is no error of the grid.
    gaps = abs(found.exponents - other.exponents) - 2 * np.hypot(found.errors, other.errors)
    order = problem.edge_order if problem.has_mixed_order(choice) else choice.order
    grid_errors = [
        Refinement[float](lambda fine, coarse: coarse)
        .add(max(coarser.cells), gap)
        .add(max(choice.cells), 0.0)
        .error(min(order or _SPECTRAL_ORDER, _SPECTRAL_ORDER))
        for gap in np.nan_to_num(gaps).clip(min=0)
    ]
    return found._replace(errors=np.hypot(found.errors, grid_errors)), time, notes


def _is_spent(orbit: Orbit) -> bool:
    is_simple = orbit.equation.grid.count == 1 and not orbit.equation.lags
    return orbit.cost * (1 if is_simple else _UNCOUNTED) > _MOST_COST


def _first_duration(problem: Problem) -> float:
    return max([problem.time.duration, *(8 * tau for tau in problem.scenario.delays.values())])


def _kaplan_yorke(found: Estimate) -> float | None:
    """Return an exponent that is zero within its error, as that along the orbit is,
    counts as zero.
    """
    exponents = np.where(abs(found.exponents) <= 3 * found.errors, 0.0, found.exponents)
    sums = np.append(0.0, np.cumsum(exponents))
    whole = int((sums[1:] >= 0).sum())
    return None if whole == len(exponents) else float(whole + sums[whole] / -exponents[whole])


def _diagram(
    scenario: Scenario,
    name: str,
    values: Array,
    column: str,
    count: int,
    duration: float | None,
    progress: Progress | None,
) -> OrbitDiagram:
    """Return every orbit starts from the scenario's own initial state."""
    exponents, errors = np.full((2, len(values), count), np.nan)
    points, chaotic = [np.zeros(0)] * len(values), [False] * len(values)
    variants = [load(scenario, **{f"parameters.{name}": value}) for value in values.tolist()]
    periods = [p if p < math.inf else 0.0 for p in map(common_period, variants)]
    with collected_warnings() as warnings:
        for i, (variant, period) in enumerate(zip(variants, periods, strict=True)):
            if progress:
                progress(i, len(values))
            try:
                found, points[i] = _attractor(
                    variant, column, count, duration, period * all(periods)
                )
            except InputError as error:
                raise InputError(f"At {name} = {values[i]:.6g}: {error}") from None
            except RdsimError:
                continue
            exponents[i], errors[i], chaotic[i] = found.exponents, found.errors, found.is_chaotic
    for warning in dict.fromkeys(warnings):
        warn(warning)
    return OrbitDiagram(name, values, column, all(periods), points, exponents, errors, chaotic)


def _attractor(
    scenario: Scenario, column: str, count: int, duration: float | None, period: float
) -> tuple[Estimate, Array]:
    """Return the exponents, and the points of an orbit diagram from the later half of the time."""
    problem, choice = _planned(scenario)
    time = duration or _first_duration(problem)
    if period:  # each sample is to end with a period
        time = 2 * SAMPLES * period * math.ceil(time / (2 * SAMPLES * period))
    with Orbit(problem, choice, count, column) as orbit:
        found = orbit.begin(time)
        for left in range(0 if duration else _DIAGRAM_DOUBLINGS, -1, -1):
            traces = orbit.traces[-SAMPLES:]
            last = np.array([trace[-1, 1] for trace in traces])
            points = last if period else maxima(np.concatenate(traces))
            if (
                not period
                and (found.is_attracted or not found.is_moving)
                and not scenario.kind.is_forced
            ):
                return found, last[-1:]
            if len(points) >= _POINTS or not left or _is_spent(orbit):
                break
            found = orbit.double()
    return found, points[-_MOST_POINTS:] if len(points) else last[-1:]
