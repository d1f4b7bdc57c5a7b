"""Put a stepper together on a device."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rdsim.errors import InputError
from rdsim.solvers.equations import Equations
from rdsim.solvers.etdrk4 import Etdrk4
from rdsim.solvers.euler import Euler
from rdsim.solvers.planning import Plan
from rdsim.solvers.rkc import Rkc
from rdsim.solvers.stepper import Stepper
from rdsim_kernels.device import Device

_STEPPERS: dict[str, type[Euler | Rkc | Etdrk4]] = {"euler": Euler, "rkc": Rkc, "etdrk4": Etdrk4}


@contextlib.contextmanager
def open_stepper(plan: Plan) -> Iterator[Stepper]:
    """A stepper whose state is yet to be loaded."""
    with contextlib.closing(_device(plan)) as device:
        yield _STEPPERS[plan.settings.scheme](Equations(plan.sampler), plan.settings, device)


def _device(plan: Plan) -> Device:
    from rdsim_kernels.cpu.device import CpuDevice, useful_threads

    return CpuDevice(plan.scenario.solver.threads or useful_threads(plan.grid.count))


def check_memory(plan: Plan, frames_kept: int) -> None:
    species = len(plan.scenario.species)
    copies = {"euler": 2, "rkc": 4, "etdrk4": 8 + 5 * min(species, 3)}[plan.settings.scheme]
    state = plan.grid.count * species * np.dtype(plan.settings.precision).itemsize
    available = _memory()
    if state * copies > available:
        raise InputError(
            f"domain.cells: {list(plan.grid.cells)} needs {gigabytes(state * copies)} of memory, "
            f"and this machine has {gigabytes(available)}. Use fewer cells."
        )
    if state * (copies + frames_kept) > available:
        raise InputError(
            f"time.frames: {frames_kept} frames need {gigabytes(state * frames_kept)} of memory, "
            f"and this machine has {gigabytes(available)}. Keep fewer, or stream them to a folder."
        )


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB"


def _memory() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
