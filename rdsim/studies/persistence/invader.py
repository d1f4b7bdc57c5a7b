"""A rare population on one grid: its residents, and the rate at which it grows among them.

The residents are stepped without it for ever longer times. If they come to rest, the rate is an
eigenvalue of a sparse matrix. If they repeat with the seasons, it is a Floquet exponent, from the
map over one period. Otherwise it is the mean rate along their course.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, RdsimError
from rdsim.discretisation.linearisation import Linearisation
from rdsim.discretisation.spaces import CellSpace
from rdsim.discretisation.terms.reaction import is_non_lipschitz
from rdsim.model.expressions.linear import ONE, ZERO, plus, times
from rdsim.model.expressions.operators import NONLOCAL, operators_in, rewrite_within, when_uniform
from rdsim.model.reflections import parity
from rdsim.model.scenario.linearised import about_zero, when_rare, with_absent
from rdsim.model.scenario.model import Scenario, Species
from rdsim.model.scenario.rarity import doomed, new_cases
from rdsim.model.scenario.seasons import common_period
from rdsim.simulation.budget import COST_PER_SECOND
from rdsim.simulation.problem import Choice, Problem
from rdsim.studies.persistence import eigen
from rdsim.studies.tangent_flow import TangentFlow, changed_equation, windowed_mean
from rdsim.theory.analysis.conservation import invariants
from rdsim.theory.analysis.persistence import NotCovered
from rdsim_kernels.trees import Tree

Array = NDArray[np.float64]

_FIRST_WINDOW = 8.0  # e-foldings at the rare population's typical rate
_SAMPLES = 16  # of its growth in a window
_MOST_DOUBLINGS = 14
_MOST_WINDOWS = 40  # in which the residents may settle
_NO_CHANGE = 1e-11  # relative, which is round-off
_TURNS = 2.5  # a window's ups and downs over its range, from which on the residents oscillate
_LASTING = (
    0.9  # of the range of earlier windows, which an oscillation must keep to count as lasting
)
_MOST_COST = COST_PER_SECOND  # of one mean rate; its error then says how far it got
_AT_REST = 30.0  # times the tolerance: the residents' change in a window that doubles the time
_LUCK = 30.0  # the factor by which a mean rate's change may fall from one window to the next
_SAME_LEVEL = 0.02  # the relative change of a mean density or shape from one window to the next
_STEPS_PER_SEASON = 8  # the period over the scale of time, of which a step takes a tenth at most
_LONGEST_MAP = 64  # periods, which one application of the period map may span
_MOST_FADING = 20.0  # e-foldings over a delay, for a rate that is still sought
_MARGIN = 0.01  # of the typical rate, by which a shift stays clear of the eigenvalues
_ROUND_OFF = 1e-9  # of the typical rate, in an eigenvalue
_UNSETTLED = 0.05  # the error of a mean rate, over the typical rate, beyond which it is none


class Invader:
    """The species ``rare`` of a problem, on the grid of a choice, while some others are ``absent``.

    A mean rate is sought to the tolerance of the steps, unless a relative ``precision`` will do.

    Attributes:
        pace: A typical rate of its gains and losses.
        period: With which the residents and the forcing repeat; 0 if they are at rest, and None
            if the rate is a mean along their course.
        state: The residents, and the rare population's latest shape.
        resident_means: Each species' mean over the habitat and the time.
        forgets_start: Whether neither a conserved total nor a single event shapes the residents.
        error: That which the steps in time leave in the latest rate.
    """

    def __init__(
        self,
        problem: Problem,
        choice: Choice,
        rare: Sequence[int],
        absent: Sequence[int] = (),
        precision: float = 0.0,
    ) -> None:
        given, self.rare = problem.scenario, list(rare)
        if any(is_non_lipschitz(given, i) for i in rare):
            raise NotCovered("its rates have no derivative while it is rare")
        self._gone = doomed(given, [*rare, *absent]) - set(rare)
        self._residents = [i for i in range(len(given.species)) if i not in {*rare, *self._gone}]
        self._problem, self._choice, self._tolerance = problem, choice, choice.tolerance or 0.0
        self.new_cases = new_cases(with_absent(given, self._gone), rare)
        self.equation = changed_equation(problem, choice, self._linearised)
        sampler = self.equation.sampler
        self.weights = np.array(
            sampler.volumes if self.equation.weights is None else self.equation.weights
        )
        self._season = common_period(self.equation.scenario)
        self._precision = precision
        self._delay = max((lag.tau for lag in self.equation.lags), default=0.0)
        self.period: float | None = None
        self.state = np.zeros((len(given.species) + 2, *sampler.shape))
        self.resident_means, self.error = np.zeros(len(given.species)), 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if "_flow" in vars(self):
            vars(self).pop("_flow").__exit__()
            vars(self).pop("_linearisation", None)

    def _linearised(self, scenario: Scenario, is_exponential: bool = False) -> Scenario:
        """Two last species are constants, so that changing them builds nothing: a rate σ, and the
        factor on the new cases. If the population ``is_exponential``, its past is exp(−σ τ) times
        its present.
        """
        linear, count = (
            when_rare(with_absent(scenario, self._gone), self.rare),
            len(scenario.species),
        )
        species, excess = list(linear.species), ("sub", ("species", count + 1), ONE)

        def past(node: Tree) -> Tree | None:
            if not (is_exponential and node[0] == "delay" and node[1] in self.rare):
                return None
            return times(("exp", ("neg", times(("species", count), node[2]))), ("species", node[1]))

        for i, gains in self.new_cases.items():
            own, more = species[i], times(excess, gains)
            source, rate = (rewrite_within(plus(f, more), past) for f in (own.source, own.rate))
            species[i] = dataclasses.replace(own, source=source, rate=rate)
        constants = (Species(name, ZERO, {}, ONE, True, {}) for name in ("the rate", "the factor"))
        # What happens once to the rare population changes no rate in the long run.
        events = tuple(
            e
            if e.every
            else dataclasses.replace(
                e, changes={i: f for i, f in e.changes.items() if i not in self.rare}
            )
            for e in linear.events
        )
        return dataclasses.replace(linear, species=(*species, *constants), events=events)

    def settle(
        self, start: Array, time: float = 0.0, reach: NDArray[np.bool_] | None = None
    ) -> float:
        """Find the residents' course from a state of all species, and return the growth rate.

        What the rare species hold of a conserved total goes back to the most abundant resident
        that shares it. The population is seeded in the cells within its ``reach``.
        """
        self._cells = (self.weights > 0) & (True if reach is None else reach)
        state, residents, lost = np.nan_to_num(start), self._residents, [*self.rare, *self._gone]
        self.state[self.rare] = self._cells
        for i in residents:  # a state from a run or from another grid may have ripples
            self.state[i] = state[i].clip(
                min=None if self._problem.scenario.species[i].signed else 0, max=np.inf
            )
        self.state[-1] = 1
        laws = list(invariants(self._problem.scenario, closed=True)) if residents else []
        for law in laws:
            if heirs := [i for i in residents if law[i]]:
                heir = max(heirs, key=lambda i: abs(law[i]) * state[i].sum())
                self.state[heir] += np.tensordot(law[lost], state[lost], 1) / law[heir]
        single = [e.at for e in self._problem.scenario.events if e.at is not None]
        self.forgets_start = not (len(laws) or single)
        self._time, self.pace = time, self._typical_rate(time)
        try:
            is_repeating = not residents or self._relax(max(single, default=0.0))
        except InputError:
            raise
        except RdsimError as error:
            raise NotCovered(f"without it, {str(error).rstrip('.')}") from None
        self.period = self._season if is_repeating and self._can_repeat else None
        self.pace = self._typical_rate(self._time)
        return self.growth(1.0)

    def growth(self, factor: float) -> float:
        """Return the growth rate with the new cases multiplied by a factor.

        With a delay and no seasons, only its sign is right unless the factor is 1.
        """
        self.state[-2:] = 0
        self.state[-1] = factor
        if self.period is None:
            return self._mean_rate(is_first=factor == 1)
        if self.period:
            return self._floquet_exponent()
        undelayed = self._eigenvalue(0.0)
        if factor != 1 or not self._flow.has_past or abs(undelayed) <= self.error:
            return undelayed
        from scipy.optimize import brentq

        # Delayed gains bring the rate nearer to zero. Delayed losses may make it oscillate.
        farthest = max(undelayed, -_MOST_FADING / self._delay)
        if (self._eigenvalue(farthest) - farthest) * undelayed > self.error * abs(undelayed):
            raise NotCovered("its losses are delayed, so that it need not stay positive")
        return float(
            brentq(lambda s: self._eigenvalue(s) - s * (1 + 1e-9), 0, farthest, xtol=self.error)
        )

    def reproduction_number(self, growth: float, guess: float) -> tuple[float, float]:
        """Return R0, given the growth rate, and about how much an error in a rate changes it.

        It is NaN if events bring the new cases, unless each of them begins a new generation.
        """
        scenario = self.equation.scenario
        events = [e for e in scenario.events if e.every and e.changes.keys() & set(self.rare)]
        if any(gains != ZERO for gains in self.new_cases.values()):
            found = eigen.reproduction_number(self.growth, growth, self.error, guess)
            if not 0 < found < math.inf:
                return math.nan if events else found, 0.0
            is_telling = abs(growth) > 10 * self.error
            return found, found * abs((found - 1) / growth if is_telling else 1 / self.pace)
        if events and all(scenario.species[i].source == ZERO for i in self.rare):
            found = math.exp(growth * self._season) if math.isfinite(self._season) else math.nan
            return found, float(np.nan_to_num(found * self._season))
        return math.nan if events or growth > self.error else 0.0, 0.0

    def subcell_error(self) -> float:
        """Return the error of the latest rate from ground that varies unseen within the cells."""
        state, span = self.state.copy(), 1 / self.pace
        state[self.rare] /= np.abs(state[self.rare]).max() or 1.0
        errors = self.equation.subcell_errors([span, 2 * span], [state] * 2)[self.rare]
        return float(
            np.linalg.norm(errors) / (np.linalg.norm(self._sizes(state)[self.rare]) or 1) / span
        )

    @property
    def cost(self) -> float:
        """That of all steps so far."""
        return self._flow.stepper.cost

    @property
    def shape(self) -> Array:
        """The rare species' values within their reach, as one vector."""
        return self.state[self.rare][:, self._cells].ravel()

    @shape.setter
    def shape(self, vector: Array) -> None:
        self.state[self.rare] = self._fields(vector)[self.rare]

    def _fields(self, vector: Array) -> Array:
        state = self.state.copy()
        for i, values in zip(self.rare, vector.reshape(len(self.rare), -1), strict=True):
            state[i][self._cells] = values
        return state

    @property
    def _can_repeat(self) -> bool:
        """Whether an eigenvalue can serve. The map over a period knows of no past, and a current
        makes its eigenvectors nearly parallel.
        """
        scenario = self.equation.scenario
        rates = (scenario.species[i].rate for i in self.rare)
        is_carried = any(parity(f, axis) != 0 for f in rates for axis in range(self.weights.ndim))
        is_awkward = bool(self.equation.lags) or is_carried
        if not self._season:
            return self.weights.size <= eigen.MOST_CELLS[self.weights.ndim]
        return math.isfinite(self._season) and not is_awkward

    def _typical_rate(self, start: float) -> float:
        """Return the mean size of the new cases and of the net rate, for each head."""
        scenario, sampler, inside = self._problem.scenario, self.equation.sampler, self._cells
        remaining = with_absent(scenario, self._gone).species
        trees = [about_zero(remaining[i].reaction, self.rare) for i in self.rare]
        trees += [when_uniform(gains, ONE) for gains in self.new_cases.values()]
        given = {("species", i): field for i, field in enumerate(self.state)}
        season = self._season if 0 < self._season < math.inf else self._problem.time.duration
        rates = [
            np.abs(sampler.sample(when_uniform(tree, ONE), given | {("time",): time}))[inside]
            for tree in trees
            for time in start + season * np.arange(7) / 7
        ]
        finite = np.extract(np.isfinite(rates), rates)
        return float(finite.mean() if finite.any() else 1 / season)

    @functools.cached_property
    def _flow(self) -> TangentFlow:
        scale = self._season / _STEPS_PER_SEASON if 0 < self._season < math.inf else 1 / self.pace
        return TangentFlow(self._problem, self._choice, self.equation, [self.rare], scale)

    @functools.cached_property
    def _linearisation(self) -> Linearisation:
        change = functools.partial(self._linearised, is_exponential=True)
        equation = (
            changed_equation(self._problem, self._choice, change)
            if self._flow.has_past
            else self.equation
        )
        return Linearisation(CellSpace(equation, self._flow.stepper.space.device))

    def _eigenvalue(self, past_rate: float) -> float:
        self.state[-2] = past_rate
        linear, empty = self._linearisation, self._fields(0 * self.shape)
        if not np.isfinite(linear.rates(self.state, 0.0)[self.rare]).all():
            raise NotCovered("its rates have no derivative while it is rare")
        own = np.arange(empty.size).reshape(empty.shape)[self.rare][:, self._cells].ravel()

        def remote(vector: Array) -> Array:
            """Return the rates, less the part that the Jacobian holds."""
            state = self._fields(vector)
            local = linear.product(state, 0.0, state - empty)
            return (linear.rates(state, 0.0) - local).ravel()[own]

        species = self.equation.scenario.species
        is_remote = any(operators_in(species[i].rate, NONLOCAL) for i in self.rare)
        matrix = linear.matrix(empty, 0.0)[own][:, own].tocsc()
        self.error = _ROUND_OFF * self.pace
        margin = _MARGIN * self.pace
        if self.equation.formulas.transport and not is_remote:
            rate, self.shape = eigen.of_carried(matrix, margin)
        else:
            rate, self.shape = eigen.of_generator(
                matrix, remote if is_remote else None, self._positive(), margin
            )
        return rate

    def _positive(self) -> Array:
        """Return the latest shape with a trace everywhere, where another factor may favour it."""
        return np.abs(self.shape) + 1e-6 * (np.abs(self.shape).max() or 1.0)

    def _floquet_exponent(self) -> float:
        assert self.period
        flow, span = (
            self._flow,
            self.period * min(math.ceil(1 / (self.pace * self.period)), _LONGEST_MAP),
        )

        def advance(vector: Array) -> tuple[float, Array]:
            # A whole period on, the events of the start have happened once, as at any other time.
            flow.start(self._fields(vector), self._time or span)
            return float(flow.stretch(span)[0]), flow.state[self.rare][:, self._cells].ravel()

        self.error = self._tolerance * (self.pace + 1 / span)
        try:
            logarithm, self.shape = eigen.of_period_map(advance, self._positive(), self._tolerance)
        except RdsimError:
            raise NotCovered("its rates have no derivative while it is rare") from None
        return logarithm / span

    def _first_stride(self) -> tuple[float, float]:
        """Return a time between two samples, and the unit of which it is a multiple."""
        step = max(_FIRST_WINDOW / self.pace, 2 * self._delay) / _SAMPLES
        unit = self._season if 0 < self._season < math.inf else step
        return unit * max(1, step // unit), unit

    def _relax(self, last_event: float) -> bool:
        """Step the residents alone, and return whether they come to rest or follow the seasons."""
        flow, residents, (stride, unit) = self._flow, self._residents, self._first_stride()
        state, allowed = self.state.copy(), _AT_REST * self._tolerance
        state[self.rare] = 0
        flow.start(state, self._time)
        flow.advance(unit * (1 + max(last_event - self._time, 0) // unit))
        peaks, changes, swings = self._sizes(state), [math.inf], [math.inf] * 2

        def change_since(other: Array) -> float:
            """Return a resident that has all but died out may go on falling."""
            sizes = np.maximum(self._sizes(flow.state), self._sizes(other))
            alive = [i for i in residents if sizes[i] > allowed * peaks[i]]
            return float((self._sizes(flow.state - other)[alive] / sizes[alive]).max(initial=0))

        is_repeating = False
        while (
            math.isfinite(self._season) and flow.cost < _MOST_COST and len(changes) < _MOST_WINDOWS
        ):
            before, course = flow.state, self._course(stride)
            peaks, stride = np.maximum(peaks, course.max(axis=0)), 2 * stride
            changes.append(change_since(before))
            # A slow drift doubles with the window, however small it is.
            if max(changes[-2:]) <= allowed and changes[-1] <= max(changes[-2], _NO_CHANGE):
                before = flow.state
                flow.advance(unit)
                is_repeating = change_since(before) <= allowed
                break
            shares = course[:, residents] / np.maximum(peaks[residents], np.finfo(float).tiny)
            swing = np.ptp(shares, axis=0).sum()
            turns = np.abs(np.diff(shares, axis=0)).sum() > _TURNS * swing > _TURNS * allowed
            swings.append(swing if turns else math.inf)
            if _LASTING * max(swings[-3:]) < swings[-1] < math.inf:
                break
        means = self._course(unit / _SAMPLES).mean(axis=0)
        self.resident_means[residents] = means[residents]
        self.state[residents], self._time = flow.state[residents], flow.time
        return is_repeating

    def _course(self, stride: float) -> Array:
        """Advance by so many strides, and return the sizes after each."""
        sizes = []
        for _ in range(_SAMPLES):
            self._flow.advance(stride)
            sizes.append(self._sizes(self._flow.state))
        return np.array(sizes)

    def _mean_rate(self, is_first: bool) -> float:
        """Average the rate over windows of doubling length. The first call moves the residents."""
        flow, residents, (stride, unit) = self._flow, self._residents, self._first_stride()
        shape, state = self._fields(self._positive())[self.rare], self.state.copy()
        state[self.rare] = 0
        flow.start(state, self._time or unit)
        flow.advance(unit * (1 + self._delay // unit))
        flow.seed(lambda _: shape[None])
        flow.orthonormalise()
        count = int(np.clip(_FIRST_WINDOW / (self.pace * stride), 2, _SAMPLES))
        rates, levels, spent = [math.inf], [np.full(len(state), np.inf)], flow.cost
        mean_shape, peaks = np.zeros_like(shape), self._sizes(state)
        for _ in range(_MOST_DOUBLINGS):
            times = flow.time + stride * np.arange(count + 1)
            logs, means = [0.0], [self._sizes(flow.state)]
            earlier_shape, mean_shape = mean_shape, np.zeros_like(shape)
            for _ in range(count):
                logs.append(logs[-1] + flow.stretch(stride)[0])
                state = flow.state
                means.append(self._sizes(state))
                mean_shape += state[self.rare] / (count * means[-1][self.rare].sum())
            # A vector's own length depends on how many past states happen to be kept.
            totals = logs + np.log(np.array(means)[:, self.rare].sum(axis=1))
            rates.append(windowed_mean(times, np.diff(totals) / stride))
            levels.append(windowed_mean(times, np.array(means[1:])))
            peaks, drift = np.max([peaks, *means], axis=0), abs(levels[-1] - levels[-2])
            is_level = (drift <= _SAME_LEVEL * levels[-1]) | (levels[-1] <= self._tolerance * peaks)
            # While a current flushes a long reach, the rate stays but the shape does not.
            is_shaped = self._sizes(mean_shape - earlier_shape).sum() <= _SAME_LEVEL
            least = self._tolerance * self.pace
            # One small change may be luck, unless the one before was small too.
            changes = np.abs(np.diff(rates[-3:])) / [_LUCK, 1][-len(rates) + 1 :]
            self.error = least + float(changes.max())
            aim = max(_AT_REST * least, self._precision * abs(rates[-1]))
            is_known = is_shaped and is_level[residents].all() and self.error <= aim
            if is_known or (flow.cost - spent > _MOST_COST and len(rates) > 3):
                break
            stride, count = (stride, 2 * count) if count < 16 * _SAMPLES else (2 * stride, count)
        if not (
            self.error <= _UNSETTLED * self.pace and (drift <= _UNSETTLED * peaks)[residents].all()
        ):
            raise NotCovered("its mean growth rate does not settle")
        self.state[self.rare] = state[self.rare]
        if is_first:
            self.state, self._time = state, flow.time
            # With seasons, the samples have all fallen on one day of the year.
            phases = self._course(unit / _SAMPLES) if unit == self._season else [levels[-1]]
            self.resident_means[residents] = np.mean(phases, axis=0)[residents]
        return float(rates[-1])

    def _sizes(self, state: Array) -> Array:
        """Return each species' mean size over the habitat."""
        totals = np.abs(state).reshape(len(state), -1) @ self.weights.ravel()
        return np.asarray(totals / self.weights.sum())
