"""What one parameter does to a continuum of equilibria, such as an epidemic's disease-free states.

Along a continuum some eigenvalues are always zero, and no branch can be followed. What can be said
is where the point of it that a run starts beside begins to repel: the epidemic threshold.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from rdsim.theory.analysis.stability import spectrum
from rdsim.theory.analysis.states import States
from rdsim.theory.dynamics.confirmation import along_curve
from rdsim.theory.dynamics.level_set import fitted
from rdsim.theory.dynamics.records import Branch, DiagramBuilder
from rdsim.theory.dynamics.seeds import Sample
from rdsim.theory.dynamics.vector_field import Array

_SHARES = np.union1d(np.linspace(0, 1, 101), np.geomspace(1e-6, 1e-2, 17))  # of the range
_LOCATED = 1e-14


def add_continuum(builder: DiagramBuilder, samples: Sequence[Sample]) -> None:
    """Add that point as a branch, and a note with its thresholds or with why there are none."""
    first = samples[0]
    totals_unknown = len(first.conservation.matrix) and not builder.field.conserved
    if not all(sample.found.continua for sample in samples):
        return
    if not totals_unknown and not any(sample.found.states for sample in samples):
        builder.note(
            "No isolated state, such as an endemic one, branches off the continuum: "
            "every equilibrium that was found lies on it."
        )
    field = builder.field.original
    points = [] if totals_unknown else [_point_of(sample) for sample in samples]
    if totals_unknown or any(point is None for point in points):
        if not totals_unknown:
            builder.note(
                "Whether the continuum attracts depends on the point of it. For the threshold at "
                "one point, give every species an initial value near it."
            )
        return
    formulas = fitted(field.kinetics, np.array([s.setting for s in samples]), np.array(points))
    if formulas is None:
        builder.note("The point of the continuum that the run starts near cannot be followed.")
        return
    state = field.kinetics.numeric(formulas)
    if field.kinetics.scenario.kind.has_delay:
        builder.note(
            "The continuum is judged with its delayed terms taken at the present time. That moves "
            "no threshold of steady growth, but misses any at which oscillations begin."
        )

    def place(share: float) -> Array:
        z = np.append(np.zeros(field.n), share)
        return np.append(field.scaled(state(field.unscaled(z))), share)

    jacobians = [field.jacobian(place(sample.share[0])) for sample in samples]
    if not np.isfinite(jacobians).all():
        return
    neutral = min(int((spectrum(jacobian) == 0).sum()) for jacobian in jacobians)

    def growth(share: float) -> float:
        """Return the largest real part, but for the eigenvalues that are always zero."""
        jacobian = field.jacobian(place(share))
        if neutral == field.n or not np.isfinite(jacobian).all():
            return np.nan
        values = np.linalg.eigvals(jacobian)
        return float(values[np.argsort(np.abs(values))[neutral:]].real.max())

    shares = _SHARES[along_curve(field, np.transpose([place(share) for share in _SHARES]))]
    signed = [(share, rate) for share in shares if abs(rate := growth(share)) > 0]
    for (low, before), (high, after) in pairwise(signed):
        if before * after < 0:
            threshold = brentq(growth, low, high, xtol=_LOCATED)
            shares = np.union1d(shares, [threshold])
            builder.note(
                "The run starts near a point of the continuum, whose threshold is at "
                f"{field.place(place(threshold))}. {'Above' if after > 0 else 'Below'} it a small "
                "disturbance grows, as in an outbreak."
            )
    if signed and len(shares) > 1:
        repels = [growth((low + high) / 2) > 0 for low, high in pairwise(shares)]
        named = builder.named(np.transpose([place(share) for share in shares]))
        builder.branches.append(
            Branch("continuum", *named, {"repels": np.array([*repels, repels[-1]])})
        )


def _point_of(sample: Sample) -> Array | None:
    """Return the point of a continuum that `analyze` lists, after the isolated equilibria."""
    states = States(sample.scenario)
    extra = states.equilibria[len(states.found.states) :]
    return np.array(list(extra[0].state.values())) if extra else None
