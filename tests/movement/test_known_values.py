"""Exact and published values, at the default settings and by finite volumes, to half a percent."""

import numpy as np
import pytest

from moving import PERIODIC, mover, moving
from support import quiet, relative_error, values

METHODS = pytest.mark.parametrize("method", [None, "fd"])
SMALL = 1e-5


def test_barenblatt():
    run = quiet(moving(mover("laplacian(u^2)", "max(0, 1 - (x - 8)^2/12)"), (16,), end=7))
    exact = np.maximum(0, 1 - (run.fields.x.values - 8) ** 2 / 48) / 2
    last, estimate = values(run)[0, -1], run.summary["error_estimate"]
    assert np.abs(last - exact).max() < 0.005 * exact.max() and last.min() == 0
    assert estimate / 4 < relative_error(last, exact) < min(4 * estimate, 1e-3)


def growth(species, matrix, levels, k, method, end):
    """Of the fastest wave of a matrix, as a run shows it and as it should be."""
    rates, modes = np.linalg.eig(np.array(matrix, complex))
    best = rates.real.argmax()
    table = {
        name: mover(equation, f"{level} + {SMALL * abs(part)}*cos({k}*x + {np.angle(part)})")
        for (name, equation), level, part in zip(
            species.items(), levels, modes[:, best], strict=True
        )
    }
    run = quiet(moving(table, (2 * np.pi / k,), end=end, domain=PERIODIC, method=method))
    first, last = np.fft.rfft(values(run)[0])[:, 1]
    return np.log(last / first) / end, rates[best]


@METHODS
def test_keller_segel_growth(method):
    c, a, k = 4, 0.1, 0.6
    species = {
        "u": f"laplacian(u) - div({c}*u/(1 + u^2)*grad(v)) + u*(1 - u)",
        "v": f"laplacian(v) + u - {a}*v",
    }
    matrix = [[-1 - k**2, c / 2 * k**2], [1, -a - k**2]]
    found, exact = growth(species, matrix, (1, 1 / a), k, method, 40)
    assert exact.real > 0 and found == pytest.approx(exact, rel=0.005)


@METHODS
def test_klausmeier_growth_and_drift(method):
    a, m, k = 2, 0.54, 0.425203
    n = (a + np.sqrt(a * a - 4 * m * m)) / (2 * m)
    species = {
        "w": "2 - w - w*n^2 + 50*ddx(w) + laplacian(w)",
        "n": "w*n^2 - 0.54*n + laplacian(n)",
    }
    matrix = [[-1 - n * n + 50j * k - k * k, -2 * m], [n * n, m - k * k]]
    found, _ = growth(species, matrix, (m / n, n), k, method, 7)
    assert (found.real, found.imag) == pytest.approx((0.104557, -0.427558), rel=0.005)


@METHODS
def test_fourth_order_growth(method):
    species = {"u": "-1.6*laplacian(u) - laplacian(laplacian(u)) + 5*u*(1 - u)*(u - 0.9)"}
    found, exact = growth(species, [[1.6 * 0.81 - 0.81**2 - 0.5]], (1,), 0.9, method, 20)
    assert exact.real > 0 and found == pytest.approx(exact, rel=0.005)


@pytest.mark.slow
@METHODS
def test_an_instability_that_ends_in_extinction(method):
    """Krause and others, arXiv:2308.15311."""
    species = {
        "u": mover("laplacian(u) - 3*div(u*grad(v)) + u*(1 - u)*(u - 0.8)", "1 + 0.01*noise"),
        "v": mover("laplacian(v) + u - v", 1),
    }
    frames = values(quiet(moving(species, (50,), end=400, frames=40, method=method)))[0]
    assert np.ptp(frames, axis=1).max() > 1 and np.abs(frames[-1]).max() < 1e-6


LETHAL = {"left": {"value": 0}, "right": {"value": 0}}
OPEN = {"right": {"outflow": True}}


@pytest.mark.parametrize(
    ("current", "sides", "critical"),
    [(1, LETHAL, 3.627599), (1.5, LETHAL, 4.749642), (1, OPEN, 1.209200), (1.5, OPEN, 2.564299)],
)
def test_persistence_on_each_side_of_the_critical_length(current, sides, critical):
    species = mover("laplacian(u) - c*ddx(u) + u*(1 - u)", SMALL, sides)
    rates = []
    for factor in (0.995, 1.005):
        source = moving(species, (critical * factor,), end=40, frames=2, parameters={"c": current})
        _, middle, last = values(quiet(source))[0].sum(axis=1)
        rates.append(np.log(last / middle))
    assert rates[0] < 0 < rates[1] and abs(sum(rates)) < 0.2 * (rates[1] - rates[0])
