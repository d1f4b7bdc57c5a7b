"""Step a large run in single precision, if smaller runs show that nothing is lost by it.

Twice as many numbers then fit in each vector and each cache. Planning and the error estimate stay
in double precision, and so do the stored frames.
"""

import math

import numpy as np

from rdsim.simulation import grids
from rdsim.simulation.comparison import distance
from rdsim.simulation.estimation import local_allowance, local_errors, resolves
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.scales import Scales, reaction_jacobians
from rdsim.simulation.transfer import rms, variation
from rdsim.simulation.trials import Solution, State, TimeSpan, Trials
from rdsim.simulation.windows import is_wide, window_on
from rdsim.stepping.rock4 import Rock4

LEAST_VALUES = 2**18  # on fewer, compiling the kernels again would cost more than it saves
_EPSILON = float(np.finfo("float32").eps)
_SHARE = 0.1  # of the accuracy, for round-off
_BUILD_UP = 10  # times the round-off of one value: the least that a run ends with
_FAINT = 1e-30  # the range of float32 ends at 1e-38
_FADED = 1e-3  # of a species' greatest size
_LEVEL = 8 * _EPSILON  # of a value: neighbours so near cannot be told from it
_CONSERVED = 1e-9  # the least singular value of the reactions, when each has the size 1
_LOOKED_AT = 1024  # cells
_SCHEMES = ("etdrk4", "rock4", "rk4", "ssprk")  # the others are for rates of very unlike sizes
_LONGER = 2.0  # times rock4's longest step in float32: beyond, the further steps cost too much


def suits_single(trials: Trials, choice: Choice, scales: Scales) -> bool:
    """Say whether the run of a choice should take float32, where the scenario leaves that open."""
    problem = trials.problem
    scenario, kind = problem.scenario, problem.scenario.kind
    accuracy = local_allowance(problem) if kind.starts_from_noise else problem.accuracy
    allowed = min(_SHARE * accuracy, scenario.solver.tolerance or math.inf)
    if (
        "precision" in scenario.table.get("solver", {})
        or math.prod(choice.cells) * len(scenario.species) < LEAST_VALUES
        or not (choice.scheme in _SCHEMES and choice.tolerance)
        or (problem.cells and scenario.solver.tolerance)  # such a run is made with no trials
        or allowed < _BUILD_UP * _EPSILON
        or trials.is_sensitive
        or kind.has_delay
        or kind.has_events
        or problem.time.stop_when_stationary
        or scales.has_open_ground  # the tail of a pulled front sets its speed
        or _conserves_a_total(problem, choice)
    ):
        return False
    span = TimeSpan(problem.time.duration)
    if not kind.starts_from_noise:
        double = _coarse_run(trials, choice, span)
        states = [double.last] if double.is_complete and double.choice != choice else []
    elif is_wide(problem, choice.cells):  # no two grids have the same start, but a part of one has
        start = Solution(problem, choice, span)
        is_inside = problem.sampler(choice.cells, choice.sampling).volumes > 0
        start.last = list(np.where(is_inside, problem.initial_state(choice), np.nan))
        window = window_on(start)
        trials = Trials(window.problem, trials.heartbeat)
        double = trials.solution(window.choice, window.continuation(span.end))
        states = [window.last, double.last] if double.is_complete else []
    else:
        return False
    if not (states and all(_holds(double, state, allowed, scales) for state in states)):
        return False
    if _takes_long_steps(double, problem.grid(choice.cells).spacing):
        return False
    if kind.starts_from_noise:
        double = local_errors(trials, double, double.choice).run
    return _round_off(trials, double) <= allowed


def round_off_error(trials: Trials, run: Solution) -> float:
    """Return what single precision does to a run's last frame, given the trials in double."""
    return _round_off(trials, _coarse_run(trials, run.choice, run.span))


def _round_off(trials: Trials, double: Solution) -> float:
    single = trials.in_precision("float32")
    return distance(double, single.solution(double.choice, double.span, 8 * double.steps + 1000))


def _coarse_run(trials: Trials, choice: Choice, span: TimeSpan) -> Solution:
    """Return the run on the coarser of the two grids below that resolves the solution."""
    below = grids.coarser(choice) or choice
    lowest = trials.solution(grids.coarser(below) or below, span)
    return lowest if resolves(lowest) else trials.solution(below, span)


def _takes_long_steps(double: Solution, spacing: tuple[float, ...]) -> bool:
    """Say whether, at this spacing, rock4 would want far more stages than float32 allows it."""
    if double.choice.scheme != "rock4":
        return False
    rate = np.abs(double.problem.equation(double.choice).stiffest_diffusion).max()
    rate *= (min(double.grid.spacing) / min(spacing)) ** 2
    mean_step = (double.time - double.span.start) / double.steps
    return bool(mean_step * rate > _LONGER * Rock4.span_in("float32"))


def _conserves_a_total(problem: Problem, choice: Choice) -> bool:
    """Say whether some sum of the reactions vanishes.

    Users rely on its total to the last digits.
    """
    scenario, rng = problem.scenario, np.random.default_rng(0)
    sampler = problem.sampler(problem.grid(choice.cells).coarsened(_LOOKED_AT).cells)
    given = {("species", i): rng.random(sampler.shape) for i in range(len(scenario.species))}
    rates = np.array([sampler.sample(s.reaction, given).ravel() for s in scenario.species])
    rates = np.nan_to_num(rates, posinf=0, neginf=0)
    rates /= np.abs(rates).max(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    return bool(np.linalg.svd(rates, compute_uv=False).min() < _CONSERVED)


def _holds(run: Solution, state: State, allowed: float, scales: Scales) -> bool:
    """Say whether float32 keeps each species' variation, and loses nothing that could
    grow later.
    """
    for field, peak in zip(state, run.peaks, strict=True):
        least = max(_BUILD_UP * _EPSILON / allowed * rms(field), _FADED * peak, _FAINT**0.5)
        if not least < variation(field) <= 1 / _FAINT**0.5:
            return False
    values = np.array(state)
    steps = np.max(
        [
            abs(np.roll(values, shift, a) - values)
            for a in range(1, values.ndim)
            for shift in (-1, 1)
        ],
        axis=0,
    )
    is_lost = ((steps <= _LEVEL * abs(values)) | (abs(values) < _FAINT)).reshape(len(state), -1).T
    cells = np.flatnonzero(is_lost.any(axis=1))
    cells = cells[:: 1 + len(cells) // _LOOKED_AT]
    if not len(cells) or scales.band_edge:  # waves can grow where no uniform disturbance does
        return not len(cells)
    slopes = reaction_jacobians(run.problem.sampler(run.choice.cells, run.choice.sampling), values)
    blocks = slopes[cells] * is_lost[cells, None] * is_lost[cells, :, None]
    return not np.linalg.eigvals(blocks).real.max() > 0
