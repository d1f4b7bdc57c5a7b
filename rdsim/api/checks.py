"""``verify``, ``converge`` and ``threshold``, and their results."""

from typing import TYPE_CHECKING

from rdsim.api.notebook import with_progress
from rdsim.api.promotion import returning
from rdsim.studies import convergence, verification
from rdsim.studies.threshold import result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Verification(verification.Verification):
    __doc__ = verification.Verification.__doc__

    def plot(self) -> "Figure":
        """Draw the measured growth rates over the dispersion curve, and their errors."""
        from rdsim.pictures.checks import verification_figure

        return verification_figure(self, self.theory)


verify = returning(Verification, verification.verify)


class Convergence(convergence.Convergence):
    __doc__ = convergence.Convergence.__doc__

    def plot(self) -> "Figure":
        """Draw the errors against the size of the cells and of the steps."""
        from rdsim.pictures.checks import convergence_figure

        return convergence_figure(self)


converge = with_progress(returning(Convergence, convergence.converge), "run")


class Threshold(result.Threshold):
    __doc__ = result.Threshold.__doc__

    def plot(self) -> "Figure":
        """Draw the two fates in space and time, their mean densities, and the trials."""
        from rdsim.pictures.checks import threshold_figure

        return threshold_figure(self)


threshold = with_progress(returning(Threshold, result.threshold), "run")
