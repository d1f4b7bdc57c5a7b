"""The stable wavelengths at one value of the parameter."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from rdsim.model.scenario.model import Scenario
from rdsim.studies.balloon.ring import LONG, PHASES, Periods, Ring, Uniform, Waves, on_ring
from rdsim.studies.branches.following import is_negative
from rdsim.studies.branches.rays import foot_of
from rdsim.studies.steady.arcs import Arc, system_of
from rdsim.studies.steady.ladder import Ladder, first_family
from rdsim.studies.steady.setting import Axis
from rdsim.studies.steady.system import Gauge, conserved
from rdsim.theory.dynamics.continuation import CurvePoint, Stalled, trace

Array = NDArray[np.float64]

LIMIT = "limit"  # a stretch ends at the limit of the search, and not by an instability
LOST = "lost"  # or where its pattern can no longer be followed

_MOST_STEPS = 200  # along one row
_MOST_LEVELS = 9  # of refinement of the grid
_CHECKED_EVERY = 3  # steps
_FIRST_CELLS = {2: 64, 4: 48}  # by the order of the stencil
_TESTED_EVERY = 2  # steps, in a stretch that a neighbouring row has too
_FIRST_STEP = 0.015
_TIE = 0.02  # of a step: instabilities that set in within this count as one
_LOCATED = 2e-3  # of a step


@dataclass(frozen=True)
class End:
    """``speed`` is the pattern's, and ``phase`` that of the Bloch wave that turns unstable."""

    wavelength: float
    kind: str
    phase: float | None
    speed: float


@dataclass(frozen=True, eq=False)
class Seed:
    """A stable pattern, from which those at a nearby value are sought."""

    share: float
    level: int
    fields: Array


@dataclass(frozen=True, eq=False)
class Stretch:
    """Stable patterns, with the shorter end first."""

    ends: tuple[End, End]
    seeds: list[Seed]

    def holds(self, wavelength: float) -> bool:
        return self.ends[0].wavelength <= wavelength <= self.ends[1].wavelength


class Row:
    """``sizes`` are the units of the species, and ``lengths`` is the range of wavelengths."""

    def __init__(self, scenario: Scenario, uniform: Uniform, lengths: Axis, sizes: Array) -> None:
        self._scenario, self._uniform, self._lengths, self._sizes = (
            scenario,
            uniform,
            lengths,
            sizes,
        )
        self.stretches: list[Stretch] = []
        self._phases = list(PHASES)  # that which grew last comes first
        self._tried: set[Seed] = set()

    def search_band(self) -> None:
        """Follow the patterns that are born at the edges of the linear band, the shortest first."""
        for wavelength, mode in self._uniform.edges:
            if not self.stretches and self._lengths.low < wavelength < self._lengths.high:
                first = self._first_pattern(wavelength, mode)
                if first is not None:
                    self._scan(first)

    def search_from(self, stretch: Stretch) -> bool:
        """Return whether a neighbouring row's stretch leads to a new one here."""
        for seed in stretch.seeds:
            is_known = any(s.holds(self._lengths.value(seed.share)) for s in self.stretches)
            if is_known:
                return False
            if seed in self._tried:
                continue
            self._tried.add(seed)
            ring = self._ladder[seed.level]
            node = ring.at_share(ring.point(seed.fields, seed.share), seed.share, 12)
            if node is None or not len(ring.shifts(node.y)) or is_negative(node):
                continue
            waves = Waves(self._resolved(node))
            if self._growing(waves) is None:
                (back, passed), (forth, ahead) = (
                    self._to_edge(first, self._walk(first), _TESTED_EVERY)
                    for first in (waves.node.reversed(), waves.node)
                )
                return self._add(back, forth, [*passed[::-1], *ahead[1:]])
        return False

    @functools.cached_property
    def _ladder(self) -> Ladder:
        setting = Periods(on_ring(self._scenario, self._uniform.state), self._lengths)
        family = first_family(setting, None, lambda order: (_FIRST_CELLS.get(order, 24),))
        laws = conserved(family, np.tile(self._sizes, len(family.areas)), self._sizes)
        assert laws is not None  # the length is in no total's weights
        return Ladder(family, Gauge(self._sizes, laws, setting.problem(0.5)), kind=Ring)

    def _first_pattern(self, wavelength: float, mode: NDArray[np.complex128]) -> CurvePoint | None:
        ring = self._ladder[0]
        wave = np.exp(2j * np.pi * (np.arange(ring.family.cells[0]) + 0.5) / ring.family.cells[0])
        share = self._lengths.share(wavelength)
        y = ring.point(np.outer(self._uniform.state, np.ones(len(wave))), share)
        way = ring.point(np.outer(mode, wave).real, 0.0)
        way /= ring.norm(way)
        # The grid moves the edge a little, so the first step need not start on the branch.
        first = ring.correct(y + 2e-3 * way, way, 14)
        return first if first and abs(first.y[-1] - share) < 0.05 else None

    def _scan(self, first: CurvePoint) -> None:
        walk = self._walk(first)
        for arc in walk:
            if self._growing(Waves(arc.after)) is None:
                back = self._edge(Arc(arc.after.reversed(), arc.before.reversed()))
                forth, passed = self._to_edge(arc.after, walk)
                self._add(back, forth, passed)

    def _to_edge(
        self, stable: CurvePoint, walk: Iterator[Arc], every: int = 1
    ) -> tuple[End, list[CurvePoint]]:
        """Return the end of a stretch, and its points from the first on.

        ``every`` nth one is tested.
        """
        passed = [stable]
        while arcs := list(itertools.islice(walk, every)):
            count = len(arcs)
            while count and self._growing(Waves(arcs[count - 1].after)) is not None:
                count -= 1
            passed += [arc.after for arc in arcs[:count]]
            if count < len(arcs):
                return self._edge(arcs[count]), passed
        is_at_limit = abs(passed[-1].y[-1] - 0.5) > 0.5 - 1e-9
        return self._end(passed[-1], LIMIT if is_at_limit else LOST, None), passed

    def _walk(self, node: CurvePoint) -> Iterator[Arc]:
        """Yield steps to the range's end, or to where the pattern merges with a simpler one."""
        ladder, step, count = self._ladder, _FIRST_STEP, 0
        while count < _MOST_STEPS:
            try:
                for after in trace(node, step):
                    arc, count = Arc(node, after), count + 1
                    step = arc.length
                    if count % _CHECKED_EVERY == 0 and self._needs_finer(after):
                        break
                    exits = [(p, end) for end in (0.0, 1.0) for p in arc.reaches(end) if p > 1e-6]
                    if exits:
                        last = arc.system.at_share(arc.y(exits[0][0]), exits[0][1])
                        if last:
                            yield Arc(node, last if exits[0][1] else last.reversed())
                        return
                    if foot_of(arc) is not None:
                        return
                    if is_negative(after) or count >= _MOST_STEPS or not 0 <= after.y[-1] <= 1:
                        return
                    yield arc
                    node = after
                else:
                    return
            except Stalled:
                return
            finer = ladder.moved(node, ladder.level(node) + 1)
            if finer is None:
                return
            node, count = finer, count - 1

    def _needs_finer(self, node: CurvePoint) -> bool:
        return self._ladder.level(node) < _MOST_LEVELS and self._ladder.is_too_coarse(node)

    def _resolved(self, node: CurvePoint) -> CurvePoint:
        ladder = self._ladder
        while self._needs_finer(node) and (finer := ladder.moved(node, ladder.level(node) + 1)):
            node = finer
        return node

    def _growing(self, waves: Waves) -> float | None:
        phase = waves.first_growing(self._phases)
        if phase is not None:
            self._phases.sort(key=lambda other: other != phase)
        return phase

    def _edge(self, arc: Arc) -> End:
        """Locate the edge between a stable pattern and an unstable one."""

        @functools.cache
        def waves(position: float) -> Waves:
            ends = {0.0: arc.before, 1.0: arc.after}
            return Waves(ends.get(position) or arc.solved_at(position) or arc.at(position))

        def onset(phase: float, limit: float) -> float:
            if waves(0.0).growth(phase) > 0:  # on a finer grid than that which called it stable
                return 0.0
            return float(brentq(lambda p: waves(p).growth(phase), 0.0, limit, xtol=_LOCATED))

        position, phase, probe = 1.0, None, 1.0
        while probe > 0 and (earlier := waves(probe).first_growing()) is not None:
            phase, position = earlier, onset(earlier, probe)
            probe = position - _TIE
        if phase is None:
            return self._end(arc.after, LOST, None)
        if phase not in (0.0, math.pi, LONG):
            peak = waves(position).peak_beside(phase)
            if waves(position).growth(peak) > 0:
                phase, position = peak, onset(peak, position)
        turns = any(abs(turn - position) < 0.25 for turn in arc.turns(0.25))
        return self._end(waves(position).node, waves(position).kind(phase, turns), phase)

    def _end(self, node: CurvePoint, kind: str, phase: float | None) -> End:
        assert isinstance(node.system, Ring)
        wavelength, speed = self._lengths.value(node.y[-1]), node.system.speed(node.y)
        return End(wavelength, kind, phase, wavelength * speed if abs(speed) > 1e-8 else 0.0)

    def _add(self, first: End, last: End, stable: list[CurvePoint]) -> bool:
        short, long = sorted((first, last), key=lambda end: end.wavelength)
        middle = math.sqrt(short.wavelength * long.wavelength)
        if any(stretch.holds(middle) for stretch in self.stretches):
            return False
        ladder, seeds = self._ladder, []
        low, high = (self._lengths.share(end.wavelength) for end in (short, long))
        for part in (0.5, 0.15, 0.85):
            share = low + part * (high - low)
            node = min(stable, key=lambda node: abs(node.y[-1] - share))
            ring = system_of(node)
            node = ring.at_share(node.y, share) or node
            seeds.append(Seed(float(node.y[-1]), ladder.level(node), ring.fields(node.y)))
        self.stretches.append(Stretch((short, long), seeds))
        self.stretches.sort(key=lambda stretch: stretch.ends[0].wavelength)
        return True
