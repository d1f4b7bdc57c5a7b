"""What a user must know of a fit: what the data leave open, and where they contradict it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rdsim.model.scenario.model import AXES
from rdsim.studies.fitting.likelihoods import Normal, Poisson
from rdsim.studies.fitting.objective import Linearised
from rdsim.studies.fitting.observations import Observations
from rdsim.studies.fitting.unknowns import Unknowns

Array = NDArray[np.float64]

_SINGULAR = 1e-5  # the least singular value of the Jacobian with unit columns, below which it is 0
_SINGULAR_BY_DIFFERENCES = 2e-3
_IDLE = 1e-9  # of the longest column of the Jacobian: one that is shorter is zero
_INVOLVED = 0.02  # a coordinate's share of a direction
_ENTANGLED = 0.99  # a correlation
_SURPRISE = 3.3  # standard deviations: one chance in a thousand, for each test
_FEWEST_RESIDUALS = 12  # for a test of their pattern


def idle(at: Linearised) -> NDArray[np.bool_]:
    """Mark the coordinates that move no prediction."""
    lengths = np.linalg.norm(at.matrix[:, :-1], axis=0)
    return np.asarray(lengths <= _IDLE * max(lengths.max(), math.sqrt(at.unit)))


def flat_directions(at: Linearised, by_differences: bool) -> Array:
    """Return the moves of several coordinates together that change no prediction, as rows.

    Each coordinate is in units of its own effect on the predictions.
    """
    acting = ~idle(at)
    jacobian = at.matrix[:, :-1][:, acting]
    _, values, axes = np.linalg.svd(jacobian / np.linalg.norm(jacobian, axis=0), False)
    flat = axes[values < (_SINGULAR_BY_DIFFERENCES if by_differences else _SINGULAR)]
    found = np.zeros((len(flat), len(acting)))
    found[:, acting] = np.where(np.abs(flat) > _INVOLVED, flat, 0)
    return found


def confounding(at: Linearised, flat: Array, unknowns: Unknowns) -> Iterator[str]:
    """Say which parameters the data cannot tell apart and, for two, what they do determine."""
    projector, lengths = flat.T @ flat, np.linalg.norm(at.matrix[:, :-1], axis=0)
    for tied in dict.fromkeys(tuple(np.flatnonzero(abs(row) > _INVOLVED**2)) for row in projector):
        names, what = [unknowns.names[i] for i in tied], "a combination of them"
        if len(tied) == 2:
            a, b = tied
            ratio = -projector[a, a] / projector[a, b] * lengths[b] / lengths[a]
            slopes = unknowns.slopes(at.point)
            factor = ratio * slopes[a] / slopes[b]
            if unknowns.is_logarithmic[[a, b]].all() and abs(abs(factor) - 1) > 1e-3:
                power = f"^{abs(ratio):.3g}".replace(
                    "^1", "" if f"{abs(ratio):.3g}" == "1" else "^1"
                )
                what = f"{names[0]}{'*' if ratio > 0 else '/'}{names[1]}{power}"
            else:
                weight = "" if f"{abs(factor):.3g}" == "1" else f"{abs(factor):.3g}*"
                what = f"{names[0]} {'+' if factor > 0 else '-'} {weight}{names[1]}"
        if tied:
            yield (
                f"The data cannot tell {listed(names)} apart: near the estimate they fix only "
                f"{what}. Fix one of them, or observe something else as well."
            )


def entanglement(
    correlations: Array, names: Sequence[str], among: NDArray[np.bool_]
) -> Iterator[str]:
    is_tied = np.triu(np.abs(correlations) > _ENTANGLED, 1) & among & among[:, None]
    for i, j in np.argwhere(is_tied):
        yield (
            f"The estimates of {names[i]} and {names[j]} have a correlation of "
            f"{correlations[i, j]:.4f}: a combination of them is known far better than either."
        )


def contradictions(errors: Normal, predicted: Array, parameters: int) -> Iterator[str]:
    """Test the residuals for what the error model denies, each at about one in a thousand."""
    found, (residuals, _, cost) = errors.found, errors.scatter(predicted)
    count, doubt = len(found), "so the intervals may be too narrow"
    if isinstance(errors, Poisson):
        mean, _, variance = errors.moments(predicted)
        misfits = (found.values - mean) ** 2 * count / (count - parameters) - variance
        if not errors.estimates_spread and (
            misfits.sum() > _SURPRISE * math.sqrt(np.sum(2 * variance**2 + variance))
        ):
            advice = " Try --errors negative-binomial." * (errors.name == "poisson")
            ratio = 1 + misfits.sum() / variance.sum()
            yield (
                f"The counts vary {ratio:.2g} times as much as {errors.name} errors allow, "
                f"{doubt}.{advice}"
            )
        for entry in np.flatnonzero((residuals**2 > 1e6) & (variance < 1e-6))[:1]:
            yield f"The fitted model all but rules out {found.cite(entry)}, which sways the fit."
    elif not errors.estimates_spread:
        chance = special.chdtr(count - parameters, cost)
        if min(chance, 1 - chance) < special.ndtr(-_SURPRISE):
            yield (
                f"The residuals are {math.sqrt(cost / (count - parameters)):.2g} times as large as "
                "sigma says, and the intervals are wrong by about that factor. Leave sigma out."
            )
    if count < _FEWEST_RESIDUALS:
        return
    for axis, name in [(-1, "time"), *enumerate(AXES[: found.places.shape[1]])]:
        pairs = _neighbours(found, residuals, axis)
        products = pairs[0] * pairs[1]
        if products.sum() > _SURPRISE * np.linalg.norm(products) > 0:
            correlation = products.sum() / np.prod(np.linalg.norm(pairs, axis=1))
            yield (
                f"Residuals that are next to each other in {name} are alike, with a correlation "
                f"of {correlation:.2f}. The model misses something or the errors are not "
                f"independent, {doubt}."
            )
    if errors.is_continuous:
        yield from _uneven_spread(errors, residuals, predicted, parameters)


def _neighbours(found: Observations, residuals: Array, axis: int) -> Array:
    """Return the mean residuals of replicates, in pairs that follow each other along an axis."""
    labels = [
        np.unique(a.astype(str), return_inverse=True)[1] for a in (found.groups, found.columns)
    ]
    keys = np.column_stack([*labels, np.nan_to_num(found.places), found.times])
    along = axis if axis < 0 else 2 + axis
    keys = np.column_stack([np.delete(keys, along, axis=1), keys[:, along]])
    order = np.lexsort(keys.T[::-1])
    firsts = np.flatnonzero(np.append(True, np.diff(keys[order], axis=0).any(axis=1)))
    means = np.add.reduceat(residuals[order], firsts) / np.sqrt(np.diff(firsts, append=len(order)))
    follows = ~np.diff(keys[order[firsts], :-1], axis=0).any(axis=1)
    return np.array([means[:-1][follows], means[1:][follows]])


def _uneven_spread(
    errors: Normal, residuals: Array, predicted: Array, parameters: int
) -> Iterator[str]:
    found, count = errors.found, len(residuals)
    sizes, levels = (np.argsort(np.argsort(a)) / count for a in (np.abs(residuals), predicted))
    columns = {name: found.columns == name for name in dict.fromkeys(found.columns.tolist())}
    spreads = {name: math.sqrt(np.mean(residuals[own] ** 2)) for name, own in columns.items()}
    wide, narrow = (pick(spreads, key=spreads.__getitem__) for pick in (max, min))
    ratio = spreads[wide] / (spreads[narrow] or 1e-300)
    freedoms = (columns[name].sum() * (1 - parameters / count) for name in (wide, narrow))
    trend = np.corrcoef(sizes, levels)[0, 1] * math.sqrt(count - 1)
    if special.fdtrc(*freedoms, min(ratio, 1e9) ** 2) < special.ndtr(-_SURPRISE):
        yield (
            f"The residuals of {wide} are {ratio:.2g} times as large as those of {narrow}, and the "
            f"error model gives them one spread. Give each its own, as in --sigma {wide}=1."
        )
    elif abs(trend) > _SURPRISE:
        other = {("normal", True): "lognormal", ("lognormal", False): "normal"}
        advice = other.get((errors.name, bool(trend > 0)))
        yield (
            f"The residuals {'grow' if trend > 0 else 'shrink'} with the prediction, which "
            f"{errors.name} errors do not." + (f" Try --errors {advice}." if advice else "")
        )
    worst, freedom = int(np.abs(residuals).argmax()), count - parameters - 1
    rest = math.sqrt(np.sum(np.delete(residuals, worst) ** 2) / max(freedom, 1))
    size = abs(residuals[worst]) / (rest or 1e-300)
    if count * special.stdtr(freedom, -size) < special.ndtr(-_SURPRISE):
        yield (
            f"{found.cite(worst)}: this is {size:.2g} standard deviations from the model, which "
            f"{errors.name} errors do not explain. Check it."
        ).replace("data: ", "In ", 1)


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
