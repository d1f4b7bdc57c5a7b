"""Linearised equations as scenarios, which any grid and scheme can then solve.

They are for rdsim's own use: their ``table`` is still that of the original, so they cannot be
loaded again.
"""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.linear import ZERO, minus, negated, plus, times
from rdsim.model.expressions.operators import OPERATORS, map_operands, rewrite_within
from rdsim.model.scenario.model import Condition, Scenario, Species
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.trees import COMPARISONS, Tree, is_leaf, leaves, number

_TRACE = number(1e-100)  # a vanishing density where it is compared: it is still above zero
_ZERO_AT_ZERO = ("div", "sqrt", "sin", "tan", "tanh", "abs", *OPERATORS)


def differential(tree: Tree, onto: Mapping[int, int]) -> Tree:
    """Return a tree's first-order change when each species i changes by the species onto[i]."""

    def of_leaf(leaf: Tree) -> Tree:
        if leaf[0] in ("species", "delay"):
            return (leaf[0], onto[leaf[1]], *leaf[2:]) if leaf[1] in onto else ZERO
        if leaf[0] == "divergence":
            pairs = [(differential(a, onto), e) for a, e in leaf[1]]
            return _divergence(pairs + [(a, differential(e, onto)) for a, e in leaf[1]])
        inner = differential(leaf[-1], onto) if leaf[0] in OPERATORS else ZERO
        return ZERO if inner == ZERO else (*leaf[:-1], inner)

    terms = (times(derivative(tree, a), of_leaf(a)) for a in sorted(leaves(tree), key=repr))
    return functools.reduce(plus, terms, ZERO)


def without(tree: Tree, absent: Collection[int], compared: Tree = ZERO) -> Tree:
    """Return a tree with some species at zero, and without the terms that then vanish.

    In a comparison those species have the value ``compared``.
    """

    def is_absent(node: Tree) -> bool:
        return node[0] in ("species", "delay") and node[1] in absent

    def folded(node: Tree) -> Tree:
        if is_absent(node):
            return ZERO
        if node[0] in (*COMPARISONS, "heaviside"):
            return rewrite_within(node, lambda part: compared if is_absent(part) else None)
        if node[0] == "divergence":
            return _divergence([(folded(a), folded(e)) for a, e in node[1]])
        if node[0] in OPERATORS:
            inner = map_operands(node, folded)
            return ZERO if inner[-1] == ZERO and node[0] != "delay" else inner
        if is_leaf(node):
            return node
        parts = list(map(folded, node[1:]))
        if node[0] in ("add", "sub", "mul"):
            return {"add": plus, "sub": minus, "mul": times}[node[0]](*parts)
        if node[0] == "neg":
            return negated(parts[0])
        is_power = node[0] == "pow" and parts[1][0] == "number" and parts[1][1] > 0
        is_zero = parts[0] == ZERO and (is_power or node[0] in _ZERO_AT_ZERO)
        return ZERO if is_zero else (node[0], *parts)

    return folded(tree)


def slope_at_zero(tree: Tree, leaf: Tree, rare: Collection[int]) -> Tree:
    """Return a tree's derivative by one of its leaves, as the rare species vanish."""
    return without(derivative(tree, leaf), rare, _TRACE)


def about_zero(tree: Tree, rare: Collection[int]) -> Tree:
    """Return the part of a tree that is linear in the rare species."""
    change = without(differential(tree, {i: ~i for i in rare}), rare, _TRACE)

    def renamed(node: Tree) -> Tree | None:
        is_moved = node[0] in ("species", "delay") and node[1] < 0
        return (node[0], ~node[1], *node[2:]) if is_moved else None

    return rewrite_within(change, renamed)


def with_tangents(scenario: Scenario, count: int) -> Scenario:
    """Append so many copies of the species, each of which obeys the tangent equation."""
    n = len(scenario.species)
    copies = [{i: i + n * (k + 1) for i in range(n)} for k in range(count)]
    tangents = (
        replace(
            _linear(species, functools.partial(differential, onto=onto), onto),
            name=f"tangent {k + 1} of {species.name}",
        )
        for k, onto in enumerate(copies)
        for species in scenario.species
    )
    events = tuple(
        replace(
            event,
            changes={**event.changes}
            | {onto[i]: differential(f, onto) for onto in copies for i, f in event.changes.items()},
        )
        for event in scenario.events
    )
    return replace(scenario, species=(*scenario.species, *tangents), events=events)


def with_absent(scenario: Scenario, absent: Collection[int]) -> Scenario:
    """Return the scenario in which some species are at zero for good."""
    return _about_absence(scenario, absent, ())


def when_rare(scenario: Scenario, rare: Collection[int]) -> Scenario:
    """Return the scenario in which some species obey linear equations and affect no other."""
    return _about_absence(scenario, rare, rare)


def _about_absence(scenario: Scenario, absent: Collection[int], rare: Collection[int]) -> Scenario:
    def changed(i: int, tree: Tree) -> Tree:
        return about_zero(tree, rare) if i in rare else without(tree, absent)

    def of_species(i: int, own: Species) -> Species:
        change = functools.partial(changed, i)
        if i in rare:
            return _linear(
                own, change, {j: j for j in rare}, functools.partial(without, absent=rare)
            )
        if i in absent:
            return Species(own.name, ZERO, {}, ZERO, True, {})
        fluxes = (
            Flux(change(f.coefficient), f.potential and change(f.potential), f.axis)
            for f in own.fluxes
        )
        return replace(
            own,
            reaction=change(own.reaction),
            rate=change(own.rate),
            source=change(own.source),
            diffusion={j: d for j, d in own.diffusion.items() if j not in absent},
            fluxes=tuple(f for f in fluxes if ZERO not in (f.coefficient, f.potential)),
            boundary={side: replace(c, flux=change(c.flux)) for side, c in own.boundary.items()},
        )

    def of_event(changes: Mapping[int, Tree]) -> dict[int, Tree]:
        return {i: changed(i, f) for i, f in changes.items() if i in rare or i not in absent}

    events = (replace(event, changes=of_event(event.changes)) for event in scenario.events)
    return replace(
        scenario,
        species=tuple(of_species(i, own) for i, own in enumerate(scenario.species)),
        events=tuple(event for event in events if event.changes),
    )


def _linear(
    species: Species,
    change: Callable[[Tree], Tree],
    onto: Mapping[int, int],
    held: Callable[[Tree], Tree] = lambda tree: tree,
) -> Species:
    """``change`` linearises a tree, and ``held`` gives its value in the state that is disturbed."""
    fluxes = [
        Flux(change(f.coefficient), f.potential and held(f.potential), f.axis)
        for f in species.fluxes
    ]
    fluxes += [
        Flux(held(f.coefficient), change(f.potential), f.axis)
        for f in species.fluxes
        if f.potential
    ]
    return Species(
        name=species.name,
        reaction=change(species.reaction),
        diffusion={onto[j]: d for j, d in species.diffusion.items() if j in onto},
        initial=ZERO,
        signed=True,
        boundary={
            side: Condition(ZERO, change(c.flux), c.transfer, c.outflow)
            for side, c in species.boundary.items()
        },
        rate=change(species.rate),
        source=change(species.source),
        fluxes=tuple(f for f in fluxes if ZERO not in (f.coefficient, f.potential)),
    )


def _divergence(pairs: list[tuple[Tree, Tree]]) -> Tree:
    kept = tuple(pair for pair in pairs if ZERO not in pair)
    return ("divergence", kept) if kept else ZERO
