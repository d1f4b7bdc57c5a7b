"""Sobol indices: the shares of an output's variance that are due to each source of variation.

The estimators are those of ``scipy.stats.sobol_indices`` (Saltelli and others, 2010), which itself
takes only samples whose size is a power of two, and so none that has lost a run.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rdsim.studies.ensembles.members import Array

_RESAMPLES = 999
_VALUES_AT_ONCE = 2**22
_ROUND_OFF = 1e-10  # of an output's size: a lesser spread is none


def sobol_indices(blocks: Array, sources: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Return each source's indices with bootstrap 95% intervals, given values [block, run].

    They are None for an output that does not vary. A run that failed takes its whole row with it.
    """
    blocks = blocks[:, np.isfinite(blocks).all(axis=0)]
    runs, keys = blocks.shape[1], ("first", "total", "first_interval", "total_interval")
    if runs < 2 or not blocks[:2].std() > _ROUND_OFF * np.abs(blocks).max():
        return {source: dict.fromkeys(keys) for source in sources}
    (a, b), mixed = np.split(blocks - blocks[:2].mean(), [2])
    terms = np.array([(a + b) / 2, (a * a + b * b) / 2, *(b * (mixed - a)), *(mixed - a) ** 2 / 2])

    def indices(means: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.reshape(means[2:] / (means[1] - means[0] ** 2), (2, len(sources), -1))

    chance, at_once = np.random.default_rng(0), max(_VALUES_AT_ONCE // terms.size, 1)
    sizes = np.diff([*range(0, _RESAMPLES, at_once), _RESAMPLES])
    means = [terms[:, chance.integers(runs, size=(size, runs))].mean(axis=2) for size in sizes]
    ends = np.nanquantile(indices(np.hstack(means)), [0.025, 0.975], axis=2).T.tolist()
    values = indices(terms.mean(axis=1))[..., 0].T.tolist()
    return {
        source: dict(zip(keys, [*own, *intervals], strict=True))
        for source, own, intervals in zip(sources, values, ends, strict=True)
    }
