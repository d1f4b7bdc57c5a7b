"""Euler-Maruyama steps: u ← u + dt F(u) + g(u) ΔW. They have weak order 1 and strong order 1/2."""

from rdsim.discretisation.formulas import Formulas
from rdsim.stepping.noisy import NoisyKernels, NoisyStepper, Stage
from rdsim_kernels.cells import kernel
from rdsim_kernels.terms import Column


class _Kernels(NoisyKernels):
    def __init__(self, formulas: Formulas) -> None:
        super().__init__(formulas)
        drifted = Column(formulas.state) + formulas.rates(self.dt_term)
        self._step = kernel(next=self.kicks.first_order(drifted), with_ghosts=["next"])

    def stages(self, steps: int) -> list[Stage]:
        return [Stage(self._step, n, 1.0, 2 * n + 1) for n in range(steps)]


class Maruyama(NoisyStepper):
    order = 1
    citation = "the Euler-Maruyama scheme"
    kernels = _Kernels
    usual_tolerance = 5e-3
