import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import rdsim
from rdsim import InputError

slow = pytest.mark.slow


def kinetics(parameters=None, end=100, **species):
    entries = {n: {"reaction": f, "initial": u, "signed": True} for n, (f, u) in species.items()}
    return {"species": entries, "parameters": parameters or {}, "time": {"end": end}}


def field(equation, initial, size, end=10, domain=None, boundary=None, **tables):
    u = {"equation": equation, "initial": initial, "signed": True, "boundary": boundary or {}}
    place = {"size": size, **(domain or {})}
    return {"species": {"u": u}, "domain": place, "time": {"end": end}, **tables}


LORENZ = kinetics({"r": 28}, u=("10*(v - u)", 1), v=("u*(r - w) - v", 1), w=("u*v - 8/3*w", 20))
ROSSLER = kinetics({"c": 5.7}, u=("-v - w", 1), v=("u + 0.2*v", 1), w=("0.2 + w*(u - c)", 0))


def covers(found, exact, slack=0.0):
    return (np.abs(np.subtract(found.exponents, exact)) <= 4 * np.array(found.errors) + slack).all()


def test_lorenz_in_a_given_time():
    found = rdsim.chaos(LORENZ, 3, duration=400)
    assert sum(found.exponents) == approx(-41 / 3, abs=1e-3)
    assert found.chaotic and covers(found, [0.9056, 0, -14.5723]) and found.errors[0] < 0.04


@slow
def test_lorenz_by_default():
    found = rdsim.chaos(LORENZ, 3)
    assert found.exponents == approx([0.906, 0, -14.572], abs=0.015) and found.errors[0] < 0.007
    assert found.dimension == approx(2.062, abs=0.002)


@slow
def test_a_limit_cycle_is_not_chaotic_however_short_the_scenario():
    rest = "(1 - u^2 - v^2)"
    found = rdsim.chaos(kinetics(end=0.1, u=(f"u*{rest} - v", 0.01), v=(f"v*{rest} + u", 0)), 2)
    assert found.exponents == approx([0, -2], abs=1e-4) and not found.chaotic


@slow
def test_neither_shear_nor_an_unstable_rest_is_chaos():
    assert not rdsim.chaos(kinetics(u=("u*(1 - v)", 2), v=("v*(u - 1)", 1)), duration=2000).chaotic
    resting = rdsim.chaos(kinetics(u=("u*(1 - u)", 0)))
    assert resting.exponents == approx([1], abs=1e-5) and not resting.chaotic


@slow
def test_an_event_makes_the_logistic_map():
    source = kinetics(u=("0", 0.3)) | {"events": [{"every": 1, "set": {"u": "4*u*(1 - u)"}}]}
    assert rdsim.chaos(source, duration=1000).exponents == approx([math.log(2)], abs=0.01)


@slow
def test_a_delay_has_more_exponents_than_species():
    found = rdsim.chaos(kinetics(u=("u*(1 - delay(u, 1))", 0.5)), 3, duration=80)
    assert found.exponents == approx([lambertw(-1, k).real for k in (0, 0, 1)], abs=0.02)


@slow
@pytest.mark.parametrize(
    ("equation", "sides", "exact"),
    [
        ("u_xx + u*(1 - u)", {}, [-1, -2, -5]),
        ("ddx(u^2*u_x) + u*(1 - u)", {}, [-1, -2, -5]),
        ("u_xx + u*(1 - u)", {"left": {"value": 1}, "right": {"value": 1}}, [-2, -5, -10]),
        ("u_xx + u*(2 - u - mean(u))", {}, [-2, -2, -5]),
    ],
)
def test_a_steady_field_has_the_rates_of_its_modes(equation, sides, exact):
    found = rdsim.chaos(
        field(equation, "1 + sin(x)^2/4", ["pi"], 40, boundary=sides), 3, duration=40
    )
    assert covers(found, exact, 1e-3) and max(found.errors) < 0.05


@slow
def test_the_kuramoto_sivashinsky_equation():
    """On a ring of length 22 the largest exponent is between 0.04 and 0.05."""
    start = "cos(2*pi*x/22) + sin(4*pi*x/22 + 1) + cos(6*pi*x/22 + 2)/2"
    source = field("-u_xx - u_xxxx - u*u_x", start, [22], 200, {"boundary": "periodic"})
    found = rdsim.chaos(source, 2, duration=6000)
    assert found.chaotic and covers(found, [0.045, 0], 0.005) and found.errors[0] < 0.01


@slow
def test_an_orbit_diagram_doubles_its_period():
    found = rdsim.chaos(ROSSLER, vary={"c": (2.5, 5.5)}, values=7, duration=1500)
    diagram = found.diagram
    levels = [1 + np.count_nonzero(np.diff(np.sort(p)) > 0.02) for p in diagram.points]
    assert (levels[0], levels[2], levels[3]) == (1, 2, 4)
    assert diagram.chaotic[:4] == [False] * 4 and diagram.chaotic[5]

    def rates(_, y):
        return -y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - 2.5)

    turns = solve_ivp(rates, (0, 300), (1, 1, 0), events=lambda _, y: y[1] + y[2], rtol=1e-9)
    assert diagram.points[0] == approx(turns.y_events[0][-4:, 0].max(), abs=2e-3)
    figure = Figure()
    assert found.plot(figure.subplots(2)) is figure and figure.axes[0].get_xlabel() == "$c$"


@slow
def test_a_forced_orbit_is_read_once_a_period():
    source = kinetics({"a": 1}, u=("cos(t) - a*u", 0))
    diagram = rdsim.chaos(source, vary={"a": (1, 3)}, values=2).diagram
    assert diagram.is_stroboscopic and diagram.exponents[:, 0] == approx([-1, -3], abs=1e-4)
    assert diagram.points[0] == approx(0.5, abs=1e-4) and diagram.points[1] == approx(0.3, abs=1e-4)


def test_the_command_writes_a_diagram(cli, tmp_path):
    path = tmp_path / "lorenz.toml"
    path.write_text(rdsim.load(LORENZ).to_toml())
    options = ("--vary", "r=5:10:2", "--species", "w", "--count", "3", "--duration", "60")
    outcome = cli("chaos", path, *options, "--out", "o", "--json")
    assert np.ravel(outcome.json["diagram"]["points"]) == approx([4, 9])
    assert len(outcome.json["exponents"]) == len(outcome.json["errors"]) == 3
    assert all((tmp_path / "o" / f"orbits.{end}").exists() for end in ("png", "csv", "json"))


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {"count": 4}, "3 unknowns"),
        ({}, {"count": 0}, "whole number"),
        ({}, {"duration": -1}, "above zero"),
        ({}, {"vary": {"q": (0, 1)}}, "not a parameter"),
        ({}, {"vary": {"r": (0, 1)}, "species": "q"}, "has no 'q'"),
        ({"species.u.noise": 0.1}, {}, "without noise"),
        ({"species.u.reaction": "(v > 0) - u"}, {}, "switches at a density"),
    ],
)
def test_what_does_not_apply_is_refused(changes, options, words):
    with pytest.raises(InputError, match=words):
        rdsim.chaos(rdsim.load(LORENZ, **changes), **options)


@slow
def test_the_kinetics_of_a_field_start_from_its_mean():
    """Its mean is above the threshold of 0.25, though most of the habitat is empty."""
    source = field("u_xx + u*(1 - u)*(u - 0.25)", "x < 3", [10])
    found = rdsim.chaos(source, kinetics=True, duration=200)
    assert found.cells is None and found.exponents == approx([-0.75], abs=1e-4)
