"""A simulation that takes over from another one, whose equations, walls or method may differ."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import warn
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.spaces import Space
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.planning import Plan
from rdsim.simulation.simulation import Simulation
from rdsim.stepping.state import Memory

_SPARE_HISTORY = 2.0  # times the longest delay, so that a slider can lengthen it


@dataclass(frozen=True, eq=False)
class Baton:
    """What is handed on besides the state. Without a ``memory``, nothing has happened yet.

    ``origin`` tells the time before the start. The rest is for a history: the species that it
    holds, the space whose layout it has, and the state at its end.
    """

    origin: Sampler | None
    time: float = 0.0
    memory: Memory | None = None
    species: tuple[int, ...] = ()
    space: Space | None = None
    state: NDArray[Any] | None = None


class Relay(Simulation):
    """Its clock, events, delays and random numbers go on from a baton, with the plan's start as
    the state. The cells must be those of the simulation before.
    """

    _kept_delays = _SPARE_HISTORY

    def __init__(self, plan: Plan, baton: Baton) -> None:
        self._open(plan, Communicator(), 1)
        self._origin, stepper = baton.origin, self._stepper
        with self._closing_on_failure():
            self._load_start()
            stepper.check_start()
            if stepper.past:
                stepper.past.look_back_to(baton.origin or stepper.past.origin, self._kept_delays)
            if baton.memory is None:
                self._initialise()
            else:
                self._take_over(baton, baton.memory.copy())
        for warning in self._warnings:
            warn(warning)

    def baton(self) -> Baton:
        stepper, memory = self._stepper, self._lasting()
        if not (stepper.past and memory.history):
            return Baton(self._origin, self._time, memory)
        # A copy, since closing empties a space.
        held = tuple(stepper.past.recorder.species), copy.copy(stepper.space)
        return Baton(self._origin, self._time, memory, *held, np.array(stepper.space.read()))

    def _take_over(self, baton: Baton, memory: Memory) -> None:
        stepper, state = self._stepper, np.array(self._stepper.space.read())
        stepper.memory, self._time = memory, baton.time
        if not stepper.past or baton.species != tuple(stepper.past.recorder.species):
            memory.history = None
            if stepper.past and baton.time:
                warn(
                    f"The past of the delayed species was not kept, so the state at "
                    f"t = {self.time:.6g} stands for all earlier times."
                )
            return
        assert baton.space is not None and baton.state is not None
        stepper.space.load([(slice(None), baton.state)])
        self._hand_over_history(baton.space, stepper)
        with stepper.jump(baton.time, range(len(state))):
            stepper.space.load([(slice(None), state)])
