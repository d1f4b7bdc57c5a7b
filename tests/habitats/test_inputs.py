import shutil

import numpy as np
import pytest
import scipy.io
import tomli_w
from PIL import Image

import rdsim
from support import model, quiet, small_allee, values

TABLE = np.array([[0.5, 1.25, 2.0, 3.0], [4.0, 0.125, 6.5, 7.0], [8.0, 9.0, 1234.5, 0.001]])
CLEAN = "0.5,1.25,2,3\n4,0.125,6.5,7\n8,9,1234.5,1e-3\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def start(path, cells=None, size=(4, 3), **options):
    scenario = model(
        initial={"file": path, **options}, size=size, cells=cells, end=1e-9, scheme="euler"
    )
    return values(quiet(scenario))[0, 0]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        EUROPEAN.encode(),
        ("sep=;\nDensité 2024;;;\n;;;\n" + EUROPEAN + ";;;\n\n").encode("cp1252"),
        ("Prey, spring 2024\n\na,b,c,d\n" + CLEAN + "\n\n").encode(),
        CLEAN.replace("\n", ",,\n").encode(),
        CLEAN.replace("1234.5", '"1,234.5"').encode(),
        EUROPEAN.replace("1234,5", "1.234,5").encode(),
        EUROPEAN.replace(";", " ").encode(),
        ("# saved by a script\n" + CLEAN.replace(",", "   ")).encode(),
        "\n".join(
            ",".join(f'"{c}"' for c in line.split(";")) for line in EUROPEAN.split()
        ).encode(),
    ],
)
def test_a_table_loads_however_it_was_saved(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    np.testing.assert_array_equal(start(tmp_path / "t.csv"), TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234;2\n3;4,500\n", r"line 1: in 1,234 the mark could be.*decimal = "),
        ("1,2,3\n4,5\n6,7,8\n", "line 2: 2 values where other lines have 3"),
        ("1,2,3\n4,five,6\n6,7,8\n", "line 2: 'five' is not a number"),
        ("1,2x,3\n4,5,6\n6,7,8\n", "line 1: '2x' is not a number"),
        ("0,5;1\n2.5;1\n", "line 2: '2.5' is not a number with ','"),
        ("1,2,3\n4,,6\n6,7,8\n", "line 2, value 2, has no data"),
        ("1,2,3\n#DIV/0!,5,6\n6,7,8\n", "line 2: '#DIV/0!' is not a number"),
        ("#WERT!;2\n4;5\n6;7\n", "line 1: '#WERT!' is not a number"),
        ("1,2,3\n4,5,6\n####,7,8\n", "line 3: '####' is not a number"),
        ("", "no numbers"),
    ],
)
def test_a_doubtful_table_gets_a_message(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(rdsim.InputError, match=message):
        start(tmp_path / "t.csv")


@pytest.mark.parametrize("cells", [[4, 3], None])
@pytest.mark.parametrize(
    ("text", "inside"),
    [
        ("1,1,1,\n1,1,1,\n1,1,1,\n", np.s_[:, :3]),
        ("1;1;1;;\n1;1;1;;\n1;1;1;;\n", np.s_[:, :3]),
        (",1,1,\n,1,1,\n,1,1,\n", np.s_[:, 1:3]),
        ("1\t1\t1\t\n1\t1\t1\t\n1\t1\t1\t\n", np.s_[:, :3]),
        (",,,\n1,1,1,1\n,,,\n", np.s_[1]),
        ("1,1,1,1,\n1,1,1,1,\n1,1,1,1,\n", np.s_[:]),
    ],
)
def test_the_grid_says_whether_empty_columns_belong_to_a_table(tmp_path, text, inside, cells):
    (tmp_path / "t.csv").write_text(text)
    domain = {"mask": {"file": tmp_path / "t.csv"}}
    run = quiet(model(size=[4, 3], cells=cells, domain=domain, end=1e-9, scheme="euler"))
    expected = np.full((3, 4), np.nan)
    expected[inside] = 1
    np.testing.assert_array_equal(values(run)[0, 0], expected)


def test_a_first_row_that_may_be_data_is_not_skipped_in_silence(tmp_path):
    (tmp_path / "t.csv").write_text("1,about 2,,\n" + CLEAN)
    run = quiet(model(initial={"file": tmp_path / "t.csv"}, end=1e-9, scheme="euler"))
    assert "line 1 has both words and numbers" in run.summary["warnings"][0]


def test_the_decimal_mark_may_be_named(tmp_path):
    (tmp_path / "t.csv").write_text("1,234;2\n3;4,500\n")
    assert start(tmp_path / "t.csv", decimal=",").tolist() == [[1.234, 2], [3, 4.5]]
    assert start(tmp_path / "t.csv", decimal=".").tolist() == [[1234, 2], [3, 4500]]


def test_arrays_load_from_numpy_and_matlab(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(TABLE, ">f8"))
    np.savez(tmp_path / "a.npz", u=TABLE, other=0 * TABLE)
    scipy.io.savemat(tmp_path / "a.mat", {"prey": TABLE, "line": TABLE[0]})
    for name, options in (("a.npy", {}), ("a.npz", {}), ("a.mat", {"variable": "prey"})):
        np.testing.assert_array_equal(start(tmp_path / name, **options), TABLE)
    np.testing.assert_array_equal(start(tmp_path / "a.npy", flip=True), TABLE[::-1])
    np.testing.assert_array_equal(start(tmp_path / "a.mat", size=[1], variable="line"), TABLE[0])
    with pytest.raises(rdsim.InputError, match="prey, line"):
        start(tmp_path / "a.mat")
    with pytest.raises(rdsim.InputError, match=r"shape \(3, 4\), but the grid has \(4, 3\)"):
        start(tmp_path / "a.npy", cells=[3, 4])


def test_a_large_array_is_mapped_and_copied(tmp_path):
    large = np.random.default_rng(0).random((1100, 1000))
    np.save(tmp_path / "a.npy", large)
    quiet(model(initial={"file": tmp_path / "a.npy"}, end=1e-9, scheme="euler"), tmp_path / "run")
    again = quiet(tmp_path / "run", tmp_path / "run", overwrite=True)
    np.testing.assert_array_equal(again.fields.u[0], large)


@pytest.mark.parametrize(
    "name", ["a.npy", "a.mat", "a.png", "a.npz", "a.xlsx", "missing.csv", "pickle.npy"]
)
def test_an_unreadable_file_is_named(tmp_path, name):
    for each in ("a.npy", "a.mat", "a.png", "a.npz", "a.xlsx"):
        (tmp_path / each).write_bytes(b"PK\x03\x04 and then nothing sensible")
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    with pytest.raises(rdsim.InputError, match=f"species.u.initial: .*{name}"):
        start(tmp_path / name)


def corner_picture(mode):
    """Bright in the top left quarter."""
    bright = np.zeros((40, 60), bool)
    bright[:20, :30] = True
    if mode == "I;16":
        return Image.fromarray(np.uint16(65535) * bright)
    if mode == "F":
        return Image.fromarray(np.float32(bright))
    if mode == "RGBA":
        return Image.fromarray(
            np.dstack([np.full((40, 60, 3), 255, np.uint8), np.uint8(255) * bright])
        )
    return Image.fromarray(np.uint8(255) * bright).convert(mode)


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [(mode, "png") for mode in ("1", "L", "P", "RGB", "RGBA", "I;16")]
    + [(mode, "tif") for mode in ("RGB", "I;16", "F")],
)
def test_a_picture_is_resampled_with_its_top_at_the_largest_y(tmp_path, mode, suffix):
    corner_picture(mode).save(tmp_path / f"p.{suffix}")
    field = start(tmp_path / f"p.{suffix}", cells=[12, 8], range=[1, 3])
    assert [field[0, 0], field[-1, 0], field[-1, -1]] == pytest.approx([1, 3, 1])
    assert field.mean() == pytest.approx(1.5)


def test_sixteen_bits_keep_their_precision(tmp_path):
    Image.fromarray(np.array([[1000, 1001], [0, 65535]], np.uint16)).save(tmp_path / "p.png")
    np.testing.assert_allclose(
        start(tmp_path / "p.png", cells=[2, 2]) * 65535,
        [[0, 65535], [1000, 1001]],
        rtol=1e-14,
        atol=0,
    )


@pytest.mark.parametrize("ground", [(0, 0, 0, 0), (255, 255, 255, 0), (0, 0, 0, 255)])
def test_a_picture_comes_out_the_way_up_that_it_went_in(tmp_path, ground):
    lake = Image.new("RGBA", (60, 40), ground)
    lake.paste((20, 40, 160, 255), (0, 0, 30, 20))
    lake.save(tmp_path / "lake.png")
    run = quiet(model(initial="x", cells=[12, 8], domain={"mask": {"file": tmp_path / "lake.png"}}))
    assert np.isfinite(run.fields.u[-1]).values.tolist() == [
        [j >= 4 and i < 6 for i in range(12)] for j in range(8)
    ]
    for picture in (
        Image.open(run.animate(tmp_path / "a.gif")),
        Image.open(run.render(tmp_path, animation=None)[0]),
    ):
        pixels = np.asarray(picture.convert("RGB"), int)[:, :600]
        lake, land = np.ptp(pixels, axis=2) > 40, (np.abs(pixels - 230) < 2).all(axis=2)
        assert (np.median(np.nonzero(lake), axis=1) < np.median(np.nonzero(land), axis=1)).all()


def test_paths_follow_the_scenario_file_and_the_run_keeps_its_own_copies(cli, tmp_path):
    home = tmp_path / "mes données"
    home.mkdir()
    (home / "r é.csv").write_text(CLEAN)
    (home / "m.toml").write_text(
        tomli_w.dumps(model("r - u", 0, "0", parameters={"r": {"file": "r é.csv"}}, end=40)),
        "utf-8",
    )
    assert cli("run", home / "m.toml", "--no-animation").status == 0
    shutil.rmtree(home)
    moved = (tmp_path / "outputs" / "m").rename(tmp_path / "moved")
    np.testing.assert_allclose(values(quiet(moved / "scenario.toml"))[0, -1], TABLE, rtol=1e-6)


def test_a_run_can_start_from_a_frame_of_another(tmp_path):
    earlier = quiet(small_allee(), tmp_path)
    frames = {
        "species.u.initial": {"file": tmp_path},
        "species.v.initial": {"file": tmp_path, "frame": 1},
    }
    later = quiet(small_allee(**frames, **{"domain.cells": None}))
    np.testing.assert_array_equal(values(later)[:, 0], values(earlier)[[0, 1], [-1, 1]])
