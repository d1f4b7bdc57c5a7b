"""The results of the race as Markdown tables and as a figure."""

import math
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from problems import LARGE
from rows import IN_THE_MEAN, PEERS

BEST, WHOLE, AT_DEFAULTS = "rdsim, solving", "simulate, best settings", "simulate, defaults"

Row = dict[str, dict[str, Any]]


def _seconds(row: Row, who: str) -> float:
    return row.get(who, {}).get("median", math.nan)


def _fastest_peer(row: Row) -> str:
    timed = [who for who in PEERS if "median" in row[who]]
    return min(timed, key=lambda who: _seconds(row, who), default="none")


def _ratios(row: Row) -> tuple[float, float, float]:
    peer, defaults = _seconds(row, _fastest_peer(row)), _seconds(row, AT_DEFAULTS)
    return peer / _seconds(row, BEST), peer / defaults, defaults / _seconds(row, WHOLE)


def _number(value: float) -> str:
    """Two figures are as many as the noise allows."""
    return "–" if math.isnan(value) else f"{float(f'{value:.2g}'):g}"


def _table(header: list[str], lines: Iterable[list[str]]) -> str:
    cells = [header, ["---"] * len(header), *lines]
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def tables(results: dict[str, Row]) -> str:
    """The ratios, the times in milliseconds, and the reason for each time that is missing."""
    ratios = []
    for suite, counted in (("the large suite", LARGE), ("the first ten", IN_THE_MEAN)):
        own = {name: row for name, row in results.items() if (name in LARGE) == (counted is LARGE)}
        ratios += [[n, _fastest_peer(row), *map(_number, _ratios(row))] for n, row in own.items()]
        means = []
        for column in zip(*(_ratios(own[name]) for name in own if name in counted), strict=True):
            known = [ratio for ratio in column if not math.isnan(ratio)]
            mean = f"**{_number(statistics.geometric_mean(known))}**" if known else "–"
            means.append(mean + ("" if len(known) in (0, len(counted)) else f" (of {len(known)})"))
        ratios += [[f"**Geometric mean of {suite}**", "", *means]] if means else []
    header = [
        "Problem",
        "Fastest peer",
        "Peer over rdsim's best settings",
        "Peer over `simulate` at defaults",
        "`simulate` at defaults over best settings",
    ]
    entrants, reasons = [BEST, WHOLE, AT_DEFAULTS, *PEERS], {}

    def cell(entry: dict[str, Any]) -> str:
        if "median" in entry:
            return _number(1000 * entry["median"])
        return f"({reasons.setdefault(entry['absent'], chr(ord('a') + len(reasons)))})"

    times = [[name, *(cell(row[who]) for who in entrants)] for name, row in results.items()]
    notes = "; ".join(f"({letter}) {reason}" for reason, letter in reasons.items())
    parts = [_table(header, ratios), _table(["Milliseconds", *entrants], times)]
    return "\n".join(parts + ([f"{notes}.\n"] if notes else []))


def draw(results: dict[str, Row], path: Path) -> None:
    """A line for each problem, and on it each contestant's time."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 1.6 + 0.4 * len(results)), layout="constrained")
    axes = figure.subplots()
    styles = {
        BEST: {"marker": "o", "color": "#0072b2", "markersize": 9},
        AT_DEFAULTS: {"marker": "o", "color": "#0072b2", "markersize": 9, "fillstyle": "none"},
    }
    colours = ("#d55e00", "#e69f00", "#009e73", "#cc79a7", "#555555", "#8c6d31")
    for who, marker, colour in zip(PEERS, "s^DvPX", colours, strict=True):
        styles[who] = {"marker": marker, "color": colour, "markersize": 6}
    labels = {BEST: "rdsim, best settings", AT_DEFAULTS: "rdsim, all of simulate at defaults"}
    for who, style in styles.items():
        seconds = [_seconds(row, who) for row in results.values()]
        if not all(map(math.isnan, seconds)):
            axes.plot(seconds, range(len(results)), ls="", label=labels.get(who, who), **style)
    axes.set(xscale="log", xlabel="seconds to a right answer", ylim=(len(results) - 0.5, -0.5))
    axes.set_yticks(range(len(results)), list(results))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=130)
