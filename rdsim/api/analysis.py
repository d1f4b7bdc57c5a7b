"""``analyze`` and its result."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdsim.base.errors import InputError, suggest
from rdsim.base.files import PathLike, write_result
from rdsim.base.presenting import Block
from rdsim.model.scenario.loading import Source, load
from rdsim.pictures.formats import DPI
from rdsim.studies.persistence.result import Persistence, persistence, persistence_blocks
from rdsim.theory.analysis import theory
from rdsim.theory.dynamics.inputs import declared, finite

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from rdsim.theory.formulas.result import Formulas

TIME_LIMIT = 20.0  # seconds for SymPy; the built-in models need a third of it at most

_LONGEST = 86_400  # seconds that may be asked for
_MOST_CURVES = 24  # that a legend can still tell apart

Values = Mapping[str, Sequence[float]]


class Theory(theory.Theory):
    __doc__ = theory.Theory.__doc__

    _symbolic = False  # whether the formulas are printed and saved with the rest
    _time_limit = TIME_LIMIT

    @functools.cached_property
    def formulas(self) -> "Formulas":
        """The equilibria, Jacobian, band and thresholds in the model's own symbols."""
        from rdsim.theory.formulas.result import find_formulas

        return find_formulas(self, self._time_limit)

    @property
    def persistence(self) -> list[Persistence]:
        """Each species' growth rate when rare in the scenario's own habitat, and its `R0`."""
        return self._persistence[0]

    @property
    def notes(self) -> list[str]:
        """The region that was searched, and what could not be done."""
        return [*super().notes, *self._persistence[1]]

    def plot(self, ax: "Axes | None" = None, *, vary: Values | None = None) -> "Figure":
        """Draw the dispersion relation at the reference equilibrium, and return the figure.

        Several relations in the same axes get a colour each, and a legend of their parameters.

        Args:
            ax: The matplotlib axes to draw in; by default a new figure's.
            vary: One parameter with values to draw a curve for each, as in `{"s": [2, 3]}`.
        """
        from rdsim.pictures.dispersion import dispersion_figure

        return dispersion_figure([self] if vary is None else self._varied(vary), ax)

    def plot_noise(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the linear-noise spectrum, in `ax` if that is given, and return the figure."""
        from rdsim.pictures.dispersion import noise_figure

        if self.noise is None:
            raise InputError("noise: this model has no linear-noise spectrum. See its notes.")
        return noise_figure(self.scenario.name, self.noise, ax=ax)

    def plot_eigenfunction(
        self, ax: "Axes | None" = None, *, species: str | None = None
    ) -> "Figure":
        """Draw the shape in which each rare invader grows, and return the figure.

        Args:
            ax: Axes of your own, which take the first entry of `persistence`.
            species: The one invader to show.
        """
        from rdsim.pictures.persistence import eigenfunction_figure

        entries = [e for e in self.persistence if self.scenario.domain]
        chosen = [e for e in entries if species in (None, e.invader)]
        if not chosen:
            known = suggest(str(species), dict.fromkeys(e.invader for e in entries))
            raise InputError(f"species: an eigenfunction needs a domain and an invader. {known}")
        return eigenfunction_figure([e for e in chosen if e.cells] or chosen, ax)

    def save(
        self,
        folder: PathLike,
        formats: str | Sequence[str] = "png",
        dpi: float = DPI,
        *,
        vary: Values | None = None,
    ) -> list[Path]:
        """Write the figures and, if the analysis is symbolic, `theory.tex`. Return the paths.

        Args:
            folder: Where to write. It is made if need be.
            formats: Of the figures: any of `png`, `pdf` and `svg`.
            dpi: Their dots per inch.
            vary: As for `plot`.
        """
        from rdsim.pictures.figures import save_as

        folder, paths = Path(folder), []
        if vary or (self.reference and self.reference.dispersion):
            paths += save_as(lambda: self.plot(vary=vary), folder / "dispersion", formats, dpi)
        if self.noise:
            paths += save_as(self.plot_noise, folder / "noise", formats, dpi)
        if any(entry.cells for entry in self.persistence):
            paths += save_as(self.plot_eigenfunction, folder / "eigenfunction", formats, dpi)
        if self._symbolic:
            paths.append(folder / "theory.tex")
            write_result(paths[-1], self.formulas.tex.encode())
        return paths

    def to_dict(self) -> dict[str, Any]:
        """Return what `rdsim analyze --json` prints."""
        entries = super().to_dict() | {"persistence": [e.to_dict() for e in self.persistence]}
        if self._symbolic:
            entries["formulas"] = self.formulas.to_dict()
            entries["notes"] = [*entries["notes"], *self.formulas.notes]
        return entries

    @functools.cached_property
    def _persistence(self) -> tuple[list[Persistence], list[str]]:
        return persistence(self)

    def _blocks(self) -> Iterable[Block]:
        yield from super()._blocks()
        yield from persistence_blocks(self.persistence)
        if self._symbolic:
            yield ""
            yield from self.formulas._blocks()

    def _varied(self, vary: Any) -> list["Theory"]:
        if not (isinstance(vary, Mapping) and len(vary) == 1):
            raise InputError(f"vary: got {vary!r}. Give one parameter, as in {{'s': [2, 3]}}.")
        ((written, values),) = vary.items()
        names = list(self.scenario.parameters)
        name = declared(written, names, "vary", "a parameter that is one number")
        values = list(values) if isinstance(values, Iterable) else [values]
        if not 1 <= len(values) <= _MOST_CURVES:
            raise InputError(f"vary {name}: got {len(values)} values. Give 1 to {_MOST_CURVES}.")
        changes = ({f"parameters.{name}": finite(value, f"vary {name}")} for value in values)
        return [Theory(load(self.scenario, **change)) for change in changes]


def analyze(source: Source, *, symbolic: bool = False, time_limit: float = TIME_LIMIT) -> Theory:
    """Return the equilibria of a scenario, their stability, and the waves that grow on them.

    Args:
        source: A scenario, a built-in's name, a TOML file or a dict. Only species and parameters
            are needed. `initial` fixes the conserved totals and the reference state, and
            `[domain]` the modes.
        symbolic: Whether the result is printed and saved with its `formulas`.
        time_limit: The seconds that SymPy may take to derive those.
    """
    if not 0 < finite(time_limit, "time_limit") <= _LONGEST:
        raise InputError(f"time_limit: got {time_limit:g}. Give seconds, above 0 and within a day.")
    result = Theory(load(source))
    result._symbolic, result._time_limit = symbolic, time_limit
    return result
