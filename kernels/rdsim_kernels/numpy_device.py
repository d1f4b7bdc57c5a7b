"""Any kernel in plain NumPy: slow and simple, and the reference for the other devices."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cells import Call
from rdsim_kernels.chance import SLOTS, drawn
from rdsim_kernels.device import Device, Program, Step
from rdsim_kernels.fields import Field, Layout
from rdsim_kernels.trees import Tree, array_operations, evaluate

_OPERATIONS = array_operations(np)
_REDUCTIONS: dict[str, Any] = {
    "sum": np.sum,
    "squares": lambda values: np.sum(values**2),
    "max": lambda values: np.max(values, initial=-np.inf),
}


class NumpyDevice(Device):
    takes_regions = True

    def field(self, layout: Layout, components: int) -> Field:
        return Field(np.zeros(layout.shape(components), layout.dtype), layout)

    def program(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> Program:
        return NumpyProgram(steps, scalars)

    def close(self) -> None:
        pass


class NumpyProgram(Program):
    def __init__(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> None:
        super().__init__(steps, scalars)
        self._steps = steps

    def run(self) -> list[float]:
        rows, reductions = iter(self.scalars), []
        with np.errstate(all="ignore"):
            for step in self._steps:
                if callable(step):
                    step()
                else:
                    reductions += [x for call in step for x in _perform(call, next(rows))]
        return reductions


def _perform(call: Call, scalars: NDArray[np.float64]) -> list[float]:
    kernel, some = call.kernel, call.operands[0]
    dtype, shape = np.dtype(some.layout.dtype), some.shifted(0, (0, 0, 0)).shape

    def leaf(node: Tree) -> Any:
        if node[0] == "cell":
            return call.fields[node[1]].shifted(node[2], node[3])
        if node[0] == "random":
            _, law, stream, slot = node
            return drawn(law, stream, scalars[slot : slot + SLOTS], shape).astype(dtype)
        return dtype.type(node[1] if node[0] == "number" else scalars[node[1]])

    value = functools.partial(evaluate, leaf=leaf, operations=_rounding(dtype), known={})
    part = call.region.cells if call.region else ...
    # All reads come before any write.
    outputs = [(name, [np.array(value(t)) for t in trees]) for name, trees in kernel.outputs]
    reductions = [
        float(_REDUCTIONS[kind](np.broadcast_to(value(tree), shape)[part].astype(float)))
        for kind, tree in kernel.reductions
    ]
    for name, components in outputs:
        for component, values in enumerate(components):
            target = call.fields[name].shifted(component, (0, 0, 0))
            target[part] = np.broadcast_to(values, shape)[part]
        if name in kernel.with_ghosts:
            call.fields[name].fill_ghosts()
    return reductions


@functools.cache
def _rounding(dtype: np.dtype[Any]) -> dict[str, Any]:
    """Return the operations, each with its result in the precision of the fields."""
    return {
        name: lambda *operands, f=f: np.asarray(f(*operands), dtype)
        for name, f in _OPERATIONS.items()
    }
