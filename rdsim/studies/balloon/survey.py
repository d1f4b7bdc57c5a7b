"""Rows at more and more values of the parameter, until straight lines join their ends well."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from rdsim.studies.balloon.ring import Uniform
from rdsim.studies.balloon.rows import Row, Stretch
from rdsim.studies.steady.setting import Axis, Setting

MOST_ROWS = 160
SHORTEST = 1 / 4  # wavelength surveyed, over the one that grows fastest
LONGEST = 6  # wavelength surveyed, likewise

_FIRST_ROWS = 13  # values of the parameter that the survey begins with
_LINEAR_ROWS = 49  # values at which the uniform state's band is found
_TIP = 1 / 1500  # the share of the range to which a tip of the balloon is bracketed
_CORNER = 1 / 200  # the same for a corner, where the kind of instability changes
_BENT = 0.005  # of a stretch: the error of a straight edge between two rows


class Survey:
    """``rows`` and ``uniform`` are keyed by the share of the range, and sound at any moment."""

    def __init__(self, setting: Setting, report: Callable[[int, int], None]) -> None:
        self._setting, self._report = setting, report
        self.rows: dict[float, Row] = {}
        self.uniform: dict[float, Uniform] = {}
        self.is_cut_short = False

    def scan_uniform(self) -> None:
        """Scan the uniform state's band, more closely where the band opens or closes."""
        for share in np.linspace(0, 1, _LINEAR_ROWS).tolist():
            self._uniform(share)
        for low, high in itertools.pairwise(sorted(self.uniform)):
            while high - low > _TIP and bool(self.uniform[low].edges) != bool(
                self.uniform[high].edges
            ):
                middle = (low + high) / 2
                is_as_low = bool(self._uniform(middle).edges) == bool(self.uniform[low].edges)
                low, high = (middle, high) if is_as_low else (low, middle)

    @functools.cached_property
    def patterned(self) -> dict[float, Uniform]:
        return {share: uniform for share, uniform in sorted(self.uniform.items()) if uniform.edges}

    def usual_lengths(self) -> tuple[float, float]:
        fastest = [uniform.fastest for uniform in self.patterned.values()]
        shortest = min(uniform.edges[0][0] for uniform in self.patterned.values())
        return min(SHORTEST * min(fastest), shortest / 1.5), LONGEST * float(np.median(fastest))

    def grow(self, lengths: Axis) -> None:
        first = np.linspace(0, 1, _FIRST_ROWS).tolist()
        # A window of instability may lie between those, or have its only stable patterns at onset.
        shares = sorted(self.uniform)
        for _, group in itertools.groupby(shares, lambda share: share in self.patterned):
            window = [share for share in group if share in self.patterned]
            if window and sum(window[0] <= share <= window[-1] for share in first) < 3:
                first += [window[len(window) * i // 4] for i in (1, 2, 3)]
        waiting, is_first = sorted(set(first)), True
        while waiting:
            for done, share in enumerate(waiting):
                if len(self.rows) >= MOST_ROWS:
                    self.is_cut_short = True
                    return
                self._report(len(self.rows), len(self.rows) + len(waiting) - done)
                row = Row(
                    self._setting.scenario_at(share), self._uniform(share), lengths, self._sizes
                )
                if is_first:
                    row.search_band()
                self.rows = dict(sorted((self.rows | {share: row}).items()))
                self._spread()
                if not is_first and not row.stretches:
                    row.search_band()
            self._spread()
            waiting, is_first = sorted(set(self._doubts())), False

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        sizes = np.median(np.abs([uniform.state for uniform in self.patterned.values()]), axis=0)
        return np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or 1.0)

    def _uniform(self, share: float) -> Uniform:
        if share not in self.uniform:
            self.uniform[share] = Uniform.of(self._setting.scenario_at(share))
        return self.uniform[share]

    def _spread(self) -> None:
        """Carry each stretch on to the rows beside it, also where the uniform state is stable."""
        pairs = list(itertools.pairwise(self.rows.values()))
        pairs += [(second, first) for first, second in pairs[::-1]]
        while sum(to.search_from(stretch) for row, to in pairs for stretch in [*row.stretches]):
            pass

    def _doubts(self) -> Iterator[float]:
        """Yield the middles between rows that do not say enough of what lies between them."""
        rows = list(self.rows.items())
        for (a, first), (b, second) in itertools.pairwise(rows):
            kinds = [[end.kind for s in row.stretches for end in s.ends] for row in (first, second)]
            if kinds[0] != kinds[1] and b - a > (
                _CORNER if len(kinds[0]) == len(kinds[1]) else _TIP
            ):
                yield (a + b) / 2
        for (a, first), (b, second), (c, third) in zip(rows, rows[1:], rows[2:], strict=False):
            if not len(first.stretches) == len(second.stretches) == len(third.stretches):
                continue
            for trio in zip(first.stretches, second.stretches, third.stretches, strict=True):
                logs = np.log([[end.wavelength for end in stretch.ends] for stretch in trio])
                bend = np.abs((logs[2] - logs[1]) / (c - b) - (logs[1] - logs[0]) / (b - a)).max()
                allowed = _BENT * max(np.ptp(logs[1]), 0.02)
                for low, high in ((a, b), (b, c)):
                    if bend / (c - a) * (high - low) ** 2 / 4 > allowed and high - low > 2 * _TIP:
                        yield (low + high) / 2


def chains(rows: dict[float, Row]) -> list[list[tuple[float, Stretch]]]:
    """Return the stretches that continue one another from row to row, each with its share."""
    found: list[list[tuple[float, Stretch]]] = []
    growing: list[list[tuple[float, Stretch]]] = []
    for share, row in rows.items():
        kept = []
        for index, stretch in enumerate(row.stretches):
            if len(growing) == len(row.stretches):
                chain = growing[index]
            else:
                free = [chain for chain in growing if chain[-1][0] != share]
                chain = max(free, key=lambda c: _overlap(c[-1][1], stretch), default=[])
                if not chain or _overlap(chain[-1][1], stretch) <= 0:
                    found.append(chain := [])
            chain.append((share, stretch))
            kept.append(chain)
        growing = kept
    return found


def _overlap(first: Stretch, second: Stretch) -> float:
    ends = [(stretch.ends[0].wavelength, stretch.ends[1].wavelength) for stretch in (first, second)]
    return math.log(min(high for _, high in ends) / max(low for low, _ in ends))
