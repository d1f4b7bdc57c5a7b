"""Tables of observations, places, groups and maps."""

import re

import numpy as np
import pandas
import pyproj
import pytest

import rdsim
from fitting_models import TIMES, TRUTH, counts, errors_in_standard_errors, growth, logistic, survey
from mapping import UTM, raster

pytestmark = pytest.mark.filterwarnings("ignore::rdsim.RdsimWarning")

ALL = list(TRUTH)
SPREAD = {"D": 0.5, "r": 1.0}
GUESS = {"D": 1.5, "r": 0.4}


def fisher(size=(12,), initial="exp(-x^2/4)", **more):
    u = {"reaction": "r*u*(1 - u)", "diffusion": "D", "initial": initial}
    return {"parameters": SPREAD, "species": {"u": u}, "domain": {"size": size}} | (
        {"time": {"end": 4}} | more
    )


def values(fit):
    return [estimate.value for estimate in fit.estimates.values()]


def test_a_table_as_people_save_it(tmp_path):
    clean = rdsim.fit(growth(), counts(), ALL)
    shuffled = counts(note="ok").sample(frac=1, random_state=0)
    text = shuffled.to_csv(sep=";", decimal=",", index=False, header=False) + "25;;lost\n26;NA;\n"
    (tmp_path / "a.csv").write_text(f"Growth in 2020\n\nTime (d);u;note\nd;g;\n{text}", "utf-16")
    shuffled.to_excel(tmp_path / "a.xlsx")
    for table in (tmp_path / "a.csv", tmp_path / "a.xlsx", shuffled.set_index("time")):
        fit = rdsim.fit(growth(), table, ALL)
        assert values(fit) == pytest.approx(values(clean), 1e-9) and fit.observations == 40
        assert "not used: note" in " ".join(fit.notes)


def test_replicates_in_rows_or_in_columns():
    wide = counts(again=counts().u[::-1].values / 50 + counts().u)
    long = pandas.concat([wide[["time", "u"]], wide[["time"]].assign(u=wide.again)])
    fits = rdsim.fit(growth(), long, ALL), rdsim.fit(growth(), wide, ALL, columns={"again": "u"})
    assert values(fits[0]) == pytest.approx(values(fits[1])) and fits[1].observations == 80


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("time,u\n1,2\n2,<3\n3,4", {}, "line 3, column 'u': '<3' is not a number"),
        ("time,u\n1,2\n,3\n3,4", {}, "line 3, column 'time'"),
        ("time,u\n1,2\n2,inf\n3,4", {}, "line 3, column 'u': the value is infinite"),
        ("time,u\n1,2\n2,3,5\n3,4", {}, "line 3: 3 values where the header has 2"),
        ("time,u\n-1,2\n2,3\n3,4", {}, "line 2, column 'u': its time, -1, is before the start"),
        ("time,u\n1,2\n2,0\n3,4", {"errors": "lognormal"}, "line 3, column 'u': the value is 0"),
        ("time,u\n1,2\n2,2.5\n3,4", {"errors": "poisson"}, "line 3, column 'u': the value is 2.5"),
        ("time,u\n1,1\n2,3\n3,0", {"errors": "binomial"}, "line 3, column 'u': 3 successes"),
        ("time;u\n1;1.234\n2;2.345", {}, '--decimal ","'),
        ("day,u\n1,2\n2,3", {}, "--column day=time"),
        ("time,N\n1,2\n2,3", {}, "--column N=u"),
        ("time,x,u\n1,0,2\n2,0,3", {}, "has a column x, but the scenario has 0 dimension"),
        ("time,u\n1,2", {}, "1 observations cannot determine 1 parameters"),
        ("time,u\n1,2\n2,3", {"group": "plot"}, "no column 'plot'"),
        ("time,u\n1,2\n2,3", {"errors": "gauss"}, "errors: got 'gauss'"),
        ("time,u\n1,2\n2,3", {"sigma": 0}, "sigma: got 0"),
        ("", {}, "has no rows"),
    ],
)
def test_bad_data_is_named(tmp_path, rows, options, message):
    (tmp_path / "a.csv").write_text(rows)
    with pytest.raises(rdsim.InputError, match=re.escape(message)):
        rdsim.fit(growth(), tmp_path / "a.csv", ["r"], **options)


@pytest.mark.parametrize(
    ("estimate", "message"),
    [({}, "name 1 to"), ({"R": None}, "Did you mean 'r'"), ({"r": (2, 1)}, "the lower first")],
)
def test_bad_unknowns_are_named(estimate, message):
    with pytest.raises(rdsim.InputError, match=message):
        rdsim.fit(growth(), counts(), estimate)


def test_a_bad_row_of_a_data_frame_is_named():
    with pytest.raises(rdsim.InputError, match="row 1, column 'u': 'few' is not a number"):
        rdsim.fit(growth(), {"time": [1, 2, 3], "u": [1, "few", None]}, ["r"])
    with pytest.raises(rdsim.InputError, match="row 2, column 'u': x = 13 is outside the domain"):
        rdsim.fit(fisher(), {"time": 1, "x": [0, 12, 13], "u": 0.5}, ["r"])


def test_groups_take_their_own_start_whose_rows_do_not_count(tmp_path):
    x, table, parts = np.linspace(0, 12, 25), tmp_path / "plots.csv", []
    for plot, width in (("north", 2), ("south", 20)):
        start = pandas.DataFrame({"time": 0, "x": x, "u": np.exp(-(x**2) / width), "plot": plot})
        start.to_csv(tmp_path / f"{plot}.csv", index=False)
        model = fisher(initial={"file": tmp_path / f"{plot}.csv"})
        parts += [start, survey(model, [2, 4], 0.01, 20).assign(plot=plot)]
    pandas.concat(parts).to_csv(table, index=False)
    model = rdsim.load(fisher(initial={"file": table, "time": 0}), **GUESS)
    fit = rdsim.fit(model, table, list(SPREAD), group="plot")
    assert fit.observations == 80 and list(fit.scenarios) == ["north", "south"]
    assert errors_in_standard_errors(fit, SPREAD) < 3 and fit.sigma == pytest.approx(0.01, 0.2)


def test_a_group_sets_the_parameter_of_its_name():
    parts = [counts(logistic(TIMES, 0.5, 100, u0), u0=u0) for u0 in (1, 30)]
    fit = rdsim.fit(growth(), pandas.concat(parts), ["r", "K"], group="u0")
    assert values(fit) == pytest.approx([0.5, 100], 1e-6)


@pytest.mark.slow
def test_the_grid_is_refined_until_the_estimates_stay():
    wide = fisher([200], time={"end": 80})
    data = survey(wide, [20, 40, 80], 0.03, 150, **{"solver.accuracy": 1e-5})
    fit = rdsim.fit(rdsim.load(wide, **GUESS), data, list(SPREAD))
    finest = rdsim.fit(rdsim.load(wide, **{"domain.cells": [1500]}), data, list(SPREAD))
    exact = dict(zip(SPREAD, values(finest), strict=True))
    assert errors_in_standard_errors(fit, exact) < 1 / 20 and fit.warnings == ()
    coarse = rdsim.fit(rdsim.load(wide, **{"domain.cells": [150]}), data, list(SPREAD))
    assert "The scenario fixes the grid" in " ".join(coarse.warnings)


@pytest.mark.slow
def test_observables_and_a_missing_axis():
    observables = {"area": "integral(u > 0.5)", "trap": {"of": "u^2", "at": [5, 1]}}
    plane = fisher([12, 5], "exp(-(x^2 + y^2)/9)", observables=observables)
    fine = {"time.frames": 8, "domain.cells": [384, 160], "solver.method": "fd"}
    run = rdsim.simulate(rdsim.load(plane, **fine))
    series = run.series[["area", "trap", "u_total"]].to_dataframe()
    profile = run.fields["u"][4::4].mean("y")[:, ::20].to_dataframe()[["u"]]
    for data in (series[["area"]], series[["trap"]], series[["u_total"]], profile):
        fit = rdsim.fit(
            rdsim.load(plane, **GUESS), data, list(SPREAD), sigma=0.01 * data.max().item()
        )
        assert values(fit) == pytest.approx([0.5, 1], 0.02) and fit.gradients == "sensitivities"


@pytest.mark.slow
def test_counts_by_longitude_and_latitude_on_a_map(tmp_path):
    rows, columns = np.mgrid[:30, :40]
    quality = np.where(np.hypot(rows - 8, columns - 28) < 6, np.nan, 1 - rows / 60)
    model = {
        "parameters": SPREAD | {"K": {"file": raster(tmp_path / "k.tif", 30 * quality, pixel=300)}},
        "species": {
            "u": {
                "reaction": "r*u*(1 - u/K)",
                "diffusion": "D",
                "initial": "9*exp(-x^2 - (y - 3)^2)",
            }
        },
        "domain": {"unit": "km"},
        "time": {"end": 8},
    }
    data = survey(model, [4, 8], sites=150, **{"domain.cells": [160, 120]})
    to_degrees = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform
    lon, lat = to_degrees(500000 + 1000 * data.x, 5197000 + 1000 * data.y)
    seen = {
        "time": data.time,
        "lon": lon,
        "lat": lat,
        "u": np.random.default_rng(0).poisson(data.u),
    }
    fit = rdsim.fit(rdsim.load(model, **GUESS), seen, list(SPREAD), errors="poisson")
    assert errors_in_standard_errors(fit, SPREAD) < 3 and fit.warnings == ()
    assert np.abs(fit.residuals.x - data.x).max() < 1e-6
    fit.save(tmp_path / "fit")
    with pytest.raises(
        rdsim.InputError, match="row 1, column 'u': its place is outside the habitat"
    ):
        rdsim.fit(model, {"time": 1, "x": [1, 8.5], "y": [1, 6.5], "u": 1}, ["r"])


@pytest.mark.slow
def test_two_parameters_of_the_allee_model_from_noisy_snapshots(tmp_path):
    starts = {"u": "u_eq*(1 + 0.5*exp(-((x - 8)^2 + (y - 11)^2)/3))", "v": "v_eq"}
    changes = {f"species.{name}.initial": start for name, start in starts.items()}
    model = rdsim.load("allee", **changes, **{"domain.size": [20, 17], "time.end": 150})
    data = survey(model, [50, 100, 150], 0.02)
    guess = rdsim.load(model, s=2.3, d1=0.03)
    fit = rdsim.fit(guess, data, {"s": (1.5, 3), "d1": (0.005, 0.1)})
    assert errors_in_standard_errors(fit, {"s": 2, "d1": 0.015}) < 3 and fit.warnings == ()
    assert all(e.identifiable and e.standard_error < e.value / 50 for e in fit.estimates.values())
    assert "data:image/png" in fit._repr_html_()
