"""The error estimate of a finished run, in its summary's keys and in words."""

import math
from typing import Any

import numpy as np

from rdsim.model.frames import Frames
from rdsim.simulation import resolution
from rdsim.simulation.comparison import Result
from rdsim.simulation.estimation import Estimate, Estimator, local_allowance
from rdsim.simulation.methods import rounded
from rdsim.simulation.planning import Plan
from rdsim.studies.runs.noisy_errors import weak_error_entries

_MOST_ON_ONE_RANK = 2**20  # cells

NO_ESTIMATE: dict[str, Any] = {
    "error_estimate": None,
    "error_parts": None,
    "error_note": "There is no error estimate, since the run did not finish.",
}


def error_entries(plan: Plan, frames: Frames, ranks: int) -> tuple[dict[str, Any], list[str]]:
    """And the warnings."""
    if ranks > 1 and plan.grid.count > _MOST_ON_ONE_RANK:
        return _without("no rank holds a whole field. Use 'rdsim converge' on fewer cells"), []
    if len(frames.times) < 2:
        return NO_ESTIMATE, []
    if plan.scenario.kind.has_noise:
        return weak_error_entries(plan, frames)
    memory = dict(frames.checkpoint.memory)
    memory["peaks"] = memory["peaks"] or list(map(abs, frames.checkpoint.high))  # Euler keeps none
    end = plan.time.of_frame(len(frames.times) - 1)
    result = Result.remembering(plan.choice, end, lambda i: frames.read(-1, i), memory)
    found, accuracy = _estimator(plan, result).estimate(), plan.problem.accuracy
    if found.why_local:
        return _local(plan, found, accuracy)
    if not math.isfinite(found.total):
        warning = "The error could not be estimated. Check this run with 'rdsim converge'."
        return _without("the runs that were to check it broke down"), [warning]
    parts = {"space": found.space, "time": found.time}
    size = (
        f"error is about {found.total:.1e} of its variation ({found.space:.1e} from the grid, "
        f"{found.time:.1e} from the steps), by comparison with further runs."
    )
    entries = {
        "error_estimate": found.total,
        "error_parts": parts,
        "error_note": f"The last frame's {size}",
    }
    if found.share < 1:
        entries = NO_ESTIMATE | {
            "error_parts": parts | {"share": found.share},
            "error_note": (
                f"Round-off decides {1 - found.share:.0%} of the habitat: changing the start in "
                f"its last digit changes the last frame there. Elsewhere the frame's {size}"
            ),
        }
    warning = f"The estimated error, {found.total:.1e}, exceeds solver.accuracy = {accuracy:g}."
    return entries, [f"{warning} {_remedy(plan, found, accuracy)}"] * (found.total > accuracy)


def _estimator(plan: Plan, result: Result) -> Estimator:
    """That of the search, if the run is its last trial."""
    known, species = plan.errors, range(len(plan.scenario.species))
    if known and (known.result.choice, known.result.end) == (result.choice, result.end):
        fields = ((known.result.field(i), result.field(i)) for i in species)
        if all(np.array_equal(*pair, equal_nan=True) for pair in fields):
            return known
    return Estimator(plan.trials, result)


def _without(reason: str) -> dict[str, Any]:
    return NO_ESTIMATE | {"error_note": f"There is no error estimate, since {reason}."}


def _local(plan: Plan, found: Estimate, accuracy: float) -> tuple[dict[str, Any], list[str]]:
    note = f"A pointwise error means little, since {found.why_local}."
    if not math.isfinite(found.local):
        return NO_ESTIMATE | {"error_note": note}, []
    entries = NO_ESTIMATE | {
        "error_parts": {"local": found.local, "span": found.stretch},
        "error_note": (
            f"{note} From the last frame on, a finer run parts from this one by {found.local:.1e} "
            f"of the variation in a time of {found.stretch:.3g}."
        ),
    }
    allowed = max(local_allowance(plan.problem), accuracy)
    warning = (
        f"The grid is too coarse or the steps too long for solver.accuracy = {accuracy:g}: the "
        f"local error is {found.local:.1e}. "
        f"Try domain.cells = {_cells(plan, found.local / allowed)}."
    )
    return entries, [warning] * (found.local > allowed)


def _remedy(plan: Plan, found: Estimate, accuracy: float) -> str:
    choice, share, remedies = plan.choice, accuracy / 2, []
    if found.time > share and choice.tolerance:
        remedies.append(
            f"solver.tolerance = {rounded(choice.tolerance * share / found.time / 2):g}"
        )
    elif found.time > share:
        remedies.append("a smaller solver.dt" if choice.scheme != "euler" else "an adaptive scheme")
    if found.space > share:
        remedies.append(f"domain.cells = {_cells(plan, found.space / share)}")
    return f"Try {' and '.join(remedies)}."


def _cells(plan: Plan, excess: float) -> list[int]:
    """Enough if the error falls as h², or for a method of high order as h⁴."""
    order = min(plan.choice.order or 4, 4)
    return list(resolution.scaled(plan.choice.cells, min(max(excess, 2), 1e6) ** (1 / order)))
