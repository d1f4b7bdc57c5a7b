"""The growth rate when rare on a trial's own grid, where the population can reach."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import collected_warnings
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.problem import Choice, Problem
from rdsim.studies.persistence.invader import Invader
from rdsim.studies.threshold.census import Array
from rdsim.theory.analysis.persistence import NotCovered

_TOLERANCES = (1e-7, 1e-5)  # of the steps in time, at least and at most
_WITH_DELAY = 1e-4  # the same for steps that each return to Python
_PRECISION = 1e-3  # of a mean rate: its sign decides, and its size only aims the next trial
_STRICTER = 1e-3  # times the trial's own tolerance: near a threshold the rate is a small difference
_MOST_FOR_WIDE = 2**12  # cells, on which a wide stencil's matrix is still quickly factorised
_IN_PLACE_OF_MODES = 4  # the order of the stencil that stands in for the spectral method
_EVEN_CELLS = 2**6  # that serve where all places are alike


def rate_when_rare(
    scenario: Scenario, stages: Sequence[int], state: Array | None = None, time: float = 0.0
) -> float | None:
    """Return λ of these species, among the others as those settle from a state without them.

    The scenario is complete, and the state by default its start. λ is None if the population is
    absent from that start, or has no such rate.
    """
    with collected_warnings():  # the trial gives them
        problem, choice = Problem(scenario), Choice.of(scenario)
        start = problem.initial_state(choice)
        if not start[list(stages)].any():
            return None
        reach = _within_reach(scenario, start, problem.sampler(choice.cells).volumes > 0, stages)
        grid, state = problem.grid(choice.cells), start if state is None else state
        order = (choice.order or _IN_PLACE_OF_MODES) if grid.count <= _MOST_FOR_WIDE else 2
        tolerance = float(np.clip(_STRICTER * (choice.tolerance or 0.0), *_TOLERANCES))
        tolerance = _WITH_DELAY if scenario.kind.has_delay else tolerance
        choice = choice.but(scheme="rock4", order=order, tolerance=tolerance, dt=None)
        if len(stages) == len(start) and _is_even(scenario):
            choice = choice.but(cells=grid.coarsened(_EVEN_CELLS).cells, order=2)
            state, reach = np.ones((len(start), *choice.cells[::-1])), np.ones((), bool)
        try:
            with Invader(problem, choice, stages, precision=_PRECISION) as invader:
                return invader.settle(state, time, reach)
        except NotCovered:
            return None


def _is_even(scenario: Scenario) -> bool:
    """Return whether the uniform mode grows fastest, as under plain diffusion in a closed box."""
    kind, trees = scenario.kind, [species.rate for species in scenario.species]
    trees += [tree for event in scenario.events for tree in event.changes.values()]
    is_uneven = any(scenario.depends_on(tree) & {"coordinate", "file"} for tree in trees)
    return not (
        is_uneven or kind.why_no_box_modes or kind.has_transport or kind.has_cross_diffusion
    )


def _within_reach(
    scenario: Scenario, start: Array, habitat: NDArray[np.bool_], stages: Sequence[int]
) -> NDArray[np.bool_]:
    """Return the islands on which the population starts; its own cells if it does not move.

    Seeded all over these, a distant refuge counts at once, however long the way to it is.
    """
    from scipy import ndimage

    present, own = start[list(stages)].any(axis=0) & habitat, [scenario.species[i] for i in stages]
    if scenario.kind.has_nonlocal or scenario.kind.has_kernel_events:
        return habitat
    is_still = all(scenario.constant(d) == 0 for species in own for d in species.diffusion.values())
    if is_still and not scenario.kind.has_transport:
        return np.asarray(present)
    if scenario.domain and any(scenario.domain.periodic):  # islands may join across the sides
        return habitat
    islands, _ = ndimage.label(habitat)
    return np.isin(islands, islands[present])
