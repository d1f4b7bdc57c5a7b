"""The processor that kernels are built for."""

import functools

import llvmlite.binding as llvm
import numpy as np


@functools.cache
def processor() -> tuple[str, str]:
    """Return its name and its features, as LLVM spells them."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def vector_bytes() -> int:
    features = processor()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def lanes(dtype: str) -> int:
    return vector_bytes() // np.dtype(dtype).itemsize
