"""The linear part L that an exponential scheme takes out of an equation.

For reaction and diffusion it is J - k² D, with a constant matrix J. See also ``operator_kernels``.
"""

import abc
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.spaces import ModeSpace
from rdsim.discretisation.spectral.terms import MOST_COUPLED_SPECIES
from rdsim.discretisation.statistics import Statistics
from rdsim.stepping.controller import Controller
from rdsim.stepping.state import Memory
from rdsim_kernels.cells import Call, CellKernel, cell, kernel
from rdsim_kernels.device import Step
from rdsim_kernels.fields import Field
from rdsim_kernels.terms import ZERO, Column, Matrix

_STEP_COST = 20  # for each value
_DRIFT = 0.1  # dt times the change in J that is worth new propagators
_REVIEWED = 1.5  # by which the step, or the size of a species or of a rate, may change unreviewed
_SUSTAINED = 0.05  # an oscillation's damping over its frequency, below which it is followed
_STEPS_PER_CYCLE = 8


class LinearPart(abc.ABC):
    """Finds the remainder N = du/dt - L u for each stage, and keeps L up to date.

    Between steps, what the next one needs of the state is already on its way to space.
    """

    fields: dict[str, Field]  # that the stages read and write
    step_cost: float

    @abc.abstractmethod
    def restart(self, now: Field) -> list[Step]:
        """Set these modes on their way."""

    @abc.abstractmethod
    def step(self, stages: Sequence[Call], now: Field) -> list[Step]:
        """Return a step from the modes ``now``, with the same number of calls in each stage."""

    @abc.abstractmethod
    def renew(self, memory: Memory, statistics: Statistics, time: float) -> None:
        """Choose L afresh, if the one in ``memory.jacobian`` has gone stale."""

    def bound(self, controller: Controller, statistics: Statistics) -> None:
        """Say how far the statistics may move before ``renew`` is due. By default, not at all."""
        controller.control.longest_unreviewed = -1.0

    @abc.abstractmethod
    def operator(self, memory: Memory) -> tuple[NDArray[np.float64], float]:
        """Return the scalars of L, and a bound on its spectral radius."""


class ReactionKernels:
    parts = 1

    def __init__(self, formulas: Formulas, slots: Slots) -> None:
        count, self.pattern = formulas.count, couplings(formulas)
        self.operator, entries = slots.take(2 * count * count)  # those of J, and then of D
        pairs = np.arange(2 * count * count).reshape(2, count, count).tolist()
        jacobian: Matrix = [
            [entries[slot] * float(self.pattern[i, j]) for j, slot in enumerate(row)]
            for i, row in enumerate(pairs[0])
        ]
        self.linear = [list(row) for row in jacobian]
        for i, j in formulas.diffusing:
            self.linear[i][j] -= entries[pairs[1][i][j]] * cell("k2", 0)
        remainder = Column(formulas.reactions()).plus(jacobian, -Column(formulas.state))
        self.remainder = kernel(state=list(map(formulas.within, remainder)))

    def fused(self, stage: CellKernel) -> CellKernel:
        return stage


class ReactionPart(LinearPart):
    def __init__(self, kernels: ReactionKernels, space: ModeSpace, work: Field) -> None:
        self._kernels, self._space, self.fields = kernels, space, {"carrier": space.basis.carrier}
        self._react = space.basis.in_space([space.call(kernels.remainder, state=work)], work, work)
        self.step_cost = _STEP_COST * space.equation.grid.count * space.formulas.count

    def restart(self, now: Field) -> list[Step]:
        return self._space.setting_out(now)

    def step(self, stages: Sequence[Call], now: Field) -> list[Step]:
        in_modes = self._space.basis.in_modes
        return [step for stage in stages for step in (*self._react, *in_modes([stage]))]

    def renew(self, memory: Memory, statistics: Statistics, time: float) -> None:
        renew(memory, statistics, self._kernels.pattern)

    @np.errstate(all="ignore")
    def bound(self, controller: Controller, statistics: Statistics) -> None:
        c, probed, sizes = controller.control, controller.probed, statistics.sizes
        n, c.longest_unreviewed = len(sizes), _REVIEWED * c.last_dt
        slack = np.full(len(probed), np.inf)
        slack[0], slack[2 + n : 2 + 2 * n] = probed[0] / 3, probed[2 + n : 2 + 2 * n] / 3
        drifts = _DRIFT * c.cells / (n * c.last_dt or math.inf) * sizes[:, None] / sizes
        slack[2 + 3 * n : 2 + (3 + n) * n] = np.fmin(drifts, np.inf).ravel()
        controller.lower[:], controller.upper[:] = probed - slack, probed + slack
        # The scheme is exact for a linear oscillation, and could step over whole cycles unseen.
        rates = np.linalg.eigvals(statistics.jacobian) if n > 1 and c.is_adaptive else ()
        cycles = (math.tau / z.imag for z in rates if -z.real < _SUSTAINED * z.imag > 0)
        c.longest = min(cycles, default=math.inf) / _STEPS_PER_CYCLE

    def operator(self, memory: Memory) -> tuple[NDArray[np.float64], float]:
        jacobian, diffusion = np.array(memory.jacobian), self._space.equation.diffusion
        norm = radius(np.abs(jacobian) + self._space.largest_k2 * np.abs(diffusion))
        return np.concatenate([jacobian, diffusion], None), norm


def couplings(formulas: Formulas) -> NDArray[np.bool_]:
    """Return the entries of J - k² D and of all its powers that can differ from zero."""
    count = formulas.count
    pattern = np.eye(count, dtype=bool)
    for place in formulas.diffusing:
        pattern[place] = True
    if count <= MOST_COUPLED_SPECIES:
        pattern |= [[entry != ZERO for entry in row] for row in formulas.reaction_jacobian]
    return np.linalg.matrix_power(pattern, count)


def renew(memory: Memory, statistics: Statistics, pattern: NDArray[np.bool_]) -> None:
    """Set ``memory.jacobian`` to the Jacobian's mean, or to zero where that does more harm.

    It works on lists, since on a small grid a dozen calls of NumPy take as long as a step.
    """
    mean, (highest, lowest) = statistics.jacobian * pattern, statistics.extremes
    # The mean of an idle background would only make the remainder steeper in an active patch.
    if radius(np.maximum(highest - mean, mean - lowest)) > radius(np.maximum(highest, -lowest)):
        mean[:] = 0
    latest, sizes = mean.tolist(), statistics.sizes.tolist()
    # Each species on its own scale: a stale coupling must not swamp one that is dying out.
    drifts = (
        sum(abs(a - b) * size for a, b, size in zip(new, old, sizes, strict=True))
        for new, old in zip(latest, memory.jacobian, strict=True)
    )
    if not memory.jacobian or any(
        memory.dt * drift > _DRIFT * size for drift, size in zip(drifts, sizes, strict=True)
    ):
        memory.jacobian = latest


def radius(matrix: NDArray[np.float64]) -> float:
    """Return a norm of a matrix, in the units that suit it best."""
    if len(matrix) > 2:
        return float(np.abs(np.linalg.eigvals(np.abs(matrix))).max())
    # LAPACK takes as long to call as a small grid to step.
    a, b, c, d = map(abs, [*matrix.ravel().tolist(), 0.0, 0.0, 0.0][:4])
    return (a + d) / 2 + math.hypot((a - d) / 2, b**0.5 * c**0.5)
