"""The principal eigenvalue of a linear map, and the factor on new cases that makes it zero."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.persistence import NotCovered

if TYPE_CHECKING:
    import scipy.sparse

Array = NDArray[np.float64]
Map = Callable[[Array], Array]

MOST_CELLS = (1, 2**16, 2**18, 2**15)  # of a matrix, by the number of axes from none to three
_ORDERING = "MMD_AT_PLUS_A"  # that leaves SuperLU the least fill for a stencil
_VECTORS = 24  # of a subspace, after which the search starts again from its best one
_RESTARTS = 12
_APPROACH = 0.1  # of the distance between the shift and the eigenvalue, which a restart leaves
_SOLVED = 1e-8  # the error of an eigenvalue, over the margin
_ROUND_OFF = 1e-15  # of the greatest entry, in an eigenvalue
_STEEPEST = 5.0  # the logarithm of the greatest factor between neighbours in one step of scaling
_ANCHOR = 1e-14  # added to a graph's Laplacian, to fix the constant that it leaves free
_BESIDE = 1e-4  # of the margin: the distance of a shift from an eigenvalue that is known
_MOST_SECANTS = 60
_GREATEST_FACTOR = 1e12  # on the new cases; beyond it R0 is zero


class Unresolved(NotCovered):
    def __str__(self) -> str:
        return "no single shape grows faster than all others"


def davidson(
    apply: Map, start: Array, precondition: Map, tolerance: float
) -> tuple[float, Array, bool]:
    """Return the rightmost eigenvalue, its unit vector, and whether they have converged.

    This is Davidson's method: the subspace grows by the preconditioned residual, which is measured
    against the ``tolerance``. Without a preconditioner it is Arnoldi's.
    """
    most = min(_VECTORS, len(start))
    basis, images = np.empty((2, most, len(start)))
    projection, new = np.empty((most, most)), start
    for n in range(1, most + 1):
        basis[n - 1] = new / np.linalg.norm(new)
        images[n - 1] = apply(basis[n - 1])
        projection[:n, n - 1], projection[n - 1, :n] = (
            basis[:n] @ images[n - 1],
            images[:n] @ basis[n - 1],
        )
        values, weights = np.linalg.eig(projection[:n, :n])
        best = int(values.real.argmax())
        value, mixture = float(values[best].real), weights[:, best].real
        mixture = mixture / np.linalg.norm(mixture)
        vector = mixture @ basis[:n]
        new = precondition(mixture @ images[:n] - value * vector)
        is_solved = bool(np.linalg.norm(new) <= tolerance)
        if is_solved:
            break
        for _ in range(2):  # once is not enough in floating point
            new = new - (basis[:n] @ new) @ basis[:n]
    return value, vector * math.copysign(1, vector.sum()), is_solved


def of_generator(
    matrix: "scipy.sparse.csc_array", remote: Map | None, start: Array, margin: float
) -> tuple[float, Array]:
    """Return the principal eigenpair of a sparse matrix plus a ``remote`` part, such as a kernel.

    The search is preconditioned by (shift − matrix)⁻¹. The first shift lies a ``margin`` beyond the
    greatest sum of a row or of a column, which bounds the eigenvalue of a cooperative system.
    """
    import scipy.sparse.linalg

    def apply(vector: Array) -> Array:
        return np.asarray(matrix @ vector + (remote(vector) if remote else 0))

    bound = min(matrix.sum(axis=0).max(), matrix.sum(axis=1).max())
    shift = bound + margin + (remote(np.ones_like(start)).max() if remote else 0)
    identity = scipy.sparse.eye_array(len(start), format="csc")
    value = min(bound, start @ apply(start) / (start @ start))
    allowed = _SOLVED * margin + _ROUND_OFF * abs(matrix).max()
    for _ in range(_RESTARTS):
        factors = scipy.sparse.linalg.splu(shift * identity - matrix, _ORDERING)
        value, start, is_solved = davidson(
            apply, factors.solve(start), factors.solve, allowed / (shift - value)
        )
        if is_solved:
            return value, start
        shift = value + _APPROACH * abs(shift - value) + allowed
    raise Unresolved


def of_carried(matrix: "scipy.sparse.csc_array", margin: float) -> tuple[float, Array]:
    """Return the principal eigenpair of a matrix with a current in it.

    A current makes the eigenvectors nearly parallel, so that a small residual proves nothing. It is
    taken out first, by the diagonal scaling that gives each row the sum of its column.
    """
    import scipy.sparse.linalg

    identity = scipy.sparse.eye_array(matrix.shape[0], format="csc")
    logs, scaled = np.zeros(matrix.shape[0]), matrix.tocoo(copy=True)
    for _ in range(_RESTARTS):  # of Newton's method
        links = scaled + scaled.T
        laplacian = identity.multiply(links.sum(axis=1) + _ANCHOR * abs(links).max()) - links
        step = scipy.sparse.linalg.spsolve(
            laplacian.tocsc(), scaled.sum(axis=1) - scaled.sum(axis=0), _ORDERING
        )
        tilts = step[scaled.col] - step[scaled.row]
        if not np.abs(tilts).max(initial=0) < _STEEPEST:  # the cells are too wide for the current
            break
        logs, scaled.data = logs + step, scaled.data * np.exp(tilts)
        if np.ptp(step) < 1:
            break
    value, _ = of_generator(scaled.tocsc(), None, np.ones(len(logs)), margin)
    # Scaling back would magnify the vector's errors. Inverse iteration keeps even its tails right.
    factors = scipy.sparse.linalg.splu(
        (value + _BESIDE * margin) * identity - matrix, _ORDERING, diag_pivot_thresh=0
    )
    vector = np.exp(logs - logs.max())
    for _ in range(_VECTORS):
        vector = factors.solve(vector)
        vector /= vector[np.abs(vector).argmax()]
    return value, vector


def of_period_map(
    advance: Callable[[Array], tuple[float, Array]], start: Array, tolerance: float
) -> tuple[float, Array]:
    """Return the logarithm of the principal Floquet multiplier, and its eigenvector.

    ``advance`` gives the image of a vector as the logarithm of its length, and a unit vector.
    """

    def apply(vector: Array) -> Array:
        log_length, image = advance(vector)
        return np.asarray(np.exp(log_length - log_scale) * image)

    for _ in range(_RESTARTS):
        log_scale, start = advance(start / np.linalg.norm(start))
        if log_scale == -math.inf:
            return log_scale, start
        log_scale, start = advance(start)
        value, start, is_solved = davidson(apply, start, np.asarray, tolerance)
        if is_solved and value > 0:
            return log_scale + math.log(value), start
    raise Unresolved


def reproduction_number(
    growth: Callable[[float], float], at_one: float, noise: float, guess: float = math.nan
) -> float:
    """Return the R0 for which the growth rate is zero once the new cases are divided by it.

    ``growth`` takes the factor on the new cases, and is ``at_one`` for the factor 1. It is convex
    and rises, so secants soon converge. A rate within ``noise`` of zero counts as zero.
    """
    known = {1.0: at_one}
    factor = 1 / guess if 0 < guess < math.inf else 0.0 if at_one > 0 else 2.0
    for _ in range(_MOST_SECANTS):
        if factor > _GREATEST_FACTOR:
            return 0.0
        rate = known[factor] = growth(factor)
        if not factor and rate >= -noise:
            return math.inf
        (a, rate_a), (b, rate_b) = sorted(
            [*known.items(), (2.0, math.inf)], key=lambda pair: abs(pair[1])
        )[:2]
        slope = (rate_b - rate_a) / (b - a) if b != a else 0.0
        root = a - rate_a / slope if slope > 0 else math.nan
        low = max((s for s, r in known.items() if r < 0), default=None)
        high = min((s for s, r in known.items() if r >= 0), default=math.inf)
        if abs(rate_a) <= noise and a:
            return 1 / (root if root > 0 else a)
        if low is None:
            factor = root if root > 0 else 0.0
        elif high == math.inf:
            factor = min(root, 1e3 * low) if root > low else 1e3 * low
        else:
            factor = root if low < root < high else (low + high) / 2
            if not low < factor < high:
                return 1 / high
    return math.nan
