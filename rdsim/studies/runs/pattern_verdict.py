"""The verdict on a run that ends uneven, where the equilibrium is unstable."""

import numpy as np

from rdsim.studies.runs.case import CLEAR_FACTOR, YOUNG, Case
from rdsim.studies.runs.disturbance import SMALL
from rdsim.studies.runs.outcome import Verdict

_FIRST_GROWTH = 0.5  # e-folding times, before which any growth is a transient
_BEYOND_TRANSIENT = 10.0  # a gain that damped waves do not make on their way down


def judge_pattern(case: Case) -> Verdict:
    disturbance, state, species = case.disturbance, case.state, case.patterned or 0
    seed = disturbance.in_band(0)

    def has_grown(index: int) -> bool:
        return disturbance.in_band(index) > CLEAR_FACTOR * seed

    def peaks_in_band(index: int) -> bool:
        return any(_is_in_band(case, k2) for k2 in disturbance.wavenumbers(index, species))

    too_early = case.untested("too-early", ", but the run is too short for a pattern to grow.")
    e_foldings = max(case.growth, case.state.eigenvalues[0].real) * case.findings.frames.elapsed[-1]
    is_young = e_foldings < YOUNG
    if e_foldings < _FIRST_GROWTH or (is_young and not has_grown(-1)):
        return too_early
    if state.band is None:
        return case.untested(
            "no-band",
            f" even without diffusion ({state.instability}), so theory names no wavelength.",
        )
    is_in_band = peaks_in_band(-1)
    if not (case.starts_beside or disturbance.comes_near):
        where = "inside" if is_in_band else "outside"
        return case.untested(
            "finite-amplitude",
            f", but the run was never near it. The pattern's peak is {where} the band.",
        )
    # From a rough start the waves may fade first, and grow only from there.
    faintest = min(map(disturbance.unevenness, disturbance.earlier_frames), default=np.inf)
    if is_in_band and (has_grown(-1) or disturbance.unevenness(-1) > CLEAR_FACTOR * faintest):
        text = "Theory and simulation agree: a pattern grew, with its peak in the unstable band."
        return Verdict("in-band", True, text)
    if not is_in_band and _grew_outside_the_band(case):
        text = (
            "Theory and simulation disagree: waves outside the unstable band grew while the "
            "disturbance was still slight. Try a finer grid."
        )
        return Verdict("out-of-band", False, text)
    if not is_in_band and any(
        peaks_in_band(i) and has_grown(i) for i in disturbance.earlier_frames
    ):
        longer = min(disturbance.wavenumbers(-1, species), default=0.0) < state.band[0]
        return Verdict(
            "coarsened" if longer else "left-band",
            True,
            "The pattern grew inside the unstable band, as predicted, and has since moved to "
            f"{'longer' if longer else 'shorter'} waves, where linear theory no longer holds.",
        )
    return too_early if is_young else _without_growth_in_band(case, is_in_band)


def _grew_outside_the_band(case: Case) -> bool:
    """Whether damped waves grew to lead the spectrum, between frames where all was linear."""
    disturbance, faintest = case.disturbance, np.inf
    for index in (0, *disturbance.earlier_frames, -1):
        if not disturbance.is_linear(index, case.growth):
            faintest = np.inf
            continue
        waves = np.array(disturbance.wavenumbers(index, case.patterned or 0))
        is_outside = waves.size and not disturbance.is_growing_wave(waves).any()
        if is_outside and disturbance.unevenness(index) > _BEYOND_TRANSIENT * faintest:
            return True
        faintest = min(faintest, max(disturbance.unevenness(index), disturbance.round_off))
    return False


def _without_growth_in_band(case: Case, is_in_band: bool) -> Verdict:
    disturbance = case.disturbance
    if disturbance.greatest(0) >= SMALL:
        return case.untested(
            "finite-amplitude", ", but the run began with too large a disturbance to test that."
        )
    if not case.has_left():
        return case.untested("too-early", ", but the disturbance has not yet grown.")
    if case.state.instability == "turing-hopf" and not is_in_band:
        return case.untested(
            "no-band", " to oscillations too, which have no wavelength, and those have won."
        )
    return case.untested(
        "growth-unseen",
        ", and a pattern formed, but no frame shows its waves growing in the band. Store more "
        "frames, or end sooner.",
    )


def _is_in_band(case: Case, k2: float) -> bool:
    """A band that reaches k = 0 only because the kinetics oscillate names no wavelength."""
    assert case.state.band is not None
    further = (band for band in case.state.bands if band[0] > 0)
    return any(low <= k2 <= high for low, high in (case.state.band, *further))
