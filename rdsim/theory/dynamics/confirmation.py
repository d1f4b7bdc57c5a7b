"""Check equilibria and their bifurcations against the original equations, before they are reported.

Neither check has a tolerance in units of a rate, so no huge or tiny factor can pass for a zero.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rdsim.theory.analysis.confirmation import confirmed
from rdsim.theory.analysis.conservation import restricted
from rdsim.theory.dynamics.criteria import crosses_axis
from rdsim.theory.dynamics.directions import Directions
from rdsim.theory.dynamics.onsets import AT_ONSET, Onset, Onsets
from rdsim.theory.dynamics.records import Branch, DiagramBuilder
from rdsim.theory.dynamics.vector_field import Array, Mask, VectorField

_REACH = 1e-6  # the relative distance of the neighbours that a state is compared with
_LEAST_SIZE = 1e-2  # the scaled size below which that distance no longer shrinks
_NEGLIGIBLE = (1e-14, 1e-8)  # scaled: the round-off of a simple zero, and of a double one
_TRACE = 1e-30
_SAMPLE = 9  # points of a curve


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


def add_bifurcation(
    builder: DiagramBuilder, onsets: Onsets, kind: str, z: Array, critical: Sequence[Onset] = ()
) -> None:
    """Add a point that is an equilibrium, as unconfirmed unless its roots bear it out.

    Without ``critical`` waves, it is a bifurcation of the kinetics.
    """
    field = builder.field
    if not at_rest(field, z[:, None])[0]:
        builder.note_dropped(kind, z, "the equations do not confirm an equilibrium there")
        return
    if any(onset.k2 == np.inf for onset in critical):
        builder.note(
            f"Near {field.place(z)}, the shortest waves begin to grow: an onset with no finite "
            "wavelength."
        )
        return
    shifts = np.diag(_REACH * np.maximum(np.abs(z), _LEAST_SIZE))
    neighbours = z[:, None] + np.column_stack([0 * z, shifts, -shifts])
    needs_zero = not critical and kind not in ("hopf", "bautin")
    crosses = not needs_zero or _has_zero(field, neighbours)
    if not critical and kind in ("hopf", "bautin", "fold-hopf"):
        critical = [onsets.nearest(z)]
    for onset in critical:
        heights = onsets.follow(onset, neighbours).height
        crosses &= bool((heights <= 0).any() and (heights >= 0).any())
    doubt = None if crosses else "no eigenvalue is seen to cross the imaginary axis there"
    waves = [Directions(onsets, onset, z[:, None]) for onset in critical]
    details: dict[str, Any] = {}
    if len(waves) == 2:
        details = _of_meeting(builder, onsets, kind, z, waves)
    elif kind in ("hopf", "turing", "wave"):
        details = waves[0].details()
        if reason := waves[0].why_not:
            builder.note(f"The criticality of a mode is left out, because {reason}.")
    elif kind == "bautin" and (critical[0].mode != 0 or onsets.modes):
        details = waves[0].of_wave()
    if onsets.in_habitat and critical:
        details["stable"] = not onsets.growth(z[:, None], AT_ONSET).any[0]
    # A wave across a current does not drift.
    is_still = kind == "wave" and "frequency" not in details
    builder.add_point("turing" if is_still else kind, z, doubt, **details)


def _of_meeting(
    builder: DiagramBuilder, onsets: Onsets, kind: str, z: Array, waves: Sequence[Directions]
) -> dict[str, Any]:
    """Return the details of a point at which two waves are critical."""
    details: dict[str, Any] = {
        "domain": onsets.domain,
        "wavenumbers": [float(each.waves.k2[0]) ** 0.5 for each in waves],
        "frequencies": [abs(float(each.waves.root[0].imag)) for each in waves],
        "stable": not onsets.growth(z[:, None], AT_ONSET).any[0],
    }
    if onsets.in_habitat:
        details["mode"] = [each.of_wave()["mode"] for each in waves]
    if kind != "turing-turing" and details["stable"]:
        names = ("pattern", "oscillation") if kind == "turing-hopf" else ("first", "second")
        form = waves[0].normal_form(waves[1], names)
        if isinstance(form, str):
            place = builder.field.place(z)
            builder.note(f"The {kind} point at {place} has no normal form, because {form}.")
        else:
            details["normal_form"] = form
    return details


def add_branch(
    builder: DiagramBuilder, kind: str, points: Array, values: dict[str, np.ndarray], **labels: Any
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
            named, absent = builder.named(points[:, part]), builder.absent(points[:, part])
            builder.branches.append(Branch(kind, *named, kept, absent=absent, **labels))


def _has_zero(field: VectorField, points: Array) -> bool:
    """Return whether a real eigenvalue takes both signs among some points."""
    return crosses_axis(
        [restricted(field.original.jacobian(y), _led(field.laws(y))) for y in points.T]
    )


def _led(laws: Array) -> Array:
    """Give each law a leading weight of 1 again, which scaling the states has changed."""
    return laws / laws[np.arange(len(laws)), (laws != 0).argmax(axis=1), None]
