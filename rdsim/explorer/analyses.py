"""The theory and the verdict as the page draws them. These run in the workers."""

import gc
import itertools
import linecache
from typing import Any

import numpy as np

from rdsim.explorer.moment import Array, Moment
from rdsim.model.expressions.numeric import compute
from rdsim.model.frames import Checkpoint, MemoryFrames
from rdsim.model.scenario.model import Scenario
from rdsim.studies.runs.summary import density_warnings, measurements
from rdsim.theory.analysis.dispersion import Dispersion
from rdsim.theory.analysis.theory import Theory

_CURVE_POINTS = 300  # on the dispersion curve
_PLANE_POINTS = 120  # along each axis of the phase plane
_REAL = 1e-7  # an eigenvalue whose imaginary part is a smaller share of it is real
_NEARBY = 4  # times the cells' reach: equilibria within it are brought into view
_MARGIN = 0.04
GONE = 0.02  # of a species' size: below it, the phase plane shows all the equilibria
# The outcomes of a verdict that say more than the shape of the field does.
_HEADLINES = {"dying-out": "dying out", "stopped": "stopped front"}

_latest: dict[tuple[int, bool], Theory] = {}


def theory_view(
    episode: int, first: Moment, is_own_start: bool, pair: list[int], reach: Array, peaks: Array
) -> dict[str, Any]:
    """``reach`` is indexed [low or high, species], and holds the cells' states. ``peaks`` are the
    species' greatest sizes so far.
    """
    if reason := first.model.kind.why_no_equilibria:
        note = f"No linear theory: {reason}."
        plane = _plane(None, pair, reach, peaks)
        return {"note": note, "dispersion": None, "plane": plane, "levels": 0 * peaks}
    theory = _theory(episode, first, True)
    if not is_own_start and len(theory.conservation.matrix):  # the totals may have been changed
        theory = _theory(episode, first, False)
    reference = theory.reference
    dispersion = reference.dispersion if reference else None
    reason = theory.scenario.kind.why_no_dispersion or "there is no smooth reference equilibrium"
    levels = _levels(theory)
    return {
        "levels": levels,
        "note": "" if dispersion else f"No dispersion relation: {reason}.",
        "dispersion": _dispersion(dispersion) if dispersion else None,
        "plane": _plane(theory, pair, reach, np.where(levels > 0, levels, peaks)),
    }


def verdict_view(
    episode: int,
    first: Moment,
    is_own_start: bool,
    states: list[tuple[float, Array]],
    rows: Array,
    checkpoint: Checkpoint,
) -> dict[str, Any]:
    """Judge a run that began with ``first`` and stored these states and rows of the trace."""
    frames = MemoryFrames(first.model.species_names, first.grid, "float64", len(states))
    for time, state in states:
        frames.write(state, 0)
        frames.times.append(time)
    frames.checkpoint = checkpoint
    frames.is_well_mixed = first.model.domain is None
    frames.observables = tuple(first.model.observables)
    warnings = density_warnings(frames, first.model)  # without the trace, none is about the start
    frames.trace.append(np.column_stack([rows[:, 0] - first.time, rows[:, 1:]]))
    found = measurements(frames, _theory(episode, first, is_own_start), "completed")
    pattern, grid = found["pattern"], first.grid
    is_hollow = pattern["euler_characteristic"] == 0 and grid.periodic == (False, False)
    name = _HEADLINES.get(found["verdict"]["outcome"], pattern["kind"])
    if name == "pulse" and is_hollow:
        name = "travelling ring"
    elif name == "uniform" and frames.is_well_mixed:
        name = "well mixed"
    return found | {
        "headline": name,
        "warnings": warnings,
        "since": first.time,
        "until": first.time + states[-1][0],
    }


def _levels(theory: Theory) -> Array:
    """Return each species' greatest size at a stable or the reference equilibrium, else at any."""
    states = [np.abs(list(e.state.values())) for e in theory.equilibria]
    are_likely = (e.stable or e is theory.reference for e in theory.equilibria)
    none = np.zeros(len(theory.scenario.species))
    likely = np.max([none, *itertools.compress(states, are_likely)], axis=0)
    return np.where(likely > 0, likely, np.max([none, *states], axis=0))


def _theory(episode: int, first: Moment, from_model: bool) -> Theory:
    for key in [key for key in _latest if key[0] != episode]:
        del _latest[key]
        _release_memory()
    if (episode, from_model) not in _latest:
        _latest[episode, from_model] = Theory(first.model if from_model else first.continuation())
    return _latest[episode, from_model]


def _release_memory() -> None:
    """Free SymPy's copy of each function's source, and the reference cycles of a theory."""
    linecache.clearcache()
    gc.collect()
    if not gc.get_freeze_count():
        gc.freeze()  # the libraries, which would make each further collection slow


def _dispersion(dispersion: Dispersion) -> dict[str, Any]:
    limit = dispersion.k2_of_interest
    k2 = 2 * limit * np.linspace(0, 1, _CURVE_POINTS) ** 2  # the page may keep a wider axis
    leading = dispersion.eigenvalues(k2)[:, 0]
    return {
        "limit": limit,
        "k2": k2,
        "growth": leading.real,
        "oscillates": np.abs(leading.imag) > _REAL * np.abs(leading),
        "bands": dispersion.bands,
        "band": dispersion.band,
        "fastest": dispersion.fastest,
        "instability": dispersion.instability,
    }


def _plane(theory: Theory | None, pair: list[int], reach: Array, sizes: Array) -> dict[str, Any]:
    """Return two species' nullclines, with any others held at the reference; or one
    species' rate.
    """
    states = np.array([list(e.state.values()) for e in theory.equilibria] if theory else [])
    window = []
    for i in pair:
        is_gone = np.abs(reach[:, i]).max() <= GONE * sizes[i]
        size = max(np.abs(reach[:, i]).max(), sizes[i] / _NEARBY)
        values = [0.0, *reach[:, i], sizes[i] * is_gone]
        values += [1.1 * s[i] for s in states if abs(s[i]) <= _NEARBY * size or is_gone]
        low, high = min(values), max(values)
        margin = _MARGIN * (high - low) or 1.0
        window.append([low - margin, high + margin])
    view: dict[str, Any] = {"pair": pair, "window": window, "equilibria": [], "nullclines": []}
    if theory is None:
        return view
    model = theory.scenario
    view["equilibria"] = [
        {
            "at": state[pair],
            "type": e.type,
            "stable": e.stable,
            "isReference": e is theory.reference,
        }
        for e, state in zip(theory.equilibria, states, strict=True)
    ]
    held = theory.reference.state.values() if theory.reference else reach.mean(axis=0)
    point: list[Any] = list(held)
    lines = [np.linspace(low, high, _PLANE_POINTS) for low, high in window]
    if len(pair) == 1:
        view["rate"] = np.column_stack([lines[0], _rate(model, 0, lines)])
        return view
    from contourpy import contour_generator

    point[pair[0]], point[pair[1]] = np.meshgrid(*lines)
    for i in pair:
        rate = np.ma.masked_invalid(_rate(model, i, point))
        curves: Any = contour_generator(lines[0], lines[1], rate, line_type="Separate").lines(0.0)
        zeros = [_without_poles(model, i, point, pair, curve, rate) for curve in curves]
        view["nullclines"].append(zeros)
    return view


def _rate(model: Scenario, species: int, point: list[Any]) -> Array:
    values = model.parameter_leaves | {("species", i): value for i, value in enumerate(point)}
    rate = compute(model.expand(model.species[species].reaction), values)
    return np.broadcast_to(rate, np.broadcast_shapes(*map(np.shape, point)))


def _without_poles(
    model: Scenario, species: int, point: list[Any], pair: list[int], curve: Array, rates: Array
) -> Array:
    """Put gaps into a nullcline, as NaN, where the rate changes its sign through infinity."""
    on_curve = list(point)
    on_curve[pair[0]], on_curve[pair[1]] = curve.T
    is_zero = np.abs(_rate(model, species, on_curve)) <= np.ma.median(np.abs(rates))
    return np.where(is_zero[:, None], curve, np.nan)
