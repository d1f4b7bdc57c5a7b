"""Converged solutions, and the error of an answer against them.

    python benchmarks/reference.py [PROBLEM ...]

compares each with a second solution at another resolution. The round problems and the stiff one
are solved on a line by SciPy, the spiral by finite differences in NumPy, those with a current or
taxis by SciPy's transforms, and the rest by rdsim on a fine grid; that the peers converge to those
is the independent check. All are kept in the folder $RDSIM_REFERENCES, or
outputs/benchmarks/references.
"""

import functools
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.integrate
import scipy.interpolate
import scipy.ndimage

from contestants import etd_solver, second_difference
from problems import PROBLEMS, TUNED_ON, Problem

# Two sets of grids for each problem: of the reference, and of its check. Where the error falls as
# h², a set has several grids to extrapolate from. That includes Garvie's problem, whose start has
# a slope at the walls.
_GRIDS = {
    "allee": ([256], [224]),
    "allee-late": ([320], [256]),
    "gray-scott": ([320], [256]),
    "garvie": ([256, 384], [192, 256]),
    "release": ([1000, 2000, 4000], [750, 1500, 3000]),
    "invasion": ([500, 1000, 2000], [350, 700, 1400]),
    "spiral": ([352], [288]),
    "island": ([200, 400, 800], [150, 300, 600]),
    "stiff": ([5000, 10000, 20000], [4000, 8000, 16000]),
    "allee-3d": ([96], [80]),
    "keller-segel": ([256], [224]),
    "klausmeier": ([128], [96]),
    "wide-release": ([3000, 6000, 12000], [2400, 4800, 9600]),
    "patchy-land": ([1200, 2400], [900, 1800]),
    "scroll": ([130], [110]),
    "spiral-onset": ([1080], [972]),
    "stiff-disc": ([400], [320]),
}
for _name, _small in TUNED_ON.items():
    if _small not in _GRIDS:
        _scale = PROBLEMS[_small].scale
        _GRIDS[_small] = tuple([round(n * _scale) for n in grids] for grids in _GRIDS[_name])
_ROUND = ("release", "invasion", "island", "wide-release")
_LARGE_TOLERANCE = 1e-6
_TOLERANCE = 1e-8
# The left half of the stiff problem settles on a state that is Turing unstable, and by t = 0.14
# round-off has grown into stripes there. Changing the start by 1e-15 changes the end by a third
# or more over the whole line, by 1e-2 beyond x = 3, and by 1e-6 beyond this point. So only the last
# stripe and the ground to its right have an answer that float64 can find.
STIFF_DETERMINED_FROM = 4.5


def error(name: str, field: np.ndarray) -> float:
    """‖u - u_ref‖ / ‖u_ref - mean‖ over the centres of the cells of ``field``, indexed [z, y, x].

    NaN marks a cell outside the island. Anywhere else it is a failed run, of infinite error.
    """
    return _distance(name, field, converged(name, field.shape))


def converged(name: str, shape: tuple[int, ...], check: bool = False) -> np.ndarray:
    """The first species at the end, at the centres of a grid; NaN where none is counted."""
    if name == "wide-allee":  # the narrow square and its mirror images
        return _by_modes(PROBLEMS["allee"], _stored("allee", _GRIDS["allee"][check][0]), shape, 8)
    grids = _GRIDS[name][check]
    # Richardson: the value at h = 0 of the polynomial in h² through the solutions.
    weights = [np.prod([n**2 / (n**2 - m**2) for m in grids if m != n]) for n in grids]
    field = sum(w * _solution(name, n)(shape) for w, n in zip(weights, grids, strict=True))
    if name == "stiff":
        field[PROBLEMS[name].centres(*shape) < STIFF_DETERMINED_FROM] = np.nan
    return field


def _distance(name: str, field: np.ndarray, exact: np.ndarray) -> float:
    counted = ~np.isnan(exact)
    if PROBLEMS[name].has_shore and not np.isnan(field).all():
        counted &= ~np.isnan(field)
    field, exact = field[counted], exact[counted]
    with np.errstate(all="ignore"):
        result = np.linalg.norm(field - exact) / np.linalg.norm(exact - exact.mean())
    return float(np.nan_to_num(result, nan=np.inf, posinf=np.inf))


@functools.cache
def _solution(name: str, cells: int) -> Callable[[tuple[int, ...]], np.ndarray]:
    """The solution on one grid, as a function that interpolates it to another."""
    problem = PROBLEMS[name]
    by = _by_spline if _is_on_a_line(problem) else _on_land if problem.ground else _by_modes
    return functools.partial(by, problem, _stored(name, cells))


def _is_on_a_line(problem: Problem) -> bool:
    return problem.scenario in _ROUND or problem.dimensions == 1


def _stored(name: str, cells: int) -> np.ndarray:
    problem = PROBLEMS[name]
    default = Path(__file__).parents[1] / "outputs" / "benchmarks" / "references"
    path = Path(os.environ.get("RDSIM_REFERENCES", default)) / f"{name}-{cells}.npy"
    if not path.exists():
        solve = _solve_spiral if name == "spiral" else _solve_spectrally
        solve = _solve_with_movement if problem.has_movement else solve
        solve = _solve_by_differences if problem.scale else solve
        field = (_solve_on_a_line if _is_on_a_line(problem) else solve)(problem, cells)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, field)
        partial.replace(path)
    return np.load(path)


def _solve_spectrally(problem: Problem, cells: int) -> np.ndarray:
    import rdsim

    settings = {"domain.cells": cells, "solver.method": "spectral", "solver.tolerance": _TOLERANCE}
    return rdsim.simulate(rdsim.load(problem.scenario_file, **settings)).fields["u"].values[-1]


def _solve_by_differences(problem: Problem, cells: int) -> np.ndarray:
    """Transforms would put round-off ahead of a front. Beside a shore the order is two."""
    import rdsim

    settings = {"domain.cells": problem.shape(cells)[::-1], "time.frames": 1}
    settings |= {"solver.order": 2 if problem.ground else 12, "solver.tolerance": _LARGE_TOLERANCE}
    run = rdsim.simulate(rdsim.load(problem.scenario_file, **problem.scenario_changes | settings))
    return run.fields["u"].values[-1]


def _solve_with_movement(problem: Problem, cells: int) -> np.ndarray:
    """The steps shorten with the cells, so that the check tells of both."""
    steps = cells * (48 if problem.current else 8)
    return etd_solver.prepare(problem, cells, steps)()


def _solve_spiral(problem: Problem, cells: int) -> np.ndarray:
    """RK4 and differences of order 16, in w = 1 - u.

    The top right corner rests at u = 1, which turns unstable as v rises, and when it falls depends
    on a tail of w below 1e-16. Spectral runs lose that tail and are 3e-3 off, even where two
    resolutions agree with each other. Differences in u itself are 2e-6 off.
    """
    steps, side = cells**2 // 25, second_difference(16)
    weights = np.array([side[abs(m)] for m in range(-8, 9)]) * (cells / problem.side) ** 2
    dt, state = problem.end / steps, problem.initial(cells)
    state[0] = 1 / (1 + np.exp(4 * (problem.centres(cells)[:, None] - 20)))

    def rates(state: np.ndarray) -> np.ndarray:
        w, v = state
        diffusion = sum(scipy.ndimage.correlate1d(w, weights, axis) for axis in (0, 1))
        return np.array([diffusion - 50 * w * (1 - w) * (1 - w - (v + 0.02) / 0.75), 1 - w - v])

    for _ in range(steps):
        k1 = rates(state)
        k2 = rates(state + dt / 2 * k1)
        k3 = rates(state + dt / 2 * k2)
        state += dt / 6 * (k1 + 2 * (k2 + k3) + rates(state + dt * k3))
    return 1 - state[0]


def _solve_on_a_line(problem: Problem, cells: int) -> np.ndarray:
    """Finite volumes and LSODA. A round problem is solved in r, out to the nearest wall."""
    is_round, species = problem.dimensions == 2, len(problem.diffusion)
    middle = problem.side / 2
    faces, h = np.linspace(0, middle if is_round else problem.side, cells + 1, retstep=True)
    centres = faces[:-1] + h / 2
    areas, volumes = (faces, centres * h) if is_round else (np.ones(cells + 1), np.full(cells, h))
    conductances = np.outer(areas, problem.diffusion) / h
    x, y = problem.centre or (middle, middle)
    start = problem.start(x + centres, y) if is_round else problem.start(centres)

    def rates(flat: np.ndarray, _: float) -> np.ndarray:
        state = flat.reshape(cells, species)
        beyond = -state[-1:] if problem.island else state[-1:]
        fluxes = conductances * np.diff(state, axis=0, prepend=state[:1], append=beyond)
        reactions = np.stack(problem.reactions(*state.T), axis=1)
        return (reactions + np.diff(fluxes, axis=0) / volumes[:, None]).ravel()

    states = scipy.integrate.odeint(
        rates,
        np.stack([part + np.zeros(cells) for part in start], axis=1).ravel(),
        [0, problem.end],
        ml=species,
        mu=species,
        rtol=1e-11,
        atol=1e-22 if is_round else 1e-11,  # a pulled front is led by its faintest tail
        mxstep=10**6,
    )
    return states[-1, ::species]


def _by_spline(problem: Problem, profile: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    is_round = problem.dimensions == 2
    length = problem.side / 2 if is_round else problem.side
    centres = (np.arange(len(profile)) + 0.5) * length / len(profile)
    spline = scipy.interpolate.make_interp_spline(centres, profile, k=7)
    points = problem.radii(shape) if is_round else problem.centres(*shape)
    return np.where(
        points < length, spline(np.minimum(points, length)), np.nan if problem.island else 0
    )


def _on_land(problem: Problem, field: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Cubic splines, with the sea filled from the nearest land. No flux crosses the shore."""
    nearest = scipy.ndimage.distance_transform_edt(np.isnan(field), None, False, True)
    zoom = np.divide(shape, field.shape)
    found = scipy.ndimage.zoom(field[tuple(nearest)], zoom, mode="reflect", grid_mode=True)
    return np.where(problem.ground(*problem.coordinates(shape))[0] < 0, found, np.nan)


def _by_modes(
    problem: Problem, field: np.ndarray, shape: tuple[int, ...], widths: int = 1
) -> np.ndarray:
    """Sum the Fourier or cosine series along one axis after another, over so many boxes."""
    for cells in shape:
        n, x = len(field), widths * (np.arange(cells) + 0.5) / cells
        if problem.periodic:
            modes = scipy.fft.fft(field, axis=0, norm="forward")
            waves = np.exp(2j * np.pi * np.outer(scipy.fft.fftfreq(n, 1 / n), x - 0.5 / n))
        else:
            modes = scipy.fft.dct(field, axis=0, norm="forward")
            waves = np.cos(np.pi * np.outer(np.arange(n), x)) * np.c_[[1] + [2] * (n - 1)]
        field = np.tensordot(modes, waves, (0, 0)).real
    return field


def main(names: Sequence[str]) -> None:
    for name in names or PROBLEMS:
        problem = PROBLEMS[name]
        shape = problem.shape({1: 7000, 2: 1080, 3: 100}[problem.dimensions])
        field = converged(name, shape)
        gap = _distance(name, converged(name, shape, check=True), field)
        total = np.nansum(field) * (problem.side / shape[-1]) ** problem.dimensions
        print(
            f"{name:20}second resolution differs by {gap:.1e}; total {total:.7g}, "
            f"mean {np.nanmean(field):.6f}, deviation {np.nanstd(field):.6f}, "
            f"greatest {np.nanmax(field):.6f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
