"""Whether a rare species is growing, and so is neither extinct nor at rest."""

from collections.abc import Sequence

import numpy as np

from rdsim.measurement.history import History
from rdsim.model.expressions.numeric import compute
from rdsim.model.scenario.model import Scenario

RARE = 1e-3  # of a species' own greatest density, or of any species'

# The least relative gain over the run, at the present pace, of a collapsed species.
_RECOVERY = 1e-3
_BOOM = 0.5  # the same for a species that may only be counted in other units than the rest


def is_recovering(
    scenario: Scenario, history: History, species: int, scales: Sequence[float], round_off: float
) -> bool:
    """Return whether a rare species is growing. ``scales`` are the species' greatest sizes."""
    field, times = history.field(-1, species), history.times
    size = float(np.nanmax(np.abs(field)))
    if not 0 < size <= RARE * max(scales) or len(times) < 2:
        return False
    horizon = scenario.time.duration if scenario.time else times[-1]
    has_collapsed, total = size <= RARE * scales[species], float(np.nansum(field))
    is_positive = 2 * total > np.nansum(np.abs(field))
    if has_collapsed and is_positive and _changes_by_reaction(scenario, species):
        # Nothing crosses the boundary, so d/dt ∫u = ∫f. That shows a turn since the last frame too.
        state = {("species", i): history.field(-1, i) for i in range(len(scales))}
        reaction = scenario.expand(scenario.species[species].reaction)
        rate = np.broadcast_to(compute(reaction, scenario.parameter_leaves | state), field.shape)
        return bool(rate[np.isfinite(field)].sum() * horizon > _RECOVERY * total)
    before = float(np.nanmax(np.abs(history.field(-2, species))))
    gain = (1 - before / size) * horizon / (times[-1] - times[-2])
    is_noise = size < round_off * scales[species] and np.nanmin(field) < 0
    return gain > (_RECOVERY if has_collapsed else _BOOM) and not is_noise


def _changes_by_reaction(scenario: Scenario, species: int) -> bool:
    own, kind = scenario.species[species], scenario.kind
    return not (kind.why_no_modes or kind.has_events or own.noise) and own.source == own.reaction
