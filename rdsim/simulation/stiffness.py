"""Find the cheapest scheme: when stiffness holds one back, time others over a few steps."""

import math

from rdsim.simulation.problem import Choice
from rdsim.simulation.selection import HIGH_ORDER, has_bare_ground, wants_factorising
from rdsim.simulation.trials import TimeSpan, Trial, Trials
from rdsim.stepping.rock4 import Rock4

_FIRST_LOOK = 64  # steps, after which each look comes twice as late as the last
_STIFF = 2000  # the fastest reaction rate times the time left: about the explicit steps needed
_VERY_STIFF = 30  # that rate times the step, before a sparse factorisation is worth trying
_RUN_UP = 18  # steps, in which an explicit scheme damps the ripples that the last one allowed
_TIMED = 3  # steps, over which a speed is taken
_WORTH = 1.5  # by which another scheme must be cheaper, with its run from the start
_FOR_LOWER_ORDER = 4  # and by this much more, if it will need a finer grid
_MOST_INVERTED = 8  # species, in each cell of the schemes "imex" and "adi"
_MANY_STAGES = 100  # the work of a step for each value, beyond which one of "adi" may be cheaper
_MOST_FACTORISED = (2**22, 2**14, 2**12)  # unknowns, by the number of dimensions
# Each gives way only to those before it.
_BY_IMPLICITNESS = ("rosenbrock", "adi", "imex", "rkc", "rock4")


def cheapest_trial(
    trials: Trials, choice: Choice, span: TimeSpan, limit: float, ranks: int
) -> Trial:
    """Run this choice, or another scheme that proves cheaper, to the end or to a limit on cost."""
    trial = trials.of(choice, span)
    while not trial.is_over and trial.cost < limit:
        trial.go_on(limit, max(_FIRST_LOOK, 2 * trial.steps))
        if not trial.is_over and (better := cheaper_scheme(trials, trial, ranks)):
            trial = trials.of(better, span)
    return trial


def cheaper_scheme(trials: Trials, trial: Trial, ranks: int) -> Choice | None:
    """Return a scheme that would reach the end of a paused trial sooner, even from the start."""
    candidates = _candidates(trial, ranks)
    own = _speed(trial) if candidates else math.inf
    left = trial.span.end - trial.time
    # A benchmark costs some steps, so it is for runs that have many to go.
    if trial.is_over or not own or left / own < trial.cost:
        return None
    speeds = {candidate: _benchmark(trials, trial, candidate) for candidate in candidates}
    best = max(speeds, key=speeds.__getitem__)
    worth = _WORTH * (_FOR_LOWER_ORDER if best.order == 2 != trial.choice.order else 1)
    return (
        best if speeds[best] and worth * (left / speeds[best] + trial.cost) < left / own else None
    )


def nears_longest_step(trial: Trial, refinement: float = 1.0) -> bool:
    """Say whether rock4 may run out of stages, on cells that are so many times finer.

    Until then, RKC could save under a third of them. A current holds rock4 back at any size.
    """
    if trial.problem.scenario.kind.has_transport:
        return True
    longest = Rock4.span_in(trial.problem.scenario.solver.precision)
    return trial.stiffness * refinement**2 > longest / 2


def _speed(trial: Trial) -> float:
    """Return the time that a trial's next few steps cover, for their cost."""
    time, cost = trial.time, trial.cost
    trial.go_on(steps=trial.steps + _TIMED)
    return 0.0 if trial.failure else (trial.time - time) / max(trial.cost - cost, 1)


def _benchmark(trials: Trials, trial: Trial, candidate: Choice) -> float:
    """Return a candidate's best speed from a trial's state, once it has stopped accelerating."""
    state = trial.present()
    first_dt, least = (0.0, _RUN_UP) if candidate.scheme == "rkc" else (trial.dt, _TIMED)
    span = TimeSpan(trial.span.end, trial.time, lambda _: state, trial.choice, first_dt=first_dt)
    other, best = trials.of(candidate, span).go_on(steps=least), 0.0
    while not other.is_over and other.steps < 3 * least and (speed := _speed(other)) > best:
        best = speed
    other.abandon()
    return (other.time - trial.time) / other.cost if other.is_complete else best


def _candidates(trial: Trial, ranks: int) -> list[Choice]:
    problem, choice, radius = trial.problem, trial.choice, trial.reaction_radius
    scenario = problem.scenario
    solver, count, dimensions = scenario.solver, len(scenario.species), len(choice.cells)
    is_stiff = radius * (trial.span.end - trial.time) > _STIFF and radius * trial.dt > 1
    if solver.scheme or solver.dt or solver.method == "spectral":
        return []
    is_held_back = trial.is_held_back and choice.scheme != "rk4"
    is_long = trial.span.end - trial.time > _STIFF * trial.dt
    is_long &= choice.scheme in ("ssprk", "adi")
    if not (is_stiff or is_held_back or is_long):
        return []
    is_very_stiff = is_stiff and (choice.scheme == "imex" or radius * trial.dt > _VERY_STIFF)
    # With the method given, the choice must not depend on the number of ranks.
    is_alone = solver.device == "cpu" and ranks == 1 and (dimensions == 1 or not solver.method)
    is_moving, values = scenario.kind.has_transport, math.prod(choice.cells) * count
    can_split = is_alone and dimensions > 1 and count <= _MOST_INVERTED and not is_moving
    is_dear = trial.work > _MANY_STAGES * values * trial.steps
    wants_splitting = is_dear or (is_very_stiff and (is_held_back or choice.scheme != "imex"))
    can_factorise = is_alone and values <= _MOST_FACTORISED[dimensions - 1]
    if can_split:  # sparse factors are far dearer, and win only where the split ones lag
        can_factorise &= choice.scheme == "adi" and is_long
    else:
        can_factorise &= dimensions == 1 or is_very_stiff
    if is_moving and can_factorise and not is_stiff:
        can_factorise = not has_bare_ground(problem, choice, trial.present())
    can_factorise |= is_moving and ranks == 1 and wants_factorising(problem, choice.cells)
    order = choice.order or (2 if is_moving else min(HIGH_ORDER, 2 * min(choice.cells)))
    narrow = solver.order or (order if dimensions == 1 else 2)
    is_capped = choice.scheme != "rock4" or nears_longest_step(trial)
    offers = {
        "rosenbrock": choice.but(order=narrow) if can_factorise else None,
        "adi": choice.but(order=order) if can_split and wants_splitting else None,
        "imex": choice.but(order=order) if is_stiff and count <= _MOST_INVERTED else None,
        "rkc": choice.but(order=order) if is_stiff or (is_held_back and is_capped) else None,
        "rock4": choice if choice.scheme == "ssprk" and is_held_back else None,
    }
    return [
        offer.but(scheme=scheme)
        for scheme in _more_implicit_than(choice.scheme)
        if (offer := offers[scheme])
    ]


def _more_implicit_than(scheme: str) -> tuple[str, ...]:
    is_listed = scheme in _BY_IMPLICITNESS
    return _BY_IMPLICITNESS[: _BY_IMPLICITNESS.index(scheme)] if is_listed else _BY_IMPLICITNESS
