"""The code of each scheme that ``rdsim.model.scenario.solver.SCHEMES`` lists."""

import functools
from importlib import import_module
from typing import Any

from rdsim.model.scenario.solver import SCHEMES


@functools.cache
def scheme_named(name: str) -> Any:
    """Return the ``Stepper`` class, which is built from an equation, its steps and a device."""
    return getattr(import_module(f"rdsim.stepping.{SCHEMES[name].module}"), name.capitalize())
