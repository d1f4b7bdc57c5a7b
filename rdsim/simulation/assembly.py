"""Put a stepper together on a device."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, collected_warnings
from rdsim.model.grid import Grid
from rdsim.simulation import extra_fields
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.machine import memory_limit
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.watches import watch_for
from rdsim.stepping.schemes import scheme_named
from rdsim.stepping.stepper import Stepper, Steps
from rdsim_kernels.device import Device

if TYPE_CHECKING:
    from rdsim_kernels.cuda.device import CudaDevice

Window = NDArray[np.int64] | None

_KNOT_OVERHEAD = 5000  # bytes, by which a field is padded
_USABLE = 0.9  # of the memory, for a history: it is touched all over, and others need some too
# Two cores should step fewer values in the time that a GPU takes to start a step and answer.
LEAST_VALUES_ON_GPU = 2**14


@runtime_checkable
class Gpu(Protocol):
    def free_bytes(self) -> int: ...

    def fetch(self, array: Any) -> Callable[[], NDArray[Any]]: ...


@contextlib.contextmanager
def open_stepper(
    problem: Problem, choice: Choice, world: Communicator | None = None, chunk: int = 1
) -> Iterator[Stepper]:
    """Yield a stepper whose state is yet to be loaded. Ranks get whole ``chunk``s of slabs."""
    world = world or Communicator()
    device, window = open_device(problem, choice, world, chunk)
    with contextlib.closing(device):
        with world.together():
            stepper = new_stepper(problem, choice, device, window)
        try:
            yield stepper
        finally:
            release(stepper)


def new_stepper(problem: Problem, choice: Choice, device: Device, window: Window = None) -> Stepper:
    steps = Steps(choice.tolerance, choice.dt, problem.time.interval)
    with within_memory(problem, choice):
        equation = problem.equation(choice, window)
        stepper: Stepper = scheme_named(choice.scheme)(equation, steps, device)
    stepper.watch = watch_for(problem, choice)
    if stepper.past:
        available = device.free_bytes() if isinstance(device, Gpu) else memory_limit()
        stepper.past.room = _room(problem, choice, available)
    return stepper


def release(stepper: Stepper) -> None:
    """Its fields must go now, before measuring needs the memory, and cycles would keep them."""
    vars(stepper.space).clear()
    vars(stepper.controller).clear()
    vars(stepper).clear()


def cpu_device(problem: Problem, cells: int) -> Device:
    from rdsim_kernels.cpu.device import CpuDevice, useful_threads

    return CpuDevice(problem.scenario.solver.threads or useful_threads(cells))


def open_device(
    problem: Problem, choice: Choice, world: Communicator, chunk: int
) -> tuple[Device, Window]:
    """Return the device, and the slabs that it holds, if not all."""
    solver, grid = problem.scenario.solver, problem.grid(choice.cells)
    if solver.device == "gpu":
        return _gpu(problem, choice), None
    if world.size == 1:
        return cpu_device(problem, grid.count), None
    from rdsim_kernels.cpu.device import useful_threads
    from rdsim_kernels.cpu.distributed import Division, RankDevice

    threads = useful_threads(grid.count // world.size, world.ranks_on_this_machine())
    order, slabs = choice.order or 2, grid.cells[-1]
    chunks = -(-slabs // chunk)
    edges = tuple(min(chunks * rank // world.size * chunk, slabs) for rank in range(world.size + 1))
    if problem.scenario.kind.has_transport:  # limiters and nested derivatives read further
        with collected_warnings():
            order = 2 * problem.equation(choice, np.arange(1)).reach
    division = Division(edges, world.rank, grid.periodic[-1], order // 2)
    if min(division.counts) < order:
        raise InputError(
            f"domain.cells: {slabs} cells along the last axis, stored in chunks of {chunk}, leave "
            f"an MPI process with {min(division.counts)}, and each needs {order}. Use fewer ranks."
        )
    return RankDevice(solver.threads or threads, world.comm, division), division.window


def trial_device(problem: Problem, choice: Choice) -> Device:
    """Return the scenario's device, unless the grid is so small that the CPU is quicker."""
    cells = problem.grid(choice.cells).count
    is_large = cells * len(problem.scenario.species) >= LEAST_VALUES_ON_GPU
    if problem.scenario.solver.device == "gpu" and is_large:
        return _gpu(problem, choice)
    return cpu_device(problem, cells)


def _open_gpu() -> "CudaDevice":
    from rdsim_kernels.cuda.device import CudaDevice, Unavailable

    try:
        return CudaDevice()
    except (Unavailable, MemoryError) as error:
        raise InputError(f'solver.device = "gpu": {error}.') from None


def _gpu(problem: Problem, choice: Choice) -> Device:
    device, needed = _open_gpu(), _gpu_bytes(problem, choice)
    if needed > (free := device.free_bytes()):
        raise InputError(
            f"domain.cells: {list(choice.cells)} needs {gigabytes(needed)} on the GPU, which has "
            f'{gigabytes(free)} free. Use fewer cells, or precision = "float32".'
        )
    _check_history(problem, choice, free, "the GPU")
    return device


def _gpu_bytes(problem: Problem, choice: Choice) -> int:
    copies = 1  # for a frame on its way to the host
    if choice.order is None:
        # A GPU holds the propagators' working space whole, and the FFT's buffers besides.
        copies += 4 + 4 * min(len(problem.scenario.species), 3)
    states = copies * state_bytes(problem, problem.grid(choice.cells))
    return working_bytes(problem, choice) + states


def gpu_share(problem: Problem, choice: Choice) -> float:
    """Return the part of the GPU's memory that a run takes, which is zero for one on the CPU."""
    if problem.scenario.solver.device != "gpu":
        return 0.0
    return _gpu_bytes(problem, choice) / _open_gpu().total_bytes()


def out_of_memory(problem: Problem, choice: Choice, error: MemoryError) -> str:
    """Return the message for a run that needed more than was foreseen, or than others left it."""
    is_host = problem.scenario.solver.device == "cpu" or type(error).__module__.startswith("numpy")
    return (
        f"domain.cells: {'this machine' if is_host else 'the GPU'} ran out of memory with "
        f"{list(choice.cells)} cells. End other programs that use it, take fewer cells, or set "
        'solver.precision = "float32".'
    )


@contextlib.contextmanager
def within_memory(problem: Problem, choice: Choice) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise InputError(out_of_memory(problem, choice, error)) from None


def state_bytes(problem: Problem, grid: Grid) -> int:
    solver, values = problem.scenario.solver, grid.count * len(problem.scenario.species)
    return values * np.dtype(solver.storage or solver.precision).itemsize


def working_bytes(problem: Problem, choice: Choice) -> int:
    copies: float = scheme_named(choice.scheme).copies(len(problem.scenario.species))
    copies += extra_fields.operator_states(problem.scenario, choice.order is None) / len(
        problem.scenario.species
    )
    copies += extra_fields.working_states(problem) / len(problem.scenario.species)
    return math.ceil(copies * state_bytes(problem, problem.grid(choice.cells)))


def knot_bytes(problem: Problem, grid: Grid) -> int:
    """Return the size of one state in a delay's history."""
    one = state_bytes(problem, grid) // len(problem.scenario.species)
    return one * extra_fields.delayed_species(problem)


def _room(problem: Problem, choice: Choice, available: float) -> float:
    """Return the states of a history that fit beside the working fields."""
    spare = _USABLE * available - working_bytes(problem, choice)
    return spare / (knot_bytes(problem, problem.grid(choice.cells)) + _KNOT_OVERHEAD)


def history_room(problem: Problem, choice: Choice, world: Communicator) -> float:
    """Return the same under MPI, where all ranks must agree on it."""
    share, available = _tightest(world)
    return _room(problem, choice, available / share)


def _tightest(world: Communicator) -> tuple[float, float]:
    """Return the largest part of the grid that a machine holds, and the least memory
    that one has.
    """
    share = max(world.gather(world.ranks_on_this_machine() / world.size))
    return share, min(world.gather(memory_limit()))


def _check_history(problem: Problem, choice: Choice, available: float, where: str) -> None:
    if not problem.scenario.kind.has_delay:
        return
    room = _room(problem, choice, available)
    held = extra_fields.states_held(problem, choice, room, _open_on_cpu)
    if held > room:
        size = held * (knot_bytes(problem, problem.grid(choice.cells)) + _KNOT_OVERHEAD)
        key, fix = (
            ("solver.dt", "a larger solver.dt or none, ") if choice.dt else ("domain.cells", "")
        )
        raise InputError(
            f"{key}: the history of a delay of {max(problem.scenario.delays.values()):g} needs "
            f"{gigabytes(size)} of memory, for {held:,.0f} states of {list(choice.cells)} cells, "
            f"and {where} has {gigabytes(available)}. Use {fix}fewer cells or a shorter delay."
        )


@contextlib.contextmanager
def _open_on_cpu(problem: Problem, choice: Choice) -> Iterator[Stepper]:
    with contextlib.closing(cpu_device(problem, math.prod(choice.cells))) as device:
        yield new_stepper(problem, choice, device)


def check_memory(problem: Problem, choice: Choice, frames_kept: int, world: Communicator) -> None:
    share, available = _tightest(world)
    working = share * working_bytes(problem, choice)
    frames = share * frames_kept * state_bytes(problem, problem.grid(choice.cells))
    if working > available:
        raise InputError(
            f"domain.cells: {list(choice.cells)} needs {gigabytes(working)} of memory, "
            f"and this machine has {gigabytes(available)}. Use fewer cells."
        )
    if working + frames > available:
        raise InputError(
            f"time.frames: {frames_kept} frames need {gigabytes(frames)} of memory, "
            f"and this machine has {gigabytes(available)}. Keep fewer, or stream them to a folder."
        )
    if problem.scenario.solver.device == "cpu":
        _check_history(problem, choice, (available - frames) / share, "this machine")
    else:
        _gpu(problem, choice).close()


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB"
