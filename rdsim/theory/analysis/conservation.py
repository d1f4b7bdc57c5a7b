"""Conserved totals: the combinations c·u that the kinetics leave unchanged, c·f(u) = 0.

Diffusion only moves each species about, whatever its matrix, so the habitat's mean of c·u stays
too, between walls, on a periodic axis and inside a mask. A boundary condition that lets one of the
species in c·u cross breaks the law, and so does an event. Any other flux keeps it. With a delay or
a kernel, what one species loses need not be what another gains at that time and place.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.linear import multiples, plus, times
from rdsim.model.expressions.operators import OPERATORS, rewrite_within, when_uniform
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.residuals import rates_with_errors
from rdsim.theory.analysis.sampling import even_points
from rdsim_kernels.trees import Tree, number, rewrite

Array = NDArray[np.float64]

_SAMPLES = 1500
_DECADES = (0.5, 3.0, 9.0)  # either side of 1, each for a third of the samples
_DEPENDENT = 1e-11  # a singular value, over the largest
_NEGLIGIBLE = 1e-9  # a weight in a row of length 1
_SLACK = 1e3  # on the rates' round-off, for that of the weights
_LARGEST_DENOMINATOR = 1000


@dataclass(frozen=True, eq=False)
class Conservation:
    """The totals that a run keeps.

    Attributes:
        species: The names of the species.
        matrix: C, in shape (laws, species) and in reduced row echelon form.
        totals: The values of C u at which the analysis is made, as means over the habitat;
            None if the scenario does not fix them.
    """

    species: tuple[str, ...]
    matrix: Array
    totals: Array | None

    @property
    def formulas(self) -> list[str]:
        """Each total as text, such as `S + I + R`."""
        return [_formula(row, self.species) for row in self.matrix]

    def to_list(self) -> list[dict[str, Any]]:
        """Return the `formula`, `weights` and `total` of each law, as `--json` prints them."""
        return [
            {
                "formula": formula,
                "weights": dict(zip(self.species, self.matrix[i].tolist(), strict=True)),
                "total": None if self.totals is None else float(self.totals[i]),
            }
            for i, formula in enumerate(self.formulas)
        ]


def invariants(scenario: Scenario, free: Sequence[str] = (), closed: bool = False) -> Array:
    """Return a basis of the rows c with c·f(u) = 0 for all u and all values of the ``free``
    parameters.

    With ``closed``, only of those that a run keeps whatever its pattern is. The rows are the null
    space of the rates at sample states of all sizes, and each is then checked at every sample.
    """
    count = len(scenario.species)
    reset = {i for event in scenario.events for i in event.changes}
    among = np.array(
        [not (closed and (scenario.kind.is_open(i) or i in reset)) for i in range(count)]
    )
    kind = scenario.kind
    if kind.has_delay or (closed and (kind.why_not_reaction_diffusion or kind.why_no_equilibria)):
        scenario, free = _with_unknowns(scenario, free, closed)
    rates, errors = (values[among] for values in _sampled_rates(scenario, free))
    if not rates.size:
        return np.zeros((0, count))
    # Scaled so that neither a species' units nor a sample's size matters.
    units = np.array([np.exp(np.log(row[row > 0]).mean()) if row.any() else 1.0 for row in errors])
    with np.errstate(all="ignore"):
        weights = (errors / units[:, None]).max(axis=0)
        scaled = np.nan_to_num(rates / units[:, None] / weights, posinf=0, neginf=0)
    vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    rows = _echelon(vectors.T[sizes <= _DEPENDENT * sizes[0]]) / units
    rows = np.array([[_tidy(w / row[row != 0][0]) for w in row] for row in rows])
    rows = rows.reshape(-1, len(rates))
    holds = (np.abs(rows @ rates) <= _SLACK * np.abs(rows) @ errors).all(axis=1)
    matrix = np.zeros((holds.sum(), count))
    matrix[:, among] = rows[holds]
    return matrix


def undelayed_laws(scenario: Scenario) -> int:
    """Return how many totals the kinetics would conserve if every delay were zero."""
    species = tuple(dataclasses.replace(s, rate=s.reaction) for s in scenario.species)
    return len(invariants(dataclasses.replace(scenario, species=species)))


def pivots(matrix: Array) -> list[int]:
    """Return the leading species of each law. Its weight is 1 there, and 0 in the other laws."""
    return [int(np.flatnonzero(row)[0]) for row in matrix]


def restricted(jacobian: Array, matrix: Array) -> Array:
    """Return the Jacobian on a level set of C u, whose coordinates are the species that lead no
    law.
    """
    led = pivots(matrix)
    others = [i for i in range(len(jacobian)) if i not in led]
    direct, through_leaders = jacobian[np.ix_(others, others)], jacobian[np.ix_(others, led)]
    result = direct - through_leaders @ matrix[:, others]
    cancelled = np.abs(result) <= 8 * np.finfo(float).eps * np.abs(direct)
    return np.where(cancelled, 0.0, result)


def on_level_set(scenario: Scenario, matrix: Array, totals: Array) -> Scenario:
    """Return a scenario whose equilibria are those with C u = totals. Its dynamics mean nothing.

    The rate of each law's leading species follows from the others, so total − c·u takes its place.
    """
    species = list(scenario.species)
    for i, row, total in zip(pivots(matrix), matrix, totals, strict=True):
        balance: Tree = number(total)
        for j in np.flatnonzero(row):
            balance = ("sub", balance, ("mul", number(row[j]), ("species", int(j))))
        species[i] = dataclasses.replace(species[i], reaction=balance)
    return dataclasses.replace(scenario, species=tuple(species))


def _with_unknowns(
    scenario: Scenario, free: Sequence[str], patterned: bool
) -> tuple[Scenario, list[str]]:
    """Return the scenario with each delayed or nonlocal term as a further free parameter."""
    area = number(scenario.domain.volume if scenario.domain else 1)
    unknowns: dict[Tree, str] = {}

    def unknown(node: Tree) -> Tree | None:
        if node[0] not in (*OPERATORS, "coordinate", "file", "time"):
            return None
        return ("parameter", unknowns.setdefault(node, f"#{len(unknowns)}"))

    def gain(source: Tree) -> Tree:
        source = scenario.expand(source, free)
        if not patterned:
            source = rewrite_within(source, lambda n: unknown(n) if n[0] == "delay" else None)
            return rewrite(when_uniform(source, area), unknown)
        # Over the whole habitat, a weighted mean amounts to what it is the mean of.
        means, rest = multiples(
            source, lambda leaf: leaf[0] in ("near", "mean"), lambda f: not scenario.depends_on(f)
        )
        parts = (times(factor, gain(mean[-1])) for factor, mean in means)
        return rewrite(functools.reduce(plus, parts, rest), unknown)

    species = tuple(dataclasses.replace(s, reaction=gain(s.source)) for s in scenario.species)
    parameters = {**scenario.parameters, **dict.fromkeys(unknowns.values(), 1.0)}
    changed = dataclasses.replace(scenario, species=species, parameters=parameters)
    return changed, [*free, *unknowns.values()]


def _sampled_rates(scenario: Scenario, free: Sequence[str]) -> tuple[Array, Array]:
    """Return the rates and their round-off, with a column for each sample at which all
    are finite.
    """
    count = len(scenario.species)
    sizes, signs, shares = np.split(
        even_points(2 * count + len(free), _SAMPLES), [count, 2 * count]
    )
    signed = np.array([[species.signed] for species in scenario.species])
    states = 10 ** ((2 * sizes - 1) * np.resize(_DECADES, _SAMPLES))
    states *= np.where(signed & (signs < 0.5), -1, 1)
    parameters = {
        name: (scenario.parameters[name] or 1.0) * (0.5 + share)
        for name, share in zip(free, shares, strict=True)
    }
    rates, errors = rates_with_errors(scenario, states, parameters)
    finite = np.asarray(np.isfinite(errors).all(axis=0))
    if finite.sum() < len(states):  # too few to tell
        finite[:] = False
    return rates[:, finite], errors[:, finite]


def _echelon(rows: Array) -> Array:
    """Return the reduced row echelon form of orthonormal rows, with round-off set to zero."""
    rows, done = rows.copy(), 0
    for column in range(rows.shape[1]):
        if done == len(rows):
            break
        best = done + int(np.abs(rows[done:, column]).argmax())
        if abs(rows[best, column]) > _NEGLIGIBLE:
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[done] = pivot
            done += 1
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(np.abs(rows) > _NEGLIGIBLE * lengths, rows, 0.0)


def _tidy(weight: float) -> float:
    """Return the simple fraction or short decimal that a weight stands for, if there is one."""
    for simple in (Fraction(weight).limit_denominator(_LARGEST_DENOMINATOR), f"{weight:.6g}"):
        if abs(float(simple) - weight) <= _DEPENDENT * abs(weight):
            return float(simple)
    return weight


def _formula(row: Array, names: Sequence[str]) -> str:
    terms = (
        ("+ " if weight > 0 else "- ") + ("" if abs(weight) == 1 else f"{abs(weight):.7g}*") + name
        for weight, name in zip(row, names, strict=True)
        if weight
    )
    return " ".join(terms).removeprefix("+ ")
