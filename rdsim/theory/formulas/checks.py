"""Check each formula as the user gets it: read its text with rdsim's parser, put in numbers, and
compare with the numerical analysis.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rdsim.base.errors import InputError
from rdsim.model.expressions.parser import parse
from rdsim.model.radial_kernels import radial_kernel
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import AXES, Scenario
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.theory import Theory
from rdsim_kernels.trees import Tree, array_operations, evaluate

_TOLERANCE = 1e-7  # of the size of a formula's terms; a double root has only eight digits
_ROUND_OFF = 1e-12  # of the products that make up a determinant
_TRIAL_GROWTH = 0.3 + 0.7j  # in units of the Jacobian's size: any number that is not special
_TRIAL_DIRECTION = (0.8, 0.5, 0.3)  # likewise
_TRIAL_WAVENUMBERS = (0.0, 0.01, 0.1, 0.3, 1.0)  # as shares of the greatest one of interest
_BESIDE = np.array([0.98, 1.02])  # times the critical k²
_OPERATIONS = array_operations(np)


class Point:
    """Numbers, real or complex, for the parameters, the species and any further symbols."""

    def __init__(self, scenario: Scenario, values: Mapping[str, complex]) -> None:
        self._scenario, self._values = scenario, {"pi": np.pi, **scenario.parameters, **values}

    def tree(self, text: str) -> Tree:
        return parse(text, "formula", {name: ("parameter", name) for name in self._values})

    def value(self, formula: str | Tree) -> Any:
        def leaf(node: Tree) -> Any:
            if node[0] == "species":
                return self._values[self._scenario.species_names[node[1]]]
            return np.float64(node[1]) if node[0] == "number" else self._values[node[1]]

        tree = self.tree(formula) if isinstance(formula, str) else formula
        return evaluate(tree, lambda node: np.asarray(leaf(node)) + 0.0, _OPERATIONS)[()]

    def agrees(self, formula: str | Tree, expected: complex, slack: float = 0.0) -> bool:
        tree = self.tree(formula) if isinstance(formula, str) else formula
        allowed = _TOLERANCE * self._size(tree) + slack
        return bool(abs(self.value(tree) - expected) <= allowed < np.inf)

    def is_at_rest(self) -> bool:
        return all(self.agrees(species.reaction, 0) for species in self._scenario.species)

    def _size(self, tree: Tree) -> float:
        """Return what the value would be if no terms cancelled."""
        if tree[0] in ("add", "sub", "neg"):
            return sum(map(self._size, tree[1:]))
        if tree[0] == "mul":
            return self._size(tree[1]) * self._size(tree[2])
        if tree[0] == "div":
            return self._size(tree[1]) / abs(self.value(tree[2]))
        return abs(self.value(tree))


class Checks:
    """Has a method for each kind of part, which says whether that agrees with the analysis."""

    def __init__(self, theory: Theory) -> None:
        self._theory, self._scenario = theory, theory.scenario
        self._reference: Any = theory.reference
        self._point = Point(self._scenario, self._reference.state if self._reference else {})
        self.symbols: dict[str, str] = {}  # the names of k, λ and others, by their meanings

    def general_jacobian(self, rows: list[list[str]]) -> bool:
        """It is tried off the equilibria, where terms that cancel there count too."""
        names = self._scenario.species_names
        state = 1 / np.sqrt(2 + np.arange(len(names)))
        if self._reference:
            at_rest = np.array([*self._reference.state.values()])
            state = np.where(at_rest, at_rest * (1 + state / 100), state / 100)
        point = Point(self._scenario, dict(zip(names, state, strict=True)))
        return _same_matrix(point, rows, Kinetics(self._scenario).jacobian(state))

    def jacobian(self, rows: list[list[str]]) -> bool:
        return _same_matrix(self._point, rows, self._reference.jacobian)

    def trace(self, text: str) -> bool:
        diagonal = np.diag(self._reference.jacobian)
        return self._point.agrees(text, diagonal.sum(), _ROUND_OFF * np.abs(diagonal).sum())

    def determinant(self, text: str) -> bool:
        jacobian = self._reference.jacobian
        return self._point.agrees(text, np.linalg.det(jacobian), _ROUND_OFF * _bound(jacobian))

    def band(self, edges: list[str]) -> bool:
        point = self._point
        return any(all(map(point.agrees, edges, band)) for band in self._reference.bands)

    def turing_conditions(self, texts: list[str]) -> bool:
        conditions = self._reference.turing_conditions
        return len(conditions) == len(texts) and all(
            text.endswith(condition.needed)
            and self._point.agrees(text.removesuffix(condition.needed), condition.value)
            for text, condition in zip(texts, conditions, strict=True)
        )

    def characteristic(self, text: str) -> bool:
        waves, dispersion = self._reference.waves, self._reference.dispersion
        direction = np.array(_TRIAL_DIRECTION[: waves.dimension])
        vector = direction * np.sqrt(dispersion.k2_of_interest) / 2
        k = float(np.linalg.norm(vector))
        growth = _TRIAL_GROWTH * (np.abs(self._reference.jacobian).max() or 1.0)
        growth /= 1 + abs(growth) * waves.delays.max(initial=0)
        numbers: dict[str, complex] = {"growth rate": growth, "wavenumber": k, "imaginary unit": 1j}
        numbers |= {f"wavenumber along {AXES[a]}": along for a, along in enumerate(vector)}
        for name, tree in self._scenario.kernels.items() if waves.kernels else ():
            kernel = radial_kernel(
                name, tree, self._scenario.parameters, waves.kernels[0].dimension
            )
            numbers[f"Fourier transform of {name}"] = kernel.transform(np.array([k]))[0]
        factors = np.exp(-growth * np.array([0, *waves.delays]))
        matrix = growth * np.eye(waves.species) - np.tensordot(factors, waves.matrices(vector), 1)
        return self._with(numbers).agrees(text, np.linalg.det(matrix))

    def critical_delay(self, entry: dict[str, Any]) -> bool:
        """The frequency and the phase must make the matrix of some wave singular."""
        waves, reach = self._reference.waves, np.sqrt(self._reference.dispersion.k2_of_interest)
        for k in reach * np.array(_TRIAL_WAVENUMBERS[waves.has_mean :]):
            omega = self._frequency(entry, k)
            if omega > 0 and len(waves.delays) == 1:
                point = self._with({"wavenumber": k, "frequency": omega})
                now, delayed = waves.matrices(k * np.eye(waves.dimension)[0])
                phase = point.value(entry["cosine"]) - 1j * point.value(entry["sine"])
                matrix = 1j * omega * np.eye(waves.species) - now - phase * delayed
                terms = omega * np.eye(waves.species) + np.abs(now) + np.abs(delayed)
                is_root = abs(np.linalg.det(matrix)) <= _TOLERANCE * _bound(terms)
                is_phase = abs(abs(phase) - 1) <= _TOLERANCE
                return bool(is_root and is_phase and point.agrees(entry["equation"], 0))
        return False

    def equilibria(self, family: dict[str, Any]) -> bool:
        """Find the analysis's states that the formulas hold at, and list them as ``values``."""
        example = family.pop("example")
        members = [e for e in self._theory.equilibria if self._holds(family, e.state)]
        family["values"] = [dict(member.state) for member in members]
        names = self._scenario.species_names
        for member in members:
            if member.jacobian is None:
                continue
            point, diagonal = Point(self._scenario, member.state), np.diag(member.jacobian)
            if not all(
                point.agrees(t, diagonal[names.index(u)]) for u, t in family["invasion"].items()
            ):
                return False
        states = family["values"] or ([example] if example else [])
        if not members and not (example and Point(self._scenario, example).is_at_rest()):
            return False
        return all(self._holds(family, state) and self._has_root(family, state) for state in states)

    def thresholds(self, entry: dict[str, Any]) -> bool:
        """Analyse the state anew at the threshold, and give the entry its ``value``."""
        entry["value"] = value = float(self._point.value(entry["formula"]))
        if not np.isfinite(value) or value * self._scenario.parameters[entry["parameter"]] < 0:
            return False
        try:
            scenario = load(self._scenario, **{f"parameters.{entry['parameter']}": value})
        except InputError:
            return False
        point = Point(scenario, self._reference.state)
        state = {name: float(point.value(text)) for name, text in entry.pop("state").items()}
        point = Point(scenario, state)
        is_allowed = all(s.signed or state[s.name] >= 0 for s in scenario.species)
        if not (is_allowed and point.is_at_rest()):
            return False
        onset: Any = Equilibrium(Kinetics(scenario), np.array([*state.values()]))
        if onset.jacobian is None:
            return False
        allowed = _TOLERANCE * np.abs(onset.jacobian).max()
        if entry["kind"] == "hopf":
            omega, leading = point.value(entry["frequency"]), onset.eigenvalues[0]
            return bool(
                omega > allowed and abs(leading.real) + abs(abs(leading.imag) - omega) <= allowed
            )
        k2 = point.value(entry["k2"])
        if not (0 < k2 < np.inf and onset.stability.startswith("stable") and onset.dispersion):
            return False
        growth = onset.dispersion.growth
        return bool(abs(growth(k2)) <= allowed and (growth(k2 * _BESIDE) < 0).all())

    def _holds(self, family: dict[str, Any], state: Mapping[str, complex]) -> bool:
        point = Point(self._scenario, state)
        is_solved = all(point.agrees(text, state[name]) for name, text in family["state"].items())
        return is_solved and all(point.agrees(equation, 0) for equation in family["equations"])

    def _has_root(self, family: dict[str, Any], state: Mapping[str, complex]) -> bool:
        """Say whether the roots in closed form solve the equation, even where they are complex."""
        unknown = next((name for name, text in family["state"].items() if name == text), "")
        numbers = {name: complex(value) for name, value in self._scenario.parameters.items()}
        roots = map(Point(self._scenario, numbers).value, family["roots"])
        points = (Point(self._scenario, {**state, unknown: root}) for root in roots)
        return all(point.agrees(family["equations"][0], 0) for point in points)

    def _frequency(self, entry: dict[str, Any], k: float) -> float:
        """Return the greatest root of the equation, which is a polynomial in ω²; NaN for none."""
        if entry["frequency"]:
            return float(self._with({"wavenumber": k}).value(entry["frequency"]))
        count, size = len(self._scenario.species), np.abs(self._reference.jacobian).max()
        squares = size**2 * np.linspace(0, 1, count + 1)
        points = (self._with({"wavenumber": k, "frequency": np.sqrt(z)}) for z in squares)
        values = [point.value(entry["equation"]) for point in points]
        roots = np.polynomial.Polynomial.fit(squares, values, count).roots()
        return float(np.sqrt(roots.real[roots.imag == 0].max(initial=-1.0)))

    def _with(self, numbers: Mapping[str, complex]) -> Point:
        """Return the reference state with numbers for the further symbols, by their meanings."""
        further = {name: numbers.get(meaning, 0.0) for meaning, name in self.symbols.items()}
        return Point(self._scenario, self._reference.state | further)


def _same_matrix(point: Point, rows: Sequence[Sequence[str]], matrix: Any) -> bool:
    slack = _ROUND_OFF * np.abs(matrix).max()
    return all(point.agrees(rows[i][j], x, slack) for (i, j), x in np.ndenumerate(matrix))


def _bound(matrix: Any) -> float:
    """Return a bound on the products that make up a determinant."""
    return float(np.abs(matrix).sum(axis=1).prod())
