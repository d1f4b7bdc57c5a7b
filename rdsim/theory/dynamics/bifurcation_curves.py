"""Curves of bifurcations in a plane of two parameters, and the points of codimension two."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from rdsim.theory.dynamics.branches import AT_ONSET
from rdsim.theory.dynamics.confirmation import add_bifurcation, add_branch
from rdsim.theory.dynamics.continuation import CurvePoint, locate, zeros
from rdsim.theory.dynamics.criteria import (
    hopf_mode,
    hopf_test,
    squared_frequency,
)
from rdsim.theory.dynamics.equilibrium_curves import EquilibriumSystem, follow, lies_on, with_events
from rdsim.theory.dynamics.onsets import Onsets
from rdsim.theory.dynamics.records import DiagramBuilder
from rdsim.theory.dynamics.vector_field import Array

_ZERO_EIGENVALUE = 1e-5  # over the typical rate; a double zero splits by the root of round-off
_NO_FREQUENCY = 1e-8  # ω² over the squared size of the Jacobian
_SLOWEST = 1e-3  # of the typical rate: a Hopf curve with a delay ends at this frequency
_STANDSTILL = 1e-6  # the parameters' slope at a cusp
_SWITCH = 1e-3  # the first step from a Bogdanov-Takens point


class BifurcationCurves:
    """This follows each bifurcation that it is given, unless that lies on a known curve."""

    def __init__(self, builder: DiagramBuilder, onsets: Onsets) -> None:
        self._builder, self._field, self._onsets = builder, builder.field, onsets
        self._paths: dict[str, list[list[CurvePoint]]] = defaultdict(list)

    def include(self, kind: str, z: Array) -> None:
        if lies_on(z, self._paths[kind]):
            return
        field, what = self._field, f"A {kind} curve"
        system = EquilibriumSystem(
            field, np.append(field.absent(z), [False, False]), self._condition(kind, z)
        )
        start = system.start(z)
        if start is None:
            self._builder.note_stop(what, z, "its equations are singular there")
            return

        def margin(node: CurvePoint) -> float:
            return min(system.margin(node), self._validity(kind, node.y, z))

        path = follow(start, margin, self._builder, what)
        self._paths[kind].append(path)
        events = list(self._events(kind, path))
        for special, _, node in events:
            add_bifurcation(self._builder, self._onsets, special, node.y)
        self._record(kind, *with_events(path, [event[1:] for event in events]))
        # A Hopf curve may be too short to meet any of the lines that were searched.
        for special, _, node in events:
            if special == "bogdanov-takens" and kind == "fold":
                self._leave_bogdanov_takens(node.y)

    def _condition(self, kind: str, seed: Array) -> Callable[[Array], float]:
        field, rate = self._field, self._field.typical_rate
        if kind == "wave":
            return self._onsets.wave_condition()
        if kind == "turing":
            return self._onsets.turing_condition(seed)
        if kind == "hopf":
            return self._onsets.hopf_condition(seed)
        # At a fold the zero eigenvalue belongs to the species present, at a crossing to the rest.
        absent = field.absent(seed)
        block = absent if kind != "fold" and absent.any() else ~absent
        return lambda z: float(np.linalg.det(field.jacobian(z)[block][:, block] / rate))

    def _validity(self, kind: str, z: Array, seed: Array) -> float:
        """Return a number that is negative where the condition still holds but no longer marks a
        bifurcation.
        """
        if kind == "hopf" and self._onsets.is_delayed:
            return abs(self._onsets.critical_root(z).imag) - _SLOWEST
        if kind == "hopf":
            jacobian = self._field.jacobian(z)
            return squared_frequency(jacobian) / float(np.square(jacobian).sum())
        return self._onsets.validity(kind, z, seed)

    def _events(self, kind: str, path: list[CurvePoint]) -> Iterator[tuple[str, int, CurvePoint]]:
        field = self._field
        if kind == "fold":
            yield from (("cusp", i, node) for i, node in self._cusps(path))
        if kind == "hopf":
            for i, node in zeros(path, lambda node: self._onsets.turing_test(node.y)):
                if abs(self._onsets.turing_test(node.y)) < AT_ONSET:
                    yield "turing-hopf", i, node
        if self._onsets.is_delayed:  # the rest need the kinetics' own eigenvalues
            return
        if kind == "fold":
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
        if kind == "hopf":
            for i, node in zeros(path, self._criticality):
                yield "bautin", i, node
            for i, end in ((0, path[0]), (len(path) - 2, path[-1])):
                if i >= 0 and abs(self._validity(kind, end.y, end.y)) < _NO_FREQUENCY:
                    yield "bogdanov-takens", i, end

    def _criticality(self, node: CurvePoint) -> float:
        """Squash the first Lyapunov coefficient, so that a pole is not taken for a zero."""
        if self._validity("hopf", node.y, node.y) < _NO_FREQUENCY:
            return np.nan
        return float(np.arctan(hopf_mode(self._field, node.y).lyapunov))

    def _cusps(self, path: list[CurvePoint]) -> Iterator[tuple[int, CurvePoint]]:
        """At a cusp the curve stops in the plane of the parameters, and turns back."""
        for i, (before, after) in enumerate(pairwise(path)):
            heading = before.tangent[-2:]
            if heading @ after.tangent[-2:] < 0:
                node = locate(before, after, lambda n, h=heading: n.tangent[-2:] @ h)  # type: ignore[misc]
                if np.abs(node.tangent[-2:]).max() < _STANDSTILL:
                    yield i, node

    def _leave_bogdanov_takens(self, z: Array) -> None:
        held = np.append(self._field.absent(z), [False, False])
        system = EquilibriumSystem(self._field, held, self._condition("hopf", z))
        if start := system.start(z):
            for node in (start.advance(_SWITCH), start.advance(-_SWITCH)):
                if node and min(system.margin(node), self._validity("hopf", node.y, z)) > 0:
                    self.include("hopf", node.y)

    def _record(self, kind: str, points: Array, ahead: Array) -> None:
        field, values = self._field, {}
        if kind == "hopf" and self._onsets.is_delayed:
            roots = np.array([self._onsets.critical_root(z) for z in points.T])
            values["frequency"] = np.abs(roots.imag) * field.typical_rate
        elif kind == "hopf":
            squares = [squared_frequency(field.jacobian(z)) for z in points.T]
            values["frequency"] = np.sqrt(np.maximum(squares, 0.0))
            values["criticality"] = np.array([hopf_mode(field, z).criticality for z in ahead.T])
        if kind == "turing":
            values["k2"] = np.array([self._onsets.turing_k2(z) for z in points.T])
        if kind == "wave":
            values["k2"], _, values["frequency"] = np.transpose([*map(self._onsets.peak, points.T)])
        if kind in ("turing", "wave"):
            values["stable"] = np.array([self._onsets.is_stable(z) for z in ahead.T])
        add_branch(self._builder, kind, points, values)
