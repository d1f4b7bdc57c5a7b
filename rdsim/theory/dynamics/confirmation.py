"""Check equilibria and their bifurcations against the original equations, before they are reported.

Neither check has a tolerance in units of a rate, so no huge or tiny factor can pass for a zero.
"""

from typing import Any

import numpy as np

from rdsim.theory.analysis.confirmation import confirmed
from rdsim.theory.analysis.conservation import restricted
from rdsim.theory.dynamics.criteria import crosses_axis, hopf_mode
from rdsim.theory.dynamics.onsets import Onsets
from rdsim.theory.dynamics.records import Branch, DiagramBuilder
from rdsim.theory.dynamics.vector_field import Array, Mask, VectorField

_REACH = 1e-6  # the relative distance of the neighbours that a state is compared with
_LEAST_SIZE = 1e-2  # the scaled size below which that distance no longer shrinks
_NEGLIGIBLE = (1e-14, 1e-8)  # scaled: the round-off of a simple zero, and of a double one
_TRACE = 1e-30
_SAMPLE = 9  # points of a curve

# What has to cross the imaginary axis: a real eigenvalue or a pair, of uniform states or of waves.
_CROSSINGS = {
    "hopf": ("pair",),
    "bautin": ("pair",),
    "fold-hopf": ("real", "pair"),
    "turing": ("turing",),
    "turing-hopf": ("pair", "turing"),
    "wave": ("wave",),
}


def at_rest(field: VectorField, points: Array) -> Mask:
    """Return whether each column of scaled states and parameters is an equilibrium."""
    true = np.zeros(points.shape[1], dtype=bool)
    # The test is relative, which no round-off about a true zero can pass.
    for negligible in _NEGLIGIBLE:
        values = field.unscaled(points[:, ~true])
        values[np.abs(values) < negligible * field.scale[:, None]] = 0.0
        # Where a rate such as u v/(u + v) has no value, its limit counts.
        undefined = np.isnan(field.kinetics.rate(values)).any(axis=0)
        values[: field.n][(values[: field.n] == 0) & undefined] = _TRACE
        free = dict(zip(field.kinetics.free, values[field.n :], strict=True))
        true[~true] = confirmed(field.kinetics.scenario, values[: field.n], free)
    return true


def along_curve(field: VectorField, points: Array) -> Mask:
    """Return whether each point of a curve is an equilibrium. Long arithmetic is dear, so it is
    spent on every point only if one of a sample fails.
    """
    sample = np.unique(np.linspace(0, points.shape[1] - 1, _SAMPLE).astype(int))
    true = np.ones(points.shape[1], dtype=bool)
    return true if at_rest(field, points[:, sample]).all() else at_rest(field, points)


def add_bifurcation(builder: DiagramBuilder, onsets: Onsets, kind: str, z: Array) -> None:
    """Add a point that is an equilibrium, as unconfirmed unless its eigenvalues bear it out."""
    field = builder.field
    if not at_rest(field, z[:, None])[0]:
        builder.note_dropped(kind, z, "the equations do not confirm an equilibrium there")
        return
    crosses = all(_crosses(field, onsets, what, z) for what in _CROSSINGS.get(kind, ("real",)))
    doubt = None if crosses else "no eigenvalue is seen to cross the imaginary axis there"
    details = _details(field, onsets, kind, z)
    if details.get("k2") == np.inf:
        builder.note(
            f"Near {field.place(z)}, the shortest waves begin to grow: an onset with no length."
        )
    else:
        builder.add_point(onsets.kind_of(kind, z), z, doubt, **details)


def add_branch(
    builder: DiagramBuilder, kind: str, points: Array, values: dict[str, np.ndarray]
) -> None:
    """Add each stretch of a curve whose points are equilibria."""
    true = along_curve(builder.field, points)
    # A curve's end may be the limit of equilibria where the rates have no value.
    if not true[1:-1].all() or not true.any():
        builder.note(
            f"The equations do not confirm {(~true).sum()} points of the {kind} curve, from "
            f"{builder.field.place(points[:, true.argmin()])} on. They are left out."
        )
    for part in np.split(np.arange(len(true)), np.flatnonzero(np.diff(true)) + 1):
        if true[part[0]]:
            kept = {name: column[part] for name, column in values.items()}
            builder.branches.append(Branch(kind, *builder.named(points[:, part]), kept))


def _crosses(field: VectorField, onsets: Onsets, what: str, z: Array) -> bool:
    """Whether the real part of an eigenvalue takes both signs among the close neighbours of z."""
    shifts = np.diag(_REACH * np.maximum(np.abs(z), _LEAST_SIZE))
    neighbours = [z, *(z + shifts), *(z - shifts)]
    if what in ("turing", "wave"):
        return onsets.wave_crosses(what, z, neighbours)
    if what == "pair" and (crosses := onsets.hopf_crosses(z, neighbours)) is not None:
        return crosses
    matrices = [restricted(field.original.jacobian(y), _led(field.laws(y))) for y in neighbours]
    return crosses_axis(matrices, what == "pair")


def _led(laws: Array) -> Array:
    """Give each law a leading weight of 1 again, which scaling the states has changed."""
    return laws / laws[np.arange(len(laws)), (laws != 0).argmax(axis=1), None]


def _details(field: VectorField, onsets: Onsets, kind: str, z: Array) -> dict[str, Any]:
    if kind in ("turing", "wave"):
        return onsets.details(kind, z)
    if kind != "hopf":
        return {}
    if details := onsets.hopf_details(z):
        return details
    critical = hopf_mode(field, z)
    # For an eigenvector of unit length in the model's own units.
    length = float(np.linalg.norm(critical.mode * field.scale[: field.n]))
    return {
        "criticality": critical.criticality,
        "period": 2 * np.pi / critical.frequency,
        "lyapunov": critical.lyapunov / length**2,
    }
