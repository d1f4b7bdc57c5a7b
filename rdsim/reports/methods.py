"""How a run was computed, in a paragraph that a paper can use."""

from typing import Any

from rdsim.model.grid import Grid
from rdsim.model.scenario.solver import SCHEMES
from rdsim.reports.description import product
from rdsim.stepping.schemes import scheme_named
from rdsim.studies.runs.run import Run
from rdsim_kernels.trees import leaves

_UNKNOWN = "The error was not estimated."
_PRECISIONS = {"float64": "double", "float32": "single"}


def methods_paragraph(run: Run) -> str:
    summary, grid = run.summary, run.frames.grid
    solver = summary["solver"]
    space = [
        f"Boundary conditions: {summary['boundaries']}.",
        f"Space was discretised on a cell-centred grid of {product(grid.cells)} cells by "
        f"{_space_method(solver, grid)}.",
    ]
    sentences = [
        f"The equations were solved with rdsim {summary['versions']['rdsim']} {_domain(run)}, "
        f"from t = {run.frames.times[0]:g} to {summary['time']:g}.",
        *([] if run.frames.is_well_mixed else space),
        f"The system was integrated in time by {scheme_named(solver['scheme']).citation}, in "
        f"{summary['steps']} {_steps(solver)}, in {_PRECISIONS[solver['precision']]} precision.",
    ]
    starts = (run.scenario.expand(s.initial) for s in run.scenario.species if s.initial)
    if any(("noise",) in leaves(start) for start in starts):
        sentences.append(f"The noise in the initial state had the seed {solver['seed']}.")
    if run.scenario.kind.has_noise:
        sentences.append(
            "The equations' noise was taken in Itô's sense, and drawn by the generator "
            f"Threefry-4x32 with the seed {solver['seed']}."
        )
        return " ".join([*sentences, summary["error_note"] or _UNKNOWN])
    return " ".join([*sentences, _error(summary, run.frames.is_well_mixed)])


def _domain(run: Run) -> str:
    size, domain = run.frames.grid.size, run.scenario.domain
    if domain is None:
        return "for a well-mixed system"
    if domain.radial_power:
        inner = domain.origin[0]
        return f"in {domain.geometry} symmetry, for radii from {inner:.7g} to {inner + size[0]:.7g}"
    shape = ("an interval of length", "a rectangle of size", "a box of size")[len(size) - 1]
    return f"on {'a habitat within ' if domain.mask else ''}{shape} {product(size)}"


def _space_method(solver: dict[str, Any], grid: Grid) -> str:
    if solver["method"] == "spectral":
        bases = dict.fromkeys("Fourier" if wraps else "cosine" for wraps in grid.periodic)
        return f"a {' and '.join(bases)} pseudospectral method"
    isotropic = "isotropic " if solver.get("isotropic") else ""
    return f"{isotropic}finite differences of order {solver['order']}"


def _steps(solver: dict[str, Any]) -> str:
    if "tolerance" in solver:
        kind = "weak" if SCHEMES[solver["scheme"]].takes_noise else "local"
        return f"adaptive steps with a {kind} error tolerance of {solver['tolerance']}"
    return f"steps of {solver['last_dt']:.4g}"


def _error(summary: dict[str, Any], is_well_mixed: bool) -> str:
    estimate, parts = summary["error_estimate"], summary["error_parts"]
    if estimate is None:
        return summary["error_note"] or _UNKNOWN
    if is_well_mixed:
        return (
            "By comparison with runs with other time steps, the relative error of the final state "
            f"is estimated at {estimate:.1e}."
        )
    return (
        "By comparison with runs at other resolutions, the r.m.s. error of the final state is "
        f"estimated at {estimate:.1e} relative to its variation in space ("
        f"{parts['space']:.1e} from the grid and "
        f"{parts['time']:.1e} from the time steps)."
    )
