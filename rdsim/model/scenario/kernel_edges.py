"""What becomes of the weight of a kernel that falls beyond a side or a shore."""

from typing import TYPE_CHECKING

from rdsim.model.expressions.operators import all_leaves, operators_in
from rdsim_kernels.trees import Tree

if TYPE_CHECKING:
    from rdsim.model.scenario.model import Scenario, Species

EDGES = ("reflect", "absorb")


def kernel_users(scenario: "Scenario") -> dict[Tree, set[int]]:
    """Return each use of a kernel, with the species whose equations or events contain it."""
    formulas = list(enumerate(species.rate for species in scenario.species))
    formulas += [change for event in scenario.events for change in event.changes.items()]
    users: dict[Tree, set[int]] = {}
    for index, formula in formulas:
        for use in operators_in(scenario.expand(formula), ("near",)):
            users.setdefault(use, set()).add(index)
    return users


def absorbing_edges(scenario: "Scenario", use: Tree) -> tuple[str, ...]:
    """Return the sides, and the shore, beyond which one use of a kernel loses its weight.

    Unless the kernel says otherwise, they are those where the species that it spreads is held at
    zero. That is the species which both stands in its argument and uses it, if there is one.
    """
    _, name, argument = use
    edges = scenario.domain.edges if scenario.domain else ()
    if name in scenario.kernel_edges:
        return edges if scenario.kernel_edges[name] == "absorb" else ()
    users = kernel_users(scenario).get(use, set())
    within = {leaf[1] for leaf in all_leaves(argument) if leaf[0] == "species"}
    spread = [scenario.species[i] for i in users & within or within or users]
    return tuple(edge for edge in edges if any(is_lethal(scenario, s, edge) for s in spread))


def is_lethal(scenario: "Scenario", species: "Species", edge: str) -> bool:
    """Return whether the species has ``value = 0`` on this side or shore."""
    condition = species.boundary.get(edge)
    if condition is None or condition.transfer is not None:
        return False
    return scenario.constant(condition.value) == 0


def described(scenario: "Scenario") -> list[str]:
    """Return one phrase for each kernel that meets an edge, for the summary of a run."""
    edges, phrases = scenario.domain.edges if scenario.domain else (), []
    for use in kernel_users(scenario) if edges else ():
        absorbing = absorbing_edges(scenario, use)
        if 0 < len(absorbing) < len(edges):
            rule = f"absorbs at the {' and '.join(absorbing)} and reflects elsewhere"
        else:
            rule = f"{'absorbs' if absorbing else 'reflects'} at every edge"
        phrases.append(f"the kernel {use[1]} {rule}")
    return list(dict.fromkeys(phrases))
