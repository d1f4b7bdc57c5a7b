"""Invasions, and persistence in a box, in words and tables."""

import math
from collections.abc import Iterator, Sequence

from rdsim.base.presenting import Block, Table
from rdsim.theory.analysis.invasion import Invasion
from rdsim.theory.analysis.persistence import Persistence
from rdsim.theory.analysis.writing import heading, written


def invasion_blocks(invasions: Sequence[Invasion]) -> Iterator[Block]:
    rows = [
        [
            written(invasion.resident),
            invasion.invader,
            f"{invasion.growth:.7g}",
            "cannot invade" if invasion.growth < 0 else _speeds(invasion),
        ]
        for invasion in invasions
    ]
    yield Table(("resident", "rare invader", "growth rate", "linear speed"), rows)
    yield from dict.fromkeys(f"{i.invader}: {i.note}" for i in invasions if i.note)
    for name in dict.fromkeys(i.invader for i in invasions if (i.upstream_speed or 0) < 0):
        yield f"{name}: it cannot spread upstream, so the current washes a release away."


def persistence_blocks(entries: Sequence[Persistence]) -> Iterator[Block]:
    def sizes(entry: Persistence) -> str:
        words = {0.0: "any will do", math.inf: "none will do"}
        sides = entry.critical_size.items()
        return ", ".join(f"{axis}: {words.get(side, f'{side:.7g}')}" for axis, side in sides)

    yield "Within the sides of the box:"
    rows = [
        [
            written(e.resident),
            e.invader,
            f"{e.growth:.7g}",
            "persists" if e.growth > 0 else "dies out" * (e.growth <= 0),
            sizes(e),
        ]
        for e in entries
    ]
    yield Table(("resident", "rare invader", "growth rate", "", "critical size"), rows)


def _speeds(invasion: Invasion) -> str:
    if invasion.direction is None:
        return "none" if invasion.note else _optional(invasion.speed)
    forwards = f"{_optional(invasion.speed)} towards {heading(invasion.direction)}"
    return f"{forwards}, {_optional(invasion.upstream_speed)} the other way"


def _optional(value: float | None) -> str:
    return "" if value is None else f"{value:.7g}"
