"""The type of an equilibrium, from its Jacobian."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Round-off splits a double eigenvalue by about the square root of the machine epsilon.
SPLIT = 1e-7
_NEGLIGIBLE = 1e-13  # a real part over its eigenvalue's size, or one over a condition number


def classify(jacobian: ArrayLike | None) -> str:
    """Name the type: a stable or unstable node or focus, saddle, center, non-hyperbolic or non-
    smooth.

    A center is one of the linearisation: the nonlinear terms may still attract or repel.
    """
    if jacobian is None or not np.isfinite(np.asarray(jacobian, dtype=float)).all():
        return "non-smooth"
    return _type_of(spectrum(jacobian))


def classify_delayed(roots: NDArray[np.complex128], jacobian: ArrayLike) -> str:
    """Name the type by the leading root, since a delay gives endless others. A saddle stays a
    saddle.
    """
    if (roots.real == 0).any():
        return "non-hyperbolic"
    if classify(jacobian) == "saddle" and roots[0].real > 0 and not roots[0].imag:
        return "saddle"
    return _type_of(roots[:1])


def _type_of(values: NDArray[np.complex128]) -> str:
    if (values.real == 0).any():
        return "center" if (values.real == 0).all() and values.imag.all() else "non-hyperbolic"
    if values[0].real > 0 > values[-1].real:
        return "saddle"
    stability = "stable" if values[0].real < 0 else "unstable"
    return f"{stability} {'focus' if values.imag.any() else 'node'}"


def spectrum(jacobian: ArrayLike) -> NDArray[np.complex128]:
    """Return the eigenvalues, leading one first, with parts that are only round-off set to zero."""
    matrix = np.atleast_2d(np.asarray(jacobian, dtype=float))
    values = np.linalg.eigvals(matrix).astype(complex)
    sizes = np.abs(values)
    if _is_singular(matrix):
        scale = np.abs(np.linalg.eigvals(np.abs(matrix))).max()
        values[sizes <= max(2 * sizes.min(), _NEGLIGIBLE * scale)] = 0
    values.imag[np.abs(values.imag) < SPLIT * sizes] = 0
    values.real[np.abs(values.real) < _NEGLIGIBLE * sizes] = 0
    return leading_first(values)


def eigenvalues(matrices: NDArray[np.number]) -> NDArray[np.complex128]:
    """Return those of many matrices. For one or two species a formula is far quicker."""
    if matrices.shape[-1] != 2:
        is_scalar = matrices.shape[-1] == 1
        return (matrices[..., 0] if is_scalar else np.linalg.eigvals(matrices)).astype(complex)
    a, b, c, d = (matrices[..., i, j] for i in (0, 1) for j in (0, 1))
    gap = (a - d) / 2
    root = np.sqrt(gap * gap + b * c + 0j)
    larger = gap + np.where((root * gap.conj()).real < 0, -root, root)  # which cancels nothing
    shift = b * c / np.where(larger == 0, 1.0, larger)
    is_pair = np.isrealobj(matrices) & (root.imag != 0)
    return np.stack([a + shift, np.where(is_pair, (a + shift).conj(), d - shift)], axis=-1)


def determinants(matrices: NDArray[np.number]) -> NDArray[np.number]:
    """Return those of many matrices, likewise."""
    if matrices.shape[-1] != 2:
        return matrices[..., 0, 0] if matrices.shape[-1] == 1 else np.linalg.det(matrices)
    return np.asarray(
        matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    )


def leading_first(values: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Sort along the last axis by falling real part, then falling imaginary part."""
    return np.sort(values, axis=-1)[..., ::-1]


def _is_singular(matrix: NDArray[np.float64]) -> bool:
    """Judge singularity by the entrywise condition number, which neither units nor stiffness
    change.
    """
    try:
        with np.errstate(all="ignore"):
            sensitivity = np.abs(np.linalg.inv(matrix)) @ np.abs(matrix)
        return bool(np.abs(np.linalg.eigvals(sensitivity)).max() * _NEGLIGIBLE > 1)
    except np.linalg.LinAlgError:
        return True
