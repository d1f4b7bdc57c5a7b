"""Work out the coefficients of ``rock4``. Run this file to write ``rock4.json`` anew.

Following Abdulle (2002), the stability polynomial is R = w P, where w has degree 4 and P is
orthogonal on about [-l, 0] with the weight w²/√(1 - x²). Then R nearly equioscillates, and P has a
three-term recurrence. Given P, order 4 fixes w; given w, the weight fixes P; the two are iterated.
The length l is the greatest that leaves R damped. The last four stages then have ten coefficients,
with which to meet the eight conditions for order 4 on nonlinear equations.
"""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

Array = NDArray[np.float64]

STAGES = (4, 5, 6, 7, 8, 10, 12, 14, 17, 20)
_DAMPING = 0.95
_NODES = np.cos(np.pi * (np.arange(64) + 0.5) / 64)
_EXPONENTIAL = np.array([1 / math.factorial(k) for k in range(5)])
_THREE_EIGHTHS_RULE = np.array([1 / 3, -1 / 3, 1, 1, -1, 1, 1 / 8, 3 / 8, 3 / 8, 1 / 8])


def _recurrence(degree: int, length: float, end: float) -> tuple[Array, Array]:
    """μ and κ in P_j = P_(j-1) + κ_j (P_(j-1) - P_(j-2)) + μ_j z P_(j-1), and w's coefficients."""
    z, w = end + (_NODES - 1) * (length + end) / 2, _EXPONENTIAL
    for _ in range(30):
        weight, steps = polyval(z, w) ** 2, []
        older, last = np.zeros_like(z), np.ones_like(z)
        older_series, series = np.zeros(5), np.eye(5)[0]
        for j in range(degree):
            # Stieltjes: (z - a) P_(j-1) - b P_(j-2) is orthogonal to both. Scale it to 1 at z = 0.
            a = (weight * z * last**2).sum() / (weight * last**2).sum()
            b = (weight * z * last * older).sum() / (weight * older**2).sum() if j else 0.0
            mu, kappa = -1 / (a + b), -b / (a + b)
            steps.append((mu, kappa))
            older, last = last, last + kappa * (last - older) + mu * z * last
            older_series, series = (
                series,
                series + kappa * (series - older_series) + mu * np.r_[0, series[:-1]],
            )
        toeplitz = np.array([np.r_[np.zeros(k), series[: 5 - k]] for k in range(5)]).T
        before, w = w, np.linalg.solve(toeplitz, _EXPONENTIAL)
        if np.allclose(w, before, rtol=1e-6, atol=0):
            break
    return np.reshape(steps, (-1, 2)), w


def _stable_span(steps: Array, w: Array) -> float:
    z = -np.linspace(0.2, 0.4 * (len(steps) + 4) ** 2, 2000)
    older = last = np.ones_like(z)
    for mu, kappa in steps:
        older, last = last, last + kappa * (last - older) + mu * z * last
    is_damped = (np.abs(polyval(z, w) * last) <= _DAMPING) & (steps[:, 0] > 0).all()
    return 0.0 if is_damped.all() or not is_damped[0] else float(-z[is_damped.argmin() - 1])


def tableau(steps: Array, finish: Array) -> Array:
    """Butcher's matrix, with the weights as its last row."""
    degree = len(steps)
    rows = np.zeros((degree + 5, degree + 4))
    for j, (mu, kappa) in enumerate(steps, 1):
        rows[j] = rows[j - 1] + kappa * (rows[j - 1] - rows[max(j - 2, 0)])
        rows[j, j - 1] += mu
    rows[degree + 1 :] = rows[degree]
    rows[degree + 1 :, degree:][np.tril_indices(4)] = finish
    return rows


def order_defects(rows: Array) -> Array:
    a, b = rows[:-1], rows[-1]
    c = a.sum(axis=1)
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    return np.array(trees) @ b - 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])


def design(stages: int) -> dict[str, Any]:
    degree = stages - 4
    with np.errstate(all="ignore"):
        candidates = [
            _recurrence(degree, share * stages**2, end)
            for share in np.linspace(0.18, 0.35, 35)
            for end in (-1.0, -0.5, 0.0)
        ]
    steps, w = max(candidates, key=lambda candidate: _stable_span(*candidate))
    finish = scipy.optimize.least_squares(
        lambda x: order_defects(tableau(steps, x)),
        _THREE_EIGHTHS_RULE * w[1],
        **dict.fromkeys(("xtol", "ftol", "gtol"), 3e-16),
    ).x
    rows = tableau(steps, finish)
    c = rows.sum(axis=1)
    # The sum of these weights times dt F over the last four stages is dt³ u'''/6.
    conditions = np.array([c[:-1] ** 0, c[:-1], c[:-1] ** 2 / 2, rows[:-1] @ c[:-1]])[:, degree:]
    error = np.linalg.solve(conditions, [0, 0, 1 / 6, 1 / 6])
    return {
        "span": _stable_span(steps, w),
        "recurrence": steps.tolist(),
        "finish": finish.tolist(),
        "error": error.tolist(),
        "times": c[:-1].tolist(),
    }


if __name__ == "__main__":
    lines = ",\n".join(json.dumps(design(stages)) for stages in STAGES)
    Path(__file__).with_name("rock4.json").write_text(f"[\n{lines}\n]\n")
