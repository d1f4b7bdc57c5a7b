"""A diagram of branches in plain words, for the command line and the report."""

import collections
from collections.abc import Iterator
from typing import TYPE_CHECKING

from rdsim.base.presenting import Block, Table
from rdsim.studies.branches.records import Branch, Point

if TYPE_CHECKING:
    from rdsim.studies.branches.result import Branches

START = {"uniform": "the uniform state", "initial": "the initial state", "run": "the end of a run"}

_ROUND_OFF = 1e-12  # of the range
_MOST_ROWS = 20  # of special points; beyond that, only those of most interest are printed
_FLAT = 1e-6  # a state whose standard deviation is below this share of its r.m.s. is uniform
_ENDS = {
    "range": "at the end of the range",
    "joins": "on another branch",
    "closes": "where it began",
    "negative": "where a population would turn negative",
    "unbounded": "by growing without bound",
    "steps": "at the limit of steps",
    "grid": "at the limit of cells",
    "stalled": "where no further state was found",
    "interrupted": "where it was interrupted",
}
_POINTS = {"fold": "fold", "branch": "branch point", "hopf": "Hopf point"}
_TERMS = (
    "A branch is a curve of steady states, and a state is stable if small disturbances of it die "
    "away. At a fold a branch turns back, at a branch point another one leaves it, and at a Hopf "
    "point oscillations begin."
)


def purpose(result: "Branches") -> str:
    low, high = result.range
    return (
        f"The steady states of {result.scenario.name} were followed for {result.parameter} from "
        f"{low:g} to {high:g}, starting from {START[result.start]}."
    )


def outcome(result: "Branches") -> Iterator[str]:
    """Yield where the states are stable, and then what was found in all."""
    stable = {
        word: _stable_ranges(result, own)
        for word, is_uniform in (("uniform", True), ("non-uniform", False))
        if (own := [b for b in result.branches if _is_uniform(result, b) == is_uniform])
    }
    yield " ".join(
        f"A {word} steady state is stable for {result.parameter} from {ranges}."
        if ranges
        else f"None of the {word} steady states that were found is stable."
        for word, ranges in stable.items()
    )
    count = len(result.branches)
    points = _counted(result.points) or "no fold, branch point or Hopf point"
    yield f"The diagram has {count} branch{'es' * (count > 1)}, with {points}."


def is_complete(result: "Branches") -> bool:
    return not result.notes and all(point.error is not None for point in result.points)


def trust(result: "Branches") -> Iterator[str]:
    yield (
        "These branches can be trusted."
        if is_complete(result)
        else "The diagram is incomplete or uncertain in places, as described below."
    )
    if errors := [point.error for point in result.points if point.error is not None]:
        yield (
            f"Finer grids confirm {len(errors)} of the {len(result.points)} special points, with "
            f"an estimated error in {result.parameter} of at most {max(errors):.1g}."
        )
    yield from result.notes
    yield "Steady states that are not connected to these branches may also exist."


def tables(result: "Branches") -> Iterator[Block]:
    name = result.parameter
    header = ("branch", "leaves branch", "states", "cells", f"stable for {name}", "ends")
    yield Table(header, [_branch_row(result, branch) for branch in result.branches])
    shown = result.points
    if len(shown) > _MOST_ROWS:
        shown = [p for p in shown if p.changes_stability or not p.branch][: 2 * _MOST_ROWS]
    rows = [
        (
            _POINTS[point.kind] + f" (x{point.multiplicity})" * (point.multiplicity > 1),
            _printed(result, point.value, 7),
            "unconfirmed" if point.error is None else f"{point.error:.0e}",
            str(point.branch),
            str(point.state),
            "" if point.frequency is None else f"{point.frequency:.5g}",
            "changes" * point.changes_stability,
        )
        for point in shown
    ]
    if rows:
        yield Table(("point", name, "error", "branch", "state", "frequency", "stability"), rows)
    if further := [point for point in result.points if point not in shown]:
        yield f"Further points ({_counted(further)}) are in branches.csv and branches.json."
    yield _TERMS


def blocks(result: "Branches") -> Iterator[Block]:
    yield "\n".join(outcome(result))
    yield "\n" + "\n".join(trust(result))
    yield "\n" + purpose(result)
    yield from tables(result)


def _is_uniform(result: "Branches", branch: Branch) -> bool:
    return all(
        state.measures[f"{name}_std"] <= _FLAT * max(map(abs, state.measures.values()))
        for state in branch.states
        for name in result.scenario.species_names
    )


def _stable_ranges(result: "Branches", branches: list[Branch]) -> str:
    """Return the values for which any of the branches is stable, with overlaps merged."""
    merged: list[list[float]] = []
    for low, high in sorted(ends for branch in branches for ends in branch.stable_ranges):
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], high)
        else:
            merged.append([low, high])
    return " and ".join(" to ".join(_printed(result, x, 5) for x in ends) for ends in merged)


def _counted(points: list[Point]) -> str:
    kinds = collections.Counter(point.kind for point in points)
    counts = [f"{count} {_POINTS[kind]}{'s' * (count > 1)}" for kind, count in kinds.items()]
    return ", ".join(counts[:-1]) + " and " * (len(counts) > 1) + "".join(counts[-1:])


def _printed(result: "Branches", value: float, digits: int) -> str:
    low, high = result.range
    is_zero = low <= 0 <= high and abs(value) < _ROUND_OFF * (high - low)
    return "0" if is_zero else f"{value:.{digits}g}"


def _branch_row(result: "Branches", branch: Branch) -> tuple[str, ...]:
    origin = ""
    if branch.origin is not None:
        origin = f"{branch.parent} at {_printed(result, result.states[branch.origin].value, 6)}"
    return (
        str(branch.number),
        origin,
        f"{branch.states[0].number}-{branch.states[-1].number}",
        " x ".join(map(str, max(state.cells for state in branch.states))),
        _stable_ranges(result, [branch]) or "none",
        ", and ".join(dict.fromkeys(_ENDS[end] for end in branch.ends)),
    )
