"""How far apart a history's knots may be, from how well the latest ones foretold a new state.

The miss is D ω(t), where D is the sixth divided difference and ω the product of the distances to
the knots. Between knots that are H apart, the polynomial then errs by at most 17 D H⁶. A scheme's
own estimate cannot stand in for this: an exponential one takes long, exact steps through a decay.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from rdsim.discretisation.formulas import Formulas
from rdsim.discretisation.spaces import Space
from rdsim.stepping.history import NODES, Piece
from rdsim.stepping.interpolation import Shelf, lagrange
from rdsim_kernels.cells import CellKernel, Reduction, cell, kernel, scalar
from rdsim_kernels.device import Program
from rdsim_kernels.fields import Field
from rdsim_kernels.terms import Term, term, total

_ERROR_CONSTANT = 17.0
_ROUND_OFF = 2.0  # of each knot, times the machine's precision
_NEGLIGIBLE = {"float64": 1e-11, "float32": 1e-6}  # of a species' size
_SUMS = 5  # for each species


@functools.lru_cache(maxsize=64)
def _kernel(formulas: Formulas, species: tuple[int, ...]) -> CellKernel:
    """Its scalars weigh the shelves' places: to foretell, to pick the last, and for their mean."""
    sums: list[tuple[Reduction, Term]] = [("sum", formulas.within(term(1)))]
    for k, i in enumerate(species):
        u = formulas.state[i]
        gaps = [u - cell("recent", NODES * k + place) for place in range(NODES)]
        for row in range(3):
            mixed = total(scalar(NODES * row + place) * gap for place, gap in enumerate(gaps))
            sums.append(("squares", formulas.within(mixed)))
        sums += [("squares", formulas.within(u)), ("sum", formulas.within(u))]
    return kernel(sums)


class Gauge:
    def __init__(self, space: Space, species: Sequence[int]) -> None:
        self._space, self._kernel = space, _kernel(space.formulas, tuple(species))
        self._recent = space.device.field(space.state.layout, NODES * len(species))
        self._shelves = [
            Shelf(self._recent, range(NODES * k, NODES * (k + 1)), k) for k in range(len(species))
        ]
        self._programs: dict[Field, Program] = {}

    def spacing(self, piece: Piece, time: float, allowed: float) -> float:
        """For an error of this part of each species' variation and change.

        The state is that of ``time``, and the piece has enough knots before it.
        """
        knots, precision = piece.knots[-NODES:], self._space.formulas.precision
        for shelf in self._shelves:
            places = shelf.stock(knots, piece.dropped + len(piece.knots) - NODES)
        unit = time - knots[0].time
        nodes = np.array([(knot.time - time) / unit for knot in knots])
        weights = np.zeros((3, NODES))
        weights[0, places] = lagrange(nodes, np.zeros(1))[0]
        weights[1, places[-1]], weights[2] = 1, 1 / NODES
        program = self._program()
        program.scalars[0] = weights.ravel()
        cells, *sums = program.run()
        round_off = _ROUND_OFF * float(np.finfo(precision).eps * np.abs(weights[0]).sum())
        excess = 0.0
        for first in range(0, len(sums), _SUMS):
            *squares, amount = (found / cells for found in sums[first : first + _SUMS])
            miss, change, drift, size = map(math.sqrt, squares)
            variation = math.sqrt(abs(size * size - amount * amount))
            harmless = allowed * (variation + change + drift / 3) + _NEGLIGIBLE[precision] * size
            if 0 < harmless < math.inf:
                excess = max(excess, (miss - round_off * size) / harmless)
        if not excess:
            return math.inf
        return unit * float(abs(nodes.prod()) / (_ERROR_CONSTANT * excess)) ** (1 / NODES)

    def _program(self) -> Program:
        space, state = self._space, self._space.state
        if state not in self._programs:
            call = space.call(self._kernel, state=state, recent=self._recent)
            self._programs[state] = space.device.program([[call]], np.zeros(3 * NODES))
        return self._programs[state]
