"""The eigenvalues with the greatest real parts, by block Arnoldi on (J − σ)⁻¹.

With a real σ > 0 that map takes the imaginary axis to a circle, and the stiff modes to its point
at zero. Whatever is near the axis or beyond it then lies at the outside of the spectrum, where
Arnoldi's method converges first, be it real or oscillating. One factorisation serves for all.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from rdsim.studies.steady.matrices import Matrix, Solve, Values

Complex = NDArray[np.complex128]

_GUARD = 4  # stable eigenvalues that must have converged too
_SHIFT = 1 / 8  # of the rate of the kinetics
_SIGN = 0.1  # the bound on an eigenvalue's error, over its real part; true errors are far smaller
_LEADING = 0.01  # the same for the leading eigenvalue
_COUNTED = 3e-4  # the same for an unstable one, which else might stand for several close together
_VAGUE = 0.3  # a Ritz value with such a relative residual says nothing
_LEAST_DEGREE = 12  # of the Krylov space, in blocks
_MOST_VECTORS = 320  # of the Krylov space
_WIDEST_BLOCK = 12  # which bounds the multiplicity that can be seen
_FEWEST_VECTORS = 16
_DENSE = 40  # unknowns, up to which a dense solver is quicker
_MOST_DENSE = 700  # unknowns, up to which it takes over if Arnoldi's method fails
_NEUTRAL = 1e-10  # of the rate of the kinetics
_SAMPLED_CELLS = 24
_KRYLOV = 5  # vectors that tell one mode from its neighbours


@dataclass(frozen=True, eq=False)
class Spectrum:
    """``values`` descend by their real parts, and hold one of each conjugate pair.

    ``vectors`` has a unit row for each. Unless it ``is_complete``, more may be unstable. Real
    parts up to ``noise`` count as zero. The last three say what the next one is likely to need.
    """

    values: Complex
    vectors: Complex
    is_complete: bool
    noise: float
    rate: float
    block: int
    dimension: int

    @property
    def growing(self) -> NDArray[np.bool_]:
        return self.values.real > self.noise

    @property
    def multiples(self) -> NDArray[np.int64]:
        """How many eigenvalues each of the ``values`` stands for."""
        return 1 + (self.values.imag > 0)

    @property
    def unstable(self) -> int:
        return int(self.multiples[self.growing].sum())


def kinetic_rate(matrix: Matrix, count: int) -> float:
    """Return how fast a disturbance grows or oscillates in a cell, if it is the same in
    all cells.
    """
    pattern = matrix.pattern
    sums = np.bincount(
        pattern.rows * count + pattern.columns % count, matrix.values.real, pattern.size * count
    )
    blocks = sums.reshape(-1, count, count)
    local = np.linalg.eigvals(blocks[:: 1 + len(blocks) // _SAMPLED_CELLS])
    lively = np.abs(local[local.real > -3 * np.abs(local.imag)])
    rate = np.quantile(lively, 0.9) if lively.size else np.median(np.abs(local).min(axis=1))
    return max(float(rate), 1e4 * matrix.round_off)


def leading(
    matrix: Matrix,
    neutral: Values,
    rate: float,
    most: int,
    before: Spectrum | None = None,
    block: int = 2,
    guard: int = _GUARD,
) -> Spectrum:
    """Find up to ``most`` unstable eigenvalues, and the first stable ones, normal to ``neutral``.

    A block of b vectors finds an eigenvalue up to b times. If b > 1 it is widened when one is found
    so often.
    """
    size, noise = matrix.pattern.size, _NEUTRAL * rate + matrix.round_off
    if size <= _DENSE:
        return _dense(matrix, neutral, noise, rate, guard)
    # Where diffusion sets the pace, the eigenvalues themselves have the scale.
    rate = max(rate, _spread(before, guard)) if before else rate
    block, dimension = (before.block, int(0.9 * before.dimension)) if before else (block, 0)
    while True:
        arnoldi = _Arnoldi(matrix, neutral, _SHIFT * rate, block)
        dimension = max(dimension, _LEAST_DEGREE * block, _FEWEST_VECTORS)
        while True:
            arnoldi.extend(dimension)
            values, errors, weights = arnoldi.ritz()
            growing = int((values.real > noise).sum())
            needed = slice(growing + guard)
            shares = np.where(np.arange(len(values)) < growing, _COUNTED, _SIGN)
            shares[:1] = np.minimum(shares[:1], _LEADING)
            limits = shares * np.abs(values.real) + noise
            is_sound = errors <= limits
            is_complete = len(values) >= needed.stop and bool(is_sound[needed].all())
            if is_complete or growing > most or arnoldi.dimension >= arnoldi.capacity:
                break
            dimension = int(1.25 * arnoldi.dimension)
        if not is_complete and growing <= most and size <= _MOST_DENSE:
            return _dense(matrix, neutral, noise, rate, guard)
        kept = slice(min(growing + 3 * guard, 2 * most))
        found = Spectrum(
            values[kept],
            arnoldi.vectors(weights[:, kept]),
            is_complete,
            noise,
            rate,
            block,
            arnoldi.dimension,
        )
        if not is_complete:
            return found
        if _spread(found, guard) > 100 * rate:
            rate, dimension = _spread(found, guard), 0
        elif (
            1 < block < _WIDEST_BLOCK and _copies(values[needed], errors[needed], growing) >= block
        ):
            block, dimension = block + 1 + block // 3, 0
        else:
            return found


def _spread(spectrum: Spectrum, guard: int) -> float:
    """Return the spread of the real parts of the first stable eigenvalues."""
    return float(np.abs(spectrum.values[~spectrum.growing][: min(guard, 2)].real).max(initial=0))


def _copies(values: Complex, errors: Values, growing: int) -> int:
    """Return how often any of the unstable eigenvalues, or the first stable one, is there."""
    gaps = np.abs(values[: growing + 1, None] - values)
    sizes = np.abs(values[: growing + 1, None])
    return int((gaps <= np.clip(errors, 1e-8 * sizes, 1e-4 * sizes)).sum(axis=1).max())


def _descending(values: Complex, is_real: bool) -> NDArray[np.int64]:
    chosen = np.flatnonzero(values.imag >= 0) if is_real else np.arange(len(values))
    return chosen[np.argsort(-values[chosen].real, kind="stable")]


def _split_doubles(values: Complex, vectors: Complex, errors: Any) -> tuple[Complex, Complex]:
    """Turn back into two real eigenvalues a conjugate pair that errors have made of them. This
    turns it back.
    """
    is_real = (values.imag != 0) & (np.abs(values.imag) <= errors)
    parts = np.where(values.imag > 0, vectors.real, vectors.imag)
    return np.where(is_real, values.real, values), np.where(is_real, parts, vectors)


def _dense(matrix: Matrix, neutral: Values, noise: float, rate: float, guard: int) -> Spectrum:
    if len(neutral):
        basis = scipy.linalg.null_space(neutral)
        values, vectors = scipy.linalg.eig(basis.T @ (matrix.sparse @ basis))
        vectors = basis @ vectors
    else:
        values, vectors = scipy.linalg.eig(matrix.sparse.toarray())
    is_real = np.isrealobj(matrix.values)
    if is_real:
        values, vectors = _split_doubles(values, vectors, 10 * noise)
    order = _descending(values, is_real)
    order = order[: int((values[order].real > noise).sum()) + 3 * guard]
    return Spectrum(values[order], _unit(vectors[:, order].T), True, noise, rate, 2, 0)


def _unit(rows: Values) -> Complex:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True), complex)


def normal_to(neutral: Values, solve: Solve) -> Solve:
    """Return the inverse of the same matrix, restricted to what is normal to these orthonormal
    rows.
    """
    if not len(neutral):
        return solve
    through = solve(neutral.T)
    weights = np.linalg.solve(neutral @ through, neutral)

    def restricted(columns: Values) -> Values:
        solved = solve(columns)
        solved = solved - through @ (weights @ solved)
        return solved - neutral.T @ (neutral @ solved)  # what cancellation has left

    return restricted


class _Arnoldi:
    def __init__(self, matrix: Matrix, neutral: Values, shift: float, block: int) -> None:
        size, dtype = matrix.pattern.size, matrix.values.dtype
        self._shift, self._block, self.dimension = shift, block, 0
        self.capacity = min(_MOST_VECTORS, (size - len(neutral)) // 2) // block * block
        self._solve = normal_to(neutral, matrix.factorised(shift))
        self._basis = np.empty((self.capacity + block, size), dtype)
        self._projection = np.zeros((self.capacity + block, self.capacity), dtype)
        start = np.random.default_rng(0).standard_normal((block, size)).T
        start = start - neutral.T @ (neutral @ start)
        self._basis[:block] = np.linalg.qr(self._solve(start.astype(dtype)))[0].T

    def extend(self, dimension: int) -> None:
        basis, block = self._basis, self._block
        while self.dimension < min(dimension, self.capacity):
            first, known = self.dimension, self.dimension + block
            columns = self._projection[:, first:known]
            new = self._solve(basis[first:known].T).T
            for _ in range(2):  # once is not enough in floating point
                parts = (new.conj() @ basis[:known].T).conj()
                new -= parts @ basis[:known]
                columns[:known] += parts.T
            for i, vector in enumerate(new):
                for _ in range(2 * bool(i)):
                    parts = basis[known : known + i].conj() @ vector
                    vector -= parts @ basis[known : known + i]
                    columns[known : known + i, i] += parts
                columns[known + i, i] = length = np.vdot(vector, vector).real ** 0.5
                basis[known + i] = vector / (length or 1.0)
            self.dimension = known

    def ritz(self) -> tuple[Complex, Values, Complex]:
        """Return the eigenvalues of J in descending order, bounds on their errors, and their
        coordinates.
        """
        m, is_real = self.dimension, np.isrealobj(self._basis)
        inverses, weights = np.linalg.eig(self._projection[:m, :m])
        residuals = np.linalg.norm(self._projection[m : m + self._block, :m] @ weights, axis=0)
        telling = residuals < _VAGUE * np.abs(inverses)
        inverses, weights = inverses[telling].astype(complex), weights[:, telling]
        values, errors = self._shift + 1 / inverses, residuals[telling] / np.abs(inverses) ** 2
        if is_real:
            values, weights = _split_doubles(values, weights, errors + 1e-9 * self._shift)
        order = _descending(values, is_real)
        return values[order], errors[order], weights[:, order]

    def vectors(self, weights: Complex) -> Complex:
        basis = self._basis[: self.dimension]
        return _unit(weights.real.T @ basis + 1j * (weights.imag.T @ basis))


def same_mode(solve: Solve, vector: Values) -> tuple[complex, Values]:
    """Return the eigenpair of ``solve`` that has most part in a vector.

    Inverse iteration would slip to a neighbour that lies nearer to the shift; Arnoldi's does not.
    """
    basis = np.zeros((_KRYLOV + 1, len(vector)), vector.dtype)
    projection = np.zeros((_KRYLOV + 1, _KRYLOV), vector.dtype)
    basis[0] = vector / np.linalg.norm(vector)
    for i in range(_KRYLOV):
        new = solve(basis[i])
        for _ in range(2):
            parts = basis[: i + 1].conj() @ new
            new = new - parts @ basis[: i + 1]
            projection[: i + 1, i] += parts
        projection[i + 1, i] = length = np.linalg.norm(new)
        if length < 1e-9 * np.abs(projection).max():
            break
        basis[i + 1] = new / length
    if not np.isfinite(projection).all():
        return complex(np.nan), vector
    values, weights = np.linalg.eig(projection[: i + 1, : i + 1])
    best = int(np.abs(weights[0]).argmax())
    mode = weights[:, best] @ basis[: i + 1]
    mode = mode if np.iscomplexobj(vector) else mode.real
    return complex(values[best]), mode / np.linalg.norm(mode)
