"""Choose the grid and the steps of a run with noise by its weak error."""

import math

import numpy as np

from rdsim.base.errors import warn
from rdsim.model.scenario.solver import DEFAULT_ACCURACY
from rdsim.simulation import resolution
from rdsim.simulation.methods import rounded
from rdsim.simulation.problem import Choice
from rdsim.simulation.start import Start
from rdsim.simulation.trials import Course, Trial, Trials
from rdsim.simulation.weak_errors import WeakErrors, forecast
from rdsim.theory.noise_limits import has_no_limit, limit_note, rough_species

# One run scatters by more than this, so the default accuracy yields to it where it would be dear.
LOOSEST = 1e-2
# Errors to aim at by default, each with the most that a run may then cost.
_BY_DEFAULT = ((LOOSEST, 1e10), (3e-3, 5e8), (DEFAULT_ACCURACY, 2e8))
_ON_REQUEST = 4e11
_SHARE = 0.7  # of the error, for the grid and for the steps
_MOST_CELLS, _MOST_TRIED = 2**22, 2**18
_CELLS_PER_LENGTH = (0.7, 1.5)  # of the noise: the fewest, and enough to draw it smoothly
_PER_BAND_EDGE_IF_DEAR = 3.0  # for a wide stencil
_STAGNANT = 1.2  # by which two rungs must cut the error, for a third to be tried
_LEAST_TOLERANCE = 1e-12


class WeakSearch:
    """As ``Search``. Its trials lack the noise, so none can serve as the run."""

    trial: Trial | None = None

    def __init__(self, trials: Trials, choice: Choice, ranks: int) -> None:
        self._trials, self._problem = trials, trials.problem
        self._quiet = trials.without_noise
        scenario, accuracy = self._problem.scenario, self._problem.accuracy
        self._aims = _BY_DEFAULT if accuracy == DEFAULT_ACCURACY else ((accuracy, _ON_REQUEST),)
        self._found: dict[Choice, WeakErrors] = {}
        self._may_step = bool(choice.tolerance and not scenario.solver.tolerance)
        self.choice = self._holding_lengths(choice, self._aims[0][0])
        if self._may_step:
            self.choice = self.choice.but(tolerance=rounded(_SHARE * self._aims[0][0]))
        note = limit_note(scenario)
        self.notes = [note] if note else []
        if note and has_no_limit(scenario) and not self._problem.cells:
            warn(note)

    def run(self) -> None:
        is_settled = self._problem.cells and not self._may_step
        if is_settled or math.prod(self.choice.cells) > _MOST_TRIED:
            return
        while not self._problem.cells and self._pilot(self.choice).failure:
            # A given step may be unstable on the first grid.
            below = resolution.coarser(self.choice)
            if not (self.choice.dt and below):
                return
            self.choice = below
        for rank, (aim, limit) in enumerate(self._aims):
            first = self._holding_lengths(self.choice, aim)
            if math.prod(first.cells) > _MOST_TRIED or self._pilot(first).failure:
                break
            if rank and forecast(self._pilot(first)) > limit:
                break
            found = self._with_steps(self._with_grid(first, aim, limit), aim)
            if rank and forecast(self._pilot(found)) > limit:
                break
            self.choice = found
        for trials in (self._trials, self._quiet):
            trials.keep_frames_of(None)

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
        per_edge = _PER_BAND_EDGE_IF_DEAR if is_spare else resolution.PER_BAND_EDGE
        waves.append(per_edge * (Start(problem).band_edge or 0.0))
        if rough_species(problem.scenario) and (linear := problem.typical.noise):
            for spectrum in map(np.nan_to_num, linear.spectrum.values()):
                is_strong = spectrum > spectrum.max() / 2
                if is_strong.any() and not is_strong[-1]:
                    waves.append(math.pi * math.sqrt(linear.k2[is_strong].max()))
        cells = resolution.first_cells(problem.domain, max(waves))
        return choice.but(cells=tuple(map(max, cells, choice.cells)))

    def _pilot(self, choice: Choice) -> Trial:
        """The first batch of steps, which tells their length and cost."""
        return self._trials.of(choice, Course(self._problem.time.duration)).go_on(steps=1)

    def _errors(self, choice: Choice) -> WeakErrors:
        if choice not in self._found:
            self._found[choice] = WeakErrors(
                self._quiet, choice, self._pilot(choice).dt, self._problem
            )
        return self._found[choice]

    def _with_grid(self, choice: Choice, aim: float, limit: float) -> Choice:
        history: list[float] = []
        while not self._problem.cells:
            history.append(self._errors(choice).space)
            is_stuck = len(history) > 2 and history[-1] * _STAGNANT > history[-3]
            better = resolution.finer(choice)
            if history[-1] <= _SHARE * aim or is_stuck or math.prod(better.cells) > _MOST_CELLS:
                break
            if self._pilot(better).failure or forecast(self._pilot(better)) > limit:
                break
            choice = better
        return choice

    def _with_steps(self, choice: Choice, aim: float) -> Choice:
        if not (self._may_step and choice.tolerance):
            return choice
        errors, allowed = self._errors(choice), _SHARE * aim
        tolerance = min(allowed, choice.tolerance * allowed / max(errors.time, 1e-300))
        return choice.but(tolerance=rounded(max(tolerance, _LEAST_TOLERANCE)))
