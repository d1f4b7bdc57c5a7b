"""The error estimate of a finished run, in its summary's keys and in words."""

import dataclasses
import math
from typing import Any

from rdsim.base.presenting import percent
from rdsim.base.refinement import refinement_factor
from rdsim.model.frames import Frames
from rdsim.model.scenario.solver import DEFAULT_ACCURACY
from rdsim.simulation import grids
from rdsim.simulation.budget import fits_in_memory
from rdsim.simulation.estimation import Estimate, estimate, local_allowance
from rdsim.simulation.noise_bias import LOOSEST, NoiseBias
from rdsim.simulation.planning import Plan
from rdsim.simulation.precision import round_off_error
from rdsim.simulation.selection import rounded
from rdsim.simulation.trials import Solution
from rdsim.theory.noise_limits import has_no_limit, is_additive, is_linear

MOST_ON_ONE_RANK = 2**20  # cells

NO_ESTIMATE: dict[str, Any] = {
    "error_estimate": None,
    "error_parts": None,
    "error_note": "There is no error estimate, since the run did not finish.",
}
Entries = tuple[dict[str, Any], list[str]]


def error_entries(plan: Plan, frames: Frames, ranks: int) -> Entries:
    """Return the summary's error fields and any accuracy warnings."""
    if ranks > 1 and plan.grid.count > MOST_ON_ONE_RANK:
        return _without(
            "no MPI process holds the whole grid. Use 'rdsim converge' on fewer cells"
        ), []
    if len(frames.times) < 2:
        return NO_ESTIMATE, []
    if plan.scenario.kind.has_noise:
        return bias_entries(plan, frames.elapsed[-1] / frames.checkpoint.memory["steps"])
    run = plan.trials.latest_run(plan.choice) or Solution.of_run(plan.problem, plan.choice, frames)
    is_rounded = plan.settings.precision != frames.dtype
    trials = plan.trials.in_precision(frames.dtype)
    found = estimate(trials, run)
    if is_rounded and not found.why_local and found.share == 1:
        # Where it is small, it is mostly that of taking other steps, and so is not added.
        found = dataclasses.replace(found, time=max(found.time, round_off_error(trials, run)))
    plan.trials.abandon_unfinished()
    return estimate_entries(plan, found)


def estimate_entries(plan: Plan, found: Estimate) -> Entries:
    """Return the same, given the estimate of a run without noise."""
    accuracy = plan.problem.accuracy
    if found.why_local:
        return _local_entries(plan, found)
    if not math.isfinite(found.total):
        warning = "The error could not be estimated. Check this run with 'rdsim converge'."
        return _without("the runs that check it failed"), [warning]
    parts = {"space": found.space, "time": found.time}
    causes = "" if plan.problem.is_well_mixed else f" ({_by_cause(found.space, found.time)})"
    size = f"the estimated relative error is {percent(found.total)}{causes}."
    entries = {
        "error_estimate": found.total,
        "error_parts": parts,
        "error_note": f"In the final state, {size}",
    }
    if found.share < 1:
        entries = NO_ESTIMATE | {
            "error_parts": parts | {"share": found.share},
            "error_note": (
                f"Round-off decides {1 - found.share:.0%} of the habitat: changing the start in "
                f"its last digit changes the final state there. Elsewhere {size}"
            ),
        }
    warning = f"The estimated error, {found.total:.1e}, exceeds solver.accuracy = {accuracy:g}."
    return entries, [
        f"{warning} {_remedy(plan, found, accuracy)}"
    ] if found.total > accuracy else []


def _by_cause(space: float, time: float) -> str:
    return f"{percent(space)} from the grid, and {percent(time)} from the time steps"


def _without(reason: str) -> dict[str, Any]:
    return NO_ESTIMATE | {"error_note": f"There is no error estimate, since {reason}."}


def _local_entries(plan: Plan, found: Estimate) -> Entries:
    note = f"The value at each place cannot be checked, because {found.why_local}."
    if not math.isfinite(found.total):
        return NO_ESTIMATE | {"error_note": note}, []
    accuracy = plan.problem.accuracy
    allowed = max(local_allowance(plan.problem), accuracy)
    size = f"the local error, made in a time of {found.span:.3g}, is {percent(found.total)}"
    judgement = "The grid is fine enough" if found.total <= allowed else "The run is too coarse"
    note += f" {judgement}: {size}."
    entries = {"error_parts": {"local": found.total, "span": found.span}, "error_note": note}
    warning = (
        f"The grid is too coarse or the steps too long for solver.accuracy = {accuracy:g}: the "
        f"local error is {found.total:.1e}. {_remedy(plan, found, allowed)}"
    )
    return NO_ESTIMATE | entries, [warning] if found.total > allowed else []


def _remedy(plan: Plan, found: Estimate, accuracy: float) -> str:
    """Name settings that would do, if the machine can run them."""
    choice, share, remedies = plan.choice, accuracy / 2, []
    if found.time > share and plan.settings.precision == "float32":
        remedies.append('solver.precision = "float64"')
    if found.time > share and choice.tolerance:
        tolerance = rounded(choice.tolerance * share / found.time / 2)
        remedies.append(f"solver.tolerance = {tolerance:g}")
    elif found.time > share:
        remedies.append("a smaller solver.dt" if choice.scheme != "euler" else "an adaptive scheme")
    if found.space > share and plan.problem.has_tables:
        remedies.append("finer tables, since those of the scenario fix its grid")
    elif found.space > share:
        # It is enough if the error falls as h², or for a method of high order as h⁴.
        factor = refinement_factor(max(found.space, 2 * share), share, min(choice.order or 4, 4))
        enough = grids.scaled(choice.but(order=None), factor).but(order=choice.order)
        if not fits_in_memory(plan.problem, enough):
            return "No grid that fits in memory is fine enough. Try a smaller domain."
        remedies.append(f"domain.cells = {list(enough.cells)}")
    return f"Try {' and '.join(remedies)}."


def bias_entries(plan: Plan, dt: float) -> Entries:
    """With noise, the error is the bias of the statistics. ``dt`` is the mean step."""
    quiet = plan.trials.without_noise
    errors = NoiseBias(quiet, plan.choice, dt, plan.problem)
    space, time, why = errors.space, errors.time, _why_only_a_guide(plan, errors)
    quiet.abandon_unfinished()
    total, parts = math.hypot(space, time), _by_cause(space, time)
    if not math.isfinite(total):
        note = "There is no error estimate, since the linearised equations have no variance."
        return {"error_estimate": None, "error_parts": None, "error_note": note}, []
    note = (
        f"There is no estimate of it, since {why}. Runs without the noise, and the linearised "
        f"equations, suggest {percent(total)} ({parts})."
        if why
        else f"The mean and the r.m.s. fluctuation are off by {percent(total)} of the variation "
        f"({parts})."
    )
    entries = {
        "error_estimate": None if why else total,
        "error_parts": {"space": space, "time": time},
        "error_note": f"With noise, the numerical error is a bias in the statistics. {note}",
    }
    accuracy, allowed = plan.problem.accuracy, bias_allowance(plan)
    shorter = "a smaller solver.tolerance" if plan.choice.tolerance else "a smaller solver.dt"
    remedies = (["more domain.cells"] if space > allowed / 2 else []) + (
        [shorter] if time > allowed / 2 else []
    )
    warning = (
        f"The statistics are biased by about {total:.1e}, which exceeds solver.accuracy = "
        f"{accuracy:g}. Try {' and '.join(remedies)}."
    )
    return entries, [warning] if total > allowed else []


def bias_allowance(plan: Plan) -> float:
    return LOOSEST if plan.problem.accuracy == DEFAULT_ACCURACY else plan.problem.accuracy


def _why_only_a_guide(plan: Plan, errors: NoiseBias) -> str | None:
    """The two parts are the whole error if the linearised equations are the true ones."""
    scenario, kind = plan.scenario, plan.scenario.kind
    if has_no_limit(scenario):
        return "the results have no limit as the grid is refined"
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
