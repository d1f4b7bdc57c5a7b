"""A basis in 1D whose transforms are kernels, so that a whole time step is one call of the team."""

from collections.abc import Sequence

from rdsim_kernels.basis import LibraryBasis
from rdsim_kernels.cells import Call
from rdsim_kernels.cpu.panels import Route, TransformCall
from rdsim_kernels.cpu.transforms import LineMirror, LineTransform, Motion, scratch_rows
from rdsim_kernels.device import Device, Step
from rdsim_kernels.fields import Field, Layout

MOST_CELLS = 4096  # beyond, SciPy's real transforms gain more than their calls cost


class LineBasis(LibraryBasis):
    _turn = -1  # a periodic axis has cosines and sines, not Hartley's sums of both

    def __init__(
        self, device: Device, cells: int, periodic: bool, components: int, dtype: str
    ) -> None:
        super().__init__(device, (cells,), (periodic,), components, dtype)
        self._cells = cells
        self._scratch = device.workspace(Layout((2 * scratch_rows(cells), 1, 1), dtype), 1)

    def in_space(
        self, calls: Sequence[Call], arrive: Field | None = None, depart: Field | None = None
    ) -> list[Step]:
        def transform(points: Field | None, inverse: bool) -> list[TransformCall]:
            motion = LineTransform(self._cells, self._periodic[0], inverse)
            return [self._call(motion, points, self.carrier)] if points else []

        return [[*transform(arrive, True), *calls, *transform(depart, False)]]

    def mirror(self, source: Field, target: Field, axis: int) -> list[Step]:
        return [[self._call(LineMirror(), source, target)]]

    def _call(self, motion: Motion, first: Field, second: Field) -> TransformCall:
        return TransformCall(motion, (first, second, self._scratch), Route(self._cells, 0, 0, 0))
