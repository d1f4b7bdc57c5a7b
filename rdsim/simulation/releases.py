"""What the events would make of the initial state: a first idea of what they ask of a grid."""

from rdsim.model.expressions.operators import rewrite_within, when_uniform
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.terms import Event
from rdsim_kernels.trees import Tree, leaves, number

_MOST = 8  # entries of [[events]] that are looked at


def released_states(scenario: Scenario) -> list[list[Tree]]:
    """For each event that acts differently from place to place, every species' expanded tree."""
    uneven = {
        event.key: event
        for event in reversed(scenario.events)
        if any(scenario.depends_on(t) & {"coordinate", "file"} for t in event.changes.values())
    }
    return [_released(scenario, event) for event in list(uneven.values())[-_MOST:]]


def _released(scenario: Scenario, event: Event) -> list[Tree]:
    initial = [scenario.expand(species.initial or ()) for species in scenario.species]
    time = number(event.at if event.at is not None else event.every or 0.0)

    def known(node: Tree) -> Tree | None:
        if node[0] in ("mean", "integral"):
            # Only its size matters here, and that of a given shape is not known without a grid.
            inner = rewrite_within(when_uniform(node, number(1)), known)
            return number(1) if any(leaf[0] != "parameter" for leaf in leaves(inner)) else inner
        return initial[node[1]] if node[0] == "species" else time if node[0] == "time" else None

    return [
        rewrite_within(scenario.expand(event.changes[i]), known) if i in event.changes else tree
        for i, tree in enumerate(initial)
    ]
