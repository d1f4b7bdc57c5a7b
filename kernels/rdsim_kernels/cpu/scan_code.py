"""The code that takes a ``Scan`` along some bundles of lines."""

from collections.abc import Sequence

from rdsim_kernels.cells import CellKernel
from rdsim_kernels.cpu.elementary import operations
from rdsim_kernels.cpu.records import read_record
from rdsim_kernels.cpu.scans import Scan, ScanOperand, ScanRecord
from rdsim_kernels.cpu.simd import Code, Integer, Lanes
from rdsim_kernels.trees import Tree, evaluate


class ScanWriter:
    def __init__(self, code: Code, arguments: Sequence[Integer], scan: Scan) -> None:
        address, self.first_bundle, _, self.end_bundle = arguments
        self.code, self.scan, self.record = code, scan, read_record(code, address, ScanRecord)
        first, size = 8 * len(ScanRecord._fields), 8 * len(ScanOperand._fields)
        self.arrays = {
            name: read_record(code, address + first + i * size, ScanOperand)
            for i, name in enumerate(scan.arrays)
        }

    def write(self) -> None:
        code, record = self.code, self.record
        with code.loop(self.end_bundle, self.first_bundle) as index:
            plane, low = index // record.bundles, index % record.bundles * record.bundle
            high = code.least(low + record.bundle, record.lines)
            with code.loop(high, low) as line:
                self._cell(self.scan.first, plane, line, code.integer(0), record.length - 1)
            with code.loop(record.length, 1) as here, code.loop(high, low) as line:
                self._cell(self.scan.later, plane, line, here, here - 1)

    def _cell(
        self, kernel: CellKernel, plane: Integer, line: Integer, here: Integer, before: Integer
    ) -> None:
        code, known = self.code, dict[Tree, Lanes]()

        def address(name: str, component: int, position: Integer) -> Integer:
            array = self.arrays[name]
            start = array.start + array.plane_step * plane + array.step * position
            return start + array.line_step * line + self.record.pitch * component

        def leaf(node: Tree) -> Lanes:
            if node[0] == "number":
                return code.real(node[1])
            _, name, component, offset = node
            return code.load(address(name, component, before if any(offset) else here))

        results = [
            (address(name, i, here), evaluate(tree, leaf, operations(code), known))
            for name, trees in kernel.outputs
            for i, tree in enumerate(trees)
        ]
        for target, value in results:
            code.store(target, value)
