"""The large suite: at the defaults on either device, and against plain array code on the GPU."""

import functools
import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

import rdsim
from gpu_checks.plain_arrays import Solver

_SUITE = Path(__file__).parents[1] / "large"
_REPEATED = 10.0  # seconds: a shorter run is made again, so that compiling is left out
_FINER = {2: 2.0, 3: 1.5}  # the reference's cells along an axis over the run's, by dimensions
_TIGHTER = 30  # the run's tolerance over the reference's
_GRIDS = (0.7, 1.0, 1.4, 2.0, 2.8)  # that a peer tries, as multiples of rdsim's
_SAMPLES = 20_000  # cells, over which an error is taken
_DEFAULT_ACCURACY = 1e-3  # a peer need not do better, even if rdsim does


class Race(NamedTuple):
    """A peer's method, and its first step if stability allows. ``small`` is for the emulator."""

    method: str
    dt: float
    small: dict[str, Any]


# Where a front runs into an unstable state, the round-off of a transform would grow ahead of it.
RACES = {
    "wide-allee": Race("etdrk4", 4.0, {"scale": 1 / 40, "time.end": 20}),
    "wide-release": Race("differences", 0.5, {"scale": 0.015, "time.end": 2}),
    "scroll": Race("differences", 0.02, {"scale": 0.15, "time.end": 0.1}),
    "patchy-land": Race("differences", 1.0, {"scale": 0.06, "time.end": 5}),
    "spiral-onset": Race("differences", 0.5, {"scale": 0.04, "time.end": 3}),
    "stiff-disc": Race("differences", 1e-4, {"scale": 0.15, "time.end": 0.005}),
}


def _load(name: str, is_small: bool, **changes: Any) -> rdsim.Scenario:
    return rdsim.load(_SUITE / f"{name}.toml", **(RACES[name].small if is_small else {}) | changes)


def at_defaults(name: str, is_small: bool, device: str) -> dict[str, Any]:
    """Time all that ``simulate`` does: choosing, solving and estimating the error."""
    scenario, times = _load(name, is_small, **{"solver.device": device}), []
    while len(times) < (1 if is_small else 2) and sum(times) < _REPEATED:
        start = time.perf_counter()
        run = rdsim.simulate(scenario)
        times.append(time.perf_counter() - start)
    solver = run.scenario.solver
    keys = ("scheme", "order", "tolerance", "sampling")
    choice = {f"solver.{key}": getattr(solver, key) for key in keys if getattr(solver, key)}
    first = run.fields[scenario.species_names[0]]
    return {
        "seconds": times[-1],
        "first seconds": times[0],
        "choice": choice | {"domain.cells": list(run.scenario.domain.cells)},
        "final mean": float(first[-1].mean()),
    }


def with_choice(name: str, is_small: bool, choice: dict[str, Any], folder: str) -> dict[str, Any]:
    """Time rdsim's steps alone, as a peer's are, and leave a finer solution in the folder."""

    def solve(changes: dict[str, Any]) -> tuple[float, NDArray[Any]]:
        scenario = _load(name, is_small, **choice | changes | {"solver.device": "gpu"})
        with rdsim.Simulation(rdsim.load(scenario, **{"time.frames": 1})) as simulation:
            start = time.perf_counter()
            simulation.advance_to(scenario.time.end)
            seconds = time.perf_counter() - start
            return seconds, simulation.state[scenario.species_names[0]].values

    cells, tolerance = choice["domain.cells"], choice["solver.tolerance"] / _TIGHTER
    finer = [round(n * _FINER[len(cells)]) for n in cells]
    _, reference = solve({"domain.cells": finer, "solver.tolerance": tolerance})
    np.save(Path(folder, name), reference)
    seconds, field = solve({})
    return {"seconds": seconds, "error": _error(field, Path(folder, name)), "reference": finer}


def peer(
    name: str, is_small: bool, library: str, own: dict[str, Any], folder: str, seconds: float
) -> dict[str, Any]:
    """Halve the step while that helps and then refine the grid, until the error is rdsim's.

    ``own`` has rdsim's choice and error. A try that would not end within ``seconds`` is not made.
    """
    if library == "jax" and not is_small:
        import jax

        assert jax.default_backend() == "gpu", "JAX is installed without its support for CUDA"
    race, deadline, tries = RACES[name], time.perf_counter() + seconds, []
    wanted, dt = max(own["error"], _DEFAULT_ACCURACY), race.dt
    for factor in _GRIDS:
        cells = [8 * math.ceil(n * factor / 8) for n in own["choice"]["domain.cells"]]
        solver = Solver(_load(name, is_small, **{"domain.cells": cells}), library, race.method)
        steps, before = math.ceil(solver.end / min(dt, solver.stable_step)), math.inf
        while True:
            forecast = solver.forecast(steps)
            if forecast > (deadline - time.perf_counter() if tries else seconds):
                return {"reached": False, "tries": tries, "seconds of the next try": forecast}
            taken, field = solver.solve(steps)
            error = _error(field, Path(folder, name))
            tries.append({"cells": cells, "steps": steps, "seconds": taken, "error": error})
            if error <= wanted:
                return {"reached": True, "seconds": taken, "tries": tries}
            if math.isfinite(error) and error > 0.7 * before:
                break
            dt, steps, before = solver.end / steps, 2 * steps, error
    return {"reached": False, "tries": tries}


def _error(field: NDArray[Any], reference: Path) -> float:
    """Return ‖u - u_ref‖/‖u_ref - mean‖ over random cells of the field that are in the habitat."""
    spline, inside = _spline(reference)
    cells = np.random.default_rng(0).integers(field.shape, size=(_SAMPLES, field.ndim))
    places = ((cells + 0.5) * np.divide(spline.shape, field.shape) - 0.5).T
    exact = scipy.ndimage.map_coordinates(spline, places, order=5, mode="reflect", prefilter=False)
    counted = scipy.ndimage.map_coordinates(inside, places, order=0, mode="nearest")
    found, exact = field[tuple(cells.T)][counted], exact[counted]
    with np.errstate(all="ignore"):
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact - exact.mean())
    return float(error) if np.isfinite(error) else math.inf


@functools.lru_cache(1)
def _spline(reference: Path) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return its coefficients, and where they count: not within a few cells of a shore."""
    values = np.load(reference.with_suffix(".npy"))
    outside = np.isnan(values)
    if outside.any():
        nearest = scipy.ndimage.distance_transform_edt(outside, None, False, True)
        values, outside = values[tuple(nearest)], scipy.ndimage.maximum_filter(outside, 7)
    return scipy.ndimage.spline_filter(values, 5, mode="reflect"), ~outside
