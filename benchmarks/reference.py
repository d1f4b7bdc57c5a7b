"""Converged solutions, and the error of an answer against them.

rdsim computes them on a fine grid. That the peers converge to them is the independent check.
"""

import functools

import numpy as np
import scipy.fft

from contestants import rdsim_solver
from problems import PROBLEMS

_CELLS = {"allee": 256, "gray-scott": 320, "garvie": 384}


@functools.cache
def _converged(name: str) -> np.ndarray:
    field = rdsim_solver.prepare(PROBLEMS[name], _CELLS[name], method="spectral", tolerance=1e-7)()
    if name == "allee":
        np.testing.assert_allclose([field.mean(), field.std()], [0.277884, 0.114577], atol=1.5e-6)
    return field


def error(name: str, field: np.ndarray) -> float:
    """‖u - u_ref‖ / ‖u_ref - mean‖ over the contestant's own cell centres."""
    problem, fine = PROBLEMS[name], _converged(name)
    n, x = len(fine), problem.centres(len(field)) / problem.side
    if problem.periodic:
        modes = scipy.fft.fft2(fine, norm="forward")
        waves = np.exp(2j * np.pi * np.outer(x - 0.5 / n, scipy.fft.fftfreq(n, 1 / n)))
    else:
        modes = scipy.fft.dctn(fine, norm="forward")
        waves = np.cos(np.pi * np.outer(x, np.arange(n))) * np.r_[1, [2] * (n - 1)]
    exact = (waves @ modes @ waves.T).real
    with np.errstate(all="ignore"):
        result = np.linalg.norm(field - exact) / np.linalg.norm(exact - exact.mean())
    return float(np.nan_to_num(result, nan=np.inf, posinf=np.inf))
