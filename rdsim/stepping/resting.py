"""Leave out of the steps the tiles that are at rest, and those beyond a shore.

To hold a cell still is to add a source -F to its rates F. A cell is at rest if that is harmless for
each species, in one of three ways:

- F is the round-off of its own terms.
- F is the round-off of the species' size, and so faint that it would stay far within the tolerance
  if it grew at the fastest rate r of any rare species for all the time that is left. That keeps the
  tail of a pulled front, and any seed that could invade. The cut-off is also below exp(-√(4 r t A))
  at the time t, which keeps a front on level ground to exp(-A) however far the run is later taken.
- The reactions damp every disturbance, and the distance from their steady state is far within the
  tolerance. They do if, for the weights w = |u|, each m_i = -J_ii w_i - Σ_(j≠i) |J_ij| w_j is
  positive; the relative distance is then at most F_i/m_i. No reaction that conserves a total
  passes this test.

A *survey* finds the tiles that are not at rest, and adds all those that they could disturb before
the next survey. Each span begins with a survey of the whole grid, so that what is left out follows
from the frame and the stepper's ``Memory``.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.lowering import TIME
from rdsim.stepping.controller import PYTHON_COST, Array
from rdsim_kernels.cells import Call, CellKernel, Reduction, kernel
from rdsim_kernels.device import Program
from rdsim_kernels.fields import Field, places
from rdsim_kernels.regions import TILE_COLUMNS, TILE_LINES, Region
from rdsim_kernels.terms import ZERO, Term, apply, finite, term, total
from rdsim_kernels.trees import rewrite

if TYPE_CHECKING:
    from rdsim.stepping.explicit import ExplicitStepper

Tiles = NDArray[np.bool_]

LEAST_CELLS = 2**17  # on fewer, a survey costs about as much as it saves
STAGES_PER_SURVEY = 80  # more would need wider margins, and fewer would cost more surveys
_WORTH_SKIPPING = 0.15  # of the habitat
_LEAST_WAIT = 64  # steps, after a survey that found too little at rest
_WAIT_FRACTION = 0.25  # of the steps so far, if that is more
_SETTLED = 0.01  # times the tolerance: the relative distance from a stable state
_ROUND_OFF = 4.0  # times epsilon and the size of a rate's terms
_FRONT_E_FOLDINGS = 16.0  # A, in the cut-off of a front's tail
_E_FOLDINGS = (0, 4, 16, 36)  # bounds on classes of disturbance; the last is that of round-off
_LATTICE_TAIL = 0.44  # cells for each e-folding: at first, a grid's tails outrun a Gaussian's
_CURRENT_MARGIN = 2.0  # by which a current may quicken between two surveys
_STALE = 2.0  # by which a scale may fall before the tiles at rest are judged again
_SURVEY_RETURNS = 20  # a survey's fixed cost, in returns to Python


class _Kernels:
    def __init__(self, formulas: Formulas) -> None:
        count, slots, state = formulas.count, Slots(formulas), formulas.state
        self.means, means = slots.take(count)
        self.limits, limits = slots.take(3 * count + 2)
        faint, variations, unseen = (limits[i * count : (i + 1) * count] for i in range(3))
        faint_rate, settled = limits[-2:]
        jacobian, rates = formulas.reaction_jacobian, formulas.rates()

        def size(value: Term) -> Term:
            return value if value == ZERO else apply("abs", value)

        def row_sum(i: int, weights: Sequence[Term]) -> Term:
            pairs = enumerate(zip(jacobian[i], weights, strict=True))
            return total((entry if i == j else size(entry)) * w for j, (entry, w) in pairs)

        def when_rare(i: int, value: Term) -> Term:
            return term(rewrite(value, lambda node: ZERO if node == state[i] else None))

        growths = (when_rare(i, row_sum(i, [term(1)] * count)) for i in range(count))
        offsets = [formulas.within(u - mean) for u, mean in zip(state, means, strict=True)]
        sums: list[tuple[Reduction, Term]] = [("max", formulas.within(g)) for g in growths]
        sums += [("sum", formulas.within(term(1))), *(("sum", offset) for offset in offsets)]
        self.moments = kernel([*sums, *(("squares", offset) for offset in offsets)])

        weights = [size(u) + least for u, least in zip(state, faint, strict=True)]
        dampings = [-row_sum(i, weights) for i in range(count)]
        is_damped = math.prod((apply("le", 0, damping) for damping in dampings), start=term(1))
        round_off = _ROUND_OFF * float(np.finfo(formulas.precision).eps)
        is_balanced, turnover, mark = term(1), term(0), term(0)
        for i, rate in enumerate(map(size, rates)):
            terms = total(size(finite(j) * u) for j, u in zip(jacobian[i], state, strict=True))
            # Errors are measured against the variation, if that is less than the value.
            is_less = apply("lt", variations[i], weights[i])
            share = apply("where", is_less, variations[i] / weights[i], 1)
            harmless = terms * round_off + faint[i] * faint_rate
            harmless += apply("where", is_damped, settled * share * dampings[i], 0)
            excess = rate / (harmless + unseen[i]) + 1
            mark = apply("max", mark, apply("where", apply("le", rate, harmless), 0, excess))
            is_balanced *= apply("le", rate, terms * round_off)
            turnover += terms
        # Such a level would amplify whatever reached it through the settled cells.
        is_poised = is_balanced * apply("lt", 0, turnover) * (term(1) - is_damped)
        # A mark is 0 at rest, and else above 1 by the ratio of a rate to one that would not show.
        self.marks = kernel([("max", formulas.within(is_poised))], marks=[formulas.within(mark)])
        self.copy = kernel(with_ghosts=["next"], next=state)


class _Moments(NamedTuple):
    """Of some cells. ``spreads`` are each species' sum of squares about its mean."""

    cells: float
    means: Array
    spreads: Array
    growth: float  # the fastest rate at which a rare species could grow

    def joined(self, other: "_Moments") -> "_Moments":
        cells, gaps = self.cells + other.cells, other.means - self.means
        share = other.cells / max(cells, 1)
        spreads = self.spreads + other.spreads + gaps**2 * self.cells * share
        return _Moments(cells, self.means + share * gaps, spreads, max(self.growth, other.growth))


class ActiveTiles:
    """The tiles that a stepper computes. In all others, each stage's field holds the state."""

    def __init__(self, stepper: "ExplicitStepper") -> None:
        self._stepper, self._space, equation = stepper, stepper.space, stepper.equation
        arguments = (self._space.layout, equation.sampler.slabs, equation.grid.cells[-1])
        self.active, self._resting, self._chosen = (Region(*arguments) for _ in range(3))
        self._programs: dict[tuple[Any, ...], Program] = {}
        self._is_poised = False
        self._scales = np.zeros(0)  # the greatest by which any tile at rest was judged
        self._resting_moments: _Moments | None = None
        self._resting_sample: Array | None = None

    @staticmethod
    def can_rest(stepper: "ExplicitStepper") -> bool:
        """Say whether a cell's rates follow from its neighbours alone."""
        equation = stepper.equation
        return not (equation.formulas.varies_in_time or equation.auxiliaries or equation.lags)

    @classmethod
    def of(cls, stepper: "ExplicitStepper") -> "ActiveTiles | None":
        grid, has_shore = stepper.equation.grid, stepper.space.formulas.inside is not None
        is_large = len(grid.cells) > 1 and grid.count >= LEAST_CELLS
        is_of_use = is_large and (has_shore or cls.can_rest(stepper))
        return cls(stepper) if is_of_use and stepper.space.device.takes_regions else None

    def begin(self) -> None:
        """Wake the whole habitat, at the start of a span."""
        self._is_poised = False
        self._rest(np.zeros_like(self._habitat))
        self._stepper.control.survey_due = -math.inf if self.can_rest(self._stepper) else math.inf

    def survey(self) -> None:
        """Choose the tiles for the step that has been planned, and some more after it."""
        c, memory = self._stepper.control, self._stepper.memory
        if memory.steps >= memory.next_survey:
            stages = max(4.0, math.sqrt(3 * c.dt * c.radius))  # about those of rock4
            duration = min(math.ceil(STAGES_PER_SURVEY / stages) * c.dt, c.remaining)
            resting = self._habitat & ~self._within_reach(self._disturbances(duration), duration)
            c.cost += _SURVEY_RETURNS * PYTHON_COST
            c.overhead += _SURVEY_RETURNS * PYTHON_COST
            if resting.sum() >= _WORTH_SKIPPING * self._habitat.sum():
                self._rest(resting)
                c.survey_due = c.time + duration + c.dt * 1e-6
                return
            self._rest(np.zeros_like(resting))
            memory.next_survey = memory.steps + max(_LEAST_WAIT, int(_WAIT_FRACTION * memory.steps))
        c.survey_due = c.time + (memory.next_survey - memory.steps + 0.5) * c.dt

    def confined(self, calls: Sequence[Call]) -> list[Call]:
        own = {id(call): replace(call, region=self.active) for call in calls}
        return [own[id(call)] for call in calls]

    def observing(self, calls: list[Call]) -> list[Call]:
        """Confine the call of an observer, unless it would see the resting cells change."""
        return calls if TIME in calls[0].kernel.slots else self.confined(calls)

    def completed(self, samples: Array) -> Array:
        """Add the resting tiles to the observer's samples since the last survey."""
        if self._resting_sample is not None:
            assert self._stepper.observer is not None
            maxima, found = self._stepper.observer.kernel.maxima, samples[:, 1:]
            greatest = np.maximum(found[:, maxima], self._resting_sample[maxima])
            found += self._resting_sample
            found[:, maxima] = greatest
        return samples

    @functools.cached_property
    def _kernels(self) -> _Kernels:
        return self._space.formulas.built(_Kernels)

    @functools.cached_property
    def _habitat(self) -> Tiles:
        inside, everywhere = self._space.equation.sampler.inside, np.ones_like(self.active.tiles)
        if inside is None:
            return everywhere
        self._chosen.set(everywhere)
        return self._greatest(self._chosen, inside.reshape(self._space.layout.extent[::-1])) > 0

    def _greatest(self, region: Region, values: NDArray[Any]) -> Array:
        """Return the greatest value in each tile of a region, over all parts of the grid."""
        device = self._space.device
        return np.asarray(device.joined(region.greatest(values, device.own)[None]).max(0))

    @np.errstate(all="ignore")
    def _disturbances(self, duration: float) -> Array:
        """Return the e-foldings by which each tile's change could show; negative if it rests."""
        stepper, c, kernels = self._stepper, self._stepper.control, self._kernels
        whole = self._moments(self.active)
        whole = whole.joined(self._resting_moments) if self._resting_moments else whole
        variations = np.sqrt(whole.spreads / whole.cells)
        sizes = np.hypot(whole.means, variations)
        scales = np.array([*sizes, *variations, 1 / whole.growth if whole.growth else math.inf])
        is_renewed = not self._resting.tiles.any() or (_STALE * scales < self._scales).any()
        self._scales = scales if is_renewed else np.maximum(self._scales, scales)
        if is_renewed:
            self._rest(np.zeros_like(self._habitat))

        scenario = stepper.equation.scenario
        end = scenario.time.duration if scenario.time else 0.0
        horizon = end - c.time if c.time < end else c.time + c.remaining
        is_plain = not (stepper.space.formulas.transport or scenario.kind.has_cross_diffusion)
        e_foldings = math.inf  # transport and events may amplify what the reactions do not
        if is_plain and not scenario.events:
            front = math.sqrt(4 * whole.growth * c.time * _FRONT_E_FOLDINGS)
            e_foldings = max(whole.growth * horizon, front)
        settled = _SETTLED * (stepper.steps.tolerance or 0.0) * (is_plain and c.is_adaptive)
        # What is cut off must be round-off as it stands, for the sake of any conserved total.
        cut_off = min(max(settled, c.epsilon), c.epsilon * np.exp(e_foldings))
        limits = [*sizes * math.exp(-e_foldings), *variations, *sizes * c.epsilon / duration]

        marks = stepper.fields[1 - c.turn]
        program = self._program(kernels.marks, self.active, marks=marks)
        settled *= not self._is_poised
        program.scalars[:, kernels.limits] = [*limits, cut_off / (c.time + horizon), settled]
        if self._run(program, self.active, 2 * self._space.stage_cost)[0] > 0 and settled:
            self._is_poised = True
            self._rest(np.zeros_like(self._habitat))
            return self._disturbances(duration)
        found = self._greatest(self.active, marks.shifted(0, (0, 0, 0)))
        return np.asarray(np.nan_to_num(np.log(found), nan=math.inf))

    def _within_reach(self, disturbances: Array, duration: float) -> Tiles:
        """Return the tiles that diffusion, growth and currents could disturb in this time."""
        c, equation = self._stepper.control, self._stepper.equation
        assert equation.stencil is not None
        diffusivity = max(c.diffusion_radius, c.transport_radius) / equation.stencil.largest_k2
        drift = _CURRENT_MARGIN * duration * self._stepper.statistics.pace.frequency
        grid, reached = equation.grid, np.zeros_like(self._habitat)
        axes = list(
            zip(places(len(grid.cells)), grid.cells, grid.spacing, grid.periodic, strict=True)
        )
        for least, most in itertools.pairwise(_E_FOLDINGS):
            tiles, e_foldings = disturbances >= least, most + c.reaction_radius * duration
            spread = math.sqrt(4 * diffusivity * duration * e_foldings)  # of the heat kernel
            for place, count, spacing, wraps in axes:
                width = TILE_LINES if place else TILE_COLUMNS
                cells = math.hypot(spread / spacing, _LATTICE_TAIL * most) + drift
                cells += wraps * (-count % width)  # since the last tile is narrower
                tiles = _dilated(tiles, 2 - place, math.ceil(min(count, cells) / width), wraps)
            reached |= tiles
        return reached

    def _rest(self, tiles: Tiles) -> None:
        """Put these tiles to rest, and wake the others of the habitat."""
        stepper, c, observer = self._stepper, self._stepper.control, self._stepper.observer
        self._chosen.set(tiles & ~self._resting.tiles)
        self._resting.set(tiles)
        self.active.set(self._habitat & ~tiles)
        c.active_share, c.resting_cells = float(self.active.tiles.mean()), 0.0
        self._resting_moments = self._resting_sample = None
        if not tiles.any():
            return
        for field in (stepper.fields[1 - c.turn], *stepper.stage_fields):
            self._run(
                self._program(self._kernels.copy, self._chosen, next=field), self._chosen, 0.5
            )
        self._resting_moments = moments = self._moments(self._resting)
        c.resting_cells = moments.cells
        for i, species in enumerate(stepper.controller.species):
            species.resting_mean, species.resting_spread = moments.means[i], moments.spreads[i]
        if observer and TIME not in observer.kernel.slots:
            key = (observer.kernel, c.turn, *observer.fields.values())
            if key not in self._programs:
                call = replace(observer.call(stepper.fields[c.turn]), region=self._resting)
                self._programs[key] = self._space.device.program([[call]], observer.scalars)
            self._resting_sample = np.array(self._programs[key].run())

    def _moments(self, region: Region) -> _Moments:
        about = np.array([species.mean for species in self._stepper.controller.species])
        program, count = self._program(self._kernels.moments, region), len(about)
        program.scalars[:, self._kernels.means] = about
        found = np.array(self._run(program, region, 1.0))
        growths, (cells,), sums, squares = np.split(found, [count, count + 1, 2 * count + 1])
        shifts = sums / max(cells, 1)
        growth = float(np.nan_to_num(growths, nan=math.inf, posinf=math.inf).max(initial=0.0))
        return _Moments(cells, about + shifts, np.abs(squares - sums * shifts), growth)

    def _program(self, made: CellKernel, region: Region, **fields: Field) -> Program:
        state = self._stepper.fields[self._stepper.control.turn]
        key = (made, region, state, *fields.values())
        if key not in self._programs:
            call = replace(self._space.call(made, state=state, **fields), region=region)
            self._programs[key] = self._space.program([[call]], self._kernels.limits.stop)
        return self._programs[key]

    def _run(self, program: Program, region: Region, weight: float) -> list[float]:
        self._stepper.control.cost += weight * self._stepper.values * float(region.tiles.mean())
        program.scalars[:, TIME] = self._stepper.present_time
        return program.run()


def _dilated(tiles: Tiles, axis: int, distance: int, wraps: bool) -> Tiles:
    """Add the tiles within this distance of them along an axis."""
    tiles = tiles.swapaxes(0, axis)
    ends = [(distance + 1, distance), (0, 0), (0, 0)]
    sums = np.pad(tiles, ends, "wrap" if wraps else "constant").cumsum(axis=0)
    return np.asarray(sums[2 * distance + 1 :] > sums[: len(tiles)]).swapaxes(0, axis)
