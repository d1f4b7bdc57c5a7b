"""Everything that the equations predict, gathered for one scenario."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from rdsim.analysis.dispersion import Band
from rdsim.analysis.equilibria import Equilibria, find_equilibria
from rdsim.analysis.equilibrium import Equilibrium
from rdsim.analysis.kinetics import Kinetics
from rdsim.analysis.reference import choose_reference
from rdsim.presenting import Block, Presentable
from rdsim.scenario.loading import Source, load
from rdsim.scenario.model import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def analyze(source: Source) -> "Theory":
    """The equilibria of a scenario, their stability, and the waves that grow on them."""
    return Theory(load(source))


class Theory(Presentable):
    """``equilibria`` are the isolated uniform states; ``reference`` is the one runs start from."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._kinetics: Kinetics | None = None
        self.equilibria: list[Equilibrium] = []
        found = Equilibria([], [], [])
        if all(scenario.depends_on(s.reaction) <= {"species"} for s in scenario.species):
            self._kinetics = Kinetics(scenario)
            found = find_equilibria(self._kinetics)
            self.equilibria = [Equilibrium(self._kinetics, state) for state in found.states]
        self.continua, self.notes = found.continua, list(found.notes)
        if reason := scenario.why_not_uniform():
            self.notes.append(f"Linear theory does not apply: {reason}.")
        self.reference, self.reference_note = choose_reference(scenario, self.equilibria)

    @property
    def band(self) -> Band | None:
        """k1² and k2² at the reference equilibrium."""
        return self.reference.band if self.reference else None

    def plot(self) -> "Figure":
        """The dispersion relation at the reference equilibrium."""
        from rdsim.pictures.dispersion import dispersion_figure

        return dispersion_figure(self)

    def to_dict(self) -> dict[str, Any]:
        return {"equilibria": [equilibrium.to_dict() for equilibrium in self.equilibria]}

    def _blocks(self) -> Iterable[Block]:
        for equilibrium in self.equilibria:
            yield from equilibrium._blocks()
