"""What a solver may ask of a back end."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cells import Call, CellKernel
from rdsim_kernels.fields import Field, Layout

if TYPE_CHECKING:
    from rdsim_kernels.basis import Basis

# Calls on one layout that act as if each ran over all cells before the next. A back end may
# interleave them, to reuse data while it is in cache.
Sweep = Sequence[Any]
Step = Sweep | Callable[[], None]


class Native(NamedTuple):
    """How compiled code runs a program: as ``function(board, phases, phase_count)``.

    The reductions are then the sums of the table ``partials`` over its rows, from the first on; or
    the maxima, in the columns for which ``is_maximum`` has a word that is not zero.
    """

    function: int = 0
    board: int = 0
    phases: int = 0
    phase_count: int = 0
    partials: int = 0
    slabs: int = 0
    is_maximum: int = 0


class Program(abc.ABC):
    """Steps that are prepared once and run many times.

    ``scalars`` has a row of run-time numbers for each cell-kernel call, in order.
    """

    native = Native()  # all zero if some step needs Python

    def __init__(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> None:
        sweeps = (step for step in steps if not callable(step))
        self.calls = [call for sweep in sweeps for call in sweep if isinstance(call, Call)]
        self.scalars = scalars[np.newaxis].repeat(len(self.calls), axis=0)

    @abc.abstractmethod
    def run(self) -> list[float]:
        """Run every step, and return the reductions of all the calls, in order."""


class Device(abc.ABC):
    xp: Any = np  # or a module like it
    own = slice(None)  # the slabs that this device answers for; any others are copies
    takes_regions = False  # whether calls may have a ``region``

    @functools.cached_property
    def fft(self) -> Any:
        """scipy.fft, or a module like it."""
        import scipy.fft

        return scipy.fft

    @abc.abstractmethod
    def field(self, layout: Layout, components: int) -> Field:
        """Return a new field of zeros."""

    @abc.abstractmethod
    def program(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> Program: ...

    def workspace(self, layout: Layout, components: int) -> Field:
        """Return a field whose values last only from one call of a sweep to the next,
        cell by cell.
        """
        return self.field(layout, components)

    def basis(
        self, cells: tuple[int, ...], periodic: tuple[bool, ...], components: int, dtype: str
    ) -> "Basis":
        from rdsim_kernels.basis import LibraryBasis

        return LibraryBasis(self, cells, periodic, components, dtype)

    def lead(self, function: Callable[[int], int], argument: int) -> int:
        """Call compiled code that may run this device's native programs."""
        return function(argument)

    def wraps(self, periodic: tuple[bool, ...]) -> tuple[bool, ...]:
        """Return the axes along which this device's part of a grid closes on itself."""
        return periodic

    def largest(self, value: float) -> float:
        """Return the greatest of the values found on all parts of a grid."""
        return value

    def joined(self, own: NDArray[Any]) -> NDArray[Any]:
        """Return a value for each slab of the whole grid, given those of this device's
        own slabs.
        """
        return own

    def to_host(self, array: Any) -> NDArray[Any]:
        return np.asarray(array)

    @abc.abstractmethod
    def close(self) -> None:
        """Give back threads and memory."""


def combine(kernel: CellKernel, partials: Any) -> Any:
    """Finish the reductions, given partial results indexed [part, reduction]."""
    sums = partials.sum(axis=0)
    if kernel.maxima:
        sums[kernel.maxima] = partials[:, kernel.maxima].max(axis=0)
    return sums
