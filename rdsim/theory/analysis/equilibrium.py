"""One uniform steady state and what linear theory says about it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.base.presenting import Block, Presentable
from rdsim.theory.analysis import amplitude, report, turing
from rdsim.theory.analysis.conservation import restricted
from rdsim.theory.analysis.dispersion import Band, Dispersion, Wave, fastest_wave
from rdsim.theory.analysis.habitat import Habitat
from rdsim.theory.analysis.habitat_modes import HabitatModes, why_not_modes
from rdsim.theory.analysis.invasion import Invaders, Invasion
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.linear_terms import linear_terms
from rdsim.theory.analysis.linearisation import linearise
from rdsim.theory.analysis.modes import Modes, critical_length, modes_of
from rdsim.theory.analysis.normal_forms import Expansion
from rdsim.theory.analysis.stability import classify, classify_delayed, spectrum
from rdsim.theory.analysis.wave_matrix import WaveMatrix

if TYPE_CHECKING:
    from rdsim.theory.analysis.lyapunov import LyapunovCheck


class Equilibrium(Presentable):
    """One uniform steady state, and what linear theory says about it.

    What cannot be known is None: all that needs the Jacobian at a non-smooth state, all that needs
    diffusion where that varies in space, and the modes unless the habitat's edge has zero flux.

    Attributes:
        state: The value of each species, by name.
    """

    def __init__(
        self,
        kinetics: Kinetics,
        values: NDArray[np.float64],
        modes: Callable[[], Modes | None] | None = None,
    ) -> None:
        self._kinetics, self._values = kinetics, values
        # Shared among a scenario's states, and found only if one of them needs it.
        self._find_modes = modes
        self._scenario = kinetics.scenario
        self.state = dict(zip(self._scenario.species_names, map(float, values), strict=True))

    @functools.cached_property
    def jacobian(self) -> NDArray[np.float64] | None:
        """∂f_i/∂u_j, in shape (species, species)."""
        return linearise(self._kinetics, self._values)

    @functools.cached_property
    def type(self) -> str:
        """Stable or unstable node or focus, saddle, center, non-hyperbolic or non-smooth."""
        if self._delayed is None or self.jacobian is None:
            return classify(self.jacobian)
        return (
            classify_delayed(self.eigenvalues, self.jacobian)
            if self.eigenvalues.size
            else classify(None)
        )

    @property
    def stable(self) -> bool:
        """Whether the linearised kinetics, without diffusion, damp every disturbance."""
        return self.type.startswith("stable")

    @functools.cached_property
    def type_at_fixed_totals(self) -> str | None:
        """The type among the states with the same conserved totals; None if there is no total."""
        if self.jacobian is None or self.eigenvalues.all():
            return None
        laws = self._kinetics.invariants
        if len(laws) in (0, len(self.state)):
            return None
        if self._delayed is None:
            return classify(restricted(self.jacobian, laws))
        others = np.delete(self.eigenvalues, np.flatnonzero(self.eigenvalues == 0)[: len(laws)])
        return classify_delayed(others, restricted(self.jacobian, laws))

    @property
    def stability(self) -> str:
        """One of stable, stable at fixed totals, neutral, unstable, or undecided without a
        Jacobian.

        Neutral means that an eigenvalue has a zero real part which no conserved total explains.
        """
        if not self.eigenvalues.size:
            return "undecided"
        leading = self.eigenvalues[0].real
        if leading:
            return "stable" if leading < 0 else "unstable"
        damped = (self.type_at_fixed_totals or "").startswith("stable")
        return "stable at fixed totals" if damped else "neutral"

    @functools.cached_property
    def invasions(self) -> list[Invasion]:
        """How each species that is absent here fares when rare."""
        return self._invaders.invasions()

    def spreading_speed(self, invader: str, direction: Sequence[float]) -> float | None:
        """Return the linear spreading speed of a straight front; None if the invader has none here.

        Args:
            invader: A species that is absent here.
            direction: The way the front faces, x first. Its length does not matter.
        """
        if not any(i.invader == invader and i.speed is not None for i in self.invasions):
            return None
        return self._invaders.speed_along(list(self.state).index(invader), direction)

    @property
    def eigenvalues(self) -> NDArray[np.complex128]:
        """The Jacobian's eigenvalues, the leading one first; empty if there is no Jacobian.

        With a delay, the rightmost roots of the characteristic equation: all that grow, and more.
        """
        if self.jacobian is None or (self._delayed and not self._delayed.is_finite):
            return np.zeros(0, dtype=complex)
        return self._delayed.uniform if self._delayed else spectrum(self.jacobian)

    @functools.cached_property
    def waves(self) -> WaveMatrix | None:
        """The whole linearisation: `matrix(k)`, `roots(k)` and `leading(k)` of wave vectors."""
        matrix = None if self._scenario.kind.why_no_dispersion else self._linearisation
        return matrix if matrix and matrix.is_finite else None

    @functools.cached_property
    def dispersion(self) -> Dispersion | None:
        """Its eigenvalues as functions of k², each in the direction that grows fastest."""
        if self.jacobian is None or self._scenario.kind.why_no_dispersion:
            return None
        if not self._scenario.kind.why_not_reaction_diffusion:
            return Dispersion(self.jacobian, self._scenario.diffusion_matrix())
        return Dispersion.of(self.waves) if self.waves and self.eigenvalues.size else None

    @property
    def instability(self) -> str | None:
        """Its kind: none, turing, wave, hopf, turing-hopf or uniform."""
        return self.dispersion.instability if self.dispersion else None

    @property
    def band(self) -> Band | None:
        """The edges k1² and k2² of a Turing or wave instability."""
        return self.dispersion.band if self.dispersion else None

    @property
    def bands(self) -> list[Band]:
        """Every interval of k² in which waves grow, also those that start at k = 0."""
        return self.dispersion.bands if self.dispersion else []

    @property
    def k2_max(self) -> float | None:
        """The k² that grows fastest, or decays slowest."""
        return self.dispersion.fastest[0] if self.dispersion else None

    @property
    def growth_max(self) -> float | None:
        """The growth rate at `k2_max`."""
        return self.dispersion.fastest[1] if self.dispersion else None

    @functools.cached_property
    def fastest_wave(self) -> Wave | None:
        """The wave that grows fastest, with its `frequency`, `direction` and `drift_speed`."""
        return fastest_wave(self.dispersion) if self.dispersion else None

    @functools.cached_property
    def why_no_modes(self) -> str | None:
        """Why the habitat's modes cannot be told from the dispersion relation, if they cannot."""
        scenario, dispersion = self._scenario, self.dispersion
        if scenario.kind.why_no_modes or scenario.domain is None:
            return scenario.kind.why_no_modes or "the scenario has no domain"
        if dispersion and (reason := why_not_modes(dispersion.waves, scenario.domain)):
            return reason
        return None if self._modes else "the mask holds no habitat"

    @functools.cached_property
    def unstable_modes(self) -> int | None:
        """How many of the habitat's modes grow; None too if they are infinitely many."""
        return self._habitat.unstable if self._habitat else None

    @functools.cached_property
    def habitat_growth(self) -> float | None:
        """The greatest growth rate among the habitat's own modes, the uniform one aside."""
        return self._habitat.greatest_growth if self._habitat else None

    @property
    def turing_conditions(self) -> list[turing.TuringCondition]:
        """The four classical conditions; empty unless J − k² D of two species is all there is."""
        if self.dispersion is None or not self.dispersion.is_plain:
            return []
        return turing.turing_conditions(self.dispersion)

    @property
    def critical_size(self) -> float | None:
        """The side below which no wave of the band fits: half a wave, or a whole if periodic."""
        domain = self._scenario.domain
        periodic = domain is not None and all(domain.periodic)
        drifts = self.dispersion is not None and not self.dispersion.waves.is_real
        return critical_length(self.band, domain, periodic or drifts) if self.band else None

    @property
    def critical_diffusivity(self) -> dict[str, float] | None:
        """One species' name, and its diffusivity at onset while the others keep theirs."""
        onset = self._onset
        return {list(self.state)[onset.species]: onset.diffusivity} if onset else None

    @property
    def critical_ratio(self) -> float | None:
        """For two species, the second's diffusivity over the first's at onset."""
        if self._onset is None or len(self.state) != 2:
            return None
        first, second = np.diag(self._onset.diffusion)
        return float(second / first) if first else None

    @functools.cached_property
    def amplitude_equations(self) -> amplitude.AmplitudeEquations | None:
        """The weakly nonlinear theory at that onset, if it is a stationary one."""
        onset, dispersion = self._onset, self.dispersion
        if onset is None or dispersion is None or onset.oscillates:
            return None
        family = turing.plain_family(dispersion.jacobian, onset.diffusion[None])
        rate = float(np.abs(self.eigenvalues).max())
        expansion = Expansion(self._kinetics, self._values[:, None], family, rate)
        found = amplitude.amplitude_equations(self._scenario, expansion, np.sqrt([onset.k2]))
        growth = float(dispersion.growth(onset.k2))
        return found and dataclasses.replace(found, mu=growth, distance=onset.distance)

    @functools.cached_property
    def _linearisation(self) -> WaveMatrix | None:
        if self.jacobian is None:
            return None
        return linear_terms(self._kinetics).at(self._values, self.jacobian)

    @functools.cached_property
    def _delayed(self) -> WaveMatrix | None:
        """What the uniform mode feels, if a delay takes part in that."""
        matrix = self._linearisation if self._scenario.kind.has_delay else None
        return matrix.still if matrix and len(matrix.still.delays) else None

    @functools.cached_property
    def _invaders(self) -> Invaders:
        return Invaders(self._kinetics, self._values, self.jacobian)

    @functools.cached_property
    def _habitat(self) -> HabitatModes | None:
        if self.dispersion is None or self.why_no_modes:
            return None
        assert self._modes is not None and self._scenario.domain is not None
        uniform_grows = self.stability == "unstable"
        return HabitatModes(self._modes, self._scenario.domain, self.dispersion, uniform_grows)

    @functools.cached_property
    def _modes(self) -> Modes | None:
        return self._find_modes() if self._find_modes else modes_of(Habitat(self._scenario))

    @functools.cached_property
    def _onset(self) -> turing.Onset | None:
        if self.dispersion is None or self._scenario.kind.why_not_reaction_diffusion:
            return None
        return turing.find_onset(self.dispersion)

    def lyapunov(
        self, candidate: str | None = None, region: Mapping[str, Sequence[float]] | None = None
    ) -> "LyapunovCheck":
        """Try a Lyapunov function of the kinetics on sample points of a region.

        Args:
            candidate: An expression of the species, the parameters and `NAME_eq`. By default the
                quadratic function of the linearisation.
            region: `(low, high)` by species. By default from zero to twice this state.
        """
        from rdsim.theory.analysis.lyapunov import check, quadratic_matrix

        if reason := self._scenario.kind.why_no_orbits:
            raise InputError(
                f"candidate: a function of the present state decides nothing, because {reason}. "
                "Write the equation without it to try the kinetics that are left."
            )
        if candidate is not None:
            return check(self._kinetics, self._values, str(candidate), region)
        if self.jacobian is None or not self.stable:
            raise InputError(
                f"candidate: none is given, and the state ({self.type}) has no quadratic Lyapunov "
                "function, which needs a stable node or focus. Write a candidate."
            )
        return check(self._kinetics, self._values, quadratic_matrix(self.jacobian), region)

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in `--json`."""
        return {
            "state": dict(self.state),
            "type": self.type,
            "stable": self.stable,
            "stability": self.stability,
            "type_at_fixed_totals": self.type_at_fixed_totals,
            "eigenvalues": [[float(z.real), float(z.imag)] for z in self.eigenvalues],
            "instability": self.instability,
            "band": list(self.band) if self.band else None,
            "bands": [list(band) for band in self.bands],
            "k2_max": self.k2_max,
            "growth_max": self.growth_max,
            "fastest_wave": dataclasses.asdict(self.fastest_wave) if self.fastest_wave else None,
            "unstable_modes": self.unstable_modes,
        }

    def _blocks(self) -> Iterable[Block]:
        return report.details(self._scenario, self, self._habitat)
