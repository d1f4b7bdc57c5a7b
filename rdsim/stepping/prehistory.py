"""The time before the start, where a species' ``initial`` uses t."""

import functools

import numpy as np

from rdsim.base.errors import InputError
from rdsim.discretisation.earlier import EarlierStates
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.spaces import Space
from rdsim.discretisation.switching import Timetable
from rdsim.discretisation.terms.delays import Lag
from rdsim.model.occasions import SAME_TIME
from rdsim.stepping.history import Knot, Piece
from rdsim_kernels.trees import Tree, number, rewrite

_ROUND_OFF = 1e-12  # of the delay


class Prehistory:
    """That of one lag. It is worked out afresh for each step, so it takes no memory."""

    def __init__(self, space: Space, lag: Lag, origin: Sampler) -> None:
        self._space, self._lag, self._origin = space, lag, origin

    @functools.cached_property
    def jumps(self) -> list[float]:
        """The times after the start at which the delay brings back a jump or a pulse."""

        def delayed(node: Tree) -> Tree | None:
            if node[0] == "time":
                return ("sub", node, number(self._lag.tau))
            return number(0.5) if node[0] == "noise" else None

        tree = self._origin.scenario.species[self._lag.species].initial or ()
        timetable = Timetable(
            self._origin, (rewrite(self._origin.scenario.expand(tree), delayed),), ()
        )
        return [span.start for span in timetable.spans(0.0, self._lag.tau)][1:]

    def around(self, start: float, end: float, count: int) -> Piece:
        """So many knots for the rates between these times. It may raise ``InputError``."""
        tau, space = self._lag.tau, self._space
        margin = 4 * SAME_TIME * end + _ROUND_OFF * tau  # from a jump, which steps land on
        parts = (1 - np.cos(np.arange(count) * (np.pi / (count - 1)))) / 2  # Chebyshev's points
        times = start + margin + parts * max(end - start - 2 * margin, 0) - tau
        times, failure = np.unique(np.minimum(times, -_ROUND_OFF * tau)), None
        try:
            states = self._states.at(times)
        except InputError as error:
            failure = error
        if space.device.largest(float(failure is not None)):
            name = self._origin.scenario.species_names[self._lag.species]
            raise failure or InputError(f"species.{name}.initial must be finite before t = 0 too.")
        fields = (space.holding(state[np.newaxis]) for state in states)
        return Piece(-np.inf, 0, list(map(Knot, times.tolist(), fields)))

    @functools.cached_property
    def _states(self) -> EarlierStates:
        return EarlierStates(self._origin, self._lag.species)
