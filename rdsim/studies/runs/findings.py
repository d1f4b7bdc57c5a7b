"""What the frames of a run show."""

import bisect
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.measurement.change import has_stopped, has_vanished, is_flat, is_stationary
from rdsim.measurement.fronts import Front, find_circling_pulse, find_front
from rdsim.measurement.history import History
from rdsim.measurement.motion import Circumstances, in_motion
from rdsim.measurement.oscillation import Regime, regime_of
from rdsim.measurement.pattern import Appearance, Pattern
from rdsim.measurement.spectrum import cropped, tail
from rdsim.model.event_times import event_times
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import derivative_order, operators_in
from rdsim.model.frames import Frames
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import Scenario
from rdsim.studies.runs.invasion import Invasion, find_invasion, is_on_landscape
from rdsim.studies.runs.noise_spectra import compare_spectra
from rdsim.theory.analysis.theory import Theory

RARE = 1e-3  # of a species' own greatest density, or of any species'

# The least relative gain over the run, at the present pace, of a collapsed species.
_RECOVERY = 1e-3
_BOOM = 0.5  # the same for a species that may only be counted in other units than the rest

NEAR = 0.01  # a distance from the reference equilibrium within which a run is at it

_MOST_CELLS = 2**20  # larger fields are measured on a part of their cells
_COARSE_TAIL = 0.02  # of the variation, in the shortest waves: thinning has blurred the field
_WATCH = 1 / 30  # of the time so far: the least span over which a state must stay put
_EARLIER = 0.75  # of the run: the time whose pace the last is compared with
_LONGEST_WATCH = 100  # times the run so far
_ROUND_OFF = 1e3  # times the machine's precision
_JITTER = 1e-10  # of its size: explicit steps let a level field waver by about a tenth of this
_EVERYWHERE = 0.95  # of the habitat: an invasion that has stopped there has left a profile
_NO_INVASIONS = ("extinct", "uniform", "spirals", "waves", "pulse")
_REGULAR_KINDS = ("spots", "stripes", "holes", "squares")
_GLANCE = 2**16  # cells that suffice for a field's extremes


def diffusivities(scenario: Scenario) -> list[float | None]:
    """Return each species' own diffusivity, or None where that is not one number."""
    return [
        scenario.constant(species.diffusion[i])
        if i in species.diffusion
        else (None if derivative_order(species.rate) > 1 and scenario.kind.has_transport else 0.0)
        for i, species in enumerate(scenario.species)
    ]


def current(scenario: Scenario) -> tuple[float, ...] | None:
    """Return the steady, uniform velocity that carries the first species, x first.

    None if all directions are alike, and zero along an axis where it is not known.
    """
    parts = (p for s in scenario.species for p in (s.source, *(flux.tree for flux in s.fluxes)))
    if scenario.domain is None or not any(operators_in(part, ("slope",)) for part in parts):
        return None
    velocity = np.zeros(len(scenario.domain.size))
    for flux in scenario.species[0].fluxes:
        if flux.potential is None and not operators_in(flux.coefficient):
            slope = derivative(scenario.expand(flux.coefficient), ("species", 0))
            velocity[flux.axis] -= scenario.constant(slope) or 0.0
    return tuple(velocity.tolist())


def is_recovering(
    scenario: Scenario, history: History, species: int, scales: Sequence[float], round_off: float
) -> bool:
    """Return whether a rare species is growing. ``scales`` are the species' greatest sizes."""
    field, times = history.field(-1, species), history.times
    size = float(np.nanmax(np.abs(field)))
    if not 0 < size <= RARE * max(scales) or len(times) < 2:
        return False
    horizon = scenario.time.duration if scenario.time else times[-1]
    has_collapsed, total = size <= RARE * scales[species], float(np.nansum(field))
    is_positive = 2 * total > np.nansum(np.abs(field))
    if has_collapsed and is_positive and _changes_by_reaction(scenario, species):
        # Nothing crosses the boundary, so d/dt ∫u = ∫f. That shows a turn since the last frame too.
        state = {("species", i): history.field(-1, i) for i in range(len(scales))}
        reaction = scenario.expand(scenario.species[species].reaction)
        rate = np.broadcast_to(compute(reaction, scenario.parameter_leaves | state), field.shape)
        return bool(rate[np.isfinite(field)].sum() * horizon > _RECOVERY * total)
    before = float(np.nanmax(np.abs(history.field(-2, species))))
    gain = (1 - before / size) * horizon / (times[-1] - times[-2])
    is_noise = size < round_off * scales[species] and np.nanmin(field) < 0
    return gain > (_RECOVERY if has_collapsed else _BOOM) and not is_noise


def _changes_by_reaction(scenario: Scenario, species: int) -> bool:
    own, kind = scenario.species[species], scenario.kind
    return not (kind.why_no_modes or kind.has_events or own.noise) and own.source == own.reaction


class Findings:
    """What the frames stored so far show, chiefly the last."""

    def __init__(self, frames: Frames, theory: Theory) -> None:
        self.frames, self.theory, self.scenario = frames, theory, theory.scenario
        self._history = History(frames, _MOST_CELLS)
        self.last = [self._history.field(-1, i) for i in range(len(frames.names))]
        checkpoint = frames.checkpoint
        self.scales = [
            max(-low, high) for low, high in zip(checkpoint.low, checkpoint.high, strict=True)
        ]

    def sample(self, index: int, species: int = 0) -> tuple[NDArray[np.float64], Grid]:
        """Return a field and its grid.

        A large one is thinned or, if that blurs it, cut to its middle.
        """
        grid, field = self.frames.grid, self._history.field(index, species)
        spacing = [h * self.frames.stride(_MOST_CELLS) for h in grid.spacing]
        if field.shape == grid.shape:
            return cropped(field, grid)
        periodic = grid.periodic
        if not is_flat(field) and tail(field) > _COARSE_TAIL:
            middle = self.frames.centre(index, species, _MOST_CELLS)
            if np.isfinite(middle).any():
                field, spacing, periodic = middle, list(grid.spacing), (False,) * field.ndim
        return cropped(field, Grid.of_cells(field.shape[::-1], spacing, periodic))

    @functools.cached_property
    def pattern(self) -> Pattern:
        scale = self.scales[0] if self.has_vanished(0) else 0.0
        appearance = Appearance(*self.sample(-1), scale, self.scenario.species[0].signed)
        circumstances = Circumstances(
            rate=self._rate,
            is_stationary=self.is_slow,
            is_forced=lambda: self._allows_no_uniform_state,
            has_band=self.theory.band is not None,
            diffuse_alike=len(set(self._diffusivities)) == 1
            and not (self.scenario.kind.has_cross_diffusion or self.scenario.kind.has_transport),
            front=lambda: self._present_front,
            drifts=current(self.scenario) is not None,
        )
        found = in_motion(appearance, self._history, circumstances)
        if self._invades_varying_ground(found):
            name = "profile" if self.is_slow and self._has_filled_habitat else "front"
            found = Pattern(name, found.mean, found.amplitude, skewness=found.skewness)
        elif found.kind == "waves" and self._is_reaching_wall:
            found = dataclasses.replace(found, kind="front")
        if (domain := self.scenario.domain) and domain.radial_power:
            faces = np.linspace(0, domain.size[0], len(self.last[0]) + 1)
            mean = np.average(self.last[0], weights=domain.mean_area(faces[:-1], faces[1:]))
            found = dataclasses.replace(found, mean=float(mean))
        kind, period, _ = self.regime or (None, None, None)
        return dataclasses.replace(found, stationary=self.stationary, regime=kind, period=period)

    @functools.cached_property
    def invasion(self) -> Invasion | None:
        return None if self.frames.is_well_mixed else find_invasion(self.frames, self.scenario)

    @property
    def _is_reaching_wall(self) -> bool:
        """Whether what still moves is a front with no room left ahead. Equations that keep the
        order of their solutions leave no waves behind one.
        """
        front = self._find_front(look_back=True) if self.scenario.kind.keeps_order else None
        return front is not None and front.has_travelled

    @property
    def _has_filled_habitat(self) -> bool:
        return self.invasion is not None and self.invasion.reached > _EVERYWHERE

    def _invades_varying_ground(self, found: Pattern) -> bool:
        """Say whether the field is an invasion, in which any wavelength would be that of the
        ground.

        Waves and spirals are the species' own, if its equation can make any, and so is a regular
        pattern of several species.
        """
        kind = self.scenario.kind
        is_ground = found.kind == "waves" and kind.keeps_order and not kind.is_forced
        if not is_on_landscape(self.scenario) or (found.kind in _NO_INVASIONS and not is_ground):
            return False
        is_own = len(self.last) > 1 and found.kind.endswith(_REGULAR_KINDS) and self.is_slow
        return not is_own and self.invasion is not None

    @functools.cached_property
    def regime(self) -> Regime | None:
        """None for frames that come without a trace of the steps between them."""
        trace = self.frames.trace
        if self.stationary:
            return Regime("steady", None, self.frames.times[-1])
        return regime_of(trace) if len(trace) else None

    def _ranges(self) -> dict[str, list[float]] | None:
        """Return the least and greatest value of each species and column, while the run
        oscillates.
        """
        if self.regime is None or self.regime.kind not in ("periodic", "irregular"):
            return None
        table = self.frames.trace.table()
        is_late = table.pop("time") >= self.regime.since
        found = {
            key: [float(x[is_late].min()), float(x[is_late].max())] for key, x in table.items()
        }
        return {n: [found[f"{n}_min"][0], found[f"{n}_max"][1]] for n in self.frames.names} | found

    @functools.cached_property
    def noise(self) -> dict[str, Any] | None:
        """The measured spectrum of the fluctuations beside the linear-noise one."""
        return compare_spectra(self.frames, self.theory)

    @property
    def _allows_no_uniform_state(self) -> bool:
        """Whether varying ground, an open side or a current against a wall rules out a uniform
        state.
        """
        kind, reference = self.scenario.kind, self.theory.reference
        if kind.has_transport and reference and reference.dispersion:
            return reference.why_no_modes is not None
        return kind.why_no_modes is not None

    def has_vanished(self, species: int) -> bool:
        """Return whether next to nothing is left of a species, and it is not coming back."""
        if not self._is_gone(species) or self.is_recovering(species):
            return False
        # Between two generations, all that is left may be in the past.
        speeds, delays = self.frames.checkpoint.memory.get("past_speeds", ()), self.scenario.delays
        lags = operators_in(self.scenario.species[species].rate, ("delay",)) if speeds else ()
        return all(
            self._is_gone(j, delays[tau] * speeds[j]) for _, j, tau in lags if self._is_gone(j)
        )

    def _is_gone(self, species: int, more: float = 0.0) -> bool:
        signed = self.scenario.species[species].signed
        return has_vanished(self.last[species] + more, self.scales[species], signed)

    def is_recovering(self, species: int) -> bool:
        """Return whether a species is rare and growing."""
        return is_recovering(self.scenario, self._history, species, self.scales, self._round_off)

    @property
    def _round_off(self) -> float:
        return _ROUND_OFF * float(np.finfo(self.scenario.solver.precision).eps)

    @functools.cached_property
    def stationary(self) -> bool:
        """Whether no species would change visibly if the run went on for as long again."""
        return self.is_slow and all(
            self.has_vanished(i) or is_stationary(field, field, 1.0, self._change_to_come(i))
            for i, field in enumerate(self.last)
        )

    def _change_to_come(self, species: int) -> float:
        """Return the r.m.s. change in as long again, if the pace goes on falling as a power of the
        time.

        That overstates an exponential approach a little, and holds for slow coarsening too.
        """
        history, end = self._history, self._history.times[-1]
        earlier = bisect.bisect(history.times, _EARLIER * end) - 1
        if earlier < 2:
            return end * self.frames.checkpoint.speeds[species]
        times, paces = [], []
        for index in (earlier, history.last):
            step = history.field(index, species) - history.field(index - 1, species)
            before, after = history.times[index - 1 : index + 1]
            times.append((before + after) / 2)
            paces.append(float(np.sqrt(np.nanmean(step**2))) / (after - before))
        if not paces[0] > paces[1] > 0:
            return end * paces[1]
        power = math.log(paces[0] / paces[1]) / math.log(times[1] / times[0])
        return (
            end * paces[1] * float(np.mean((np.linspace(end, 2 * end, 1000) / times[1]) ** -power))
        )

    @functools.cached_property
    def is_slow(self) -> bool:
        """Whether no species would change much, at its present pace, in the time that matters.

        That is the time in which the leading mode grows or decays by a factor e, where known.
        A pattern is then fully formed, though it may yet be rearranged.
        """
        times, reference = self._history.times, self.theory.reference
        if len(times) < 2:
            return False
        rate = abs(reference.growth_max or 0.0) if reference else 0.0
        span = max(
            _WATCH * times[-1], min(1 / rate, _LONGEST_WATCH * times[-1]) if rate else times[-1]
        )
        round_off = self._round_off
        if (
            self._has_recurring_events
            or self._moves_between_frames
            or any(map(self.is_recovering, range(len(self.last))))
        ):
            return False
        # Faint noise on an unstable state fades at first, before the waves in the band take over.
        is_disturbed = np.nanstd(self.last[0]) > round_off * self.scales[0]
        if self.expects_growth and is_disturbed and self.distance_from_reference(-1) < NEAR:
            return False
        if not self._has_quiet_past(span):
            return False
        barely_changes = all(
            self.has_vanished(i)
            or is_stationary(
                field,
                self._history.field(-2, i),
                span / (times[-1] - times[-2]),
                span * speed,
                round_off if self.expects_growth else max(round_off, _JITTER),
            )
            for i, (field, speed) in enumerate(
                zip(self.last, self.frames.checkpoint.speeds, strict=True)
            )
        )
        return barely_changes and not self._is_travelling

    def _has_quiet_past(self, span: float) -> bool:
        """Say whether nothing that a delay has yet to bring back differs much from the present."""
        times, longest = self._history.times, max(self.scenario.delays.values(), default=0.0)
        if not longest:
            return True
        if times[-1] < longest or any(
            event_times(self.scenario.events, times[-1] - longest, times[-1])
        ):
            return False
        speeds = self.frames.checkpoint.memory.get("past_speeds", ())
        return all(
            has_vanished(field + span * speed, scale, signed=True)
            or is_stationary(field, field, 1.0, span * speed, self._round_off)
            for field, speed, scale in zip(self.last, speeds, self.scales, strict=False)
        )

    @property
    def _has_recurring_events(self) -> bool:
        """The frames may all meet events in the same phase, or not have seen their effect yet."""
        events, times = self.scenario.events, self._history.times
        if any(event_times(events, times[-2], times[-1])) or any(e.every for e in events):
            return not all(map(self.has_vanished, range(len(self.last))))
        return False

    @property
    def _moves_between_frames(self) -> bool:
        """The frames may all meet a cycle in the same phase, and even at its turning point."""
        trace, times = self.frames.trace, self.frames.times
        if not len(trace):
            return False
        recent = trace.rows[trace.times >= times[-1] - _WATCH * (times[-1] - times[0])]
        swings = np.ptp(trace.of("mean", recent), axis=0)
        return not all(
            self.has_vanished(i) or is_stationary(field, field, 1.0, swings[i])
            for i, field in enumerate(self.last)
        )

    @property
    def _is_travelling(self) -> bool:
        """Whether a front is on its way. In a long domain it changes little of the field."""
        front = None if is_flat(self.last[0]) else self._present_front
        return front is not None and front.has_travelled

    @property
    def expects_growth(self) -> bool:
        reference = self.theory.reference
        return bool(reference and reference.bands and reference.unstable_modes != 0)

    def distance_from_reference(self, index: int) -> float:
        """Return a frame's greatest departure from it, each species in units of its own size."""
        assert self.theory.reference is not None
        return max(
            float(np.nanmax(np.abs(self.frames.thinned(index, i, _GLANCE) - value)))
            / (abs(value) or self.scales[i] or 1.0)
            for i, value in enumerate(self.theory.reference.state.values())
        )

    def is_in_band(self, k2: float | None) -> bool | None:
        band = self.theory.band
        if band is None or k2 is None or self.theory.reference is None:
            return None
        further = (other for other in self.theory.reference.bands if other[0] > 0)
        return any(low <= k2 <= high for low, high in (band, *further))

    @functools.cached_property
    def front(self) -> Front | None:
        """The first species' front or pulse, even if it has since run into a wall."""
        kind, history = self.pattern.kind, self._history
        if kind in ("front", "pulse") and self._present_front:
            return self._present_front
        if kind == "pulse" and (
            pulse := find_circling_pulse(history, self._diffusivities, self._rate)
        ):
            return pulse
        is_wake = kind in ("waves", "irregular") and self._began_with_release
        if not (is_wake or kind in ("front", "pulse", "uniform", "extinct", "profile")):
            return None
        front = self._find_front(look_back=True)
        if front and front.has_travelled and (front.has_resident or not is_wake):
            return front
        return self._find_front(may_stand=True) if kind == "front" else None

    @functools.cached_property
    def front_has_stopped(self) -> bool:
        """Whether a front that once advanced is held up, as by a narrow gap or hostile ground."""
        history, times = self._history, self._history.times
        kind = self.pattern.kind
        has_spread = kind in ("profile", "patches") and self.invasion and not self.theory.band
        if not (kind == "front" or has_spread) or len(times) < 2 or self._has_recurring_events:
            return False
        step = float(np.nanmean(np.abs(self.last[0] - history.field(-2))))
        pace = min(step / (times[-1] - times[-2]), self._rate)
        return has_stopped(self.last[0], history.field(0), pace * times[-1])

    @property
    def is_fading(self) -> bool:
        """Whether the first species is a population that has all but gone, and still falls."""
        if self.scenario.species[0].signed or len(self._history.times) < 2:
            return False
        now, before = self.last[0], self._history.field(-2)
        falls = np.nanmax(now) < np.nanmax(before) and np.nansum(now) < np.nansum(before)
        return bool(falls and np.nanmax(now) < NEAR * self.scales[0] and not self.is_recovering(0))

    @property
    def _began_with_release(self) -> bool:
        """Whether some species was at first absent from most of the habitat."""
        starts = (self._history.field(0, i) for i in range(len(self.last)))
        return any(
            2 * np.sum(np.abs(start) < RARE * np.nanmax(start)) > np.isfinite(start).sum()
            for start in starts
        )

    @property
    def _rate(self) -> float:
        return next(iter(self.frames.checkpoint.speeds), 0.0)

    @functools.cached_property
    def _present_front(self) -> Front | None:
        return self._find_front()

    @functools.cached_property
    def _diffusivities(self) -> list[float | None]:
        return diffusivities(self.scenario)

    def _find_front(self, **options: bool) -> Front | None:
        flow = current(self.scenario)
        return find_front(self._history, self._diffusivities, current=flow, **options)

    def to_dict(self) -> dict[str, Any]:
        pattern = self.pattern
        entries = pattern.to_dict() | {"in_band": self.is_in_band(pattern.k2_peak)}
        front = self.front
        if self.front_has_stopped:
            speeds = ("front_speed", "front_speed_uncertainty", "front_late_speed")
            return entries | {"ranges": self._ranges()} | dict.fromkeys(speeds, 0.0)
        return entries | {
            "ranges": self._ranges(),
            "front_speed": front and front.speed,
            "front_speed_uncertainty": front and front.uncertainty,
            "front_late_speed": front and front.late_speed,
        }
