"""Choose the equilibrium that a run starts from and is compared with."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.equilibria import Continuum
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.newton import settle
from rdsim.theory.analysis.report import type_in_words
from rdsim.theory.analysis.stability import classify
from rdsim.theory.analysis.writing import written

Array = NDArray[np.float64]


def named_state(scenario: Scenario, equilibria: Sequence[Equilibrium]) -> Equilibrium:
    """Return the one nearest to the scenario's ``equilibrium`` table."""
    wanted = scenario.equilibrium.items()
    return min(equilibria, key=lambda e: sum(abs(e.state[n] - x) ** 2 for n, x in wanted))


def preferred_state(
    scenario: Scenario, equilibria: Sequence[Equilibrium], at_fixed_totals: bool
) -> tuple[Equilibrium, str | None]:
    """Return the state of most interest and, unless the choice was plain, a sentence about it.

    This is what NAME_eq means in every release, so the order of preference must not change.
    """

    def type_of(e: Equilibrium) -> str:
        if scenario.kind.has_delay and not at_fixed_totals:
            return classify(e.jacobian)  # so that NAME_eq does not jump as a delay is varied
        return (e.type_at_fixed_totals if at_fixed_totals else None) or e.type

    def stable(e: Equilibrium) -> bool:
        return type_of(e).startswith("stable")

    def absent(e: Equilibrium) -> int:
        return sum(not s.signed and e.state[s.name] == 0 for s in scenario.species)

    open_types = ("unstable node", "unstable focus", "center")
    preferences: list[tuple[str, Callable[[Equilibrium], bool]]] = [
        ("stable coexistence states", lambda e: not absent(e) and stable(e)),
        (
            "coexistence states that are not saddles",
            lambda e: not absent(e) and type_of(e) in open_types,
        ),
        ("stable states", stable),
        ("equilibria", lambda e: True),
    ]
    kind, candidates = next(
        (kind, found)
        for kind, qualifies in preferences
        if (found := [*filter(qualifies, equilibria)])
    )
    chosen = max(candidates, key=lambda e: (-absent(e), *e.state.values()))
    if len(candidates) > 1:
        opening = f"Of {len(candidates)} {kind}{' at fixed totals' * at_fixed_totals},"
        if scenario.kind.has_delay and kind != "equilibria" and not at_fixed_totals:
            opening = f"{opening[:-1]} without the delay,"
    elif absent(chosen) and len(equilibria) > 1:
        opening = "No state with every species present qualifies, so"
    else:
        return chosen, None
    return chosen, announcement(opening, chosen)


def announcement(opening: str, chosen: Equilibrium) -> str:
    return (
        f"{opening} the reference is {written(chosen.state)} ({type_in_words(chosen)}). "
        f"Choose another with equilibrium = {{ {next(iter(chosen.state))} = ... }}."
    )


def named_point(kinetics: Kinetics, continua: Sequence[Continuum]) -> Array:
    """Return the point of a continuum that the scenario's ``equilibrium`` table asks for."""
    wanted = kinetics.scenario.equilibrium
    target = np.array([wanted.get(name, np.nan) for name in kinetics.scenario.species_names])
    given = np.isfinite(target)
    nearest = _nearest(np.vstack([continuum.points for continuum in continua]), target)
    start = np.where(given & (nearest * target > 0), target, nearest)
    attempts = [(np.where(given, target, nearest), ~given), (start, np.ones_like(given))]
    return _first_at_rest(kinetics, attempts, nearest)


def point_beside(kinetics: Kinetics, continua: Sequence[Continuum], target: Array) -> Array:
    """Return a point of a continuum near a state, with as many of its larger species kept as may
    be.

    For an epidemic that keeps the susceptible, on whom the first growth of the infection depends.
    """
    points = []
    for continuum in continua:
        present = continuum.points.any(axis=0)
        nearest = _nearest(continuum.points, target)
        projected = np.where(present, target, 0.0)
        # Newton's method works in logarithms, so a species that is to move cannot start at zero.
        guess = np.where(projected != 0, projected, continuum.points.mean(axis=0))
        rank = np.argsort(np.argsort(np.abs(target) * present))
        moving = [(rank < count) & present for count in range(len(target) + 1)]
        attempts = [
            (np.where(movable, start, projected), movable)
            for movable in moving
            for start in (projected, guess)
        ]
        points.append(_first_at_rest(kinetics, attempts, nearest))
    return _nearest(np.array(points), target)


def _nearest(points: Array, target: Array) -> Array:
    return points[np.nansum((points - target) ** 2, axis=1).argmin()]


def _first_at_rest(
    kinetics: Kinetics, attempts: Sequence[tuple[Array, NDArray[np.bool_]]], otherwise: Array
) -> Array:
    """Return the first equilibrium reached. An attempt is a start and the species that may move."""
    signed = np.array([species.signed for species in kinetics.scenario.species])
    for origin, movable in attempts:
        for state in settle(kinetics, origin[:, None], movable & (origin != 0)).T:
            if (signed | (state >= 0)).all():
                return state
    return otherwise
