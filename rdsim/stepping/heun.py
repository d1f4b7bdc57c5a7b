"""Heun's steps for the drift, between two half kicks of noise (Strang's splitting).

    u ← kick(u, dt/2),   v = u + dt F(u),   u ← kick((u + v + dt F(v))/2, dt/2)

Within a batch the two halves that meet are one kick. The weak order is 2 and the strong order 1,
or 1/2 where one species' noise depends on another's. Both stages are Euler steps, so whatever keeps
those positive keeps these positive.
"""

from rdsim.discretisation.formulas import Formulas
from rdsim.stepping.noisy import NoisyKernels, NoisyStepper, Stage
from rdsim_kernels.cells import CellKernel, cells, kernel
from rdsim_kernels.terms import Column, Vector


class _Kernels(NoisyKernels):
    def __init__(self, formulas: Formulas) -> None:
        super().__init__(formulas)

        def writing(values: Vector) -> CellKernel:
            return kernel(next=values, with_ghosts=["next"])

        drifted = Column(formulas.state) + formulas.rates(self.dt_term)
        mean = (drifted + cells("next", formulas.count)) * 0.5
        self._opening = writing(self.kicks.second_order(formulas.state)) if formulas.noise else None
        self._predictor = writing(drifted)
        turns = (True, False) if self.kicks.depend_on_order else (False,)
        self._correctors = [writing(self.kicks.second_order(mean, back)) for back in turns]

    def stages(self, steps: int) -> list[Stage]:
        found = [Stage(self._opening, 0, 0.5)] if self._opening else []
        for n in range(steps):
            corrector = self._correctors[n % len(self._correctors)]
            share = 0.5 if n == steps - 1 else 1.0
            found += [Stage(self._predictor, n), Stage(corrector, n + 1, share, 2 * n + 1)]
        return found


class Heun(NoisyStepper):
    order = 2
    citation = "Heun's scheme, with any noise split off in Strang's manner"
    kernels = _Kernels
    usual_tolerance = 1e-3
