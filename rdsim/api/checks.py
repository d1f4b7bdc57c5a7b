"""``verify``, ``converge`` and ``threshold``, and their results."""

from typing import TYPE_CHECKING, Any

from rdsim.api.notebook import with_progress
from rdsim.api.promotion import returning
from rdsim.studies import convergence, verification
from rdsim.studies.threshold import result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Verification(verification.Verification):
    __doc__ = verification.Verification.__doc__

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the measured growth rates over the dispersion curve, and their errors.

        Args:
            ax: Axes of your own: one for the rates, or two.
        """
        from rdsim.pictures.checks import verification_figure

        return verification_figure(self, self.theory, ax)


verify = returning(Verification, verification.verify)


class Convergence(convergence.Convergence):
    __doc__ = convergence.Convergence.__doc__

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the errors against the size of the cells and of the steps.

        Args:
            ax: Axes of your own: one for the cells, or two.
        """
        from rdsim.pictures.checks import convergence_figure

        return convergence_figure(self, ax)


converge = with_progress(returning(Convergence, convergence.converge), "run")


class Threshold(result.Threshold):
    __doc__ = result.Threshold.__doc__

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the two fates in space and time, their mean densities, and the trials.

        Args:
            ax: Axes of your own: one for the mean densities, or four.
        """
        from rdsim.pictures.checks import threshold_figure

        return threshold_figure(self, ax)


threshold = with_progress(returning(Threshold, result.threshold), "run")
