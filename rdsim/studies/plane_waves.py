"""Seed small waves on an equilibrium, run the solver, and fit their growth and their frequency.

The waves of one direction share a box, which is as thin as can be across that direction.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, collected_warnings
from rdsim.base.refinement import Refinement
from rdsim.model.expressions.tokens import tokenize
from rdsim.model.grid import Grid
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import AXES, Scenario
from rdsim.model.scenario.solver import SCHEMES
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.planning import make_plan
from rdsim.simulation.simulation import PlannedSimulation, Simulation
from rdsim.theory.analysis.wave_matrix import WaveMatrix

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]

MOST_CELLS = 2**18  # of a box
_AMPLITUDE = 1e-6  # of each wave, as a part of the equilibrium
_FRAMES = 3
_TOLERANCE = 1e-7  # of the solver
_MOST_GRIDS = 5  # each with twice the cells of the last along an axis
_CELLS_PER_WAVE = 4  # at first, for the shortest
_MOST_FADING = 8.0  # e-foldings of the most damped wave, while a delay is waited out


@dataclass(frozen=True)
class Line:
    """A set of waves whose vectors are whole ``multiples`` of one ``step``.

    They are measured on a periodic ``grid`` if one is given. If that ``is_mirrored``, they stand
    between walls in its first half.
    """

    step: Array
    multiples: NDArray[np.int64]
    grid: Grid | None = None
    is_mirrored: bool = False

    @property
    def vectors(self) -> Array:
        return np.outer(self.multiples, self.step)

    def grids(self, axes: int) -> Iterator[Grid]:
        """Yield the given grid, or else ever finer ones with so many axes."""
        if self.grid:
            yield self.grid
            return
        step = [*self.step.tolist(), *[0.0] * (axes - len(self.step))]
        size = tuple(2 * math.pi / (abs(k) or math.hypot(*step)) for k in step)
        first = 2 ** math.ceil(math.log2(_CELLS_PER_WAVE * self.multiples.max()))
        for level in range(_MOST_GRIDS):
            cells = tuple(first * 2**level if k else 1 for k in step)
            if not level or math.prod(cells) <= MOST_CELLS:
                yield Grid(size, cells, (True,) * len(step))


@dataclass(frozen=True)
class Measured:
    """``dt`` is the solver's last step."""

    rates: Complex
    is_spectral: bool
    is_converged: bool
    dt: float


def measure_line(
    scenario: Scenario, state: Mapping[str, float], waves: WaveMatrix, line: Line, slack: float
) -> Measured:
    """Measure the rates on a line's grids, until no rate changes by more than ``slack``."""
    if len(waves.delays) and "t" in {*scenario.definitions, *scenario.species_names}:
        raise InputError("t: this name hides the time, which a wave's past needs. Rename it.")
    found: Refinement[Complex] = Refinement(rate_distance)
    earlier = None
    # About an axis or a centre, a kernel is still that of a plane or of space.
    for grid in line.grids(
        scenario.domain.dimensions if scenario.domain and scenario.kernels else 0
    ):
        box = _Box(scenario, state, line, grid)
        rates = best = (_with_delay if len(waves.delays) else _without_delay)(box, waves)
        if found.add(max(grid.cells), rates).gaps and box.order:
            last = found.values[-2]  # of a conjugate pair, either may have been measured
            found.values[-2] = np.where(
                abs(last - rates) <= abs(last.conj() - rates), last, last.conj()
            )
            best = found.extrapolated(box.order)
        if line.grid or (earlier is not None and rate_distance(best, earlier, waves) <= slack):
            return Measured(best, box.order is None, True, box.dt)
        earlier = best
    return Measured(best, box.order is None, False, box.dt)


def rate_distance(a: Complex, b: Complex, waves: WaveMatrix | None = None) -> float:
    """Return the greatest difference. A frequency's sign counts only with a current."""
    if waves is None or waves.is_real:
        a, b = (z.real + 1j * np.abs(z.imag) for z in (a, b))
    else:  # the uniform mode has no way to run
        a, b = (np.append(z[0].real + 1j * abs(z[0].imag), z[1:]) for z in (a, b))
    return float(max(np.abs((a - b).real).max(), np.abs((a - b).imag).max()))


def _without_delay(box: "_Box", waves: WaveMatrix) -> Complex:
    """Disturb each species in turn. Theory only sets the time between frames.

    A mode's amplitudes a obey a(t + τ) = M a(t), and M is fitted to all frames by least squares.
    The logarithms of its eigenvalues are τ times the rates.
    """
    interval, count = _interval(waves.leading(box.line.vectors)), waves.species
    with box.simulation({}, _FRAMES * interval) as simulation:

        def response(seeds: Complex) -> Complex:
            simulation.set_state(**box.fields(seeds))
            return box.amplitudes(simulation, simulation.time, interval)

        # The difference of opposite disturbances is free of the quadratic terms.
        starts = [np.outer(box.phases, alone) for alone in np.eye(count, dtype=complex)]
        series = np.array([response(s) - response(-s) for s in starts])
    before, after = (
        part.reshape(-1, *series.shape[2:]).transpose(2, 0, 1)
        for part in (series[:, :-1], series[:, 1:])
    )
    return leading_rates(np.linalg.eigvals(np.linalg.pinv(before) @ after), interval)


def leading_rates(multipliers: NDArray[Any], interval: float) -> Complex:
    """Return each row's greatest multiplier over an interval as a rate."""
    leading = np.take_along_axis(multipliers, np.abs(multipliers).argmax(axis=1)[:, None], 1)[:, 0]
    return np.asarray(np.log(leading.astype(complex)) / interval)


def _with_delay(box: "_Box", waves: WaveMatrix) -> Complex:
    """Give each wave the past of its predicted root, which it keeps to only if that is one.

    From any other past, roots that are nearly as far right would take too long to fade.
    """
    vectors, longest = box.line.vectors, float(waves.delays.max())
    roots = waves.leading(vectors)
    weights = np.exp(-np.outer(roots, [0, *waves.delays]))
    matrices = np.einsum("md,mdij->mij", weights, waves.matrices(vectors))
    shapes = np.linalg.svd(matrices - roots[:, None, None] * np.eye(waves.species))[2][:, -1].conj()
    shapes /= box.units
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) * np.abs(weights).max(axis=1)[:, None]
    interval = _interval(roots)
    wait = min(longest, _MOST_FADING / (np.abs(roots.real).max() or 1.0))

    def response(phase: complex) -> Complex:
        past = box.formulas(phase * shapes * box.phases[:, None], roots)
        with box.simulation(past, wait + _FRAMES * interval) as simulation:
            return box.amplitudes(simulation, wait, interval) / phase

    # The four phases cancel the quadratic terms, and the uniform mode's conjugate root.
    series = np.sum([response(1j**quarter) for quarter in range(4)], axis=0)
    gains = (series[:-1].conj() * series[1:]).sum(axis=(0, 1))
    return np.asarray(np.log(gains / (np.abs(series[:-1]) ** 2).sum(axis=(0, 1))) / interval)


def _interval(roots: Complex) -> float:
    """Return a time in which no wave turns by half a cycle or fades from sight."""
    return float(1 / (np.abs(roots).max() or 1.0))


class _Box:
    def __init__(
        self, scenario: Scenario, state: Mapping[str, float], line: Line, grid: Grid
    ) -> None:
        self.line, self._state = line, state
        self._levels = np.array(list(state.values()))
        # The size against which each species' disturbance is measured.
        self.units = np.where(self._levels, abs(self._levels), abs(self._levels).max() or 1.0)
        self.order: int | None = None  # of the stencil, once it has run
        self.dt, self._shape = 0.0, grid.shape
        along, solver = int(np.abs(line.step).argmax()), scenario.solver
        self._mirror = -1 - along if line.is_mirrored else None  # the axis of an array
        parts = 1 + line.is_mirrored * (np.arange(len(grid.cells)) == along)
        size = (grid.size / parts).tolist()
        is_adaptive = not solver.dt and (not solver.scheme or SCHEMES[solver.scheme].adaptive)
        changes: dict[str, Any] = {f"species.{name}.boundary": None for name in state}
        changes |= _same_integrals(scenario, math.prod(size)) | {
            "domain.mask": None,
            "domain.geometry": None,
            "domain.boundary": None if line.is_mirrored else "periodic",
            "domain.size": size,
            "observables": None,
            "domain.cells": (grid.cells // parts).tolist(),
            "domain.origin": None,
            "time.start": None,
            "time.frames": 1,
            "time.stop_when_stationary": False,
            "solver.precision": "float64",
            "solver.sampling": "centres",
            "solver.tolerance": min(solver.tolerance or 1.0, _TOLERANCE) if is_adaptive else None,
        }
        changes |= {f"species.{name}.initial": level for name, level in state.items()}
        self._scenario, self._changes = scenario, changes
        # Unequal phases keep the waves from piling up in one place.
        self.phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(line.multiples)))
        self.phases[line.multiples == 0] = 1
        if line.is_mirrored:  # each is a cosine about the wall, half a cell before the first centre
            offsets = line.vectors[:, along] * grid.spacing[along] / 2
            self.phases = np.sign(self.phases.real) * np.exp(1j * offsets)
        ways = np.pad(np.sign(line.step), (0, len(grid.cells) - len(line.step)))
        self._places = tuple(np.outer(ways, line.multiples).astype(int)[::-1])

    @contextlib.contextmanager
    def simulation(self, pasts: Mapping[str, str], end: float) -> Iterator[Simulation]:
        settings = self._changes | {f"species.{name}.initial": text for name, text in pasts.items()}
        with collected_warnings():
            plan = make_plan(load(self._scenario, **settings, **{"time.end": end}), measured=False)
            self.order = plan.settings.order
            with PlannedSimulation(plan, Communicator(), 1) as simulation:
                simulation.start()
                yield simulation
                self.dt = simulation.stepper.memory.dt

    def amplitudes(self, simulation: Simulation, first: float, interval: float) -> Complex:
        """Return the amplitudes, indexed [frame, species, mode], in units of each species' size."""
        frames = []
        for frame in range(_FRAMES + 1):
            simulation.advance_to(first + frame * interval)
            fields = np.array([field.values for field in simulation.state.values()])
            if self._mirror:
                fields = np.concatenate([fields, np.flip(fields, self._mirror)], self._mirror)
            deviations = ((fields.T - self._levels) / self.units).T
            frames.append([np.fft.fftn(deviation)[self._places] for deviation in deviations])
        return np.array(frames)

    def fields(self, seeds: Complex) -> dict[str, Array]:
        """Return the state Re Σ seed exp(i k·x), with ``seeds`` indexed [mode, species]."""
        found = {}
        for (name, level), unit, column in zip(
            self._state.items(), self.units, seeds.T, strict=True
        ):
            spectrum = np.zeros(self._shape, complex)
            spectrum[self._places] = _AMPLITUDE * unit * column
            field = level + np.fft.ifftn(spectrum, norm="forward").real
            found[name] = np.split(field, 2, self._mirror)[0] if self._mirror else field
        return found

    def formulas(self, seeds: Complex, roots: Complex) -> dict[str, str]:
        """Write that state as text, with a factor exp(root t) on each wave."""
        return {
            name: self._formula(level, _AMPLITUDE * unit * column, roots)
            for (name, level), unit, column in zip(
                self._state.items(), self.units, seeds.T, strict=True
            )
        }

    def _formula(self, level: float, seeds: Complex, roots: Complex) -> str:
        terms = [repr(float(level))]
        place = "+".join(
            f"{k!r}*{x}_pos" for k, x in zip(self.line.step.tolist(), AXES, strict=False) if k
        )
        for multiple, seed, root in zip(self.line.multiples, seeds, roots, strict=True):
            turning = f"{root.imag:+.9g}*t" if root.imag else ""
            growth = f"*exp({root.real:.9g}*t)" if root.real else ""
            wave = f"cos({multiple}*({place}){np.angle(seed):+.9g}{turning})"
            terms += [f"{abs(seed):.9g}*{wave}{growth}"] if seed else []
        return "+".join(terms)


def _same_integrals(scenario: Scenario, area: float) -> dict[str, str]:
    """Return the formulas with an ``integral``, scaled to give in a box of this area
    what they did.
    """
    declared = {*scenario.definitions, *scenario.species_names, *scenario.kernels}
    if "integral" in declared or scenario.domain is None:
        return {}
    ratio, changes = scenario.domain.volume / area, {}
    for name, entry in scenario.table["species"].items():
        row = entry.get("diffusion") if isinstance(entry.get("diffusion"), dict) else {}
        for key, text in (entry | {f"diffusion.{of}": d for of, d in row.items()}).items():
            if isinstance(text, str) and "integral" in text and key != "initial":
                changes[f"species.{name}.{key}"] = _scaled_integrals(text, ratio)
    return changes


def _scaled_integrals(text: str, ratio: float) -> str:
    tokens = tokenize(text)
    depths = list(itertools.accumulate({"(": 1, ")": -1}.get(t.kind, 0) for t in tokens))
    insertions = []
    for i, token in enumerate(tokens):
        if token.text == "integral":
            closing = tokens[depths.index(depths[i], i + 1)]
            insertions += [(tokens[i + 1].stop, f"{ratio!r}*("), (closing.start, ")")]
    for place, addition in sorted(insertions, reverse=True):
        text = text[:place] + addition + text[place:]
    return text
