"""Tables as R, pandas and Excel save them, with labels or with coordinates."""

import numpy as np
import openpyxl
import pandas
import pytest
import shapely

import rdsim
from mapping import UTM, first_frame, moved, raster, still
from rdsim.base.errors import collected_warnings
from rdsim.model.inputs import table_text
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.datafiles import data_files

TABLE = np.array([[1.5, 2.25, 3.5, 1200.5], [4.5, 5.75, 6.5, 7.25], [8.5, 9.25, 1e-3, 11.75]])
FRAME = pandas.DataFrame(TABLE)
NAMED = pandas.DataFrame(TABLE, ["1", "2", "3"], ["V1", "V2", "V3", "V4"])
PIVOT = pandas.DataFrame(TABLE, pandas.Index([5, 15, 25], name="y"), [5, 15, 25, 35])
LONG = PIVOT.rename_axis(columns="x").stack().rename("density").reset_index()[["x", "y", "density"]]
BOX = {"size": [40, 30], "cells": [4, 3]}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="t.csv"):
    with open(name, "w", encoding="utf-8", newline="") as file:
        file.write(text)
    return name


def read(name, domain=BOX, **options):
    """The values on the grid, and the warnings."""
    scenario, inputs = still({"file": name, **options}, domain), Inputs()
    with collected_warnings() as notes:
        own = inputs.grid_for(scenario)
    cells = scenario.domain.cells or own.cells
    grid = rdsim.model.grid.Grid(scenario.domain.size, cells, scenario.domain.periodic)
    return inputs.field(data_files(scenario)[-1], grid, np.arange(cells[-1])), notes


SAVED = {
    "pandas": FRAME.to_csv(),
    "pandas with names": NAMED.reset_index(drop=True).to_csv(),
    "pandas without index": NAMED.to_csv(index=False),
    "write.csv": NAMED.to_csv(quoting=2),
    "write.csv2": NAMED.to_csv(sep=";", decimal=","),
    "write.table": NAMED.to_csv(sep=" ", quoting=2, index_label=False),
    "read and written again by R": NAMED.to_csv(index_label="X"),
    "words as row names": NAMED.set_axis(["low", "mid", "top"]).to_csv(index_label="site"),
    "words and no header": NAMED.set_axis(["low", "mid", "top"]).to_csv(header=False),
    "a title over R's": "Capacity, by plot\n\n" + NAMED.to_csv(),
    "pivot": PIVOT.to_csv(),
    "pivot with north up": PIVOT[::-1].to_csv(index_label="y \\ x", sep=";", decimal=","),
    "pivot with x down": PIVOT.T.to_csv(index_label="x"),
    "long": LONG.to_csv(index=False),
    "long with an index": LONG.sample(frac=1, random_state=0).to_csv(),
    "long by write.table": LONG.to_csv(sep=" ", quoting=2, index_label=False),
    "long, European": "Survey;;\n" + LONG[["density", "y", "x"]].to_csv(sep=";", decimal=","),
    "long with units": LONG.to_csv(index=False, header=["X (m)", "Y_m", "n"]),
    "long with a row of units": "x,y,u\nm,m,1/m²\n" + LONG.to_csv(index=False, header=False),
    "long with words": LONG.assign(site="east bank", by="A, B", note="").to_csv(index=False),
    "xyz": LONG.to_csv(index=False, header=list("xyz"), sep="\t"),
    "savetxt": "# x y u\n" + LONG.to_csv(index=False, header=False, sep=" "),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_table_is_the_same_however_it_is_labelled(kind):
    values, notes = read(saved(SAVED[kind]))
    np.testing.assert_allclose(values, TABLE, rtol=1e-14)
    assert not notes


@pytest.mark.parametrize("frame", [FRAME, NAMED, PIVOT, LONG])
def test_a_workbook_is_read_like_text(frame):
    frame.to_excel("t.xlsx")
    np.testing.assert_allclose(read("t.xlsx")[0], TABLE, rtol=1e-14)


def test_a_workbook_names_its_sheets_and_its_faults():
    book = openpyxl.Workbook()
    for sheet, rows in (
        (book.active, TABLE.tolist()),
        (book.create_sheet("bad"), [[1, 2], [3, "#DIV/0!"]]),
    ):
        for row in (["Survey of 2024"], *rows):
            sheet.append(row)
    book.save("t.xlsx")
    np.testing.assert_array_equal(read("t.xlsx", sheet="Sheet")[0], TABLE)
    with pytest.raises(rdsim.InputError, match="Choose from: Sheet, bad"):
        read("t.xlsx")
    with pytest.raises(rdsim.InputError, match=r"line 3: '#VALUE!' is not a number"):
        read("t.xlsx", sheet="bad")


@pytest.mark.parametrize(
    "text",
    [
        "density\n1.5\n2.5\n4\n",
        '"","x"\n"1",1.5\n"2",2.5\n"3",4\n',
        ",0\n0,1.5\n1,2.5\n2,4\n",
        "site,u\na,1.5\nb,2.5\nc,4\n",
        "x,y\n25,4\n5,1.5\n15,2.5\n",
        "1.5,2.5,4\n",
    ],
)
def test_a_profile_loads(text):
    values, notes = read(saved(text), {"size": [30], "cells": [3]})
    assert values.tolist() == [1.5, 2.5, 4] and not notes


@pytest.mark.parametrize(
    ("text", "size", "message"),
    [
        ("density\n1.5\n2.5\n\n4.5\n", [4], "line 4 is empty"),
        ("density\n\n2.5\n4.5\n", [4], "line 2 is empty"),
        ('density\n""\n2.5\n4.5\n', [4], "line 2 is empty"),
        ("density\nNA\n2.5\n4.5\n", [4], "line 2, value 1, has no data"),
        ("density\n<0.1\n2.5\n3.5\n", [4], "line 2: '<0.1' is not a number"),
        ("inf\n2.5\n3.5\n", [3], "is inf"),
        ("a,b,c\n1,5,\n4,2,\n", [3, 2], "line 2, value 3, has no data"),
        (",2,3\n4,5,6\n7,8,9\n", [3, 3], "line 1, value 1, has no data"),
        (FRAME.to_csv(index=False), [4, 3], "line 1: the first row counts.*header = true"),
        (FRAME.to_csv(header=False), [4, 3], "the first column counts.*row_names = true"),
        (LONG.to_csv(index=False, header=False), [40, 30], "look like coordinates"),
        ("distance,n\n0,1\n5,3\n10,2\n", [10], "name the column of its coordinates x"),
        ("x,n\n0,1\n5,2,5\n10,2\n", [10], "line 3: 3 values where the header has 2"),
        ("x,n\n0,1\n,3\n10,2\n", [10], "line 3: there is no x"),
        ("x,n\n0,1\n5,few\n10,2\n", [10], "line 3: 'few' is not a number"),
        ("x,n,m\n0,1,1\n10,2,2\n", [10], "no column 'u'.*Choose from: n, m"),
        ("time,x,n\n0,0,1\n0,9,2\n5,0,1\n5,9,2\n", [10], "times 0, 5.*time = 0"),
        (LONG.to_csv(index=False), [40], "varies along y"),
        (LONG[["x", "y"]].to_csv(), [40, 30], "has only coordinates"),
        ("about 1,2,3\n4,5,6\n8,9,9\n", [3, 3], "line 1: 'about 1' is not a number"),
        ("x,y,n\n0,0,1\n1,1,2\n2,2,3\n", [2, 2], "on a line"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_row(text, size, message):
    with pytest.raises(rdsim.InputError, match=message):
        first_frame({"file": saved(text)}, {"size": size})


@pytest.mark.parametrize(
    ("text", "domain", "message"),
    [
        ("1,5,\n4,2,\n", {"size": [3, 2]}, "empty rows or columns around it"),
        (",2.5,3.5\n", {"size": [3]}, "empty rows or columns around it"),
        ("\n2.5\n3.5\n", {"size": [3]}, "empty rows or columns around it"),
        ("density\nnone\n2.5\n3.5\n", {"size": [3]}, "line 2 holds 'none'"),
        (PIVOT.rename_axis(None).to_csv(), BOX, "the first row is read as x"),
        ("x,n\n0,1\n5,NA\n10,2\n", {"size": [10], "cells": 2}, "line 3: there is no value"),
        ("x,n\n0,1\n0,3\n10,2\n", {"size": [10], "cells": 2}, "lines 2 and 3 .* same place"),
        ("x,n\n0,1\n1,3\n2,2\n", {"size": [10], "cells": 2}, "covers only a part"),
    ],
)
def test_nothing_is_left_out_in_silence(text, domain, message):
    with pytest.raises(rdsim.RdsimWarning, match=message):
        raise rdsim.RdsimWarning(*read(saved(text), domain)[1])


def test_options_settle_what_is_ambiguous():
    np.testing.assert_array_equal(read(saved(FRAME.to_csv(index=False)), header=True)[0], TABLE)
    np.testing.assert_array_equal(read(saved(FRAME.to_csv(header=False)), row_names=True)[0], TABLE)
    text, line = "t_h,far,n,m\n0,0,1,0\n0,10,3,0\n5,0,9,0\n5,10,9,0\n", {"size": [10], "cells": 2}
    options = {"columns": {"t_h": "time", "far": "x"}, "time": 0, "variable": "n"}
    assert read(saved(text), line, **options)[0].tolist() == [1.5, 2.5]
    assert read(saved("x,n\n0,1\n1,3\n2,2\n"), line, fill=7)[0].tolist() == [2, 7]


@pytest.mark.parametrize("dimensions", [1, 2, 3])
@pytest.mark.parametrize("is_scattered", [False, True])
def test_points_are_interpolated_linearly_to_any_grid(dimensions, is_scattered):
    names, random = list("xyz"[:dimensions]), np.random.default_rng(0)
    places = np.stack(np.meshgrid(*[[-5, -4, 1, 5]] * dimensions), -1).reshape(-1, dimensions)
    if is_scattered:
        places = np.vstack([places, random.uniform(-5, 5, (100, dimensions))])
    table = pandas.DataFrame(places, columns=names).assign(u=places @ [1, 2, 3][:dimensions])
    table.sample(frac=1, random_state=0).to_csv("t.csv", index=False)
    field = first_frame(
        {"file": "t.csv"}, {"size": [10] * dimensions, "cells": [7, 5, 3][:dimensions]}
    )
    assert field.x[0] == pytest.approx(-5 + 5 / 7)
    expected = sum((axis + 1) * field[name] for axis, name in enumerate(names))
    assert np.abs(field - expected).max() < 1e-12


def test_points_give_the_domain_and_leave_the_grid_free():
    scenario = still({"file": saved(LONG.assign(x=LONG.x + 500).to_csv(index=False))})
    assert (scenario.domain.size, scenario.origin[:2]) == ((40, 30), (500, 0))
    assert Inputs().grid_for(scenario) is None
    profile = read(saved("x,u\n0,0\n40,4\n"))[0]
    np.testing.assert_allclose(profile, [[0.5, 1.5, 2.5, 3.5]] * 3)


@pytest.mark.parametrize("names", [("x", "y"), ("easting", "northing"), ("lon", "lat")])
def test_points_lie_on_a_map(names):
    x, y = np.random.default_rng(0).uniform(-500, 900, (2, 200))
    points = shapely.points(500000 + x, 5205700 + y)
    places = shapely.get_coordinates(moved(points, UTM, "EPSG:4326") if "lon" in names else points)
    pandas.DataFrame(places, columns=names).assign(n=x + 2 * y).to_csv("t.csv")
    field = first_frame({"file": "t.csv"}, {"mask": {"file": raster("l.tif", np.ones((3, 4)))}})
    assert np.abs(field - field.x - 2 * field.y).max() < 0.05


def test_a_table_beyond_the_limit_is_refused_before_it_is_read(monkeypatch):
    with open("big.csv", "wb") as file:
        file.truncate(table_text.MAX_TABLE_BYTES + 1)
    with pytest.raises(rdsim.InputError, match="the limit for a table is 268,435,456"):
        read("big.csv")
    with pytest.raises(rdsim.InputError, match="cells, and the limit"):
        read(saved("1," * 5000 + "\n1,1" * 5000))
