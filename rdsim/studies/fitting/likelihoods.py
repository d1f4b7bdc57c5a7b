"""The error models: how observations scatter about the model's predictions.

Each turns predictions into a ``cost`` to be minimised, and into residuals and their Jacobian in
units in which all observations have the same variance. For counts these are Pearson's, and a
Gauss-Newton step on them is a step of Fisher's scoring.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from rdsim.base.errors import InputError, suggest
from rdsim.studies.fitting.observations import TRIALS, Observations

Array = NDArray[np.float64]
Sigma = float | Mapping[str, float] | None

_FLOOR = 1e-10  # of a count, a probability or the least observation: no prediction is below it
_SIGMAS = (1e-3, 30.0)  # the range of a negative binomial's extra spread
_ROUND_OFF = 1e-13  # of the observations' size, which is the least spread that they can show


class Scatter(NamedTuple):
    residuals: Array  # prediction less observation
    slopes: Array  # of those by the predictions
    cost: float


class Normal:
    """The cost is the sum of squares, in units of ``sigma`` if that is given."""

    name, is_continuous = "normal", True

    def __init__(self, found: Observations, sigma: Sigma) -> None:
        self.found, self.count, self.estimates_spread = found, len(found), sigma is None
        self.sigmas = _sigmas(found, 1.0 if sigma is None else sigma)
        self._least_cost = self.count * (_ROUND_OFF * (np.abs(found.values).max() or 1.0)) ** 2

    def misfits(self, predicted: Array) -> Array:
        """Return the differences whose squares add up to the RSS."""
        return predicted - self.found.values

    def scatter(self, predicted: Array) -> Scatter:
        residuals = self.misfits(predicted) / self.sigmas
        return Scatter(residuals, 1 / self.sigmas, float(residuals @ residuals))

    def unit(self, cost: float) -> float:
        """Return the change in the cost that adds 1 to the deviance."""
        return max(cost, self._least_cost) / self.count if self.estimates_spread else 1.0

    def deviance(self, cost: float) -> float:
        """Return -2 log L up to a constant, with the spread at its best for this cost."""
        return self.count * math.log(self.unit(cost)) if self.estimates_spread else cost

    def variance(self, cost: float, parameters: int) -> float:
        """Return that of the residuals, allowing for the freedom that the estimates have used."""
        if self.is_continuous and self.estimates_spread:
            return self.unit(cost) * self.count / (self.count - parameters)
        return 1.0

    def log_likelihood(self, predicted: Array) -> float:
        cost = self.scatter(predicted).cost
        variances = self.unit(cost) * self.sigmas**2
        return -float(np.log(2 * math.pi * variances).sum() + cost / self.unit(cost)) / 2

    def sigma(self, predicted: Array, parameters: int) -> float | None:
        """Return the estimated spread."""
        cost = self.scatter(predicted).cost
        return math.sqrt(self.variance(cost, parameters)) if self.estimates_spread else None

    def linked(self, predicted: Array) -> Array:
        """Put predictions and their derivatives on the scale on which small errors add."""
        return predicted

    def unlinked(self, linked: Array) -> Array:
        return linked


class Lognormal(Normal):
    """The prediction is the median, and ``sigma`` that of the logarithm."""

    name = "lognormal"

    def __init__(self, found: Observations, sigma: Sigma) -> None:
        found.refuse(
            found.values <= 0,
            "the value is {}, and lognormal errors need values above zero. Empty the cell, or "
            "choose other --errors.",
        )
        super().__init__(found, sigma)
        self._floor, self._least_cost = _FLOOR * found.values.min(), self.count * _ROUND_OFF**2

    def misfits(self, predicted: Array) -> Array:
        return np.log(predicted.clip(min=self._floor) / self.found.values)

    def scatter(self, predicted: Array) -> Scatter:
        residuals, slopes, cost = super().scatter(predicted)
        slopes = (predicted > self._floor) * slopes / predicted.clip(min=self._floor)
        return Scatter(residuals, slopes, cost)

    def log_likelihood(self, predicted: Array) -> float:
        return super().log_likelihood(predicted) - float(np.log(self.found.values).sum())

    def linked(self, predicted: Array) -> Array:
        values = predicted[0].clip(min=self._floor)
        return np.vstack([np.log(values), predicted[1:] / values * (values > self._floor)])

    def unlinked(self, linked: Array) -> Array:
        return np.vstack([np.ones(self.count), linked[1:]]) * np.exp(linked[0])


class Poisson(Normal):
    """The prediction is the mean count, and the cost is -2 log L."""

    name, is_continuous = "poisson", False

    def __init__(self, found: Observations, sigma: Sigma) -> None:
        if sigma is not None and not isinstance(self, NegativeBinomial):
            raise InputError(f"sigma: the spread of {self.name} errors is fixed. Leave it out.")
        found.refuse(
            (found.values < 0) | (found.values % 1 != 0),
            f"the value is {{}}, and {self.name} errors need counts. Give whole numbers from "
            "zero up, or choose other --errors.",
        )
        super().__init__(found, sigma)
        self.estimates_spread = False

    def moments(self, predicted: Array) -> tuple[Array, Array, Array]:
        """Return the mean, its slope by the prediction, and the variance."""
        mean = predicted.clip(min=_FLOOR)
        return mean, (predicted > _FLOOR).astype(float), mean

    def log_likelihood(self, predicted: Array) -> float:
        y, mean = self.found.values, predicted.clip(min=_FLOOR)
        return float(np.sum(y * np.log(mean) - mean - special.gammaln(y + 1)))

    def scatter(self, predicted: Array) -> Scatter:
        mean, slopes, variance = self.moments(predicted)
        spread, cost = np.sqrt(variance), -2 * self.log_likelihood(predicted)
        return Scatter((mean - self.found.values) / spread, slopes / spread, cost)

    def unit(self, cost: float) -> float:
        return 1.0

    def deviance(self, cost: float) -> float:
        return cost

    def sigma(self, predicted: Array, parameters: int) -> float | None:
        return None


class NegativeBinomial(Poisson):
    """Counts whose variance is m + (sigma m)², for the prediction m."""

    name = "negative-binomial"

    def __init__(self, found: Observations, sigma: Sigma) -> None:
        super().__init__(found, sigma)
        self.estimates_spread, self._fitted_to = sigma is None, b""

    def moments(self, predicted: Array) -> tuple[Array, Array, Array]:
        mean, slopes, _ = super().moments(predicted)
        return mean, slopes, mean + (self._best_sigmas(predicted) * mean) ** 2

    def log_likelihood(self, predicted: Array) -> float:
        return self._log_likelihood(predicted, self._best_sigmas(predicted))

    def sigma(self, predicted: Array, parameters: int) -> float | None:
        return float(self._best_sigmas(predicted)[0]) if self.estimates_spread else None

    def _log_likelihood(self, predicted: Array, sigmas: Any) -> float:
        y, mean, size = self.found.values, predicted.clip(min=_FLOOR), sigmas**-2.0
        ways = -special.betaln(size, y + 1) - np.log(size + y)
        return float(np.sum(ways - size * np.log1p(mean / size) - y * np.log1p(size / mean)))

    def _best_sigmas(self, predicted: Array) -> Array:
        """At its best the spread adds nothing to the gradient, so a search need not know of it."""
        if self.estimates_spread and predicted.tobytes() != self._fitted_to:
            best = optimize.minimize_scalar(
                lambda log: -self._log_likelihood(predicted, math.exp(log)), bounds=np.log(_SIGMAS)
            )
            self.sigmas, self._fitted_to = (
                np.full(self.count, math.exp(best.x)),
                predicted.tobytes(),
            )
        return self.sigmas


class Binomial(Poisson):
    """The prediction is the chance of a success in each of a row's trials."""

    name = "binomial"

    def __init__(self, found: Observations, sigma: Sigma) -> None:
        super().__init__(found, sigma)
        found.refuse(
            (found.values > found.trials) | (found.trials % 1 != 0) | (found.trials < 1),
            f"{{}} successes need a whole number of at least as many trials. Give it in a column "
            f"'{TRIALS}', without which each row is one trial.",
        )

    def misfits(self, predicted: Array) -> Array:
        return self.found.trials * predicted - self.found.values

    def moments(self, predicted: Array) -> tuple[Array, Array, Array]:
        chance, trials = predicted.clip(_FLOOR, 1 - _FLOOR), self.found.trials
        return trials * chance, trials * (chance == predicted), trials * chance * (1 - chance)

    def log_likelihood(self, predicted: Array) -> float:
        y, trials, chance = self.found.values, self.found.trials, predicted.clip(_FLOOR, 1 - _FLOOR)
        ways = -special.betaln(y + 1, trials - y + 1) - np.log1p(trials)
        return float(np.sum(ways + y * np.log(chance) + (trials - y) * np.log1p(-chance)))


ERRORS = {model.name: model for model in (Normal, Lognormal, Poisson, NegativeBinomial, Binomial)}


def error_model(name: str, found: Observations, sigma: Sigma) -> Normal:
    if name not in ERRORS:
        raise InputError(f"errors: got {name!r}. {suggest(str(name), ERRORS)}")
    return ERRORS[name](found, sigma)


def _sigmas(found: Observations, sigma: float | Mapping[str, float]) -> Array:
    columns = list(dict.fromkeys(found.columns.tolist()))
    given = sigma if isinstance(sigma, Mapping) else dict.fromkeys(columns, sigma)
    if given.keys() != set(columns):
        raise InputError(f"sigma: give one number, or one for each of {', '.join(columns)}.")
    for value in given.values():
        if not (isinstance(value, numbers.Real) and 0 < value < math.inf):
            raise InputError(f"sigma: got {value!r}. Give a number above zero.")
    return np.array([given[column] for column in found.columns.tolist()], float)
