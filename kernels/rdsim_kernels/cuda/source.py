"""CUDA source for a cell kernel.

Neighbouring threads take neighbouring columns, so loads and stores coalesce; each thread then
strides down the lines of the grid. It keeps its own totals for the reductions and stores them at
the end, so no kernel needs shared memory or a barrier. NVRTC has no headers, and none is used.
"""

import math
import textwrap

import numpy as np

from rdsim_kernels.cells import CellKernel
from rdsim_kernels.cuda.chance_source import drawing
from rdsim_kernels.fields import Triple
from rdsim_kernels.trees import OPERATIONS, Tree

ENTRY = "apply"
BLOCK_THREADS = 256
GEOMETRY = (
    "columns",
    "rows",
    "slabs",
    "wraps_columns",
    "wraps_rows",
    "wraps_slabs",
    "pitch",
    "margin",
)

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

_PRELUDE = """\
typedef {real} real;
typedef long long offset;

// Image 0 of cell i is itself; images 1 and 2 are its ghosts for the low and the high side.
__device__ inline bool has_image(int which, int i, int n, int ghosts) {{
    return which == 0 || (which == 1 ? i < ghosts : i >= n - ghosts);
}}
__device__ inline int shift(int which, int i, int n, int wraps) {{
    if (which == 0) return 0;
    if (wraps) return which == 1 ? n : -n;
    return which == 1 ? -1 - 2 * i : 2 * (n - i) - 1;
}}

// Asking for one block at a time leaves the assembler all the registers, so that none spills.
extern "C" __global__ void __launch_bounds__({threads}, 1) {entry}({parameters}) {{
    const int column = blockIdx.x * blockDim.x + threadIdx.x;
    const int first_line = blockIdx.y * blockDim.y + threadIdx.y;
    const int line_step = gridDim.y * blockDim.y;
    const int all_rows = rows + {ghost_rows};
{before}
    if (column < columns) for (int line = first_line; line < rows * slabs; line += line_step) {{
        const int slab = line / rows, row = line - slab * rows;
        const offset place = offset(slab + {ghosts[2]}) * all_rows + row + {ghosts[1]};
{body}
    }}
{after}
}}
"""

_GHOSTS = """\
if (column < {0} || column >= columns - {0} || row < {1} || row >= rows - {1} ||
    slab < {2} || slab >= slabs - {2}) {{
    #pragma unroll 1
    for (int images = 1; images < 27; ++images) {{
        const int i = images % 3, j = images / 3 % 3, k = images / 9;
        if (!has_image(i, column, columns, {0}) || !has_image(j, row, rows, {1}) ||
            !has_image(k, slab, slabs, {2})) continue;
        const int across = shift(i, column, columns, wraps_columns);
        const offset down = offset(shift(k, slab, slabs, wraps_slabs)) * all_rows +
                            shift(j, row, rows, wraps_rows);
{stores}
    }}
}}"""


def source(kernel: CellKernel, dtype: str, ghosts: Triple) -> str:
    """The parameters are a pointer and a count of components for each of ``kernel.arrays``, the
    ints of ``GEOMETRY``, a real for each of ``kernel.slots`` and, if there are reductions, a
    pointer to doubles indexed [reduction, thread].
    """
    number = {name: i for i, name in enumerate(kernel.arrays)}
    parameters = [f"real* array{i}, int components{i}" for i in number.values()]
    parameters += [f"int {name}" for name in GEOMETRY] + [
        f"real scalar{slot}" for slot in kernel.slots
    ]
    parameters += ["double* partials"] * bool(kernel.reductions)
    before = [f"const offset step{i} = offset(components{i}) * pitch;" for i in number.values()]
    body = [
        f"real* const at{i} = array{i} + place * step{i} + margin + column;"
        for i in number.values()
    ]
    after, ghost_stores, totals = [], [], 0
    for position, node in enumerate(kernel.listing[:-1]):
        if node[0] == "output":
            i = number[node[1]]
            for component, value in enumerate(node[2:]):
                body.append(f"at{i}[offset({component}) * pitch] = v{value};")
                if node[1] in kernel.with_ghosts:
                    ghost_stores.append(
                        f"at{i}[down * step{i} + offset({component}) * pitch + across] = v{value};"
                    )
        elif node[0] == "reduction":
            total, value = f"total{totals}", f"double(v{node[2]})"
            start = _literal(-math.inf, "float64") if node[1] == "max" else "0.0"
            joined = {
                "sum": f"{total} + {value}",
                "squares": f"{total} + {value} * {value}",
                "max": _FORMS["max"].format(total, value),
            }
            before.append(f"double {total} = {start};")
            body.append(f"{total} = {joined[node[1]]};")
            after.append(
                f"partials[(offset({totals}) * line_step + first_line) * gridDim.x * blockDim.x + "
                f"column] = {total};"
            )
            totals += 1
        elif node[0] == "random":
            body += drawing(f"v{position}", node)
        else:
            body.append(f"const real v{position} = {_expression(node, number, dtype)};")
    if ghost_stores:
        body.append(_GHOSTS.format(*ghosts, stores=_indented(ghost_stores, 2)))
    return _PRELUDE.format(
        real="double" if dtype == "float64" else "float",
        threads=BLOCK_THREADS,
        entry=ENTRY,
        parameters=", ".join(parameters),
        ghosts=ghosts,
        ghost_rows=2 * ghosts[1],
        before=_indented(before, 1),
        body=_indented(body, 2),
        after=_indented(after, 1),
    )


def _expression(node: Tree, arrays: dict[str, int], dtype: str) -> str:
    if node[0] == "number":
        return _literal(node[1], dtype)
    if node[0] == "scalar":
        return f"scalar{node[1]}"
    if node[0] == "cell":
        i, (columns, rows, slabs) = arrays[node[1]], node[3]
        lines = f"({slabs} * offset(all_rows) + {rows})"
        return f"at{i}[{lines} * step{i} + offset({node[2]}) * pitch + {columns}]"
    assert node[0] in OPERATIONS
    operands = [f"v{position}" for position in node[1:]]
    if node[0] in _FORMS:
        return _FORMS[node[0]].format(*operands)
    function = ("fabs" if node[0] == "abs" else node[0]) + "f" * (dtype == "float32")
    return f"{function}({', '.join(operands)})"


def _literal(value: float, dtype: str) -> str:
    with np.errstate(over="ignore"):
        rounded = float(np.dtype(dtype).type(value))
    if math.isfinite(rounded):
        return repr(rounded) + "f" * (dtype == "float32")
    return f"__longlong_as_double({np.float64(rounded).view(np.int64)}LL)"


def _indented(lines: list[str], depth: int) -> str:
    return textwrap.indent("\n".join(lines), "    " * depth)
