"""Forward sensitivities: the derivatives of the state by the parameters, as further fields.

The equation on a grid is du/dt = f(u, c), where the coefficients c are its scalars and maps. So
s = ∂u/∂p obeys ds/dt = f_u s + f_c ∂c/∂p. That is differentiated from the equation's own trees,
and so holds for every term, side and shore. The coefficients are plain functions of the
parameters, and their slopes come from central differences.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.events import Changes
from rdsim.discretisation.formulas import Formulas
from rdsim.discretisation.lowering import AUXILIARY, Auxiliary, Fill
from rdsim.discretisation.terms import Summand
from rdsim.discretisation.terms.delays import Lag
from rdsim.discretisation.terms.reaction import is_non_lipschitz
from rdsim.model.expressions.derivatives import directional_derivative
from rdsim.model.expressions.operators import all_leaves, all_nodes
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.terms import Event
from rdsim_kernels.cells import cell, scalar
from rdsim_kernels.device import Device
from rdsim_kernels.terms import ZERO, Term, term
from rdsim_kernels.trees import COMPARISONS, Tree, leaves

Array = NDArray[np.float64]
Pairs = tuple[tuple[int, int], ...]  # of a parameter's index and a coefficient's

JUMPS = (*COMPARISONS, "heaviside")


class Pattern(NamedTuple):
    """The scalars, maps and kernels of auxiliary fields that move with each of the parameters."""

    parameters: int
    scalars: Pairs
    maps: Pairs = ()
    kernels: Pairs = ()


def slopes(members: Any, gaps: Array) -> Array:
    """Take central differences along the first axis, which follows ``Unknowns.neighbours``."""
    members = np.asarray(members, float)
    above, below = members[1 : 1 + len(gaps)], members[1 + len(gaps) :]
    change = np.subtract(above, below, out=np.zeros(above.shape), where=above != below)
    return np.asarray((change.T / gaps).T)


def along_sensitivities(stacked: Array, gaps: Array) -> Array:
    """Return the state at each of ``Unknowns.neighbours``, from itself and its sensitivities."""
    moves = (stacked[1:].T * (gaps / 2)).T
    return np.concatenate([stacked[:1], stacked[0] + moves, stacked[0] - moves])


def for_each_copy(stiffness: Array, copies: int) -> Array:
    """Return that of the state and its sensitivities, which all diffuse alike."""
    return np.kron(np.eye(copies), stiffness).astype(float)


def equation_trees(scenario: Scenario) -> Iterator[Tree]:
    """Yield the formulas that decide how the state changes between events."""
    for species in scenario.species:
        yield from (species.rate, species.source, *species.diffusion.values())
        for side in species.boundary.values():
            yield from filter(None, (side.value, side.flux, side.transfer))


def uses(scenario: Scenario, tree: Tree, names: Sequence[str]) -> bool:
    return not all_leaves(scenario.expand(tree, names)).isdisjoint(("parameter", n) for n in names)


def why_jumps_move(scenario: Scenario, observed: list[Tree], names: Sequence[str]) -> str | None:
    """Return the reason if the predictions are no smooth function of these parameters."""
    changes = [tree for event in scenario.events for tree in event.changes.values()]
    for what, trees in (
        ("a rate", equation_trees(scenario)),
        ("an event", changes),
        ("an observable", observed),
    ):
        nodes = (node for tree in trees for node in all_nodes(scenario.expand(tree, names)))
        for node in (node for node in nodes if node[0] in JUMPS):
            kinds = {leaf[0] for leaf in all_leaves(node)}
            if kinds & {"species", "point"} or ("time" in kinds and uses(scenario, node, names)):
                return f"{what} has a jump that moves with the parameters"
    mask = scenario.domain and scenario.domain.mask
    return "the shore moves with the parameters" if mask and uses(scenario, mask, names) else None


def why_no_sensitivities(
    equation: Equation, scheme: str, observed: list[Tree], names: Sequence[str]
) -> str | None:
    """Return the reason if a smooth model's derivatives must still be taken by differences."""
    scenario = equation.scenario
    if equation.stencil is None or scheme in ("imex", "adi"):
        return f"the scheme '{scheme}' takes the terms apart"
    if equation.timetable.known:
        return "the stencil changes at times that depend on the diffusivity"
    if any(uses(scenario, tau, names) for tau in scenario.delays):
        return "a delay is estimated"
    starts = [scenario.species[lag.species].initial or ZERO for lag in equation.lags]
    if any("time" in scenario.depends_on(start) for start in starts):
        return "the states before the start vary in time"
    if any(is_non_lipschitz(scenario, i) for i in range(len(scenario.species))):
        return "a rate takes the root of a population, and has no derivative at zero"
    if any(leaf[0] == "equilibrium" for tree in observed for leaf in all_leaves(tree)):
        return "an observable uses an equilibrium"
    return None


def with_sensitivities(members: Sequence[Equation], gaps: Array, names: Sequence[str]) -> Equation:
    """Return the equation of the state and its sensitivities, given those at the neighbours."""
    centre, scenario = members[0], members[0].scenario
    scalars = slopes([member.scalars for member in members], gaps)
    maps = [slopes([m.maps[k] for m in members], gaps) for k in range(len(centre.maps))]
    kernels = [
        (j, k)
        for j, name in enumerate(names)
        for k, (leaf, _, _) in enumerate(centre.auxiliaries)
        if leaf[0] == "near" and uses(scenario, scenario.kernels[leaf[1]], [name])
    ]
    pattern = Pattern(
        len(gaps),
        tuple((j, slot) for j, slot in np.argwhere(scalars).tolist()),
        tuple((j, k) for j in range(len(gaps)) for k, each in enumerate(maps) if each[j].any()),
        tuple(kernels),
    )

    def kernel_slope(j: int, k: int) -> Callable[[Device], Fill]:
        def prepare(device: Device) -> Fill:
            above, below = (
                members[1 + j + n].auxiliaries[k].prepare(device) for n in (0, len(gaps))
            )
            return lambda values, time: (above(values, time) - below(values, time)) / gaps[j]

        return prepare

    return extended(
        centre,
        pattern,
        scalars[scalars != 0],
        [maps[k][j] for j, k in pattern.maps],
        [kernel_slope(*pair) for pair in kernels],
    )


def extended(
    equation: Equation,
    pattern: Pattern,
    scalars: Array,
    maps: Sequence[Array] = (),
    kernels: Sequence[Callable[[Device], Fill]] = (),
) -> Equation:
    """Add the sensitivities to an equation, given the slopes of the coefficients in a pattern."""
    own, copies = equation.auxiliaries, 1 + pattern.parameters
    lags = tuple(lag.components for lag in equation.lags)
    arguments = tuple(auxiliary.argument for auxiliary in own)
    formulas, arguments = _tangent(equation.formulas, pattern, len(equation.maps), arguments, lags)
    prepared = [(a.leaf, a.prepare) for a in own]
    prepared += [(own[k].leaf, p) for (_, k), p in zip(pattern.kernels, kernels, strict=True)]
    prepared += prepared[: len(own)] * pattern.parameters
    all_maps, all_lags, sampler = [*equation.maps, *maps], list(equation.lags), equation.sampler
    for copy in range(1, copies):
        for species, tau, components, weights in equation.lags:
            shelf = range(len(all_maps), len(all_maps) + len(components))
            all_lags.append(Lag(species + copy * equation.formulas.count, tau, shelf, weights))
            all_maps += [equation.maps[k] for k in components]
    if all_lags:  # a history asks each delayed species for its start
        scenario = dataclasses.replace(sampler.scenario, species=sampler.scenario.species * copies)
        sampler = dataclasses.replace(sampler, scenario=scenario)
    return dataclasses.replace(
        equation,
        sampler=sampler,
        formulas=formulas,
        scalars=(*equation.scalars, *scalars.tolist()),
        maps=tuple(all_maps),
        stiffest_diffusion=for_each_copy(equation.stiffest_diffusion, copies),
        auxiliaries=tuple(
            Auxiliary(leaf, argument, prepare)
            for (leaf, prepare), argument in zip(prepared, arguments, strict=True)
        ),
        lags=tuple(all_lags),
    )


@functools.lru_cache(maxsize=32)
def _tangent(
    formulas: Formulas,
    pattern: Pattern,
    map_count: int,
    arguments: tuple[Any, ...],
    lags: tuple[range, ...],
) -> tuple[Formulas, tuple[Any, ...]]:
    """Return the formulas with a copy of the species for each parameter, and the auxiliary fields'
    arguments: the equation's own, those for the slopes of kernels, and each copy's.
    """
    count, copies = formulas.count, range(1, 1 + pattern.parameters)
    new_scalars = {pair: scalar(formulas.slots + i) for i, pair in enumerate(pattern.scalars)}
    shelved = tuple((copy - 1, k) for copy in copies for lag in lags for k in lag)
    new_maps = {pair: map_count + i for i, pair in enumerate(pattern.maps + shelved)}
    new_fields = {pair: len(arguments) + i for i, pair in enumerate(pattern.kernels)}

    def of_leaf(leaf: Tree, copy: int) -> Term:
        if leaf[0] == "scalar":
            return new_scalars.get((copy - 1, leaf[1]), term(0))
        _, array, index, offset = leaf
        if array == "state":
            return cell(array, index + copy * count, offset)
        others = new_fields if array == AUXILIARY else new_maps
        found = cell(array, others[copy - 1, index], offset) if (copy - 1, index) in others else 0
        if array == AUXILIARY:  # each is linear in its argument
            return cell(array, index + copy * len(arguments) + len(new_fields), offset) + found
        return term(found)

    def slope(tree: Tree, copy: int) -> Term:
        return directional_derivative(tree, {leaf: of_leaf(leaf, copy) for leaf in leaves(tree)})

    def with_slopes(summands: tuple[Summand, ...]) -> tuple[Summand, ...]:
        more = [
            Summand(i + copy * count, *parts)
            for copy in copies
            for i, value, factor, *_ in summands
            for parts in ((slope(value, copy), factor), (value, slope(factor, copy)))
            if ZERO not in parts
        ]
        return (*summands, *more)

    zeros, blocks = (term(0),) * count, range(1 + len(copies))
    moved = {new for (_, slot), new in new_scalars.items() if scalar(slot) in formulas.constants}
    whole = dataclasses.replace(
        formulas,
        count=count * len(blocks),
        reaction=with_slopes(formulas.reaction),
        flux=with_slopes(formulas.flux),
        boundary=with_slopes(formulas.boundary),
        transport=with_slopes(formulas.transport),
        constants=formulas.constants | moved,
        slots=formulas.slots + len(new_scalars),
        diffusing=frozenset(
            (i + b * count, j + b * count) for i, j in formulas.diffusing for b in blocks
        ),
        far_couplings=tuple(
            zeros * b + row + zeros * (len(copies) - b)
            for b in blocks
            for row in formulas.far_couplings
        ),
    )
    further = [arguments[k] for _, k in pattern.kernels]
    further += [slope(argument, copy) for copy in copies for argument in arguments]
    return whole, (*arguments, *further)


class SensitiveChanges(Changes):
    """Events that carry the sensitivities across, by the chain rule."""

    def __init__(self, members: Sequence[Equation], gaps: Array, device: Device) -> None:
        self._members, self._gaps = [Changes(member, device) for member in members], gaps

    def after(self, event: Event, state: NDArray[Any], time: float) -> Array:
        stacked = np.reshape(state, (1 + len(self._gaps), -1, *state.shape[1:]))
        pairs = zip(self._members, along_sensitivities(stacked, self._gaps), strict=True)
        new = [changes.after(event, old, time) for changes, old in pairs]
        return np.concatenate([new[0], *slopes(new, self._gaps)])
