"""CPU time of a diagram in two parameters with a delay or a kernel, over that of a plain one.

Each model is set against the same equations with the delay or the kernel taken out, over the same
ranges, and against the plain `allee` model.
"""

import functools
import time
from pathlib import Path
from typing import Any

import rdsim
from harness import interleaved

_ROUNDS = 3
_PLAIN = "allee", {"q": (0.2, 0.6), "d2": (0.1, 2)}
# The equations with a place for the term, the term, its plain form, and the ranges.
_MODELS = {
    "delayed mussels": (
        {
            "u": "d*laplacian(u) + u*(1.1*v - 1/(1 + {}))",
            "v": "(laplacian(v) + 0.654*(1 - v) - u*v)/4",
        },
        "delay(u, p)",
        {"p": (0, 15), "d": (0.01, 0.1)},
    ),
    "diffusion with a memory": (
        {
            "u": "0.6*laplacian(u) + u*(1 - u) - 0.3*u*v/(1 + u)",
            "v": "0.8*laplacian(v) - d*div(v*grad({})) - 0.1*v + 0.3*u*v/(1 + u)",
        },
        "delay(u, p)",
        {"p": (0, 12), "d": (2, 6)},
    ),
    "prey that compete at a distance": (
        {
            "u": "0.02*laplacian(u) + u*(1 - {}) - u*v/(0.3 + u)",
            "v": "laplacian(v) + v*(u/(0.3 + u) - d)",
        },
        "near(u)",
        {"p": (0.2, 4), "d": (0.3, 0.7)},
    ),
}


def _scenario(equations: dict[str, str], term: str) -> dict[str, Any]:
    return {
        "species": {name: {"equation": text.format(term)} for name, text in equations.items()},
        "parameters": {"p": 1, "d": 0.5},
        "domain": {"size": ["2*pi"]},
    } | ({"kernels": {"near": "r < p"}} if "near" in term else {})


def _seconds(source: Any, vary: dict[str, Any], modes: int | None = None) -> float:
    start = time.process_time()
    rdsim.bifurcate(source, vary, modes=modes)
    return time.process_time() - start


def run(folder: Path) -> dict[str, Any]:
    timers = {"allee": functools.partial(_seconds, *_PLAIN)}
    for name, (equations, term, vary) in _MODELS.items():
        timers[name] = functools.partial(_seconds, _scenario(equations, term), vary)
        timers[f"{name}, 6 modes"] = functools.partial(timers[name], modes=6)
        timers[f"{name}, plain"] = functools.partial(_seconds, _scenario(equations, "u"), vary)
    timers["allee"]()  # imports
    results: dict[str, Any] = interleaved(timers, _ROUNDS)
    seconds = {name: entry["median"] for name, entry in results.items()}
    for model in _MODELS:
        for name in (model, f"{model}, 6 modes"):
            own, allee = (seconds[name] / seconds[peer] for peer in (f"{model}, plain", "allee"))
            results[name] |= {"over_own_plain": own, "over_allee": allee}
            ratios = f"{own:.1f} times its plain form, {allee:.1f} times allee"
            print(f"{name}: {seconds[name]:.2f} s, {ratios}")
    return results
