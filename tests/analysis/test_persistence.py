import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import jn_zeros, lambertw, mathieu_a, mathieu_b

import rdsim
from rdsim.model.scenario.seasons import common_period

LETHAL = {"left": {"value": 0}, "right": {"value": 0}}
slow = pytest.mark.slow


def lone(equation, size=(1,), boundary=None, domain=None, **tables):
    u = {"equation": equation, "boundary": boundary or {}}
    return {"species": {"u": u}, "domain": {"size": list(size), **(domain or {})}, **tables}


def mixed(parameters=None, **species):
    entries = {name: {"reaction": f, "initial": start} for name, (f, start) in species.items()}
    return {"species": entries, "parameters": parameters or {}}


def entry(source, invader="u"):
    theory = rdsim.analyze(source)
    found = [e for e in theory.persistence if e.invader == invader]
    assert len(found) == 1, theory
    return found[0]


def check(found, growth, number=None, within=1e-5):
    """The value is right, and the error that is stated covers the true one."""
    assert abs(found.growth - growth) <= found.error <= within
    assert number is None or abs(found.R0 - number) <= found.R0_error <= 10 * within * number


def epidemic(incidence="be*S*I/(S + I)", be="0.9*(1 + 0.8*cos(pi*x))"):
    return {
        "species": {
            "S": {"reaction": f"-{incidence} + ga*I", "diffusion": 1, "initial": 0.9},
            "I": {"reaction": f"{incidence} - ga*I", "diffusion": 0.1, "initial": 0.1},
        },
        "parameters": {"be": be, "ga": 1},
        "domain": {"size": [1]},
    }


def on_cosine(mean, amplitude, diffusivity=0.1):
    """The principal eigenvalue of D w'' + (mean + amplitude cos πx) w, by Mathieu's equation."""
    unit = diffusivity * math.pi**2 / 4
    return mean - unit * mathieu_a(0, amplitude / (2 * unit))


@pytest.mark.parametrize("incidence", ["be*S*I/(S + I)", pytest.param("be*S*I", marks=slow)])
def test_an_epidemic_on_uneven_ground(incidence):
    """The infected count as susceptible in the state that they invade."""
    (found,) = rdsim.analyze(epidemic(incidence)).persistence
    assert (found.growth, found.R0) == approx((0.120381, 1.104665), abs=1e-6)
    exact = brentq(lambda r: on_cosine(0.9 / r - 1, 0.72 / r), 1, 2, xtol=1e-13)
    check(found, on_cosine(-0.1, 0.72), exact)
    assert (found.invader, found.resident) == ("I", approx({"S": 1, "I": 0}))


def test_seasons_and_ground_together_raise_the_rate_above_its_mean():
    found = entry(lone("0.1*u_xx + u*(6*(1 + 0.9*cos(pi*x)*cos(2*pi*t)) - 5 - u)"))
    assert found.growth == approx(1.18177, abs=1e-5) and found.error < 1e-4
    assert found.period == approx(1) and found.R0 > 6 / 5


@slow
def test_a_deep_winter_averages_out():
    source = lone("u_xx + u*(b*(1 + sin(2*pi*t/365)) - 1 - u)", [5], parameters={"b": 1.1})
    check(entry(source), 0.1, 1.1)


@slow
def test_an_island_with_a_lethal_shore():
    domain = {"mask": "(x - 4)^2 + (y - 4)^2 < 9"}
    theory = rdsim.analyze(lone("Δu + u*(1 - u)", [8, 8], {"shore": {"value": 0}}, domain))
    (found,), loss = theory.persistence, (jn_zeros(0, 1)[0] / 3) ** 2
    check(found, 1 - loss, 1 / loss, 3e-4)
    shape = found.eigenfunction["u"]
    assert float(shape.interp(x=5.5, y=4)) == approx(0.66993, abs=2e-3)  # J₀ halfway to its zero
    assert np.isnan(shape[0, 0])
    axes = Figure().add_subplot()
    assert theory.plot_eigenfunction(axes) is axes.figure and "R_0" in axes.get_title()


@slow
def test_a_kernel_that_loses_weight_at_the_edges():
    """For the kernel exp(−r)/2 the eigenvalue is 1/(1 + k²), where k tan(k L/2) = 1."""
    kernels = {"jump": {"weight": "exp(-r)", "edge": "absorb"}}
    found = entry(lone("2*(jump(u) - u) + u*(1 - u)", [3], kernels=kernels))
    k = brentq(lambda k: k * math.tan(1.5 * k) - 1, 0.1, 1)
    loss = 2 - 2 / (1 + k**2)
    check(found, 1 - loss, 1 / loss, 1e-4)


@slow
def test_generations_that_disperse_out_of_a_reserve():
    kernels = {"jump": {"weight": "exp(-r)", "edge": "absorb"}}
    events = [{"every": 2, "set": {"u": "jump(3*u/(1 + u))"}}]
    found = entry(lone("0", [3], kernels=kernels, events=events))
    gain = 3 / (1 + brentq(lambda k: k * math.tan(1.5 * k) - 1, 0.1, 1) ** 2)
    check(found, math.log(gain) / 2, gain, 1e-4)


@slow
def test_a_delay_on_uneven_ground():
    found = entry(lone("0.1*u_xx + 2*delay(u, 1)*exp(-u) - (1 + 0.5*cos(pi*x))*u"))
    a = on_cosine(-1, 0.5)
    check(found, (a + lambertw(2 * math.exp(-a))).real, -2 / a, 1e-4)


@slow
def test_a_delay_of_one_whole_season():
    """The past is then exp(−λ) times the present, so that λ = 2 exp(−λ) − 1."""
    found = entry(mixed(u=("2*(1 + 0.5*sin(2*pi*t))*delay(u, 1)*exp(-u) - u", 0.1)))
    check(found, lambertw(2 * math.e).real - 1, 2, 1e-3)


@slow
@pytest.mark.parametrize(("c", "season"), [(0.4, ""), (12, ""), (0.4, "+ sin(2*pi*t)")])
def test_a_current_on_uneven_ground(c, season):
    """w = exp(c x/2D) z takes the current out, and leaves Mathieu's equation with lethal ends."""
    found = entry(lone(f"0.1*u_xx - {c}*u_x + u*(2 + cos(pi*x) {season} - u)", boundary=LETHAL))
    unit = 0.1 * math.pi**2 / 4
    exact = 2 - c**2 / 0.4 - unit * mathieu_b(2, 0.5 / unit)
    check(found, exact, within=1e-4 * (1 + abs(exact)))
    assert found.eigenfunction["u"].min() >= 0


@slow
def test_a_predator_invades_prey_that_the_sides_thin_out():
    from scipy.integrate import solve_bvp
    from scipy.linalg import eigvalsh_tridiagonal

    species = {
        "u": {"reaction": "u*(1 - u) - u*v", "diffusion": 1, "boundary": LETHAL},
        "v": {"reaction": "2*v*(u - 0.3)", "diffusion": 1},
    }
    x = np.linspace(0, 6, 50)
    prey = solve_bvp(
        lambda _, y: [y[1], y[0] * (y[0] - 1)],
        lambda a, b: [a[0], b[0]],
        x,
        [np.sin(x * np.pi / 6), 0 * x],
        tol=1e-8,
    ).sol
    h = 6 / 4000
    diagonal = 2 * prey(h * (np.arange(4000) + 0.5))[0] - 0.6 - 2 / h**2
    diagonal[[0, -1]] += 1 / h**2
    exact = eigvalsh_tridiagonal(diagonal, np.full(3999, h**-2))[-1]
    found = entry({"species": species, "domain": {"size": [6]}}, "v")
    assert found.growth == approx(exact, abs=2e-5) and 1 < found.R0 < 3
    assert float(found.resident_fields["u"].max()) == approx(prey(3)[0], rel=1e-3)


@slow
def test_residents_that_follow_the_seasons():
    """Logistic prey have the mean of their own rate as their mean density."""
    source = mixed(u=("u*(1 + 0.8*sin(t) - u - v)", 0.2), v=("v*(0.5*u - 0.4)", 0.1))
    found = entry(source, "v")
    check(found, 0.1, 1.25)
    assert found.resident["u"] == approx(1) and found.period == approx(2 * math.pi)


@slow
@pytest.mark.parametrize("season", ["", "*(1 + 0.1*cos(2*pi*t))"])
def test_residents_that_are_renewed_far_more_slowly_than_the_invader_grows(season):
    """Measles, in years: the susceptible start at 6%, and take centuries to be all there is."""
    species = {
        "S": {"reaction": "m - m*S - b*S*I", "diffusion": 1, "initial": 0.06},
        "I": {"reaction": "b*S*I - (g + m)*I", "diffusion": 1, "initial": 1e-4},
    }
    parameters = {"m": 0.02, "g": 73, "b": f"(1250 + 0*x){season}"}
    source = {"species": species, "parameters": parameters, "domain": {"size": [10]}}
    check(entry(source, "I"), 1250 - 73.02, 1250 / 73.02, 0.01)


@slow
def test_residents_that_cycle_by_themselves():
    source = mixed(
        u=("u*(1 - u/4) - u*v/(1 + u)", 1), v=("v*(2*u/(1 + u) - 1) - v*w", 1), w=("w*(v - 1)", 0.1)
    )

    def rates(_, y):
        u, v, _ = y
        return u * (1 - u / 4) - u * v / (1 + u), v * (2 * u / (1 + u) - 1), v

    def rises(_, y):
        return y[0] - 1

    rises.direction = 1
    orbit = solve_ivp(rates, (0, 600), (1, 1, 0), "DOP853", events=rises, rtol=1e-11, atol=1e-12)
    mean = np.diff(orbit.y_events[0][-2:, 2])[0] / np.diff(orbit.t_events[0][-2:])[0]
    (found,) = (e for e in rdsim.analyze(source).persistence if e.period is None)
    check(found, mean - 1, mean)
    assert abs(mean - 1.5) > 0.01  # which is the equilibrium's


@pytest.mark.parametrize(
    ("species", "number"),
    [
        ({"I": "b*I*(1 - I) - (g + m)*I"}, 3 / 0.6),
        ({"E": "b*I*(1 - I) - (s + m)*E", "I": "s*E - g*I - m*I"}, 3 * 2 / (2.1 * 0.6)),
        ({"E": "b*I*(1 - I) - k*E", "I": "0.4*s*E - g*I"}, 3 * 0.8 / (2.1 * 0.5)),
        ({"E": "b*I*(1 - E) - m*E", "I": "s*E*(1 - I) - g*I"}, math.sqrt(3 * 2 / (0.1 * 0.5))),
        ({"I": "b*I*(1 - I)"}, math.inf),
    ],
)
def test_new_cases_are_the_gains_that_are_no_loss_of_another_stage(species, number):
    parameters = {"b": 3, "g": 0.5, "m": 0.1, "s": 2, "k": "s + m"}
    source = mixed(parameters, **{name: (rate, 0.1) for name, rate in species.items()})
    assert approx(number) == entry(source, "I").R0


def test_an_even_box_needs_no_grid():
    found = entry(lone("u_xx + 3*u*(1 - u) - u", [2], LETHAL))
    assert (found.R0, found.cells) == (approx(3 / (1 + math.pi**2 / 4)), None)


@pytest.mark.parametrize(
    ("rate", "period"),
    [
        ("sin(2*pi*t/3) + cos(pi*t)", 6),
        ("cos(t + sin(2*t))", 2 * math.pi),
        ("sin(t) > 0", 2 * math.pi),
        ("sin(t) + sin(pi*t)", math.inf),
        ("x", 0),
    ],
)
def test_the_period_of_the_seasons(rate, period):
    assert common_period(rdsim.load(lone(f"u*({rate})"))) == approx(period)


@pytest.mark.parametrize(
    ("equation", "words"),
    [("u_xx + u*(1 - 0.01*t - u)", "not periodically"), ("u_xx + x*sqrt(u) - u", "no derivative")],
)
def test_what_has_no_rate_is_refused_with_the_reason(equation, words):
    theory = rdsim.analyze(lone(equation))
    assert not theory.persistence and any(words in note for note in theory.notes)


def test_the_command_draws_the_eigenfunction(cli, tmp_path):
    path = tmp_path / "epidemic.toml"
    path.write_text(rdsim.load(epidemic()).to_toml())
    outcome = cli("analyze", path, "--out", "o", "--json")
    assert outcome.json["persistence"][0]["R0"] == approx(1.104665, abs=1e-6)
    assert (tmp_path / "o" / "eigenfunction.png").exists()
