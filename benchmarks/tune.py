"""Search each contestant's quickest settings for each race, and write them to settings.json.

    python benchmarks/tune.py [RACE ...]

For every family of settings (scheme, stencil order), the search finds the coarsest grid that can
reach the error, then tries that and the next few with ever shorter steps until one does. The
quickest is then tried with each choice of threads and compiler options.
"""

import contextlib
import functools
import itertools
import json
import math
import sys
from collections.abc import Iterator
from typing import Any

import reference
from contestants import second_difference
from harness import Contestant
from problems import PROBLEMS, Problem
from race import DEFAULTS_RACE, RACES, SETTINGS

_GRIDS_TRIED = 3
_LONGEST = 20  # seconds
_STENCILS = [{"order": o, "scheme": s} for o in (8, 12, 16) for s in ("euler", "midpoint")]
_THREADS = [{"threads": 1}, {"threads": 2}]

# The solver, its families, and the variations that leave the answer as it is.
ENTRANTS: dict[str, tuple[str, list[dict[str, Any]], list[dict[str, Any]]]] = {
    "rdsim": ("rdsim", [{"method": "spectral"}, {"method": "spectral", "fixed": True}], _THREADS),
    "rdsim, finite differences": (
        "rdsim",
        [{"method": "fd", "order": o} for o in (8, 12)],
        _THREADS,
    ),
    "exponax": ("exponax", [{"order": 4}, {"order": 3}], [{}]),
    "Devito": ("devito", _STENCILS, _THREADS),
    "pystencils": (
        "pystencils",
        [],  # the same schemes as Devito, whose search therefore serves
        [t | {"vectorize": v} for t in _THREADS for v in (False, True)],
    ),
}


def ladder(
    problem: Problem, solver: str, family: dict[str, Any], cells: int
) -> Iterator[dict[str, Any]]:
    """Settings from the cheapest upwards."""
    settings = {key: value for key, value in family.items() if key != "fixed"} | {"cells": cells}
    if solver == "rdsim" and "fixed" not in family:
        yield from (settings | {"tolerance": float(f"{0.05 * 0.6**i:.2g}")} for i in range(26))
        return
    fewest = 20.0
    if "scheme" in family:
        weights = second_difference(family["order"])
        shortest = -sum(w * (-1) ** m * (2 if m else 1) for m, w in weights.items())
        rate = 2 * shortest * max(problem.diffusion) * (cells / problem.side) ** 2
        fewest = problem.end * (rate + problem.fastest_decay) / 2
    yield from (settings | {"steps": math.ceil(fewest * 1.15**i)} for i in range(60))


def work(settings: dict[str, Any]) -> float:
    """About the operations of an explicit run: enough to pass over settings that cannot win."""
    stages = 1 if settings["scheme"] == "euler" else 2
    return settings["cells"] ** 2 * settings["steps"] * stages * (settings["order"] + 4)


class Search:
    def __init__(self, name: str, target: float, solver: str) -> None:
        self.name, self.problem, self.target, self.solver = name, PROBLEMS[name], target, solver
        self.contestant = Contestant(solver)
        self.best: tuple[float, dict[str, Any]] = (math.inf, {})

    def error(self, settings: dict[str, Any]) -> float:
        self.prepared = settings
        try:
            return reference.error(self.name, self.contestant.prepare(self.problem, settings))
        except RuntimeError:  # it blew up
            return math.inf

    def consider(self, settings: dict[str, Any]) -> None:
        """Time the settings that were last prepared."""
        seconds = min(
            self.contestant.seconds() for _ in range(3 if self.contestant.last < 1 else 1)
        )
        self.best = min(self.best, (seconds, settings), key=lambda entry: entry[0])

    def climb(self, rungs: list[dict[str, Any]]) -> None:
        """Up the ladder in strides, and back to the first rung that passes."""
        failed, rung, before = -1, 0, math.inf
        while rung < len(rungs):
            if "scheme" in self.best[1] and work(rungs[rung]) > 1.25 * work(self.best[1]):
                return
            error = self.error(rungs[rung])
            if error <= self.target:
                break
            limit = min(1.3 * self.best[0], _LONGEST)
            # A first solution may include compiling, so a slow one is timed again.
            ran = error < math.inf
            too_slow = ran and self.contestant.last > limit and self.contestant.seconds() > limit
            if too_slow or (error < 0.1 and 0.9 < error / before < 1.1):
                return
            failed, before = rung, error
            rung += 1 if error < 1.3 * self.target else 2 if error < 3 * self.target else 5
        else:
            return
        while rung - failed > 1:
            middle = (rung + failed) // 2
            failed, rung = (
                (failed, middle) if self.error(rungs[middle]) <= self.target else (middle, rung)
            )
        if self.prepared != rungs[rung]:
            self.error(rungs[rung])
        self.consider(rungs[rung])


@functools.cache
def usable_grids(name: str, target: float, order: int | None) -> list[int]:
    """The first sizes whose own error leaves room, judged by rdsim with very short steps."""
    from contestants import rdsim_solver

    # rdsim's widest stencil has order 12; a wider one lies between that and the spectral method.
    method = {"method": "fd", "order": order} if order and order <= 12 else {"method": "spectral"}

    def is_too_coarse(cells: int) -> bool:
        solve = rdsim_solver.prepare(PROBLEMS[name], cells, tolerance=target / 500, **method)
        return reference.error(name, solve()) > 0.95 * target

    sizes = [n for n in range(32, 305, 8) if order or 210**9 % n == 0]
    first = next(i for i, cells in enumerate(sizes) if not is_too_coarse(cells))
    return sizes[first : first + _GRIDS_TRIED * (2 if order == 16 else 1)]


def tune(name: str, target: float, entrant: str, so_far: dict[str, Any]) -> dict[str, Any]:
    solver, families, variations = ENTRANTS[entrant]
    search = Search(name, target, solver)
    with contextlib.closing(search.contestant):
        # Euler last: where it cannot win, it would take ever more steps to find that out.
        # Order 16 takes long to compile, and pays only for small errors.
        families = [f for f in families if f.get("order") != 16 or target < 1e-4]
        for family in sorted(
            families, key=lambda f: (f.get("scheme") == "euler", -f.get("order", 0))
        ):
            for cells in usable_grids(
                name, target, None if solver == "exponax" else family.get("order")
            ):
                search.climb(list(ladder(search.problem, solver, family, cells)))
        found = search.best[1] if families else so_far["Devito"]["settings"]
        for variation in variations if found else ():
            if search.error(found | variation) <= target:
                search.consider(found | variation)
    print(f"{name} to {target:g}, {entrant}: {search.best}", flush=True)
    return {"solver": solver, "settings": search.best[1]}


if __name__ == "__main__":
    table = json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}
    for race, entrant in itertools.product(sys.argv[1:] or RACES, ENTRANTS):
        if race != DEFAULTS_RACE or entrant == "rdsim":
            table.setdefault(race, {})[entrant] = tune(*RACES[race], entrant, table.get(race, {}))
        SETTINGS.write_text(json.dumps(table, indent=1) + "\n")
