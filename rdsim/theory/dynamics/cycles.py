"""A limit cycle: from a rough closed orbit to an accurate one, and what is reported of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim.theory.dynamics.collocation import (
    MAX_INTERVALS,
    Collocation,
    collocation_of,
    exponents,
    node_times,
)
from rdsim.theory.dynamics.continuation import CurvePoint
from rdsim.theory.dynamics.orbits import Arc
from rdsim.theory.dynamics.vector_field import Array

_SAMPLES = 16  # reported in each mesh interval
_LOG_OVERFLOW = 700.0
_REMESHINGS = 6  # at most, in refining a cycle
_NEWTON_STEPS = 12  # at most, on each mesh
_COLLAPSED = 1e-7  # an amplitude at which the solution is an equilibrium
_FEWEST_POINTS = 8  # of a rough orbit that can be refined
_EVEN_INTERVALS = 30  # of the first mesh, besides those that follow the orbit's changes
_FURTHEST = 10  # times the rough orbit's largest state
_MAX_LAPS = 24  # that a closed orbit may turn out to consist of
_REPEATS = 1e-5  # the difference between two laps of one cycle, over the orbit's range


@dataclass(frozen=True, eq=False)
class Cycle:
    """A limit cycle, in the model's own units.

    Attributes:
        species: The names of the rows of `states`.
        period: The time that one lap takes.
        multipliers: The Floquet multipliers without the trivial 1, largest first.
        times: Shape (points,), from 0 to the period.
        states: One lap, as (species, points).
    """

    species: tuple[str, ...]
    period: float
    multipliers: np.ndarray
    times: Array
    states: Array

    @property
    def multiplier(self) -> float:
        """The largest modulus among the multipliers."""
        return float(abs(self.multipliers[0]))

    @property
    def stable(self) -> bool:
        """Whether every multiplier lies inside the unit circle."""
        return self.multiplier < 1

    def to_dict(self) -> dict[str, Any]:
        """Return the period, the multipliers and each species' range, as JSON holds them."""
        return {
            "period": self.period,
            "stable": self.stable,
            "multiplier": self.multiplier,
            "multipliers": [[value.real, value.imag] for value in self.multipliers.tolist()],
            "min": dict(zip(self.species, self.states.min(axis=1).tolist(), strict=True)),
            "max": dict(zip(self.species, self.states.max(axis=1).tolist(), strict=True)),
        }


def describe(node: CurvePoint) -> Cycle:
    system, period = collocation_of(node), float(np.exp(node.y[-2]))
    times = system.subdivided(_SAMPLES)
    # The samples take in each species' extremes, so that the range reported is the true one.
    w = system.values(node.y, times)[:, :-1]
    extremes = []
    for row in (*w, *-w):
        i = int(row.argmax())
        around = np.append(times[-2] - 1, times)[i : i + 3]
        rises = np.diff(row.take([i - 1, i, i + 1], mode="wrap")) / np.diff(around)
        if rises[0] > rises[1]:
            share = rises[0] / (rises[0] - rises[1])
            extremes.append((around[0] + around[1] + share * (around[2] - around[0])) / 2 % 1)
    times = np.union1d(times, extremes)
    field = system.chart.field
    states = field.unscaled(system.chart.state(system.values(node.y, times)))
    logarithms = exponents(node)
    multipliers = np.exp(np.minimum(logarithms.real, _LOG_OVERFLOW) + 1j * logarithms.imag)
    return Cycle(field.names, period, np.real_if_close(multipliers), period * times, states)


def refine(node: CurvePoint, accuracy: float = 1e-7) -> CurvePoint | None:
    """Return the cycle at the node's own parameter value, on a mesh adapted until the period
    settles.
    """
    for _ in range(_REMESHINGS):
        rough = collocation_of(node).remeshed(node, accuracy)
        fine = rough.system.correct(rough.y, _along_parameter(rough.y), _NEWTON_STEPS)
        if fine is None or collocation_of(fine).amplitude(fine.y) < _COLLAPSED:
            return None
        if abs(fine.y[-2] - node.y[-2]) < 1e-2 * accuracy:
            break
        node = fine
    return fine


def from_orbit(arc: Arc, parameters: Array) -> CurvePoint | None:
    """Return the cycle near an arc that nearly closes, or None if there is none."""
    if len(arc.times) < _FEWEST_POINTS:
        return None
    forward = arc if arc.times[-1] > arc.times[0] else arc[::-1]
    period = forward.times[-1] - forward.times[0]
    times, w = (forward.times - forward.times[0]) / period, forward.coordinates
    distinct = np.append(True, np.diff(times) > 0)
    times, w = times[distinct], w[:, distinct]
    # The mesh is graded where the speed changes by orders of magnitude, as before a jump.
    changes = np.abs(np.diff(np.log(np.diff(times))))
    changes[[0, -1]] = 0.0
    effort = np.append(0.0, np.cumsum(_EVEN_INTERVALS / len(times) + np.append(0.0, changes)))
    for density in (1, 4):
        count = min(int(density * effort[-1]), MAX_INTERVALS)
        mesh = np.interp(np.linspace(0, effort[-1], count + 1), effort, times)
        profile = np.transpose([np.interp(node_times(mesh), times, row) for row in w])
        y = np.append(profile, [np.log(period), parameters.sum()])
        node = Collocation(arc.chart, mesh, y).correct(y, _along_parameter(y), _NEWTON_STEPS)
        if node and _is_near(node, arc) and (node := refine(node)):
            return _single_lap(node)
    return None


def _is_near(node: CurvePoint, arc: Arc) -> bool:
    """Check that a solution is near its arc, since Newton's method may leap far away."""
    reach = np.abs(collocation_of(node).states(node.y)).max()
    return bool(reach < _FURTHEST * np.abs(arc.states).max())


def _single_lap(node: CurvePoint) -> CurvePoint | None:
    """Reduce a cycle to one lap, since several laps solve the same equations."""
    system, times = collocation_of(node), np.linspace(0, 1, 50)
    w = system.values(node.y, times)
    for laps in range(_MAX_LAPS, 1, -1):
        if np.abs(system.values(node.y, (times + 1 / laps) % 1) - w).max() < _REPEATS * np.ptp(w):
            mesh = np.append(system.mesh[system.mesh < 0.999 / laps] * laps, 1.0)
            y = np.append(system.values(node.y, node_times(mesh) / laps).T, node.y[-2:])
            y[-2] -= np.log(laps)
            return refine(CurvePoint(Collocation(system.chart, mesh, y), y, _along_parameter(y)))
    return node


def same_cycle(a: CurvePoint, b: CurvePoint, tolerance: float = 1e-4) -> bool:
    return np.allclose(a.system.invariants(a), b.system.invariants(b), tolerance, tolerance)


def _along_parameter(y: Array) -> Array:
    return np.append(np.zeros(len(y) - 1), 1.0)
