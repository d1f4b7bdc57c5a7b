"""What the page is told about the model and its state."""

import struct
from typing import Any

import numpy as np

from rdsim.explorer.brush import Slice
from rdsim.explorer.editing import formulas, idle_parameters
from rdsim.explorer.messages import encoded
from rdsim.explorer.moment import Array, Moment
from rdsim.measurement.change import is_flat
from rdsim.measurement.spectrum import cropped, radial_spectrum
from rdsim.model.scenario.mathml import equations
from rdsim.model.scenario.model import AXES, Scenario

OUTSIDE = 65535  # the level of a cell outside the habitat
WALL = 65534  # that of a wall. The levels below it span a field's range
_MOST_SHELLS = 600
_PAST_CELLS = 512  # that are kept of a line


def model_view(model: Scenario) -> dict[str, Any]:
    idle, domain = idle_parameters(model), model.domain
    return {
        "geometry": domain.geometry if domain else "well-mixed",
        "unit": domain and domain.unit,
        "duration": model.time and model.time.duration,
        "observables": list(model.observables),
        "name": model.name,
        "description": model.description,
        "species": [
            {"name": s.name, "meaning": model.meanings.get(s.name, ""), "signed": s.signed}
            for s in model.species
        ],
        "parameters": [
            {"name": name, "meaning": model.meanings.get(name, ""), "isIdle": name in idle}
            for name in model.parameters
        ],
        "mathml": equations(model),
        "formulas": formulas(model),
    }


def method_text(complete: Scenario) -> str:
    solver = complete.solver
    space = f"differences of order {solver.order}" if solver.order else "spectral"
    steps = f"tolerance {solver.tolerance:g}" if solver.tolerance else "fixed steps"
    cells = complete.domain and complete.domain.cells
    grid = f"{' × '.join(map(str, cells))} cells, {space}" if cells else "Well mixed"
    return f"{grid}, {solver.scheme} with {steps}, {solver.precision}"


def frame(
    moment: Moment, extremes: Array, plane: Slice, notes: dict[str, Any], is_past: bool = False
) -> bytes:
    """Return the length of a JSON header as 4 bytes, the header, and 16-bit levels [species, row,
    column].

    A level's value is low + (high - low) level / (WALL - 1). All is little-endian. A line
    that ``is_past`` is thinned.
    """
    grid = moment.grid
    low, high = (row.reshape((-1,) + (1,) * min(len(grid.cells), 2)) for row in extremes / 2)
    # Halves, since the range of a field that is about to overflow may do so first.
    parts = (plane.of(moment.fields, grid) / 2 - low) / np.where(high > low, high - low, 1)
    levels = (parts.clip(0, 1) * (WALL - 1) + 0.5).astype("<u2")
    np.copyto(levels, OUTSIDE, where=~plane.of(moment.habitat, grid))
    np.copyto(levels, WALL, where=plane.of(moment.walls, grid))
    if is_past and grid.count > _PAST_CELLS:
        levels = levels[:, (2 * np.arange(_PAST_CELLS) + 1) * grid.count // (2 * _PAST_CELLS)]
    axes = plane.axes(grid)
    header = notes | {
        "time": moment.time,
        "low": extremes[0].tolist(),
        "high": extremes[1].tolist(),
        "cells": levels.shape[:0:-1],
        "size": [grid.size[axis] for axis in axes],
        "origin": [moment.model.origin[axis] for axis in axes],
        "axes": [AXES[axis] for axis in axes],
        "slice": None,
    }
    if len(grid.cells) == 3:
        place = moment.model.origin[plane.axis] + grid.centres(plane.axis)[plane.layer(grid)]
        header["slice"] = {"axis": AXES[plane.axis], "at": float(place)}
    text = encoded("frame", header).encode()
    text += b" " * (len(text) % 2)
    return struct.pack("<I", len(text)) + text + levels.tobytes()


def spectrum_view(moment: Moment) -> dict[str, Any] | None:
    """Return the first species' variance by shell of k², as a run measures it."""
    field, domain = moment.visible()[0], moment.model.domain
    if domain is None or domain.radial_power:  # which has no plane waves
        return None
    with np.errstate(all="ignore"):
        if is_flat(field) or not np.isfinite(np.nanstd(field)):
            return None
        spectrum = radial_spectrum(*cropped(field, moment.grid))
    return {
        "k2": (spectrum.k[:_MOST_SHELLS] ** 2).tolist(),
        "share": (spectrum.share[:_MOST_SHELLS] / spectrum.share.max()).round(4).tolist(),
        "peak": spectrum.k_peak**2,
    }
