"""What is refused with noise, what is said of it, and what a sweep makes of its seeds."""

import concurrent.futures
import csv
import json

import numpy as np
import pytest
import scipy.stats

import rdsim
from noise_models import single
from rdsim.base.presenting import to_json
from rdsim.discretisation.terms.noise import is_demographic
from rdsim.theory.noise_limits import has_no_limit, rough_species
from support import model, quiet


@pytest.mark.parametrize(
    ("noise", "solver", "words"),
    [
        *(
            (1, {"scheme": scheme}, f"solver.scheme: '{scheme}' is for equations without noise")
            for scheme in ("rock4", "rk4", "rkc", "imex", "rosenbrock", "etdrk4")
        ),
        (1, {"method": "spectral"}, "solver.method: 'spectral' is for equations without noise"),
        ("sqrt(u)", {"order": 4}, "solver.order: the noise of u empties cells"),
        (1, {"dt": 0.1}, "solver.dt: 0.1 is beyond the stability limit"),
        ("log(x - 1)", {}, "species.u.noise: the value at x = "),
    ],
)
def test_refusals(noise, solver, words):
    with pytest.raises(rdsim.InputError, match=words):
        rdsim.Simulation(single("-u", noise, 1, 1, size=[3], cells=[30], **solver))


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        *(
            (n, True)
            for n in ("sqrt(u*(1 - u))", "u^0.7", "sqrt(max(u, 0))", "(x < 1)*sqrt(u + u^2)")
        ),
        *((n, False) for n in ("1", "u", "u^1.5", "sqrt(u + 1)", "sqrt(u^2)", "u*sqrt(1 + u)")),
    ],
)
def test_which_noise_is_demographic(noise, expected):
    assert is_demographic(rdsim.load(single(0, noise, 1)), 0) is expected


@pytest.mark.parametrize(
    ("equation", "noise", "size", "is_rough", "is_limitless"),
    [
        ("laplacian(u) + u*(1 - u)", "u", [9], False, False),
        ("laplacian(u) + u*(1 - u)", "1", [9, 9], True, True),
        ("laplacian(u) - u", "u", [9, 9, 9], True, True),
        ("laplacian(u) - u", "1", [9, 9], True, False),
        ("laplacian(u) + u", "2*sqrt(u)", [9, 9], True, False),
        ("u*(1 - u)", "1", [9], True, True),
        ("laplacian(u^3 - u - laplacian(u))", "1", [9, 9], False, False),
        ("(laplacian(u) + u - u^3)/9", "1", [9, 9], True, True),
        ("laplacian(u) + ddx(u^3)", "1", [9, 9], True, True),
        ("laplacian(u) + (u > 0.3)", "1", [9, 9], True, True),
        ("laplacian(u) + (u > 0.3)", "1", [9], False, False),
        ("laplacian(u) - u*mean(u)", "1", [9, 9], True, False),
        ("laplacian(u) + 1e-4*ddx(u)^2", "1", [9], False, True),
        ("laplacian(u) + abs(ddx(u))", "1", [9], False, True),
        ("(1 + u^2)*laplacian(u)", "1", [9], False, True),
        ("laplacian(u) - u*ddx(u)", "1", [9], False, False),
        ("-laplacian(laplacian(u)) - ddx(u)^2", "1", [9], False, False),
        ("-laplacian(laplacian(u)) - ddx(u)^2", "1", [9, 9], False, True),
    ],
)
def test_where_white_noise_has_a_limit(equation, noise, size, is_rough, is_limitless):
    scenario = rdsim.load(model(species={"u": {"equation": equation, "noise": noise}}, size=size))
    assert (bool(rough_species(scenario)), has_no_limit(scenario)) == (is_rough, is_limitless)
    smooth = rdsim.load(scenario, **{"species.u.noise_length": 1})
    assert not rough_species(smooth)


def test_a_rough_interface_has_no_limit_as_the_check_says():
    """Its mean rises by half its squared slope, which doubles with each halving of the cells."""
    species = {"h": {"equation": "laplacian(h)/2 + ddx(h)^2/2", "noise": 1, "initial": 0}}
    species["h"]["signed"] = True
    coarse, fine, chosen = (
        quiet(model(species=species, size=[32], cells=cells, end=4, frames=100)).summary
        for cells in ([64], [256], None)
    )
    assert fine["pattern"]["mean"] > 3 * coarse["pattern"]["mean"] > 0
    assert "the size of a cell is a part of the model" in chosen["warnings"][0]


def test_a_run_says_that_there_is_no_limit_and_gives_no_estimate():
    summary = quiet(single("u*(1 - u)", "0.1*u", 1, 1, size=[40, 30], end=0.5)).summary
    assert summary["error_estimate"] is None and "no limit" in summary["error_note"]
    assert "the size of a cell is a part of the model" in summary["warnings"][0]
    assert np.prod(summary["cells"]) <= 64**2


def test_a_length_below_the_grid_is_warned_of():
    scenario = single("-u", 1, 0, 1, signed=True, own={"noise_length": 0.1}, size=[9], cells=[9])
    assert "under half a cell" in quiet(scenario).summary["warnings"][0]


def test_a_blow_up_with_noise_is_not_blamed_on_the_method():
    with pytest.raises(rdsim.RunFailed) as stop:
        quiet(single("u^2", "0.01*u", 1, 1, size=[3], cells=[8], end=2))
    assert "t = 1.0" in str(stop.value) or "t = 0.9" in str(stop.value)
    assert "The method caused this" not in str(stop.value)


def swept(seeds, **options):
    scenario = single("r*u", "sqrt(u)", 0.25, 0.1, size=[4], cells=[4], end=2, parameters={"r": 0})
    with concurrent.futures.ThreadPoolExecutor(1) as executor:
        return rdsim.sweep(scenario, {"r": [-1, 0.5]}, seeds=seeds, executor=executor, **options)


def test_a_sweep_reports_extinction_and_means_everywhere(tmp_path):
    seeds = 16  # a fifth die out, so a handful may well hold no death
    result = swept(seeds, out=tmp_path)
    with (tmp_path / "statistics.csv").open() as file:
        rows = list(csv.DictReader(file))
    for i, point in enumerate(json.loads(to_json(result.to_dict()))["statistics"]):
        runs = result.runs[seeds * i :][:seeds]
        totals = np.array([run["final"]["u"]["total"] for run in runs])
        exact = scipy.stats.binomtest(int((totals == 0).sum()), seeds)
        deaths, mean = point["extinction"]["u"], point["means"]["u_total"]
        assert deaths["probability"] == exact.statistic == float(rows[i]["u_extinction"])
        np.testing.assert_allclose(deaths["interval"], exact.proportion_ci(), atol=1e-9)
        assert (mean["mean"], mean["spread"]) == (totals.mean(), totals.std(ddof=1))
        assert float(rows[i]["u_total_spread"]) == mean["spread"]
    np.testing.assert_allclose(
        mean["interval"], scipy.stats.ttest_1samp(totals, 0).confidence_interval()
    )
    assert 0 < deaths["count"] < seeds
    for text in (repr(result), (tmp_path / "report.html").read_text("utf-8")):
        assert f"{deaths['count']} of {seeds}" in text
    assert swept(seeds, out=tmp_path).statistics == result.statistics
    alone = quiet(
        rdsim.load(result.design.scenario, r=0.5, **{"solver.seed": int(totals.argmax())})
    )
    assert alone.series_table["u_total"][-1] == totals.max()


@pytest.mark.slow
def test_a_sweep_finds_fellers_probabilities():
    for point in swept(100).statistics:
        rate = point["parameters"]["r"]
        exact = np.exp(2 * rate / np.expm1(-2 * rate))
        assert scipy.stats.binomtest(point["extinction"]["u"]["count"], 100, exact).pvalue > 1e-3
