"""The Fourier transform of a function of the distance alone, in 1, 2 or 3 dimensions.

It is ∫ φ(r) S(kr) dV, where S, the mean of a plane wave over a sphere, is cos x, J₀(x) or
sin(x)/x. On a panel that spans many waves S is written as Re A(x) exp(ix), and the smooth φ A is
integrated exactly against the exponential (Filon's method). So the cost and the error do not grow
with k, nor with the length of a tail.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from rdsim.model.radial_panels import NODES, TO_LEGENDRE, WEIGHTS, Array, Panels, between

_GAUSS_PHASE = 8.0  # k times a panel's half width, up to which Gauss's rule follows the waves
_SERIES_PHASE = 2.0  # the kr up to which S is its Taylor series to round-off
_SERIES_TERMS = 13  # of that series
_BLOCK = 20000  # pairs of a panel and a wavenumber at a time
_FEW = 2 * len(NODES)  # wavenumbers, which are not worth a polynomial
_SMOOTH = 1e-13  # the last coefficients of a polynomial that stands for a transform


def radial_transform(panels: Panels, shares: Array, k: Array, dimension: int) -> Array:
    """Transform a kernel. ``shares`` is each node's part of ∫ φ dV, indexed [panel, node]."""
    flat = k.ravel()
    scale = flat.max(initial=0) or 1.0
    inner = panels.high * scale <= _SERIES_PHASE
    n = np.arange(_SERIES_TERMS)
    moments = np.einsum("ij,ijn", shares[inner], (scale * panels.nodes[inner, :, None]) ** (2 * n))
    factors = np.cumprod([1.0, *(-1 / (2 * n[1:] * (2 * n[1:] + dimension - 2)))])
    result = np.polyval((moments * factors)[::-1], (flat / scale) ** 2)
    panels, shares = panels.where(~inner), shares[~inner]
    step = max(1, _BLOCK // max(1, len(shares)))
    for start in range(0, len(flat), step):
        part = slice(start, start + step)
        result[part] += _integrals(panels, shares, flat[part], dimension)
    return np.reshape(result, k.shape)


def tabulated(transform: Callable[[Array], Array], k: Array) -> Array:
    """Evaluate a transform at a grid's wavenumbers, from polynomials where they lie densely."""
    distinct, places = np.unique(k, return_inverse=True)
    values, is_known = np.zeros(len(distinct)), np.zeros(len(distinct), bool)
    pending = between(distinct[-1] * 2.0 ** np.arange(-40, 1))
    while len(pending.low):
        first, end = (np.searchsorted(distinct, edge, side="right") for edge in pending)
        pending, first, end = pending.where(dense := end - first > _FEW), first[dense], end[dense]
        series = np.einsum("ij,jn", transform(pending.nodes), TO_LEGENDRE)
        fits = np.abs(series[:, -3:]).sum(axis=1) < _SMOOTH
        for i in np.flatnonzero(fits):
            part = slice(first[i], end[i])
            x = (distinct[part] - pending.low[i]) / pending.half_width[i] - 1
            values[part], is_known[part] = legendre.legval(x, series[i]), True
        pending = pending.where(~fits).split(2)
    values[~is_known] = transform(distinct[~is_known])
    return values[places].reshape(k.shape)


def _integrals(panels: Panels, shares: Array, k: Array, dimension: int) -> Array:
    from scipy import special

    phase, r = k[:, None] * panels.half_width, panels.nodes
    found = np.empty(phase.shape)
    wave, panel = slow = np.nonzero(phase <= _GAUSS_PHASE)
    x = k[wave, None] * r[panel]
    mean = np.cos(x) if dimension == 1 else special.j0(x) if dimension == 2 else np.sinc(x / np.pi)
    found[slow] = np.einsum("ij,ij->i", shares[panel], mean)

    wave, panel = fast = np.nonzero(phase > _GAUSS_PHASE)
    x = k[wave, None] * r[panel]
    amplitude = 1.0 if dimension == 1 else _hankel_amplitude(x) if dimension == 2 else -1j / x
    series = (shares[panel] / WEIGHTS * amplitude) @ TO_LEGENDRE
    centre = np.exp(1j * k[wave] * (panels.low + panels.half_width)[panel])
    found[fast] = (centre * np.einsum("ij,ji->i", series, _legendre_waves(phase[fast]))).real
    return np.asarray(found.sum(axis=1))


def _hankel_amplitude(x: Array) -> Any:
    """Return H₀(x) exp(-ix). Far out the two phases would not cancel, so a series takes over."""
    from scipy.special import j0, y0

    far = (1 - (0.125j + 0.0703125 / x) / x) * (1 - 1j) / np.sqrt(np.pi * x)
    return np.where(x > 1e4, far, (j0(x) + 1j * y0(x)) * np.exp(-1j * x))


def _legendre_waves(phase: Array) -> Any:
    """Return ∫ P_n(x) exp(i phase x) dx over (-1, 1) = 2 iⁿ j_n(phase), indexed [n, phase]."""
    bessel = [np.sin(phase) / phase, (np.sin(phase) / phase - np.cos(phase)) / phase]
    for n in range(1, len(NODES) - 1):  # unstable only for orders whose coefficients are round-off
        bessel.append((2 * n + 1) / phase * bessel[n] - bessel[n - 1])
    return 2 * 1j ** np.arange(len(NODES))[:, None] * np.array(bessel)
