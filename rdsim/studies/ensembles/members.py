"""The members of an ensemble, and the numbers by which their discretised equations differ.

Reading and discretising a scenario takes longer than a small run does. But most numbers in an
equation are proportional to some formula of the parameters that the scenario itself contains. So
only the members in which such a formula is least or greatest are discretised, and the others'
numbers follow by proportion. If any number does not, every member is discretised.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.equation import Equation
from rdsim.discretisation.mixtures import is_fixed, is_spatial
from rdsim.discretisation.observing import Observer
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import all_leaves, all_nodes, operands
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.solver import SCHEMES
from rdsim.simulation.problem import Choice, Problem
from rdsim_kernels.trees import Tree

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Key = tuple[str, Any]  # the kind of a number or a map, and which of that kind it is

START: Key = ("start", 0)
_ROUND_OFF = 1e-12  # relative, within which two numbers are proportional


@dataclass(frozen=True, eq=False)
class Members:
    """Variants of one scenario: the ``values`` of the drawn parameters, and the seed, of each.

    ``indices`` has their places in the whole ensemble.
    """

    scenario: Scenario
    values: Mapping[str, Array]
    seeds: Indices
    indices: Indices

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, part: Any) -> "Members":
        values = {name: column[part] for name, column in self.values.items()}
        return Members(self.scenario, values, self.seeds[part], self.indices[part])

    def loaded(self, member: int, **changes: Any) -> Scenario:
        """Return a member's scenario, checked in full."""
        own = {f"parameters.{name}": float(column[member]) for name, column in self.values.items()}
        return load(self.scenario, **own, **{"solver.seed": int(self.seeds[member])}, **changes)

    def unchecked(self, member: int, like: Scenario) -> Scenario:
        """Return a scenario with only its parameters and seed replaced by those of a member."""
        own = {leaf[1]: float(column[member]) for leaf, column in self.parameters.items()}
        solver = dataclasses.replace(like.solver, seed=int(self.seeds[member]))
        return dataclasses.replace(like, parameters={**like.parameters, **own}, solver=solver)

    @functools.cached_property
    def parameters(self) -> dict[Tree, Array]:
        """The values of the drawn parameters and of those that follow them, by their leaves."""
        scenario = self.scenario
        drawn = {("parameter", name): column for name, column in self.values.items()}
        given = {**scenario.parameter_leaves, **drawn}
        found = {leaf: compute(scenario.expand(leaf, self.values), given) for leaf in given}
        return {leaf: column for leaf, column in found.items() if np.ndim(column)}


class Discretised:
    """One member on the ensemble's grid."""

    def __init__(self, problem: Problem, choice: Choice) -> None:
        self.problem = problem
        if problem.scenario.kind.has_noise and not SCHEMES[choice.scheme].takes_noise:
            raise InputError(
                f"solver.scheme: these values turn noise on, which '{choice.scheme}' cannot take. "
                'Give solver.scheme = "heun".'
            )
        self.choice = choice.but(cells=problem.cells or choice.cells)
        self.equation: Equation = problem.equation(self.choice)
        self.observer = Observer(self.equation.sampler, self.equation.weights, choice.order != 2)

    @functools.cached_property
    def numbers(self) -> dict[Key, Any]:
        """All that may differ between members whose equations have one ``form``."""
        equation, observer, timetable = self.equation, self.observer, self.equation.timetable
        spans = dataclasses.replace(timetable, known=()).spans(0.0, self.problem.time.duration)
        kinds: dict[str, Any] = {
            "scalar": equation.scalars,
            "map": equation.maps,
            "stiffness": equation.stiffest_diffusion.ravel(),
            "switch": [*timetable.known, *(span.start for span in spans)],
            "observer's scalar": observer.scalars,
            "observer's map": observer.maps,
            "volume": [np.prod(equation.grid.spacing)],
            "start": [self.problem.initial_state(self.choice)],
        }
        found = {(kind, i): value for kind, own in kinds.items() for i, value in enumerate(own)}
        return found | {("equilibrium", name): u for name, u in self.problem.equilibrium.items()}

    @property
    def form(self) -> Any:
        equation = self.equation
        trees = equation.formulas, self.observer.kernel, equation.non_lipschitz
        return *trees, equation.grid, tuple(self.numbers)


@dataclass(frozen=True, eq=False)
class Group:
    """Members whose equations have the form of the ``template``'s.

    Each of the ``numbers`` has a last axis for the members, of length 1 if they all share it.
    """

    members: Members
    template: Discretised
    numbers: Mapping[Key, Array]

    @classmethod
    def of(cls, members: Members, each: Sequence[Discretised]) -> "Group":
        numbers = {}
        for key, first in each[0].numbers.items():
            stacked = np.stack([one.numbers[key] for one in each], axis=-1)
            is_shared = (stacked == np.expand_dims(first, -1)).all()
            numbers[key] = stacked[..., :1].copy() if is_shared else stacked
        return cls(members, each[0], numbers)

    def __getitem__(self, part: Any) -> "Group":
        numbers = {key: x[..., part] if x.shape[-1] > 1 else x for key, x in self.numbers.items()}
        return Group(self.members[part], self.template, numbers)

    def all_of(self, kind: str) -> list[Array]:
        return [value for key, value in self.numbers.items() if key[0] == kind]


def grouped(members: Members, choice: Choice, inputs: Inputs) -> tuple[list[Group], Members]:
    """Return the members in groups of one form, and those whose scenarios are not valid."""
    made: dict[int, Discretised] = {}
    is_valid = np.ones(len(members), bool)

    def discretise(chosen: Any) -> bool:
        """Return whether all those are valid."""
        for i in set(chosen) - made.keys():
            try:
                made[i] = Discretised(Problem(members.loaded(i), inputs), choice)
                _ = made[i].numbers
            except InputError:
                is_valid[i] = False
        return bool(is_valid[chosen].all())

    formulas = _formulas_of_parameters(members)
    while (valid := np.flatnonzero(is_valid)).size:
        ends = [find(formulas[:, valid], axis=1) for find in (np.argmin, np.argmax)]
        probes = np.unique([0, *np.concatenate(ends)])
        if not discretise(valid[probes].tolist()):
            continue
        each = [made[i] for i in valid[probes]]
        if group := _by_proportion(members[valid], probes, each, formulas[:, valid]):
            return [group], members[~is_valid]
        break
    discretise(valid.tolist())
    forms: dict[Any, list[int]] = {}
    for i in np.flatnonzero(is_valid).tolist():
        forms.setdefault(made[i].form, []).append(i)
    groups = [Group.of(members[part], [made[i] for i in part]) for part in forms.values()]
    return groups, members[~is_valid]


def _trees(scenario: Scenario) -> Iterator[Tree]:
    """Yield the formulas of a scenario without events, apart from its start."""
    for species in scenario.species:
        yield from (species.source, *species.diffusion.values(), *(f.tree for f in species.fluxes))
        yield from [species.noise.factor] if species.noise else []
        for side in species.boundary.values():
            yield from filter(None, (side.value, side.flux, side.transfer))
    yield from (n[-1] if n[0] == "point" else n for n in scenario.observables.values())
    if scenario.domain and scenario.domain.mask:
        yield "lt", ("number", 0.0), scenario.domain.mask


def _starts(scenario: Scenario) -> list[Tree]:
    return [scenario.expand(species.initial or ()) for species in scenario.species]


def _formulas_of_parameters(members: Members) -> Array:
    """Return the values of each such formula and of its reciprocal, indexed [formula, member]."""
    scenario = members.scenario
    given = {**scenario.parameter_leaves, **members.parameters}
    trees = [*map(scenario.expand, _trees(scenario)), *_starts(scenario), *members.parameters]
    nodes = dict.fromkeys(node for tree in trees for node in all_nodes(tree))
    found = [compute(node, given) for node in nodes if all_leaves(node) <= given.keys()]
    values = np.reshape([column for column in found if np.ndim(column)], (-1, len(members)))
    with np.errstate(all="ignore"):
        return np.concatenate([values, 1 / values])


def _only_scales(tree: Tree, members: Members) -> bool:
    """Say whether the drawn parameters do no more than multiply what a tree gives in space."""
    if members.parameters.keys().isdisjoint(all_leaves(tree)):
        return True
    if is_fixed(tree) and is_spatial(tree) and tree[0] not in ("mul", "div", "neg"):
        return False
    return all(_only_scales(operand, members) for operand in operands(tree))


def _by_proportion(
    members: Members, probes: Indices, each: Sequence[Discretised], formulas: Array
) -> Group | None:
    """Return all the members as a group, if the probes show that every number is proportional."""
    first, scenario = each[0], each[0].problem.scenario
    if (
        first.problem.equilibrium
        or not all(_only_scales(scenario.expand(tree), members) for tree in _trees(scenario))
        or any(
            one.form != first.form or one.problem.scenario != members.unchecked(i, scenario)
            for i, one in zip(probes, each, strict=True)
        )
    ):
        return None
    known = Group.of(members[probes], each).numbers
    numbers = {key: _extended(values, probes, formulas) for key, values in known.items()}
    if (
        numbers[START] is None
        or scenario.kind.starts_from_noise
        or not all(_only_scales(tree, members) for tree in _starts(scenario))
    ):
        numbers[START] = _each_start(members, first)
    complete = {key: values for key, values in numbers.items() if values is not None}
    return Group(members, first, complete) if len(complete) == len(numbers) else None


@np.errstate(all="ignore")
def _extended(values: Array, probes: Indices, formulas: Array) -> Array | None:
    """Return a number of every member, given that of the probes, if it follows one formula."""
    if values.shape[-1] == 1:
        return values
    largest = int(np.abs(values).reshape(-1, len(probes)).max(axis=0).argmax())
    unit, factors = values[..., largest, None], formulas / formulas[:, probes[largest], None]
    fitting = [f for f in factors if np.allclose(unit * f[probes], values, _ROUND_OFF, 0)]
    is_certain = fitting and np.allclose(fitting, fitting[0], _ROUND_OFF, 0)
    return unit * fitting[0] if is_certain else None


def _each_start(members: Members, template: Discretised) -> Array | None:
    sampler, starts = template.equation.sampler, []
    used = {leaf for tree in _starts(sampler.scenario) for leaf in all_leaves(tree)}
    try:
        for member in range(len(members)):
            own = dataclasses.replace(sampler, scenario=members.unchecked(member, sampler.scenario))
            if not used.isdisjoint(members.parameters):  # then it must look at the start afresh
                own = dataclasses.replace(own, inspected={}, glances={}, shared={})
            starts.append(own.initial_state())
    except InputError:
        return None
    return np.stack(starts, axis=-1)
