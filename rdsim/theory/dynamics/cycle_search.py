"""Find the limit cycles of a flow without a guess."""

import functools
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from rdsim.theory.dynamics.collocation import exponents
from rdsim.theory.dynamics.continuation import CurvePoint
from rdsim.theory.dynamics.cycles import from_orbit, same_cycle
from rdsim.theory.dynamics.orbits import ROUGH, Arc, Flow, slowest_rate
from rdsim.theory.dynamics.shooting import confirmed_cycles
from rdsim.theory.dynamics.vector_field import Array

_NEUTRAL = 2e-8  # a return that misses by less is within the error of integration
_RADII = np.concatenate([np.geomspace(0.002, 0.08, 5), np.geomspace(0.14, 2, 8), [4, 10, 40]])
_INNER_RADII = 6  # of the innermost orbits, which close round a centre
_CENTRE_RADIUS = 0.05  # beyond which one of those must lie
_INNERMOST = 1e-4  # a radius at which the linearisation gives the displacement's sign
_BISECTIONS = 9  # towards the last orbit that returns
_DIP_RESOLUTION = 2e-3  # to which the least displacement is located, over the radius
_CLOSES = 1e-4  # the displacement after a lap at which an orbit is closed, over the radius
_FALLEN = 1e-3  # the distance at which an orbit has fallen into the equilibrium, over the radius
_NO_RETURN = 9.0  # a displacement above those round a dip
_NO_EXPONENT = 1e-7  # a Floquet exponent below this is zero
_NO_GROWTH = 1e-9  # a real part below this, over the largest eigenvalue, is zero
_AT_REST = 1e-4  # the extent of an arc that has come to rest, in typical sizes
_STOPPED = 1e-5  # the extent of one that no longer moves at all
_DYING = 1e-8  # a species is dying out if its density stays below this
_E_FOLDS = 10  # and if its logarithm has fallen by this
_LAP_ARCS = 25
_CHECKS = (8, 16, 32, 64, 96)  # after so many arcs, a closed lap is sought
_RECENT_ARCS = 16  # in which it is sought
_NEARLY = 0.02  # of an orbit's extent: how near it has to come back


class CycleSearch:
    """``cycles`` holds what was found; ``centres`` the equilibria ringed by closed orbits."""

    def __init__(self, flow: Flow, equilibria: Sequence[Array], starts: Sequence[Array] = ()):
        self.flow, self.equilibria = flow, equilibria
        self.cycles: list[CurvePoint] = []
        self.centres: list[Array] = []
        self.notes: list[str] = []
        field = flow.field
        if field.n == 2:
            # By index theory, every cycle in the plane rings an equilibrium that is no saddle.
            for state in equilibria:
                jacobian = field.jacobian(flow.point(state))
                inside = not ((state == 0) & (field.nonnegative | field.stays_zero)).any()
                if inside and not np.linalg.det(np.nan_to_num(jacobian)) < 0:
                    self._around(state, np.linalg.eigvals(np.nan_to_num(jacobian)))
        elif field.n - field.conserved > 1:
            time_weight = slowest_rate(flow, equilibria)
            unit = spread_points(field.n, 3)
            spread = np.where(field.nonnegative, 0.05 + 1.1 * unit, 2.4 * unit - 1.1)
            for start in [*starts, *self._departures(), *spread]:
                self._along(start, time_weight)

    def _keep(self, arc: Arc, attracting_only: bool = False) -> bool:
        node = from_orbit(arc, self.flow.parameters)
        if node is None or np.abs(exponents(node)).min() < _NO_EXPONENT:
            return False
        # Each absent species may invade without the cycle being any less of an attractor here.
        if attracting_only and (exponents(node).real > 0).sum() > (~arc.states.any(axis=1)).sum():
            return False
        if any(same_cycle(node, known) for known in self.cycles):
            return True
        if confirmed_cycles([node])[0]:
            self.cycles.append(node)
        else:
            self._note(arc, "a cycle is left out, because integration does not confirm it")
        return True

    def _around(self, centre: Array, eigenvalues: np.ndarray) -> None:
        """Find the cycles round a centre, as zeros of the return map's displacement on a ray."""
        time_weight = float(np.abs(eigenvalues).min()) / 4 or slowest_rate(
            self.flow, self.equilibria
        )
        ray = _Ray(self.flow, centre, time_weight)
        displacements = {float(radius): ray.displacement(float(radius)) for radius in _RADII}
        # A cycle close to a separatrix loop lies just inside the last orbit that returns.
        for inner, outer in pairwise(sorted(displacements)):
            if np.isfinite(displacements[inner]) and np.isnan(displacements[outer]):
                for _ in range(_BISECTIONS):
                    middle = (inner + outer) / 2
                    displacements[middle] = ray.displacement(middle)
                    inner, outer = (
                        (inner, middle) if np.isnan(displacements[middle]) else (middle, outer)
                    )
        returning = [
            radius for radius in sorted(displacements) if np.isfinite(displacements[radius])
        ]
        signed = [r for r in returning if abs(displacements[r]) > _NEUTRAL * max(1.0, r)]
        if any(
            radius > _CENTRE_RADIUS for radius in set(returning[: _INNER_RADII + 1]) - set(signed)
        ) and not (set(returning[:_INNER_RADII]) & set(signed)):
            self.centres.append(centre)
            return
        # Two cycles close to their fold show only as a dip between the samples.
        for a, b, c in zip(signed[:], signed[1:], signed[2:], strict=False):
            depth = displacements[b] / b
            if min(displacements[a] / a / depth, displacements[c] / c / depth) > 1:
                least = minimize_scalar(
                    lambda r, depth=depth: np.nan_to_num(
                        ray.displacement(r) / r / depth, nan=_NO_RETURN
                    ),
                    bounds=(a, c),
                    options={"xatol": _DIP_RESOLUTION * b},
                )
                if least.fun < 0 and abs(ray.displacement(least.x)) > _NEUTRAL:
                    displacements[least.x] = ray.displacement(least.x)
                    signed.append(least.x)
        growth = eigenvalues.real.max()
        if abs(growth) > _NO_GROWTH * np.abs(eigenvalues).max():
            displacements[_INNERMOST] = growth
            signed.append(_INNERMOST)
        for inner, outer in pairwise(sorted(signed)):
            if displacements[inner] * displacements[outer] < 0:
                self._between(ray, inner, outer, backward=displacements[inner] < 0)

    def _between(self, ray: "_Ray", inner: float, outer: float, backward: bool) -> None:
        """Locate a cycle between two radii, with time running the way in which it attracts."""
        try:
            radius = brentq(
                ray.displacement, inner, outer, args=(backward,), rtol=ROUGH, disp=False
            )
        except ValueError:
            return
        lap = ray.lap(radius, backward)
        if lap is not None and abs(lap[0] - radius) < _CLOSES * radius and not self._keep(lap[1]):
            self._note(lap[1], "an orbit closes, but could not be refined into a limit cycle")

    def _departures(self) -> list[Array]:
        """Return starts next to the equilibria that have a growing oscillation."""
        starts = []
        for state in self.equilibria:
            jacobian = np.nan_to_num(self.flow.field.jacobian(self.flow.point(state)))
            if any(value.real > 0 and value.imag for value in np.linalg.eigvals(jacobian)):
                starts.append(state * (1 + 0.1 * np.cos(np.arange(len(state)))))
                starts[-1][~self.flow.field.nonnegative] += 0.01
        return starts

    def _along(self, start: Array, time_weight: float) -> None:
        """Follow an orbit until it nearly repeats itself, and refine its last lap."""
        arcs: list[Arc] = []
        for arc in self.flow.arcs(start, time_weight, _CHECKS[-1], tolerance=ROUGH):
            arcs.append(arc)
            if len(arcs) not in _CHECKS:
                continue
            recent = Arc.joined(arcs[-_RECENT_ARCS:])
            extent = np.ptp(recent.states, axis=1).max()
            if np.ptp(arc.states, axis=1).max() < _AT_REST:
                return
            # A population that is dying out never repeats itself, but the others may without it.
            dying = arc.chart.logged & (recent.states.max(axis=1) < _DYING)
            dying &= recent.coordinates[:, -1] < recent.coordinates[:, 0] - _E_FOLDS
            if dying.any():
                self._along(np.where(dying, 0.0, arc.states[:, -1]), time_weight)
                return
            lap = _last_lap(recent, _NEARLY * extent)
            # Chaos holds unstable cycles without number, and a few of them would only mislead.
            if lap is not None and self._keep(lap, attracting_only=True):
                return
        if len(arcs) == _CHECKS[-1] and not self.notes:
            self._note(
                arcs[-1], "an orbit has not settled: it may be slow, quasiperiodic or chaotic"
            )

    def _note(self, arc: Arc, text: str) -> None:
        self.notes.append(f"Near {self.flow.field.place(arc.states[:, -1])}, {text}.")


def spread_points(dimensions: int, count: int) -> Array:
    """Return a Latin hypercube in the unit cube, one point a row."""
    rng = np.random.default_rng(1)
    return np.transpose([rng.permutation(count) + 0.5 for _ in range(dimensions)]) / count


class _Ray:
    """The return map of the ray from an equilibrium along the first species."""

    def __init__(self, flow: Flow, centre: Array, time_weight: float) -> None:
        self.flow, self.centre, self.time_weight = flow, centre, time_weight
        self.lap = functools.cache(self._lap)

    def displacement(self, radius: float, backward: bool = False) -> float:
        """Return how far one lap moves an orbit outwards; NaN if it returns in neither
        direction.
        """
        for direction in (backward, not backward):
            if lap := self.lap(radius, direction):
                return radius - lap[0] if direction else lap[0] - radius
        return np.nan

    def _lap(self, radius: float, backward: bool) -> tuple[float, Arc] | None:
        start, turned = self.centre + np.array([radius, 0.0]), 0.0
        arcs: list[Arc] = []
        for arc in self.flow.arcs(start, self.time_weight, _LAP_ARCS, backward):
            offset = arc.states - self.centre[:, None]
            angles = np.unwrap(np.arctan2(offset[1], offset[0]))
            angles += turned - angles[0]
            past = np.flatnonzero(np.abs(angles) >= 2 * np.pi)
            if past.size:
                arcs.append(arc.ended(int(past[0]), 1, arc.chart.coordinates(self.centre)[1]))
                return float(arcs[-1].states[0, -1] - self.centre[0]), Arc.joined(arcs)
            arcs.append(arc)
            turned = angles[-1]
            if np.hypot(*offset[:, -1]) < _FALLEN * radius:
                # It has fallen into a node, which is as good as a return to the centre.
                return 0.0, Arc.joined(arcs)
            if self._has_stopped(arc):
                break
        return None

    def _has_stopped(self, arc: Arc) -> bool:
        """Return whether the orbit has come to rest, as opposed to lingering by a saddle."""
        if np.ptp(arc.states, axis=1).max() > _STOPPED:
            return False
        jacobian = np.nan_to_num(self.flow.field.jacobian(self.flow.point(arc.states[:, -1])))
        return bool((np.linalg.eigvals(jacobian).real * np.sign(arc.times[-1]) <= 0).all())


def _last_lap(arc: Arc, closeness: float) -> Arc | None:
    """Return the shortest final piece of an arc that ends about as near its start as any does."""
    ahead = arc.states[:, -1] - arc.states[:, -2]
    offset = arc.states - arc.states[:, -1:]
    side = ahead @ offset
    crossings = np.flatnonzero((side[:-3] < 0) & (side[1:-2] >= 0))
    if not crossings.size:
        return None
    share = side[crossings] / (side[crossings] - side[crossings + 1])
    misses = np.linalg.norm(
        (1 - share) * offset[:, crossings] + share * offset[:, crossings + 1], axis=0
    )
    close = crossings[misses <= min(closeness, max(3 * misses.min(), _NEARLY * closeness))]
    return arc[close[-1] :] if close.size else None
