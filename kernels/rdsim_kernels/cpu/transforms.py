"""Which transforms can be generated, and how their modes are ordered. See ``transform_code``."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cpu.butterflies import radices
from rdsim_kernels.cpu.target import vector_bytes
from rdsim_kernels.fields import round_up


@dataclass(frozen=True)
class Transform:
    """The modes go where the next axis' transform needs them: with ``crosswise`` across the lanes
    of its panels, and with ``strided`` as one row to each of its panels.
    """

    length: int
    periodic: bool
    inverse: bool
    crosswise: bool
    strided: bool = False


@dataclass(frozen=True)
class Mirror:
    """Exchanges the modes k and n - k, which are neighbours among a field's "lanes", "rows" or
    "slabs". The first two, 0 and n/2, are their own mirrors.
    """

    among: str
    rows: int  # in a slab
    slabs: int  # for each panel of k_y


@dataclass(frozen=True)
class LineTransform:
    length: int
    periodic: bool
    inverse: bool


@dataclass(frozen=True)
class LineMirror:
    """Exchanges the modes k and n - k of a line."""


Motion = Transform | Mirror | LineTransform | LineMirror


def plan(length: int) -> tuple[int, ...] | None:
    # A butterfly should fit in the registers, and AVX-512 has twice as many.
    return radices(length, 16 if vector_bytes() == 64 else 8) or None


def mode_order(length: int, width: int) -> NDArray[np.int64]:
    """Return the mode at each position, for vectors of ``width`` lanes; -1 marks padding."""
    order = np.full(round_up(length, 2 * width), -1)
    k = np.arange(1, (length + 1) // 2)
    order[0], order[1] = 0, -1 if length % 2 else length // 2
    order[2 * k], order[2 * k + 1] = k, length - k
    return order


def scratch_rows(length: int) -> int:
    return 2 * length + 2
