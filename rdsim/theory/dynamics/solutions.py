"""An orbit as it is reported: up to a given time, or with the reason why it ends before."""

import numpy as np

from rdsim.theory.dynamics.basins import Basins
from rdsim.theory.dynamics.drawing import Orbit
from rdsim.theory.dynamics.orbits import ARC_LENGTH, ARC_STEPS, Arc
from rdsim.theory.dynamics.vector_field import Array

_MAX_ARCS = 2000
_AT_REST = 1e-12  # the extent of an orbit's last arc, in typical sizes
_RARE = 0.05  # a scaled density


def orbit_until(basins: Basins, start: Array, until: float, notes: list[str]) -> Orbit:
    """Follow an orbit from a scaled start. If it ends sooner, the reason is added to ``notes``."""
    field = basins.flow.field
    time_weight = max(basins.time_weight, ARC_LENGTH / until)
    flow = basins.flow.unbounded()

    def at_rest(arc: Arc) -> bool:
        return (
            np.ptp(arc.states[:, -ARC_STEPS:], axis=1).max() < _AT_REST
            and basins.limit_set_reached(arc) >= 0
        )

    arc = flow.follow(start, time_weight, _MAX_ARCS, lambda a: a.times[-1] >= until or at_rest(a))
    arc = arc.until(until)
    if arc.times[-1] < until and arc.is_whole and at_rest(arc):
        arc.times[-1] = until
    if arc.times[-1] < until:
        end = arc.states[:, -1]
        if basins.flow.has_escaped(arc):
            reason = "it grows without bound"
        elif len(arc.times) > (ARC_STEPS - 1) * _MAX_ARCS:
            reason = "it has too many points. Choose an earlier end"
        elif ((end < _RARE) & (field.rate(end) < 0) & field.nonnegative & ~field.stays_zero).any():
            reason = "a population is about to turn negative"
        else:
            reason = "just ahead, the rates jump, have no value or are too stiff to follow"
        notes.append(
            f"The orbit from {field.place(start)} stops at t = {arc.times[-1]:.6g}: {reason}."
        )
    return Orbit(arc.times, field.unscaled(arc.states))
