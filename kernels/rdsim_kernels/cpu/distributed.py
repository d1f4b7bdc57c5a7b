"""One MPI rank's share of a grid, as a device.

A rank holds a run of slabs with a halo at each end that has a neighbour. A pass of c calls needs
c * reach slabs of halo. While they travel the rank does the trapezoid that depends on its own
slabs alone, and then the two slanted strips at its ends. Every cell is computed by the same code
as in one process, and reductions are added up in the same order, so the results are the same.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cells import Call
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.cpu.program import CpuProgram
from rdsim_kernels.cpu.tiling import Tile, tiles
from rdsim_kernels.device import Program, Step, Sweep
from rdsim_kernels.fields import Field

_SLABS_PER_HALO_SLAB = 16  # bounds the work that neighbours both do
_MOST_CALLS = 16


@dataclass(frozen=True)
class Division:
    """Rank r owns the slabs from ``edges[r]`` up to ``edges[r + 1]``."""

    edges: tuple[int, ...]
    rank: int
    wraps: bool
    reach: int

    @property
    def counts(self) -> list[int]:
        return [high - low for low, high in itertools.pairwise(self.edges)]

    @property
    def calls_per_exchange(self) -> int:
        return max(1, min(_MOST_CALLS, min(self.counts) // (_SLABS_PER_HALO_SLAB * self.reach)))

    @property
    def neighbours(self) -> list[int | None]:
        ranks = len(self.counts)
        return [
            r % ranks if self.wraps or 0 <= r < ranks else None
            for r in (self.rank - 1, self.rank + 1)
        ]

    @property
    def halos(self) -> list[int]:
        return [0 if r is None else self.calls_per_exchange * self.reach for r in self.neighbours]

    @property
    def window(self) -> NDArray[np.int64]:
        """The indices, in the whole grid, of the slabs that this rank holds."""
        low, high = self.edges[self.rank] - self.halos[0], self.edges[self.rank + 1] + self.halos[1]
        return np.arange(low, high) % self.edges[-1]

    @property
    def own(self) -> slice:
        """The part of the window that is not halo."""
        return slice(self.halos[0], self.halos[0] + self.counts[self.rank])


class RankDevice(CpuDevice):
    def __init__(self, threads: int, comm: Any, division: Division) -> None:
        super().__init__(threads)
        self.comm, self.division, self.own = comm, division, division.own

    def wraps(self, periodic: tuple[bool, ...]) -> tuple[bool, ...]:
        return (*periodic[:-1], False)

    def largest(self, value: float) -> float:
        return float(max(self.comm.allgather(value)))

    def joined(self, own: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate(self.comm.allgather(own))

    def program(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> Program:
        return RankProgram(self, steps, scalars)


class RankProgram(CpuProgram):
    def __init__(
        self, device: RankDevice, steps: Sequence[Step], scalars: NDArray[np.float64]
    ) -> None:
        self._comm, self._division = device.comm, device.division
        super().__init__(device.team, steps, scalars)

    def _calls_per_pass(self, sweep: Sweep, strips: int) -> int:
        # Every rank must come to the same number, whatever its share and its threads.
        return self._division.calls_per_exchange

    def _actions_for(self, sweeps: Sequence[Sweep]) -> list[Callable[[], None]]:
        division, reach = self._division, self._division.reach
        low, high = division.own.start, division.own.stop
        below, above = (reach * (rank is not None) for rank in division.neighbours)
        actions: list[Callable[[], None]] = []
        for calls, strips in itertools.chain.from_iterable(map(self._passes, sweeps)):
            spread = (len(calls) - 1) * reach
            inner = tiles(
                Tile(low + below, high - above, below, -above),
                len(calls),
                reach,
                False,
                self._team.size,
            )
            ends = [Tile(low - spread, low + reach, reach, reach)] * bool(below)
            ends += [Tile(high - reach, high + spread, -reach, -reach)] * bool(above)
            *interior, edges = self._phases(calls, strips, [*inner, ends])
            exchange = _Exchange(self._comm, division, _inputs(calls), spread + reach)
            actions += [
                exchange.start,
                self._launcher(interior),
                exchange.finish,
                self._launcher([edges]),
            ]
        return actions

    def _totals(self, partials: NDArray[np.float64]) -> list[float]:
        whole = np.empty((self._division.edges[-1], partials.shape[1]))
        sizes = [count * partials.shape[1] for count in self._division.counts]
        self._comm.Allgatherv(partials[self._division.own], (whole, sizes))
        return super()._totals(whole)


def _inputs(calls: Sequence[Call]) -> list[Field]:
    """Return the fields that the calls read before writing them, or write only in a region."""
    read: dict[Field, None] = {}
    written: set[Field] = set()
    for call in calls:
        sources = (call.fields[name] for name in call.kernel.inputs)
        read |= dict.fromkeys(field for field in sources if field not in written)
        if not call.region:
            written |= {call.fields[name] for name, _ in call.kernel.outputs}
    return list(read)


class _Exchange:
    def __init__(self, comm: Any, division: Division, fields: Sequence[Field], depth: int) -> None:
        self._comm = comm
        self._routes: list[tuple[Any, ...]] = []
        low, high = (edge + division.reach for edge in (division.own.start, division.own.stop))
        for side, rank in enumerate(division.neighbours):
            sent, received = (high - depth, high) if side else (low, low - depth)
            for field in fields if rank is not None else ():
                parts = (field.array[start : start + depth] for start in (sent, received))
                self._routes.append((rank, side, *parts))

    def start(self) -> None:
        # The interior overwrites the edges as it goes, so copies of them are sent.
        self._outgoing = [edge.copy() for _, _, edge, _ in self._routes]
        self._requests = [
            self._comm.Irecv(halo, rank, 1 - side) for rank, side, _, halo in self._routes
        ]
        self._requests += [
            self._comm.Isend(edge, rank, side)
            for edge, (rank, side, _, _) in zip(self._outgoing, self._routes, strict=True)
        ]

    def finish(self) -> None:
        from mpi4py import MPI

        MPI.Request.Waitall(self._requests)
        self._outgoing = []
