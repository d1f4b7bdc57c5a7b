"""What the form of the equations says about a population that is rare."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from rdsim.model.expressions.linear import ONE, ZERO, negated, plus, times
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import (
    DERIVATIVES,
    all_leaves,
    operators_in,
    rewrite_within,
    when_uniform,
)
from rdsim.model.scenario.linearised import about_zero, slope_at_zero, with_absent
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.trees import Tree, leaves

_MOST_STAGES = 6  # species that are tried as one population
_TRIAL_POINTS = 2048  # random states, places and times at which a property of the rates is tried
_ROUND_OFF = 1e-12


def life_stages(scenario: Scenario, species: int) -> tuple[int, ...] | None:
    """Return the fewest species, this one first, that stay absent once all of them are: the exposed
    with the infectious, the young with the adults. None if it comes back, as by immigration.
    """
    others = [i for i in range(len(scenario.species)) if i != species]
    sizes = range(min(len(others) + 1, _MOST_STAGES))
    groups = ((species, *rest) for n in sizes for rest in itertools.combinations(others, n))
    return next((group for group in groups if _stay_absent(scenario, group)), None)


def _stay_absent(scenario: Scenario, group: Collection[int]) -> bool:
    formulas = [f for e in scenario.events if e.every for i, f in e.changes.items() if i in group]
    for own in (scenario.species[i] for i in group):
        if any(j not in group and scenario.constant(d) != 0 for j, d in own.diffusion.items()):
            return False
        formulas += [own.reaction, *(t for c in own.boundary.values() for t in (c.value, c.flux))]
    return not any(np.nan_to_num(_anywhere(scenario, f, group)).any() for f in formulas)


def doomed(scenario: Scenario, absent: Collection[int]) -> set[int]:
    """Return the absent species, and those that then decline at every density."""
    gone = set(absent)
    while True:
        remaining = with_absent(scenario, gone)
        starving = {
            i
            for i, own in enumerate(remaining.species)
            if i not in gone
            and not any(i in event.changes for event in scenario.events if event.every)
            and (_anywhere(scenario, own.reaction) < 0).all()
            and all((_anywhere(scenario, side.flux) <= 0).all() for side in own.boundary.values())
            and _stay_absent(remaining, [i])
        }
        if not starving:
            return gone
        gone |= starving


def grows_fastest_when_rare(scenario: Scenario, rare: Collection[int]) -> bool:
    """Return whether the linearised equations bound the true ones from above, as for logistic
    growth. A population that declines when rare then dies out from any start.

    That needs all other species to be absent or without effect, and movement that is linear.
    """
    formulas = [f for e in scenario.events if e.every for i, f in e.changes.items() if i in rare]
    for own in (scenario.species[i] for i in rare):
        moving = [*(flux.tree for flux in own.fluxes), *operators_in(own.source, DERIVATIVES)]
        slopes = (about_zero(tree, rare) for tree in moving)
        if any(map(_differs, moving, slopes, itertools.repeat(scenario))):
            return False
        formulas += [own.source, *moving, *(c.flux for c in own.boundary.values())]
    if any(
        leaf[0] == "species" and leaf[1] not in rare for f in formulas for leaf in all_leaves(f)
    ):
        return False
    pairs = (_as_unknowns(scenario, f, about_zero(f, rare)) for f in formulas)
    return all((true <= linear + _ROUND_OFF * abs(linear)).all() for true, linear in pairs)


def _differs(one: Tree, other: Tree, scenario: Scenario) -> bool:
    first, second = _as_unknowns(scenario, one, other)
    return not np.allclose(first, second, rtol=_ROUND_OFF, atol=0)


def _as_unknowns(scenario: Scenario, *trees: Tree) -> list[Any]:
    """Evaluate trees at the same random points, where a species has another value under each
    operator. An operator is linear, so it passes its argument on.
    """

    def apart(tree: Tree, within: tuple[Any, ...] = ()) -> Tree:
        def rule(node: Tree) -> Tree | None:
            if node[0] == "divergence":
                inner = (*within, "slope")
                terms = (times(apart(a, within), apart(e, inner)) for a, e in node[1])
                return functools.reduce(plus, terms)
            if node[0] in ("slope", "near", "mean", "integral"):
                return apart(node[-1], (*within, *node[:-1]))
            return ("unknown", node, within) if node[0] in ("species", "delay") else None

        return rewrite_within(tree, rule)

    return _at_random(scenario, [apart(scenario.expand(tree)) for tree in trees])


def _anywhere(scenario: Scenario, tree: Tree, absent: Collection[int] = ()) -> Any:
    return _at_random(scenario, [scenario.expand(when_uniform(tree, ONE))], absent)[0]


def _at_random(scenario: Scenario, trees: list[Tree], absent: Collection[int] = ()) -> list[Any]:
    random, values = np.random.default_rng(0), {}
    for leaf in sorted(set().union(*map(leaves, trees)), key=repr):
        values[leaf] = random.lognormal(0, 4, _TRIAL_POINTS)
        if leaf[0] == "coordinate" and scenario.domain:
            values[leaf] = random.uniform(0, scenario.domain.size[leaf[1]], _TRIAL_POINTS)
    known = values | scenario.parameter_leaves | {("species", i): 0.0 for i in absent}
    return [compute(tree, known) for tree in trees]


class _Product(NamedTuple):
    """A number times some other factors. A divisor d is the factor 1/d."""

    number: float
    factors: Counter[Tree]

    @classmethod
    def of(cls, tree: Tree) -> "_Product":
        if tree[0] == "number":
            return cls(tree[1], Counter())
        if tree[0] == "neg":
            return cls(-1.0, Counter()).times(cls.of(tree[1]))
        if tree[0] == "mul":
            return cls.of(tree[1]).times(cls.of(tree[2]))
        if tree[0] == "div" and tree[1] != ONE:
            return cls.of(tree[1]).times(cls.of(("div", ONE, tree[2])))
        return cls(1.0, Counter([tree]))

    def times(self, other: "_Product") -> "_Product":
        return _Product(self.number * other.number, self.factors + other.factors)

    @property
    def tree(self) -> Tree:
        return functools.reduce(times, self.factors.elements(), ("number", self.number))

    def distributed(self, sum_: Tree, written_out: Tree | None = None) -> list["_Product"]:
        rest = _Product(self.number, self.factors - Counter([sum_]))
        return [rest.times(part) for part in _summands(written_out or sum_)]


def new_cases(scenario: Scenario, rare: Collection[int]) -> dict[int, Tree]:
    """Return each rare species' gains that are no loss of a rare species, linearised about zero.

    A term that changes sign counts where it is positive. Dispersal by a kernel is no gain.
    """
    own_rates = {i: _own_rates(scenario, i, rare) for i in rare}
    found = {}
    for i in rare:
        source, own = scenario.species[i].source, ("species", i)
        parts = [([p for p in own_rates[i] if p.number * sign > 0], own) for sign in (1, -1)]
        for leaf in sorted(leaves(source) - {own}, key=repr):
            change = about_zero(leaf, rare)
            if change != ZERO and not operators_in(leaf, DERIVATIVES):
                terms = _summands(slope_at_zero(source, leaf, rare))
                kept = [p for p in terms if not _is_passed_on(scenario, p, change, i, own_rates)]
                parts.append((kept, change))
        gains = (times(("max", _total(terms), ZERO), of) for terms, of in parts if terms)
        found[i] = functools.reduce(plus, gains, ZERO)
    return found


def _own_rates(scenario: Scenario, species: int, rare: Collection[int]) -> list[_Product]:
    """Return the terms of a species' rate per head. Where none is a loss, as in c (u − m) for a
    predator, a bracket with the residents in it is multiplied out.
    """
    slope = slope_at_zero(scenario.species[species].source, ("species", species), rare)
    terms = [p for p in _summands(slope) if not operators_in(p.tree, DERIVATIVES)]
    if len(terms) == 1:
        others = (f for f in terms[0].factors if f[0] != "div")
        sums = [f for f in terms[0].factors if f[0] in ("add", "sub")]
        if sums and len(list(others)) > 1:
            sums = [f for f in sums if "species" in scenario.depends_on(f)]
        if len(sums) == 1:
            return terms[0].distributed(sums[0])
    return terms


def _is_passed_on(
    scenario: Scenario, term: _Product, of: Tree, to: int, own_rates: dict[int, list[_Product]]
) -> bool:
    """Return whether term × ``of`` is one of a rare species' losses, or a part of one."""
    uniform = when_uniform(of, ONE)
    for j, rates in own_rates.items():
        if ("species", j) not in leaves(uniform) or (j == to and of[0] == "delay"):
            continue
        gain = term.times(_Product.of(slope_at_zero(uniform, ("species", j), own_rates)))
        for loss in (p for rate in rates for p in _multiplied_out(scenario, rate) if p.number < 0):
            if loss.factors - gain.factors or (gain.factors and not loss.factors):
                continue
            share = _Product(-gain.number / loss.number, gain.factors - loss.factors).tree
            value = scenario.constant(share)
            if j == to:
                if value is not None and math.isclose(value, 1):
                    return True
            elif "species" not in scenario.depends_on(share) and (value or 0.0) <= 1 + _ROUND_OFF:
                return True
    return False


def _multiplied_out(scenario: Scenario, product: _Product) -> Iterator[_Product]:
    """Yield a product, and its terms if it has a sum or a parameter that is defined by others."""
    yield product
    for factor in product.factors:
        written = scenario.definitions[factor[1]] if factor[0] == "parameter" else factor
        if written[0] in ("add", "sub") or (written != factor and written[0] in ("mul", "div")):
            for part in product.distributed(factor, written):
                yield from _multiplied_out(scenario, part)
            return


def _summands(tree: Tree) -> list[_Product]:
    if tree[0] in ("add", "sub"):
        return _summands(tree[1]) + _summands(tree[2] if tree[0] == "add" else negated(tree[2]))
    product = _Product.of(tree)
    factors = list(product.factors.elements())
    if len(factors) == 1 and factors[0][0] in ("add", "sub") and abs(product.number) == 1:
        return product.distributed(factors[0])
    return [product] if product.number else []


def _total(terms: list[_Product]) -> Tree:
    return functools.reduce(plus, (term.tree for term in terms))
