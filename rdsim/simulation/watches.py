"""What ends a run whose equation has no solution from some time on. No watch changes a step."""

import functools
from collections.abc import Callable

import numpy as np

from rdsim.base.errors import InputError
from rdsim.simulation.collapse import CollapseWatch, gathering
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.response import Response
from rdsim.stepping.state import Refusal
from rdsim.stepping.stepper import Stepper

Watch = Callable[[Stepper, float], None]  # called every few steps, with the time reached

_BEYOND_ERROR = 0.02  # of the greatest diffusivity: a negative one that no step's error explains


def watch_for(problem: Problem, choice: Choice) -> Watch | None:
    """As ``Stepper.watch`` takes it."""
    watches: list[Watch] = [CollapseWatch(problem, choice)] if gathering(problem.scenario) else []
    # A wide stencil's ripples could stray into a range that the solution never enters.
    if problem.scenario.kind.has_transport and choice.order == 2:
        watches.append(_BackwardWatch())
    return functools.partial(_watched, watches) if watches else None


def _watched(watches: list[Watch], stepper: Stepper, time: float) -> None:
    for watch in watches:
        watch(stepper, time)


class _BackwardWatch:
    """For a diffusivity that turns negative. The scheme's own probe raises the suspicion."""

    def __init__(self) -> None:
        self._harmless = 0.0

    def __call__(self, stepper: Stepper, time: float) -> None:
        statistics, sampler = stepper.statistics, stepper.equation.sampler
        if sampler.window is not None:
            return
        pace = statistics.pace
        if pace.growth <= max(_BEYOND_ERROR * pace.decay, self._harmless):
            return
        self._harmless = 2 * pace.growth
        rows = zip(sampler.scenario.species, stepper.space.read(), strict=True)
        state = np.array([u if species.signed else u.clip(min=0) for species, u in rows])
        try:
            Response(sampler, state, time).check(
                f"by t = {sampler.scenario.clock(float(f'{time:.3g}')):g}"
            )
        except InputError as error:
            raise Refusal(time, str(error)) from None
