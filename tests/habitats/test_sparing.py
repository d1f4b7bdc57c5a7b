"""Kernels pass over the cells beyond a shore, which changes no result."""

import contextlib

import numpy as np
import pytest

import rdsim
from rdsim.simulation.assembly import new_stepper
from rdsim.simulation.problem import Choice, Problem
from rdsim_kernels.cells import Call, CellKernel, cell
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.fields import Layout
from rdsim_kernels.numpy_device import NumpyDevice
from support import model

RING = "abs(sqrt((x - 9)^2 + (y - 7)^2) - 7) < 2.3"  # round a lake, and cut by three sides


def stepped(device, scheme, domain):
    species = {
        "u": {"reaction": "u*(1 - u) - u*v + 0.1", "diffusion": 1, "initial": "1 + sin(x)/2"},
        "v": {"reaction": "u*v - v/3", "diffusion": 0.3, "initial": "0.2 + cos(x)/9"},
    }
    problem = Problem(rdsim.load(model(species=species, domain=domain)))
    choice = Choice(problem.cells, scheme, 2, None if scheme == "euler" else 1e-4, None, "means")
    with contextlib.closing(device):
        stepper = new_stepper(problem, choice, device)
        sampler = stepper.equation.sampler
        stepper.space.load([(slice(None), np.where(sampler.inside, sampler.initial_state(), 5))])
        list(stepper.advance(0, 0.3))
        return np.array(stepper.space.read()), stepper.memory


@pytest.mark.parametrize(
    ("scheme", "domain"),
    [
        ("euler", {"size": [27, 14], "cells": [83, 37], "mask": RING}),
        ("rkc", {"size": [27, 14], "cells": [83, 37], "mask": RING, "boundary": "periodic"}),
        ("rock4", {"size": [27, 14, 2], "cells": [67, 23, 5], "mask": RING}),
        ("imex", {"size": [27], "cells": [131], "mask": "sin(x/2) > 0.2"}),
    ],
)
def test_steps_beside_a_shore_are_those_of_numpy(scheme, domain):
    (found, memory), (expected, plain) = (
        stepped(device, scheme, domain) for device in (CpuDevice(2), NumpyDevice())
    )
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=0)
    assert memory.steps == plain.steps
    assert memory.speeds == pytest.approx(plain.speeds, rel=1e-8)


def test_idle_cells_are_passed_over_in_whole_vectors():
    flag = cell("flags", 0)
    with contextlib.closing(CpuDevice(1)) as device:
        flags, marks = (
            device.field(Layout.of_grid((64,), (False,), 1, "float64"), 1) for _ in "ab"
        )
        flags.values[0, 19] = 1
        marking = CellKernel((("marks", (flag + 1,)),), idle_unless=flag)
        device.program([[Call(marking, {"flags": flags, "marks": marks})]], np.zeros(1)).run()
    assert marks.values[0, 19] == 2
    assert set(np.flatnonzero(marks.values[0])) <= set(range(16, 24))
