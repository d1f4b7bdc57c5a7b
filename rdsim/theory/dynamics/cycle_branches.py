"""The branches of limit cycles as one parameter varies: where they fold, and how they end."""

from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np

from rdsim.theory.dynamics.collocation import (
    BRANCH_ACCURACY,
    MIN_INTERVALS,
    Collocation,
    collocation_of,
    exponents,
    node_times,
)
from rdsim.theory.dynamics.continuation import SLACK, CurvePoint, Stalled, locate, trace
from rdsim.theory.dynamics.cycle_ends import (
    SMALL,
    add_loop,
    margin,
    reason_to_stop,
    return_to_range,
)
from rdsim.theory.dynamics.cycle_events import CycleEvent, cycle_events
from rdsim.theory.dynamics.cycles import describe, refine, same_cycle
from rdsim.theory.dynamics.records import Branch, DiagramBuilder
from rdsim.theory.dynamics.shooting import confirmed_cycles
from rdsim.theory.dynamics.vector_field import Array, LogChart

# In typical sizes of the states, and shares of the parameter's range.
_AT_HOPF = 1e-2  # the distance of its centre from that point
_EXTINCT = 1e-7  # the scaled density below which a species has left a cycle
_NEGATIVE = -1e-6  # the scaled density below which a cycle is no population's
_SAME_VALUE = 1e-7  # the difference in the parameter within which a cycle lies at a given value
_SAME_CROSSING = 1e-5  # the difference in the parameter within which two crossings are one
_SAME_CYCLE = 1e-3  # the difference within which two cycles are one

_SAME_PERIOD = 1e-4  # relative
_ROUND_OFF = 1e-10  # of a Floquet exponent
_FIRST_STEP = 0.02  # along a branch of cycles
_MAX_STEPS = 600  # along a branch of cycles
_ON_CHORD = 0.1  # of a step
_STALLED_SLACK = 300.0  # a branch that can go no further is taken for a loop more readily
_WHAT = "A branch of cycles"


class CycleBranches:
    """A search that follows the cycles born at the diagram's Hopf points, and any others given."""

    def __init__(self, builder: DiagramBuilder) -> None:
        self._builder, self._field = builder, builder.field
        self._paths: list[list[CurvePoint]] = []
        self._returns: list[CurvePoint] = []
        self._unused = builder.uniform_hopf_points
        while self._unused:
            z = self._unused.pop(0)
            start = self._born_at(z)
            if start is None:
                builder.note_stop(_WHAT, z, "no small cycle is found next to the Hopf point")
            else:
                self._record(self._follow(start)[0])
        self._follow_returns()

    def include(self, cycle: CurvePoint) -> None:
        """Follow a cycle both ways, unless it is on a known branch."""
        if self._is_known(cycle):
            return
        rough = collocation_of(cycle).remeshed(cycle, BRANCH_ACCURACY)
        start = rough.system.correct(rough.y, rough.tangent) or cycle
        ahead, closed = self._follow(start)
        behind = [] if closed else self._follow(start.reversed())[0]
        self._record(behind[:0:-1] + ahead)
        self._follow_returns()

    def _follow_returns(self) -> None:
        while self._returns:
            if not self._is_known(start := self._returns.pop()):
                self._record(self._follow(start)[0])

    def _is_known(self, cycle: CurvePoint) -> bool:
        def offset(node: CurvePoint) -> float:
            return float(node.y[-1] - cycle.y[-1])

        return any(
            same_cycle(node, cycle, _SAME_CYCLE)
            for path in self._paths
            for node in path
            if abs(offset(node)) < _SAME_VALUE
        ) or any(
            _lies_between(cycle, a, b) or same_cycle(locate(a, b, offset), cycle, _SAME_CYCLE)
            for path in self._paths
            for a, b in pairwise(path)
            if offset(a) * offset(b) < 0
        )

    def _born_at(self, z: Array) -> CurvePoint | None:
        field = self._field
        values, vectors = np.linalg.eig(field.jacobian(z))
        critical = int(np.where(values.imag > 0, np.abs(values.real), np.inf).argmin())
        state = z[: field.n]
        chart, mesh = LogChart(field, state > 0), np.linspace(0, 1, MIN_INTERVALS + 1)
        mode = vectors[:, critical]
        mode = np.where(np.abs(mode) > SLACK, mode, 0.0) / np.where(chart.logged, state, 1.0)
        wave = np.outer(np.exp(2j * np.pi * node_times(mesh)), mode / np.linalg.norm(mode)).real
        direction = np.append(wave, [0.0, 0.0])
        rest = np.tile(chart.coordinates(state), len(wave))
        y = np.append(rest, [np.log(2 * np.pi / values[critical].imag), z[-1]])
        for size in (2 * SMALL, 0.1 * SMALL):
            guess = y + size * direction
            if start := Collocation(chart, mesh, guess).correct(guess, direction):
                return start
        return None

    def _follow(self, start: CurvePoint) -> tuple[list[CurvePoint], bool]:
        """Return the cycles from ``start`` on, with their bifurcations, and whether the branch
        closes.
        """
        path, shown, closed = [start], [start], False
        self._paths.append(path)
        try:
            for node in trace(start, _FIRST_STEP):
                before = path[-1]
                outside = margin(node) < 0
                # Outside the plane, no search finds the unstable part of a branch that returns.
                if outside and self._field.n - self._field.conserved > 2:
                    self._returns += return_to_range(node)
                if outside and margin(before) < SLACK:
                    break
                path.append(locate(before, node, margin) if outside else node)
                events = [e for e in cycle_events(before, path[-1]) if self._add(e)]
                shown += [*(event.node for event in events), path[-1]]
                if outside or self._ends(path):
                    break
                if len(path) > _MAX_STEPS:
                    raise Stalled(f"it is not finished after {_MAX_STEPS} steps")
            else:
                closed = True
        except Stalled as reason:
            last = path[-1]
            if not add_loop(path, self._builder, _STALLED_SLACK):
                period = f"{reason} (the period is {np.exp(last.y[-2]):.6g})"
                self._builder.note_stop(_WHAT, _point_on(last), period)
        return shown, closed

    def _add(self, event: CycleEvent) -> bool:
        """Add an event to the diagram, and return whether its cycle is a true one."""
        z = _point_on(event.node)
        if not confirmed_cycles([event.node])[0]:
            self._builder.note_dropped(event.kind, z, "integration does not confirm its cycle")
            return False
        doubt = None if event.critical else "no multiplier is found at its critical value there"
        period = float(np.exp(event.node.y[-2])) / event.laps
        # Where on a cycle its point lies depends on the mesh, so the period has to tell them apart.
        if not any(
            point.kind == event.kind
            and abs(place[-1] - z[-1]) < _SAME_CROSSING
            and abs(point.details["period"] / period - 1) < _SAME_PERIOD
            for place, point in self._builder.located
        ):
            self._builder.add_point(event.kind, z, doubt, period=period)
        if event.kind == "period-doubling":
            self._builder.note("The cycles born by period doubling are not followed from there.")
        return True

    def _ends(self, path: Sequence[CurvePoint]) -> bool:
        before, node = path[-2:]
        system, field = collocation_of(node), self._field
        states = system.states(node.y)
        if system.amplitude(node.y) < min(SMALL, collocation_of(before).amplitude(before.y)):
            centre = np.append(states.mean(axis=1), node.y[-1])
            gaps = [np.abs(z - centre).max() for z in self._unused]
            if gaps and min(gaps) < _AT_HOPF:
                del self._unused[int(np.argmin(gaps))]
            return True
        if add_loop(path, self._builder):
            return True
        if (states[field.nonnegative] < _NEGATIVE).any():
            raise Stalled("a population turns negative on the cycle")
        dying = system.chart.logged & (states.max(axis=1) < _EXTINCT)
        if dying.any():
            z = _point_on(node)
            z[: field.n][dying] = 0.0
            known = self._builder.places("cycle-branch")
            if not any(abs(z[-1] - other[-1]) < _SAME_CROSSING for other in known):
                doubt = None if confirmed_cycles([node])[0] else "integration misses its cycle"
                self._builder.add_point("cycle-branch", z, doubt, period=float(np.exp(node.y[-2])))
            return True
        if reason := reason_to_stop(path):
            raise Stalled(reason)
        return False

    def _record(self, nodes: Sequence[CurvePoint]) -> None:
        """Each stretch that integration confirms becomes a branch."""
        verdicts = confirmed_cycles(nodes)
        checked = [
            (True, n) if true else _retried(n) for true, n in zip(verdicts, nodes, strict=True)
        ]
        for confirmed, run in groupby(checked, key=lambda pair: pair[0]):
            stretch = [node for _, node in run]
            if confirmed:
                self._builder.branches.append(self._branch(stretch))
            else:
                self._builder.note(
                    f"Integration does not confirm {len(stretch)} of the cycles, from "
                    f"{self._field.place(_point_on(stretch[0]))} on. They are left out."
                )

    def _branch(self, nodes: Sequence[CurvePoint]) -> Branch:
        cycles, field = [describe(node) for node in nodes], self._field
        # The mean of a step's ends, so that round-off at a bifurcation decides nothing.
        leading = np.array([exponents(node)[0].real for node in nodes])
        leading[:-1] += leading[1:]
        values = {
            "period": np.array([cycle.period for cycle in cycles]),
            "multiplier": np.array([cycle.multiplier for cycle in cycles]),
            "stable": leading < -_ROUND_OFF,
        }
        parameters, _ = self._builder.named(np.transpose([_point_on(node) for node in nodes]))
        maxima, minima = (
            dict(zip(field.names, np.transpose([pick(c.states, 1) for c in cycles]), strict=True))
            for pick in (np.max, np.min)
        )
        return Branch("cycle", parameters, maxima, values, minima)


def _lies_between(cycle: CurvePoint, before: CurvePoint, after: CurvePoint) -> bool:
    """Return whether a cycle is so near the chord of a step that it has to be on that branch."""
    here, first, last = (node.system.invariants(node) for node in (cycle, before, after))
    share = (cycle.y[-1] - before.y[-1]) / (after.y[-1] - before.y[-1])
    miss = np.abs(first + share * (last - first) - here)
    return bool((miss < _ON_CHORD * np.abs(last - first) + _SAME_CYCLE * np.abs(here)).all())


def _retried(node: CurvePoint) -> tuple[bool, CurvePoint]:
    """Return whether the cycle is confirmed on a finer mesh, and that cycle."""
    fine = refine(node)
    return (True, fine) if fine and confirmed_cycles([fine])[0] else (False, node)


def _point_on(node: CurvePoint) -> Array:
    """Return the cycle's point with the most of the first species, and the parameter."""
    states = collocation_of(node).states(node.y)
    return np.append(states[:, states[0].argmax()], node.y[-1])
