"""Reaction-diffusion models: equilibria, Turing analysis and fast simulation.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rdsim.base.errors import InputError, RdsimError, RdsimWarning
from rdsim.base.version import VERSION

if TYPE_CHECKING:
    from rdsim.api.analysis import Theory as Theory
    from rdsim.api.analysis import analyze as analyze
    from rdsim.api.balloon import balloon as balloon
    from rdsim.api.branches import branches as branches
    from rdsim.api.chaos import chaos as chaos
    from rdsim.api.checks import converge as converge
    from rdsim.api.checks import threshold as threshold
    from rdsim.api.checks import verify as verify
    from rdsim.api.dynamics import bifurcate as bifurcate
    from rdsim.api.dynamics import phase as phase
    from rdsim.api.ensembles import ensemble as ensemble
    from rdsim.api.figures import plot as plot
    from rdsim.api.figures import save_figure as save_figure
    from rdsim.api.fitting import fit as fit
    from rdsim.api.runs import Run as Run
    from rdsim.api.runs import open_run as open_run
    from rdsim.api.runs import resume as resume
    from rdsim.api.runs import simulate as simulate
    from rdsim.api.sweeps import sweep as sweep
    from rdsim.explorer.launching import explore as explore
    from rdsim.measurement.pattern import measure as measure
    from rdsim.model.scenario.loading import load as load
    from rdsim.model.scenario.model import Scenario as Scenario
    from rdsim.simulation.simulation import Simulation as Simulation
    from rdsim.studies.runs.run import RunFailed as RunFailed
    from rdsim.theory.analysis.dispersion import Dispersion as Dispersion

__version__ = VERSION

# Imported on first use: numba, SymPy, xarray and matplotlib each take a good part of a second.
_HOMES = {
    "Dispersion": "theory.analysis.dispersion",
    "Run": "api.runs",
    "RunFailed": "studies.runs.run",
    "Scenario": "model.scenario.model",
    "Simulation": "simulation.simulation",
    "Theory": "api.analysis",
    "analyze": "api.analysis",
    "balloon": "api.balloon",
    "bifurcate": "api.dynamics",
    "branches": "api.branches",
    "chaos": "api.chaos",
    "converge": "api.checks",
    "ensemble": "api.ensembles",
    "explore": "explorer.launching",
    "fit": "api.fitting",
    "load": "model.scenario.loading",
    "measure": "measurement.pattern",
    "open_run": "api.runs",
    "phase": "api.dynamics",
    "plot": "api.figures",
    "resume": "api.runs",
    "save_figure": "api.figures",
    "simulate": "api.runs",
    "sweep": "api.sweeps",
    "threshold": "api.checks",
    "verify": "api.checks",
}

__all__ = ["InputError", "RdsimError", "RdsimWarning"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rdsim' has no attribute {name!r}")
    return getattr(import_module(f"rdsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
