"""Say why a run broke down, after finding out whether the method or the model is to blame."""

from rdsim.simulation import grids
from rdsim.simulation.planning import Plan
from rdsim.simulation.scales import Scales
from rdsim.simulation.selection import narrow
from rdsim.simulation.trials import TimeSpan, Trial
from rdsim.stepping.state import Breakdown, Refusal

_AFFORDABLE = 4e9  # the cost of a trial that finds out who is to blame
_MOST_CELLS = 2**20
_OUTLASTS = 1.3  # times the time of a blow-up


def explanation(plan: Plan, stop: Breakdown, kept: str, is_from_start: bool = True) -> str:
    """``kept`` is a sentence on what remains."""
    name, choice = plan.scenario.species_names[stop.species], plan.choice
    time = plan.time.clock(stop.time)
    if stop.stalled:
        return (
            f"The time steps became too short to continue at t = {time:.6g}, because of {name}. "
            f"{kept} If a rate jumps or is singular there, smooth it or give a fixed solver.dt."
        )
    what = f"{name} blew up by t = {time:.6g}: it is infinite or undefined. {kept}"
    remedy = "Take a smaller solver.dt or leave it out. " * bool(choice.dt)
    safe = _safe_trial(plan, stop.time) if is_from_start else None
    if safe and isinstance(safe.failure, Refusal):  # finite volumes can tell what went wrong
        return f"{safe.failure.cause} {kept} Frames after that time are meaningless."
    if safe and safe.is_complete:
        return (
            f"{what} The method caused this, not the model: adaptive steps with second-order "
            f"differences get past that time. {remedy}Leave the method, scheme and order to rdsim."
        )
    if is_from_start and not plan.problem.is_well_mixed:
        ample = grids.holding(plan.problem.domain, Scales(plan.problem).ample_wavenumber)
        if plan.problem.cells and max(ample) > 2 * max(choice.cells) and max(ample) > 64:
            remedy += "The cells are wider than the model's fronts: leave domain.cells out. "
    return f"{what} {remedy}Check the reactions for unbounded growth or a division by zero."


def _safe_trial(plan: Plan, time: float) -> Trial | None:
    """Run a trial by the most robust method, to a little beyond that time."""
    safe = narrow(plan.choice)
    if safe == plan.choice or plan.grid.count > _MOST_CELLS:
        return None
    end = min(_OUTLASTS * time, plan.time.duration) or plan.time.interval
    trial = plan.trials.of(safe, TimeSpan(end)).go_on(_AFFORDABLE)
    trial.abandon()
    return trial
