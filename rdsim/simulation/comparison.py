"""How far two runs of a problem are apart, and how well a grid resolves a field."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.subcell import subcell_errors
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.transfer import interpolated, rms, variation
from rdsim.simulation.trials import Solution, State

UNLIKE = 0.05  # two runs so far apart show different things
_FLAT = {8: 1e-6, 4: 1e-4}  # of a field's size, by the bytes in a number
_FADED = 1e-5  # the least scale of an error, as a part of the species' greatest size in the run
_GONE = 1e-3  # the same, once the species has died out
_JUMP = 3  # times the differences two cells to either side
_UNDERSHOOT = 0.1  # of the accuracy, times a population's greatest value
_SHORTEST_WAVES = 0.75  # of the greatest wavenumber that is kept along an axis
_CELLS_TRANSFORMED = 2**17  # at most, along each axis of a field; further lines are passed over
_REACH = 1 / 64  # of an axis: two patterns that differ still cross each other here and there
_LEAST_SHARE = 0.2  # of the habitat, for a part to be worth an estimate of its own


@dataclass(frozen=True, eq=False)
class Region:
    """Some ``cells`` of one grid, which make up this ``share`` of the habitat."""

    cells: NDArray[np.bool_]
    share: float

    def on(self, shape: tuple[int, ...]) -> NDArray[np.bool_]:
        pairs = zip(self.cells.shape, shape, strict=True)
        return self.cells[np.ix_(*((2 * np.arange(m) + 1) * n // (2 * m) for n, m in pairs))]


def distance(run: Solution, other: Solution, region: Region | None = None) -> float:
    """Return ‖u - v‖/‖u - mean u‖ at the coarser one's centres, the largest over the species."""
    if not (run.is_complete and other.is_complete):
        return math.inf
    worst = 0.0
    for i, fields in enumerate(zip(run.last, other.last, strict=True)):
        gap = difference(run.problem, i, fields, (run.choice, other.choice), region)
        worst = max(worst, gap and gap / scale_of(run, i, other))
    return worst


def scale_of(run: Solution, species: int, other: Solution | None = None) -> float:
    """Return what a species' error is measured against: as a rule, its variation.

    A field that is flat is measured against its size, and one that has faded by its past.
    """
    if ("scale", species) not in run.measures:
        field = run.last[species]
        run.measures["scale", species], run.measures["size", species] = _scale(field), rms(field)
    past = max(run.peaks[species], (other or run).peaks[species])
    least = past * (_GONE if run.measures["size", species] < _GONE * past / 10 else _FADED)
    return float(max(run.measures["scale", species], least, 1e-300))


def roughness(run: Solution) -> float:
    """Return the greatest part of a species' last variation that lies in the shortest waves."""
    if "roughness" not in run.measures:
        scales = [scale_of(run, i) for i in range(len(run.last))]
        run.measures["roughness"] = roughness_of(run.problem, run.choice, run.last, scales)
    return run.measures["roughness"]


def roughness_of(
    problem: Problem, choice: Choice, state: State, scales: Sequence[float] = ()
) -> float:
    """Return the same of any state. A species that keeps its jumps has no say."""
    worst = 0.0
    for i, field in enumerate(state):
        if problem.keeps_jumps[i]:
            continue
        if choice.order == 2 or np.isnan(field).any():
            short = second_differences(field)
        else:
            short = _spectral_tail(field, problem.domain.periodic, problem.dealiases(choice))
        worst = max(worst, short / (scales[i] if scales else _scale(field) or 1.0))
    return worst


def second_differences(field: NDArray[Any]) -> float:
    """Return their r.m.s., scaled so that the shortest wave gives its own."""
    return math.hypot(*(rms(np.diff(field, 2, axis)) / 4 for axis in range(field.ndim)))


def hidden_error(run: Solution) -> float:
    """Return the error from what varies within the cells, which no other grid need show."""
    if "hidden" not in run.measures:
        problem, span, times = run.problem, run.span, sorted(run.checkpoints)[1::2]
        sampler = problem.sampler(run.choice.cells, run.choice.sampling)
        first = (span.state or problem.initial_state)(run.choice)
        states = [first, *(np.asarray(run.checkpoints[t]()) for t in times), np.asarray(run.last)]
        errors = subcell_errors(sampler, [span.start, *times, run.time], states)
        run.measures["hidden"] = max(e and e / scale_of(run, i) for i, e in enumerate(errors))
    return run.measures["hidden"]


def agree_throughout(run: Solution, coarse: Solution) -> bool:
    """The last frame can be right while a pulse went missing, or ripples went below zero."""
    problem, choices = run.problem, (run.choice, coarse.choice)
    times = [time for time in coarse.checkpoints if time in run.checkpoints]
    # A last frame that is flat is measured against its size, which would hide any passing wave.
    gaps, scales = (
        np.zeros(len(run.last)),
        np.maximum(list(map(variation, run.last)), _FADED * run.peaks),
    )
    for time in times:
        for i, fields in enumerate(
            zip(run.checkpoints[time](), coarse.checkpoints[time](), strict=True)
        ):
            gaps[i] = max(gaps[i], difference(problem, i, fields, choices))
            scales[i] = max(scales[i], variation(fields[1]))
    # Where every frame is level, the steps' error is all that tells the two apart.
    allowed = np.maximum(
        UNLIKE * scales, (scales <= _FADED * run.peaks) * problem.accuracy * run.peaks
    )
    return bool((gaps <= allowed).all()) and not has_ripples(run, lambda: coarse)


def has_ripples(run: Solution, coarse: Callable[[], Solution]) -> bool:
    """Say whether a population went below zero, and twice as far on a coarser grid."""
    return any(
        -low > _UNDERSHOOT * run.problem.accuracy * run.highs[i]
        and (coarse().failure or low > coarse().lows[i] / 2)
        for i, (species, low) in enumerate(zip(run.problem.scenario.species, run.lows, strict=True))
        if not species.signed
    )


def undisturbed_part(run: Solution, other: Solution, allowed: float) -> Region | None:
    """Return the largest region, of the quietest cells, in which two runs are so near."""
    pairs = enumerate(zip(run.last, other.last, strict=True))
    gaps = np.max([np.abs(a - b) / scale_of(run, i, other) for i, (a, b) in pairs], axis=0)
    inside, nearby = ~np.isnan(gaps), np.nan_to_num(gaps)
    for axis, count in enumerate(gaps.shape):
        reach, width = int(_REACH * count) + 1, 0
        while width < reach:  # the greatest within so many cells, by doubling the window
            step = min(2 * width + 1, reach - width)
            places = (np.clip(np.arange(count) + shift, 0, count - 1) for shift in (step, -step))
            nearby = np.max([nearby, *(nearby.take(place, axis) for place in places)], axis=0)
            width += step
    ranks = np.argsort(nearby[inside], kind="stable")
    means = np.cumsum(gaps[inside][ranks] ** 2) / np.arange(1, len(ranks) + 1)
    too_far = np.flatnonzero(means > allowed**2)
    cells = inside & (nearby < (nearby[inside][ranks[too_far[0]]] if too_far.size else np.inf))
    share = cells.sum() / inside.sum()
    return Region(cells, float(share)) if share >= _LEAST_SHARE else None


def difference(
    problem: Problem,
    species: int,
    fields: tuple[NDArray[Any], NDArray[Any]],
    choices: tuple[Choice, Choice],
    region: Region | None = None,
) -> float:
    """Return the r.m.s. difference of a species' fields on two grids, at the coarser's centres."""
    pairs = sorted(zip(fields, choices, strict=True), key=lambda pair: pair[0].size)
    (coarse, of_coarse), (fine, of_fine) = pairs
    if problem.domain.mask is not None:  # a centre beyond the shore has no true value
        coarse = np.where(problem.centre_inside(of_coarse.cells), coarse, np.nan)
        fine = np.where(problem.centre_inside(of_fine.cells), fine, np.nan)
    sampler = problem.sampler(of_fine.cells, of_fine.sampling).of_species(species)
    if (sampler.cuts_cells or sampler.diffusivity) and fine.shape != coarse.shape:
        fine = np.where(sampler.beside_barrier, np.nan, fine)  # nothing is interpolated across it
    is_smooth = problem.is_smooth(of_fine)
    if problem.keeps_jumps[species] and fine.shape != coarse.shape:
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


def _scale(field: NDArray[Any]) -> float:
    size, spread = rms(field), variation(field)
    return spread if spread > _FLAT[field.itemsize] * size else size


def _spectral_tail(field: NDArray[Any], periodic: Sequence[bool], dealiased: bool) -> float:
    """Return the r.m.s. of a field's shortest waves. Walls reflect it."""
    parts, lowest = [], _SHORTEST_WAVES * (2 / 3 if dealiased else 1)
    for axis, wraps in enumerate(periodic):
        if field.shape[-1 - axis] > 1:
            lines = np.atleast_2d(np.moveaxis(field, -1 - axis, -1))
            lines = lines[:: 1 + field.size // _CELLS_TRANSFORMED]
            lines = lines if wraps else np.concatenate([lines, lines[..., ::-1]], axis=-1)
            modes = np.fft.rfft(lines.astype(float, copy=False), norm="forward")
            short = np.abs(modes[..., math.ceil(lowest * lines.shape[-1] / 2) :])
            parts.append(rms(short) * math.sqrt(2 * short.shape[-1]))
    return math.hypot(*parts)
