"""Check the ``[solver]`` table."""

import dataclasses
from typing import Any

from rdsim.base.errors import InputError, suggest
from rdsim.model.scenario.solver import ORDERS, SCHEMES, Solver
from rdsim.model.scenario.values import Vocabulary, as_choice, as_flag, as_table

# Restating a [solver] key drops the inherited keys that were chosen to go with the old value.
_SUPERSEDES = {
    "method": ("scheme",),
    "scheme": ("method",),
    "dt": ("tolerance",),
    "tolerance": ("dt",),
}


def still_in_force(inherited: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return the inherited keys that the changes do not contradict."""
    dropped = {
        other
        for key, others in _SUPERSEDES.items()
        if changes.get(key) not in (None, inherited.get(key))
        for other in others
    }
    listing = SCHEMES.get(str(changes.get("scheme")))
    if listing and not listing.adaptive:
        dropped.add("tolerance")
    return {key: value for key, value in inherited.items() if key not in dropped}


def read_solver(value: Any, words: Vocabulary) -> Solver:
    table = as_table(value, "solver", [field.name for field in dataclasses.fields(Solver)])
    readers: dict[str, Any] = {
        "method": lambda v, key: as_choice(v, key, ("spectral", "fd")),
        "scheme": lambda v, key: as_choice(v, key, list(SCHEMES)),
        "order": lambda v, key: words.whole(v, key, ORDERS[0], ORDERS[-1]),
        "isotropic": as_flag,
        "tolerance": words.positive,
        "dt": words.positive,
        "accuracy": words.positive,
        "sampling": lambda v, key: as_choice(v, key, ("means", "centres")),
        "precision": lambda v, key: as_choice(v, key, ("float64", "float32")),
        "storage": lambda v, key: as_choice(v, key, ("float64",)),
        "device": lambda v, key: as_choice(v, key, ("cpu", "gpu")),
        "threads": lambda v, key: words.whole(v, key, 1, 1024),
        "seed": lambda v, key: words.whole(v, key, 0, 2**63 - 1),
    }
    solver = Solver(**{name: readers[name](v, f"solver.{name}") for name, v in table.items()})
    if solver.order not in (None, *ORDERS):
        raise InputError(f"solver.order: got {solver.order}. {suggest('', map(str, ORDERS))}")
    if solver.dt and solver.tolerance:
        raise InputError(
            "solver.dt and solver.tolerance are both given. Keep dt for a fixed step or "
            "tolerance for an adaptive one."
        )
    if solver.tolerance and not 1e-13 <= solver.tolerance <= 0.1:
        raise InputError(f"solver.tolerance: got {solver.tolerance:g}. Give 1e-13 to 0.1.")
    if solver.accuracy and not 1e-10 <= solver.accuracy <= 0.3:
        raise InputError(f"solver.accuracy: got {solver.accuracy:g}. Give 1e-10 to 0.3.")
    listing = SCHEMES.get(solver.scheme or "")
    if listing and solver.method not in (None, listing.method):
        raise InputError(
            f"solver.scheme: '{solver.scheme}' belongs to the method '{listing.method}', "
            f"not to '{solver.method}'. Remove one of the two keys."
        )
    if listing and not listing.adaptive and solver.tolerance:
        raise InputError(
            f"solver.tolerance: the scheme '{solver.scheme}' takes fixed steps. Give solver.dt, or "
            "leave the scheme out."
        )
    return solver
