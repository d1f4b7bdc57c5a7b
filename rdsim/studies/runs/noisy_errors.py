"""The weak error of a finished run with noise, in its summary's keys and in words."""

import math
from typing import Any

from rdsim.model.frames import Frames
from rdsim.model.scenario.solver import DEFAULT_ACCURACY
from rdsim.simulation.planning import Plan
from rdsim.simulation.weak_errors import WeakErrors
from rdsim.simulation.weak_search import LOOSEST
from rdsim.theory.noise_limits import has_no_limit, is_additive, is_linear


def weak_error_entries(plan: Plan, frames: Frames) -> tuple[dict[str, Any], list[str]]:
    """And the warnings."""
    quiet = plan.trials.without_noise
    dt = frames.elapsed[-1] / frames.checkpoint.memory["steps"]
    errors = WeakErrors(quiet, plan.choice, dt, plan.problem)
    space, time, why = errors.space, errors.time, _why_only_a_guide(plan, errors)
    quiet.keep_frames_of(None)
    total, parts = math.hypot(space, time), f"{space:.1e} from the grid, {time:.1e} from the steps"
    if not math.isfinite(total):
        note = "There is no error estimate, since the linearised equations have no variance."
        return {"error_estimate": None, "error_parts": None, "error_note": note}, []
    note = (
        f"There is no estimate of it, since {why}. Runs without the noise, and the linearised "
        f"equations, suggest {total:.1e} ({parts})."
        if why
        else f"The mean and the r.m.s. fluctuation are off by about {total:.1e} of the variation "
        f"({parts})."
    )
    entries = {
        "error_estimate": None if why else total,
        "error_parts": {"space": space, "time": time},
        "error_note": f"With noise the error is a bias of the statistics. {note}",
    }
    accuracy = plan.problem.accuracy
    allowed = LOOSEST if accuracy == DEFAULT_ACCURACY else accuracy
    shorter = "a smaller solver.tolerance" if plan.choice.tolerance else "a smaller solver.dt"
    remedies = ["more domain.cells"] * (space > allowed / 2) + [shorter] * (time > allowed / 2)
    warning = (
        f"The statistics are biased by about {total:.1e}, which exceeds solver.accuracy = "
        f"{accuracy:g}. Try {' and '.join(remedies)}."
    )
    return entries, [warning] * (total > allowed)


def _why_only_a_guide(plan: Plan, errors: WeakErrors) -> str | None:
    """The two parts are the whole error if the linearised equations are the true ones."""
    scenario, kind = plan.scenario, plan.scenario.kind
    if has_no_limit(scenario):
        return "finer grids approach no limit"
    if errors.fluctuation_space is None:
        return "the variance in a cell has no limit"
    if not (is_linear(scenario) and is_additive(scenario)):
        return "the equations are not linear with additive noise"
    if any(scenario.constant(s.noise.factor) is None for s in scenario.species if s.noise):
        return "the noise's strength varies"
    if errors.drift_space is None or errors.drift_time is None:
        return "the runs without noise could not be compared"
    events = "the scenario has events" if kind.has_events else None
    return kind.why_no_modes or kind.why_no_box_modes or kind.why_not_reaction_diffusion or events
