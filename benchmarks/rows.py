"""The rows of the race, and the settings that tune.py found for them."""

import json
import math
from pathlib import Path
from typing import Any

from problems import LARGE, SMALL, TUNED_ON

# The problem, and the error to reach.
ROWS = {name: (name, 1e-3) for name in LARGE | SMALL} | {"allee-1e-5": ("allee", 1e-5)}
# The geometric mean leaves out the row that repeats a problem, and those with a current or taxis.
IN_THE_MEAN = [name for name, problem in SMALL.items() if not problem.has_movement]
PEERS = {
    "Devito": "devito",
    "pystencils": "pystencils",
    "exponax": "exponax",
    "SciPy": "scipy",
    "py-pde": "pypde",
    "Dedalus": "dedalus",
}
CLOSE = 3  # times the fastest peer's time in tuning, within which a peer is worth racing
_SETTINGS = Path(__file__).with_name("settings.json")


def tuned() -> dict[str, dict[str, dict[str, Any]]]:
    """By row and entrant: ``candidates`` and ``cpu_seconds``, or why it is ``absent``."""
    return json.loads(_SETTINGS.read_text())


def fastest_in_tuning(row: str) -> float:
    entries = tuned().get(row, {})
    return min(entries.get(who, {}).get("cpu_seconds", math.inf) for who in PEERS)


def store(row: str, entrant: str, entry: dict[str, Any]) -> None:
    table = tuned()
    table.setdefault(row, {})[entrant] = entry
    rows = (
        f' "{name}": {{\n'
        + ",\n".join(f'  "{who}": {json.dumps(found)}' for who, found in table[name].items())
        + "\n }"
        for name in dict.fromkeys([*ROWS, *TUNED_ON.values()])
        if name in table
    )
    _SETTINGS.write_text("{\n" + ",\n".join(rows) + "\n}\n")
