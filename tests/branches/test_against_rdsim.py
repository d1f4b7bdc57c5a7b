"""The branches against the amplitude equations and against simulations."""

import math

import numpy as np
import pytest

import rdsim
from steady_models import BRATU, TUBE, allee_line

ONSET, K2 = 0.6086775, 2.6256316  # d2 and k² at s = 3
QUIET = {"solver.threads": 1, "solver.accuracy": 1e-6}


def equations_at(scenario, state):
    return rdsim.analyze(rdsim.load(scenario, d2=state.value)).reference.amplitude_equations


def test_stripes_near_onset_have_the_predicted_amplitude_and_rate():
    scenario = allee_line(math.pi / K2**0.5, s=3)
    result = rdsim.branches(scenario, {"d2": (0.999 * ONSET, 1.002 * ONSET)})
    assert result.points[0].value == pytest.approx(ONSET, rel=1e-6)
    for state in result.branches[1].states[4::8]:
        predicted = equations_at(scenario, state)
        amplitude = state.measures["u_std"] / 2**0.5
        assert amplitude == pytest.approx((predicted.mu / predicted.g1) ** 0.5, rel=0.01)
        assert state.growth == pytest.approx(-2 * predicted.mu, rel=0.01)


@pytest.mark.slow
def test_hexagons_near_onset_have_the_predicted_amplitude():
    side = 2 * math.pi / K2**0.5
    scenario = rdsim.load("allee", s=3, **{"domain.size": [side, side / 3**0.5]})
    result = rdsim.branches(scenario, {"d2": (0.996 * ONSET, 1.004 * ONSET)})
    assert result.points[0].multiplicity == 2
    spots = next(b for b in result.branches[1:] if b.states[1].value < ONSET - 1e-5)
    assert spots.states[-1].stable and len(result.branches) == 4  # spots, holes and stripes

    def amplitudes(state):
        return state.measures["u_std"] / 6**0.5, equations_at(scenario, state).patterns["spots"]

    fold = equations_at(scenario, next(state for state in spots.states if state.kind == "fold"))
    saturation = fold.g1 + 2 * (fold.g2 + fold.g2r)
    assert fold.mu == pytest.approx(-(fold.h**2) / (4 * saturation), rel=0.03)
    stable = [state for state in spots.states if state.stable]
    near, predicted = amplitudes(min(stable, key=lambda state: abs(state.value - ONSET)))
    assert near == pytest.approx(predicted, rel=0.03)
    # The equations leave out quartic terms, so their relative error grows as the amplitude does.
    far, far_predicted = amplitudes(stable[-1])
    order = math.log((far / far_predicted - 1) / (near / predicted - 1)) / math.log(far / near)
    assert 1 <= order < 2


def distances(result, state, times):
    """From a state, of a run that starts beside it."""
    start = np.array(list(state.fields.values()))
    x = (np.arange(start.shape[1]) + 0.5) / start.shape[1]
    nudge = 1e-5 * sum(np.sin(math.pi * n * x + n) for n in range(1, 12))
    found = []
    with rdsim.Simulation(result.scenario_at(state, **QUIET, **{"time.end": times[-1]})) as run:
        run.set_state(**{name: field + nudge for name, field in state.fields.items()})
        for time in times:
            run.advance_to(time)
            found.append(np.array([run.state[name].values for name in state.fields]) - start)
    return [np.linalg.norm(gap) / np.linalg.norm(start) for gap in found], found


def test_runs_stay_on_stable_states_and_leave_unstable_ones_at_the_computed_rate():
    result = rdsim.branches(BRATU, {"lam": (2, 4)})
    stable, unstable = result.states[2], result.states[-2]
    assert stable.stable and unstable.unstable == 1
    sizes, _ = distances(result, stable, [0.01, 3])
    assert sizes[1] < 0.1 * sizes[0]
    times = np.array([2, 3, 4]) / unstable.growth
    _, gaps = distances(result, unstable, times)
    first, second = np.linalg.norm(np.diff(gaps, axis=0), axis=(1, 2))
    assert math.log(second / first) == pytest.approx(1, rel=0.01)


@pytest.mark.slow
def test_runs_confirm_the_stability_of_patterns():
    result = rdsim.branches(allee_line(l=2), {"s": (1.5, 6)})
    middles = [b.states[len(b.states) // 2] for b in result.branches[1:]]
    assert {state.stable for state in middles} == {True, False}
    for state in middles:
        times = np.array([3, 4, 5]) / abs(state.growth)
        sizes, gaps = distances(result, state, times)
        if state.stable:
            assert max(sizes) < 1e-4
        elif len(state.eigenvalues) < 3 or state.eigenvalues[1].real < 0.3 * state.growth:
            first, second = np.linalg.norm(np.diff(gaps, axis=0), axis=(1, 2))
            assert math.log(second / first) == pytest.approx(1, rel=0.05)


def test_a_run_beyond_a_hopf_point_spirals_out_at_the_computed_rate():
    result = rdsim.branches(TUBE, {"l": (0.4, 0.6)})
    state = result.states[-1]
    period = 2 * math.pi / state.frequency
    sizes, _ = distances(result, state, [6 * period, 10 * period])
    assert math.log(sizes[1] / sizes[0]) / (4 * period) == pytest.approx(state.growth, rel=0.01)
