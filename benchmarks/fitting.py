"""Fit Fisher's equation to a scratch assay, with profile intervals: rdsim against two peers.

    python benchmarks/fitting.py [scratch-assay.csv]

The table, which RDSIM_SCRATCH_ASSAY may also name, is that of Jin and others (2016), with the
columns seeded, t_h, x_um and mean. Without it, synthetic data of the same design are used.

Each contestant finds D, r and K from the same four starts, and the six ends of their 95% intervals.
The peers use second-order differences on nodes that include the data's places, with the cheapest
of a ladder of settings that is accurate enough. Finding that is not timed, whereas rdsim's time
includes reading the table, checking its grid, testing the residuals and making its draws. All times
are of a warm process; those of the first call, which compiles, are given beside them.
"""

import functools
import importlib.util
import itertools
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from scipy import integrate, optimize

import rdsim
from harness import interleaved, spread
from rdsim.studies.fitting.unknowns import Unknowns

_X, _TIMES = np.linspace(25, 1875, 38), np.array([12.0, 24.0, 36.0, 48.0])
_GUESS, _BOUNDS = {"D": 500, "r": 0.05, "K": 0.0017}, {"D": (100, 5000), "r": None, "K": None}
_STARTS, _ROUNDS, _Z = 4, 5, 1.959964
_NODES_PER_GAP = (2, 3, 4, 6, 8, 12, 16)
_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_STEPS = (1e-3, 1e-5)  # of SciPy's differences
# A looser accuracy than rdsim's. diffrax is timed at this alone, since its explicit steps take
# minutes on the grid that equal accuracy needs.
_ROUGH = 3e-3

# From a start in logarithms, and the index of one that is held, to the optimum and its RSS.
Solver = Callable[[np.ndarray, int | None], tuple[np.ndarray, float]]


def _initial(first: np.ndarray, per_gap: int) -> tuple[np.ndarray, float]:
    nodes = np.linspace(_X[0], _X[-1], 37 * per_gap + 1)
    return np.interp(nodes, _X, first), nodes[1] - nodes[0]


def _banded(first: np.ndarray, per_gap: int, rtol: float, logs: np.ndarray) -> np.ndarray:
    (u0, h), (D, r, K) = _initial(first, per_gap), np.exp(logs)

    def rates(t: float, u: np.ndarray) -> np.ndarray:
        padded = np.concatenate([u[1:2], u, u[-2:-1]])
        return D / h**2 * (padded[2:] + padded[:-2] - 2 * u) + r * u * (1 - u / K)

    options = {"t_eval": _TIMES, "rtol": rtol, "atol": 1e-4 * rtol, "lband": 1, "uband": 1}
    return integrate.solve_ivp(rates, (0, 48), u0, "LSODA", **options).y[::per_gap].T


def _scipy(data: np.ndarray, per_gap: int, rtol: float, step: float) -> Solver:
    def solve(start: np.ndarray, held: int | None) -> tuple[np.ndarray, float]:
        free, logs = np.arange(3) != held, start.copy()

        def residuals(part: np.ndarray) -> np.ndarray:
            logs[free] = start[free] + part - 1  # near 1, so that diff_step is the step itself
            return 1e3 * (_banded(data[0], per_gap, rtol, logs) - data[1:]).ravel()

        options = {"ftol": max(rtol / 10, 1e-8), "xtol": 1e-5, "diff_step": step}
        found = optimize.least_squares(residuals, np.ones(free.sum()), **options)
        logs[free] = start[free] + found.x - 1
        return logs, 2 * found.cost

    return solve


@functools.cache
def _compiled(per_gap: int) -> Any:
    import diffrax
    import jax
    import jax.numpy as jnp
    import optimistix

    jax.config.update("jax_enable_x64", True)

    def rates(t: Any, u: Any, arguments: Any) -> Any:
        D, r, K, h = arguments
        padded = jnp.concatenate([u[1:2], u, u[-2:-1]])
        return D / h**2 * (padded[2:] + padded[:-2] - 2 * u) + r * u * (1 - u / K)

    def residuals(part: Any, arguments: Any) -> Any:
        start, free, u0, h, observed, rtol = arguments
        found = diffrax.diffeqsolve(
            *(diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, 48.0, None, u0),
            args=(*jnp.exp(start.at[free].set(part)), h),
            saveat=diffrax.SaveAt(ts=_TIMES),
            stepsize_controller=diffrax.PIDController(rtol, 1e-4 * rtol, pcoeff=0.3, icoeff=0.4),
            adjoint=diffrax.ForwardMode(),
            max_steps=10**5,
            throw=False,
        )
        return 1e3 * (found.ys[:, ::per_gap] - observed).ravel()

    @jax.jit
    def solve(*arguments: Any) -> Any:
        start, free = arguments[:2]
        method = optimistix.LevenbergMarquardt(rtol=1e-3, atol=1e-4)
        found = optimistix.least_squares(residuals, method, start[free], arguments, throw=False)
        return start.at[free].set(found.value), jnp.sum(residuals(found.value, arguments) ** 2)

    return solve


def _diffrax(data: np.ndarray, per_gap: int, rtol: float) -> Solver:
    def solve(start: np.ndarray, held: int | None) -> tuple[np.ndarray, float]:
        free = np.flatnonzero(np.arange(3) != held)
        logs, rss = _compiled(per_gap)(start, free, *_initial(data[0], per_gap), data[1:], rtol)
        return np.array(logs), float(rss)

    return solve


def _with_profiles(solve: Solver, starts: list[np.ndarray]) -> np.ndarray:
    """Return each parameter's estimate and ends, which the secant method finds to 0.01 in z."""
    best, least = min((solve(start, None) for start in starts), key=lambda end: end[1])
    found = np.repeat(best[:, None], 3, axis=1)
    for held, column, sign in ((i, *side) for i in range(3) for side in ((1, -1), (2, 1))):
        before, distance, direction = (0.0, 0.0), 0.1, np.eye(3)[held] * sign
        for _ in range(8):
            logs, rss = solve(best + distance * direction, held)
            z = np.sqrt(_X.size * _TIMES.size * max(np.log(rss / least), 1e-12))
            slope, direction = (z - before[1]) / (distance - before[0]), (logs - best) / distance
            before, distance = (
                (distance, z),
                distance + np.clip((_Z - z) / slope, -distance / 2, 0.3),
            )
            if abs(z - _Z) < 0.01:
                break
        found[held, column] += sign * distance
    return np.exp(found)


def _data(path: str | None) -> np.ndarray:
    """Indexed [time, place], with the start first."""
    if path:
        rows = pandas.read_csv(path).query("seeded == 20000")
        return rows.pivot(index="t_h", columns="x_um", values="mean").to_numpy()
    random = np.random.default_rng(0)
    first = (np.abs(_X - 1000) > 380) * random.normal(1.1e-3, 1e-4, len(_X))
    later = _banded(first, 16, 1e-8, np.log([1100, 0.06, 0.00175]))
    return np.vstack([first, later + random.normal(0, 1.3e-4, later.shape)])


def _timer(contestant: Callable[[], Any]) -> Callable[[], float]:
    def seconds() -> float:
        start = time.perf_counter()
        contestant()
        return time.perf_counter() - start

    return seconds


def run(folder: Path, path: str | None = None, rounds: int = _ROUNDS) -> dict[str, Any]:
    path = path or os.environ.get("RDSIM_SCRATCH_ASSAY")
    data, scratch = _data(path), tempfile.TemporaryDirectory()
    table, (times, places) = (
        Path(scratch.name, "u.csv"),
        np.meshgrid([0, *_TIMES], _X, indexing="ij"),
    )
    pandas.DataFrame({"time": times.ravel(), "x": places.ravel(), "u": data.ravel()}).to_csv(table)
    u = {"reaction": "r*u*(1 - u/K)", "diffusion": "D", "initial": {"file": table, "time": 0}}
    model = {"parameters": _GUESS, "species": {"u": u}, "time": {"end": 48}}
    model["domain"] = {"origin": [25], "size": [1850]}
    starts = list(map(Unknowns.of(rdsim.load(model), _BOUNDS).start, range(_STARTS)))

    def ours() -> np.ndarray:
        estimates = rdsim.fit(model, table, _BOUNDS, starts=_STARTS).estimates.values()
        return np.array([[each.value, *each.interval] for each in estimates])

    @functools.cache
    def answer(peer: Any, *settings: Any) -> np.ndarray:
        return _with_profiles(peer(data, *settings), starts)

    # Richardson's extrapolation of the second-order peer is the reference.
    coarse, fine = (answer(_scipy, per_gap, 1e-8, 1e-4) for per_gap in (4, 8))
    exact = (4 * fine - coarse) / 3

    def error(found: np.ndarray) -> float:
        return float(np.abs(found / exact - 1).max())

    results: dict[str, Any] = {"rdsim": {"first": _timer(ours)(), "error": error(ours())}}
    timers, equal = {"rdsim": _timer(ours)}, results["rdsim"]["error"]
    peers = [("SciPy, equal accuracy", _scipy, equal), ("SciPy, to 0.3%", _scipy, _ROUGH)]
    peers += [("diffrax, to 0.3%", _diffrax, _ROUGH)] * bool(importlib.util.find_spec("optimistix"))
    for name, peer, allowed in peers:
        grids = [n for n in _NODES_PER_GAP if error(fine) * (8 / n) ** 2 <= allowed][:2] or [16]
        tolerances = [rtol for rtol in _TOLERANCES if rtol <= allowed] or [1e-7]
        ladder = list(itertools.product(grids, tolerances, *[_STEPS] * (peer is _scipy)))
        first = _timer(functools.partial(answer, peer, *ladder[0]))()
        chosen = next((s for s in ladder if error(answer(peer, *s)) <= allowed), ladder[-1])
        results[name] = {"nodes": 37 * chosen[0] + 1, "rtol": chosen[1], "first": first}
        results[name]["error"] = error(answer(peer, *chosen))
        timers[name] = _timer(functools.partial(_with_profiles, peer(data, *chosen), starts))
    counts = {name: rounds if name == "rdsim" else min(rounds, 3) for name in timers}
    source = f"the table {Path(path).name}" if path else "synthetic data of the assay's design"
    print(f"Three parameters and their profile intervals, from {source}")
    for name, seconds in interleaved(timers, counts).items():
        results[name] |= seconds
        entry = results[name]
        entry["ratio"] = entry["median"] / results["rdsim"]["median"]
        print(
            f"  {name}: {spread(entry)}, {entry['ratio']:.3g} times rdsim's; error "
            f"{entry['error']:.1e}; first call {entry['first']:.3g} s"
            + (f"; {entry['nodes']} nodes, rtol {entry['rtol']:g}" if "nodes" in entry else "")
        )
    scratch.cleanup()
    return {"data": source, "contestants": results}


if __name__ == "__main__":
    run(Path(), *sys.argv[1:2])
