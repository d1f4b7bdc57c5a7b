"""A run that is given to a study, as an object or as its folder."""

import os
from typing import Any

from rdsim.base.errors import InputError
from rdsim.model.scenario.loading import builtin_names
from rdsim.simulation.folder import FIELDS
from rdsim.studies.runs.run import Run, open_run


def is_run_folder(source: Any) -> bool:
    is_path = isinstance(source, str | os.PathLike) and source not in builtin_names()
    return is_path and os.path.isdir(os.path.join(source, FIELDS))


def as_run(given: Any, key: str, others: str = "") -> Run:
    """``others`` names what else the option takes."""
    if isinstance(given, Run):
        return given
    if not isinstance(given, str | os.PathLike) or not os.path.isdir(os.path.join(given, FIELDS)):
        raise InputError(f"{key}: '{given}' is no run. Give {others}the folder of a run.")
    return open_run(given)
