"""A run's measured spectrum of fluctuations beside the linear-noise one: its summary's ``noise``.

Modes are those of the box, at the k² that the stencil gives them. Each is averaged over the frames
of the run's later half, and then with the others in its shell of wavenumbers.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.frames import Frames
from rdsim.studies.runs.noise_modes import measured_variances, predicted_modes
from rdsim.theory.analysis.theory import Theory
from rdsim.theory.noise import NoiseSpectrum, why_no_spectrum

Array = NDArray[np.float64]

_SHELLS = 40
_MOST_CELLS, _MOST_VALUES = 2**22, 2**25  # in a frame, and in all that are transformed
_SETTLED = 0.02  # of a mode's variance, that may be lacking or left over from the start
_FEWEST_SAMPLES = 20
_SIGMAS, _ALLOWANCE = 4.0, 0.05  # of a shell's ratio: for chance, and for the steps


def compare_spectra(frames: Frames, theory: Theory) -> dict[str, Any] | None:
    """None without noise. Where no comparison can be made, all but ``text`` is None."""
    if not theory.scenario.kind.has_noise:
        return None
    if why := _why_not(frames, theory):
        return _without(why)
    assert theory.noise is not None
    picks = frames.picks(max(4, 2 * _MOST_VALUES // frames.grid.count // len(frames.names)))
    times = frames.elapsed
    later = [i for i in picks if 2 * times[i] >= times[-1]]
    modes = predicted_modes(frames.grid, theory)
    if not len(modes.k2):
        return _without("the grid has too few cells")
    with np.errstate(all="ignore"):
        at_first = measured_variances(frames, [0], modes).sum(axis=1) / modes.variances.sum(axis=1)
        fading = np.exp(-2 * modes.decay * times[later[0]])
        is_settled = np.maximum(at_first, 1) * fading < _SETTLED
        memory = np.exp(-2 * modes.decay * (times[-1] - times[later[0]]) / max(len(later) - 1, 1))
    slowest = modes.variances.sum(axis=1) >= np.nanmax(modes.variances.sum(axis=1), initial=0) / 2
    if not is_settled[slowest].any():
        return _without("the run is too short for the fluctuations to settle")
    samples = np.maximum(len(later) * (1 - memory) / (1 + memory), 1) * is_settled
    if samples.sum() < _FEWEST_SAMPLES:
        return _without("the run has too few independent modes and frames")
    shells = _shells(modes.k2, samples)
    counts = np.bincount(shells[is_settled])

    def by_shell(values: Array) -> Array:
        return np.bincount(shells[is_settled], values[is_settled]) / counts

    entries, variances = {}, measured_variances(frames, later, modes)
    for i, name in enumerate(frames.names):
        predicted, measured = modes.variances[:, i], variances[:, i]
        if not (predicted[is_settled] > 0).all():
            continue
        weights = samples[is_settled] / samples.sum()
        scatter = np.sqrt(by_shell(2 * predicted**2 / np.maximum(samples, 1)) / counts)
        entries[name] = {
            "measured": by_shell(measured).tolist(),
            "predicted": by_shell(predicted).tolist(),
            "error": scatter.tolist(),
            "ratio": float(weights @ (measured / predicted)[is_settled]),
            "ratio_error": math.sqrt(2 / samples.sum()),
            "k2_peak": float(by_shell(modes.k2)[by_shell(measured).argmax()]),
        }
    agrees = all(map(_agrees, entries.values()))
    if not (agrees or theory.starts_beside):
        return _without("the run starts far from the equilibrium, and may not have reached it")
    span = [frames.times[later[0]], frames.times[-1]]
    found = {"k2": by_shell(modes.k2).tolist(), "spectra": entries, "span": span, "agrees": agrees}
    is_seen = dict(zip(frames.names, is_settled[modes.variances.argmax(axis=0)], strict=True))
    return found | {"text": _text(entries, span, agrees) + _peak(theory.noise, entries, is_seen)}


def _without(why: str) -> dict[str, Any]:
    text = f"The fluctuations are not compared with the linear-noise spectrum, because {why}."
    return dict.fromkeys(("k2", "spectra", "span", "agrees")) | {"text": text}


def _why_not(frames: Frames, theory: Theory) -> str | None:
    scenario, state = theory.scenario, theory.reference
    if theory.noise is None or state is None or state.waves is None:
        return why_no_spectrum(scenario, state)
    if state.bands:
        return "the reference equilibrium is unstable"
    if state.why_no_modes:
        return state.why_no_modes
    if scenario.kind.has_events:
        return "events disturb the equilibrium"
    if frames.grid.count > _MOST_CELLS:
        return f"the grid has over {_MOST_CELLS} cells"
    if why := scenario.kind.why_no_box_modes:
        return why
    for i, value in enumerate(state.state.values()):
        field = frames.thinned(-1, i, 2**16)
        if abs(field.mean() - value) > max(3 * field.std(), abs(value) / 2):
            return "the run does not end about the reference equilibrium"
    return "the run has too few frames" if len(frames.times) < 2 else None


def _shells(k2: Array, samples: Array) -> NDArray[np.int64]:
    """Of even width in k, but joined until each has enough samples."""
    k = np.sqrt(k2)
    even = np.minimum(k / k.max() * _SHELLS, _SHELLS - 1).astype(int)
    numbers, shell, held = np.zeros(_SHELLS, int), 0, 0.0
    for i, more in enumerate(np.bincount(even, samples, _SHELLS)):
        numbers[i], held = shell, held + more
        if held >= _FEWEST_SAMPLES:
            shell, held = shell + 1, 0.0
    return np.minimum(numbers, max(shell - 1, 0))[even]


def _agrees(entry: dict[str, Any]) -> bool:
    """A mean of squares is skewed, and its cube root is nearly normal (Wilson and Hilferty)."""
    measured, predicted, error = (
        np.array(entry[key]) for key in ("measured", "predicted", "error")
    )
    gaps = 3 * np.abs(np.cbrt(measured / predicted) - 1)
    shells_agree = (gaps <= _SIGMAS * error / predicted + 2 * _ALLOWANCE).all()
    return bool(
        shells_agree and abs(entry["ratio"] - 1) <= _SIGMAS * entry["ratio_error"] + _ALLOWANCE
    )


def _text(entries: dict[str, Any], span: list[float], agrees: bool) -> str:
    ratios = ", ".join(
        f"{entry['ratio']:.3f} ± {entry['ratio_error']:.3f} for {name}"
        for name, entry in entries.items()
    )
    text = (
        f"From t = {span[0]:g} on, the fluctuations {'agree with' if agrees else 'depart from'} "
        f"the linear-noise spectrum: measured over predicted variance is {ratios}."
    )
    if not agrees:
        text += " The noise may be too strong for linear theory, or the steps too long."
    return text


def _peak(noise: NoiseSpectrum, entries: dict[str, Any], is_seen: dict[str, bool]) -> str:
    name = next((name for name in entries if noise.peaks[name]), None)
    if not (name and (peak := noise.peaks[name])):
        return ""
    measured = (
        f"the measured one is highest at {entries[name]['k2_peak']:.4g}"
        if is_seen[name]
        else "those waves settle too slowly for this run, and are left out"
    )
    return (
        f" No wave grows, yet the spectrum of {name} is predicted to peak at k² = "
        f"{peak['k2']:.4g}; {measured}."
    )
