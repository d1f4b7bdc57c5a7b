"""The verdict on a run that ends uneven: its wavelength, its drift, and the part of noise."""

import dataclasses
import math

import numpy as np

from rdsim.measurement.spectrum import modes
from rdsim.studies.runs.case import CLEAR_FACTOR, YOUNG, Case, Verdict
from rdsim.studies.runs.disturbance import SMALL

_FIRST_GROWTH = 0.5  # e-folding times, before which any growth is a transient
_BEYOND_TRANSIENT = 10.0  # a gain that damped waves do not make on their way down

_TOLERANCE = 0.1  # of the predicted frequency, and of the growth rate where that is larger
_SLIGHT = SMALL / 2
_AXES = "xyz"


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
            f" even without diffusion ({state.instability}), so theory predicts no wavelength.",
        )
    is_in_band = peaks_in_band(-1)
    if not (case.starts_beside or disturbance.comes_near):
        where = "inside" if is_in_band else "outside"
        return case.untested(
            "finite-amplitude",
            f", but the run was never near it. The pattern's wavelength is {where} the unstable "
            "band.",
        )
    # From a rough start the waves may fade first, and grow only from there.
    faintest = min(map(disturbance.unevenness, disturbance.earlier_frames), default=np.inf)
    if is_in_band and (has_grown(-1) or disturbance.unevenness(-1) > CLEAR_FACTOR * faintest):
        text = (
            "Theory and simulation agree: a pattern grew, with a wavelength in the predicted "
            "range (the unstable band)."
        )
        return Verdict("in-band", True, text)
    if not is_in_band and _grew_outside_the_band(case):
        text = (
            "Theory and simulation disagree: waves outside the unstable band grew while the "
            "disturbance was still small. Try a finer grid."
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
    """Say whether damped waves grew to lead the spectrum, between frames where all was linear."""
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
            "no-band", " to oscillations too, which have no wavelength, and those dominate."
        )
    return case.untested(
        "growth-unseen",
        ", and a pattern formed, but no frame shows its waves growing in the unstable band. Store "
        "more frames, or end sooner.",
    )


def _is_in_band(case: Case, k2: float) -> bool:
    """A band that reaches k = 0 only because the kinetics oscillate names no wavelength."""
    assert case.state.band is not None
    further = (band for band in case.state.bands if band[0] > 0)
    return any(low <= k2 <= high for low, high in (case.state.band, *further))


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
        note = " Too few frames show its early growth, so its drift was not tested."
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
        f"While it was small, its strongest wave drifted towards {way} at "
        f"{measured * math.copysign(1, predicted):.4g}; theory gives {abs(predicted):.4g}."
    )
    if abs(excess) / interval <= _TOLERANCE * max(abs(root.imag), abs(root.real)):
        return dataclasses.replace(verdict, text=f"{verdict.text} {drift}")
    text = f"Theory and simulation disagree. A pattern grew in the unstable band. {drift}"
    return Verdict("wrong-drift", False, f"{text} Try a finer grid.")


def judge_noisy(case: Case) -> Verdict:
    findings, spectra = case.findings, case.findings.noise
    assert spectra is not None
    if case.unstable:
        if case.growth * findings.frames.elapsed[-1] < YOUNG or case.patterned is None:
            return case.untested("too-early", ", but no wave has yet outgrown the noise.")
        verdict = judge_pattern(case)
        if verdict.agrees is False:
            return case.untested(
                "noisy", ", but the strongest waves may be due to the noise alone."
            )
        return verdict
    if spectra["agrees"] is None:
        return case.untested("noisy", f". {spectra['text']}")
    if not spectra["agrees"] and not case.disturbance.is_linear(-1, abs(case.growth)):
        return case.untested(
            "noisy", f", but the noise is too strong for linear theory to apply. {spectra['text']}"
        )
    if not spectra["agrees"]:
        text = f"Theory and simulation disagree. {case.said}. {spectra['text']}"
        return Verdict("wrong-spectrum", False, text)
    predicted = findings.theory.noise
    has_peak = predicted is not None and any(predicted.peaks.values())
    effect = "keeps a pattern alive" if has_peak else "makes it fluctuate"
    text = f"Theory and simulation agree. {case.said}, and the noise {effect}. {spectra['text']}"
    return Verdict("noise-driven" if has_peak else "fluctuating", True, text)
