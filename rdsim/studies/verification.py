"""Measure growth rates with the nonlinear solver, and hold the dispersion relation to them."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, collected_warnings
from rdsim.base.presenting import Block, Presentable, Table
from rdsim.discretisation.stencils import Stencil
from rdsim.model.grid import Grid, quick_size
from rdsim.model.scenario.loading import Source, load, without_noise
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.planning import Plan, make_plan
from rdsim.studies.plane_waves import MOST_CELLS, Line, leading_rates, measure_line, rate_distance
from rdsim.theory.analysis.dispersion import Band, Dispersion
from rdsim.theory.analysis.theory import Theory
from rdsim.theory.analysis.wave_matrix import WaveMatrix

EDGE_TOLERANCE = 0.005

Array = NDArray[np.float64]

_RATE_TOLERANCE = {"spectral": 1e-4, "fd": 1e-3}  # of the largest rate's size
_MODES_IN_ALL = 12  # the fewest modes of the box up to the shortest wave of interest
_MODES_TO_EDGE = 5  # the fewest up to an edge of the band
_MODES_IN_BAND = 3  # the fewest within the band
_MODES_IN_LINE = 32  # evenly spaced, besides those at the edges and in the band
_FINER_IN_STRIP = 8  # times those modes, which a single thin grid affords
_OBLIQUE_CELLS = 128  # along each axis, for waves that need not show the edges
_ALONG_AXIS = 1e-3  # a smaller part of the fastest wave's vector is taken as none
_NEUTRAL = 1e-7  # of the largest rate's size: slower growth where none is predicted is round-off
_STENCIL_SAMPLES = 20001  # wavenumbers, between which a stencil's own k² is interpolated


@dataclass(frozen=True)
class Mode:
    """One wave's growth rate and frequency, in theory and in the solver.

    Attributes:
        k2: The square of its wavenumber.
        predicted: Its growth rate by the dispersion relation.
        on_grid: The same for the stencil's own k², and for Euler's own steps.
        measured: Its growth rate in the solver.
        predicted_frequency: Its angular frequency by the dispersion relation.
        measured_frequency: The same in the solver.
        vector: Its wave vector, x first. With a current, its crests move along that if the
            frequency is positive, and against it if negative.
    """

    k2: float
    predicted: float
    on_grid: float
    measured: float
    predicted_frequency: float
    measured_frequency: float
    vector: tuple[float, ...] = ()


@dataclass(frozen=True, repr=False)
class Verification(Presentable):
    """Growth rates measured in the solver, beside the dispersion relation's.

    Attributes:
        passed: Whether the rates and the band's edges are within their tolerances.
        modes: The waves that were measured, by rising k².
        band_predicted: k1² and k2² of the equations; None without a band.
        band_on_grid: The same for the grid's own Laplacian.
        band_measured: The same in the solver.
        error: The greatest difference of a measured rate from the one on the grid, as a part of
            the largest rate's size.
        grid_error: How far the rates on the grid are from the equations' own, in the same unit.
        tolerance: The greatest `error` that passes.
        notes: Sentences on how the measurement differs from the scenario's own run.
        theory: The analysis that was tested.
    """

    passed: bool
    modes: list[Mode]
    band_predicted: Band | None
    band_on_grid: Band | None
    band_measured: Band | None
    error: float
    grid_error: float
    tolerance: float
    notes: list[str]
    theory: Theory = dataclasses.field(compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: every attribute but `theory`."""
        entries = {name: value for name, value in vars(self).items() if name != "theory"}
        return entries | {"modes": [dataclasses.asdict(mode) for mode in self.modes]}

    def _blocks(self) -> Iterable[Block]:
        result = "Passed: the solver matches" if self.passed else "FAILED: the solver misses"
        yield (
            f"{result} linear theory. The growth rates of {len(self.modes)} small waves are off by "
            f"at most {self.error:.1e} of the largest rate. The check allows {self.tolerance:.0e}, "
            f"and {EDGE_TOLERANCE:.1%} in the edges of the unstable band."
        )
        fastest = max(self.modes, key=lambda mode: mode.predicted)
        columns = {
            "theory": (self.band_predicted, fastest.predicted),
            "theory on this grid": (self.band_on_grid, fastest.on_grid),
            "measured": (self.band_measured, fastest.measured),
        }
        if not self.grid_error:
            del columns["theory on this grid"]
        rows = [
            [
                f"rate at k² = {fastest.k2:.5g}",
                *(f"{rate:.7g}" for _, rate in columns.values()),
            ]
        ]
        for i, name in enumerate(("band from k² =", "band to k² =")):
            rows.append(
                [name, *(f"{band[i]:.7g}" if band else "none" for band, _ in columns.values())]
            )
        if fastest.predicted_frequency:
            on_grid = [""] * (len(columns) - 2)
            theory, measured = fastest.predicted_frequency, fastest.measured_frequency
            rows.insert(1, ["its frequency", f"{theory:.7g}", *on_grid, f"{measured:.7g}"])
        yield Table(("", *columns), rows)
        if self.grid_error:
            yield (
                f"The grid itself shifts the growth rates by {self.grid_error:.1e} of the largest "
                "rate. That is expected, and falls with more cells."
            )
        yield from self.notes


def verify(source: Source) -> Verification:
    """Disturb the reference equilibrium slightly, and fit how each wave grows in the solver.

    Args:
        source: A built-in name, a path, a dict laid out like a file, or a scenario. With
            conserved totals, the equilibrium is the one that has the totals of `initial`.
    """
    scenario = load(source)
    return compare(Theory(scenario), scenario)


def compare(theory: Theory, simulated: Scenario) -> Verification:
    reference = theory.reference
    if reference is None or reference.dispersion is None:
        cause = theory.scenario.kind.why_no_dispersion or (
            "there is no equilibrium at which the equations can be linearised"
        )
        raise InputError(f"Nothing can be verified, because {cause}. See 'rdsim analyze'.")
    dispersion, waves, band = reference.dispersion, reference.waves, reference.band
    assert waves is not None
    simulated, own, notes = _measurable(simulated, reference.state)
    settings = own.settings if own else None
    stencil = (
        Stencil(own.grid.spacing, settings.order, settings.isotropic)
        if own and settings and settings.order
        else None
    )
    lines = _lines(dispersion, waves, own, stencil)
    exact = [waves.leading(line.vectors) for line in lines]
    size = max(np.abs(rates.real).max() for rates in exact) or np.abs(np.hstack(exact)).max() or 1.0
    slack = _RATE_TOLERANCE["fd"] * size
    runs = [measure_line(simulated, reference.state, waves, line, slack) for line in lines]
    measured, expected, k2 = (
        [run.rates for run in runs],
        exact,
        [_k2(line.vectors, stencil) for line in lines],
    )
    if stencil and simulated.solver.scheme == "euler":
        gains = (1 + run.dt * dispersion.eigenvalues(k) for run, k in zip(runs, k2, strict=True))
        expected = [leading_rates(gain, run.dt) for gain, run in zip(gains, runs, strict=True)]
    elif stencil:
        expected = [dispersion.eigenvalues(k)[:, 0] for k in k2]

    def distance(others: list[Any]) -> float:
        return float(max(map(rate_distance, expected, others, itertools.repeat(waves))) / size)

    tolerance = _RATE_TOLERANCE["spectral" if all(run.is_spectral for run in runs) else "fd"]
    wanted, found = (
        _band(k2[0], rates[0].real, band, dispersion) for rates in (expected, measured)
    )
    if len(lines) > 1:
        notes.append(
            f"Waves of {len(lines)} directions were measured, and the edges along the first."
        )
    if not all(run.is_converged for run in runs):
        notes.append("The rates were still changing on the finest grid that was tried.")
    if own and band and not wanted:
        notes.append("No mode of this grid lies in the band. Check domain.cells.")
    modes = [
        _mode(vector, a, b, c, is_signed=not waves.is_real and vector.any())
        for line, *columns in zip(lines, exact, expected, measured, strict=True)
        for vector, a, b, c in zip(line.vectors, *columns, strict=True)
    ]
    # A band of the uniform mode alone has no edge to measure.
    edges_agree = not band or not band[1] or _edges_agree(found, wanted)
    return Verification(
        distance(measured) <= tolerance and edges_agree,
        sorted(modes, key=lambda mode: mode.k2),
        band,
        _along_x(stencil, wanted) if stencil else band,
        _along_x(stencil, found),
        distance(measured),
        distance(exact),
        tolerance,
        notes,
        theory,
    )


def _measurable(
    scenario: Scenario, state: dict[str, float]
) -> tuple[Scenario, Plan | None, list[str]]:
    """Return the scenario without what the dispersion relation knows nothing of, and notes.

    Reaction and diffusion have a theory on any grid, so they keep the cell size and the method of
    their own plan, which is returned too. Other terms are measured on ever finer grids.
    """
    kind, domain = scenario.kind, scenario.domain
    parts = (["the noise"] if kind.has_noise else []) + (["the events"] if kind.has_events else [])
    notes = [f"Measured without {part}: these are the rates of waves left alone." for part in parts]
    scenario = load(without_noise(scenario), **dict.fromkeys(["events"] * kind.has_events))
    if domain and domain.radial_power:
        notes.append("Measured on plane waves, which grow as the radial modes of the same k do.")
    elif domain and kind.why_no_box_modes:
        notes.append("Measured without the mask and the boundary conditions.")
    if scenario.solver.precision != "float64":
        notes.append("Measured in float64: a small disturbance is lost in float32.")
    if domain and not kind.why_not_reaction_diffusion:
        missing: dict[str, Any] = {} if scenario.time else {"time.end": 1}
        missing |= {
            f"species.{s.name}.initial": state[s.name] for s in scenario.species if not s.initial
        }
        with collected_warnings():
            own = make_plan(load(scenario, **missing), measured=False)
        return (
            own.scenario,
            own,
            [*notes, "Measured in a strip, with a run's cell size and method."],
        )
    notes.append("Measured in a periodic box, on grids refined until the rates stopped changing.")
    if scenario.solver.dt or scenario.solver.scheme == "euler":
        notes.append("Measured with adaptive steps, since a fixed one suits one grid only.")
        scenario = load(scenario, **{"solver.dt": None, "solver.scheme": None})
    return scenario, None, notes


def _lines(
    dispersion: Dispersion, waves: WaveMatrix, own: Plan | None, stencil: Stencil | None
) -> list[Line]:
    """Give a line of waves along each axis if directions can differ, and first the fastest's."""
    limit = dispersion.k2_of_interest
    edges = [k2 for k2 in dispersion.band or () if 0 < k2 < math.inf]
    axes = np.eye(len(own.grid.cells) if own else waves.dimension)
    directions = list(axes if own or waves.axes else axes[:1])
    if waves.axes:
        peak = dispersion.fastest[0]
        fastest = dispersion.vectors(peak if 0 < peak < math.inf else limit / 4)
        fastest = np.where(abs(fastest) > _ALONG_AXIS * abs(fastest).max(), fastest, 0)
        fastest /= np.linalg.norm(fastest)
        directions = [fastest, *(axis for axis in directions if abs(axis @ fastest) < 1)]
    elif stencil and stencil.isotropic and len(axes) > 1:  # its corners act on oblique waves alone
        directions.append((axes[0] + axes[1]) / math.sqrt(2))
    lines, length = [], _finest_step(limit, edges) / (_FINER_IN_STRIP if own else 2)
    for way in directions:
        line = _on_cells(way, length, own) if own else Line(length * way, np.zeros(0, int))
        most = (max(line.grid.cells) - 1) // 2 if line.grid else math.ceil(limit**0.5 / length) + 3
        k2 = _k2(np.outer(np.arange(most + 1), line.step), stencil)
        targets = [limit * np.linspace(0, 1, _MODES_IN_LINE) ** 2]
        targets += [np.linspace(edges[0], edges[1], 5)] if len(edges) == 2 else []
        picks: list[Any] = [[1], *(np.searchsorted(k2, target) for target in targets)]
        picks += [np.searchsorted(k2, edge) + np.arange(-2, 2) for edge in edges]
        multiples = np.unique(np.concatenate(picks).clip(0, most))
        lines.append(dataclasses.replace(line, multiples=multiples))
    return lines


def _on_cells(way: Array, step: float, own: Plan) -> Line:
    """Return a line without waves as yet, on a plan's cells, whose step is no longer than this."""
    spacing, along = np.array(own.grid.spacing), way != 0
    across = (own.settings.order or 2) // 2
    room = MOST_CELLS / across ** np.sum(~along) if along.sum() == 1 else _OBLIQUE_CELLS
    count = quick_size(min(2 * math.pi / (step * (way * spacing).max()), room))
    grid = Grid.of_cells(
        tuple(np.where(along, count, across).tolist()), spacing.tolist(), (True,) * len(way)
    )
    has_walls = along.sum() == 1 and not own.grid.periodic[along.argmax()]
    return Line(2 * math.pi * along / grid.size, np.zeros(0, int), grid, bool(has_walls))


def _k2(vectors: Array, stencil: Stencil | None) -> Array:
    """Return what the solver takes for each wave's k²."""
    return stencil.k2(list(vectors.T)) if stencil else np.asarray((vectors**2).sum(axis=1))


def _mode(
    vector: Array, exact: complex, on_grid: complex, measured: complex, is_signed: bool
) -> Mode:
    k2 = float(vector @ vector)
    growth, expected, seen = (float(z.real) for z in (exact, on_grid, measured))
    turning, turned = (float(-z.imag if is_signed else abs(z.imag)) for z in (exact, measured))
    return Mode(k2, growth, expected, seen, turning, turned, tuple(vector.tolist()))


def _edges_agree(found: Band | None, wanted: Band | None) -> bool:
    return bool(found and wanted and np.allclose(found, wanted, rtol=EDGE_TOLERANCE, atol=0))


def _finest_step(limit: float, edges: list[float]) -> float:
    """Return the greatest spacing of wavenumbers that leaves enough modes."""
    roots = np.sqrt(edges)
    gaps = [*(roots / _MODES_TO_EDGE), *(np.diff(roots) / _MODES_IN_BAND)]
    return float(min([math.sqrt(limit) / _MODES_IN_ALL, *gaps]))


def _band(k2: Array, rates: Array, predicted: Band | None, dispersion: Dispersion) -> Band | None:
    """Return the run of growing modes that is nearest the predicted band, with
    interpolated edges.
    """
    if predicted is None and dispersion.bands:
        return None
    growing = rates > _NEUTRAL * np.abs(rates).max() * (predicted is None)
    if len(k2) > 1 and k2[0] == 0 and predicted and predicted[0] == 0:
        growing[0] = growing[1]  # a conserved total neither grows nor decays, but for round-off
    crossings = [0.0] if growing[0] else []
    for i in np.flatnonzero(growing[1:] != growing[:-1]):
        near = slice(max(i - 1, 0), i + 3)
        curve = np.polynomial.Polynomial.fit(k2[near], rates[near], len(k2[near]) - 1)
        middle = (k2[i] + k2[i + 1]) / 2
        crossings.append(float(min(curve.roots(), key=lambda root: abs(root - middle)).real))
    bands = list(itertools.zip_longest(crossings[::2], crossings[1::2], fillvalue=math.inf))
    low, high = predicted or (0, math.inf)
    return max(bands, key=lambda b: min(b[1], high, k2[-1]) - max(b[0], low), default=None)


def _along_x(stencil: Stencil | None, band: Band | None) -> Band | None:
    """Return the true k² of the waves along x that the stencil takes for these."""
    if stencil is None or band is None:
        return band
    k = np.linspace(0, math.pi / stencil.spacing[0], _STENCIL_SAMPLES)
    taken = stencil.k2([k, *[0.0] * (len(stencil.spacing) - 1)])
    low, high = np.interp(band, taken, k**2, right=math.inf).tolist()
    return low, high
