"""Estimates and intervals, against SciPy on closed forms, and what a fit says of itself."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy import optimize, stats

import rdsim
from fitting_models import CURVE, TIMES, TRUTH, counts, growth, logistic
from interval_coverage import coverage, growth_curve, spreading_counts
from rdsim.studies.fitting import objective

ALL = list(TRUTH)
RANDOM = np.random.default_rng(1)
TRIALS = RANDOM.integers(100, 200, len(TIMES))
# The data, and the log-density of each given the model's curve and the spread.
LIKELIHOODS = {
    "normal": (counts().u, lambda y, m, s: stats.norm.logpdf(y, m, s)),
    "lognormal": (
        CURVE * RANDOM.lognormal(0, 0.1, len(TIMES)),
        lambda y, m, s: stats.lognorm.logpdf(y, s, scale=m),
    ),
    "poisson": (RANDOM.poisson(CURVE), lambda y, m, s: stats.poisson.logpmf(y, m) - np.log(s) ** 2),
    "negative-binomial": (
        RANDOM.negative_binomial(20, 20 / (20 + CURVE)),
        lambda y, m, s: stats.nbinom.logpmf(y, s**-2, 1 / (1 + m * s**2)),
    ),
    "binomial": (
        RANDOM.binomial(TRIALS, CURVE / 125),
        lambda y, m, s: stats.binom.logpmf(y, TRIALS, m.clip(max=0.999)) - np.log(s) ** 2,
    ),
}


def said(fit):
    return " ".join(fit.warnings)


@pytest.mark.parametrize("errors", LIKELIHOODS)
def test_the_optimum_and_an_interval_are_those_of_the_likelihood(errors):
    values, density = LIKELIHOODS[errors]
    scale = 1 / 125 if errors == "binomial" else 1
    model = growth(K=50 * scale, u0=2 * scale)
    fit = rdsim.fit(model, counts(values, trials=TRIALS), ALL, errors=errors)

    def best(start, *held):
        def cost(logs):
            r, K, u0, spread = *held, *np.exp(logs)
            return -density(values, logistic(TIMES, r, K, u0), spread).sum()

        return optimize.minimize(cost, np.log(start))

    whole = best([0.5, 100 * scale, 5 * scale, 0.5])
    assert [e.value for e in fit.estimates.values()] == pytest.approx(np.exp(whole.x[:3]), 2e-4)
    assert fit.log_likelihood == pytest.approx(-whole.fun, abs=1e-4)
    assert fit.aic == pytest.approx(2 * whole.fun + (6 if errors in ("poisson", "binomial") else 8))
    for end in fit.estimates["r"].interval:
        assert 2 * (best(np.exp(whole.x[1:]), end).fun - whole.fun) == pytest.approx(
            3.841, abs=0.01
        )
    assert fit.warnings == ()


def test_standard_errors_and_bands_are_those_of_least_squares():
    fit = rdsim.fit(growth(), counts(), ALL)
    values, covariance = optimize.curve_fit(logistic, TIMES, counts().u, list(TRUTH.values()))
    errors = np.sqrt(covariance.diagonal())
    assert [e["standard_error"] for e in fit.estimates.values()] == pytest.approx(errors, 1e-3)
    assert fit.correlations.values == pytest.approx(covariance / np.outer(errors, errors), abs=1e-3)
    assert fit.rss == pytest.approx(np.sum((logistic(TIMES, *values) - counts().u) ** 2))
    assert fit.draws.shape == (1000, 3)
    assert fit.draws.std().values == pytest.approx(errors, 0.1)
    assert fit.draws.corr().values == pytest.approx(fit.correlations.values, abs=0.06)
    late, early = fit.predict({"time": [200, 3]}).itertuples()
    assert (early.value, late.value) == pytest.approx((logistic(3, *values), values[1]), 1e-5)
    t = stats.t.ppf(0.975, 37)
    assert late.high - late.value == pytest.approx(t * errors[1], 1e-3)
    assert late.value - late.new_low == pytest.approx(t * np.hypot(errors[1], fit.sigma), 1e-3)
    assert pickle.loads(pickle.dumps(fit)).to_dict() == fit.to_dict()


def test_a_given_sigma_sets_the_errors_and_is_checked():
    free = rdsim.fit(growth(), counts(), ALL)
    given = rdsim.fit(growth(), counts(), ALL, sigma=1)
    ratio = free.estimates["K"].standard_error / given.estimates["K"].standard_error
    assert ratio == pytest.approx(free.sigma, 1e-4)
    assert "times as large as sigma says" in said(given)


@pytest.mark.parametrize(
    "rate", ["r*a", *(pytest.param(f"r {s} a", marks=pytest.mark.slow) for s in "+-")]
)
def test_a_combination_is_named_and_the_draws_keep_to_it(rate):
    alone = rdsim.fit(growth(), counts(), ALL)
    fit = rdsim.fit(growth(f"({rate})*u*(1 - u/K)", a=0.1), counts(), [*ALL, "a"])
    assert [e.identifiable for e in fit.estimates.values()] == [False, True, True, False]
    assert f"fix only {rate}." in said(fit)
    assert fit.estimates["K"].interval == pytest.approx(alone.estimates["K"].interval, 1e-3)
    assert (fit.estimates["a"].interval[1] is None) == (rate != "r + a")
    drawn = fit.draws.eval(rate).quantile([0.025, 0.975]).values
    assert drawn == pytest.approx(alone.estimates["r"].interval, 0.02)


def test_early_growth_leaves_the_capacity_open():
    times = np.linspace(0.1, 2, 30)
    data = {"time": times, "u": 5 * np.exp(times / 2) + np.random.default_rng(0).normal(0, 0.3, 30)}
    fit = rdsim.fit(growth(), data, ALL)
    low, high = fit.to_dict()["estimates"]["K"]["interval"]
    assert low > 15 and high is None and not fit.estimates["K"].identifiable
    assert "do not determine K" in said(fit) and fit.estimates["u0"].identifiable
    assert (low < fit.draws.K).mean() > 0.95


def test_a_bound_and_a_second_optimum_are_reported():
    bounded = rdsim.fit(growth(), counts(), {"r": None, "u0": None, "K": (10, 95)})
    assert (bounded.estimates["K"].value, bounded.estimates["K"].bound) == (95, "upper")
    assert "on its upper bound" in said(bounded) and bounded.draws.K.max() <= 95
    twofold = rdsim.fit(growth("r*r*u*(1 - u/K)", u0=5), counts(), {"r": (-2, 2), "K": None})
    first, second = (optimum["values"]["r"] for optimum in twofold.optima[:2])
    assert first == pytest.approx(-second, 1e-3) and "Another optimum" in said(twofold)
    assert not twofold.estimates["r"].identifiable


@pytest.mark.parametrize(
    ("values", "errors", "words"),
    [
        (counts().u + 6 * np.sin(TIMES), "normal", "next to each other in time are alike"),
        (counts().u + 40 * (np.arange(40) == 20), "normal", "row 20, column 'u'"),
        (LIKELIHOODS["negative-binomial"][0], "poisson", "Try --errors negative-binomial"),
    ],
)
def test_residuals_that_contradict_the_errors(values, errors, words):
    assert words in said(rdsim.fit(growth(), counts(values), ALL, errors=errors))


def test_a_spread_that_grows_with_the_population_is_noticed():
    times = np.linspace(0, 12, 150)
    values = logistic(times, **TRUTH) * np.random.default_rng(0).lognormal(0, 0.1, 150)
    assert "Try --errors lognormal" in said(rdsim.fit(growth(), {"time": times, "u": values}, ALL))


def test_data_without_noise_give_the_truth():
    fit = rdsim.fit(growth(), counts(CURVE), ALL)
    assert {name: e.value for name, e in fit.estimates.items()} == pytest.approx(TRUTH, 1e-7)


def test_noise_and_chaos_are_refused():
    with pytest.raises(rdsim.InputError, match=r"initial: the start is noise.*point by point"):
        rdsim.fit("allee", counts(), ["s"])
    rates = {"X": "10*(Y - X)", "Y": "X*(r - Z) - Y", "Z": "X*Y - 8*Z/3"}
    species = {name: {"reaction": f, "initial": 1, "signed": True} for name, f in rates.items()}
    data = {"time": np.arange(1, 60), "X": np.resize([8, -8, 3], 59)}
    with pytest.raises(rdsim.InputError, match=r"chaotic.*point by point"):
        rdsim.fit({"parameters": {"r": 28}, "species": species}, data, ["r"])


@pytest.mark.slow
def test_an_interrupted_fit_goes_on_in_another_process(tmp_path):
    def runs(stop_at=None, **options):
        made = []

        def progress(done, total):
            made.append(done)
            if len(made) == stop_at:
                raise KeyboardInterrupt

        return rdsim.fit(growth(), counts(), ALL, progress=progress, **options), len(made)

    whole, count = runs()
    with pytest.raises(KeyboardInterrupt):
        runs(count - 10, out=tmp_path)
    objective._interrupted.clear()
    resumed, rest = runs(out=tmp_path)
    assert resumed.to_dict() == whole.to_dict() and rest < count / 2
    assert not (tmp_path / objective.JOURNAL).exists()


def test_the_command_writes_a_folder_that_run_takes(cli):
    Path("m.toml").write_text(rdsim.load(growth()).to_toml())
    counts().rename(columns={"time": "day"}).to_csv("d.csv", index=False)
    arguments = ("fit", "m.toml", "d.csv", "--column", "day=time", "--set", "u0=5", "--out", "f")
    arguments += ("--estimate", "r=0.01:5", "--estimate", "K", "--json")
    printed = cli(*arguments).json
    assert printed == json.loads(Path("f/fit.json").read_text())
    assert {"rss", "log_likelihood", "aic"} < printed.keys() and printed["observations"] == 40
    estimates = {name: each["value"] for name, each in printed["estimates"].items()}
    end = rdsim.simulate("f/scenario.toml").fields["u"][-1].item()
    assert end == pytest.approx(logistic(20, **estimates, u0=5), 1e-4)
    assert list(pandas.read_csv("f/draws.csv")) == ["r", "K"]
    assert "data:image/png" in Path("f/fit.html").read_text("utf-8")
    Path("f/draws.csv").write_text("mine")
    assert cli(*arguments).status == 2 and Path("f/draws.csv").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.skipif("RDSIM_FIT_DATA" not in os.environ, reason="RDSIM_FIT_DATA names no folder")
def test_published_data():
    """The folder holds the public tables that docs/fitting.md names."""
    folder = Path(os.environ["RDSIM_FIT_DATA"])

    def check(source, table, expected, columns, intervals=None, **options):
        fit = rdsim.fit(source, table, list(expected), columns=columns, **options)
        assert {n: e.value for n, e in fit.estimates.items()} == pytest.approx(expected, 3e-3)
        for name, ends in (intervals or {}).items():
            assert fit.estimates[name].interval == pytest.approx(ends, 2e-2)
        return fit

    pasture = {"K": 72.462238, "r": 0.0673592, "u0": 4.926276}
    ends = {"K": (69.685, 75.783), "r": (0.061534, 0.073588)}
    fit = check(growth(), folder / "pasture.csv", pasture, {"pasture_yield": "u"}, ends)
    assert (fit.rss, fit.estimates["K"].standard_error) == pytest.approx(
        (8.0565229, 1.734028), 1e-4
    )

    table, columns = folder / "scratch-assay.csv", {"t_h": "time", "mean": "u"}
    start = {"file": table, "time": 0, "rows": {"seeded": 20000}, "columns": columns}
    u = {"reaction": "r*u*(1 - u/K)", "diffusion": "D", "initial": start}
    scratch = {"parameters": {"D": 500, "r": 0.03, "K": 0.0017}, "species": {"u": u}}
    scratch["domain"] = {"origin": [25], "size": [1850]}
    rows = pandas.read_csv(table).query("seeded == 20000")
    assert check(scratch, rows, {"D": 1038.9, "r": 0.064078}, columns).observations == 152
    ends = {"D": (919, 1453), "r": (0.04944, 0.06856), "K": (0.001663, 0.001921)}
    check(scratch, rows, {"D": 1165.9, "r": 0.058622, "K": 0.0017675}, columns, ends)

    hare = {"reaction": "(a - b*lynx)*hare", "initial": "H"}
    lynx = {"reaction": "(d*hare - g)*lynx", "initial": "L"}
    pelts = {"species": {"hare": hare, "lynx": lynx}, "time": {"start": 1900, "end": 1920}}
    pelts["parameters"] = {"a": 1, "b": 0.05, "g": 1, "d": 0.05, "H": 30, "L": 4}
    table, columns = folder / "lynx-hare.csv", {"year": "time"}
    check(pelts, table, {"a": 0.547536, "b": 0.0281195, "g": 0.843171, "d": 0.0265575}, columns)
    fit = rdsim.fit(pelts, table, list("abgdHL"), columns=columns, errors="lognormal")
    rates = [e.value for e in fit.estimates.values()][:4]
    assert rates == pytest.approx([0.540159, 0.0271654, 0.796386, 0.0236946], 3e-3)

    columns = {"t_days": "time", "cover_percent": "u"}
    fit = rdsim.fit(growth("r*u*log(K/u)", r=0.003), folder / "coral.csv", ALL, columns=columns)
    assert [e.value for e in fit.estimates.values()][:2] == pytest.approx([0.001573, 83.29], 3e-3)
    assert "barely determine u0" in said(fit)


@pytest.mark.slow
@pytest.mark.parametrize("experiment", [growth_curve, spreading_counts])
def test_intervals_hold_the_truth_in_the_first_synthetic_sets(experiment):
    """At 95%, four or more misses in 20 have a chance of 1 in 60."""
    held, warned = coverage(experiment, 20)
    assert min(held.values()) >= 17 and warned == 0


@pytest.mark.slow
def test_a_start_time_that_is_estimated_may_follow_some_rows():
    model = growth(u0=5, t0=1) | {"time": {"start": "t0", "end": 20}}
    data = counts(logistic((TIMES - 2.2).clip(min=0), **TRUTH) + counts().u - CURVE)
    fit = rdsim.fit(model, data, {"r": None, "K": None, "t0": (0, 5)})
    low, high = fit.estimates["t0"].interval
    assert low < 2.2 < high and fit.gradients == "differences"
    assert fit.predict({"time": [0.5]}).value.item() == 5
