"""Set the measured speed of a front or a pulse beside theory's."""

import math

import numpy as np

from rdsim.measurement.fronts import Front
from rdsim.studies.runs.case import Verdict
from rdsim.studies.runs.findings import Findings, diffusivities
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.invasion import Invasion
from rdsim.theory.fronts import travelling_front

_SAME_STATE = 0.03  # of each species' greatest size in the run
_TOLERANCE = 0.02  # of the speed, beside twice the measurement's own uncertainty
_VAGUE = 0.05  # of the speed: a measurement less certain than this tests nothing
_MATURE = 10  # widths that a front must have covered before its speed can contradict theory
_PRINTED = 1e-4  # of the speed: a smaller uncertainty would not show in its digits
_SAMPLE_CELLS = 2**16
_ONE_SIDE = 0.5  # the length of the mean normal
_WIDTH = 4.0  # of a front, in units of D/c


def judge_front(findings: Findings) -> Verdict | None:
    """Judge a front; return None if the run shows none, or one of which theory says nothing."""
    front, scenario = findings.front, findings.scenario
    kind = scenario.kind
    if front is None or kind.why_no_dispersion or kind.has_noise:
        return None
    if kind.has_events:
        return _of_generations(findings, front) if kind.has_kernel_events else None
    ahead = _state_near(findings, front.ahead)
    if ahead is None or ahead.dispersion is None:
        return None
    if len(scenario.species) == 1 and (verdict := _of_lone_species(findings, front, ahead)):
        return verdict
    if not _has_moved(front, front.late_speed, 1):
        return None
    invasions = [i for i in ahead.invasions if i.speed and i.invader in front.invaders]
    if invasions:
        fastest = max(invasions, key=lambda i: i.speed or 0.0)
        speed = ahead.spreading_speed(fastest.invader, _direction(front))
        return _of_invasion(findings, front, fastest, speed)
    if notes := [i.note for i in ahead.invasions if i.note and i.invader in front.invaders]:
        return Verdict("other-speed", None, f"{_measured(front)} {notes[0]}")
    # The unstable directions of a species that the run lacks do not matter.
    lacking = {i.invader for i in ahead.invasions if i.growth > 0} - set(front.invaders)
    if ahead.bands and not lacking:
        return None
    return _without_linear_speed(scenario.species_names[0], front)


def _of_generations(findings: Findings, front: Front) -> Verdict | None:
    """Measure a front in an integrodifference model, whose directions must all be alike."""
    invasions = [
        invasion
        for invasion in findings.theory.invasions
        if invasion.invader in (*front.invaders, *front.retreating)
        and _distance(findings, invasion.resident, front.ahead) < _SAME_STATE
    ]
    if not invasions or not _has_moved(front, front.late_speed, 1):
        return None
    fastest = max(invasions, key=lambda invasion: invasion.speed or 0.0)
    if fastest.note:
        return Verdict("other-speed", None, f"{_measured(front)} {fastest.note}")
    if fastest.growth <= 0:
        return _without_linear_speed(findings.scenario.species_names[0], front)
    return None if fastest.direction else _of_invasion(findings, front, fastest, fastest.speed)


def _without_linear_speed(first: str, front: Front) -> Verdict:
    reason = "The population ahead of it cannot grow when rare, so linear theory gives no speed."
    if front.late_speed < 0 and (first in front.retreating or not front.invaders):
        return Verdict("retreating", None, f"{first} is retreating. {_measured(front)} {reason}")
    return Verdict(
        "pushed", None, f"{_measured(front)} It is pushed by the population behind it. {reason}"
    )


def _distance(findings: Findings, state: dict[str, float], seen: dict[str, float]) -> float:
    differences = (abs(state[name] - value) for name, value in seen.items())
    return max(d / (scale or 1.0) for d, scale in zip(differences, findings.scales, strict=True))


def _state_near(findings: Findings, seen: dict[str, float]) -> Equilibrium | None:
    def distance(state: Equilibrium) -> float:
        return _distance(findings, state.state, seen)

    theory = findings.theory
    nearest = min(filter(None, [theory.background, *theory.equilibria]), key=distance, default=None)
    return nearest if nearest and distance(nearest) < _SAME_STATE else None


def _direction(front: Front) -> list[float]:
    """Return the way that it faces. Where all directions are alike, any one will do."""
    mean = np.mean(front.headings, axis=0)
    is_one_side = np.linalg.norm(mean) > _ONE_SIDE
    return list(mean / np.linalg.norm(mean) if is_one_side else front.headings[0])


def _measured(front: Front) -> str:
    shows = front.uncertainty > _PRINTED * abs(front.speed)
    doubt = f" ± {front.uncertainty:.1g}" * shows
    return f"The {front.kind}'s measured speed is {abs(front.speed):.4g}{doubt}."


def _has_moved(front: Front, speed: float, widths: float) -> bool:
    return abs(speed) * front.time >= widths * front.width


def _matches(front: Front, predicted: float) -> bool:
    allowed = _TOLERANCE * abs(predicted) + 2 * front.uncertainty
    return abs(front.speed - predicted) <= allowed and front.uncertainty <= _VAGUE * abs(predicted)


def _is_young(front: Front, predicted: float, diffusivity: float) -> bool:
    """Say whether the difference may be the front's own youth: Bramson's lag 3D/ct, or
    curvature.
    """
    speed = max(abs(front.late_speed), abs(predicted))
    if not _has_moved(front, speed, _MATURE):
        return True
    lag = diffusivity * (3 / (speed * front.time) + abs(front.curvature))
    return abs(front.speed - predicted) <= _TOLERANCE * abs(predicted) + 2 * (
        front.uncertainty + lag
    )


def _too_early(front: Front, predicted: float) -> Verdict:
    text = (
        f"{_measured(front)} It has not settled enough to be compared with the predicted "
        f"{abs(predicted):.4g}. Give it more time and room."
    )
    return Verdict("too-early", None, text, predicted)


def _of_lone_species(findings: Findings, front: Front, ahead: Equilibrium) -> Verdict | None:
    scenario, behind = findings.scenario, _state_near(findings, front.behind)
    if behind is None or behind is ahead or front.kind != "front":
        return None
    ((name, level_ahead),), (level_behind,) = ahead.state.items(), behind.state.values()
    way = _direction(front)
    wave = travelling_front(scenario, level_ahead, level_behind, way)
    if wave is None or not _has_moved(front, max(abs(wave.speed), abs(front.late_speed)), 1):
        return None
    predicted = wave.speed * math.copysign(1, level_behind - level_ahead)
    growth = float(ahead.eigenvalues[0].real)
    # Where it is no one number, that of a pulled front of this width and speed stands in.
    diffusivity = diffusivities(scenario)[0] or abs(front.speed) * front.width / _WIDTH
    if predicted * front.late_speed < 0 < abs(front.curvature) * diffusivity - abs(predicted) / 2:
        shrinks = front.late_speed < 0
        text = (
            f"The {'patch of' if shrinks else 'gap in'} {name} shrinks, because it is too small: "
            f"its curvature outweighs the speed {abs(predicted):.4g} of a straight front."
        )
        return Verdict("retreating" if shrinks else "pushed", None, text, predicted)
    if wave.is_pulled:
        outcome, theory = "pulled", "is pulled by its leading edge, at the linear spreading speed"
    elif growth > 0 and (linear := ahead.spreading_speed(name, way)):
        outcome, theory = "pushed", f"is pushed beyond the linear spreading speed {linear:.4g}, to"
    elif growth > 0:
        outcome, theory = "pushed", "is pushed by the population behind it, and moves at"
    elif predicted < 0:
        outcome, theory = "retreating", "is retreating, at"
    else:
        outcome, theory = (
            "pushed",
            "is pushed from behind, since a rare population cannot grow ahead of it, and moves at",
        )
    comparison = f"In theory the front {theory} {abs(predicted):.4g}. {_measured(front)}"
    if _matches(front, predicted):
        return Verdict(outcome, True, f"Theory and simulation agree. {comparison}", predicted)
    if abs(front.speed) > abs(predicted) and _was_seeded_ahead(
        findings, front, ahead.state, name, growth
    ):
        return _seeded_ahead(front, predicted)
    if _is_young(front, predicted, diffusivity):
        return _too_early(front, predicted)
    if scenario.kind.why_no_box_modes:
        text = f"{comparison} The habitat's shape or edges may account for the difference."
        return Verdict("other-speed", None, text, predicted)
    text = f"Theory and simulation disagree. {comparison} Try a finer grid."
    return Verdict("wrong-speed", False, text, predicted)


def _of_invasion(
    findings: Findings, front: Front, invasion: Invasion, speed: float | None
) -> Verdict | None:
    if not speed or speed < 0:
        return None
    predicted, way = (
        math.copysign(speed, front.speed),
        " in that direction" if invasion.direction else "",
    )
    linear = f"The linear spreading speed of {invasion.invader}{way} is {speed:.4g}."
    comparison = f"{linear} {_measured(front)}"
    if _matches(front, predicted):
        text = f"Theory and simulation agree. {comparison} It is pulled by its leading edge."
        return Verdict("pulled", True, text, predicted)
    excess = abs(front.speed) / speed - 1
    if excess > 0 and _was_seeded_ahead(
        findings, front, invasion.resident, invasion.invader, invasion.growth
    ):
        return _seeded_ahead(front, predicted)
    # For one species c = 2√(rD), and the leading edge falls as exp(−λx) with λ = 2r/c.
    diffusivity, decay = speed**2 / (4 * invasion.growth), 2 * invasion.growth / speed
    if _is_young(front, predicted, diffusivity if excess < 0 else 0.0):
        return _too_early(front, predicted)
    # The second difference speeds that edge up by the part (λh)²/24. Twice that is in doubt.
    if excess > _TOLERANCE + (decay * max(findings.frames.grid.spacing)) ** 2 / 12:
        return Verdict("pushed", None, f"{comparison} It is faster, so it is pushed.", predicted)
    cause = "The grid may be too coarse" if excess > 0 else "It may be following a faster front"
    return Verdict("other-speed", None, f"{comparison} {cause}.", predicted)


def _was_seeded_ahead(
    findings: Findings, front: Front, ahead: dict[str, float], invader: str, growth: float
) -> bool:
    """Return whether the start reached further than a pulled front's own tail exp(−λx) does.

    At the place x = ct that such a front has come to, that tail is exp(−2rt).
    """
    frames = findings.frames
    first = frames.thinned(frames.elapsed.index(front.time), 0, _SAMPLE_CELLS)
    change = np.abs(first - ahead[frames.names[0]])
    start = frames.thinned(0, frames.names.index(invader), _SAMPLE_CELLS)
    seeds = np.abs(start - ahead[invader])
    faintest = seeds[change >= np.nanmax(change) / 2].min()
    return bool(growth > 0 and faintest > np.nanmax(seeds) * math.exp(-2 * growth * front.time))


def _seeded_ahead(front: Front, predicted: float) -> Verdict:
    text = (
        f"{_measured(front)} It is faster than the predicted {abs(predicted):.4g} for a local "
        "release, because the initial state has a long tail, which grows where it lies."
    )
    return Verdict("other-speed", None, text, predicted)
