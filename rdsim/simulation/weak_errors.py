"""The weak error of a run with noise: the bias in its statistics, as parts of its variation.

Runs with different random numbers scatter by far more than that bias, so it is found in two parts
that need no sampling. The error of the drift is measured by runs without the noise. That of the
fluctuations is worked out for the equation linearised about where those runs start and end.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.movement.symbols import symbol
from rdsim.discretisation.stencils import Stencil
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.operators import when_uniform
from rdsim.simulation import fluctuations
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.resolution import coarser
from rdsim.simulation.transfer import interpolated, rms, variation
from rdsim.simulation.trials import Course, Trial, Trials
from rdsim.stepping.schemes import scheme_named
from rdsim.theory.noise_limits import rough_species
from rdsim_kernels.trees import Tree, number

_AFFORDABLE = 1e9  # the cost of one run without noise
_MOST_CELLS = 2**18
_FLAT = 1e-3  # of a field's size: the least variation that an error is set against
_TRUSTED_ORDER = 4
_HUGE = 1e50


class WeakErrors:
    """Of a choice whose steps are about ``dt`` long. ``quiet`` are the trials without noise."""

    def __init__(self, quiet: Trials, choice: Choice, dt: float, problem: Problem) -> None:
        self._quiet, self._problem, self._choice, self._dt = quiet, problem, choice, dt
        self._order = scheme_named(choice.scheme).order

    @property
    def space(self) -> float:
        return max(self.drift_space or 0.0, self.fluctuation_space or 0.0)

    @property
    def time(self) -> float:
        return max(self.drift_time or 0.0, float(self._bias.time.max()))

    @property
    def fluctuation_space(self) -> float | None:
        """None where the fluctuations in a cell have no limit."""
        return None if rough_species(self._problem.scenario) else float(self._bias.space.max())

    @functools.cached_property
    def drift_space(self) -> float | None:
        """None if no two grids could be compared."""
        fine = self._affordable
        below = fine and coarser(fine.choice)
        if not fine or not below or self._problem.scenario.kind.starts_from_noise:
            return None
        if not (coarse := self._run(below)).is_complete:
            return None
        order = min(self._choice.order or 2, _TRUSTED_ORDER)
        cells = [max(choice.cells) for choice in (below, fine.choice, self._choice)]
        error = self._gap(fine, coarse) / ((cells[1] / cells[0]) ** order - 1)
        return float(error * (cells[1] / cells[2]) ** order)

    @functools.cached_property
    def drift_time(self) -> float | None:
        """From shorter steps on a coarser grid."""
        if self._affordable is None:
            return None
        base = self._run(coarser(self._affordable.choice) or self._affordable.choice)
        base = base if base.is_complete else self._affordable
        dt = self._problem.time.duration / base.steps
        shorter = self._run(base.choice.but(tolerance=None, dt=min(dt, base.dt) / 2))
        if not shorter.is_complete:
            return None
        error = self._gap(base, shorter) / (1 - (base.steps / shorter.steps) ** self._order)
        return float(error * (self._dt / dt) ** self._order)

    @functools.cached_property
    def _affordable(self) -> Trial | None:
        """The whole run without noise, on the finest grid up to this one that is cheap."""
        choice: Choice | None = self._choice
        while choice:
            if math.prod(choice.cells) <= _MOST_CELLS:
                trial = self._trial(choice).go_on(steps=1)
                if forecast(trial) <= _AFFORDABLE and self._run(choice).is_complete:
                    return trial
            choice = coarser(choice)
        return None

    def _trial(self, choice: Choice) -> Trial:
        return self._quiet.of(choice, Course(self._problem.time.duration))

    def _run(self, choice: Choice) -> Trial:
        return self._trial(choice).go_on(2 * _AFFORDABLE)

    def _gap(self, fine: Trial, coarse: Trial) -> float:
        assert fine.last is not None and coarse.last is not None
        worst = 0.0
        for a, b, stirred, first in zip(
            fine.last.state, coarse.last.state, self._bias.sizes, fine.start_sizes, strict=True
        ):
            if self._problem.domain.mask is not None:  # a centre beyond the shore has no true value
                a = np.where(self._problem.centre_inside(fine.choice.cells), a, np.nan)
                b = np.where(self._problem.centre_inside(coarse.choice.cells), b, np.nan)
            gap = rms(interpolated(a, fine.grid, coarse.grid, fine.choice.order != 2) - b)
            scale = max(math.hypot(variation(a), stirred), _FLAT * max(rms(a), first), 1e-300)
            worst = max(worst, gap / scale)
        return worst

    @functools.cached_property
    def _bias(self) -> fluctuations.Bias:
        """About the state at the end; or at the start, for what no longer fluctuates there."""
        problem, choice, trial = self._problem, self._choice, self._affordable
        grid = problem.grid(choice.cells)
        small = trial.choice if trial else choice.but(cells=grid.coarsened(2**12).cells)
        stencil = Stencil(grid.spacing, choice.order or 2, problem.scenario.solver.isotropic)
        states = [trial.last.state] if trial and trial.last else []
        states.append(problem.sampler(small.cells, small.sampling).initial_state())
        for state, time in zip(states, [problem.time.duration, 0.0][-len(states) :], strict=True):
            linear = self._linearised(small, np.nan_to_num(state), time)
            if linear.strengths.any():
                break
        return fluctuations.bias(
            linear, grid, stencil, self._order, self._dt, problem.time.duration
        )

    def _linearised(self, on: Choice, state: NDArray[Any], time: float) -> fluctuations.Linearised:
        """With each coefficient's mean over the habitat."""
        scenario, sampler = self._problem.scenario, self._problem.sampler(on.cells, on.sampling)
        unknowns, area = [("species", i) for i in range(len(state))], math.prod(sampler.grid.size)
        given: dict[Any, Any] = dict(zip([*unknowns, ("time",)], [*state, time], strict=True))

        def mean(tree: Tree) -> float:
            values = sampler.sample(when_uniform(tree, number(area)), given)
            values = np.nan_to_num(values, posinf=0, neginf=0).clip(-_HUGE, _HUGE)
            return float(np.average(values, weights=sampler.volumes))

        terms = np.zeros((3, len(state), len(state)))
        for i, species in enumerate(scenario.species):
            terms[0, i] = [mean(derivative(scenario.expand(species.reaction), u)) for u in unknowns]
            derivatives = symbol(scenario.expand(species.rate), len(on.cells))
            for (j, (along_x, *across)), coefficient in derivatives.items():
                if along_x in (2, 4) and not any(across):
                    terms[along_x // 2, i, j] = mean(coefficient)
        noises = [species.noise for species in scenario.species]
        return fluctuations.Linearised(
            terms,
            np.array([mean(("mul", n.factor, n.factor)) if n else 0.0 for n in noises]),
            np.array([(n.length or 0.0) if n else 0.0 for n in noises]),
        )


def forecast(trial: Trial) -> float:
    """The cost of a whole trial, from that of its beginning."""
    return trial.cost * trial.course.end / trial.time if trial.time else math.inf
