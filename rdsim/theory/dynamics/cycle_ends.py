"""Where a branch of cycles ends: at the limits of its search, or in a loop through equilibria."""

import contextlib
from collections.abc import Sequence
from itertools import islice

import numpy as np

from rdsim.theory.dynamics.collocation import MAX_INTERVALS, collocation_of, exponents
from rdsim.theory.dynamics.confirmation import at_rest
from rdsim.theory.dynamics.continuation import SLACK, CurvePoint, Stalled, locate, trace
from rdsim.theory.dynamics.criteria import growth_rates
from rdsim.theory.dynamics.cycle_events import NEUTRAL
from rdsim.theory.dynamics.records import DiagramBuilder
from rdsim.theory.dynamics.shooting import confirmed_cycles
from rdsim.theory.dynamics.vector_field import Array, VectorField

SMALL = 1e-3  # the amplitude, in typical sizes, at which a branch leaves or joins a Hopf point
_GROWN = 0.1  # the amplitude from which a cycle counts as fully grown
_UNBOUNDED = 1e4  # the scaled size at which a branch has run away
_LONGEST = np.log(1e5)  # of the period, relative to the least on the branch
_LOG_UNDERFLOW = np.log(1e-300)
_CRAWL_STEPS = 30  # over which the progress of a branch is measured
_CRAWL = (1.0, 0.01)  # it has stalled if log T and the parameter move less than this in those steps
_DETOUR = 0.3  # how far a branch is followed outside the range, as a share of the parameter
_DETOUR_STEPS = 40  # and for how many steps

_PERIOD_GROWTH = 0.2  # in log T: the stretch of the branch over which the parameter is watched
_SETTLING = 1e-3  # the share of its range that the parameter may still move near a loop
_STILL = 1e-10  # the share below which it has stopped
_REMAINING = 3e-9  # the share that it has still to go to a saddle's loop
_TO_FOLD = 1e-5  # and to a saddle-node's
_NEAR = 0.02  # a cycle's distance from an equilibrium that it approaches, over its own extent
_TOUCHES = 2e-3  # the same, at which it has reached a saddle
_TOUCHES_FOLD = 0.01  # the same, at which it has reached a saddle-node
_EXTINCT = 1e-4  # the size of a species that has left the loop, over the cycle's extent
_SAME_SADDLE = 1e-6  # the distance within which two saddles are one
_EXPONENTIAL = 5  # e-folds in a period; a power law has fewer


def return_to_range(outside: CurvePoint) -> list[CurvePoint]:
    """Return where a branch that has left the range comes back, if it soon does."""
    before, reach = outside, _DETOUR * outside.system.parameter_size(outside.y)
    with contextlib.suppress(Stalled):
        for node in islice(trace(outside, _DETOUR), _DETOUR_STEPS):
            if margin(node) > 0:
                edge = float(before.y[-1] > 1)
                return [locate(before, node, lambda node: node.y[-1] - edge)]  # noqa: B023
            if margin(node) < -reach or collocation_of(node).amplitude(node.y) < SMALL:
                break
            before = node
    return []


def reason_to_stop(path: Sequence[CurvePoint]) -> str | None:
    node = path[-1]
    system = collocation_of(node)
    if (
        system.amplitude(node.y) > _GROWN
        and np.ptp([earlier.y[-1] for earlier in path]) < 10 * SLACK
        and max(np.abs(exponents(earlier)).min() for earlier in path) < NEUTRAL
    ):
        return "these are the closed orbits of a centre, not limit cycles"
    if len(system.widths) >= MAX_INTERVALS:
        return f"the cycle is too sharp for a mesh of {MAX_INTERVALS} intervals"
    if (
        len(path) > _CRAWL_STEPS
        and (np.abs(node.y[-2:] - path[-_CRAWL_STEPS].y[-2:]) < _CRAWL).all()
        and system.profile(node.y)[system.chart.logged].min(initial=0.0) < _LOG_UNDERFLOW
    ):
        return "a population falls below 1e-300 on the cycle, which makes it too slow to follow"
    if np.abs(system.states(node.y)).max() > _UNBOUNDED:
        return "the cycle grows without bound"
    if node.y[-2] - min(earlier.y[-2] for earlier in path) > _LONGEST:
        return "the period grows without bound"
    return None


def margin(node: CurvePoint) -> float:
    """Return a number that is negative outside the parameter's range."""
    return float(min(node.y[-1], 1 - node.y[-1]))


def add_loop(path: Sequence[CurvePoint], builder: DiagramBuilder, slack: float = 1.0) -> bool:
    """Say whether the last cycle is a loop: its period goes on growing while the parameter stands
    still, and it touches a saddle. ``slack`` allows the parameter so many times further to go.
    """
    node = path[-1]
    shorter = [i for i, earlier in enumerate(path) if earlier.y[-2] < node.y[-2] - _PERIOD_GROWTH]
    if not shorter:
        return False
    movement = np.ptp([later.y[-1] for later in path[shorter[-1] :]])
    if movement > _SETTLING:
        return False
    states = collocation_of(node).states(node.y)
    saddles = _saddles_near(builder.field, states, node.y[-1])
    if not saddles:
        # On a saddle-node the period grows only as the inverse root of the distance.
        for z in builder.places("fold"):
            approaches = abs(z[-1] - node.y[-1]) < min(_TO_FOLD, 3 * movement)
            if approaches and _gap(states, z) < _TOUCHES_FOLD:
                builder.add_point("homoclinic", z, _doubt(node), to="saddle-node")
                return True
        return False
    # A period that grows as a power of the distance, as when a rate tends to zero, is no loop.
    remaining = 0.0 if movement < _STILL else _remaining(path[shorter[-1]], node)
    if remaining > _REMAINING * slack or min(_gap(states, z) for z in saddles) > _TOUCHES:
        return False
    doubt = _doubt(node)
    if not at_rest(builder.field, np.transpose(saddles)).all():
        doubt = "the equations do not confirm its saddle"
    saddles[0][-1] += np.copysign(remaining, node.tangent[-1])
    kind = "homoclinic" if len(saddles) == 1 else "heteroclinic"
    named = [builder.named(z)[1] for z in saddles]
    builder.add_point(kind, saddles[0], doubt, saddles=named)
    return True


def _doubt(last: CurvePoint) -> str | None:
    return None if confirmed_cycles([last])[0] else "integration misses the last cycle before it"


def _saddles_near(field: VectorField, states: Array, parameter: float) -> list[Array]:
    """Return the saddles that Newton's method reaches from the cycle's slowest points."""
    points = np.vstack([states, np.full(states.shape[1], parameter)])
    extent = np.ptp(states, axis=1).max()
    speed = np.linalg.norm(field.rate(points), axis=0)
    slowest = np.flatnonzero((speed <= np.roll(speed, 1)) & (speed < np.roll(speed, -1)))
    # With every species absent there is an equilibrium even if there is no Jacobian.
    empty = np.append(np.zeros(field.n), parameter)
    saddles: list[Array] = []
    for i in slowest[np.argsort(speed[slowest])]:
        extinct = field.absent(empty).all() and np.abs(states[:, i]).max() < _EXTINCT * extent
        z = empty if extinct else field.nearest_equilibrium(points[:, i])
        if z is None or _gap(states, z) > _NEAR:
            continue
        rates = growth_rates(field, z)
        known = any(np.allclose(z, other, atol=_SAME_SADDLE) for other in saddles)
        if not (known or rates[0] < 0 or rates[-1] > 0):
            saddles.append(z)
    return saddles


def _gap(states: Array, z: Array) -> float:
    return float(np.abs(states.T - z[:-1]).max(axis=1).min() / np.ptp(states, axis=1).max())


def _remaining(earlier: CurvePoint, last: CurvePoint) -> float:
    """Return how far the parameter has still to go, if it settles as p − p∞ ∝ exp(−rate T)."""
    periods = np.exp([earlier.y[-2], last.y[-2]])
    with np.errstate(all="ignore"):
        slopes = np.abs([node.tangent[-1] / node.tangent[-2] for node in (earlier, last)]) / periods
        rate = np.log(slopes[0] / slopes[1]) / (periods[1] - periods[0])
    return float(slopes[1] / rate) if rate * periods[1] > _EXPONENTIAL else np.inf
