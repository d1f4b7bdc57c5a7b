"""All equilibria of a model's kinetics, without a guess from the user."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from rdsim.theory.analysis.algebraic import solve_exactly
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.polynomials import OutOfReach
from rdsim.theory.analysis.search import are_roots, search
from rdsim.theory.analysis.writing import formula

_END = 1e-4  # of a state's size: a continuum this close to it ends there


@dataclass(frozen=True, eq=False)
class Continuum:
    """A line, surface or region made of equilibria.

    Attributes:
        description: Its equations or its extent, in words.
        points: Some of its states, in shape (points, species).
    """

    description: str
    points: NDArray[np.float64]

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in `--json`."""
        return {"description": self.description, "points": self.points.tolist()}


@dataclass(frozen=True, eq=False)
class Equilibria:
    states: list[NDArray[np.float64]]  # the isolated ones, in ascending order
    continua: list[Continuum]
    notes: list[str]


def find_equilibria(kinetics: Kinetics, original: Kinetics | None = None) -> Equilibria:
    """Return the states with f(u) = 0 in which no species is negative unless it is signed.

    Each is confirmed, against the ``original`` kinetics if these stand for a level set of those.
    """
    names = kinetics.scenario.species_names
    try:
        states, curves = solve_exactly(kinetics)
    except OutOfReach as reason:
        states, clouds, notes = search(kinetics)
        notes[0] = f"{str(reason).capitalize()}. {notes[0]}"
        continua = [Continuum(_extent(points, names), points) for points in clouds]
        found = Equilibria(sorted(states, key=tuple), continua, notes)
        # The search has confirmed its results in the equations that it was given.
        return _confirmed(_without_ends(found), original) if original else found
    continua = [Continuum(_equations(sides, kinetics), points) for sides, points in curves]
    return _confirmed(Equilibria(sorted(states, key=tuple), continua, []), original or kinetics)


def _without_ends(found: Equilibria) -> Equilibria:
    """Drop the ends of continua, which the search finds as if they were isolated."""

    def is_end(state: NDArray[np.float64]) -> bool:
        reach = _END * np.abs(state).max()
        return any((np.abs(c.points - state) < reach).all(axis=1).any() for c in found.continua)

    return Equilibria([s for s in found.states if not is_end(s)], found.continua, found.notes)


def _confirmed(found: Equilibria, kinetics: Kinetics) -> Equilibria:
    states = [state for state in found.states if are_roots(kinetics, state[None]).all()]
    continua = [
        Continuum(continuum.description, continuum.points[true])
        for continuum in found.continua
        if (true := are_roots(kinetics, continuum.points)).any()
    ]
    lost = len(found.states) + len(found.continua) - len(states) - len(continua)
    note = (
        f"{lost} solution(s) could not be confirmed in the equations as written, and are left out."
    )
    return Equilibria(states, continua, [*found.notes, note] if lost else found.notes)


def _equations(sides: list[sympy.Expr], kinetics: Kinetics) -> str:
    conditions = " and ".join(f"{formula(side, kinetics)} = 0" for side in sides)
    return f"every state with {conditions}" if sides else "every state"


def _extent(points: NDArray[np.float64], names: tuple[str, ...]) -> str:
    spans = (
        f"{name} = {low:.6g}"
        if np.isclose(low, high, atol=0)
        else f"{name} from {low:.3g} to {high:.3g}"
        for name, low, high in zip(names, points.min(axis=0), points.max(axis=0), strict=True)
    )
    return "states at rest to within round-off, found with " + ", ".join(spans)
