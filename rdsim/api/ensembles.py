"""``ensemble`` and its result."""

from typing import TYPE_CHECKING

from rdsim.api.notebook import with_progress
from rdsim.api.promotion import returning
from rdsim.api.sweeps import reporting
from rdsim.studies.ensembles import result, study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Ensemble(result.Ensemble):
    __doc__ = result.Ensemble.__doc__

    def plot(self, species: str | None = None) -> "Figure":
        """Draw the bands over time, the maps of presence and arrival, and any Sobol indices.

        Args:
            species: Whose maps to draw; by default the first that has a level.
        """
        from rdsim.pictures.ensembles import ensemble_figure

        return ensemble_figure(self, species)


ensemble = with_progress(returning(Ensemble, reporting(study.ensemble, "ensemble")), "run")
