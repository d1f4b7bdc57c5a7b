"""The uniform state on a line, and the waves that grow on it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.theory import Theory

Array = NDArray[np.float64]


def on_ring(scenario: Scenario, state: Array) -> Scenario:
    """On a ring of length 1, without sides or mask, and starting from a uniform state."""
    changes: dict[str, Any] = {"domain.size": [1], "domain.boundary": "periodic"}
    changes["domain.geometry"] = None
    changes |= {"domain.cells": None, "domain.mask": None, "domain.origin": None}
    changes |= {"time.start": None, "time.frames": None, "time.end": 1}
    for name, value in zip(scenario.species_names, state.tolist(), strict=True):
        changes |= {f"species.{name}.initial": value, f"species.{name}.boundary": None}
    return load(scenario, **changes)


@dataclass(frozen=True, eq=False)
class Uniform:
    """``bands`` are the wavelengths that grow on the ``state``, each with the shortest first.

    ``edges`` has the wavelength and the complex amplitudes at each edge where a pattern is born.
    ``growth`` is that of the ``fastest`` wavelength, and minus infinity if there is no such edge.
    """

    state: Array
    bands: list[tuple[float, float]]
    edges: list[tuple[float, NDArray[np.complex128]]]
    fastest: float
    growth: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Uniform":
        """Of the reference state or, if no pattern is born on that, of one with a Turing band."""
        theory = Theory(scenario)
        if theory.reference is None:
            return cls(np.ones(len(scenario.species)), [], [], math.nan, -math.inf)
        own = cls._on(scenario, theory.reference)
        others = (cls._on(scenario, e) for e in theory.equilibria[::-1] if e.stable and e.band)
        return own if own.edges else next((other for other in others if other.edges), own)

    @classmethod
    def _on(cls, scenario: Scenario, equilibrium: Equilibrium) -> "Uniform":
        state = np.array(list(equilibrium.state.values()))
        if scenario.kind.why_not_plain:  # waves across the line are no concern here
            equilibrium = Equilibrium(Kinetics(on_ring(scenario, state)), state)
        waves, dispersion = equilibrium.waves, equilibrium.dispersion
        if waves is None or dispersion is None:
            return cls(state, [], [], math.nan, -math.inf)
        edges, middles = [], []
        for band in dispersion.bands[::-1]:
            for k2 in (k2 for k2 in band[::-1] if 0 < k2 < math.inf):
                vector = np.append(math.sqrt(k2), np.zeros(waves.dimension - 1))
                values, modes = np.linalg.eig(waves.matrix(vector))
                best = int(values.real.argmax())
                # The edge of an oscillation of the kinetics gives birth to no pattern.
                if band[0] > 0 or not values[best].imag or not waves.is_real:
                    mode = modes[:, best].astype(complex)
                    edges.append((_wavelength(k2), mode / mode[np.abs(mode).argmax()]))
                    middles.append((band[0] + min(band[1], 4 * k2)) / 2)
        bands = [(_wavelength(high), _wavelength(low)) for low, high in dispersion.bands[::-1]]
        if not edges:
            return cls(state, bands, [], math.nan, -math.inf)
        k2, growth = dispersion.fastest
        return cls(
            state, bands, edges, _wavelength(k2 if 0 < k2 < math.inf else middles[0]), growth
        )


def _wavelength(k2: float) -> float:
    return 2 * math.pi / math.sqrt(k2) if k2 else math.inf
