"""``ensemble`` and its result."""

from typing import TYPE_CHECKING, Any

from rdsim.api.notebook import with_progress
from rdsim.api.promotion import returning
from rdsim.api.sweeps import reporting
from rdsim.studies.ensembles import result, study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Ensemble(result.Ensemble):
    __doc__ = result.Ensemble.__doc__

    def plot(self, species: str | None = None, ax: Any = None) -> "Figure":
        """Draw the bands over time, the maps of presence and arrival, and any Sobol indices.

        Args:
            species: Whose maps to draw; by default the first that has a level.
            ax: Axes of your own, one or several, which take the first panels.
        """
        from rdsim.pictures.ensembles import ensemble_figure

        return ensemble_figure(self, species, ax)


ensemble = with_progress(returning(Ensemble, reporting(study.ensemble, "ensemble")), "run")
