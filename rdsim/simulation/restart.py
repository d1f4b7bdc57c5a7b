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
class RestartState:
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


class RestartedSimulation(Simulation):
    """Its clock, events, delays and random numbers go on from a ``RestartState``.

    Its state is the plan's start. The cells must be those of the simulation before.
    """

    _kept_delays = _SPARE_HISTORY
    _is_strict = False

    def __init__(self, plan: Plan, restart_state: RestartState) -> None:
        self._open(plan, Communicator(), 1)
        self._origin, stepper = restart_state.origin, self._stepper
        with self._closing_on_failure():
            self._load_start()
            stepper.check_start()
            if stepper.past:
                stepper.past.look_back_to(
                    restart_state.origin or stepper.past.origin, self._kept_delays
                )
            if restart_state.memory is None:
                self._initialise()
            else:
                self._take_over(restart_state, restart_state.memory.copy())
        for warning in self._warnings:
            warn(warning)

    def restart_state(self) -> RestartState:
        stepper, memory = self._stepper, self._lasting()
        if not (stepper.past and memory.history):
            return RestartState(self._origin, self._time, memory)
        # A copy, since closing empties a space.
        held = tuple(stepper.past.recorder.species), copy.copy(stepper.space)
        return RestartState(self._origin, self._time, memory, *held, np.array(stepper.space.read()))

    def _take_over(self, restart_state: RestartState, memory: Memory) -> None:
        stepper, state = self._stepper, np.array(self._stepper.space.read())
        stepper.memory, self._time = memory, restart_state.time
        if not stepper.past or restart_state.species != tuple(stepper.past.recorder.species):
            memory.history = None
            if stepper.past and restart_state.time:
                warn(
                    f"The past of the delayed species was not kept, so the state at "
                    f"t = {self.time:.6g} stands for all earlier times."
                )
            return
        assert restart_state.space is not None and restart_state.state is not None
        stepper.space.load([(slice(None), restart_state.state)])
        self._hand_over_history(restart_state.space, stepper)
        with stepper.jump(restart_state.time, range(len(state))):
            stepper.space.load([(slice(None), state)])
