"""The weak error of a run with noise: the bias in its statistics, as parts of its variation.

Runs with different random numbers scatter by far more than that bias, so it is found in two parts
that need no sampling. The error of the drift is measured by runs without the noise. That of the
fluctuations is worked out for the equation linearised about where those runs start and end.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import warn
from rdsim.base.refinement import Refinement
from rdsim.discretisation.movement.symbols import symbol
from rdsim.discretisation.stencils import Stencil
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.operators import when_uniform
from rdsim.model.scenario.solver import DEFAULT_ACCURACY
from rdsim.simulation import fluctuations, grids
from rdsim.simulation.budget import Budget
from rdsim.simulation.comparison import difference
from rdsim.simulation.grids import coarser
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.scales import PER_BAND_EDGE, Scales
from rdsim.simulation.selection import rounded
from rdsim.simulation.transfer import rms, variation
from rdsim.simulation.trials import TimeSpan, Trial, Trials
from rdsim.stepping.schemes import scheme_named
from rdsim.theory.noise_limits import has_no_limit, limit_note, rough_species
from rdsim_kernels.trees import Tree, number

_AFFORDABLE = 1e9  # the cost of one run without noise
_MOST_CELLS = 2**18  # of a trial
_FLAT = 1e-3  # of a field's size: the least variation that an error is set against
_TRUSTED_ORDER = 4
_HUGE = 1e50
# One run scatters by more than this, so the default accuracy yields to it where it would be dear.
LOOSEST = 1e-2
# Errors to aim at by default, each with the most that a run may then cost.
_BY_DEFAULT = ((LOOSEST, 1e10), (3e-3, 5e8), (DEFAULT_ACCURACY, 2e8))
_ON_REQUEST = 4e11
_SHARE = 0.7  # of the error, for the grid and for the steps
_MOST_CHOSEN = 2**22  # cells
_CELLS_PER_LENGTH = (0.7, 1.5)  # of the noise: the fewest, and enough to draw it smoothly
_PER_BAND_EDGE_IF_DEAR = 3.0  # for a wide stencil
_STAGNANT = 1.2  # by which two rungs must cut the error, for a third to be tried
_LEAST_TOLERANCE = 1e-12


class NoiseBias:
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
    def scatter(self) -> float:
        """The greatest part of a species' variation that is due to chance."""
        if self._affordable is None:
            return 1.0
        pairs = zip(self._bias.sizes, map(variation, self._affordable.last), strict=True)
        return max(size and size / math.hypot(size, steady) for size, steady in pairs)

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
        found = Refinement(self._gap).add(max(below.cells), coarse).add(max(fine.grid.cells), fine)
        return found.error_at(max(self._choice.cells), min(self._choice.order or 2, _TRUSTED_ORDER))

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
        found = Refinement(self._gap).add(base.steps, base).add(shorter.steps, shorter)
        return found.error_at(self._problem.time.duration / self._dt, self._order)

    @functools.cached_property
    def _affordable(self) -> Trial | None:
        """The whole run without noise, on the finest grid up to this one that is cheap."""
        choice: Choice | None = self._choice
        while choice:
            if math.prod(choice.cells) <= _MOST_CELLS:
                trial = self._trial(choice).go_on(steps=1)
                if trial.forecast <= _AFFORDABLE and self._run(choice).is_complete:
                    return trial
            choice = coarser(choice)
        return None

    def _trial(self, choice: Choice) -> Trial:
        return self._quiet.of(choice, TimeSpan(self._problem.time.duration))

    def _run(self, choice: Choice) -> Trial:
        return self._trial(choice).go_on(2 * _AFFORDABLE)

    def _gap(self, fine: Trial, coarse: Trial) -> float:
        worst, choices = 0.0, (fine.choice, coarse.choice)
        for i, (a, b) in enumerate(zip(fine.last, coarse.last, strict=True)):
            gap = difference(self._problem, i, (a, b), choices)
            stirred, first = self._bias.sizes[i], rms(fine.first[i])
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
        states = [np.asarray(trial.last)] if trial else []
        states.append(problem.sampler(small.cells, small.sampling).initial_state())
        for state, time in zip(states, [problem.time.duration, 0.0][-len(states) :], strict=True):
            linear = self._linearised(small, np.nan_to_num(state), time)
            if linear.strengths.any():
                break
        return fluctuations.bias(
            linear, grid, stencil, self._order, self._dt, problem.time.duration
        )

    def _linearised(self, on: Choice, state: NDArray[Any], time: float) -> fluctuations.Linearised:
        """Linearise the model with each coefficient's mean over the habitat."""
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


class NoisySearch:
    """Chooses the grid and the steps of a run with noise by the bias, and offers one candidate."""

    def __init__(self, trials: Trials, choice: Choice, scales: Scales, ranks: int) -> None:
        self._trials, self._problem, self._scales = trials, trials.problem, scales
        self._quiet, self.budget = trials.without_noise, Budget(trials.problem)
        scenario, accuracy = self._problem.scenario, self._problem.accuracy
        self._aims = _BY_DEFAULT if accuracy == DEFAULT_ACCURACY else ((accuracy, _ON_REQUEST),)
        self._found: dict[Choice, NoiseBias] = {}
        self._may_step = bool(choice.tolerance and not scenario.solver.tolerance)
        self.first = self._holding_lengths(choice, self._aims[0][0])
        if self._may_step:
            self.first = self.first.but(tolerance=rounded(_SHARE * self._aims[0][0]))
        note = limit_note(scenario)
        self.notes = [note] if note else []
        if note and has_no_limit(scenario) and not self._problem.cells:
            warn(note)

    def candidates(self) -> Iterator[Choice]:
        self._search()
        self._quiet.abandon_unfinished()
        yield self.first

    def _search(self) -> None:
        is_settled = self._problem.cells and not self._may_step
        if is_settled or math.prod(self.first.cells) > _MOST_CELLS:
            return
        while not self._problem.cells and self._pilot(self.first).failure:
            # A given step may be unstable on the first grid.
            below = grids.coarser(self.first)
            if not (self.first.dt and below):
                return
            self.first = below
        for rank, (aim, limit) in enumerate(self._aims):
            if rank and self._errors(self.first).scatter < aim:  # nothing would hide the bias
                limit = self._aims[0][1]
            first = self._holding_lengths(self.first, aim)
            if math.prod(first.cells) > _MOST_CELLS or self._pilot(first).failure:
                break
            if rank and self._pilot(first).forecast > limit:
                break
            found = self._with_steps(self._with_grid(first, aim, limit), aim)
            if rank and self._pilot(found).forecast > limit:
                break
            self.first = found

    def _holding_lengths(self, choice: Choice, aim: float) -> Choice:
        """Without noise a start may stay flat on any grid, so these are not left to trials: the
        noise's own length, the growing waves, and those that fluctuate most.
        """
        problem = self._problem
        if problem.cells:
            return choice
        noises = [species.noise for species in problem.scenario.species if species.noise]
        per_length = _CELLS_PER_LENGTH[aim <= DEFAULT_ACCURACY]
        waves = [math.pi * per_length / noise.length for noise in noises if noise.length]
        is_spare = choice.order != 2 and aim >= LOOSEST
        per_edge = _PER_BAND_EDGE_IF_DEAR if is_spare else PER_BAND_EDGE
        waves.append(per_edge * (self._scales.band_edge or 0.0))
        if rough_species(problem.scenario) and (linear := problem.typical.noise):
            for spectrum in map(np.nan_to_num, linear.spectrum.values()):
                is_strong = spectrum > spectrum.max() / 2
                if is_strong.any() and not is_strong[-1]:
                    waves.append(math.pi * math.sqrt(linear.k2[is_strong].max()))
        cells = grids.holding(problem.domain, max(waves))
        return choice.but(cells=tuple(map(max, cells, choice.cells)))

    def _pilot(self, choice: Choice) -> Trial:
        """Return the first batch of steps, which tells their length and cost."""
        return self._trials.of(choice, TimeSpan(self._problem.time.duration)).go_on(steps=1)

    def _errors(self, choice: Choice) -> NoiseBias:
        if choice not in self._found:
            self._found[choice] = NoiseBias(
                self._quiet, choice, self._pilot(choice).dt, self._problem
            )
        return self._found[choice]

    def _with_grid(self, choice: Choice, aim: float, limit: float) -> Choice:
        history: list[float] = []
        while not self._problem.cells:
            history.append(self._errors(choice).space)
            is_stuck = len(history) > 2 and history[-1] * _STAGNANT > history[-3]
            better = grids.finer(choice)
            if history[-1] <= _SHARE * aim or is_stuck or math.prod(better.cells) > _MOST_CHOSEN:
                break
            if self._pilot(better).failure or self._pilot(better).forecast > limit:
                break
            choice = better
        return choice

    def _with_steps(self, choice: Choice, aim: float) -> Choice:
        if not (self._may_step and choice.tolerance):
            return choice
        errors, allowed = self._errors(choice), _SHARE * aim
        tolerance = min(allowed, choice.tolerance * allowed / max(errors.time, 1e-300))
        return choice.but(tolerance=rounded(max(tolerance, _LEAST_TOLERANCE)))
