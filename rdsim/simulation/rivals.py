"""Find the cheapest scheme: when stiffness holds one back, let others try a few steps."""

import itertools
import math

from rdsim.simulation.methods import HIGH_ORDER
from rdsim.simulation.moving_methods import has_bare_ground, wants_factorising
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.trials import Course, Trial, Trials

_FIRST_LOOK, _LOOKS_APART = 64, 2  # in steps, and the factor between one look and the next
_STIFF = 2000  # the fastest reaction rate times the time left: about the explicit steps needed
_VERY_STIFF = 30  # that rate times the step, before a sparse factorisation is worth trying
_RUN_UP, _TIMED = 18, 3  # steps: before a pace is taken, and over which
_WORTH = 1.5  # by which a rival must be cheaper, with its run from the start
_FOR_LOWER_ORDER = 4  # and by this much more, if it will need a finer grid
_MOST_INVERTED = 8  # species, in each cell of the scheme "imex"
_MOST_FACTORISED = (2**22, 2**14, 2**12)  # unknowns, by the number of dimensions
_EXPLICITNESS = ("rosenbrock", "imex", "rkc", "rock4")  # each gives way only to those before it


def fastest(trials: Trials, choice: Choice, course: Course, limit: float, ranks: int) -> Trial:
    """A trial of this choice, or of a rival that does better. It stops at the limit on its cost."""
    leader = trials.of(choice, course)
    while not leader.is_over and leader.cost < limit:
        leader.go_on(limit, max(_FIRST_LOOK, _LOOKS_APART * leader.steps))
        rivals = [] if leader.is_over else _rivals(trials.problem, leader, ranks)
        own = _pace(leader) if rivals else math.inf
        if leader.is_over or own == math.inf:
            continue
        # A sprint costs some steps, so it is for runs that have many to go.
        left = course.end - leader.time
        if left / own < leader.cost:
            continue
        paces = {rival: _sprint(trials, leader, rival) for rival in rivals}
        best = max(paces, key=paces.__getitem__)
        worth = _WORTH * (_FOR_LOWER_ORDER if best.order == 2 != leader.choice.order else 1)
        if paces[best] and worth * (left / paces[best] + leader.cost) < left / own:
            leader = trials.of(best, course)
    return leader


def _pace(trial: Trial) -> float:
    """The time that its next few steps cover, for their cost."""
    time, cost = trial.time, trial.cost
    trial.go_on(steps=trial.steps + _TIMED)
    return 0.0 if trial.failure else (trial.time - time) / max(trial.cost - cost, 1)


def _sprint(trials: Trials, leader: Trial, rival: Choice) -> float:
    """The rival's best pace from the leader's state, once it has stopped gathering speed."""
    state = leader.present()
    # An explicit scheme must first damp, in short steps, the ripples that the leader allowed.
    first_dt, least = (0.0, _RUN_UP) if rival.scheme == "rkc" else (leader.dt, _TIMED)
    course = Course(leader.course.end, leader.time, lambda: state, leader.choice, first_dt=first_dt)
    trial, best = trials.of(rival, course).go_on(steps=least), 0.0
    while not trial.is_over and trial.steps < 3 * least and (pace := _pace(trial)) > best:
        best = pace
    trial.abandon()
    return (trial.time - leader.time) / trial.cost if trial.is_complete else best


def _rivals(problem: Problem, trial: Trial, ranks: int) -> list[Choice]:
    scenario, choice = problem.scenario, trial.choice
    solver, count, dimensions = scenario.solver, len(scenario.species), len(choice.cells)
    is_stiff = (
        trial.radius * (trial.course.end - trial.time) > _STIFF and trial.radius * trial.dt > 1
    )
    if solver.scheme or solver.dt or solver.method == "spectral":
        return []
    if not (is_stiff or (trial.is_held_back and choice.scheme != "rk4")):
        return []
    is_very_stiff = is_stiff and (choice.scheme == "imex" or trial.radius * trial.dt > _VERY_STIFF)
    # With the method given, the choice must not depend on the number of ranks.
    can_factorise = math.prod(choice.cells) * count <= _MOST_FACTORISED[dimensions - 1]
    can_factorise &= solver.device == "cpu" and (dimensions == 1 or not solver.method)
    can_factorise &= ranks == 1 and (dimensions == 1 or is_very_stiff)
    is_moving = scenario.kind.has_transport
    if is_moving and can_factorise and not is_stiff:
        can_factorise = not has_bare_ground(problem, choice, trial.present())
    can_factorise |= is_moving and ranks == 1 and wants_factorising(problem, choice.cells)
    order = choice.order or (2 if is_moving else min(HIGH_ORDER, 2 * min(choice.cells)))
    narrow = solver.order or (order if dimensions == 1 else 2)
    offers = {
        "rosenbrock": choice.but(order=narrow) if can_factorise else None,
        "imex": choice.but(order=order) if is_stiff and count <= _MOST_INVERTED else None,
        "rkc": choice.but(order=order),
        "rock4": choice if choice.scheme == "ssprk" else None,
    }
    found = []
    for scheme in itertools.takewhile(choice.scheme.__ne__, _EXPLICITNESS):
        if offer := offers[scheme]:
            found.append(offer.but(scheme=scheme))
    return found
