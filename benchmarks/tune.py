"""Search the quickest settings that reach each row's error, and write them to settings.json.

    python benchmarks/tune.py [rdsim] [stencils] [exponax] [scipy] [py-pde] [dedalus] [ROW ...]

Without a solver all are tuned, and without a row every row. Each trial is logged to stderr.
TUNE_SECONDS (120) limits each search, which starts from the settings stored (for Dedalus, from
exponax's where it has any).
Everything runs on one thread and is ranked by work or processor time; the race picks the threads.
"""

import contextlib
import importlib.util
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import reference
import rows
from contestants import explicit
from harness import Contestant
from problems import LARGE, PROBLEMS, TUNED_ON, Problem
from search import Search, Settings, effort_for, sizes, steps_at, tolerance_at

_CLOSE = 1.15  # a second candidate is kept if it costs at most this times the first
_FLOAT32_DOWN_TO = 1e-4  # the least error for which it is tried
_FOR_STIFF_KINETICS, _STIFF_ABOVE = ("rosenbrock", "imex"), 1e4  # decay times in a run
_SCHEMES_WITH_FIXED_STEPS = 3
_FIRST_CELLS = {1: 2000, 2: 64, 3: 40}
_FIRST_STEPS, _AMPLE_STEPS, _FIRST_TOLERANCE = 24, 72, 12  # rungs: 122, 28 000 and 6e-4
# What is too long to race, which is of the order of ten seconds in each unit of work.
_MOST_OPERATIONS, _MOST_TRANSFORMED, _MOST_PY_PDE_UPDATES, _MOST_SECONDS = 2e11, 3e8, 1e9, 10
_ON_LARGE_PROBLEMS = {
    "stencils": ("Devito", "pystencils"),
    "exponax": ("exponax",),
    "rdsim": ("rdsim",),
}
_PULLED = ("wide-release", "spiral-onset")
_MOST_CORRECTIONS = 4  # of the smaller box's target
_MOST_ON_WHOLE_BOX = 200  # processor seconds
_SPARE = 0.75  # of the target: an error above this leaves too little to gain
# In loads of one number: a species' update apart from its stencil, and the call of a stage.
_UPDATE_LOADS, _CALL_OVERHEAD = {"euler": 10, "midpoint": 11, "rk4": 13, "rkc": 16}, 2e4


def _may_be_single(name: str, target: float) -> bool:
    """A pulled front's tail outruns float32 on the whole box, though not on the smaller one."""
    return target >= _FLOAT32_DOWN_TO and PROBLEMS[name].scenario not in _PULLED


def _stages(problem: Problem, settings: Settings) -> int:
    plan = {
        key: settings[key] for key in ("cells", "steps", "scheme", "grading") if key in settings
    }
    if plan["scheme"] != "rkc":
        return plan["steps"] * len(explicit.FIXED_SCHEMES[plan["scheme"]])
    return sum(len(step) for _, step in explicit.schedule(problem, order=settings["order"], **plan))


def _stencil_search(
    name: str, target: float, most: float, work: Callable[[Settings], float]
) -> Search:
    """Devito, pystencils and py-pde compute the same numbers, so one of them stands for all."""
    problem = PROBLEMS[name]

    def settle(family: Settings, cells: int, effort: int) -> Settings:
        fewest = explicit.fewest_steps(problem, cells, family["order"], family["scheme"])
        searching = {"threads": 1, "vectorize": True, "any_size": True}
        return family | {"cells": cells, "steps": max(steps_at(effort), fewest)} | searching

    return Search(name, target, "pystencils", settle, sizes(problem, False), most, work)


def _stencils(row: str, name: str, target: float) -> None:
    problem = PROBLEMS[name]

    def operations(settings: Settings) -> float:
        cells, loads = settings["cells"], settings["order"] * problem.dimensions
        lanes, width = explicit.vectors(cells, settings["precision"])
        loads = sum(
            _UPDATE_LOADS[settings["scheme"]] + (loads if d else 0) for d in problem.diffusion
        )
        each = math.prod(problem.shape(cells)[:-1]) * width * loads * 8 / lanes + _CALL_OVERHEAD
        return each * _stages(problem, settings)

    with contextlib.closing(_stencil_search(name, target, _MOST_OPERATIONS, operations)) as search:
        last = _last_found(row, "Devito", problem)
        family = {"order": 2 if problem.has_shore else last["order"]}
        family["precision"] = last.get("precision", "float64")
        sudden = problem.jumps or problem.has_shore
        schemes = [{"scheme": "rkc", "grading": g} for g in ((3, 2, 1) if sudden else (1,))]
        schemes += [{"scheme": scheme} for scheme in ("rk4", "midpoint", "euler")]
        first = "rk4" if problem.scenario in _PULLED else last["scheme"]
        schemes.sort(key=lambda scheme: scheme["scheme"] != first)
        search.explore(family | schemes[0], last["cells"], effort_for(last["steps"]))
        if family["precision"] == "float64" and _may_be_single(name, target):
            search.vary("precision", ["float32"])
        for scheme in schemes[1:] if search.found else ():
            # From as many steps as could still win.
            family["precision"] = search.found[0].family["precision"]
            search.explore(family | scheme, effort=_AMPLE_STEPS)
        _vary_order(search, () if problem.has_shore else (2, 4, 6, 8, 10, 12, 16))
    keys = ("scheme", "grading", "order", "precision", "cells", "steps")
    _confirm(row, "Devito", search, keys, threads=1)
    _confirm(row, "pystencils", search, keys, threads=1, vectorize=True)


def _vary_order(search: Search, orders: Sequence[int]) -> None:
    """Upwards while that pays, or else downwards."""
    if search.found and (first := search.found[0].family.get("order")):
        search.vary("order", [order for order in orders if order > first])
        if search.found[0].family["order"] == first:
            search.vary("order", [order for order in orders[::-1] if order < first])


def _py_pde(row: str, name: str, target: float) -> None:
    problem = PROBLEMS[name]
    if problem.has_shore:
        return rows.store(row, "py-pde", {"absent": "cannot pose it: no masks"})

    def updates(settings: Settings) -> float:
        return settings["cells"] ** problem.dimensions * _stages(problem, settings)

    with contextlib.closing(_stencil_search(name, target, _MOST_PY_PDE_UPDATES, updates)) as search:
        # One run tells the grid that it needs, since the error falls as h².
        last = _last_found(row, "Devito", problem)
        family = {"scheme": "rkc", "order": 2, "precision": "float64"}
        family |= {key: last[key] for key in ("scheme", "grading") if key in last}
        probe = search.settle(family, last["cells"], effort_for(2 * last["steps"]))
        error = reference.error(name, search.contestant.prepare(problem, probe))
        cells = round(last["cells"] * math.sqrt(min(error, 1) / target))
        steps = explicit.fewest_steps(problem, cells, 2, "euler")
        if cells**problem.dimensions * steps > _MOST_PY_PDE_UPDATES:
            reason = "out of reach: second-order stencils need over 1e9 updates"
            return _store(row, "py-pde", {"absent": reason})
        for scheme in ("rk4", "euler"):
            family = {"scheme": scheme, "order": 2, "precision": "float64"}
            search.explore(family, cells, effort_for(last["steps"]))
    _confirm(row, "py-pde", search, ("scheme", "cells", "steps"), most=1, threads=1)


def _exponax(row: str, name: str, target: float) -> None:
    problem = PROBLEMS[name]
    if problem.has_shore:
        return rows.store(row, "exponax", {"absent": "cannot pose it: no masks"})

    def settle(family: Settings, cells: int, effort: int) -> Settings:
        return family | {"cells": cells, "steps": steps_at(effort)}

    def transformed(settings: Settings) -> float:
        return settings["cells"] ** problem.dimensions * settings["steps"] * settings["order"]

    ladder = sizes(problem, True)
    search = Search(name, target, "etd", settle, ladder, _MOST_TRANSFORMED, transformed)
    with contextlib.closing(search):
        last = _last_found(row, "exponax", problem)
        family = {"order": 4, "precision": "float64"}
        search.explore(family, last["cells"], effort_for(last["steps"]))
        search.vary("precision", ["float32"] if _may_be_single(name, target) else [])
        # Only the fourth order has been mended for a current.
        search.vary("order", () if problem.current else (3, 2, 1), effort=_AMPLE_STEPS)
    _confirm(row, "exponax", search, ("order", "precision", "cells", "steps"), most=1)


def _dedalus(row: str, name: str, target: float) -> None:
    if not importlib.util.find_spec("dedalus"):
        return print(f"{row}, Dedalus: not installed, so its settings are left as they are")
    problem = PROBLEMS[name]

    def settle(family: Settings, cells: int, effort: int) -> Settings:
        return family | {"cells": cells, "steps": steps_at(effort)}

    # exponax needs the same grid, and its steps have four stages.
    last = _last_found(row, "Dedalus" if problem.island else "exponax", problem)
    search = Search(name, target, "dedalus", settle, sizes(problem, True), _MOST_SECONDS)
    with contextlib.closing(search):
        for scheme, times in (("SBDF4", 2), ("RK443", 1)):
            search.explore({"scheme": scheme}, last["cells"], effort_for(times * last["steps"]))
        search.vary("linear", [True])
    _store_timed(row, "Dedalus", search)


def _scipy(row: str, name: str, target: float) -> None:
    if PROBLEMS[name].dimensions > 1:
        return rows.store(row, "SciPy", {"absent": "banded solvers are for 1D"})

    def settle(family: Settings, cells: int, effort: int) -> Settings:
        return family | {"cells": cells, "tolerance": tolerance_at(effort)}

    cells = _last_found(row, "SciPy", PROBLEMS[name])["cells"]
    search = Search(name, target, "scipy", settle, sizes(PROBLEMS[name], False), _MOST_SECONDS)
    with contextlib.closing(search):
        search.explore({"scheme": "bdf", "order": 6}, cells, 2 * _FIRST_TOLERANCE + 2)
        _vary_order(search, (2, 4, 6, 8, 10, 12))
        search.vary("scheme", ("lsoda",))
    _store_timed(row, "SciPy", search)


def _rdsim(row: str, name: str, target: float) -> None:
    from rdsim.model.scenario.solver import ORDERS, SCHEMES

    problem, guess = PROBLEMS[name], _last_found(row, "Devito", PROBLEMS[name])

    def settle(family: Settings, cells: int, effort: int) -> Settings:
        settings = {key: value for key, value in family.items() if key != "fixed"}
        settings |= {"cells": cells, "threads": 1}
        if not family["fixed"]:
            return settings | {"tolerance": tolerance_at(effort)}
        fewest = 1
        if family["scheme"] in explicit.FIXED_SCHEMES:
            fewest = explicit.fewest_steps(problem, cells, family["order"], family["scheme"])
        return settings | {"steps": max(steps_at(effort), fewest)}

    if problem.ground:  # unlike the peers, rdsim has a wide stencil there
        guess |= {"order": 8, "cells": guess["cells"] // 3}
    # Schemes for stiff kinetics go first where they are stiff, and are left out elsewhere.
    stiff = problem.fastest_decay * problem.end > _STIFF_ABOVE
    schemes = [scheme for scheme in SCHEMES if scheme in _FOR_STIFF_KINETICS and stiff]
    schemes += [scheme for scheme in SCHEMES if scheme not in _FOR_STIFF_KINETICS]
    if problem.scale:  # the allowance is soon spent, so the likeliest go first
        schemes.sort(key=lambda scheme: scheme not in (("imex",) if stiff else ("rock4", "rk4")))
    efforts = {
        False: next(e for e in itertools.count() if tolerance_at(e) <= target),
        True: effort_for(guess["steps"]),
    }
    search = Search(name, target, "rdsim", settle, sizes(problem, True), _MOST_SECONDS)
    with contextlib.closing(search):
        for scheme in schemes:
            family = {"scheme": scheme, "fixed": not SCHEMES[scheme].adaptive}
            if SCHEMES[scheme].method == "fd":
                family["order"] = min(guess["order"], max(ORDERS))
            elif problem.has_shore:
                continue
            search.explore(family, guess["cells"], efforts[family["fixed"]])
        for found in search.found[:_SCHEMES_WITH_FIXED_STEPS]:
            search.explore(found.family | {"fixed": True}, found.settings["cells"], efforts[True])
        for found in search.found[:2] if _may_be_single(name, target) else ():
            family = found.family | {"precision": "float32"}
            search.explore(family, found.settings["cells"], found.effort)
        _vary_order(search, () if problem.island else ORDERS)
    _store_timed(row, "rdsim", search)


def _store_timed(row: str, entrant: str, search: Search) -> None:
    """For a search that ran the entrant itself."""
    entry: dict[str, Any] = {"absent": _out_of_reach(search)}
    if search.found:
        entry = {"candidates": _candidates(search), "cpu_seconds": _rounded(search.found[0].cost)}
    _store(row, entrant, entry)


def _last_found(row: str, peer: str, problem: Problem) -> Settings:
    """Where a search starts: at the stored settings, or failing that on Devito's grid."""
    guess = {"scheme": "rkc", "order": 8, "cells": _FIRST_CELLS[problem.dimensions]}
    guess["cells"] = max(guess["cells"], round(problem.side) if problem.scale else 0)
    devito, own = (
        rows.tuned().get(row, {}).get(who, {}).get("candidates", [guess])[0]
        for who in ("Devito", peer)
    )
    return devito | {"steps": steps_at(_FIRST_STEPS)} | ({} if own is guess else own)


def _candidates(search: Search, most: int = 2) -> list[Settings]:
    close = [
        found.settings for found in search.found if found.cost <= _CLOSE * search.found[0].cost
    ]
    return [settings for i, settings in enumerate(close) if settings not in close[:i]][:most]


def _out_of_reach(search: Search) -> str:
    best = search.least_error
    return "out of reach" + (f": best error {best:.1g}" if best < 1 else "")


def _confirm(
    row: str, peer: str, search: Search, keys: tuple[str, ...], most: int = 2, **extra: Any
) -> None:
    """Have the peer itself solve with what the search found, which also fills its kernel cache."""
    name, target = search.name, search.target
    timed = []
    with contextlib.closing(Contestant(rows.PEERS[peer], threads=1)) as contestant:
        for found in _candidates(search, most):
            settings = {key: found[key] for key in keys if key in found} | extra
            # Its round-off differs from the stand-in's, which can tip a narrow pass.
            for _ in range(3):
                error = reference.error(name, contestant.prepare(PROBLEMS[name], settings))
                if error <= target:
                    break
                settings["steps"] = math.ceil(1.05 * settings["steps"])
            if error <= target:
                seconds = contestant.last_cpu
                for _ in range(3 if seconds < 0.2 else 1):  # the first may include compiling
                    contestant.seconds()
                    seconds = min(seconds, contestant.last_cpu)
                timed.append((seconds, settings))
            else:
                print(f"{row}, {peer}: {settings} gives {error:.2g}, unlike in the search")
    timed.sort(key=lambda pair: pair[0])
    entry: dict[str, Any] = {"absent": _out_of_reach(search)}
    if timed:
        close = [settings for seconds, settings in timed if seconds <= _CLOSE * timed[0][0]]
        entry = {"candidates": close, "cpu_seconds": _rounded(timed[0][0])}
    _store(row, peer, entry)


def _rounded(seconds: float) -> float:
    return float(f"{seconds:.2g}")


def _store(row: str, entrant: str, entry: dict[str, Any]) -> None:
    print(f"{row}, {entrant}: {entry}", flush=True)
    rows.store(row, entrant, entry)


_TUNERS = {
    "stencils": _stencils,
    "exponax": _exponax,
    "scipy": _scipy,
    "py-pde": _py_pde,
    "dedalus": _dedalus,
    "rdsim": _rdsim,
}


def _large(row: str, tuner: str) -> None:
    """Tune on the smaller box, and carry the cells and the step over to the whole one.

    Errors add up over the longer time, so the smaller box's target is corrected by what the whole
    one then shows, until that passes with little to spare.
    """
    (name, target), small, entrants = rows.ROWS[row], TUNED_ON[row], _ON_LARGE_PROBLEMS[tuner]
    problem, box = PROBLEMS[name], PROBLEMS[small]
    wider, longer = problem.side / box.side, problem.end / box.end
    # The peers that come later start from the target that served the stencils.
    aim, best = rows.tuned().get(row, {}).get("Devito", {}).get("target on the box", target), None

    def carried(entrant: str) -> dict[str, Any]:
        entry = rows.tuned()[small][entrant]
        if "absent" in entry:
            return entry
        settings = dict(entry["candidates"][0])
        settings["cells"] = round(settings["cells"] * wider)
        if "steps" in settings:
            settings["steps"] = math.ceil(settings["steps"] * longer)
        seconds = _rounded(entry["cpu_seconds"] * wider**problem.dimensions * longer)
        return {"candidates": [settings], "cpu_seconds": seconds, "target on the box": aim}

    for _ in range(_MOST_CORRECTIONS):
        if small not in rows.ROWS:  # a row of the small suite is tuned as such
            _TUNERS[tuner](small, small, aim)
        entries = {entrant: carried(entrant) for entrant in entrants}
        first, limit = entries[entrants[0]], rows.CLOSE * rows.fastest_in_tuning(row)
        is_far_behind = tuner == "exponax" and first.get("cpu_seconds", math.inf) > limit
        if small in rows.ROWS or "absent" in first or is_far_behind:
            best = best or entries
            break
        if first["cpu_seconds"] > _MOST_ON_WHOLE_BOX:
            reason = f"out of reach: the smaller box forecasts {first['cpu_seconds']:g} s"
            best = best or {entrant: {"absent": reason} for entrant in entrants}
            break
        with contextlib.closing(Contestant(rows.PEERS.get(entrants[0], "rdsim"), 1)) as contestant:
            error = reference.error(name, contestant.prepare(problem, first["candidates"][0]))
        print(f"{row}, {entrants[0]}: {first} gives {error:.2e}", flush=True)
        if error <= target:
            best = min(best or entries, entries, key=lambda e: e[entrants[0]]["cpu_seconds"])
            if error > _SPARE * target:
                break
        aim = _rounded(aim * max((0.95 if error < target else 0.85) * target / error, 0.1))
    for entrant in entrants:
        _store(row, entrant, best[entrant] if best else {"absent": "out of reach"})


def main(words: list[str]) -> None:
    if not set(words) <= _TUNERS.keys() | rows.ROWS.keys():
        sys.exit(f"{__doc__}\nRows: {' '.join(rows.ROWS)}")
    for row in [word for word in words if word in rows.ROWS] or rows.ROWS:
        for tuner in [word for word in words if word in _TUNERS] or _TUNERS:
            if row not in LARGE:
                _TUNERS[tuner](row, *rows.ROWS[row])
            elif tuner in _ON_LARGE_PROBLEMS:
                _large(row, tuner)


if __name__ == "__main__":
    main(sys.argv[1:])
