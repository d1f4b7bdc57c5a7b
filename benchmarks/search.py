"""The cheapest grid and step with which a solver reaches an error.

A family is a dictionary of the other settings: scheme, order, precision. Grid sizes and efforts
(more steps, or a smaller tolerance) are rungs of two ladders.
"""

import itertools
import math
import os
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import reference
from harness import Contestant
from problems import PROBLEMS, Problem

Settings = dict[str, Any]

_STRIDE = 4  # rungs of effort that cut the error in time severalfold
_MOST_EFFORT = 100
_LARGEST = {1: 16000, 2: 1024, 3: 128}  # cells along an axis
_WORTH_TRYING = 1.2  # times the best cost so far
_MAY_YET_WIN = 4  # times that, for a point that passes and has not been pared down
_LIMIT = 60  # seconds for one solution, which may include compiling
# Seconds of solving after which a search that has found something tries no further family.
_ALLOWANCE = float(os.environ.get("TUNE_SECONDS", 120))


class Found(NamedTuple):
    cost: float
    settings: Settings
    family: Settings
    size: int
    effort: int


def sizes(problem: Problem, for_transforms: bool) -> list[int]:
    """Cells along x, some 5% apart; for transforms, with no prime factor above 7.

    They are multiples of 4 or 8, or of what an oblong box needs for its cells to be square.
    """
    most, unit = _LARGEST[problem.dimensions] + 1, (*problem.proportions, 0)[0]
    result = [3 * unit or 12]
    every = range(unit, most, unit) if unit else [*range(16, 64, 4), *range(64, most, 8)]
    for cells in every:
        rest = cells
        while (factor := math.gcd(rest, 2 * 3 * 5 * 7)) > 1:
            rest //= factor
        if cells >= 1.04 * result[-1] and (rest == 1 or not for_transforms):
            result.append(cells)
    return result


def steps_at(effort: int) -> int:
    return math.ceil(8 * 1.12**effort)


def effort_for(steps: int) -> int:
    return next(effort for effort in itertools.count() if steps_at(effort) >= steps)


def tolerance_at(effort: int) -> float:
    return float(f"{0.1 * 0.65**effort:.2g}")


class Search:
    """``settle(family, cells, effort)`` gives the settings for the solver.

    Their cost is ``work(settings)``, known beforehand, or without it the processor time of a run.
    Nothing that costs more than ``most`` is pursued.
    """

    def __init__(
        self,
        name: str,
        target: float,
        solver: str,
        settle: Callable[[Settings, int, int], Settings],
        ladder: list[int],
        most: float,
        work: Callable[[Settings], float] | None = None,
    ) -> None:
        self.name, self.target, self.solver, self.settle = name, target, solver, settle
        self.ladder, self.most, self.work = ladder, most, work
        self.contestant = Contestant(solver, threads=1)
        self.found: list[Found] = []  # the best of each family, cheapest first
        self.least_error, self._spent = math.inf, 0.0
        self._trials: dict[str, tuple[float, float]] = {}

    def close(self) -> None:
        self.contestant.close()

    def explore(self, family: Settings, cells: int = 0, effort: int | None = None) -> bool:
        """Search a family, by default from the best point so far. True if it is the new best."""
        if self.found and self._spent > _ALLOWANCE:
            return False
        size = sum(n < cells for n in self.ladder) if cells else self.found[0].size
        try:
            point = self._climb(family, size, self.found[0].effort if effort is None else effort)
            if point is None:
                return False
            best = self._descend(family, *point)
        except TimeoutError:
            self.contestant = Contestant(self.solver, threads=1)
            return False
        self.found = sorted([*self.found, best], key=lambda found: found.cost)
        return self.found[0] is best

    def vary(self, key: str, values: Iterable[Any], effort: int | None = None) -> None:
        """Try values in the best family, for as long as each is better than the last."""
        for value in values:
            if not self.found or not self.explore(self.found[0].family | {key: value}, 0, effort):
                return

    @property
    def _budget(self) -> float:
        return _WORTH_TRYING * self.found[0].cost if self.found else self.most

    def _settings(self, family: Settings, size: int, effort: int) -> Settings:
        return self.settle(family, self.ladder[size], effort)

    def _affordable(self, family: Settings, size: int, effort: int) -> int:
        """The effort, or the most below it whose work is within the budget; -1 if none."""
        while self.work and effort >= 0:
            if self.work(self._settings(family, size, effort)) <= self._budget:
                break
            effort -= 1
        return effort

    def _trial(self, family: Settings, size: int, effort: int) -> tuple[float, float]:
        """The error and the cost."""
        settings = self._settings(family, size, effort)
        if repr(settings) not in self._trials:
            limit = _LIMIT if self.work else min(_LIMIT, 10 + 10 * self._budget)
            try:
                field = self.contestant.prepare(PROBLEMS[self.name], settings, limit)
                error, cost = reference.error(self.name, field), self.contestant.last_cpu
                self._spent += cost
                if not self.work and (error <= self.target or cost > self._budget):
                    for _ in range(2 if cost < 0.2 else 1):  # the first may include compiling
                        self.contestant.seconds()
                        cost = min(cost, self.contestant.last_cpu)
            except RuntimeError as failure:  # it blew up, or refuses these settings
                print(f"    {failure}"[:200], file=sys.stderr)
                error, cost = math.inf, 0
            print(f"    {settings}: error {error:.2e}, {cost:.3g} s", file=sys.stderr)
            self.least_error = min(self.least_error, error)
            self._trials[repr(settings)] = error, self.work(settings) if self.work else cost
        return self._trials[repr(settings)]

    def _climb(self, family: Settings, size: int, effort: int) -> tuple[int, int] | None:
        """Refine the steps while that helps, and then the grid, up to a point that passes."""
        before, setbacks = math.inf, 0
        while size < len(self.ladder) and setbacks < (1 if self.found else 3):
            effort = self._affordable(family, size, effort)
            if effort < 0:
                return None
            error, cost = self._trial(family, size, effort)
            while error > self.target and cost <= self._budget:
                more = self._affordable(family, size, self._more(family, size, effort))
                finer, cost = self._trial(family, size, more)
                helped = finer < 0.7 * error or finer <= self.target
                lost = finer > 0.3 and more > effort and cost > 0  # too wrong to tell why
                if helped or lost:
                    effort, error = more, finer
                if not helped and not (lost and finer == math.inf):
                    break
            if error <= self.target:
                return (size, effort) if cost <= _MAY_YET_WIN * self._budget else None
            if cost > self._budget:
                return None
            setbacks += not error < (0.9 if error > 2 * self.target else 1) * before
            before = min(before, error)
            size += 1 if error < 2 * self.target else 2 if error < 10 * self.target else 3
        return None

    def _more(self, family: Settings, size: int, effort: int) -> int:
        """A stride above the effort, or above the least that stability allows."""
        now = self._settings(family, size, effort)
        while effort < _MOST_EFFORT and self._settings(family, size, effort + 1) == now:
            effort += 1
        return min(effort + _STRIDE, _MOST_EFFORT)

    def _descend(self, family: Settings, size: int, effort: int) -> Found:
        """From a point that passes to the least effort, then along the edge of those that do."""

        def passes(size: int, effort: int) -> bool:
            return effort >= 0 and self._trial(family, size, effort)[0] <= self.target

        def cheapest(size: int, effort: int) -> Found:
            effort = _lowest(lambda rung: passes(size, rung), effort)
            cost = self._trial(family, size, effort)[1]
            return Found(cost, self._settings(family, size, effort), family, size, effort)

        ample = effort + _STRIDE // 2
        coarsest = _lowest(lambda rung: passes(rung, ample), size)
        best = cheapest(coarsest, effort if coarsest == size else ample)
        for direction in (1, -1):
            while 0 <= (size := best.size + direction) < len(self.ladder):
                # A finer grid pays only with less effort, and a coarser one may need more.
                effort = best.effort - 1 if direction > 0 else best.effort + _STRIDE
                while self.work and effort >= 0:
                    if self.work(self._settings(family, size, effort)) < best.cost:
                        break
                    effort -= 1
                if not passes(size, effort) or (other := cheapest(size, effort)).cost >= best.cost:
                    break
                best = other
        return best


def _lowest(passes: Callable[[int], bool], rung: int) -> int:
    """From a rung that passes, down in growing strides and back by bisection."""
    stride = 1
    while rung - stride >= 0 and passes(rung - stride):
        rung, stride = rung - stride, 2 * stride
    failed = max(rung - stride, -1)
    while rung - failed > 1:
        middle = (rung + failed) // 2
        failed, rung = (failed, middle) if passes(middle) else (middle, rung)
    return rung
