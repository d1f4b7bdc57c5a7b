"""Noise with the correlation exp(-r²/2ℓ²) and variance 1, at the centres of the cells.

It is white noise on a lattice, spread by the kernel exp(-r²/ℓ²) along each axis in turn. The
lattice reaches beyond the walls, so that they change nothing, and wraps round a periodic axis.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.sampling import Sampler
from rdsim_kernels.cells import Call, kernel
from rdsim_kernels.chance import SLOTS, draw, drawing_scalars
from rdsim_kernels.fields import Layout

_NODE_SPACING = 0.7  # lengths. The correlation is then right to about 1e-4
_REACH = 2.5  # lengths to each side, within which a cell draws on nodes
_FAINTEST = 1e-4  # of the weights that are kept
_CELL_REACH = 10  # to each side, where the cells themselves are the nodes


class CorrelatedNoise:
    """Independent fields, one for each stream, for up to ``most`` draws at a time."""

    def __init__(self, sampler: Sampler, length: float, streams: Sequence[int], most: int) -> None:
        from scipy.sparse import csr_array

        from rdsim_kernels.cpu.device import CpuDevice

        grid, self._seed = sampler.grid, sampler.scenario.solver.seed
        self._matrices, self._slabs = [], (0, 1)
        for axis, (count, h) in enumerate(zip(grid.cells, grid.spacing, strict=True)):
            nodes, weights, period = _spreading(count, h / length, grid.periodic[axis])
            if 0 < axis == len(grid.cells) - 1:  # a rank draws only the slabs that it needs
                nodes, weights = nodes[sampler.slabs], weights[sampler.slabs]
                self._slabs = (int(nodes[0, 0]), period)
                nodes = (nodes - nodes[0, 0]) % period
            starts = np.arange(len(nodes) + 1) * nodes.shape[1]
            entries = (weights.astype("float32").ravel(), nodes.ravel(), starts)
            self._matrices.append(csr_array(entries, shape=(len(nodes), nodes.max() + 1)))
        counts = tuple(matrix.shape[1] for matrix in self._matrices)
        layout = Layout.of_grid(counts, (False,) * len(counts), 0, "float32")
        white = kernel(nodes=[draw("normal", stream, 0) for stream in streams])
        with contextlib.closing(CpuDevice(1)) as device:
            self._nodes = [device.field(layout, len(streams)) for _ in range(most)]
            calls = [Call(white, {"nodes": field}) for field in self._nodes]
            self._program = device.program([calls], np.zeros(SLOTS))

    def fields(self, numbers: NDArray[np.int64]) -> NDArray[np.float32]:
        """Return the fields of the draws with these numbers, indexed [draw, stream, z, y, x]."""
        self._program.scalars[: len(numbers)] = drawing_scalars(self._seed, numbers, *self._slabs)
        self._program.run()
        values = np.array([field.values for field in self._nodes[: len(numbers)]])
        for axis, matrix in enumerate(self._matrices):
            lines = np.moveaxis(values, -1 - axis, 0)
            spread = matrix @ lines.reshape(len(lines), -1)
            values = np.moveaxis(spread.reshape(-1, *lines.shape[1:]), 0, -1 - axis)
        return values


def _spreading(count: int, h: float, periodic: bool) -> tuple[Any, Any, int]:
    """Return each cell's nodes and their weights, and the number of nodes. h is in lengths."""
    cells = np.arange(count)[:, None]
    if h < _NODE_SPACING:
        period = math.ceil(count * h / _NODE_SPACING)
        spacing = count * h / period if periodic else _NODE_SPACING
        reach = math.ceil(_REACH / max(spacing, _NODE_SPACING / 2))
        nodes = np.rint((cells + 0.5) * h / spacing).astype(int) + np.arange(-reach, reach + 1)
        weights = np.exp(-((nodes * spacing - (cells + 0.5) * h) ** 2))
    else:
        # The root of the cells' own correlation, by way of its spectrum.
        offsets = np.fft.fftfreq(16 * _CELL_REACH, 1 / (16 * _CELL_REACH))
        root = np.fft.ifft(np.sqrt(np.fft.fft(np.exp(-((offsets * h) ** 2) / 2)).real)).real
        taps = np.arange(-_CELL_REACH, _CELL_REACH + 1)
        taps = taps[np.abs(root[taps]) > _FAINTEST]
        period, nodes, weights = count, cells + taps, np.tile(root[taps], (count, 1))
    nodes = nodes % period if periodic else nodes - nodes.min()
    # Round a short periodic axis a cell meets one node several times.
    variances = sum(
        weights[:, tap] * (weights * (nodes == nodes[:, [tap]])).sum(axis=1)
        for tap in range(nodes.shape[1])
    )
    return nodes, weights / np.sqrt(variances)[:, None], period if periodic else nodes.max() + 1
