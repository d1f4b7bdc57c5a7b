import pytest

import rdsim
from rdsim.simulation.assembly import new_stepper, working_bytes
from rdsim.simulation.problem import Choice, Problem
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.numpy_device import NumpyDevice
from support import model


class Counting(CpuDevice):
    """It compiles nothing."""

    taken = 0

    def field(self, layout, components):
        field = super().field(layout, components)
        self.taken += field.array.nbytes
        return field

    def program(self, steps, scalars):
        return NumpyDevice().program([step for step in steps if step], scalars)


@pytest.mark.parametrize(
    ("equations", "scheme"),
    [
        (["near(u) - u*mean(u)"], "rock4"),
        (["laplacian(u) + u*(1 - near(u))"], "etdrk4"),
        (["laplacian(u) - div(u*grad(v))", "laplacian(v) + u - v"], "etdrk4"),
        (["laplacian(u) + u*v", "ddx(v) + ddy(v) - u*v"], "etdrk4"),
    ],
)
def test_the_memory_that_is_checked_is_about_what_operators_take(equations, scheme):
    species = {
        name: {"equation": e, "initial": 1} for name, e in zip("uv", equations, strict=False)
    }
    source = model(species=species, cells=[256, 160], domain={"boundary": "periodic"})
    problem = Problem(rdsim.load(source | {"kernels": {"near": "r < 0.1"}}))
    choice = Choice(problem.cells, scheme, 2 if scheme == "rock4" else None, 1e-4, None, "centres")
    device = Counting(1)
    new_stepper(problem, choice, device)
    assert 0.9 < working_bytes(problem, choice) / device.taken < 1.6
