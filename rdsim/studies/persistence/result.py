"""``analyze``'s ``persistence``: each species' growth rate when rare in the habitat, and its R0."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, RdsimError, collected_warnings
from rdsim.base.presenting import Block, Table, with_error
from rdsim.base.refinement import Refinement
from rdsim.model.expressions.linear import ZERO
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import when_uniform
from rdsim.model.reflections import parity
from rdsim.model.scenario.linearised import with_absent
from rdsim.model.scenario.loading import load, without_noise
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.rarity import doomed, life_stages, new_cases
from rdsim.model.scenario.seasons import common_period
from rdsim.studies.persistence.eigen import MOST_CELLS, Unresolved, reproduction_number
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.invasion import coupled
from rdsim.theory.analysis.persistence import NotCovered
from rdsim.theory.analysis.theory import Theory
from rdsim.theory.analysis.writing import written
from rdsim_kernels.trees import number

if TYPE_CHECKING:
    import xarray

    from rdsim.simulation.problem import Choice, Problem
    from rdsim.studies.persistence.invader import Invader

Array = NDArray[np.float64]
Fields = Mapping[str, "xarray.DataArray"]

_ORDER = 2  # of the stencil
# By the number of axes, from none to three:
_FIRST_CELLS = (1, 32, 32, 8)  # along the longest axis
_AIM = (1e-2, 1e-2, 0.5, 1.0)  # the error that is sought, over solver.accuracy
_TOLERANCE = (1e-5, 1e-4, 1e-2, 1e-2)  # of the steps in time, over solver.accuracy
_FINER_TRIED = 16  # times the cells, that must still be allowed for a failed grid to be passed over
_FEWEST_CELLS = 4
_MOST_COST = 1e10  # of the steps on a grid, after which no finer one is taken
_UNLIKE = 1e-6  # by which R0 may lie on the other side of 1 than the growth rate says
_ROUND_OFF = 1e-10  # of the rates, in a growth rate that needs no grid


@dataclass(frozen=True)
class Persistence:
    """How a rare species fares in the scenario's own habitat.

    Attributes:
        resident: The state that it invades, by species. If that varies, its mean over the habitat
            and the time.
        invader: The rare species. Those that multiply only together have an entry each.
        growth: Its growth rate: the principal eigenvalue or Floquet exponent. It invades if this
            is positive.
        critical_size: By the name of each axis along which it is lost, the side at which that rate
            is zero while the others stay. It is 0 if any side will do, and inf if none will. It is
            empty unless the habitat is an even box.
        R0: The number by which the new cases must be divided for that rate to be zero. It is inf
            if nothing is lost, and None if events bring the new cases.
        error: The estimated error of `growth`; 0 where no grid was needed.
        R0_error: The same for `R0`.
        period: With which the seasons and the residents repeat; 0 if they are constant, and None
            if `growth` is a mean along the residents' course.
        cells: The finest grid; None where none was needed.
    """

    resident: dict[str, float]
    invader: str
    growth: float
    critical_size: dict[str, float]
    R0: float | None
    error: float = 0.0
    R0_error: float | None = 0.0
    period: float | None = 0.0
    cells: tuple[int, ...] | None = None
    _fields: Callable[[], tuple[Fields, Fields]] = dataclasses.field(
        kw_only=True, repr=False, compare=False
    )

    @functools.cached_property
    def _shapes(self) -> tuple[Fields, Fields]:
        return self._fields()

    @property
    def eigenfunction(self) -> Fields:
        """The shape in which it grows, by species, with a greatest value of 1. With seasons it is
        that at the start of a period.
        """
        return self._shapes[0]

    @property
    def resident_fields(self) -> Fields:
        """The other species at the same time, by name."""
        return self._shapes[1]

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: every attribute but the fields."""
        return {name: value for name, value in vars(self).items() if name[0] != "_"}


def persistence(theory: Theory) -> tuple[list[Persistence], list[str]]:
    """Return the entries, and a note on each species that the theory does not cover."""
    scenario, kind = theory.scenario, theory.scenario.kind
    names = scenario.species_names
    entries: list[Persistence] = []
    reasons: dict[str, str] = {}
    on_grid = set(names)
    if not (kind.why_no_dispersion or common_period(scenario)):
        entries, on_grid, reasons = _among_uniform_states(theory)
    groups = {name: life_stages(scenario, names.index(name)) for name in names} if on_grid else {}
    reasons = {
        n: why if groups[n] else "a side or its equation lets it in" for n, why in reasons.items()
    }
    for members in dict.fromkeys(frozenset(groups[n] or ()) for n in names if n in on_grid):
        # Those that multiply only together, without any species that they merely produce.
        rare = [i for i in sorted(members) if frozenset(groups[names[i]] or ()) == members]
        absent = sorted(members - set(rare))
        if not rare or not _is_population(scenario, rare, absent):
            continue
        try:
            with collected_warnings():  # they are about grids that the user has not chosen
                found = _on_grids(scenario, rare, absent)
            entries += [e for e in found if not any(_is_same(e, other) for other in entries)]
            reasons = {name: why for name, why in reasons.items() if names.index(name) not in rare}
        except (NotCovered, RdsimError) as reason:
            reasons |= {names[i]: str(reason).rstrip(".") for i in rare}
    return entries, [
        f"The growth of a rare {name} in the habitat is not worked out, because {reason}."
        for name, reason in reasons.items()
    ]


def _is_same(one: Persistence, other: Persistence) -> bool:
    first, second = (list(entry.resident.values()) for entry in (one, other))
    is_near = np.allclose(first, second, rtol=1e-4, atol=1e-6)
    return one.invader == other.invader and is_near and one.period == other.period


def _is_population(scenario: Scenario, rare: list[int], absent: list[int]) -> bool:
    """Zero is just one value of signed species that interact, and a mere product cannot invade."""
    remaining = with_absent(scenario, doomed(scenario, rare + absent) - set(rare))
    has_events = any(i in event.changes for event in scenario.events for i in rare)
    is_inert = all(remaining.species[i].source == ZERO for i in rare) and not has_events
    is_signed = len(scenario.species) > 1 and any(scenario.species[i].signed for i in rare)
    return not (is_inert or is_signed or (absent and rare[0] in doomed(scenario, absent)))


def _among_uniform_states(theory: Theory) -> tuple[list[Persistence], set[str], dict[str, str]]:
    """Return the entries that need no grid, the species that do need one, and why."""
    scenario, names, domain = theory.scenario, theory.scenario.species_names, theory.scenario.domain
    walls = [axis for axis, wraps in enumerate(domain.periodic if domain else ()) if not wraps]
    is_closed = not any(
        scenario.kind.is_open(i) or any(parity(own.rate, axis) != 0 for axis in walls)
        for i, own in enumerate(scenario.species)
    )
    entries, reasons, cycling = [], {}, set()
    for state in theory.equilibria:
        for invasion in state.invasions:
            name, index = invasion.invader, names.index(invasion.invader)
            try:
                box = None if is_closed else state._invaders.bounded(index)
                if not (is_closed or box):
                    raise NotCovered("the habitat does not leave the residents uniform")
            except NotCovered as reason:
                reasons[name] = str(reason)
                continue
            if _oscillates(state):
                cycling.add(name)
            growth = box.growth() if box else invasion.growth
            number_: float | None
            rare, number_ = _uniform_number(
                scenario, state, index, box.growth_with if box else None
            )
            if not (number_ - 1) * np.sign(growth) > -_UNLIKE:
                number_ = None  # the fastest disturbance is a wave, or it oscillates
            if growth > 0 or invasion.growth > 0 or number_:
                fields = functools.partial(_fields_at, scenario, rare, dict(state.state))
                sizes = box.critical_sizes() if box else {}
                entries.append(
                    Persistence(dict(state.state), name, growth, sizes, number_, _fields=fields)
                )
    unseen = set() if is_closed else set(names) - {entry.invader for entry in entries}
    return entries, unseen | cycling | set(reasons), reasons


def _oscillates(state: Equilibrium) -> bool:
    """Return whether the residents would leave this state for a cycle."""
    present = np.array(list(state.state.values())) != 0
    if state.waves is None or not present.any():
        return False
    root = state.waves.block(present).uniform[0]
    return bool(root.real > _ROUND_OFF * abs(root) and root.imag)


def _uniform_number(
    scenario: Scenario, state: Equilibrium, index: int, in_box: Callable[[Array], float] | None
) -> tuple[list[int], float]:
    """Return the species that are rare together, and their R0. No delay matters to that."""
    slopes, levels = state._invaders._slopes, np.array(list(state.state.values()))
    rare = np.flatnonzero(coupled(slopes != 0, index)).tolist()
    absent = [i for i in np.flatnonzero(levels == 0).tolist() if i not in rare]
    area = number(scenario.domain.volume if scenario.domain else 1)
    trees = new_cases(with_absent(scenario, absent), rare)
    units = levels[:, None] + np.eye(len(levels))[:, rare]
    values = scenario.parameter_leaves | {("species", i): row for i, row in enumerate(units)}
    gains = np.array(
        [compute(when_uniform(trees[i], area), values) + np.zeros(len(rare)) for i in rare]
    )
    block = slopes[np.ix_(rare, rare)]

    def growth(factor: float) -> float:
        matrix = block + (factor - 1) * gains
        return in_box(matrix) if in_box else float(np.linalg.eigvals(matrix).real.max())

    if not (gains.any() and np.isfinite(gains).all()):
        return rare, math.nan if gains.any() else 0.0
    return rare, reproduction_number(growth, growth(1.0), _ROUND_OFF * gains.max())


def _fields_at(
    scenario: Scenario, rare: list[int], state: dict[str, float]
) -> tuple[Fields, Fields]:
    """Work out on grids the eigenfunction of an entry that needed none."""
    starts = {f"species.{name}.initial": level for name, level in state.items()}
    absent = [i for i, level in enumerate(state.values()) if not level and i not in rare]
    try:
        with collected_warnings():
            return _on_grids(load(scenario, **starts), rare, absent)[0]._shapes
    except NotCovered as reason:
        raise InputError(f"There is no eigenfunction, because {reason}.") from None


def _on_grids(scenario: Scenario, rare: list[int], absent: list[int]) -> list[Persistence]:
    """Halve the cells until the rate and R0, extrapolated to cells of no size, stop changing."""
    from rdsim.simulation.problem import Problem
    from rdsim.simulation.transfer import carried
    from rdsim.studies.persistence.invader import Invader

    if math.isnan(common_period(scenario)):
        raise NotCovered("the equations change with time, but not periodically")
    names, axes = scenario.species_names, len(scenario.domain.size) if scenario.domain else 0
    missing: dict[str, Any] = {} if scenario.time else {"time.end": 1}
    for i, own in enumerate(scenario.species):
        missing |= (
            {} if own.initial else {f"species.{own.name}.initial": int(i not in rare + absent)}
        )
    problem = Problem(load(without_noise(scenario), **missing))
    # A delay's steps cost as much as those on a plane.
    effort = max(axes, 2) if scenario.kind.has_delay and common_period(scenario) else axes
    found: Refinement[Array] = Refinement(lambda fine, coarse: 0.0)
    limits = errors = np.full(2, np.inf)  # of the growth rate and of R0
    number_, coarser = math.nan, None
    for choice in _choices(problem, axes, _TOLERANCE[effort] * problem.accuracy):
        try:
            with Invader(problem, choice, rare, absent) as invader:
                growth = invader.settle(
                    carried(problem, *coarser, choice) if coarser else problem.initial_state(choice)
                )
                if invader.error > errors[0]:  # the steps that it needs are too many
                    break
                state, in_time, unseen = (
                    invader.state.copy(),
                    invader.error,
                    invader.subcell_error(),
                )
                number_, slope = invader.reproduction_number(growth, number_)
                finest, is_costly = invader, invader.cost > _MOST_COST
        except Unresolved:  # a coarse grid may be at fault
            if math.prod(choice.cells) < MOST_CELLS[axes] / _FINER_TRIED:
                continue
            raise
        if invader.forgets_start:  # the residents need not settle from afar again
            coarser = list(np.where(invader.weights > 0, state[: len(names)], np.nan)), choice
        values, effects = np.array([growth, number_]), np.array([1, slope])
        with np.errstate(invalid="ignore"):
            best = (
                found.extrapolated(_ORDER) if found.add(max(choice.cells), values).gaps else values
            )
            limits, earlier = np.where(np.isfinite(best), best, values), limits
            errors = np.where(np.isfinite(values) & (axes > 0), abs(limits - earlier), 0.0)
        errors = errors + (in_time + unseen) * effects
        aim = (
            _AIM[effort]
            * problem.accuracy
            * np.array([abs(growth) + invader.pace, np.nan_to_num(number_)])
        )
        if len(found.values) > 2 and (is_costly or (errors <= aim + 2 * in_time * effects).all()):
            break
    if not found.values:
        raise NotCovered("no cell is inside the mask")
    (growth, number_), (error, number_error) = limits.tolist(), errors.tolist()
    resident = dict(zip(names, finest.resident_means.tolist(), strict=True))
    details: dict[str, Any] = (
        {"R0": None, "R0_error": None}
        if math.isnan(number_)
        else {"R0": number_, "R0_error": number_error}
    )
    details |= {
        "error": error,
        "period": finest.period,
        "cells": finest.equation.grid.cells if axes else None,
    }
    fields = functools.partial(_as_fields, scenario, finest, state)
    return [Persistence(resident, names[i], growth, {}, **details, _fields=fields) for i in rare]


def _choices(problem: "Problem", axes: int, tolerance: float) -> Iterator["Choice"]:
    """Yield ever finer grids that have a cell in the habitat."""
    from rdsim.simulation.problem import Choice

    size = np.array(problem.domain.size)
    first = np.ceil(_FIRST_CELLS[axes] * size / size.max()).clip(min=_FEWEST_CELLS if axes else 1)
    for level in itertools.count():
        cells = tuple(int(n) * 2**level for n in first)
        if math.prod(cells) > MOST_CELLS[axes]:
            return
        if problem.sampler(cells).volumes.any():
            yield Choice(cells, "rock4", _ORDER, tolerance, None, "means")


def _as_fields(scenario: Scenario, invader: "Invader", state: Array) -> tuple[Fields, Fields]:
    from rdsim.simulation.state import State, templates

    values = np.where(invader.weights > 0, state[: len(scenario.species)], np.nan)
    values[invader.rare] /= np.nanmax(values[invader.rare])
    fields = State(values, templates(scenario, invader.equation.grid))
    own = [scenario.species_names[i] for i in invader.rare]
    return {n: fields[n] for n in own}, {n: fields[n] for n in fields if n not in own}


def persistence_blocks(entries: Sequence[Persistence]) -> Iterator[Block]:
    def sizes(entry: Persistence) -> str:
        words = {0.0: "any will do", math.inf: "none will do"}
        sides = entry.critical_size.items()
        return ", ".join(f"{axis}: {words.get(side, f'{side:.7g}')}" for axis, side in sides)

    def fate(entry: Persistence) -> str:
        is_certain = abs(entry.growth) > entry.error
        return ("invades" if entry.growth > 0 else "declines") if is_certain else ""

    # Without an edge, a grid or a loss, an entry says no more than the invasion does.
    entries = [
        e for e in entries if e.cells or e.error or e.critical_size or 0 < (e.R0 or 0) < math.inf
    ]
    if not entries:
        return
    columns = {
        "resident": [written(e.resident) for e in entries],
        "rare invader": [e.invader for e in entries],
        "growth rate": [with_error(e.growth, e.error) for e in entries],
        "R0": ["" if e.R0 is None else with_error(e.R0, e.R0_error or 0.0) for e in entries],
        "": list(map(fate, entries)),
        "critical size": list(map(sizes, entries)),
    }
    columns = {title: cells for title, cells in columns.items() if any(cells)}
    yield "In the habitat itself, with its variation in space, edges, seasons and repeated events:"
    yield Table(list(columns), list(zip(*columns.values(), strict=True)))
    if any(e.period != 0 or (e.cells and any(e.resident.values())) for e in entries):
        yield "Where the residents or the rates vary, their means are given."
