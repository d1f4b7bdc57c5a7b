"""Fields that kernels read but cannot work out from nearby cells, such as a convolution.

A term asks for one by ``Lowering.add_auxiliary``. ``Auxiliaries`` brings them up to date before
each call that reads them, for that call's state and time, so no scheme need know of them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from rdsim_kernels.cells import Call, kernel
from rdsim_kernels.device import Program, Step
from rdsim_kernels.fields import Field
from rdsim_kernels.terms import Term
from rdsim_kernels.trees import Tree

if TYPE_CHECKING:
    from rdsim.discretisation.spaces import CellSpace

AUXILIARY = "auxiliary"  # the name of their array
TIME = 0  # the slot of the time among the scalars

# From the argument's values and the time, to the field's values or one number for all cells.
# Values are arrays on the device, indexed [z, y, x]; without an argument they are None.
Fill = Callable[[Any, float], Any]


class Auxiliary(NamedTuple):
    """``argument`` may read the state, its neighbours and earlier auxiliary fields."""

    leaf: Tree  # the scenario's operator that it stands for
    argument: Term | None
    prepare: Callable[["CellSpace"], Fill]  # called once for each space


class Auxiliaries:
    """Those of an equation in cells. ``fills`` has what each ``prepare`` returned."""

    def __init__(self, space: "CellSpace") -> None:
        self._space, self._all = space, space.equation.auxiliaries
        self.field, self._argument = space.field(len(self._all)), space.field(1)
        self.fills = [auxiliary.prepare(space) for auxiliary in self._all]
        self._programs: dict[tuple[int, Field], Program] = {}

    def update(self, state: Field, time: float) -> None:
        for index, (auxiliary, fill) in enumerate(zip(self._all, self.fills, strict=True)):
            values = None if auxiliary.argument is None else self._evaluated(index, state, time)
            self.field.values[index] = fill(values, time)
            self.field.fill_ghosts()

    def program(self, steps: Sequence[Step], build: Callable[[list[Step]], Program]) -> Program:
        """What ``build`` makes of the steps, with an update before each call that needs one."""

        def update(state: Field, row: int) -> None:
            self.update(state, float(program.scalars[row, TIME]))

        woven: list[Step] = []
        row = 0
        for step in steps:
            if callable(step):
                woven.append(step)
                continue
            sweep: list[Call] = []
            for call in step:
                if AUXILIARY in call.kernel.inputs:
                    woven += [sweep, functools.partial(update, call.fields["state"], row)]
                    sweep = []
                sweep.append(call)
                row += 1
            woven.append(sweep)
        program = build([step for step in woven if step])
        return program

    def _evaluated(self, index: int, state: Field, time: float) -> Any:
        if (index, state) not in self._programs:
            space, argument = self._space, self._all[index].argument
            assert argument is not None
            call = space.call(kernel(result=[argument]), state=state, result=self._argument)
            self._programs[index, state] = space.bare_program([[call]])
        program = self._programs[index, state]
        program.scalars[:, TIME] = time
        program.run()
        return self._argument.values[0]
