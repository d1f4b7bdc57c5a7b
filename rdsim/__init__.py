"""Reaction-diffusion models: equilibria, Turing analysis and fast simulation.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rdsim.errors import InputError, RdsimError, RdsimWarning

if TYPE_CHECKING:
    from rdsim.analysis.dispersion import Dispersion as Dispersion
    from rdsim.analysis.theory import Theory as Theory
    from rdsim.analysis.theory import analyze as analyze
    from rdsim.dynamics.diagram import bifurcate as bifurcate
    from rdsim.dynamics.portrait import phase as phase
    from rdsim.measurement.pattern import measure as measure
    from rdsim.runs.run import Run as Run
    from rdsim.runs.run import RunFailed as RunFailed
    from rdsim.runs.run import open_run as open_run
    from rdsim.runs.simulation import resume as resume
    from rdsim.runs.simulation import simulate as simulate
    from rdsim.scenario.loading import load as load
    from rdsim.scenario.model import Scenario as Scenario
    from rdsim.sweeps.sweeping import sweep as sweep
    from rdsim.verification import verify as verify

__version__ = "0.1.0"

# Imported on first use: numba, SymPy, xarray and matplotlib each take a good part of a second.
_HOMES = {
    "Dispersion": "analysis.dispersion",
    "Run": "runs.run",
    "RunFailed": "runs.run",
    "Scenario": "scenario.model",
    "Theory": "analysis.theory",
    "analyze": "analysis.theory",
    "bifurcate": "dynamics.diagram",
    "load": "scenario.loading",
    "measure": "measurement.pattern",
    "open_run": "runs.run",
    "phase": "dynamics.portrait",
    "resume": "runs.simulation",
    "simulate": "runs.simulation",
    "sweep": "sweeps.sweeping",
    "verify": "verification",
}

__all__ = ["InputError", "RdsimError", "RdsimWarning"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rdsim' has no attribute {name!r}")
    return getattr(import_module(f"rdsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
