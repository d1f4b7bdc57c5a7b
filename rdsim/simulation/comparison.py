"""How far two runs of a problem are apart."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.tails import tail
from rdsim.simulation.transfer import interpolated, rms, variation
from rdsim.simulation.trials import Trial

UNLIKE = 0.05  # two runs so far apart show different things

_FLAT = {8: 1e-6, 4: 1e-4}  # of a field's size, by the bytes in a number
# The least scale, as a part of its greatest size in the run; and that once it has died out.
_FADED, _GONE = 1e-5, 1e-3
_JUMP = 3  # times the differences two cells to either side
_UNDERSHOOT = 0.1  # of the accuracy, times a population's greatest value

Fields = Callable[[int], NDArray[Any]]  # a species' field, by its index


@dataclass(frozen=True)
class Result:
    """The end of a run or a trial. ``peaks`` are each species' greatest r.m.s. size on the way."""

    choice: Choice
    end: float
    field: Fields
    dt: float
    steps: int
    peaks: list[float]

    @classmethod
    def remembering(
        cls, choice: Choice, end: float, field: Fields, memory: dict[str, Any]
    ) -> "Result":
        return cls(choice, end, field, memory["dt"], memory["steps"], memory["peaks"])

    @classmethod
    def of(cls, trial: Trial) -> "Result":
        assert trial.last is not None
        state, memory = trial.last.state, trial.last.memory
        return cls.remembering(trial.choice, trial.course.end, state.__getitem__, memory)


@dataclass(frozen=True, eq=False)
class Region:
    """Some ``cells`` of one grid, which make up this ``share`` of the habitat."""

    cells: NDArray[np.bool_]
    share: float

    def on(self, shape: tuple[int, ...]) -> NDArray[np.bool_]:
        pairs = zip(self.cells.shape, shape, strict=True)
        return self.cells[np.ix_(*((2 * np.arange(m) + 1) * n // (2 * m) for n, m in pairs))]


def distance(
    problem: Problem, result: Result, trial: Trial | None, region: Region | None = None
) -> float:
    """‖u - v‖/‖u - mean u‖ at the coarser one's centres, and the largest over the species."""
    if trial is None or not trial.is_complete or trial.last is None:
        return math.inf
    worst = 0.0
    for i, other in enumerate(trial.last.state):
        fields = (result.field(i), result.choice), (other, trial.choice)
        gap = _difference(problem, i, *fields, region=region)
        worst = max(worst, gap and gap / scale_of(result, trial, i))
    return worst


def scale_of(result: Result, trial: Trial, species: int) -> float:
    """A field that is flat is measured against its size, and one that has faded by its past."""
    field = result.field(species)
    past = max(result.peaks[species] if result.peaks else 0.0, trial.start_sizes[species])
    least = past * (_GONE if rms(field) < _GONE * past / 10 else _FADED)
    return max(_scale(field), least, 1e-300)


def last_tail(problem: Problem, result: Result, trial: Trial) -> float:
    """The greatest share of a species' variation that lies in the shortest waves."""
    periodic, dealiased = problem.domain.periodic, problem.dealiases(result.choice)
    tails = (
        tail(result.field(i), periodic, dealiased) / scale_of(result, trial, i)
        for i in range(len(trial.start_sizes))
    )
    return max(tails)


def first_tail(problem: Problem, state: NDArray[Any], choice: Choice) -> float:
    periodic, dealiased = problem.domain.periodic, problem.dealiases(choice)
    return max(tail(field, periodic, dealiased) / (_scale(field) or 1.0) for field in state)


def frames_agree(problem: Problem, trial: Trial, below: Trial) -> bool:
    """The last frame can be right while a pulse went missing, or ripples went below zero."""
    assert trial.last is not None
    shared = [(s, below.compared[k]) for k, s in trial.compared.items() if k in below.compared]
    for i, species in enumerate(problem.scenario.species):
        scale = max(_scale(state[i]) for state in (trial.last.state, *(a for a, _ in shared)))
        allowed = UNLIKE * max(scale, _FADED * trial.start_sizes[i])
        for a, b in shared:
            if _difference(problem, i, (a[i], trial.choice), (b[i], below.choice)) > allowed:
                return False
        is_ripple = not species.signed and trial.lows[i] > below.lows[i] / 2
        if is_ripple and -trial.lows[i] > _UNDERSHOOT * problem.accuracy * trial.highs[i]:
            return False
    return True


def _scale(field: NDArray[Any]) -> float:
    size, spread = rms(field), variation(field)
    return spread if spread > _FLAT[field.itemsize] * size else size


def _difference(
    problem: Problem,
    species: int,
    *fields: tuple[NDArray[Any], Choice],
    region: Region | None = None,
) -> float:
    (coarse, of_coarse), (fine, of_fine) = sorted(fields, key=lambda f: f[0].size)
    if problem.domain.mask is not None:  # a centre beyond the shore has no true value
        coarse = np.where(problem.centre_inside(of_coarse.cells), coarse, np.nan)
        fine = np.where(problem.centre_inside(of_fine.cells), fine, np.nan)
    is_smooth = of_fine.order != 2
    if problem.scenario.kind.keeps_jumps(species) and fine.shape != coarse.shape:
        fine, is_smooth = _without_jumps(fine), False
    grids = problem.grid(of_fine.cells), problem.grid(of_coarse.cells)
    gaps = interpolated(fine, *grids, is_smooth) - coarse
    gaps = gaps if region is None else gaps[region.on(gaps.shape)]
    return math.inf if np.isnan(gaps).all() else rms(gaps)


def _without_jumps(field: NDArray[Any]) -> NDArray[Any]:
    """A cell beside a jump has no one value that a finer grid could agree with."""
    near = np.zeros(field.shape, bool)
    for axis in range(field.ndim):
        steps = np.abs(np.diff(field, axis=axis, append=field.take([-1], axis)))
        jumps = steps > _JUMP * np.maximum(np.roll(steps, 2, axis), np.roll(steps, -2, axis))
        for shift in (-1, 0, 1, 2):
            near |= np.roll(jumps, shift, axis)
    return field if near.mean() > 1 / 2 else np.where(near, np.nan, field)
