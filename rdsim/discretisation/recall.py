"""Give each call of a program the weights by which it reads the past at its own time."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.terms.delays import Lag
from rdsim_kernels.device import Program

Array = NDArray[np.float64]
Weigher = Callable[[Array], Array]  # from times to a lag's weights, indexed [time, weight]


class Recalling(Program):
    """``weighers`` are looked up at each run. A lag without one reads the present state."""

    def __init__(self, inner: Program, weighers: Mapping[Any, Weigher], lags: tuple[Lag, ...]):
        self._inner, self._weighers = inner, weighers
        self.calls, self.scalars = inner.calls, inner.scalars
        slots = {slot for call in inner.calls for slot in call.kernel.slots}
        self._read = [(i, lag.weights) for i, lag in enumerate(lags) if lag.weights.start in slots]

    def run(self) -> list[float]:
        for index, weights in self._read:
            if index in self._weighers:
                self.scalars[:, weights] = self._weighers[index](self.scalars[:, TIME])
        return self._inner.run()
