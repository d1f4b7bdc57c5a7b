"""Steps with noise against plain Euler steps, and a run with noise against py-pde's."""

import contextlib
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import rdsim
from harness import THREADS, interleaved, spread

_CELLS, _SPACING, _DT, _SIGMA = 256, 0.25, 0.01, 0.01
_STEPS, _RACE_STEPS, _ROUNDS = 512, 1000, 5
_ALLOWED = 0.05  # by which the two programs' fluctuations may differ
# Kinetics, diffusivity and stable state of each species.
_MODELS = {
    "logistic": {"u": ("u*(1 - u)", 1.0, 1.0)},
    "predator and prey": {
        "u": ("u*(1 - u/2) - u*v/(1 + u)", 0.1, 1.0),
        "v": ("v*(u/(1 + u) - 1/2)", 1.0, 1.0),
    },
}
# The scheme, the noise's factor and its length.
_STEPPING = {
    "plain Euler": ("euler", None, None),
    "additive": ("maruyama", "{sigma}", None),
    "multiplicative": ("maruyama", "{sigma}*{u}", None),
    "demographic": ("maruyama", "{sigma}*sqrt({u})", None),
    "correlated": ("maruyama", "{sigma}*{u}", 1.0),
    "additive, heun": ("heun", "{sigma}", None),
}


def _scenario(model: str, kind: str, steps: int) -> dict[str, Any]:
    scheme, factor, length = _STEPPING[kind]
    species = {
        name: {"reaction": reaction, "diffusion": diffusivity, "initial": level}
        | ({"noise": factor.format(sigma=_SIGMA, u=name)} if factor else {})
        | ({"noise_length": length} if length else {})
        for name, (reaction, diffusivity, level) in _MODELS[model].items()
    }
    return {
        "species": species,
        "domain": {"size": [_CELLS * _SPACING] * 2, "cells": [_CELLS] * 2},
        "time": {"end": steps * _DT, "frames": 1},
        "solver": {"scheme": scheme, "dt": _DT, "threads": THREADS},
    }


def _timed(work: Callable[[], object]) -> Callable[[], float]:
    def seconds() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    seconds()  # it may compile
    return seconds


def _steps(model: str) -> dict[str, Any]:
    with contextlib.ExitStack() as stack:
        timers = {}
        for kind in _STEPPING:
            held = stack.enter_context(rdsim.Simulation(_scenario(model, kind, _STEPS)))
            timers[kind] = _timed(lambda held=held: held.advance_to(held.time + _STEPS * _DT))
        times = interleaved(timers, _ROUNDS)
    for kind, entry in times.items():
        entry["ratio"] = entry["median"] / times["plain Euler"]["median"]
        print(f"  {model:18} {kind:15} {spread(entry):36} x{entry['ratio']:.2f}")
    return times


def _py_pde(model: str, threaded: bool) -> Callable[[], np.ndarray]:
    """Its compiled Euler-Maruyama loop, without the set-up that ``solve`` would repeat."""
    import pde

    pde.config["backend.numba.multithreading"] = "always" if threaded else "never"
    pde.config["backend.numba.multithreading_threshold"] = 1
    grid, species = pde.CartesianGrid([[0, _CELLS * _SPACING]] * 2, _CELLS), _MODELS[model]
    state = pde.FieldCollection([pde.ScalarField(grid, level) for *_, level in species.values()])
    start = state.data.copy()
    rates = {name: f"{f} + {d}*laplace({name})" for name, (f, d, _) in species.items()}
    equation = pde.PDE(rates, noise=[_SIGMA**2] * len(rates))
    solver = pde.solvers.EulerSolver(equation, backend="numba", adaptive=False)
    stepper = solver.make_stepper(state, _DT)

    def solve() -> np.ndarray:
        state.data[:] = start
        stepper(state, 0, _RACE_STEPS * _DT)
        return state.data

    return solve


def _race(model: str) -> dict[str, Any]:
    """rdsim's time is that of the whole of ``simulate``, with its measurements and error."""
    scenario = _scenario(model, "additive", _RACE_STEPS)

    def ours() -> np.ndarray:
        return rdsim.simulate(scenario).fields.to_dataarray().values[:, -1]

    solvers = {
        "rdsim": ours,
        "py-pde": _py_pde(model, False),
        "py-pde, threads": _py_pde(model, True),
    }
    # The short waves are the many, so their power has little sampling error.
    sizes = {name: np.diff(solve()).std(axis=(1, 2)) for name, solve in solvers.items()}
    for name, size in sizes.items():
        if not np.allclose(size, sizes["rdsim"], rtol=_ALLOWED, atol=0):
            raise rdsim.RdsimError(f"{name} fluctuates by {size}, and rdsim by {sizes['rdsim']}.")
    times = interleaved({name: _timed(solve) for name, solve in solvers.items()}, 3)
    for name, entry in times.items():
        entry["ratio"] = entry["median"] / times["rdsim"]["median"]
        print(f"  {model:18} {name:15} {spread(entry):36} x{entry['ratio']:.1f}")
    return times


def run(_folder: Path) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these steps are the same for all, not the best
        steps = {model: _steps(model) for model in _MODELS}
        return {"steps": steps, "race": _race("predator and prey")}
