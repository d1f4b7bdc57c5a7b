"""Five-point Euler updates a second (a cell, both species), and the machine's own limits."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from harness import contest, spread
from problems import PROBLEMS

_DT, _SPACING = 0.005, 0.25
_UPDATES = 1.3e8
_ROUNDS = 15
_DISC = "(x - 128)^2 + (y - 128)^2 < 128^2"
_HABITATS = {
    "mask": {"domain.mask": _DISC},
    "varying parameter": {"s": "2 + x/256"},
    "one varying diffusivity": {"d2": "1 - (x + y)/2e3"},
    "two varying diffusivities": {"d1": "0.015 - x*y/1e7", "d2": "1 - (x + y)/2e3"},
    "fixed value on a side": {"species.v.boundary.left": {"value": 1}},
}


def _rates(
    cells: int,
    entries: dict[str, Any],
    dimensions: int = 2,
    same_answer: bool = True,
    **shared: Any,
) -> dict[str, Any]:
    """In millions a second. Every answer is first held to that of the first entry."""
    steps = 32 * max(1, round(_UPDATES / cells**dimensions / 32))
    problem = dataclasses.replace(PROBLEMS["allee"], side=cells * _SPACING, end=steps * _DT)
    shared |= {"cells": cells, "steps": steps, "keep_state": True}
    shared |= {"dimensions": dimensions} if dimensions != 2 else {}
    answers: list[np.ndarray] = []

    def check(name: str, field: np.ndarray) -> float:
        answers.append(field)
        gap = float(np.abs(field - answers[0]).max()) if same_answer else 0.0
        if not gap < (1e-4 if field.dtype == np.float32 else 1e-9):
            raise AssertionError(f"{name} differs by {gap:.2g}")
        return gap

    entries = {name: (solver, shared | own) for name, (solver, own) in entries.items()}
    times = contest(problem, entries, check, _ROUNDS)
    work = cells**dimensions * steps / 1e6
    rates = {
        name: {
            "median": work / t["median"],
            "least": work / t["greatest"],
            "greatest": work / t["least"],
        }
        for name, t in times.items()
    }
    first = next(iter(rates.values()))["median"]
    print(f"\n{cells}^{dimensions} {shared.get('precision', 'float64')}")
    for name, rate in rates.items():
        print(f"  {name:28}{spread(rate, 'M/s', '.0f'):30} first/this {first / rate['median']:.3g}")
    return rates


def _rdsim(**settings: Any) -> tuple[str, dict[str, Any]]:
    return "rdsim", {"scheme": "euler", **settings}


def _peers(cells: int) -> dict[str, Any]:
    """Each peer's variants run side by side, and the quickest counts."""
    blocks = {"x0_blk0_size": 16, "y0_blk0_size": min(cells, 1024)}
    return {
        "Devito": ("devito", {}),
        "Devito, blocked": ("devito", {"options": {"blockinner": True}, **blocks}),
        "pystencils": ("pystencils", {}),
        "pystencils, vectorised": ("pystencils", {"vectorize": True}),
    }


def run(_: Path) -> dict[str, Any]:
    results = {}
    for precision in ("float64", "float32"):
        for cells in (256, 1024, 4096):
            entries = {"rdsim": _rdsim(), **_peers(cells)}
            if precision == "float64" and cells <= 1024:
                entries["py-pde"] = ("pypde", {})
            extra = {"precision": precision} if precision == "float32" else {}
            results[f"{cells} {precision}"] = _rates(cells, entries, **extra)
    blocked = {"x0_blk0_size": 64, "y0_blk0_size": 16}
    cube = {"rdsim": _rdsim(), "Devito": ("devito", {}), "Devito, blocked": ("devito", blocked)}
    results["128^3"] = _rates(128, cube, dimensions=3)
    return results


def run_variants(_: Path) -> dict[str, Any]:
    """rdsim against itself: habitats, a dying population, and the size of the grid."""
    habitats = {name: _rdsim(changes=changes) for name, changes in _HABITATS.items()}
    results = {"habitats": _rates(1024, {"plain": _rdsim(), **habitats}, same_answer=False)}
    # Under a strong Allee effect these fade through the subnormal range while they are timed.
    dying = {
        "q": 0.6,
        "species.u.initial": "1e-37*(2 + noise)",
        "species.v.initial": "1e-37*(2 + noise)",
    }
    pair = {"thriving": _rdsim(), "dying": _rdsim(changes=dying)}
    results["extinction"] = _rates(1024, pair, same_answer=False, precision="float32")
    return results


def run_limits(_: Path) -> dict[str, Any]:
    """Each stencil's Euler steps against kernels that only multiply and add, or only copy."""
    from contestants import machine_solver
    from rdsim.model.scenario.solver import ORDERS

    kinds = {kind: ("machine", {"kind": kind}) for kind in machine_solver.WORK}
    results, updates = {}, 2**28
    for order in ORDERS:
        entries = dict(kinds)
        for cells in (256, 4096):
            changes = {"domain.size": [cells * _SPACING] * 2, "solver.dt": _DT}
            changes["time.end"] = updates // cells**2 * _DT
            entries[str(cells)] = _rdsim(cells=cells, order=order, keep_state=True, changes=changes)
        found = contest(PROBLEMS["allee"], entries, lambda *_: None, 5)
        small, large = (updates / found[cells]["median"] for cells in ("256", "4096"))
        fused, moved = (machine_solver.WORK[kind] / found[kind]["median"] for kind in kinds)
        count = machine_solver.operations_per_update(order)
        results[order] = {
            "operations": count,
            "share of the arithmetic limit at 256": small * count / (2 * fused),
            "at 4096": large * count / (2 * fused),
            # One step a pass must read and write two float64 values a cell.
            "share of the copy rate at 4096": large * 32 / moved,
        }
        print(
            f"  order {order}", *(f"{k}: {v:.3g};" for k, v in results[order].items()), flush=True
        )
    return results
