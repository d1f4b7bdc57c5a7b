"""A run, the equilibrium whose prediction it is held to, and what a verdict consists of."""

import functools
from dataclasses import dataclass

import numpy as np

from rdsim.measurement.change import is_flat
from rdsim.studies.runs.disturbance import Disturbance
from rdsim.studies.runs.findings import NEAR, Findings
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.writing import written

CLEAR_FACTOR = 2.0  # a change of amplitude that counts as growth or decay
YOUNG = 3.0  # e-folding times of the fastest wave, within which no pattern is due


@dataclass(frozen=True)
class Verdict:
    """``agrees`` is None where the run does not test the theory, or the theory makes no claim.

    ``predicted_speed`` is what a front was compared with, signed like ``pattern.front_speed``.
    """

    outcome: str
    agrees: bool | None
    text: str
    predicted_speed: float | None = None


class Case:
    """``said`` is the prediction in words, which opens most verdicts."""

    def __init__(self, findings: Findings, state: Equilibrium) -> None:
        self.findings, self.state = findings, state
        self.disturbance = Disturbance(findings, state)
        self.unstable = bool(state.bands) and state.unstable_modes != 0
        self.starts_beside = findings.theory.starts_beside or state is not findings.theory.reference
        only_totals = len(findings.theory.conservation.matrix) == len(state.state)
        self.stability = "stable at fixed totals" if only_totals else state.stability
        word = "unstable" if self.unstable else self.stability
        self.said = f"The equilibrium {written(state.state)} is linearly {word}"
        if state.bands and not self.unstable:
            self.said += " on this domain, which none of the growing waves fits"

    def untested(self, outcome: str, continuation: str) -> Verdict:
        return Verdict(outcome, None, self.said + continuation)

    @functools.cached_property
    def patterned(self) -> int | None:
        """The first species that ends uneven."""
        findings = self.findings
        if findings.pattern.kind != "uniform":
            return 0
        departure = self.disturbance.departure(-1)
        uneven = (
            i
            for i, field in enumerate(findings.last)
            if i and not is_flat(field) and np.ptp(departure[i]) > NEAR
        )
        return next(uneven, None)

    @functools.cached_property
    def growth(self) -> float:
        """The greatest rate among the habitat's own waves."""
        own = self.state.habitat_growth
        return (self.state.growth_max or 0.0) if own is None else own

    def has_left(self) -> bool:
        return self.disturbance.rms(-1) > CLEAR_FACTOR * self.disturbance.rms(0)
