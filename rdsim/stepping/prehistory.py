"""The time before the start, where a species' ``initial`` uses t."""

import functools

import numpy as np

from rdsim.base.errors import InputError
from rdsim.discretisation.spaces import Space
from rdsim.discretisation.switching import Timetable
from rdsim.discretisation.terms.delays import Lag
from rdsim.model.occasions import SAME_TIME
from rdsim.model.scenario.model import Scenario
from rdsim.stepping.history import Knot, Piece
from rdsim_kernels.trees import Tree, number, rewrite

_ROUND_OFF = 1e-12  # of the delay


def varies_before_start(scenario: Scenario, species: int) -> bool:
    return "time" in scenario.depends_on(scenario.species[species].initial or number(0))


class Prehistory:
    """That of one lag. It is worked out afresh for each step, so it takes no memory."""

    def __init__(self, space: Space, lag: Lag) -> None:
        self._space, self._lag, self._sampler = space, lag, space.equation.sampler

    @functools.cached_property
    def jumps(self) -> list[float]:
        """The times after the start at which the delay brings back a jump or a pulse."""
        scenario, tau = self._sampler.scenario, self._lag.tau

        def delayed(node: Tree) -> Tree | None:
            if node[0] == "time":
                return ("sub", node, number(tau))
            return number(0.5) if node[0] == "noise" else None

        tree = rewrite(scenario.expand(scenario.species[self._lag.species].initial or ()), delayed)
        return [span.start for span in Timetable(self._sampler, (tree,), ()).spans(0.0, tau)][1:]

    def around(self, start: float, end: float, count: int) -> Piece:
        """So many knots for the rates between these times. It may raise ``InputError``."""
        tau, space = self._lag.tau, self._space
        margin = 4 * SAME_TIME * end + _ROUND_OFF * tau  # from a jump, which steps land on
        parts = (1 - np.cos(np.linspace(0, np.pi, count))) / 2  # Chebyshev's points
        times = start + margin + parts * max(end - start - 2 * margin, 0) - tau
        knots, failure = [], None
        for time in np.unique(np.minimum(times, -_ROUND_OFF * tau)).tolist():
            try:
                values = self._sampler.initial(self._lag.species, time)
            except InputError as error:
                failure = error
                break
            knots.append(Knot(time, space.holding(values[np.newaxis])))
        if space.device.largest(float(failure is not None)):
            name = self._sampler.scenario.species_names[self._lag.species]
            raise failure or InputError(f"species.{name}.initial must be finite before t = 0 too.")
        return Piece(-np.inf, 0, knots)
