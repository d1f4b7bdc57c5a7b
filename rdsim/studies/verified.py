"""The result of a verification."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from rdsim.base.presenting import Block, Presentable, Table
from rdsim.theory.analysis.dispersion import Band
from rdsim.theory.analysis.theory import Theory

EDGE_TOLERANCE = 0.005


@dataclass(frozen=True)
class Mode:
    """One wave's growth rate and frequency, in theory and in the solver.

    Attributes:
        k2: The square of its wavenumber.
        predicted: Its growth rate by the dispersion relation.
        on_grid: The same for the stencil's own k², and for Euler's own steps.
        measured: Its growth rate in the solver.
        predicted_frequency: Its angular frequency by the dispersion relation.
        measured_frequency: The same in the solver.
        vector: Its wave vector, x first. With a current, its crests move along that if the
            frequency is positive, and against it if negative.
    """

    k2: float
    predicted: float
    on_grid: float
    measured: float
    predicted_frequency: float
    measured_frequency: float
    vector: tuple[float, ...] = ()


@dataclass(frozen=True, repr=False)
class Verification(Presentable):
    """Growth rates measured in the solver, beside the dispersion relation's.

    Attributes:
        passed: Whether the rates and the band's edges are within their tolerances.
        modes: The waves that were measured, by rising k².
        band_predicted: k1² and k2² of the equations; None without a band.
        band_on_grid: The same for the grid's own Laplacian.
        band_measured: The same in the solver.
        error: The greatest difference of a measured rate from the one on the grid, as a part of
            the largest rate's size.
        grid_error: How far the rates on the grid are from the equations' own, in the same unit.
        tolerance: The greatest `error` that passes.
        notes: Sentences on how the measurement differs from the scenario's own run.
        theory: The analysis that was tested.
    """

    passed: bool
    modes: list[Mode]
    band_predicted: Band | None
    band_on_grid: Band | None
    band_measured: Band | None
    error: float
    grid_error: float
    tolerance: float
    notes: list[str]
    theory: Theory = dataclasses.field(compare=False)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: every attribute but `theory`."""
        entries = {name: value for name, value in vars(self).items() if name != "theory"}
        return entries | {"modes": [dataclasses.asdict(mode) for mode in self.modes]}

    def _blocks(self) -> Iterable[Block]:
        yield from self.notes
        fastest = max(self.modes, key=lambda mode: mode.predicted)
        columns = {
            "theory": (self.band_predicted, fastest.predicted),
            "theory on this grid": (self.band_on_grid, fastest.on_grid),
            "measured": (self.band_measured, fastest.measured),
        }
        if not self.grid_error:
            del columns["theory on this grid"]
        rows = [
            [f"rate at k² = {fastest.k2:.5g}", *(f"{rate:.7g}" for _, rate in columns.values())]
        ]
        for i, name in enumerate(("k1²", "k2²")):
            rows.append(
                [name, *(f"{band[i]:.7g}" if band else "none" for band, _ in columns.values())]
            )
        if fastest.predicted_frequency:
            on_grid = [""] * (len(columns) - 2)
            theory, measured = fastest.predicted_frequency, fastest.measured_frequency
            rows.insert(1, ["its frequency", f"{theory:.7g}", *on_grid, f"{measured:.7g}"])
        yield Table(("", *columns), rows)
        if self.grid_error:
            yield (
                f"The grid's own dispersion error is {self.grid_error:.1e} of the largest rate. "
                "It is no disagreement, and falls with more cells."
            )
        yield (
            f"{'Passed' if self.passed else 'FAILED'}: {len(self.modes)} modes differ from theory "
            f"by at most {self.error:.1e} of the largest rate (allowed: {self.tolerance:.0e}; band "
            f"edges: {EDGE_TOLERANCE:.1%})."
        )
