"""``rdsim ensemble`` against exact results, and as a user meets it."""

import csv
import gc
import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas
import pytest
import xarray
from scipy import stats

import rdsim
from rdsim.studies.ensembles import planning, study
from rdsim.studies.ensembles.draws import design_of
from rdsim.studies.ensembles.sobol import sobol_indices
from support import population, quiet

GROWTH = {
    "species": {"u": {"reaction": "r*u", "initial": "a"}},
    "parameters": {"r": 1, "a": 1},
    "time": {"end": 1, "frames": 2},
}
FISHER = population(
    "r*u*(1 - u/K)",
    "a*exp(-x^2)",
    "D",
    size=[30],
    end=8,
    frames=4,
    parameters={"r": 1, "D": 1, "a": 0.5, "K": 1},
)
FISHER_FILE = rdsim.load(FISHER).to_toml()


def test_a_lognormal_output_has_its_moments_quantiles_and_sobol_indices():
    draws = {"r": "normal(1, 0.2)", "a": stats.lognorm(0.3, scale=2)}
    result = rdsim.ensemble(GROWTH, draws, runs=2000, sobol=True)
    exact, output = stats.lognorm(math.hypot(0.2, 0.3), scale=2 * math.e), result.outputs["u_mean"]
    assert [output["mean"], output["sd"]] == pytest.approx([exact.mean(), exact.std()], rel=5e-3)
    for share, value in output["quantiles"].items():
        standard_error = math.sqrt(float(share) * (1 - float(share)) / 4000)
        assert exact.cdf(value) == pytest.approx(float(share), abs=2 * standard_error)
    assert result.bands["u_mean"].sel(quantile=0.5, time=0.5) == pytest.approx(
        2 * math.e**0.5, 5e-3
    )
    first = {name: math.expm1(sd**2) / math.expm1(0.13) for name, sd in (("r", 0.2), ("a", 0.3))}
    for name, other in ("ra", "ar"):
        for key, index in (("first", first[name]), ("total", 1 - first[other])):
            low, high = output["sobol"][name][f"{key}_interval"]
            assert output["sobol"][name][key] == pytest.approx(index, abs=0.01)
            assert low < index < high < low + 0.2
    assert len(result.draws) == 4 * result.runs == 8000


def test_sobol_indices_are_scipys():
    blocks = np.random.default_rng(1).lognormal(size=(5, 64))
    given = {"f_A": blocks[:1], "f_B": blocks[1:2], "f_AB": blocks[2:, None]}
    found = sobol_indices(blocks.copy(), "abc")
    expected = stats.sobol_indices(func=given, n=64)
    assert [found[name]["first"] for name in "abc"] == pytest.approx(expected.first_order)
    assert [found[name]["total"] for name in "abc"] == pytest.approx(expected.total_order)
    assert sobol_indices(np.ones((3, 8)), "a")["a"]["first"] is None


@pytest.mark.slow
def test_presence_and_arrival_follow_the_distribution_of_the_rate():
    # Without diffusion, u = exp(r t - x) reaches 1 at t = x/r.
    scenario = population("r*u", "exp(-x)", 0, size=[6], end=4, frames=2, parameters={"r": 1})
    result = rdsim.ensemble(scenario, {"r": (1, 2)}, levels={"u": 1})
    presence = result.presence("u").sel(time=2)
    x = presence["x"].values
    np.testing.assert_allclose(presence, np.clip(2 - x / 2, 0, 1), atol=3e-3)
    for share in (0.05, 0.5, 0.95):
        times = x / (2 - share)
        found = result.arrival("u", share).values
        np.testing.assert_allclose(found[times < 3.98], times[times < 3.98], atol=0.01)
        assert np.isnan(found[times > 4.02]).all()


@pytest.mark.slow
@pytest.mark.parametrize("sobol", [False, True])
def test_demographic_noise_gives_fellers_probability_of_extinction(sobol):
    u = {"reaction": "0", "initial": 1, "noise": "sqrt(s*u)"}
    scenario = {"species": {"u": u}, "parameters": {"s": 0}, "time": {"end": 1, "frames": 1}}
    result = rdsim.ensemble(scenario, {"s": (1.99, 2.01)}, runs=60 if sobol else 4000, sobol=sobol)
    low, high = result.extinction["u"]["interval"]
    assert low < math.exp(-1) < high < low + (0.2 if sobol else 0.04)
    if sobol:
        indices = result.outputs["u_mean"]["sobol"]
        assert indices["s"]["total"] < 0.3 and indices["seed"]["total"] > 0.5


@pytest.mark.slow
def test_noise_that_only_some_draws_switch_on_is_not_lost():
    scenario = rdsim.load(GROWTH, a=0, **{"species.u.initial": 1, "species.u.noise": "a*u"})
    result = rdsim.ensemble(scenario, draws_from={"a": [0] * 20 + [0.3] * 10})
    last = result.series["u_mean"].values[:, -1]
    assert np.ptp(last[:20]) == 0 and last[20:].std() > 0.2 and not result.failures


@pytest.mark.slow
def test_extinction_is_not_rarity_that_recovers():
    u = {"reaction": "(r - 40*(t < 1))*u", "initial": 1}
    scenario = {"species": {"u": u}, "parameters": {"r": 0}, "time": {"end": 2}}
    result = rdsim.ensemble(scenario, draws_from={"r": [-2, -1, 1, 2] * 4})
    assert result.extinction["u"]["probability"] == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("is_foreseen", [True, False])
def test_the_grid_serves_the_sharpest_member(is_foreseen, monkeypatch):
    if not is_foreseen:
        monkeypatch.setattr(planning, "_roughest", lambda *_: [])
    step = rdsim.load(FISHER, **{"species.u.initial": "x < 3"})
    result = rdsim.ensemble(step, {"D": "lognormal(0.3, 1.6)", "r": (0.5, 3)}, runs=24)
    draws = result.draws
    sharpest = (draws["r"] / draws["D"]).idxmax()
    member = rdsim.load(step, **draws.loc[sharpest], **{"solver.accuracy": 1e-5})
    exact = quiet(member).series["u_total"]
    np.testing.assert_allclose(result.series["u_total"].sel(run=sharpest), exact, rtol=1e-3)
    central = quiet(rdsim.load(step, D=0.3, r=1.75)).scenario.domain.cells
    assert result.scenario.domain.cells > central and result.error["estimate"] < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"events": [{"every": 2, "set": {"u": "a*u"}}]},
        {"species.u.reaction": "r*u*(1 - delay(u, a))"},
        {"domain.size": ["20 + 10*a"]},
        {"species.u.initial": "u_eq*a", "K": "1 + a", "observables.gap": "mean(u - u_eq)"},
    ],
    ids=["events", "delay", "size", "equilibrium"],
)
def test_each_member_is_the_run_of_its_scenario(changes):
    scenario = rdsim.load(FISHER, **changes)
    result = rdsim.ensemble(scenario, {"a": (0.3, 0.8)}, runs=9)
    for run, values in result.draws.iloc[[0, 8]].iterrows():
        expected = quiet(rdsim.load(scenario, **values)).series
        for name in {"u_total", "gap"} & set(expected):
            np.testing.assert_allclose(result.series[name][run], expected[name], 2e-3, 1e-4)
    assert bool(result.levels) == ("domain.size" not in changes)


def test_an_interrupted_ensemble_goes_on_and_gives_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "_MOST_STACK", 64)
    seen = []

    def interrupt(done, total):
        if done >= 128:
            raise KeyboardInterrupt

    def ensemble(high=2, **options):
        return study.ensemble(GROWTH, {"r": (1, high)}, runs=256, **options)

    with pytest.raises(KeyboardInterrupt):
        ensemble(out=tmp_path, progress=interrupt)
    resumed = ensemble(out=tmp_path, progress=lambda done, total: seen.append(done))
    with ThreadPoolExecutor(2) as executor:
        assert resumed.to_dict() == ensemble(executor=executor).to_dict()
    assert seen == [128, 192, 256]
    with pytest.raises(rdsim.InputError, match="different ensemble"):
        ensemble(3, out=tmp_path)
    assert ensemble(3, out=tmp_path, overwrite=True).draws["r"].max() > 2


@pytest.mark.slow
def test_processes_give_the_same_maps(monkeypatch):
    def ensemble():
        return rdsim.ensemble(FISHER, {"r": (0.5, 1)}, runs=600)

    here = ensemble()
    monkeypatch.setattr(study, "_WORTH_PROCESSES", 0)
    there = ensemble()
    assert there.outputs == here.outputs and there.arrival().equals(here.arrival())


@pytest.mark.slow
def test_memory_grows_by_the_results_alone():
    def traced(runs):
        gc.collect()
        tracemalloc.start()
        result = rdsim.ensemble(FISHER, {"r": (0.5, 1)}, runs=runs)
        gc.collect()
        found = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert result.runs == runs
        return np.array(found)

    traced(1024)
    kept, peak = (traced(16384) - traced(4096)) / 12288
    series, draws, checks, places = 8 * 5 * 4, 8 + 8, 8 + 8 + 1, 3 * 8
    # Those are the value and the seed; the roughness, the error of the steps and extinction; and
    # the places in the ensemble, its batch and the sample. Each batch of 256 also has some objects.
    assert kept < series + draws + checks + places + 1024 / 256
    # The tasks hold copies of the draws, and one stack's 10 MB vary with its unusual members.
    assert peak < kept + draws + 8 + 2**19 / 12288


def test_the_bias_of_noisy_runs_is_estimated():
    u = {"reaction": "-r*u", "initial": 0, "noise": "1", "signed": True}
    scenario = GROWTH | {"species": {"u": u}, "time": {"end": 12, "frames": 2}}
    fixed = scenario | {"solver": {"scheme": "maruyama", "dt": 0.2}}
    with pytest.warns(UserWarning, match="numerical error of run"):
        error = rdsim.ensemble(fixed, runs=64).error
    # Euler and Maruyama's variance is 1/(1 - r*dt/2) times the true one.
    assert error["estimate"] == pytest.approx(0.9**-0.5 - 1, rel=0.1)
    result = rdsim.ensemble(scenario, runs=64)
    assert result.error["estimate"] < 0.01
    assert result.error["is_only_a_guide"] == (quiet(scenario).error_estimate is None)
    assert "bias in the statistics" in " ".join(result.trust())


@pytest.mark.slow
def test_the_command_writes_tables_maps_and_a_report(cli, tmp_path):
    (tmp_path / "model.toml").write_text(FISHER_FILE)
    plane = [
        "--set",
        "domain.size=[8, 5]",
        "--set",
        "time.end=2",
        "--set",
        "domain.mask=x + y < 11",
    ]
    arguments = [
        "ensemble",
        "model.toml",
        *plane,
        "--draw",
        "r=0.4:0.8",
        "--runs",
        12,
        "--out",
        "o",
    ]
    outcome = cli(*arguments, "--draw", "D=lognormal(1, 0.1)", "--level", "u=0.2", "--json")
    assert outcome.status == 0 and outcome.json["levels"] == {"u": 0.2}
    with (tmp_path / "o" / "runs.csv").open() as file:
        totals = [float(row["u_total"]) for row in csv.DictReader(file)]
    assert np.mean(totals) == pytest.approx(outcome.json["outputs"]["u_total"]["mean"])
    with xarray.open_dataset(tmp_path / "o" / "forecast.nc") as maps:
        presence = maps["u_presence"].values[0]
    assert presence[0, 0] == 1 and presence[0, -1] == 0 and np.isnan(presence[-1, -1])
    page = (tmp_path / "o" / "report.html").read_text()
    assert "drawn uniformly from 0.4 to 0.8" in page and (tmp_path / "o" / "forecast.tif").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "nothing varies"),
        (["--draw", "R=1:2"], "Did you mean 'r'"),
        (["--draw", "r=2:1"], "lower end first"),
        (["--draw", "r=gamma(1, 2)"], "LOW:HIGH"),
        (["--draw", "r=lognormal(0, 1)"], "above zero"),
        (["--draw", "r=1:inf"], "not finite"),
        (["--draw", "r=1:2", "--draw", "r=1:3"], "twice"),
        (["--draw", "r=1:2", "--runs", 1], "runs: got 1"),
        (["--draw", "r=1:2", "--level", "v=1"], "no species 'v'"),
        (["--draw", "D=-2:-1"], "negative diffusivity"),
        (["--draw", "r=1:2", "--set", "time.end=3*r"], "sets the start, the end"),
        (["--from", "absent.csv"], "is not a file"),
    ],
)
def test_a_bad_ensemble_is_refused(cli, tmp_path, arguments, message):
    (tmp_path / "model.toml").write_text(FISHER_FILE)
    outcome = cli("ensemble", "model.toml", *arguments)
    assert outcome.status == 2 and message in outcome.err


def drawn(table, **options):
    options = {"draw": None, "runs": None, "sobol": False} | options
    return design_of(rdsim.load(FISHER), table=table, **options).members.values


@pytest.mark.parametrize(
    "text",
    [
        "r,D\n0.5,2\n0.75,3\n",
        "\ufeffDraws of 2024\r\n\r\nr;D\r\n1/day;m²/day\r\n0,5;2\r\n0,75;3\r\n;\r\n",
        '"r" "D"\n"1" 0.5 2\n"2" 0.75 3\n',
        ",D,r\n0,2,0.5\n1,3,0.75\n",
    ],
)
def test_a_table_is_read_as_people_save_it(tmp_path, text):
    (tmp_path / "draws.csv").write_bytes(text.encode())
    found = drawn(tmp_path)
    assert {name: list(found[name]) for name in found} == {"r": [0.5, 0.75], "D": [2, 3]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r,D\n0.5,2\n0.7,abc\n", "line 3, column 'D': 'abc' is not a number"),
        ("r,D\n0.5,2\n,3\n", "line 3, column 'r': there is no finite number"),
        ("r,D\n0.5,2\n0,7,3\n", "line 3: 3 values"),
        ("r,r\n0.5,2\n", "two columns 'r'"),
        ("0.5,2\n0.7,3\n", "no column that is named like"),
        ("", "no rows"),
        ("r,D\n1,2\n", "fewer than two rows"),
    ],
)
def test_a_bad_table_is_named_by_row_and_column(tmp_path, text, message):
    (tmp_path / "draws.csv").write_text(text)
    with pytest.raises(rdsim.InputError, match=message):
        drawn(tmp_path / "draws.csv")


def test_rows_are_drawn_whole_and_evenly():
    table = pandas.DataFrame({"r": [1.0, 2, 3, 4], "D": [10, 20, 30, 40], "chain": list("aabb")})
    with pytest.warns(rdsim.RdsimWarning, match="not used: chain"):
        found = drawn(table, draw={"a": (0, 1)}, runs=100)
    assert (found["D"] == 10 * found["r"]).all() and list(
        np.bincount(found["r"].astype(int))[1:]
    ) == [25] * 4
    assert abs(np.corrcoef(found["r"], found["a"])[0, 1]) < 0.1
    with pytest.raises(rdsim.InputError, match="drawn together"):
        drawn(table[["r", "D"]], sobol=True)
