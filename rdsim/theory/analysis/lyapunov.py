"""Try a Lyapunov function on sample points. That is numerical evidence, never a proof."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.linalg import solve_continuous_lyapunov

from rdsim.base.errors import InputError, suggest
from rdsim.base.presenting import Block, Presentable
from rdsim.model.expressions.symbolic import exact
from rdsim.model.scenario.values import Vocabulary
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.sampling import even_points
from rdsim.theory.analysis.writing import formula, written
from rdsim_kernels.trees import number, rewrite

Array = NDArray[np.float64]
Region = Mapping[str, Sequence[float]]

_SAMPLES = 20_000
_MOST_ENTRIES = 2_000_000  # of all the samples' Jacobians
_AXIS_SAMPLES = 50
_CLOSEST = 1e-3  # of the way from the state to a sample, for those that close in on it
_APART = 1e-4  # of the region: nearer to the state, V is lost in round-off
_ROUND_OFF = 1e-13


@dataclass(frozen=True, repr=False, eq=False)
class LyapunovCheck(Presentable):
    """A candidate V, taken relative to its value at the equilibrium, tried at sample points.

    Attributes:
        function: V as text.
        derivative: V′ along the flow, as text.
        matrix: P in V = (u − u*)ᵀ P (u − u*); None unless V is the quadratic function.
        region: `(low, high)` by species.
        points: The samples, in shape (samples, species).
        values: V at each sample.
        rates: V′ at each sample.
        not_positive: The points where V ≤ 0 or V has no value.
        increasing: The points where V′ > 0 or V′ has no value, worst first.
        conserved: Whether V′ is zero to within round-off at every sample.
        note: Which terms of the scenario the kinetics leave out, beyond diffusion.
    """

    function: str
    derivative: str
    matrix: Array | None
    region: dict[str, tuple[float, float]]
    points: Array
    values: Array
    rates: Array
    not_positive: Array
    increasing: Array
    conserved: bool
    note: str | None = None

    @property
    def holds(self) -> bool:
        """Whether V > 0 and V' ≤ 0 at every sample."""
        return not (len(self.not_positive) or len(self.increasing))

    def to_dict(self) -> dict[str, Any]:
        """Return the outcome as plain data, with counts in place of the points."""
        return {
            "function": self.function,
            "derivative": self.derivative,
            "matrix": None if self.matrix is None else self.matrix.tolist(),
            "region": {name: list(span) for name, span in self.region.items()},
            "samples": len(self.points),
            "not_positive": len(self.not_positive),
            "increasing": len(self.increasing),
            "conserved": self.conserved,
            "holds": self.holds,
            "note": self.note,
        }

    def _blocks(self) -> Iterable[Block]:
        yield f"V = {self.function}\nV' = {self.derivative}"
        yield f"Tried at {len(self.points)} points with {_spans(self.region)}."
        for fault, points in (("V > 0", self.not_positive), ("V' ≤ 0", self.increasing)):
            if len(points):
                extent = zip(points.min(axis=0), points.max(axis=0), strict=True)
                yield (
                    f"{fault} fails at {len(points)} of them, with "
                    f"{_spans(dict(zip(self.region, extent, strict=True)))}; for instance at "
                    f"{written(dict(zip(self.region, points[0], strict=True)))}."
                )
        if self.holds:
            sign = "=" if self.conserved else "≤"
            yield f"V > 0 and V' {sign} 0 at all of them. This is numerical evidence, not a proof."
        if self.note:
            yield self.note


def quadratic_matrix(jacobian: Array) -> Array:
    """Return P with Jᵀ P + P J = −I."""
    matrix = solve_continuous_lyapunov(jacobian.T, -np.eye(len(jacobian)))
    return (matrix + matrix.T) / 2


def check(
    kinetics: Kinetics, state: Array, candidate: str | Array, region: Region | None
) -> LyapunovCheck:
    """``candidate`` is an expression, or the matrix of a quadratic form about the state."""
    function = _function(kinetics, state, candidate)
    box = _box(kinetics, state, region or {})
    points = _samples(state, np.array(list(box.values())))
    least = kinetics.numeric([function])(state)[0]
    if not np.isfinite(least):
        raise InputError(
            "candidate: it has no value at the equilibrium. Leave out the logarithm of a species "
            "that is absent there."
        )
    gradient = [function.diff(u) for u in kinetics.state]
    slopes, flow = kinetics.numeric(gradient)(points), kinetics.rate(points)
    curvature = kinetics.numeric([[g.diff(u) for u in kinetics.state] for g in gradient])(points)
    with np.errstate(all="ignore"):
        values = kinetics.numeric([function])(points)[0] - least
        rates = (slopes * flow).sum(axis=0)
        # Round-off: of each product, and of each factor through the last digits of the point.
        shifts = np.abs(slopes[:, None] * kinetics.jacobian(points)) + np.abs(
            flow[:, None] * curvature
        )
        noise = np.abs(slopes * flow).sum(axis=0) + (shifts * np.abs(points)).sum(axis=(0, 1))
        noise = _ROUND_OFF * np.nan_to_num(noise, posinf=0)
    reason = kinetics.scenario.kind.why_not_plain
    worst_first = np.argsort(-rates)
    derivative = sympy.Add(*(g * rate for g, rate in zip(gradient, kinetics.rates, strict=True)))
    return LyapunovCheck(
        function=formula(function, kinetics),
        derivative=formula(derivative, kinetics),
        matrix=None if isinstance(candidate, str) else candidate,
        region=box,
        points=points.T,
        values=values,
        rates=rates,
        note=reason and f"This applies to uniform states without noise or events, though {reason}.",
        not_positive=points.T[~(values > 0)],
        increasing=points.T[worst_first][~(rates <= noise)[worst_first]],
        conserved=bool((np.abs(rates) <= noise).all()),
    )


def _function(kinetics: Kinetics, state: Array, candidate: str | Array) -> sympy.Expr:
    if isinstance(candidate, str):
        scenario = kinetics.scenario
        words = Vocabulary(scenario.species_names, scenario.table.get("parameters", {}), 3)
        tree = words.tree(candidate, "candidate", ("species", "equilibrium"))
        return kinetics.symbolic(
            rewrite(
                tree, lambda node: number(state.item(node[1])) if node[0] == "equilibrium" else None
            )
        )
    offsets = [u - exact(value) for u, value in zip(kinetics.state, state, strict=True)]
    terms = (exact(p) * (offsets[i] * offsets[j]) for (i, j), p in np.ndenumerate(candidate))
    return sympy.Add(*terms)


def _box(kinetics: Kinetics, state: Array, region: Region) -> dict[str, tuple[float, float]]:
    box = {}
    for species, value in zip(kinetics.scenario.species, map(float, state), strict=True):
        reach = abs(value) or float(np.abs(state).max()) or 1.0
        box[species.name] = (value - reach if species.signed else 0.0, value + reach)
    if not isinstance(region, Mapping):
        raise InputError(f"region: got {region!r}. Give a dict such as {box}.")
    for name, span in region.items():
        if name not in box:
            raise InputError(f"region.{name}: no such species. {suggest(str(name), box)}")
        try:
            low, high = map(float, span)
        except (TypeError, ValueError):
            low = high = np.nan
        if not -np.inf < low < high < np.inf:
            raise InputError(f"region.{name}: got {span!r}. Give (low, high) with low < high.")
        box[name] = (low, high)
    return box


def _samples(state: Array, box: Array) -> Array:
    """Points all over the box, others closing in on the state, and the axes through it."""
    centre, low, high = state[:, None], box[:, :1], box[:, 1:]
    count = min(_SAMPLES, _MOST_ENTRIES // len(state) ** 2)
    spread = low + (high - low) * even_points(len(state), count)
    closing = centre + (spread - centre)[:, : count // 4] * np.geomspace(_CLOSEST, 1, count // 4)
    axes = [
        np.where(axis[:, None], spread[:, :_AXIS_SAMPLES], centre) for axis in np.eye(len(state))
    ]
    points = np.column_stack([spread, closing, *axes])
    apart = (np.abs(points - centre) > _APART * (high - low)).any(axis=0)
    return points[:, apart & ((points > low) & (points < high)).all(axis=0)]


def _spans(region: Region) -> str:
    return ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in region.items())
