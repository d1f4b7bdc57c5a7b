"""Find what a kernel would work out twice: once in a cell, and again in the next.

The flux through a cell's lower face is that through the upper face of the cell before. A kernel
that goes along rows, and from row to row, can carry such values on. It gets the same bits as by
working them out afresh, which it does at the start of each row and each run of rows.
"""

import functools
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from rdsim_kernels.cells import CellKernel, Offset
from rdsim_kernels.fields import Triple
from rdsim_kernels.trees import ELEMENTARY, OPERATIONS, Tree

_WORTH_CARRYING = 8  # operations
_DEAR = frozenset((*ELEMENTARY, "div", "pow")) - {"abs"}  # each is worth it alone
# A product is not rounded if a sum follows, so carrying one would change bits.
_ROUNDED = frozenset(("add", "sub", "div", "where", "abs", "min", "max"))


class Carry(NamedTuple):
    """``tree`` has the value that ``source`` had in the column before, or else the row before."""

    tree: Tree
    source: Tree
    is_along_row: bool


class _Node(NamedTuple):
    shape: int  # the same for nodes that differ only by a shift
    anchor: Offset | None  # the place of its first cell
    height: int
    parts: int  # a bit for each operation in it, by position


@functools.lru_cache(maxsize=256)
def carries(kernel: CellKernel, ghosts: Triple) -> list[Carry]:
    """Each comes after those that its source needs."""
    if not ghosts[0] or kernel.draws:
        return []
    trees, listing = kernel.nodes, kernel.listing
    nodes = _shapes(listing[: len(trees)])
    places = {node[:2]: i for i, node in enumerate(nodes)}
    dear = sum(1 << i for i, entry in enumerate(listing) if entry[0] in _DEAR)
    along, across = (1, 0, 0), (0, 1, 0) if ghosts[1] else (0, 0, 1)
    needed = {i for root in listing[len(trees) : -1] for i in root[2:]}
    found = []
    # Whether a node is needed is settled by those above it, and a source lies further on.
    order = sorted((-node.height, sum(node.anchor or ()), i) for i, node in enumerate(nodes))
    for *_, i in order:
        (shape, anchor, height, parts), (operation, *operands) = nodes[i], listing[i]
        if i not in needed or not height:
            continue
        is_worth = parts & dear or parts.bit_count() >= _WORTH_CARRYING
        if anchor and is_worth and operation in _ROUNDED:
            sources = {places.get((shape, _moved(anchor, step))): step for step in (along, across)}
            if (source := next(filter(needed.__contains__, sources), None)) is not None:
                found.append(Carry(trees[i], trees[source], sources[source] == along))
                continue
        needed.update(operands)
    return found[::-1]


def _shapes(listing: Sequence[Tree]) -> list[_Node]:
    shapes: dict[Hashable, int] = {}
    nodes: list[_Node] = []
    for position, entry in enumerate(listing):
        key: Hashable = entry
        anchor, height, parts = None, 0, 0
        if entry[0] == "cell":
            key, anchor = entry[:3], entry[3]
        elif entry[0] in OPERATIONS:
            operands = [nodes[i] for i in entry[1:]]
            anchor = next((operand.anchor for operand in operands if operand.anchor), None)
            places = [o.anchor and anchor and _moved(o.anchor, anchor, -1) for o in operands]
            key = (entry[0], *(operand.shape for operand in operands), *places)
            height = 1 + max(operand.height for operand in operands)
            parts = functools.reduce(operator.or_, (o.parts for o in operands), 1 << position)
            parts *= anchor is not None  # what is the same in all cells costs nothing
        nodes.append(_Node(shapes.setdefault(key, len(shapes)), anchor, height, parts))
    return nodes


def _moved(place: Offset, step: Offset, times: int = 1) -> Offset:
    return place[0] + times * step[0], place[1] + times * step[1], place[2] + times * step[2]
