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
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.planning import Plan, make_plan
from rdsim.studies.growth import SOLVER_TOLERANCE, Probe, choose_modes, measure_rates
from rdsim.studies.plane_waves import Line, measure_line, rate_distance
from rdsim.theory.analysis.dispersion import Band, Dispersion
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.theory import Theory
from rdsim.theory.analysis.wave_matrix import WaveMatrix

EDGE_TOLERANCE = 0.005

Array = NDArray[np.float64]

_RATE_TOLERANCE = {"spectral": 1e-4, "fd": 1e-3}  # of the largest rate's size
_WAVES_IN_BOX = 20  # of the shortest wave of interest, if the scenario has no domain
_MODES_IN_ALL = 12  # the fewest modes of the box up to the shortest wave of interest
_MODES_TO_EDGE = 5  # the fewest up to an edge of the band
_MODES_IN_BAND = 3  # the fewest within the band
_MODES_IN_LINE = 20  # evenly spaced, besides those at the edges and in the band
_ALONG_AXIS = 1e-3  # a smaller part of the fastest wave's vector is taken as none
_FEWEST_CELLS = 8
_MOST_CELLS = 2**19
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
    simulated, left_out = _undisturbed(simulated)
    is_plain = not simulated.kind.why_not_reaction_diffusion
    result = (_on_own_grid if is_plain else _by_plane_waves)(theory, reference, simulated)
    return dataclasses.replace(result, notes=left_out + result.notes)


def _undisturbed(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """Remove noise and events, of which the dispersion relation knows nothing."""
    kind, changes = scenario.kind, {}
    if kind.has_noise:
        keys = itertools.product(scenario.species_names, ("noise", "noise_length"))
        changes = {f"species.{name}.{key}": None for name, key in keys}
        changes |= {"solver.scheme": None, "solver.dt": None}
    parts = (["the noise"] if kind.has_noise else []) + (["the events"] if kind.has_events else [])
    notes = [f"Measured without {part}: these are the rates of waves left alone." for part in parts]
    if scenario.domain and scenario.domain.radial_power:
        if kind.has_nonlocal or kind.has_transport:
            raise InputError(
                "domain.geometry: plane waves verify a scenario with a radius only if "
                "it has reaction and diffusion alone. Verify the same equations in a box."
            )
        changes["domain.geometry"] = None
        notes.append("Measured on a line, whose waves grow as the radial modes of the same k do.")
    return load(scenario, **changes, **dict.fromkeys(["events"] if kind.has_events else [])), notes


def _by_plane_waves(theory: Theory, reference: Equilibrium, simulated: Scenario) -> Verification:
    dispersion, waves, band = reference.dispersion, reference.waves, reference.band
    assert dispersion is not None and waves is not None
    notes = ["Measured in a plain periodic box, on grids refined until the rates stopped changing."]
    if simulated.solver.dt or simulated.solver.scheme == "euler":
        notes.append("Measured with adaptive steps, since a fixed one suits one grid only.")
        simulated = load(simulated, **{"solver.dt": None, "solver.scheme": None})
    lines = _lines(dispersion, waves, band)
    predicted = [waves.leading(line.vectors) for line in lines]
    size = max(np.abs(rates.real).max() for rates in predicted) or np.abs(predicted).max() or 1.0
    slack = _RATE_TOLERANCE["fd"] * size
    runs = [measure_line(simulated, reference.state, waves, line, slack) for line in lines]
    if len(lines) > 1:
        notes.append(
            f"Waves of {len(lines)} directions were measured, the edges along the fastest."
        )
    if not all(run.is_converged for run in runs):
        notes.append("The rates were still changing on the finest grid that was tried.")
    pairs = list(zip(predicted, (run.rates for run in runs), strict=True))
    error = max(rate_distance(*pair, waves) for pair in pairs) / size
    tolerance = _RATE_TOLERANCE["spectral" if all(run.is_spectral for run in runs) else "fd"]
    k2 = (lines[0].vectors ** 2).sum(axis=1)
    wanted, found = (_band(k2, rates.real, band, dispersion) for rates in pairs[0])
    modes = [
        _mode(vector, a, a, b, is_signed=not waves.is_real and vector.any())
        for line, pair in zip(lines, pairs, strict=True)
        for vector, a, b in zip(line.vectors, *pair, strict=True)
    ]
    # A band of the uniform mode alone has no edge to measure.
    edges_agree = not band or not band[1] or _edges_agree(found, wanted)
    passed, modes = error <= tolerance and edges_agree, sorted(modes, key=lambda mode: mode.k2)
    return Verification(passed, modes, band, band, found, error, 0.0, tolerance, notes, theory)


def _lines(dispersion: Dispersion, waves: WaveMatrix, band: Band | None) -> list[Line]:
    """Give lines of waves along the fastest wave and, where directions differ, along each axis."""
    limit, edges = dispersion.k2_of_interest, [k2 for k2 in band or () if 0 < k2 < math.inf]
    directions = list(np.eye(waves.dimension)[: waves.dimension if waves.axes else 1])
    if waves.axes:
        peak = dispersion.fastest[0]
        fastest = dispersion.vectors(peak if 0 < peak < math.inf else limit / 4)
        fastest = np.where(abs(fastest) > _ALONG_AXIS * abs(fastest).max(), fastest, 0)
        fastest /= np.linalg.norm(fastest)
        directions = [fastest, *(axis for axis in directions if abs(axis @ fastest) < 1)]
    step = _finest_step(limit, edges) / 2
    last = math.ceil(math.sqrt(limit) / step)
    near_edges = [math.floor(math.sqrt(k2) / step) + np.arange(-1, 3) for k2 in edges]
    inside: Any = np.linspace(edges[0] ** 0.5, edges[1] ** 0.5, 5) / step if len(edges) == 2 else []
    multiples = np.concatenate([[1], np.linspace(0, last, _MODES_IN_LINE), *near_edges, inside])
    return [Line(step * way, np.unique(multiples.round().astype(int))) for way in directions]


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


def _on_own_grid(theory: Theory, reference: Equilibrium, simulated: Scenario) -> Verification:
    dispersion, band = reference.dispersion, reference.band
    assert dispersion is not None
    limit = dispersion.k2_of_interest
    edges = [edge for edge in band or () if 0 < edge < math.inf]
    plan, notes = _plan(simulated, reference.state, limit, edges)
    settings, grid = plan.settings, plan.grid
    stencil = Stencil(grid.spacing, settings.order, settings.isotropic) if settings.order else None
    wavenumbers, effective = choose_modes(grid, stencil, limit, edges)
    k2 = (wavenumbers**2).sum(axis=1)
    exact, on_grid = dispersion.eigenvalues(k2)[:, 0], dispersion.eigenvalues(effective)
    # Short enough that no wave turns by half a cycle or fades from sight between two frames.
    pace = max(np.abs(on_grid[:, 0]).max(), np.abs(on_grid.imag).max()) or 1.0
    measured, dt = measure_rates(Probe(plan, reference.state, wavenumbers, 1 / pace))
    if settings.scheme == "euler":
        on_grid[:] = np.log(1 + dt * on_grid) / dt
    expected = np.take_along_axis(on_grid, on_grid.real.argmax(axis=1)[:, None], 1)[:, 0]
    size = np.abs(exact.real).max() or pace
    error = rate_distance(measured, expected) / size
    tolerance = _RATE_TOLERANCE["fd" if stencil else "spectral"]
    found, wanted = (
        _band(effective, rates.real, band, dispersion) for rates in (measured, expected)
    )
    if band and not wanted:
        notes.append(
            "No wave that fits this grid lies in the unstable band, so its edges could not be "
            "measured. Check domain.cells."
        )
    edges_agree = band is None or _edges_agree(found, wanted)
    modes = [
        _mode(*values, is_signed=False)
        for values in zip(wavenumbers, exact, expected, measured, strict=True)
    ]
    grid_error = rate_distance(exact, expected) / size if stencil else 0.0
    return Verification(
        error <= tolerance and edges_agree,
        modes,
        band,
        _along_x(stencil, wanted) if stencil else band,
        _along_x(stencil, found),
        error,
        grid_error,
        tolerance,
        notes,
        theory,
    )


def _plan(
    scenario: Scenario, state: dict[str, float], limit: float, edges: list[float]
) -> tuple[Plan, list[str]]:
    """The scenario's own solver and cell size, in a plain box with enough modes near the edges."""
    missing: dict[str, Any] = {
        f"species.{s.name}.initial": state[s.name] for s in scenario.species if not s.initial
    }
    missing |= (
        {} if scenario.domain else {"domain.size": [_WAVES_IN_BOX * 2 * math.pi / math.sqrt(limit)]}
    )
    missing |= {} if scenario.time else {"time.end": 1}
    with collected_warnings():
        own = make_plan(load(scenario, **missing), measured=False)
    grid, settings, notes = own.grid, own.settings, []
    finest = _finest_step(limit, edges) / (2 if len(grid.cells) == 1 else 1)
    step = min(
        grid.wavenumbers(axis)[1] if n > 1 else math.inf for axis, n in enumerate(grid.cells)
    )
    room = (_MOST_CELLS / grid.count) ** (1 / len(grid.cells))
    factor = room if room < 1 else max(1, math.ceil(min(step / finest, int(room))))
    cells = [
        n if factor == 1 else max(min(n, _FEWEST_CELLS), round(n * factor)) for n in grid.cells
    ]
    if factor != 1:
        notes.append(f"Measured on a box {factor:.3g} times as long, with cells of the same size.")
    if own.scenario.kind.why_no_box_modes:
        notes.append(
            "Measured without the mask and the boundary conditions, since the test needs plain "
            "waves."
        )
    if settings.precision != "float64":
        notes.append("Measured in float64: a small disturbance is lost in float32.")
    changes: dict[str, Any] = {f"species.{name}.initial": value for name, value in state.items()}
    changes |= {f"species.{name}.boundary": None for name in state}
    changes |= {
        "domain.mask": None,
        "domain.cells": cells,
        "observables": None,
        "domain.size": [n * h for n, h in zip(cells, grid.spacing, strict=True)],
        "solver.precision": "float64",
        "solver.tolerance": settings.tolerance and min(settings.tolerance, SOLVER_TOLERANCE),
    }
    return make_plan(load(own.scenario, **changes), measured=False), notes


def _band(k2: Array, rates: Array, predicted: Band | None, dispersion: Dispersion) -> Band | None:
    """The run of growing modes that is nearest the predicted band, with interpolated edges."""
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
