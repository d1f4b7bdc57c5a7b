"""Choose what the figure of a run shows, and read it from the run."""

import bisect
import functools
import math
from collections.abc import Sequence

import numpy as np

from rdsim.base.errors import InputError
from rdsim.measurement.arrival import arrival_times
from rdsim.measurement.change import is_flat
from rdsim.measurement.oscillation import pictured
from rdsim.measurement.spectrum import radial_spectrum
from rdsim.measurement.views import views
from rdsim.model.frames import Frames
from rdsim.model.scenario.model import AXES
from rdsim.pictures.colours import limits, run_limits
from rdsim.pictures.contents import (
    Contents,
    FieldImage,
    Occupation,
    Profiles,
    Spectrum,
    Title,
    Totals,
)
from rdsim.pictures.lines import Line
from rdsim.studies.runs.findings import Findings
from rdsim.studies.runs.invasion import is_on_landscape
from rdsim.studies.runs.run import Run, ensure_trace

_FAINT = 1e-6  # of the run's range: what varies less is drawn flat, as what has died out must be
MOST_ACROSS = 1024  # cells of a picture
_MOST_OCCUPIED_CELLS = 2**25  # a larger field may not fit in the one process that draws
_MOST_TIMES = 300  # rows of a space-time plot
_UNEVEN = 1e-6  # of the run: frames whose spacing varies more are interpolated to even rows
_PROFILES = 5
_SEARCHED_ACROSS = 128  # cells among which the line of a space-time plot is chosen
_PREFER_X = 1.2  # another axis is taken if the field varies this much more along it
_WITH_WAVELENGTH = ("spots", "stripes", "holes", "squares")
_BEYOND_BAND = 1.6  # the largest k² shown, over the end of the band
_BEYOND_PEAK = 9  # the same over the peak, where no band ends


def read_contents(run: Run, species: int) -> Contents:
    """Beside the field stand its spectrum and the dispersion relation, where theory has a band.

    Without one they say little of a front, a pulse or a spiral, which show their speed in a
    space-time plot, and their fate in the totals.
    """
    frames, theory, kind = run.frames, run.theory, (run.summary["pattern"] or {}).get("kind", "")
    if frames.is_well_mixed:
        return Contents(Title(run.scenario.name, frames.names[species]), [], None, totals(run))
    is_line = len(frames.grid.cells) == 1
    picks = pictured(frames, _MOST_TIMES, run.scenario.kind.has_noise)
    title = Title(run.scenario.name, frames.names[species], None if is_line else frames.times[-1])
    images = (
        [space_time(frames, picks, species, 0, [0])] if is_line else last_frame(frames, species)
    )
    if is_on_landscape(run.scenario) and (occupation := read_occupation(run)):
        return Contents(title, images, None, totals(run), occupation)
    upper: Spectrum | Profiles | FieldImage
    if theory.band or kind.endswith(_WITH_WAVELENGTH):
        upper = _spectrum(run, species)
    elif is_line:
        upper = _profiles(frames, species, run.summary["pattern"]["period"])
    else:
        upper = space_time(frames, picks, species, *_liveliest_line(frames, species))
    applies = theory.reference and not run.scenario.kind.why_no_dispersion
    dispersion = theory.reference.dispersion if theory.reference and applies else None
    # That no wave grows is what explains a flat end, if the species could have made a pattern.
    explains = theory.band or (kind == "uniform" and len(frames.names) > 1)
    oscillates = run.summary["pattern"]["regime"] in ("periodic", "irregular")
    if dispersion and explains and (is_line or not oscillates):
        return Contents(title, images, upper, dispersion)
    return Contents(
        title, images, upper, totals(run, picks[0] if 2 * picks[0] > picks[1 % len(picks)] else 0)
    )


def totals(run: Run, first_frame: int = 0) -> Totals:
    """Return the totals and the observables in the trace, from one frame on."""
    frames, table = run.frames, ensure_trace(run.frames, run.scenario).table()
    shown = table["time"] >= frames.times[first_frame]
    return Totals(
        table["time"][shown],
        {name: table[f"{name}_total"][shown] for name in frames.names},
        {name: table[name][shown] for name in frames.observables},
        "density" if frames.is_well_mixed else "total",
    )


def read_occupation(run: Run) -> Occupation | None:
    """Return the course of the run's invasion, if it has one. The arrival is shown in 2D."""
    frames, invasion, domain = run.frames, run.summary["invasion"], run.scenario.domain
    if not (invasion and domain) or frames.grid.count > _MOST_OCCUPIED_CELLS:
        return None
    name, level, dimensions = invasion["species"], invasion["level"], domain.dimensions
    unit = f" ({frames.unit}{['', '²', '³'][dimensions - 1]})" if frames.unit else ""
    label = f"{['length', 'area', 'volume'][dimensions - 1]} with {name} ≥ {level:g}{unit}"
    course = (np.array(frames.times), run.occupied(name, level).values, label)
    if len(frames.grid.cells) != 2:
        return Occupation(None, None, *course)
    (view,) = views(frames)
    field = functools.partial(
        view.read, frames, species=frames.names.index(name), most_across=MOST_ACROSS
    )
    times, title = (
        arrival_times(frames.times, field, level),
        f"time at which {name} reaches {level:g}",
    )
    scale = limits(frames.times[0], np.fmax.reduce(times, None, initial=frames.times[0]))
    image = FieldImage(times, view.extent, scale, view.labels, title, view.proportion)
    return Occupation(image, np.isfinite(field(0)), *course)


def last_frame(frames: Frames, species: int) -> list[FieldImage]:
    fields = [(view, view.read(frames, -1, species, MOST_ACROSS)) for view in views(frames)]
    known = np.concatenate([field[np.isfinite(field)] for _, field in fields])
    low, high = run_limits(frames, species)
    if known.size and not is_flat(known) and np.ptp(known) > _FAINT * (high - low):
        low, high = limits(known.min(), known.max())
    return [
        FieldImage(field, view.extent, (low, high), view.labels, view.title, view.proportion)
        for view, field in fields
    ]


def read_space_time(frames: Frames, species: int, along: str | None) -> FieldImage:
    """Read all the frames along an axis, by default that along which the field varies most."""
    axes = list(AXES[: len(frames.grid.cells)])
    if along not in (None, *axes):
        raise InputError(f"along: got {along!r}. Give one of the run's axes: {', '.join(axes)}.")
    line = _liveliest_line(frames, species, axes.index(along) if along else None)
    image = space_time(frames, list(frames.picks(MOST_ACROSS)), species, *line)
    return image._replace(scale=limits(np.nanmin(image.values), np.nanmax(image.values)))


def _liveliest_line(frames: Frames, species: int, axis: int | None = None) -> tuple[int, list[int]]:
    """Return the axis along which the field varies most, and a cell on the line that shows most."""
    grid = frames.grid
    cells = [np.arange(0, n, math.ceil(n / _SEARCHED_ACROSS)) for n in grid.shape]
    region = tuple(slice(0, None, math.ceil(n / _SEARCHED_ACROSS)) for n in grid.shape)
    fields = np.array([frames.read(i, species, region) for i in frames.picks(_PROFILES)], float)
    slopes = [
        np.nansum(np.abs(np.diff(fields, axis=-1 - axis))) * len(cells[-1 - axis]) / length
        for axis, length in enumerate(grid.size)
    ]
    axis = int(np.argmax([_PREFER_X * slopes[0], *slopes[1:]])) if axis is None else axis
    # Each frame has one vote, so that a small early colony counts as much as a large late one.
    space = tuple(range(1, fields.ndim))
    departure = np.nan_to_num(np.abs(fields - np.nanmedian(fields, space, keepdims=True)))
    votes = departure / np.maximum(departure.sum(space, keepdims=True), np.finfo(float).tiny)
    score = votes.sum(axis=0).sum(axis=-1 - axis, keepdims=True)
    inhabited = np.isfinite(fields[-1]).any(axis=-1 - axis, keepdims=True)
    best = np.unravel_index(np.where(inhabited, score, -1).argmax(), score.shape)
    return axis, [int(kept[i]) for kept, i in zip(cells, best, strict=True)][::-1]


def space_time(
    frames: Frames, picks: list[int], species: int, axis: int, through: list[int]
) -> FieldImage:
    """Plot space against time along an axis, through the cell with these indices in x, y and z."""
    line = Line(frames, species, axis, through)
    rows = np.array([line.read(i, MOST_ACROSS) for i in picks])
    first, last = frames.times[picks[0]], frames.times[-1]
    times = np.take(frames.times, picks)
    if len(times) > 2 and np.ptp(np.diff(times)) > _UNEVEN * (last - first):
        even = np.linspace(first, last, _MOST_TIMES)
        rows = np.transpose([np.interp(even, times, column) for column in rows.T])
    half = (last - first) / (len(rows) - 1) / 2 if last > first else 0.5
    place = (
        f"{AXES[a]} = {frames.coordinates(a)[i]:.4g}" for a, i in enumerate(through) if a != axis
    )
    return FieldImage(
        rows,
        (*line.extent, first - half, last + half),
        run_limits(frames, species),
        {"xlabel": line.label, "ylabel": "t"},
        ", ".join(place),
        times=(first, last) if last > first else None,
    )


def _profiles(frames: Frames, species: int, period: float | None) -> Profiles:
    """Return some frames of the whole run or, if it is periodic and they are there, of its last
    cycle.
    """
    picks = frames.picks(_PROFILES)
    first = bisect.bisect(frames.times, frames.times[-1] - (period or 0.0))
    if (count := len(frames.times) - first) >= _PROFILES:
        picks = range(len(frames.times))[
            : first - 1 if first else None : -math.ceil(count / _PROFILES)
        ][::-1]
    return read_profiles(frames, species, picks)


def read_profiles(frames: Frames, species: int, picks: Sequence[int]) -> Profiles:
    line = Line(frames, species)
    by_time = {frames.times[i]: line.read(i, MOST_ACROSS) for i in picks}
    x = line.positions(len(by_time[frames.times[picks[0]]]))
    return Profiles(frames.names[species], x, by_time, line.label)


def _spectrum(run: Run, species: int) -> Spectrum:
    theory, findings = run.theory, Findings(run.frames, run.theory)
    field, grid = findings.sample(-1, species)
    if is_flat(field) or findings.has_vanished(species):
        return Spectrum(np.empty(0), np.empty(0), None, theory.band, None)
    spectrum = radial_spectrum(field, grid)
    peak = spectrum.k_peak**2
    edges = [high for _, high in theory.reference.bands] if theory.reference else []
    bounded = edges and max(edges) < math.inf
    limit = _BEYOND_BAND * max(*edges, peak) if bounded else _BEYOND_PEAK * peak
    shown = np.searchsorted(spectrum.k**2, limit) + 1
    return Spectrum(spectrum.k[:shown] ** 2, spectrum.share[:shown], peak, theory.band, limit)
