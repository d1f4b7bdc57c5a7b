"""The CUDA back end: the same cell kernels as C++ source, launched through CuPy."""
