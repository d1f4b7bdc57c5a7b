"""CUDA source for a cell kernel, and for the kernel that finishes a program's reductions.

Neighbouring threads take neighbouring columns, so loads and stores coalesce. A thread takes a
*strip* of cells in consecutive slabs. It first loads all that it needs from its own column, so that
many loads are under way at once and the cells share them; the columns beside it are then in cache.
NVRTC has no headers, and none is used.
"""

import functools
import itertools
import math
import textwrap
from typing import Literal, NamedTuple

import numpy as np

from rdsim_kernels.cells import CellKernel
from rdsim_kernels.cuda.chance_source import drawing
from rdsim_kernels.cuda.transform_source import INDEXING
from rdsim_kernels.fields import Layout, Triple
from rdsim_kernels.trees import OPERATIONS, Tree

# How an array lies in memory: as its ``Layout`` says; in the order that the FFT takes; or plain for
# writing, while its values are read from what the FFT gave.
Storage = Literal["plain", "folded", "spectrum"]

WARP = 32
BLOCK_THREADS = 256
_STRIPS = (4, 3, 5, 2)  # in order of preference. One must divide the number of slabs
_LEAST_CELLS_FOR_STRIPS = 2**18  # fewer do not give every core of a large card a thread
_MOST_HELD_BYTES = 256  # that a thread loads ahead, which is a quarter of its registers at most
_MOST_NODES = 1000  # in a strip; a longer kernel is bound by its arithmetic
_FURTHEST_IN_32_BITS = 2**31 - 1

_FORMS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "lt": "real({0} < {1})",
    "le": "real({0} <= {1})",
    "eq": "real({0} == {1})",
    "ne": "real({0} != {1})",
    # Unlike fmin and fmax, these pass a NaN on.
    "min": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "max": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "heaviside": "real({0} < 0 ? 0.0f : {0} == 0 ? 0.5f : 1.0f)",
    "where": "{0} != 0 ? {1} : {2}",
}

_JOINING = """
__device__ inline double nothing(bool is_maximum) {
    return is_maximum ? __longlong_as_double(-(1LL << 52)) : 0.0;  // minus infinity, or zero
}
__device__ inline double join(double a, double b, bool is_maximum) {
    return !is_maximum ? a + b : a > b || a != a ? a : b;
}
// The first lane gets the result.
__device__ inline double over_warp(double total, bool is_maximum) {
    #pragma unroll
    for (int distance = 16; distance; distance /= 2)
        total = join(total, __shfl_down_sync(0xffffffffu, total, distance), is_maximum);
    return total;
}
"""

# A warp for each reduction. ``table`` has its number of blocks, and whether it is a maximum.
FINISHING = f"""{_JOINING}
extern "C" __global__ void __launch_bounds__({WARP}) apply(\
const double* partials, int stride, const int* table, double* totals) {{
    const int blocks = table[2 * blockIdx.x];
    const bool is_maximum = table[2 * blockIdx.x + 1];
    partials += (long long)blockIdx.x * stride;
    double total = nothing(is_maximum);
    #pragma unroll 8
    for (int block = threadIdx.x; block < blocks; block += {WARP})
        total = join(total, partials[block], is_maximum);
    total = over_warp(total, is_maximum);
    if (threadIdx.x == 0) totals[blockIdx.x] = total;
}}
"""

_IMAGES = """
// The distance from cell i to the ghost that it has for being near one side, or else zero.
__device__ inline int low_image(int i, int n, int ghosts, bool wraps) {
    return i >= ghosts ? 0 : wraps ? n : -1 - 2 * i;
}
__device__ inline int high_image(int i, int n, int ghosts, bool wraps) {
    return i < n - ghosts ? 0 : wraps ? -n : 2 * (n - i) - 1;
}
"""

_FRAME = """\
typedef {real} real;
typedef long long offset;
typedef {nearby} nearby;  // a distance from a strip to what it reads
constexpr int dimensions = {dimensions};
{helpers}
extern "C" __global__ void __launch_bounds__({threads}) apply({parameters}) {{
    const int column = blockIdx.x * blockDim.x + threadIdx.x;
    const int lines = (dimensions == 3 ? rows : 1) * (unsigned(slabs) / {strip});
    const int all_rows = dimensions == 3 ? rows + {ghost_rows} : 1;
    int line = (blockIdx.z * gridDim.y + blockIdx.y) * blockDim.y + threadIdx.y;
{before}
    if (column < columns) {loop} {{
        const int strip = dimensions == 3 ? line / rows : line, first_slab = strip * {strip};
        const int row = dimensions == 3 ? line - strip * rows : 0;
        const offset place = offset(first_slab + {ghosts[2]}) * all_rows + row + {ghosts[1]};
{body}
    }}
{after}
}}
"""

_OVER_BLOCK = """\
__shared__ double of_warps[{count}][{warps}];
const int thread = threadIdx.y * blockDim.x + threadIdx.x;
{over_warps}
if (thread % {warp} == 0) {{
{shares}
}}
__syncthreads();
if (thread == 0) {{
    #pragma unroll
    for (int warp = 1; warp < {warps}; ++warp) {{
{joins}
    }}
    partials += blockIdx.y * gridDim.x + blockIdx.x;
{stores}
}}"""

_AXES = (("column", "columns"), ("row", "rows"), ("slab", "slabs"))


class Variant(NamedTuple):
    """All that a kernel's source depends on besides its formulas."""

    dtype: str
    dimensions: int
    ghosts: Triple
    narrow: tuple[bool, ...]  # whether a cell can be near both sides of each axis
    strip: int
    storages: tuple[Storage, ...]  # of each of the kernel's arrays
    has_vast_slabs: bool  # whether 32 bits are too few for the distance to a neighbour

    @classmethod
    def of(
        cls, kernel: CellKernel, layout: Layout, storages: tuple[Storage, ...], components: int
    ) -> "Variant":
        """``components`` are the most that an array has."""
        narrow = tuple(n < 2 * g for n, g in zip(layout.extent, layout.ghosts, strict=True))
        strip = _longest_strip(kernel, layout)
        furthest = (strip + layout.ghosts[2] + 1) * math.prod(layout.shape(components)[1:])
        is_vast = furthest > _FURTHEST_IN_32_BITS
        return cls(layout.dtype, layout.dimensions, layout.ghosts, narrow, strip, storages, is_vast)


def _longest_strip(kernel: CellKernel, layout: Layout) -> int:
    if math.prod(layout.extent) < _LEAST_CELLS_FOR_STRIPS or kernel.draws:
        return 1
    for strip in _STRIPS:
        fits = len(_own_column(kernel, strip)) * layout.itemsize <= _MOST_HELD_BYTES
        if fits and layout.extent[2] % strip == 0 and strip * len(kernel.listing) <= _MOST_NODES:
            return strip
    return 1


@functools.cache
def _own_column(kernel: CellKernel, strip: int) -> list[tuple[str, int, int]]:
    """Return each array, component and slab that a strip reads in its own column and row."""
    reads = (node for node in kernel.listing if node[0] == "cell" and not any(node[3][:2]))
    return sorted({(n[1], n[2], n[3][2] + cell) for n in reads for cell in range(strip)})


@functools.cache
def source(kernel: CellKernel, variant: Variant) -> str:
    """Return the source of a kernel, whose parameters are these, in order.

    Each of ``kernel.arrays`` has a pointer and a count of components, and one stored as a spectrum
    also that and its factors. Then come the extent, a bit for each axis that wraps, the pitch and
    the margin; the values of ``kernel.slots``, if any; and, if there are reductions, a table of
    them for each block, and the length of its rows.
    """
    return _Writer(kernel, variant).source()


class _Writer:
    def __init__(self, kernel: CellKernel, variant: Variant) -> None:
        self._kernel, self._variant = kernel, variant
        self._numbers = {name: i for i, name in enumerate(kernel.arrays)}
        ahead = _own_column(kernel, variant.strip) if variant.strip > 1 else []
        self._held = {read: f"held{i}" for i, read in enumerate(ahead)}
        self._are_maxima = [str(kind == "max").lower() for kind, _ in kernel.reductions]

    def source(self) -> str:
        kernel, variant, arrays = self._kernel, self._variant, self._numbers.values()
        before = [f"const real scalar{n} = scalars[{i}];" for i, n in enumerate(kernel.slots)]
        before += [f"const nearby step{i} = nearby(components{i}) * pitch;" for i in arrays]
        before += [f"double total{i} = nothing({m});" for i, m in enumerate(self._are_maxima)]
        body = [
            f"real* const at{i} = array{i} + place * step{i} + margin + column;"
            for i in arrays
            if variant.storages[i] != "folded"
        ]
        for (array, component, slab), name in self._held.items():
            body.append(f"const real {name} = {self._load(array, component, (0, 0, slab))};")
        for cell in range(variant.strip):
            body += self._cell(cell)
        body += self._ghost_stores()
        helpers = _IMAGES * bool(kernel.with_ghosts) + _JOINING * bool(kernel.reductions)
        striding = "for (; line < lines; line += gridDim.y * blockDim.y)"
        return _FRAME.format(
            real="double" if variant.dtype == "float64" else "float",
            nearby="long long" if variant.has_vast_slabs else "int",
            dimensions=variant.dimensions,
            helpers=helpers + INDEXING * any(kind != "plain" for kind in variant.storages),
            threads=BLOCK_THREADS,
            parameters=", ".join(self._parameters()),
            strip=variant.strip,
            ghosts=variant.ghosts,
            ghost_rows=2 * variant.ghosts[1],
            loop=striding if kernel.reductions else "if (line < lines)",
            before=_indented(before, 1),
            body=_indented(body, 2),
            after=_indented([self._over_block()] if kernel.reductions else [], 1),
        )

    def _parameters(self) -> list[str]:
        found = []
        for i, storage in enumerate(self._variant.storages):
            found += [f"real* array{i}", f"int components{i}"]
            found += [f"const pair* spectrum{i}", f"const pair* factors{i}"] * (
                storage == "spectrum"
            )
        found += [f"int {n}" for n in ("columns", "rows", "slabs", "wraps", "pitch", "margin")]
        found += ["const real* scalars"] * bool(self._kernel.slots)
        return found + ["double* partials", "int stride"] * bool(self._kernel.reductions)

    def _cell(self, cell: int) -> list[str]:
        """Return the lines for the cell at this place in the strip."""
        lines, totals = [], itertools.count()
        for position, node in enumerate(self._kernel.listing[:-1]):
            name = f"v{cell}_{position}"
            if node[0] == "output":
                for component, value in enumerate(node[2:]):
                    entry = self._entry(node[1], component, (0, 0, cell))
                    lines.append(f"{entry} = v{cell}_{value};")
            elif node[0] == "reduction":
                i, term = next(totals), f"double(v{cell}_{node[2]})"
                term = f"{term} * {term}" if node[1] == "squares" else term
                lines.append(f"total{i} = join(total{i}, {term}, {self._are_maxima[i]});")
            elif node[0] == "random":
                lines += drawing(name, node)
            else:
                lines.append(f"const real {name} = {self._expression(node, cell)};")
        return lines

    def _expression(self, node: Tree, cell: int) -> str:
        dtype = self._variant.dtype
        if node[0] == "number":
            return _literal(node[1], dtype)
        if node[0] == "scalar":
            return f"scalar{node[1]}"
        if node[0] == "cell":
            _, array, component, (columns, rows, slabs) = node
            distance = (columns, rows, slabs + cell)
            if columns or rows:  # an array that is read beside a cell is not written meanwhile
                return f"__ldg(&{self._entry(array, component, distance)})"
            held = self._held.get((array, component, slabs + cell))
            return held or self._load(array, component, distance)
        assert node[0] in OPERATIONS
        operands = [f"v{cell}_{position}" for position in node[1:]]
        if node[0] in _FORMS:
            return _FORMS[node[0]].format(*operands)
        function = ("fabs" if node[0] == "abs" else node[0]) + "f" * (dtype == "float32")
        return f"{function}({', '.join(operands)})"

    def _load(self, array: str, component: int, distance: Triple) -> str:
        i = self._numbers[array]
        if self._variant.storages[i] == "spectrum":
            return f"mode(spectrum{i}, factors{i}, {component}, {_where(distance)})"
        return self._entry(array, component, distance)

    def _entry(self, array: str, component: int, distance: Triple) -> str:
        """Return an array's entry at this distance from the strip's first cell."""
        i, (columns, rows, slabs) = self._numbers[array], distance
        if self._variant.storages[i] == "folded":
            return f"array{i}[folded_index({component}, {_where(distance)}, wraps)]"
        lines = f"({slabs} * all_rows + {rows})" if self._variant.dimensions == 3 else slabs
        return f"(at{i} + ({lines} * step{i} + nearby({component}) * pitch))[{columns}]"

    def _ghost_stores(self) -> list[str]:
        """Return what gives a strip near a side its ghosts. Any other strip makes only one test."""
        variant, kernel, images, shifts, tests = self._variant, self._kernel, [], [], []
        for axis, (index, size) in enumerate(_AXES):
            ghosts = variant.ghosts[axis]
            given = f"({index}, {size}, {ghosts}, wraps & {2**axis})"
            sides = [f"low_image{given}", f"high_image{given}"]
            sides = sides if variant.narrow[axis] else [" + ".join(sides)]
            names = [f"{index}_image{i}" for i in range(len(sides)) if ghosts]
            shifts += [f"const int {n} = {side};" for n, side in zip(names, sides, strict=False)]
            images.append(["0", *names])
            first, count = ("first_slab", variant.strip) if index == "slab" else (index, 1)
            tests += [f"{first} < {ghosts} || {first} + {count + ghosts} > {size}"] * bool(ghosts)
        outputs = [n for n in kernel.listing if n[0] == "output" and n[1] in kernel.with_ghosts]
        if not (outputs and tests):
            return []
        lines = [f"if ({' || '.join(tests)}) {{"]
        for cell in range(variant.strip):
            values = [
                (self._numbers[node[1]], self._entry(node[1], c, (0, 0, cell)), f"v{cell}_{value}")
                for node in outputs
                for c, value in enumerate(node[2:])
            ]
            own = [f"const int slab = first_slab + {cell};", *shifts]
            for image in list(itertools.product(*images))[1:]:
                needed = " && ".join(shift for shift in image if shift != "0")
                down = f"(offset({image[2]}) * all_rows + {image[1]})"
                stores = (f"(&{e})[{down} * step{i} + {image[0]}] = {v};" for i, e, v in values)
                own.append(f"if ({needed}) {{ {' '.join(stores)} }}")
            lines += ["    {", _indented(own, 2), "    }"]
        return [*lines, "}"]

    def _over_block(self) -> str:
        def each(form: str, depth: int) -> str:
            return _indented([form.format(i=i, m=m) for i, m in enumerate(self._are_maxima)], depth)

        return _OVER_BLOCK.format(
            count=len(self._are_maxima),
            warp=WARP,
            warps=BLOCK_THREADS // WARP,
            over_warps=each("total{i} = over_warp(total{i}, {m});", 0),
            shares=each(f"of_warps[{{i}}][thread / {WARP}] = total{{i}};", 1),
            joins=each("total{i} = join(total{i}, of_warps[{i}][warp], {m});", 2),
            stores=each("partials[offset({i}) * stride] = total{i};", 1),
        )


def _where(distance: Triple) -> str:
    assert not any(distance[:2]), "a transform's arrays have no neighbours"
    return f"{{column, row, first_slab + {distance[2]}}}, {{columns, rows, slabs}}"


def _literal(value: float, dtype: str) -> str:
    with np.errstate(over="ignore"):
        rounded = float(np.dtype(dtype).type(value))
    if math.isfinite(rounded):
        return repr(rounded) + "f" * (dtype == "float32")
    return f"__longlong_as_double({np.float64(rounded).view(np.int64)}LL)"


def _indented(lines: list[str], depth: int) -> str:
    return textwrap.indent("\n".join(lines), "    " * depth)
