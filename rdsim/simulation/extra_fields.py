"""The fields that delays, convolutions and spectral operators add to a scheme's own.

They are counted before a run takes the memory for them.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from rdsim.base.errors import InputError, collected_warnings
from rdsim.model.expressions.operators import OPERATORS, operators_in
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.problem import Choice, Problem
from rdsim.stepping.delays.history import NODES
from rdsim.stepping.state import Breakdown
from rdsim.stepping.stepper import Stepper

_FEW_CELLS = 512
_MOST_STEPS = 2000
_PLENTY = 1e5  # states; where so many fit, the run itself sees to it that no more are taken
_DELAYS_WATCHED = 3
_PER_KERNEL = 10  # fields in float32: a convolution has five in float64


def delayed_species(problem: Problem) -> int:
    rates = (species.rate for species in problem.scenario.species)
    return len({leaf[1] for rate in rates for leaf in operators_in(rate, ("delay",))})


def working_states(problem: Problem) -> int:
    """Count the fields of one species each that kernels read, or that the spacing is
    measured by.
    """
    rates = (species.rate for species in problem.scenario.species)
    lags = {leaf for rate in rates for leaf in operators_in(rate, ("delay",))}
    return NODES * (len(lags) + delayed_species(problem))


def states_held(
    problem: Problem,
    choice: Choice,
    room: float,
    opened: Callable[[Problem, Choice], AbstractContextManager[Stepper]],
) -> float:
    """Return a bound for fixed steps. For others, what the same run holds on a few cells."""
    span = min(max(problem.scenario.delays.values()), problem.time.duration)
    if choice.dt:
        return span / min(choice.dt, problem.time.interval) + NODES
    few = problem.grid(choice.cells).coarsened(_FEW_CELLS).cells
    if room > _PLENTY or not span:
        return NODES
    small = choice.but(cells=few, order=choice.order and 2)
    try:
        with collected_warnings(), opened(problem, small) as stepper:
            held = _measured(stepper, problem, span)
            if problem.scenario.kind.has_noise:  # each step is kept, and must be stable
                finer = max(n / m for n, m in zip(choice.cells, few, strict=True))
                held = max(
                    held, span * np.abs(stepper.equation.stiffest_diffusion).max() * finer**2 / 2
                )
            return held
    except (InputError, Breakdown):  # the run will meet that itself, unless the few cells are why
        return NODES


def _measured(stepper: Stepper, problem: Problem, span: float) -> float:
    time, most = problem.time, 0.0
    stepper.space.load([(slice(None), stepper.equation.sampler.initial_state())])
    stepper.initialise()
    for index in range(min(time.latest_frame(_DELAYS_WATCHED * span) + 1, time.frames)):
        for reached in stepper.advance(time.of_frame(index), time.between(index, index + 1)):
            history = stepper.memory.history
            most = max(most, len(history or ()))
            if reached > _DELAYS_WATCHED * span:
                return most
            if history and stepper.memory.steps > _MOST_STEPS:
                gap = max(history.pieces[-1].gaps(NODES), default=math.inf)
                return most + max(span - reached, 0) / gap
    return most


def operator_states(scenario: Scenario, is_spectral: bool) -> float:
    """About how many fields, each the size of one species."""
    kind, count = scenario.kind, len(scenario.species)
    if not (kind.has_nonlocal or (kind.has_transport and is_spectral)) or scenario.domain is None:
        return 0
    found = {leaf for s in scenario.species for leaf in operators_in(s.rate, OPERATORS[:-1])}
    if not is_spectral:
        kernels = sum(leaf[0] == "near" for leaf in found)
        return 2 * len(found) + kernels * _PER_KERNEL / (
            1 + (scenario.solver.precision == "float64")
        )
    fluxes = (flux for species in scenario.species for flux in species.fluxes)
    parts = 2 ** len({flux.axis for flux in fluxes if flux.potential is None})
    complex_copies = (parts - 1) * count * (2 + 5 * min(count, 3))
    return complex_copies + 2 * count + len(found) * len(scenario.domain.size)
