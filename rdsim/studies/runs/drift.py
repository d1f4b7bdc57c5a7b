"""The speed at which a current makes a pattern's crests move, beside the linear theory's."""

import dataclasses
import math

import numpy as np

from rdsim.measurement.spectrum import modes
from rdsim.studies.runs.case import CLEAR_FACTOR, Case
from rdsim.studies.runs.disturbance import SMALL
from rdsim.studies.runs.outcome import Verdict

_TOLERANCE = 0.1  # of the predicted frequency, and of the growth rate where that is larger
_SLIGHT = SMALL / 2
_AXES = "xyz"


def with_drift(case: Case, verdict: Verdict) -> Verdict:
    """A pattern that grew as predicted must also have moved as predicted, while it was slight."""
    waves, frames, disturbance = case.state.waves, case.findings.frames, case.disturbance
    if waves is None or waves.is_real or not verdict.agrees:
        return verdict
    faintest, grown = math.inf, None
    for index in range(1, len(frames.times)):
        if disturbance.greatest(index) >= _SLIGHT:
            break
        faintest = min(faintest, disturbance.unevenness(index))
        if disturbance.unevenness(index - 1) > CLEAR_FACTOR * faintest and index > 1:
            grown = index
    if grown is None:
        note = " No two frames show it both grown and slight, so its drift was not tested."
        return dataclasses.replace(verdict, text=verdict.text + note)
    (before, grid), (after, _) = (
        case.findings.sample(index, case.patterned or 0) for index in (grown - 1, grown)
    )
    first, second = (modes(field - field.mean(), grid.periodic) for field in (before, after))
    place = np.unravel_index(np.abs(second).argmax(), second.shape)
    vector = np.array(
        [
            2 * np.pi * np.fft.fftfreq(n, h)[j] if wraps else np.pi * j / (n * h)
            for j, n, h, wraps in zip(
                place[::-1], grid.cells, grid.spacing, grid.periodic, strict=True
            )
        ]
    )
    root, interval = complex(waves.leading(vector)), frames.times[grown] - frames.times[grown - 1]
    if not root.imag:
        return verdict
    # Whole turns between two frames cannot be seen, so they are taken from the prediction.
    excess = float(np.angle(second[place] / first[place] * np.exp(-1j * root.imag * interval)))
    length, axis = float(np.linalg.norm(vector)), int(np.abs(vector * grid.periodic).argmax())
    predicted, measured = (-turn / length for turn in (root.imag, root.imag + excess / interval))
    way = f"{'+' if predicted * vector[axis] > 0 else '−'}{_AXES[axis]}"
    drift = (
        f"While it was slight, its strongest wave drifted towards {way} at "
        f"{measured * math.copysign(1, predicted):.4g}; theory gives {abs(predicted):.4g}."
    )
    if abs(excess) / interval <= _TOLERANCE * max(abs(root.imag), abs(root.real)):
        return dataclasses.replace(verdict, text=f"{verdict.text} {drift}")
    text = f"Theory and simulation disagree. A pattern grew in the unstable band. {drift}"
    return Verdict("wrong-drift", False, f"{text} Try a finer grid.")
