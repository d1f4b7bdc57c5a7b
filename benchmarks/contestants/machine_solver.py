"""No solver: kernels that only multiply, or only copy, to find what the machine can do."""

from collections.abc import Callable
from typing import Any

import numpy as np

import rdsim
from harness import THREADS
from rdsim.simulation.planning import make_plan
from rdsim_kernels.cells import Call, cells, kernel, scalar
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.fields import Layout
from rdsim_kernels.trees import leaves, subtrees

_CHAINS, _LINKS, _SMALL, _REPEATS = 12, 40, (256, 1, 8), 8000
_LARGE, _COPIES = (4096, 1, 4096), 8
WORK = {
    "multiply": _CHAINS * _LINKS * np.prod(_SMALL) * _REPEATS,
    "copy": 2 * 2 * 8 * np.prod(_LARGE) * _COPIES,
}


def prepare(_: Any, kind: str) -> Callable[[], Any]:
    device = CpuDevice(THREADS)
    values = cells("source", _CHAINS if kind == "multiply" else 2)
    for _ in range(_LINKS if kind == "multiply" else 0):
        values = [value * scalar(0) + scalar(0) for value in values]
    layout = Layout(_SMALL if kind == "multiply" else _LARGE, "float64")
    fields = {name: device.field(layout, len(values)) for name in ("source", "target")}
    fields["source"].array[:] = 1
    call = Call(kernel(target=values), fields)
    steps = [[call] * _REPEATS] if kind == "multiply" else [[call]] * _COPIES
    return device.program(steps, np.array([0.5])).run


def operations_per_update(order: int) -> int:
    """The arithmetic in the rates of the main model. A fused multiply-add counts as two."""
    scenario = rdsim.load("allee", **{"solver.scheme": "euler", "solver.order": order})
    plan = make_plan(scenario, measured=False)
    rates = plan.problem.equation(plan.choice).formulas.rates(scalar(0))
    nodes = {node for rate in rates for node in subtrees(rate)}
    return sum(
        node[0] in ("add", "sub", "mul", "div") and any(leaf[0] == "cell" for leaf in leaves(node))
        for node in nodes
    )
