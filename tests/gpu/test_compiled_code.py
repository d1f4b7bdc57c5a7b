"""The stencil kernels for a large grid, judged by what NVRTC makes of them."""

import re
import sys

import pytest

from assembling import assemble
from rdsim.simulation.planning import make_plan
from rdsim.stepping import euler, rock4
from rdsim_kernels.cuda.source import Variant, source
from rdsim_kernels.fields import Layout
from support import small_allee

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is installed on Linux only"),
]


def large(scheme, order, precision):
    """Return the source of a stage of the Allee model on 8192² cells."""
    changes = {"solver.order": order, "solver.precision": precision}
    plan = make_plan(small_allee(scheme, **changes), measured=False)
    equation = plan.problem.equation(plan.choice)
    built = equation.formulas.built
    kernel = built(euler._Kernels).step if scheme == "euler" else built(rock4._Kernels).recurrence
    layout = Layout.of_grid((8192, 8192), (False, False), equation.reach, precision)
    variant = Variant.of(kernel, layout, ("plain",) * len(kernel.arrays), 2)
    assert variant.strip == 4
    return source(kernel, variant), len(kernel.slots)


@pytest.mark.parametrize(
    ("scheme", "order", "precision", "registers", "instructions", "loads"),
    [
        # For each species, 4 cells with 2 above and below, and 2 beside each: not 4 times 5.
        ("euler", 2, "float32", 64, 800, 2 * (6 + 8)),
        ("euler", 2, "float64", 96, 900, 2 * (6 + 8)),
        ("rock4", 8, "float32", 80, 1050, 2 * (12 + 32 + 4)),
        ("rock4", 8, "float64", 128, 1150, 2 * (12 + 32 + 4)),
    ],
)
def test_a_strip_shares_its_loads_and_has_no_loop(
    scheme, order, precision, registers, instructions, loads
):
    text, scalars = large(scheme, order, precision)
    code = assemble(text)
    assert code.registers <= registers and code.instructions <= instructions
    assert not code.spilled_bytes and ".local" not in code.ptx
    assert code.ptx.count("ld.global") == loads + scalars
    jumps = list(re.finditer(r"bra(?:\.uni)?\s+(\$\w+);", code.ptx))
    assert jumps and all(code.ptx.index(f"{jump[1]}:") > jump.start() for jump in jumps)


@pytest.mark.parametrize("architecture", [75, 80, 86, 89])
def test_older_cards_have_no_spills_either(architecture):
    assert not assemble(large("rock4", 8, "float64")[0], architecture).spilled_bytes
