"""The Jacobian at an equilibrium: free of round-off where it is zero, None where there is none."""

import numpy as np
import sympy
from numpy.typing import NDArray

from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.kinetics import KINKS, Kinetics
from rdsim_kernels.trees import ARITHMETIC, Tree, array_operations, evaluate, is_leaf, subtrees

_DOUBTFUL = 1e-9  # a difference this small beside its terms may be round-off
_NEARBY = 0.1  # a relative step at which an entry that vanishes by chance has its usual size
_LAST_DIGITS = 1e-14
_IMAGINARY_STEP = 1e-120  # its cube underflows, so u³ has a slope of exactly zero at zero
_SHORT_STEP = 1e-13  # from a state, at which a rate with a limit of zero is tested
_LONG_STEP = 1e-7  # at which such a rate is over a hundred times as large
_KINK_STEPS = (1e-11, 1e-7, 1e-3)
_LONG_DIGITS = 250
_OPERATIONS = array_operations(np)


def linearise(kinetics: Kinetics, state: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Return ∂f/∂u at an equilibrium, or None if f is not differentiable there."""
    neighbours = state[:, None] * (1 + _NEARBY * np.eye(len(state)))
    if _is_rational(kinetics.scenario):
        # Most models end here, which spares every run SymPy's derivatives and code printer.
        slopes = _by_complex_step(kinetics.scenario, np.column_stack([state, neighbours]))
        quick = slopes[..., 0].copy()
        if ((quick == 0) | (np.abs(quick) > _DOUBTFUL * np.abs(slopes).max())).all():
            return quick
    jacobian = kinetics.jacobian(state)
    if not np.isfinite(jacobian).all():
        return _from_differences(kinetics, state)
    if any(rate.has(*KINKS) for rate in kinetics.rates) and _on_kink(kinetics, state):
        return None
    usual = np.abs(kinetics.jacobian(neighbours)).max(axis=-1)
    for i, j in np.argwhere((jacobian != 0) & (np.abs(jacobian) < _DOUBTFUL * usual)):
        jacobian[i, j] = _entry_or_zero(kinetics, i, j, state)
    return jacobian


def _is_rational(scenario: Scenario) -> bool:
    def is_plain(node: Tree) -> bool:
        if node[0] == "pow":
            return scenario.constant(node[2]) in range(10)
        return is_leaf(node) or node[0] in ARITHMETIC

    return all(is_plain(node) for s in scenario.species for node in subtrees(s.reaction))


def _by_complex_step(scenario: Scenario, states: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return ∂f_i/∂u_j = Im f_i(u + i h e_j)/h, indexed [i, j, column]; NaN for no value."""
    count = len(states)
    # The last row takes no step.
    points = states[:, None] + 1j * _IMAGINARY_STEP * np.eye(count, count + 1)[..., None]

    def leaf(node: Tree) -> NDArray[np.complex128] | np.float64:
        if node[0] == "species":
            return points[node[1]]
        return np.float64(node[1] if node[0] == "number" else scenario.parameters[node[1]])

    rates = np.empty(points.shape, dtype=complex)
    with np.errstate(all="ignore"):
        for i, species in enumerate(scenario.species):
            rates[i] = evaluate(species.reaction, leaf, _OPERATIONS)
        return np.where(np.isfinite(rates[:, -1:]), rates[:, :-1].imag / _IMAGINARY_STEP, np.nan)


def tends_to_rest(kinetics: Kinetics, state: NDArray[np.float64]) -> bool:
    """Say whether rates that have no value at a state tend to zero there, as u v/(u + v) does."""
    directions = _directions(kinetics, state)[:, len(state) :]
    near, far = (
        np.abs(kinetics.rate(state[:, None] + h * directions)) for h in (_SHORT_STEP, _LONG_STEP)
    )
    return bool(np.all(near <= 1e-2 * far) and np.isfinite(far).all())


def _directions(kinetics: Kinetics, state: NDArray[np.float64]) -> NDArray[np.float64]:
    """Columns: the axes, then oblique ways out of a state that keep populations nonnegative."""
    count = len(state)
    oblique = np.column_stack([np.ones(count), 0.3 + np.eye(count), -np.ones(count)])
    blocked = (state == 0) & [not species.signed for species in kinetics.scenario.species]
    oblique[blocked] = np.abs(oblique[blocked])
    return np.column_stack([np.eye(count), oblique]) * np.where(state, np.abs(state), 1)[:, None]


def _on_kink(kinetics: Kinetics, state: NDArray[np.float64]) -> bool:
    """Tell a kink by a jump in the Jacobian, which does not shrink as one closes in."""
    directions = _directions(kinetics, state)

    def change(step: float) -> NDArray[np.float64]:
        around = kinetics.jacobian(state[:, None] + step * directions)
        return np.abs(around - kinetics.jacobian(state)[..., None]).max(axis=-1)

    tiny, small, moderate = _KINK_STEPS
    near, far = change(tiny), change(small)
    jumps = (near > 0.5 * far) & (near > _DOUBTFUL * np.abs(kinetics.jacobian(state)).max())
    moved = state[:, None] + tiny * directions
    leap = np.abs(kinetics.rate(moved)).max(axis=-1)
    stride = np.abs(kinetics.rate(state[:, None] + moderate * directions)).max(axis=-1)
    return bool(jumps.any() or (leap > 0.1 * stride).any())


def _precisely(expression: sympy.Expr, kinetics: Kinetics, point: list[sympy.Expr]) -> sympy.Expr:
    try:
        value = sympy.N(expression.xreplace(dict(zip(kinetics.state, point, strict=True))), 30)
    except (TypeError, ValueError):  # a comparison met a value that is not real
        return sympy.nan
    return value if value.is_Number and value.is_finite else sympy.nan


def _entry_or_zero(kinetics: Kinetics, i: int, j: int, state: NDArray[np.float64]) -> float:
    """Return an entry in long arithmetic; zero if the state's last digits are enough to
    explain it.
    """
    entry = kinetics.rates[i].diff(kinetics.state[j])
    points = [state, *(state * (1 + _LAST_DIGITS * np.eye(len(state))))]
    value, *nudged = (
        float(_precisely(entry, kinetics, [sympy.Float(x, 60) for x in point])) for point in points
    )
    return value if abs(value) > sum(abs(other - value) for other in nudged) else 0.0


def _from_differences(kinetics: Kinetics, state: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Return the derivative by its definition, for formulas that give 0·∞, as u √v does at the
    origin.
    """
    centre = [sympy.Float(x, _LONG_DIGITS) for x in state]
    rest = [_precisely(rate, kinetics, centre) for rate in kinetics.rates]
    directions = _directions(kinetics, state)

    def slopes(step: sympy.Expr) -> NDArray[np.float64]:
        columns = []
        for direction in directions.T:
            point = [x + step * float(d) for x, d in zip(centre, direction, strict=True)]
            quotients = (
                (rate - (0 if value is sympy.nan else rate.xreplace(at_centre))) / step
                for rate, value in zip(kinetics.rates, rest, strict=True)
            )
            columns.append([float(_precisely(q, kinetics, point)) for q in quotients])
        return np.array(columns).T

    at_centre = dict(zip(kinetics.state, centre, strict=True))
    coarse, fine = (slopes(sympy.Float(10, _LONG_DIGITS) ** -digits) for digits in (100, 200))
    with np.errstate(all="ignore"):
        fine[np.abs(fine) < 1e-3 * np.abs(coarse)] = 0.0
        jacobian = fine[:, : len(state)] / np.diag(directions)
        settled = (fine == 0) | (np.abs(fine - coarse) <= _DOUBTFUL * np.abs(coarse))
        linear = np.abs(jacobian @ directions - fine) <= _DOUBTFUL * np.abs(jacobian) @ abs(
            directions
        )
    return jacobian if settled.all() and linear.all() else None
