"""Seed small waves on an equilibrium, run the solver, and fit their growth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import RdsimError
from rdsim.discretisation.stencils import Stencil
from rdsim.model.grid import Grid
from rdsim.simulation.assembly import open_stepper
from rdsim.simulation.planning import Plan
from rdsim.stepping.state import Breakdown, Memory
from rdsim.stepping.stepper import Stepper

Array = NDArray[np.float64]

AMPLITUDE = 1e-6  # of each wave, as a part of the equilibrium
FRAMES = 3
SOLVER_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Probe:
    plan: Plan
    equilibrium: Mapping[str, float]
    wavenumbers: Array  # [mode, axis]
    interval: float


def choose_modes(
    grid: Grid, stencil: Stencil | None, limit: float, edges: Sequence[float]
) -> tuple[Array, Array]:
    """Wave vectors of the grid up to k² = limit, closer about the edges, and the k² that the
    solver takes for each, in rising order."""
    # A periodic axis of even length has no cosine at its highest wavenumber.
    axes = [
        k[k < np.pi / h * (1 - 1e-9)]
        for k, h in zip(
            (np.unique(grid.wavenumbers(a)) for a in range(len(grid.cells))),
            grid.spacing,
            strict=True,
        )
    ]
    vectors = np.stack(np.meshgrid(*(k[k**2 <= 1.5 * limit] for k in axes)), -1).reshape(
        -1, len(axes)
    )
    effective = stencil.k2(list(vectors.T)) if stencil else (vectors**2).sum(axis=1)
    targets = [
        limit * np.linspace(0, 1, 60) ** 1.5,
        *(edge * np.linspace(0.85, 1.15, 8) for edge in edges),
    ]
    targets += [np.linspace(edges[0], edges[1], 7)[1:-1]] if len(edges) == 2 else []
    picks = np.array(
        [np.abs(effective - target).argmin() for target in np.sort(np.concatenate(targets))]
    )
    picks = picks[np.diff(effective[picks], prepend=-1.0) > 1e-4 * effective[picks]]
    return vectors[picks], effective[picks]


def measure_rates(probe: Probe) -> tuple[NDArray[np.complex128], float]:
    """Each mode's leading eigenvalue, and the last step that the solver took."""
    with open_stepper(probe.plan.problem, probe.plan.choice) as stepper:
        count = len(probe.equilibrium)
        # The difference of opposite disturbances is free of the quadratic terms.
        series = np.array(
            [
                _amplitudes(probe, stepper, i, 1) - _amplitudes(probe, stepper, i, -1)
                for i in range(count)
            ]
        )
        return leading_rates(series, probe.interval), stepper.memory.dt


def leading_rates(series: NDArray[np.inexact], interval: float) -> NDArray[np.complex128]:
    """From amplitudes indexed [disturbed species, frame, species, mode].

    A mode's amplitudes a obey a(t + τ) = M a(t), and M is fitted to all frames by least squares.
    The logarithms of its eigenvalues are τ times the rates.
    """
    before, after = (
        part.reshape(-1, *series.shape[2:]).transpose(2, 0, 1)
        for part in (series[:, :-1], series[:, 1:])
    )
    multipliers = np.linalg.eigvals(np.linalg.pinv(before) @ after).astype(complex)
    leading = np.take_along_axis(multipliers, np.abs(multipliers).argmax(axis=1)[:, None], 1)[:, 0]
    return np.asarray(np.log(leading) / interval)


def units_of(levels: Array) -> Array:
    """The size against which each species' disturbance is measured."""
    return np.where(levels, np.abs(levels), np.abs(levels).max() or 1.0)


def _amplitudes(probe: Probe, stepper: Stepper, species: int, sign: int) -> Array:
    """Indexed [frame, species, mode], in units of each species' size."""
    grid = probe.plan.grid
    cosines = [
        np.cos(np.outer(k, grid.centres(axis))) for axis, k in enumerate(probe.wavenumbers.T)
    ]
    letters = "xyz"[: len(cosines)]
    waves, space = ",".join(f"m{letter}" for letter in letters), letters[::-1]
    levels = np.array(list(probe.equilibrium.values())).reshape(-1, *[1] * len(letters))
    sizes = units_of(levels)
    # Random signs keep the waves from piling up in a corner.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(probe.wavenumbers))
    state = levels + np.zeros(grid.shape)
    state[species] += (
        sign
        * AMPLITUDE
        * sizes[species]
        * np.einsum(f"m,{waves}->{space}", signs, *cosines, optimize=True)
    )
    stepper.space.load([(slice(None), state)])
    stepper.memory = Memory()
    stepper.check_start()
    amplitudes = []
    for frame in range(FRAMES + 1):
        try:
            for _ in stepper.advance((frame - 1) * probe.interval, probe.interval) if frame else ():
                pass
        except Breakdown:
            raise RdsimError(
                "The solver blew up on a small disturbance. Take a smaller solver.dt."
            ) from None
        deviation = (stepper.space.read() - levels) / sizes
        amplitudes.append(
            np.einsum(f"s{space},{waves}->sm", deviation, *cosines, optimize=("greedy", 2**26))
        )
    return np.array(amplitudes)
