"""Solve with a narrow banded matrix. LAPACK spends most of its time on calls for each column."""

import functools
from typing import Any, Generic, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cpu.cache import address_of
from rdsim_kernels.cpu.records import Word
from rdsim_kernels.cpu.team import Phase, PhaseStep
from rdsim_kernels.cpu.tiling import Tile

Indices = NDArray[np.int64]


class BandedRecord(NamedTuple, Generic[Word]):
    """All but the two counts are addresses."""

    function: Word
    size: Word
    band: Word
    sources: Word  # of the entries in their array
    entry_count: Word
    entries: Word
    places: Word  # of the entries in the band
    between: Word  # room for the result of the first substitution
    picks: Word  # of the unknowns in the vector
    vector: Word


class BandedSystem:
    """(I + M) x = b, where M has entries at these rows and columns, which may recur.

    Unknown i lies at ``picks[i]`` in a vector of type ``dtype``; the arithmetic is in float64.
    Rows are not exchanged, which suits I - dt J. A pivot of zero gives infinities or NaN.
    """

    def __init__(self, rows: Indices, columns: Indices, picks: Indices, dtype: str) -> None:
        size, width = len(picks), int(np.abs(rows - columns).max(initial=1))
        self.width, self._dtype = width, dtype
        self._kept: list[Any] = []  # the arrays whose addresses are handed out
        self._record = BandedRecord(
            _address(width, dtype),
            size,
            self._keep(np.zeros((width + size, 2 * width + 1))[width:]),
            0,
            len(rows),
            0,
            self._keep((rows * (2 * width + 1) + width + columns - rows).astype(np.int64)),
            self._keep(np.zeros(size)),
            self._keep(np.ascontiguousarray(picks, np.int64)),
            0,
        )

    def factoriser(self, entries: NDArray[Any], sources: Indices) -> PhaseStep:
        """Return the step that factorises, with entry k of M at ``sources[k]`` in this array."""
        places = self._keep(np.ascontiguousarray(sources, np.int64))
        return self._step(self._record._replace(entries=self._checked(entries), sources=places))

    def solver(self, vector: NDArray[Any]) -> PhaseStep:
        """Return the step that turns b into x in this array, by the latest factors."""
        return self._step(self._record._replace(vector=self._checked(vector)))

    def _step(self, record: "BandedRecord[int]") -> PhaseStep:
        words, tile = (self._keep(np.array(part, np.int64)) for part in (record, Tile(0, 1)))
        phase = Phase(
            words, record_size=1, calls=1, reach=0, slabs=1, tiles=tile, tile_count=1, strips=1
        )
        return PhaseStep(phase, self)

    def _checked(self, array: NDArray[Any]) -> int:
        assert array.flags.c_contiguous and array.dtype == self._dtype
        return self._keep(array)

    def _keep(self, array: NDArray[Any]) -> int:
        self._kept.append(array)
        return int(array.ctypes.data)


@functools.cache
def _address(width: int, dtype: str) -> int:
    return address_of(
        f"banded {width} {dtype}",
        lambda compiling, name: compiling.banded_module(name, width, dtype),
    )
