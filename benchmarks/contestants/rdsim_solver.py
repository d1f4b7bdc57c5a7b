import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

import rdsim
from problems import Problem
from rdsim.base.errors import collected_warnings
from rdsim.simulation.assembly import open_stepper
from rdsim.simulation.planning import make_plan
from rdsim.stepping.state import Memory

_current = contextlib.ExitStack()


def prepare(
    problem: Problem,
    cells: int | None = None,
    steps: int | None = None,
    dimensions: int | None = None,
    keep_state: bool = False,
    whole: bool = False,
    changes: dict[str, Any] | None = None,
    **solver: Any,
) -> Callable[[], Any]:
    """``whole`` times all of ``rdsim.simulate``: planning, measuring and the error estimate too."""
    settings = {f"solver.{key}": value for key, value in solver.items()}
    settings |= {"solver.dt": problem.end / steps} if steps else {}
    settings |= problem.scenario_changes
    settings |= {"domain.cells": problem.shape(cells)[::-1] if cells and problem.scale else cells}
    if keep_state:  # the Euler table, whose problems are resized
        settings |= {"domain.size": [problem.side] * (dimensions or problem.dimensions)}
    scenario = rdsim.load(problem.scenario_file, **settings | (changes or {}))

    def simulate() -> np.ndarray:
        with collected_warnings():
            return rdsim.simulate(scenario).frames.read(-1, 0)

    if whole:
        return simulate
    plan = make_plan(scenario, measured=False)
    _current.close()
    stepper = _current.enter_context(open_stepper(plan.problem, plan.choice))
    sampler = stepper.equation.sampler
    initial = sampler.initial_state()
    stepper.space.load([(slice(None), initial)])

    def solve() -> np.ndarray:
        if not keep_state:
            stepper.memory = Memory()
            stepper.space.load([(slice(None), initial)])
        for _ in stepper.advance(0.0, plan.time.end):
            pass
        field = stepper.space.read()[0]
        if keep_state:
            return field
        return field.copy() if sampler.inside is None else np.where(sampler.inside, field, np.nan)

    return solve
