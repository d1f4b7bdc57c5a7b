"""CUDA source for a cell's random numbers. A thread makes all of a lane's, and keeps its own."""

from typing import Any

import numpy as np

from rdsim_kernels.chance import BLOCKS, LANES, SLOTS, lane_draws
from rdsim_kernels.trees import Tree

_WORD_FORMS = {
    "plus": "{0} + {1}",
    "minus": "{0} - {1}",
    "xor": "{0} ^ {1}",
    "and": "{0} & {1}",
    "signed_right": "unsigned(int({0}) >> {1})",
    "or": "{0} | {1}",
    "left": "{0} << {1}",
    "right": "{0} >> {1}",
    "bits": "__float_as_uint({0})",
}
_REAL_FORMS = {
    "convert": "float(int({0}))",
    "from_bits": "__uint_as_float({0})",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "__fmul_rn({0}, {1})",  # which is never fused with a sum
    "div": "{0} / {1}",
    "sqrt": "sqrtf({0})",
}


def drawing(name: str, leaf: Tree) -> list[str]:
    """Return the lines that give the real ``name`` the value of a ``chance.draw``."""
    _, law, stream, slot = leaf
    lines: list[str] = []

    def do(operation: str, *operands: Any) -> str:
        if operation == "word":
            return f"{operands[0]}u"
        if operation == "real":
            return f"{float(np.float32(operands[0]))!r}f"
        kind = "unsigned" if operation in _WORD_FORMS else "float"
        result, form = f"{name}_{len(lines)}", (_WORD_FORMS | _REAL_FORMS)[operation]
        lines.append(f"const {kind} {result} = {form.format(*operands)};")
        return result

    *scalars, first_slab, slabs = (f"unsigned(scalar{slot + i})" for i in range(SLOTS))
    lane = f"unsigned(column / {BLOCKS[law]} * {LANES} + column % {LANES})"
    place = [lane, "unsigned(row)", f"(first_slab + {first_slab}) % {slabs}"]
    *others, last = lane_draws(do, law, stream, scalars, place)
    picks = "".join(
        f"column % {BLOCKS[law]} < {(i + 1) * LANES} ? {value} : " for i, value in enumerate(others)
    )
    return [*lines, f"const real {name} = {picks}{last};"]
