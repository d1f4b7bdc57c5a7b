"""A run's measured spectrum of fluctuations beside the linear-noise one: its summary's ``noise``.

Modes are those of the box, at the k² that the stencil gives them. Each is averaged over the frames
of the run's later half, and then with the others in its shell of wavenumbers.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.stencils import Stencil
from rdsim.model.frames import Frames
from rdsim.model.grid import Grid
from rdsim.theory.analysis.theory import Theory
from rdsim.theory.noise import NoiseSpectrum, why_no_spectrum
from rdsim.theory.noise_limits import mode_powers

Array = NDArray[np.float64]

_TABLE = 240  # values of k, between which predictions are interpolated
_MOST_DIRECTED = 2000  # modes, where each needs a prediction of its own
_FEWEST = 10  # modes along the longest axis, however narrow the spectrum

_SHELLS = 40
_MOST_CELLS = 2**22  # in a frame whose spectrum is measured
_MOST_VALUES = 2**25  # in all the frames that are transformed
_SETTLED = 0.02  # of a mode's variance, that may be lacking or left over from the start
_FEWEST_SAMPLES = 20
_SIGMAS = 4.0  # standard errors by which a shell's ratio may miss 1
_ALLOWANCE = 0.05  # a further miss, for the bias of the steps


class Modes(NamedTuple):
    chosen: NDArray[np.int64]  # their places in a flattened transform
    k2: Array  # as the stencil has it
    variances: Array  # indexed [mode, species]
    decay: Array


def predicted_modes(grid: Grid, theory: Theory) -> Modes:
    """Return the modes that have four cells to a wave and are of interest. The uniform one is left
    out, since nonlinear terms shift the mean.
    """
    scenario, noise, state = theory.scenario, theory.noise, theory.reference
    assert noise is not None and state is not None and state.waves is not None
    along = []
    for axis, (count, wraps) in enumerate(zip(grid.cells, grid.periodic, strict=True)):
        signs = np.where(wraps & (2 * np.arange(count) > count), -1, 1)
        along.append(grid.along(axis, grid.wavenumbers(axis) * signs))
    stencil = Stencil(grid.spacing, scenario.solver.order or 2, scenario.solver.isotropic)
    k2 = stencil.k2(along).ravel()
    spacings = [h for h, count in zip(grid.spacing, grid.cells, strict=True) if count > 1]
    resolved = (math.pi / 2 / max(spacings, default=math.inf)) ** 2
    interesting = max(noise.k2[-1], _FEWEST**2 * k2[k2 > 0].min(initial=math.inf))
    if all(species.noise.length for species in scenario.species if species.noise):
        interesting = noise.k2[-1]
    chosen = np.flatnonzero((k2 > 0) & (k2 <= min(interesting, resolved)))
    if state.waves.axes:
        chosen = chosen[:: 1 + len(chosen) // _MOST_DIRECTED]
    k, count = np.sqrt(k2[chosen]), len(scenario.species)
    if not len(k):
        return Modes(chosen, k, np.zeros((0, count)), k)
    if state.waves.axes:
        vectors = np.array([np.broadcast_to(a, grid.shape).ravel()[chosen] for a in along]).T
        vectors *= (k / np.linalg.norm(vectors, axis=1))[:, None]
    else:
        table = np.unique(k)
        table = table[np.linspace(0, len(table) - 1, min(_TABLE, len(table))).astype(int)]
        vectors = np.outer(table, np.eye(len(grid.cells))[0])

    def of_each(values: Array) -> Array:
        return values if state.waves and state.waves.axes else np.interp(k, table, values)

    variances = np.zeros((len(k), count))
    for alone, species in zip(np.eye(count), scenario.species, strict=True):
        if species.noise:
            covariances, decay = noise.of_waves(vectors, np.tile(alone, (len(vectors), 1)))
            responses = np.array([of_each(covariances[:, i, i].real) for i in range(count)])
            variances += (responses * mode_powers(grid, species.noise.length).ravel()[chosen]).T
    return Modes(chosen, k**2, variances, of_each(decay))


def measured_variances(frames: Frames, indices: Sequence[int], modes: Modes) -> Array:
    """Return the mean over some frames, indexed [mode, species]."""
    from rdsim.measurement.spectrum import modes as transform

    total = np.zeros(modes.variances.shape)
    for index in indices:
        for i in range(len(frames.names)):
            coefficients = transform(frames.read(index, i).astype(float), frames.grid.periodic)
            total[:, i] += np.abs(coefficients.ravel()[modes.chosen]) ** 2
    return total * math.prod(frames.grid.spacing) / len(indices)


def compare_spectra(frames: Frames, theory: Theory) -> dict[str, Any] | None:
    """Compare the spectra; None without noise. With no comparison, all but ``text`` is None."""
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
            return "the run does not end near the reference equilibrium"
    return "the run has too few frames" if len(frames.times) < 2 else None


def _shells(k2: Array, samples: Array) -> NDArray[np.int64]:
    """Make shells of even width in k, joined until each has enough samples."""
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
        f"the linear-noise spectrum: the ratio of measured to predicted variance is {ratios}."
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
