"""The variance of each of a box's modes: as linear noise predicts it, and as frames show it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.stencils import Stencil
from rdsim.model.frames import Frames
from rdsim.model.grid import Grid
from rdsim.theory.analysis.theory import Theory
from rdsim.theory.box_noise import mode_powers

Array = NDArray[np.float64]

_TABLE = 240  # values of k, between which predictions are interpolated
_MOST_DIRECTED = 2000  # modes, where each needs a prediction of its own
_FEWEST = 10  # modes along the longest axis, however narrow the spectrum


class Modes(NamedTuple):
    chosen: NDArray[np.int64]  # their places in a flattened transform
    k2: Array  # as the stencil has it
    variances: Array  # indexed [mode, species]
    decay: Array


def predicted_modes(grid: Grid, theory: Theory) -> Modes:
    """Those that have four cells to a wave and are of interest. The uniform one is left out, since
    nonlinear terms shift the mean.
    """
    scenario, noise, state = theory.scenario, theory.noise, theory.reference
    assert noise is not None and state is not None and state.waves is not None
    along = []
    for axis, (count, wraps) in enumerate(zip(grid.cells, grid.periodic, strict=True)):
        signs = np.where(wraps & (2 * np.arange(count) > count), -1, 1)
        along.append(grid.along(axis, grid.wavenumbers(axis) * signs))
    stencil = Stencil(grid.spacing, scenario.solver.order or 2, scenario.solver.isotropic)
    k2 = stencil.k2(along).ravel()
    spacings = [h for h, count in zip(grid.spacing, grid.cells, strict=True) if count > 1]
    resolved = (math.pi / 2 / max(spacings, default=math.inf)) ** 2
    interesting = max(noise.k2[-1], _FEWEST**2 * k2[k2 > 0].min(initial=math.inf))
    if all(species.noise.length for species in scenario.species if species.noise):
        interesting = noise.k2[-1]
    chosen = np.flatnonzero((k2 > 0) & (k2 <= min(interesting, resolved)))
    if state.waves.axes:
        chosen = chosen[:: 1 + len(chosen) // _MOST_DIRECTED]
    k, count = np.sqrt(k2[chosen]), len(scenario.species)
    if not len(k):
        return Modes(chosen, k, np.zeros((0, count)), k)
    if state.waves.axes:
        vectors = np.array([np.broadcast_to(a, grid.shape).ravel()[chosen] for a in along]).T
        vectors *= (k / np.linalg.norm(vectors, axis=1))[:, None]
    else:
        table = np.unique(k)
        table = table[np.linspace(0, len(table) - 1, min(_TABLE, len(table))).astype(int)]
        vectors = np.outer(table, np.eye(len(grid.cells))[0])

    def of_each(values: Array) -> Array:
        return values if state.waves and state.waves.axes else np.interp(k, table, values)

    variances = np.zeros((len(k), count))
    for alone, species in zip(np.eye(count), scenario.species, strict=True):
        if species.noise:
            covariances, decay = noise.of_waves(vectors, np.tile(alone, (len(vectors), 1)))
            responses = np.array([of_each(covariances[:, i, i].real) for i in range(count)])
            variances += (responses * mode_powers(grid, species.noise.length).ravel()[chosen]).T
    return Modes(chosen, k**2, variances, of_each(decay))


def measured_variances(frames: Frames, indices: Sequence[int], modes: Modes) -> Array:
    """The mean over some frames, indexed [mode, species]."""
    from rdsim.measurement.spectrum import modes as transform

    total = np.zeros(modes.variances.shape)
    for index in indices:
        for i in range(len(frames.names)):
            coefficients = transform(frames.read(index, i).astype(float), frames.grid.periodic)
            total[:, i] += np.abs(coefficients.ravel()[modes.chosen]) ** 2
    return total * math.prod(frames.grid.spacing) / len(indices)
