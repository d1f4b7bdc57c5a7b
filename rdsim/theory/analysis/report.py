"""Linear theory in words and tables."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rdsim.base.presenting import Block, Table
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.conservation import undelayed_laws
from rdsim.theory.analysis.habitat_modes import HabitatModes
from rdsim.theory.analysis.invasion import Invasion
from rdsim.theory.analysis.writing import heading, written
from rdsim_kernels.trees import number

if TYPE_CHECKING:
    from rdsim.theory.analysis.allee import AlleeEffect
    from rdsim.theory.analysis.equilibrium import Equilibrium
    from rdsim.theory.analysis.states import States


_MOST_BANDS = 6  # that are listed
_VERDICTS = {
    "none": "No wave grows, so small disturbances make no pattern.",
    "turing": "Turing instability: {kinetics}, but stationary waves grow with diffusion.",
    "wave": "Wave instability: {kinetics}, but oscillating waves grow with diffusion.",
    "hopf": "Hopf instability: uniform oscillations grow, with or without diffusion.",
    "turing-hopf": "Turing-Hopf instability: uniform oscillations and stationary waves both grow.",
    "uniform": "A uniform disturbance grows, with or without diffusion.",
}
_OUTLOOKS = {
    "none": "small disturbances form no pattern",
    "turing": "a stationary pattern can form",
    "wave": "travelling or standing waves can form",
    "hopf": "oscillations grow",
    "turing-hopf": "both oscillations and a stationary pattern can grow",
    "uniform": "even a uniform disturbance grows",
}
# Where more than diffusion may be the cause.
_GENERAL_VERDICTS = _VERDICTS | {
    "turing": "Turing instability: no uniform disturbance grows, but stationary waves do.",
    "wave": "Wave instability: no uniform disturbance grows, but oscillating waves do.",
}


def conclusion(equilibria: Sequence["Equilibrium"], reference: "Equilibrium | None") -> str:
    """Return the sentences that open the report: what is stable, and whether a pattern forms."""
    kinds = [e.stability for e in equilibria if e.stability.startswith("stable")]
    count, stable = len(equilibria), len(kinds)
    text = (
        f"rdsim found {count} equilibri{'um' if count == 1 else 'a'}, of which {stable or 'none'} "
        f"{'are' if stable > 1 else 'is'} {max(kinds, default='stable')} without movement."
    )
    if reference is None or reference.instability is None:
        return text
    text += f" At {written(reference.state)}, {_OUTLOOKS[reference.instability]}"
    if reference.bands and reference.k2_max and reference.k2_max < math.inf:
        text += f"; the fastest-growing wavelength is {math.tau / math.sqrt(reference.k2_max):.4g}"
        text += ", but no growing wave fits this habitat" * (reference.unstable_modes == 0)
    return f"{text}."


def invasion_blocks(invasions: Sequence[Invasion]) -> Iterator[Block]:
    rows = [
        [
            written(invasion.resident),
            invasion.invader,
            f"{invasion.growth:.7g}",
            "cannot invade" if invasion.growth < 0 else _speeds(invasion),
        ]
        for invasion in invasions
    ]
    yield Table(("resident", "rare invader", "growth rate", "spreading speed"), rows)
    yield from dict.fromkeys(f"{i.invader}: {i.note}" for i in invasions if i.note)
    for name in dict.fromkeys(i.invader for i in invasions if (i.upstream_speed or 0) < 0):
        yield f"{name}: it cannot spread upstream, so the current washes a release away."


def _speeds(invasion: Invasion) -> str:
    if invasion.direction is None:
        return "none" if invasion.note else _optional(invasion.speed)
    forwards = f"{_optional(invasion.speed)} towards {heading(invasion.direction)}"
    return f"{forwards}, {_optional(invasion.upstream_speed)} the other way"


def _optional(value: float | None) -> str:
    return "" if value is None else f"{value:.7g}"


def overview(scenario: Scenario, equilibria: Sequence["Equilibrium"]) -> Table:
    rows = [
        [
            *(f"{value:.7g}" for value in e.state.values()),
            type_in_words(e),
            ", ".join(_eigenvalue(z) for z in e.eigenvalues if z.imag >= 0),
            e.instability or "",
        ]
        for e in equilibria
    ]
    return Table((*scenario.species_names, "type", "eigenvalues", "instability"), rows)


def conservation_sentences(states: "States") -> Iterator[str]:
    laws, own = states.conservation, states.own_totals

    def listed(totals: Iterable[float]) -> str:
        return ", ".join(f"{f} = {x:.7g}" for f, x in zip(laws.formulas, totals, strict=True))

    if laws.totals is None and laws.formulas:
        yield (
            f"Conserved: {', '.join(laws.formulas)}. Give every species an initial state, in "
            "numbers, to analyse the states with the run's own totals."
        )
    elif laws.totals is not None and own is not None and np.allclose(own, laws.totals, atol=0):
        yield f"Conserved, as a mean over the habitat: {listed(own)}."
    elif laws.totals is not None:
        yield f"Conserved, with the reference's values: {listed(laws.totals)}."
        if own is not None:
            yield f"The run has other totals, so it cannot end at that state: {listed(own)}."
    if own is not None and states.modes and states.modes.pieces > 1:
        yield f"Each of the habitat's {states.modes.pieces} separate parts keeps totals of its own."
    if len(states.kinetics.invariants) > len(laws.matrix):
        plain = not states.scenario.kind.why_not_plain
        cause = "boundary conditions" if plain else "sides, the events or the terms in space"
        yield f"The kinetics conserve a total that the {cause} let change."
    if states.scenario.kind.has_delay and undelayed_laws(states.scenario) > len(
        states.kinetics.invariants
    ):
        yield (
            "Without the delay the kinetics would conserve a total. With it, part of that total "
            "is in transit at any time, so the start does not tell which state of a continuum is "
            "reached."
        )


def allee_sentences(effects: Mapping[str, "AlleeEffect"]) -> Iterator[str]:
    present = {name: effect for name, effect in effects.items() if effect.kind != "absent"}
    if effects and not present:
        yield "Allee effect: absent."
    for name, effect in present.items():
        if effect.kind == "weak":
            detail = "it grows at low density, but more slowly per capita than at a higher one"
        elif effect.threshold is None:
            detail = "it declines at every density"
        else:
            detail = f"it declines below the threshold {name} = {effect.threshold:.7g}"
        where = f"Among {written(effect.resident)}" if effect.resident else "On its own"
        yield f"Allee effect in {name}: {effect.kind}. {where}, {detail}."


def details(scenario: Scenario, e: "Equilibrium", modes: HabitatModes | None) -> Iterator[Block]:
    yield f"At {written(e.state)} ({type_in_words(e)}):"
    if not e.eigenvalues.size:
        yield "The rates have no derivative here, so linear theory does not apply."
    elif e.stability == "stable at fixed totals":
        yield (
            "Each conserved total gives a zero eigenvalue. Uniform disturbances that keep the "
            "totals decay; one that changes a total stays."
        )
    elif e.stability == "neutral" and all(s.source == number(0) for s in scenario.species):
        yield "Nothing is created or lost, so a uniform disturbance neither grows nor decays."
    elif e.stability == "neutral":
        yield "An eigenvalue has zero real part, so the linearisation does not decide stability."
    if e.instability is None:
        if e.eigenvalues.size and not scenario.kind.why_no_dispersion:
            yield "A movement term has no derivative here, so there is no dispersion relation."
        return
    marginal = e.stability in ("neutral", "stable at fixed totals")
    verdicts = _GENERAL_VERDICTS if scenario.kind.why_not_reaction_diffusion else _VERDICTS
    yield verdicts[e.instability].format(
        kinetics="no uniform disturbance grows" if marginal else "stable without diffusion"
    )
    # The classical conditions suppose that det J is not zero.
    if e.turing_conditions and e.eigenvalues.all():
        rows = [
            (
                f"({letter}) {c.quantity} {c.needed}",
                f"{c.value:.7g}",
                "holds" if c.holds else "fails",
            )
            for letter, c in zip("abcd", e.turing_conditions, strict=True)
        ]
        yield Table(("Turing condition", "value", ""), rows)
        yield (
            "J is the Jacobian of the reactions, D the matrix of diffusivities, and Θ the factor "
            "of k² in det(J − k² D). The wavenumber k is 2π divided by the wavelength."
        )
    if rows_of_waves := list(_waves(e, modes)):
        yield Table(("quantity", "value"), rows_of_waves)
    yield from _domain_remarks(scenario, e, modes)
    if e.amplitude_equations:
        yield from e.amplitude_equations._blocks()
    elif e.critical_diffusivity:
        yield "No amplitude equations: they need a stationary onset and smooth kinetics."


def _waves(e: "Equilibrium", modes: HabitatModes | None) -> Iterator[tuple[str, str]]:
    if e.band:
        yield "unstable band k1², k2²", "{:.7g}, {:.7g}".format(*e.band)
    others = [band for band in e.bands if band != e.band and band[1] > 0]
    for band in others[:_MOST_BANDS]:
        yield "waves grow for k²", "from {:.7g} to {:.7g}".format(*band)
    if len(others) > _MOST_BANDS:
        yield "further bands", f"{len(others) - _MOST_BANDS}, up to {others[-1][1]:.7g}"
    if e.bands and e.k2_max is not None:
        yield "fastest-growing k²", f"{e.k2_max:.7g}"
        yield "its growth rate", f"{e.growth_max:.7g}"
        if 0 < e.k2_max < math.inf:
            yield "its wavelength", f"{2 * math.pi / math.sqrt(e.k2_max):.7g}"
    if e.bands and (wave := e.fastest_wave):
        if wave.wavenumber and (wave.frequency or wave.direction):
            yield "its wavenumber k", f"{wave.wavenumber:.7g}"
        if wave.frequency:
            yield "its angular frequency", f"{wave.frequency:.7g}"
        drifts = wave.drift_speed and wave.direction and e.waves and not e.waves.is_real
        if wave.direction:
            way = heading(wave.direction)
            yield ("it moves towards", way) if drifts else ("its direction", way.lstrip("+−"))
        if wave.drift_speed:
            yield "its drift speed", f"{wave.drift_speed:.7g}" + ("" if drifts else ", either way")
    if e.unstable_modes is not None and modes and e.bands:
        about = "about " if modes.is_estimate else ""
        yield "unstable modes of the domain", f"{about}{e.unstable_modes}"
    if e.critical_size:
        yield "critical domain size", f"{e.critical_size:.7g}"
    for name, value in (e.critical_diffusivity or {}).items():
        yield f"critical diffusivity of {name}, on an endless domain", f"{value:.7g}"
    if e.critical_ratio:
        yield "critical ratio, {1} to {0}".format(*e.state), f"{e.critical_ratio:.7g}"


def _domain_remarks(
    scenario: Scenario, e: "Equilibrium", modes: HabitatModes | None
) -> Iterator[str]:
    if not e.bands:
        return
    if e.dispersion and e.dispersion.waves.has_mean:
        yield (
            "A mean acts on the uniform mode alone, so the longest waves, for which k² = 0 stands "
            "here, need not grow as that mode does."
        )
    if e.growth_max == math.inf:
        yield (
            "The shorter a wave, the faster it grows, without limit: the equations are ill-posed "
            "at this state. Add a term that damps short waves, as one of fourth order does."
        )
    elif e.bands[-1][1] == math.inf:
        yield (
            "Waves grow however short they are, so there are infinitely many unstable modes and "
            "a simulation depends on its grid. Give every species some diffusion to end the band."
        )
    elif modes is None or scenario.domain is None:
        yield f"The count of unstable modes does not apply: {e.why_no_modes}."
    elif (
        e.band is None
        or modes.any_in(e.band)
        or (len(e.bands) > 1 and e.instability != "turing-hopf" and e.unstable_modes)
    ):
        return
    elif scenario.domain.mask is not None:
        first = min(modes.modes.around(0.0), default=math.inf)
        place = "beyond the band" if first > e.band[1] else ("and the later ones miss the band too")
        yield (
            "The habitat is too small to hold an unstable mode. Its first mode has "
            f"k² = {first:.4g}, {place}."
        )
    else:
        short = max(scenario.domain.size) < (e.critical_size or 0)
        cause = "Its sides are shorter than the critical size" if short else "No growing wave fits"
        fit = math.tau / math.sqrt(sum(e.band) / 2)
        yield (
            f"The domain is too small to hold an unstable mode. {cause}; "
            f"a side of {fit:.4g} would hold one whole wave."
        )


def type_in_words(e: "Equilibrium") -> str:
    if e.type_at_fixed_totals in (None, "non-hyperbolic"):
        return e.type
    return f"{e.type_at_fixed_totals} at fixed totals"


def _eigenvalue(z: complex) -> str:
    return f"{z.real:.4g} ± {z.imag:.4g}i" if z.imag else f"{z.real:.4g}"
