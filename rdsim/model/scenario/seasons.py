"""The period with which a scenario's equations and events repeat."""

import math
from collections.abc import Iterator
from fractions import Fraction

from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.operators import operands
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.trees import Tree

_TIME = ("time",)
_TURNS = {"sin": math.tau, "cos": math.tau, "tan": math.pi}
_MOST_CYCLES = 400  # of any one forcing in the common period: the days of a year
_ROUND_OFF = 1e-9


def common_period(scenario: Scenario) -> float:
    """Return the period: 0 if nothing depends on the time, inf if the forcings have no common
    period, and NaN if one of them is not periodic. Events that happen once do not count.
    """

    def periods(tree: Tree) -> Iterator[float]:
        if tree[0] in _TURNS:
            terms = list(_terms(tree[1]))
            speeds = [scenario.constant(derivative(term, _TIME)) for term in terms]
            if speed := sum(filter(None, speeds)):
                yield _TURNS[tree[0]] / abs(speed)
            yield from (p for t, s in zip(terms, speeds, strict=True) if not s for p in periods(t))
        elif tree == _TIME:
            yield math.nan
        else:
            for operand in operands(tree):
                yield from periods(operand)

    repeated = [event for event in scenario.events if event.every]
    trees = [tree for event in repeated for tree in event.changes.values()]
    for species in scenario.species:
        trees += [species.rate, *(t for c in species.boundary.values() for t in (c.value, c.flux))]
    found = [event.every or 0.0 for event in repeated]
    found += [period for tree in trees for period in periods(scenario.expand(tree))]
    if not found or any(map(math.isnan, found)):
        return math.nan if found else 0.0
    common = max(found)
    for period in found:
        ratio = Fraction(common / period).limit_denominator(_MOST_CYCLES)
        if not math.isclose(ratio, common / period, rel_tol=_ROUND_OFF):
            return math.inf
        common *= ratio.denominator
    return common if common <= _MOST_CYCLES * max(found) else math.inf


def _terms(tree: Tree) -> Iterator[Tree]:
    if tree[0] in ("add", "sub"):
        yield from _terms(tree[1])
        yield from _terms(tree[2] if tree[0] == "add" else ("neg", tree[2]))
    else:
        yield tree
