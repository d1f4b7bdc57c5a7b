"""Linear theory in words and tables."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rdsim.base.presenting import Block, Table
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.modes import Modes, count_modes
from rdsim.theory.analysis.writing import written

if TYPE_CHECKING:
    from rdsim.theory.analysis.allee import AlleeEffect
    from rdsim.theory.analysis.equilibrium import Equilibrium
    from rdsim.theory.analysis.invasion import Invasion
    from rdsim.theory.analysis.states import States

_VERDICTS = {
    "none": "No wave grows, so small disturbances make no pattern.",
    "turing": "Turing instability: {kinetics}, but stationary waves grow with diffusion.",
    "wave": "Wave instability: {kinetics}, but oscillating waves grow with diffusion.",
    "hopf": "Hopf instability: uniform oscillations grow, with or without diffusion.",
    "turing-hopf": "Turing-Hopf instability: uniform oscillations and stationary waves both grow.",
    "uniform": "A uniform disturbance grows, with or without diffusion.",
}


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
        yield "The kinetics conserve a total that the boundary conditions let change."


def allee_sentences(effects: Mapping[str, "AlleeEffect"]) -> Iterator[str]:
    present = {name: effect for name, effect in effects.items() if effect.kind != "absent"}
    if effects and not present:
        yield "Allee effect: absent."
    for name, effect in present.items():
        if effect.kind == "weak":
            detail = "it grows at low density, but more slowly per head than at a higher one"
        elif effect.threshold is None:
            detail = "it declines at every density"
        else:
            detail = f"it declines below the threshold {name} = {effect.threshold:.7g}"
        yield f"Allee effect in {name}: {effect.kind}. On its own, {detail}."


def invasion_table(invasions: Sequence["Invasion"]) -> Table:
    rows = [
        [
            written(invasion.resident),
            invasion.invader,
            f"{invasion.growth:.7g}",
            "cannot invade" if invasion.growth < 0 else _optional(invasion.speed),
        ]
        for invasion in invasions
    ]
    return Table(("resident", "rare invader", "growth rate", "linear speed"), rows)


def details(scenario: Scenario, e: "Equilibrium", modes: Modes | None) -> Iterator[Block]:
    yield f"At {written(e.state)} ({type_in_words(e)}):"
    if e.jacobian is None:
        yield "The rates have no derivative here, so linear theory does not apply."
    elif e.stability == "stable at fixed totals":
        yield (
            "Each conserved total gives a zero eigenvalue. Uniform disturbances that keep the "
            "totals decay; one that changes a total stays."
        )
    elif e.stability == "neutral":
        yield "An eigenvalue has zero real part, so the linearisation does not decide stability."
    if e.instability is None:
        return
    marginal = e.stability in ("neutral", "stable at fixed totals")
    yield _VERDICTS[e.instability].format(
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
    if rows_of_waves := list(_waves(e, modes)):
        yield Table(("quantity", "value"), rows_of_waves)
    yield from _domain_remarks(scenario, e, modes)
    if e.amplitude_equations:
        yield from e.amplitude_equations._blocks()
    elif e.critical_diffusivity:
        yield "No amplitude equations: they need a stationary onset and smooth, short kinetics."


def _waves(e: "Equilibrium", modes: Modes | None) -> Iterator[tuple[str, str]]:
    if e.band:
        yield "band k1², k2²", "{:.7g}, {:.7g}".format(*e.band)
    for band in e.bands:
        if band != e.band:
            yield "waves grow for k²", "from {:.7g} to {:.7g}".format(*band)
    if e.bands and e.k2_max is not None:
        yield "fastest k²", f"{e.k2_max:.7g}"
        yield "its growth rate", f"{e.growth_max:.7g}"
        if 0 < e.k2_max < math.inf:
            yield "its wavelength", f"{2 * math.pi / math.sqrt(e.k2_max):.7g}"
    if e.unstable_modes is not None and modes and e.bands:
        about = "about " * modes.is_estimate(e.bands[-1][1])
        yield "unstable modes of the domain", f"{about}{e.unstable_modes}"
    if e.critical_size:
        yield "critical domain size", f"{e.critical_size:.7g}"
    for name, value in (e.critical_diffusivity or {}).items():
        yield f"critical diffusivity of {name}", f"{value:.7g}"
    if e.critical_ratio:
        yield "critical ratio, {1} to {0}".format(*e.state), f"{e.critical_ratio:.7g}"


def _domain_remarks(scenario: Scenario, e: "Equilibrium", modes: Modes | None) -> Iterator[str]:
    if not e.bands:
        return
    if e.bands[-1][1] == math.inf:
        yield (
            "Waves grow however short they are, so there are infinitely many unstable modes and "
            "a simulation depends on its grid. Give every species some diffusion to end the band."
        )
    elif modes is None or scenario.domain is None:
        lack = "the mask holds no habitat" if scenario.domain else "the scenario has no domain"
        reason = scenario.kind.why_no_modes or lack
        yield f"The count of unstable modes does not apply: {reason}."
    elif e.band is None or count_modes(modes, [e.band], uniform=False):
        return
    elif scenario.domain.mask is not None:
        first = min(modes.around(0.0), default=math.inf)
        place = "beyond the band" if first > e.band[1] else "and the later ones miss the band too"
        yield (
            "The habitat is too small to hold an unstable mode. Its first mode has "
            f"k² = {first:.4g}, {place}."
        )
    else:
        short = max(scenario.domain.size) < (e.critical_size or 0)
        cause = (
            "Its sides are shorter than the critical size" if short else "Its modes miss the band"
        )
        fit = math.tau / math.sqrt(sum(e.band) / 2)
        yield (
            f"The domain is too small to hold an unstable mode. {cause}; "
            f"a side of {fit:.4g} would hold one whole wave."
        )


def type_in_words(e: "Equilibrium") -> str:
    if e.type_at_fixed_totals in (None, "non-hyperbolic"):
        return e.type
    return f"{e.type_at_fixed_totals} at fixed totals"


def _optional(value: float | None) -> str:
    return "" if value is None else f"{value:.7g}"


def _eigenvalue(z: complex) -> str:
    return f"{z.real:.4g} ± {z.imag:.4g}i" if z.imag else f"{z.real:.4g}"
