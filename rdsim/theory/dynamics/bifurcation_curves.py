"""Curves of bifurcations in a plane of two parameters, and the points of codimension two."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rdsim.theory.analysis.normal_forms import criticality
from rdsim.theory.analysis.onset_search import scales
from rdsim.theory.dynamics.confirmation import add_bifurcation, add_branch
from rdsim.theory.dynamics.continuation import SLACK, CurvePoint, locate, zeros
from rdsim.theory.dynamics.criteria import hopf_test, squared_frequency
from rdsim.theory.dynamics.directions import Directions
from rdsim.theory.dynamics.equilibrium_curves import (
    EquilibriumSystem,
    columns,
    follow,
    lies_on,
    with_events,
)
from rdsim.theory.dynamics.onsets import AT_ONSET, Onset, Onsets
from rdsim.theory.dynamics.records import DiagramBuilder
from rdsim.theory.dynamics.vector_field import Array, Mask

_ZERO_EIGENVALUE = 1e-5  # over the typical rate; a double zero splits by the root of round-off
_NO_FREQUENCY = 1e-8  # ω² over the squared typical rate
_SLOWEST = 1e-3  # of the typical rate: a Hopf curve with a delay ends at this frequency
_LONGEST = 1e-6  # of the least scale of k²: a curve of patterns ends at this k²
_STANDSTILL = 1e-6  # the parameters' slope at a cusp
_SWITCH = 1e-3  # the first step from a Bogdanov-Takens point
_NEWTON_STEPS = 8  # at most, to locate where two curves meet
_CONVERGED = 1e-10  # the Newton step at which that stops
_ALIKE = 1e-4  # the relative difference within which two waves are one
_MEETINGS = ("double-hopf", "turing-hopf", "turing-turing")  # by the number of stationary waves


class OnsetSystem(EquilibriumSystem):
    """Equilibria at which one wave is neutral. Each point's system knows that wave there."""

    def __init__(self, onsets: Onsets, held: Mask, onset: Onset) -> None:
        super().__init__(onsets.field, held, self._heights)
        self._onsets, self.onset, self._latest = onsets, onset, onset

    def correct(self, guess: Array, direction: Array, iterations: int = 8) -> CurvePoint | None:
        self._latest = self.onset
        node = super().correct(guess, direction, iterations)
        system = OnsetSystem(self._onsets, self.held, self._latest)
        return node and CurvePoint(system, node.y, node.tangent)

    def validity(self, z: Array) -> float:
        """Return a number that is negative where the wave is neutral, but marks no onset."""
        onsets, onset, validity = self._onsets, self.onset, 1.0
        wave, family = onsets.follow(onset, z[:, None]), onsets.family(z[:, None])
        if onset.kind != "turing" and (family.is_real or onset.mode == 0):
            frequency = float(wave.root[0].imag) / onsets.rate
            validity = frequency - _SLOWEST if onsets.is_delayed else frequency * abs(frequency)
        if onset.mode is None and not (onsets.search.laws or onsets.search.has_mean):
            validity = min(validity, float(wave.k2[0] / scales(family)[0][0]) - _LONGEST)
        return validity

    def _heights(self, points: Array) -> Array:
        waves = self._onsets.follow(self._latest, points)
        if np.isfinite(waves.k2[0] + waves.root[0]):
            self._latest = self._latest._replace(k2=waves.k2[0], root=waves.root[0])
        return np.where(np.isfinite(waves.k2), waves.height, np.nan)


@dataclass(frozen=True, eq=False)
class _Curve:
    kind: str
    path: list[CurvePoint]
    events: list[tuple[int, CurvePoint]]
    onset: Onset | None


def _onset_at(node: CurvePoint) -> Onset:
    assert isinstance(node.system, OnsetSystem)
    return node.system.onset


class BifurcationCurves:
    """This follows each bifurcation that it is given, unless that lies on a known curve."""

    def __init__(self, builder: DiagramBuilder, onsets: Onsets) -> None:
        self._builder, self._field, self._onsets = builder, builder.field, onsets
        self._paths: dict[tuple[str, int | None], list[list[CurvePoint]]] = defaultdict(list)
        self._curves: list[_Curve] = []

    @property
    def points(self) -> list[Array]:
        """The points of each curve so far, as columns."""
        return [columns(curve.path) for curve in self._curves]

    def crossed(self, branch: list[CurvePoint], kind: str, mode: int | None) -> list[int]:
        """Return the steps of a branch that the known curves of a kind of onset cross."""
        points = columns(branch)
        alike = (columns(path) for path in self._paths[kind, mode])
        return [i for curve in alike for i in {i for i, *_ in _crossings(points, curve)}]

    def include(self, kind: str, z: Array, onset: Onset | None = None) -> None:
        alike = self._paths[kind, onset.mode if onset else None]
        if onset and onset.k2 == np.inf:
            self._builder.note(
                "In part of the plane the shortest waves grow: that onset has no finite "
                "wavelength, and is not drawn."
            )
            return
        if lies_on(z, alike):
            return
        what, system = f"A {kind} curve", self._system(kind, z, onset)
        start = system.start(z)
        if start is None:
            self._builder.note_stop(what, z, "its equations are singular there")
            return
        path = follow(start, self._margin, self._builder, what)
        alike.append(path)
        events = list(self._events(kind, path))
        for special, _, node in events:
            critical = [_onset_at(node)] if special == "bautin" else []
            add_bifurcation(self._builder, self._onsets, special, node.y, critical)
        self._curves.append(_Curve(kind, path, [event[1:] for event in events], onset))
        # A Hopf curve may be too short to meet any of the lines that were searched.
        for special, _, node in events:
            if special == "bogdanov-takens" and kind == "fold":
                self._leave_bogdanov_takens(node.y)

    def finish(self) -> None:
        """Find where the curves of onsets meet, and record all curves."""
        of_waves = [curve for curve in self._curves if curve.onset]
        for first, second in itertools.combinations_with_replacement(of_waves, 2):
            for i, j, guess in _crossings(columns(first.path), columns(second.path)):
                if first is not second or j > i + 1:
                    self._meet(guess, (first, i), (second, j))
        for curve in self._curves:
            self._record(curve)

    def _system(self, kind: str, z: Array, onset: Onset | None) -> EquilibriumSystem:
        field, absent = self._field, self._field.absent(z)
        held = np.append(absent, [False, False])
        if onset:
            return OnsetSystem(self._onsets, held, onset)
        # At a fold the zero eigenvalue belongs to the species present, at a crossing to the rest.
        block = absent if kind != "fold" and absent.any() else ~absent

        def determinants(points: Array) -> Array:
            jacobians = field.jacobians(points)[:, block][:, :, block]
            return np.asarray(np.linalg.det(jacobians / field.typical_rate))

        return EquilibriumSystem(field, held, determinants)

    def _margin(self, node: CurvePoint) -> float:
        system = node.system
        assert isinstance(system, EquilibriumSystem)
        validity = system.validity(node.y) if isinstance(system, OnsetSystem) else np.inf
        return min(system.margin(node), validity)

    def _events(self, kind: str, path: list[CurvePoint]) -> Iterator[tuple[str, int, CurvePoint]]:
        field, is_delayed = self._field, self._onsets.is_delayed
        if kind == "fold":
            yield from (("cusp", i, node) for i, node in self._cusps(path))
        if kind == "fold" and not is_delayed:  # these need the kinetics' own eigenvalues
            for i, node in zeros(path, lambda node: hopf_test(field, node.y)):
                present = ~field.absent(node.y)
                moduli = np.abs(np.linalg.eigvals(field.jacobian(node.y)[present][:, present]))
                if (moduli < _ZERO_EIGENVALUE * field.typical_rate).sum() > 1:
                    yield "bogdanov-takens", i, node
                elif (
                    squared_frequency(field.jacobian(node.y))
                    > (_ZERO_EIGENVALUE * field.typical_rate) ** 2
                ):
                    yield "fold-hopf", i, node
        if kind != "hopf":
            return
        values = self._criticality(path)
        for i, node in zeros(path, lambda node: self._criticality([node])[0], values=values):
            yield "bautin", i, node
        for i, end in ((0, path[0]), (len(path) - 2, path[-1])):
            assert isinstance(end.system, OnsetSystem)
            is_own = i >= 0 and not (is_delayed or end.system.onset.mode)
            if is_own and abs(end.system.validity(end.y)) < _NO_FREQUENCY:
                yield "bogdanov-takens", i, end

    def _directions(self, nodes: list[CurvePoint], points: Array) -> Directions:
        kinds, modes, k2, roots = zip(*map(_onset_at, nodes), strict=True)
        return Directions(self._onsets, Onset(kinds[0], modes[0], k2, roots), points)

    def _criticality(self, nodes: list[CurvePoint]) -> Array:
        """Squash the cubic coefficient, so that a pole is not taken for a zero."""
        directions = self._directions(nodes, columns(nodes))
        turns = np.abs(directions.waves.root.imag) > _NO_FREQUENCY**0.5 * self._onsets.rate
        if directions.why_not:
            return np.full(len(nodes), np.nan)
        units = self._field.scale[: self._field.n].max() ** 2 / self._onsets.rate
        return np.where(turns, np.arctan(directions.cubic() * units), np.nan)

    def _meet(self, z: Array, *places: tuple[_Curve, int]) -> None:
        """Locate the point at which the waves of two curves are neutral, by Newton's method."""
        nodes = [curve.path[i] for curve, i in places]
        systems = [OnsetSystem(self._onsets, self._held(n), _onset_at(n)) for n in nodes]
        if (systems[0].held != systems[1].held).any():
            return
        guess, z = z, z.copy()
        for _ in range(_NEWTON_STEPS):
            (values, rows), (others, further) = (system.linearise(z) for system in systems)
            try:
                step = np.linalg.solve(
                    np.vstack([rows, further[-1]]), np.append(values, others[-1])
                )
            except np.linalg.LinAlgError:
                return
            z[~systems[0].held] -= step
            if not np.abs(step).max() > _CONVERGED:
                break
        reach = max(np.linalg.norm(curve.path[i + 1].y - curve.path[i].y) for curve, i in places)
        if not (np.abs(step).max() <= _CONVERGED and np.linalg.norm(z - guess) < reach):
            return
        met = [
            CurvePoint(system, z, node.tangent) for system, node in zip(systems, nodes, strict=True)
        ]
        a, b = (self._onsets.follow(system.onset, z[:, None]) for system in systems)
        is_one = np.allclose(
            [a.k2, a.root], [b.k2, b.root], _ALIKE, _ALIKE * _SLOWEST * self._onsets.rate
        )
        if is_one or not all(self._margin(node) > SLACK for node in met):
            return
        for (curve, i), node in zip(places, met, strict=True):
            curve.events.append((i, node))
        critical = [
            s.onset._replace(k2=w.k2[0], root=w.root[0])
            for s, w in zip(systems, (a, b), strict=True)
        ]
        critical.sort(key=lambda onset: (onset.kind != "turing", onset.k2, abs(onset.root)))
        kind = _MEETINGS[sum(onset.kind == "turing" for onset in critical)]
        add_bifurcation(self._builder, self._onsets, kind, z, critical)

    @staticmethod
    def _held(node: CurvePoint) -> Mask:
        assert isinstance(node.system, EquilibriumSystem)
        return node.system.held

    def _cusps(self, path: list[CurvePoint]) -> Iterator[tuple[int, CurvePoint]]:
        """At a cusp the curve stops in the plane of the parameters, and turns back."""
        for i, (before, after) in enumerate(pairwise(path)):
            heading = before.tangent[-2:]
            if heading @ after.tangent[-2:] < 0:
                node = locate(before, after, lambda n, h=heading: n.tangent[-2:] @ h)  # type: ignore[misc]
                if np.abs(node.tangent[-2:]).max() < _STANDSTILL:
                    yield i, node

    def _leave_bogdanov_takens(self, z: Array) -> None:
        if start := self._system("hopf", z, Onset("hopf", 0)).start(z):
            for node in (start.advance(_SWITCH), start.advance(-_SWITCH)):
                if node and self._margin(node) > 0:
                    self.include("hopf", node.y, _onset_at(node))

    def _record(self, curve: _Curve) -> None:
        nodes, ahead = with_events(curve.path, curve.events)
        points, onset, onsets = columns(nodes), curve.onset, self._onsets
        if onset is None:
            add_branch(self._builder, curve.kind, points, {})
            return
        waves, values = self._directions(nodes, points).waves, dict[str, np.ndarray]()
        if curve.kind != "hopf" or onsets.modes:
            values["k2"] = waves.k2
        if curve.kind != "turing":
            is_real = onsets.family(points[:, :1]).is_real
            values["frequency"] = np.maximum(waves.root.imag, 0 if is_real else -waves.root.imag)
        stretches = self._directions(nodes, ahead)
        if stretches.why_not:
            self._builder.note(
                f"The criticality of a mode is left out, because {stretches.why_not}."
            )
        else:
            values["criticality"] = np.array([*map(criticality, stretches.cubic())])
        values["stable"] = ~onsets.growth(ahead, AT_ONSET).any
        mode = (
            onsets.modes.labels[onset.mode].tolist()
            if onsets.modes and onset.mode is not None
            else None
        )
        domain = "endless" if onset.mode is None else "habitat" if mode else None
        add_branch(self._builder, curve.kind, points, values, mode=mode, domain=domain)


def _crossings(first: Array, second: Array) -> Iterator[tuple[int, int, Array]]:
    """Yield the chords of two curves that cross in the plane at about one state, and that point."""
    a, b = np.diff(first)[:, :, None], np.diff(second)[:, None]
    gap = second[:, None, :-1] - first[:, :-1, None]

    def cross(u: Array, v: Array) -> Array:
        return np.asarray(u[-2] * v[-1] - u[-1] * v[-2])

    with np.errstate(all="ignore"):
        s, t = cross(gap, b) / cross(a, b), cross(gap, a) / cross(a, b)
        apart = np.linalg.norm(gap + t * b - s * a, axis=0)
    near = apart < (np.linalg.norm(a, axis=0) + np.linalg.norm(b, axis=0)) / 2
    for i, j in np.argwhere(near & (s >= 0) & (s <= 1) & (t >= 0) & (t <= 1)).tolist():
        yield i, j, first[:, i] + s[i, j] * a[:, i, 0]
