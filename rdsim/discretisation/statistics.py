"""A pass over the state that finds how fast the reactions and the transport are."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.formulas import Formulas
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.movement.pace import Pace
from rdsim.discretisation.movement.shifting import size
from rdsim_kernels.cells import Reduction, kernel
from rdsim_kernels.device import Program
from rdsim_kernels.terms import ZERO, Term, apply, finite, term, total


@dataclass(frozen=True)
class Statistics:
    cells: float  # in the habitat
    means: NDArray[np.float64]
    sizes: NDArray[np.float64]  # the means of the absolute values
    radius: float  # the largest, over the cells, of an estimate of the Jacobian's spectral radius
    jacobian: NDArray[np.float64]  # its mean
    turnover: NDArray[np.float64]  # the mean of Σ_j |J_ij u_j|, to which a rate's round-off is tied
    extremes: NDArray[np.float64]  # the greatest and least value of each watched entry of J
    pace: Pace = Pace()  # of the transport, linear diffusion included  # noqa: RUF009


class Probe:
    """The kernel that gathers them. ``watched`` marks the entries of J whose extremes count."""

    def __init__(self, formulas: Formulas, watched: NDArray[np.bool_] | None = None) -> None:
        self._count = count = formulas.count
        jacobian = formulas.reaction_jacobian
        self._watched = np.zeros((count, count), bool) if watched is None else watched

        bounds = [list(row) for row in jacobian]
        for i, row in enumerate(formulas.far_couplings):
            bounds[i] = [size(own) + far for own, far in zip(jacobian[i], row, strict=True)]

        def coupling(i: int, j: int) -> Term:
            # Gershgorin's bound, with the geometric mean of J_ij and J_ji so that units drop out.
            if i == j:
                return apply("abs", bounds[i][i])
            product = bounds[min(i, j)][max(i, j)] * bounds[max(i, j)][min(i, j)]
            return product if product == ZERO else apply("sqrt", apply("abs", product))

        radius = term(0)
        for i in range(count):
            radius = apply("max", radius, total(coupling(i, j) for j in range(count)))
        turnover = [
            total(
                apply("abs", entry * u)
                for entry, u in zip(row, formulas.state, strict=True)
                if entry != ZERO
            )
            for row in bounds
        ]
        sizes = [apply("abs", u) for u in formulas.state]
        sums = [
            term(1),
            *formulas.state,
            *sizes,
            *turnover,
            *itertools.chain.from_iterable(jacobian),
        ]
        reductions: list[tuple[Reduction, Term]] = [("max", radius), *(("sum", s) for s in sums)]
        reductions = [(kind, formulas.within(finite(value))) for kind, value in reductions]
        entries = [finite(jacobian[i][j]) for i, j in np.argwhere(self._watched)]
        reductions += [
            ("max", formulas.within(entry * sign, -np.inf)) for sign in (1, -1) for entry in entries
        ]
        self._paced = len(formulas.pace)
        paces = [formulas.within(finite(bound)) for bound in formulas.pace]
        self.kernel = kernel([*(("max", bound) for bound in paces), *reductions])

    def read(self, program: Program, time: float) -> Statistics:
        program.scalars[:, TIME] = time
        return self.statistics(np.array(program.run()))

    def statistics(self, reductions: NDArray[np.float64]) -> Statistics:
        """Read the kernel's reductions, which others may follow."""
        found = reductions[: len(self.kernel.reductions)].tolist()
        pace, (radius, cells, *rest) = Pace(*found[: self._paced]), found[self._paced :]
        n = self._count
        sums, peaks = np.array(rest[: (3 + n) * n]), np.array(rest[(3 + n) * n :])
        rows, extremes = sums.reshape(-1, n) / max(cells, 1), np.zeros((2, n, n))
        extremes[:, self._watched] = peaks.reshape(2, -1) * [[1], [-1]]
        return Statistics(cells, rows[0], rows[1], radius, rows[3:], rows[2], extremes, pace)
