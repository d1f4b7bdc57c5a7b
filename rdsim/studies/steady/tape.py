"""A device that compiles nothing, for kernels that run very often on small grids."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cells import Call
from rdsim_kernels.device import Program, Step
from rdsim_kernels.numpy_device import NumpyDevice
from rdsim_kernels.trees import Tree, array_operations, evaluate

_OPERATIONS = array_operations(np)


class TapeDevice(NumpyDevice):
    """NumPy in float64, with each kernel's trees walked once and kept as a list of operations.

    It has no reductions. ``programs`` are all that it has made, for their scalars to be changed.
    """

    def __init__(self) -> None:
        self.programs: list[Program] = []

    def program(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> Program:
        self.programs.append(_TapeProgram(steps, scalars))
        return self.programs[-1]


class _TapeProgram(Program):
    def __init__(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> None:
        super().__init__(steps, scalars)
        rows = iter(self.scalars)
        self._actions: list[Callable[[], None]] = []
        for step in steps:
            self._actions += [step] if callable(step) else [_Tape(c, next(rows)) for c in step]

    def run(self) -> list[float]:
        with np.errstate(all="ignore"):
            for action in self._actions:
                action()
        return []


class _Tape:
    """Leaves are views of the fields and the scalars, so they follow every change of those."""

    def __init__(self, call: Call, scalars: NDArray[np.float64]) -> None:
        assert not call.kernel.reductions
        self._call = call
        self._values: list[Any] = []
        self._operations: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []

        def stored(value: Any) -> int:
            self._values.append(value)
            return len(self._values) - 1

        def leaf(node: Tree) -> int:
            if node[0] == "cell":
                return stored(call.fields[node[1]].shifted(node[2], node[3]))
            return stored(
                np.array(node[1], float) if node[0] == "number" else scalars[node[1], ...]
            )

        def recorder(function: Callable[..., Any]) -> Callable[..., int]:
            def record(*operands: int) -> int:
                self._operations.append((stored(None), function, operands))
                return len(self._values) - 1

            return record

        recorders = {name: recorder(function) for name, function in _OPERATIONS.items()}
        known: dict[Tree, int] = {}
        self._outputs = [
            (call.fields[name].shifted(i, (0, 0, 0)), evaluate(tree, leaf, recorders, known))
            for name, trees in call.kernel.outputs
            for i, tree in enumerate(trees)
        ]

    def __call__(self) -> None:
        values = self._values.copy()
        for place, function, operands in self._operations:
            values[place] = function(*[values[i] for i in operands])
        for target, place in self._outputs:
            target[...] = values[place]
        for name in self._call.kernel.with_ghosts:
            self._call.fields[name].fill_ghosts()
