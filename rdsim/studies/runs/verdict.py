"""Set what a run did beside what theory said it would.

Agreement needs the predicted growth or decay to have been seen. Disagreement needs it to have been
missed where linear theory must hold. Anything else is no test, and the verdict says why.
"""

import numpy as np

from rdsim.studies.runs.case import CLEAR_FACTOR, YOUNG, Case, Verdict
from rdsim.studies.runs.disturbance import SMALL, Disturbance
from rdsim.studies.runs.findings import NEAR, Findings
from rdsim.studies.runs.front_verdict import judge_front
from rdsim.studies.runs.pattern_verdict import judge_noisy, judge_pattern, with_drift
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.writing import written

_LOST = 0.01  # of the seed of growing waves: a disturbance this faint has lost them
_LEAST_TURNS = 2  # of the mean in the later half of a run, for an oscillation


def judge(findings: Findings) -> Verdict:
    if not any(findings.scales):
        return Verdict("undisturbed", None, "No verdict: the initial state is zero everywhere.")
    if findings.frames.is_well_mixed:
        return _of_kinetics(findings)
    name = findings.scenario.species_names[0]
    if findings.front_has_stopped:
        text = f"The front of {name} has stopped before reaching all of the habitat."
        if findings.front:
            text += f" Until then, its speed was {abs(findings.front.speed):.3g}."
        return Verdict("stopped", None, text)
    front = judge_front(findings)
    if front is not None and findings.front is not None and findings.front.is_present:
        return front
    state, obstacle = _subject(findings), findings.scenario.kind.why_no_verdict
    if state is not None and state.dispersion is not None:
        obstacle = obstacle or state.why_no_modes
    if obstacle or state is None or state.dispersion is None:
        cause = obstacle or "there is no equilibrium at which the equations can be linearised"
        verdict = Verdict(
            "no-theory", None, f"No verdict: linear theory does not apply, because {cause}."
        )
    else:
        verdict = _of_state(Case(findings, state))
    if verdict.agrees is None and _is_dying_out(findings, state):
        text = f"{name} is dying out: it is below {NEAR:.0%} of its greatest density, and falling."
        return Verdict("dying-out", None, text)
    if front is None or front.outcome not in ("pulled", "pushed", "wrong-speed"):
        return verdict
    # A front that has crossed the habitat says more than the uniform state that it has left.
    formed_pattern = verdict.agrees is not None and verdict.outcome != "stable"
    failed = verdict.outcome == "extinct" and front.agrees is None
    return verdict if formed_pattern or failed else front


def _is_dying_out(findings: Findings, state: Equilibrium | None) -> bool:
    """Say whether the first species fades, and no other species, season or past can
    bring it back.
    """
    kind = findings.scenario.kind
    if findings.pattern.kind == "extinct" or kind.has_events or kind.is_forced or kind.has_noise:
        return False
    is_absent = state is not None and state.stable and not next(iter(state.state.values()))
    is_alone = len(findings.last) == 1 and not kind.has_delay
    return (is_absent or is_alone) and findings.is_fading


def _of_kinetics(findings: Findings) -> Verdict:
    """Judge a well-mixed run, in which no wave can grow, by the stability of the equilibria."""
    kind, is_periodic = findings.scenario.kind, findings.pattern.regime == "periodic"
    cause = kind.why_no_equilibria or (
        "events or noise change the state" if kind.has_events or kind.has_noise else None
    )
    if cause:
        return Verdict(
            "no-theory", None, f"No verdict: linear theory does not apply, because {cause}."
        )
    last = np.ravel(findings.last)
    for state in findings.theory.equilibria:
        said = f"The equilibrium {written(state.state)} is linearly {state.stability}"
        values = np.array(list(state.state.values()))
        is_at_it = (
            np.abs(last - values) <= NEAR * np.where(values, abs(values), findings.scales)
        ).all()
        if is_periodic and state.stability == "unstable" and state.eigenvalues[0].imag:
            text = f"Theory and simulation agree. {said} to oscillations, and the run is periodic."
            return Verdict("oscillating", True, text)
        if is_at_it and state.stable and not is_periodic:
            return Verdict(
                "stable", True, f"Theory and simulation agree. {said}, and the run ends at it."
            )
    outcome = "other-state" if findings.stationary else "transient"
    return Verdict(outcome, None, "No verdict: the run does not end at a stable equilibrium.")


def _subject(findings: Findings) -> Equilibrium | None:
    """Return the state that the run starts beside, or else the reference.

    A release is about the ground that it is made on, unless it comes to fill the habitat.
    """
    theory = findings.theory
    if theory.starts_beside or theory.background is None or theory.reference is None:
        return theory.reference
    arrives = Disturbance(findings, theory.reference).comes_near
    return theory.reference if arrives and not theory.scenario.equilibrium else theory.background


def _of_state(case: Case) -> Verdict:
    findings = case.findings
    if findings.pattern.kind == "extinct":
        return case.untested("extinct", f", and {findings.scenario.species_names[0]} died out.")
    if findings.scenario.kind.has_noise:
        return judge_noisy(case)
    if case.patterned is None and case.disturbance.greatest(-1) >= NEAR:
        return _uniform_elsewhere(case)
    if not case.unstable:
        return _of_stable_state(case)
    if case.patterned is None:
        return _without_growth(case)
    return with_drift(case, judge_pattern(case))


def _of_stable_state(case: Case) -> Verdict:
    disturbance, stationary = case.disturbance, case.findings.is_slow
    start, end = disturbance.rms(0), disturbance.rms(-1)
    if case.stability == "neutral":
        return case.untested("neutral", ", so the nonlinear terms decide what happens.")
    if case.patterned is None:
        if start <= disturbance.round_off:
            return case.untested("undisturbed", ", but the run began exactly at it.")
        if CLEAR_FACTOR * end > start:
            return case.untested("too-early", ", but the disturbance has not yet faded.")
        text = f"Theory and simulation agree. {case.said}, and the run returns to it everywhere."
        return Verdict("stable", True, text)
    if not stationary:
        return case.untested("transient", "; the density varies in space and is still changing.")
    damping = -case.growth
    if end > CLEAR_FACTOR * start and damping > 0 and disturbance.is_linear(0, damping):
        text = f"{case.said}, yet a small disturbance grew into a pattern. Try a finer grid."
        return Verdict("unexpected-pattern", False, text)
    return case.untested(
        "finite-amplitude",
        ". That holds for small disturbances only, and this one has left a pattern.",
    )


def _without_growth(case: Case) -> Verdict:
    disturbance = case.disturbance
    seed, start, end = disturbance.seed(), disturbance.rms(0), disturbance.rms(-1)
    if disturbance.grid_misses_the_band:
        is_lost = disturbance.unevenness(0) > disturbance.round_off and end < _LOST * start
    elif seed is not None and seed <= disturbance.round_off:
        return case.untested(
            "undisturbed",
            ", but the initial state contains none of the disturbances that grow. Add noise to "
            "the initial state of every species.",
        )
    else:
        is_lost = seed is not None and end < _LOST * seed and disturbance.greatest(0) < SMALL
    if is_lost:
        text = f"{case.said}, yet the disturbance has died away. Try a finer grid."
        return Verdict("no-growth", False, text)
    return case.untested(
        "too-early", ", but the disturbance has not yet grown. Run for longer, from noise."
    )


def _uniform_elsewhere(case: Case) -> Verdict:
    findings, disturbance = case.findings, case.disturbance
    if findings.is_slow:
        greatest = max(map(disturbance.unevenness, disturbance.earlier_frames), default=0.0)
        was_uneven = greatest > max(CLEAR_FACTOR * disturbance.unevenness(0), NEAR)
        course = "formed a pattern for a while, and " * was_uneven
        state = written(
            {
                name: 0.0 if findings.has_vanished(i) else float(np.nanmean(findings.last[i]))
                for i, name in enumerate(findings.scenario.species_names)
            }
        )
        return case.untested(
            "other-state", f". The run {course}ends at another uniform state, {state}."
        )
    if case.unstable and _circles_the_state(case):
        text = (
            f"Theory and simulation agree. {case.said} to oscillations, and the run "
            "oscillates about it, uniformly."
        )
        return Verdict("oscillating", True, text)
    if case.stability == "neutral" and not case.unstable:
        return _of_stable_state(case)
    if case.unstable and case.starts_beside and not case.has_left():
        return case.untested("too-early", ", but the disturbance has not yet grown.")
    return case.untested("transient", "; the density is uniform and still changing.")


def _circles_the_state(case: Case) -> bool:
    leading = case.state.eigenvalues[0]
    if not leading.imag or leading.real * case.findings.frames.elapsed[-1] < YOUNG:
        return False
    means = case.disturbance.means
    late = means[len(means) // 2 :]
    swings = np.ptp(late, axis=0)
    turns = np.count_nonzero(np.diff(np.sign(np.diff(late[:, swings.argmax()]))))
    # The frames may miss a spike, so the state need only be within a swing of them.
    surrounds = (np.abs(late).min(axis=0) <= swings + NEAR).all()
    return bool(turns >= _LEAST_TURNS and swings.max() > NEAR and surrounds)
