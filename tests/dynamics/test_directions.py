"""Which way an onset goes: against closed forms, and against runs near the onset."""

import math

import numpy as np
import pytest
from pytest import approx

import rdsim
from analysis.printed_models import cahn_hilliard, hutchinson, model, nonlocal_fisher
from dynamics.papers import holling_tanner, late_competition, memory


def onset(source, modes=None, **vary):
    return rdsim.bifurcate(source, vary, cycles=False, modes=modes).points[0]


def run(source, end, starts, frames=2, **changes):
    keys = {f"species.{name}.initial": start for name, start in starts.items()}
    times = {"time.end": end, "time.frames": frames}
    return rdsim.simulate(rdsim.load(source, **keys, **times, **changes)).fields["u"]


def growth_and_share(source, k2, **changes):
    """The leading root's real part, and the first species' part of its unit eigenvector."""
    waves = rdsim.analyze(rdsim.load(source, **changes)).reference.waves
    k = np.eye(waves.dimension)[0] * k2**0.5
    root = waves.leading(k)
    matrix = np.tensordot(np.exp(-root * np.append(0, waves.delays)), waves.matrices(k), 1)
    return root.real, abs(np.linalg.svd(matrix - root * np.eye(len(matrix)))[2][-1, 0])


def last_period(end, period):
    return np.linspace(end - period, end, 41).tolist()


def test_hutchinsons_equation_is_supercritical():
    details = onset(hutchinson(), a=(1, 2)).details
    # The cycle's amplitude is √(40 (a − π/2)/(3π − 2)), and Re λ rises by 2π/(4 + π²) with a.
    cubic = -4 * (2 * math.pi / (4 + math.pi**2)) * (3 * math.pi - 2) / 40
    assert details["criticality"] == "supercritical"
    assert details["lyapunov"] == approx(cubic / (math.pi / 2), rel=1e-9)


@pytest.mark.parametrize(
    ("function", "second", "third"),
    [
        ("exp(u) + log(1 + u) + sin(u) + cos(u)", -1, 2),
        ("tan(u) + 2*tanh(u) + sqrt(1 + u) + 1/(1 + u)", 1.75, -7.625),
        ("(1 + u)^(1 + u) + abs(u - 1)^3 + max(u^2, -1) + where(u < 1, u^3, u)", 10, 3),
    ],
)
def test_any_function_has_its_derivatives(function, second, third):
    """Swift and Hohenberg's equation with q u² + c u³ has h = 2q and g1 = −3c − 38 q²/9."""
    at_zero = f"({function.replace('u', '0')})"
    slope = {"exp": 3, "tan": 2.5, "(1 ": -2}[function[:3]]
    equation = (
        f"(r - 1 - {slope})*u - 2*laplacian(u) - laplacian(laplacian(u)) + {function} - {at_zero}"
    )
    source = model({"u": equation}, {"r": 0}, signed=True)
    points = rdsim.bifurcate(source, {"r": (-0.1, 0.1)}).points
    (point,) = [p for p in points if p.kind == "turing" and abs(p.state["u"]) < 1e-9]
    found = point.details["amplitude_equations"]
    expected = second, -third / 2 - 38 * (second / 2) ** 2 / 9, 1
    assert (found["h"], found["g1"], found["slope"]) == approx(expected, rel=1e-7)


def test_a_kink_has_no_direction():
    equation = "(r - 1)*u - 2*laplacian(u) - laplacian(laplacian(u)) - u*abs(u)"
    details = onset(model({"u": equation}, {"r": 0}, signed=True), r=(-0.5, 0.5)).details
    assert details["criticality"] == "degenerate" and "amplitude_equations" not in details


def test_amplitude_equations_in_any_parameter():
    """An onset is the same whichever parameter leads to it."""
    point = onset(rdsim.load("allee", d2=0.6086775), s=(2.9, 3.01))
    found = point.details["amplitude_equations"]
    assert point.parameters["s"] == approx(3, abs=1e-4)
    assert (found["h"], found["g1"], found["g2"]) == approx((0.04404, 2.5057, 4.6453), rel=1e-3)
    assert list(found["thresholds"]) == ["spots appear", "stripes", "spots are lost"]


@pytest.mark.slow
def test_a_spatial_hopf_point_with_a_delay_and_taxis_gives_the_size_of_its_cycle():
    point = onset(memory(), modes=2, tau=(1, 8))
    details, tau = point.details, point.parameters["tau"] * 1.02
    assert (details["mode"], details["criticality"]) == ([1], "supercritical")
    mu, share = growth_and_share(memory(), 0.25, tau=tau)
    size = 2 * share * math.sqrt(-mu / (details["lyapunov"] * details["frequency"]))
    end = round(8 / mu)
    starts = {"u": f"u_eq + {size}*cos(x/2)", "v": "v_eq"}
    u = run(memory(), end, starts, last_period(end, 1.02 * details["period"]), tau=tau)[1:]
    assert np.ptp(2 * (u * np.cos(u["x"] / 2)).mean("x").values) / 2 == approx(size, rel=0.03)


@pytest.mark.slow
def test_stripes_from_a_kernel_have_the_predicted_size():
    point = onset(nonlocal_fisher(), D=(0.001, 0.01))
    found, k = point.details["amplitude_equations"], point.details["wavenumber"]
    change = -0.01 * point.parameters["D"]
    size = math.sqrt(found["slope"] * change / found["g1"])
    source = nonlocal_fisher(point.parameters["D"] + change, domain={"size": [2 * math.pi / k]})
    u = run(source, 4000, {"u": f"1 + {size}*cos({k}*x)"})[-1]
    assert float((u * np.cos(k * u["x"])).mean()) == approx(size, rel=0.02)


@pytest.mark.slow
def test_waves_from_a_delay_and_a_kernel_take_the_predicted_form():
    point = onset(late_competition(), tau=(0.1, 1))
    details, k, tau = point.details, point.details["wavenumber"], point.parameters["tau"] * 1.01
    source = late_competition(domain={"size": [2 * math.pi / k], "boundary": "periodic"})
    phase = f"{details['frequency']}*t"
    start = f"1 + 0.05*cos({k}*x - {phase}) + 0.03*cos({k}*x + {phase})"
    u = run(source, 1000, {"u": start}, last_period(1000, details["period"]), tau=tau)[1:]
    sizes = abs((u * np.exp(1j * k * u["x"])).mean("x").values)
    form = "travelling" if sizes.min() > 0.9 * sizes.max() else "standing"
    assert (details["criticality"], details["selects"]) == ("supercritical", form)


@pytest.mark.slow
def test_taxis_makes_hexagons_and_stripes_between_their_thresholds():
    equations = {
        "u": "laplacian(u) - div(c*u/(1 + 0.05*u)*grad(v)) + u*(1 - u)",
        "v": "laplacian(v) + u - v",
    }
    point = onset(model(equations, {"c": 4}), c=(3, 6))
    found, k = point.details["amplitude_equations"], point.details["wavenumber"]
    source = model(
        equations, {"c": 4}, domain={"size": [2 * math.pi / k, 2 * math.pi / k / 3**0.5]}
    )
    oblique = f"cos({k / 2}*x)*cos({k * 3**0.5 / 2}*y)"

    def amplitudes(c, stripes, others):
        start = f"1 + {2 * stripes}*cos({k}*x) + {4 * others}*{oblique}"
        end = round(40 / (found["slope"] * (c - point.parameters["c"])))
        u = run(source, end, {"u": start, "v": start}, c=c)[-1]
        waves = np.cos(k * u["x"]), np.cos(k / 2 * u["x"]) * np.cos(k * 3**0.5 / 2 * u["y"])
        return [float((u * wave).mean()) for wave in waves]

    def at(name, factor):
        (value,) = (x for key, x in found["thresholds"].items() if key.endswith(name))
        return point.parameters["c"] + factor * (value - point.parameters["c"])

    sign, g1, g2 = np.sign(found["h"]), found["g1"], found["g2"] + found["g2r"]
    for name, factor, others, ends_as_stripes in [
        ("stripes", 0.6, 0.1, False),
        ("stripes", 1.5, 0.1, True),
        ("lost", 0.6, 0.9, False),
        ("lost", 1.5, 0.9, True),
    ]:
        mu = found["slope"] * (at(name, factor) - point.parameters["c"])
        root = math.sqrt(found["h"] ** 2 + 4 * mu * (g1 + 2 * g2))
        hexagons, stripes = (abs(found["h"]) + root) / (2 * (g1 + 2 * g2)), math.sqrt(mu / g1)
        start = sign * (stripes if others < 0.5 else hexagons)
        expected = [stripes, 0] if ends_as_stripes else [hexagons, hexagons]
        measured = sign * np.array(amplitudes(at(name, factor), start, others * start))
        assert measured == approx(expected, abs=0.05 * expected[0])


@pytest.mark.slow
def test_each_region_of_a_turing_hopf_point_ends_as_predicted():
    diagram = rdsim.bifurcate(holling_tanner(), {"r": (0.1, 0.3), "d1": (0.08, 0.2)}, modes=1)
    (point,) = diagram.points
    form = point.details["normal_form"]
    assert {r["stable"][0] for r in form["regions"]} == {
        "uniform",
        "pattern",
        "oscillation",
        "mixed",
    }
    for region in form["regions"]:
        step = np.add(region["from"], region["to"])
        step *= 0.002 / np.linalg.norm(step)
        mu = form["slopes"] @ step
        r, d1 = np.add(step, [*point.parameters.values()])
        end = round(15 / abs(mu).min())
        starts = {"u": "u_eq + 0.003 + 0.003*cos(x)", "v": "v_eq"}
        u = run(holling_tanner(), end, starts, last_period(end, 10 * math.pi), r=r, d1=d1)[1:]
        sizes = abs(2 * (u * np.cos(u["x"])).mean()).item(), np.ptp(u.mean("x").values) / 4
        present = {"uniform": [], "pattern": [0], "oscillation": [1], "mixed": [0, 1]}
        chosen, squares = present[region["stable"][0]], np.zeros(2)
        squares[chosen] = np.linalg.solve(
            np.array(form["cubic"])[np.ix_(chosen, chosen)], -mu[chosen]
        )
        shares = [growth_and_share(holling_tanner(), k2, **point.parameters)[1] for k2 in (1, 0)]
        assert sizes == approx(np.sqrt(squares) * shares, rel=0.1, abs=2e-4)


def test_a_mode_of_a_rectangle_saturates_by_all_its_plane_waves():
    equation = "(r - 1)*u - 2*laplacian(u) - laplacian(laplacian(u)) - u^3"
    source = model({"u": equation}, {"r": 0}, signed=True, domain={"size": [5, 4]})
    points = rdsim.bifurcate(source, {"r": (-0.1, 0.5)}, modes=3).points
    cubics = {tuple(point.details["mode"]): point.details["cubic"] for point in points}
    assert cubics == approx({(1, 1): -9 / 16, (0, 1): -3 / 4, (1, 0): -3 / 4})


def test_a_conserved_total_forces_no_change_of_the_mean():
    point = onset(cahn_hilliard(domain={"size": [4]}), modes=1, m=(0, 1))
    m, k2 = point.parameters["m"], (math.pi / 4) ** 2
    assert point.details["cubic"] == approx(3 * m**2 - 0.75 * k2)
    assert point.details["criticality"] == "subcritical"
