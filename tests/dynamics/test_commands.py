import csv
import json
from pathlib import Path

import pytest
from pytest import approx

from rdsim import InputError
from rdsim.cli.common import parse_ranges


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_phase_writes_figures_and_data(cli):
    outcome = cli(
        "phase", "allee", "--set", "q=0.45", "--start", "v=1,u=0.5", "--until", 50, "--json"
    )
    assert outcome.status == 0
    (cycle,) = outcome.json["cycles"]
    assert (cycle["period"], cycle["stable"]) == (approx(37.888388, abs=1e-6), True)
    assert [e["type"] for e in outcome.json["equilibria"]] == ["saddle", "unstable focus", "saddle"]
    folder = Path("outputs/allee")
    assert json.loads((folder / "phase.json").read_text()) == outcome.json
    for suffix, magic in (("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")):
        assert (folder / f"phase.{suffix}").read_bytes().startswith(magic)
    orbit = [row for row in rows(folder / "phase.csv") if row["kind"] == "orbit"]
    assert [float(orbit[0][key]) for key in ("time", "u", "v")] == approx([0, 0.5, 1])
    assert float(orbit[-1]["time"]) == 50


@pytest.mark.parametrize("species", ["a", "ab", "abcd"])
def test_any_number_of_species_under_any_name(cli, species):
    text = 'name = "plain"\n' + "".join(
        f'[species.{name}]\nreaction = "{name}*(r - {name})"\n' for name in species
    )
    Path("model.toml").write_text(text + "[parameters]\nr = 2\n")
    outcome = cli("phase", "model.toml", "--out", "here", "--format", "png", "--window", "a=0:5")
    assert outcome.status == 0
    assert outcome.out.count(" stable node") == 1
    assert {path.name for path in Path("here").glob("[!.]*")} == {
        "phase.png",
        "phase.csv",
        "phase.json",
    }


def test_bifurcate_in_one_parameter(cli):
    outcome = cli("bifurcate", "allee", "--vary", "q=0.3:0.45", "--json", "--format", "svg")
    assert outcome.status == 0
    turing, hopf = outcome.json["points"]
    assert (turing["kind"], hopf["kind"]) == ("turing", "hopf")
    assert hopf["parameters"] == {"q": approx(0.414650130, abs=1e-9)}
    assert set(hopf["state"]) == {"u", "v"}
    stem = "outputs/allee/bifurcation-q"
    assert Path(f"{stem}.svg").exists()
    assert float(rows(f"{stem}-cycle.csv")[-1]["period"]) == approx(37.888388, abs=1e-6)
    assert float(rows(f"{stem}-points.csv")[1]["q"]) == hopf["parameters"]["q"]
    assert {row["turing"] for row in rows(f"{stem}-equilibrium.csv")} == {"True", "False"}


def test_bifurcate_in_two_parameters(cli):
    ranges = ("--vary", "F=0.005:0.1", "--vary", "k=0.02:0.07")
    outcome = cli("bifurcate", "gray-scott", *ranges, "--format", "png", "--out", ".")
    assert outcome.status == 0
    assert "bogdanov-takens" in outcome.out
    points = {p["kind"]: [float(p["F"]), float(p["k"])] for p in rows("bifurcation-F-k-points.csv")}
    assert points["bogdanov-takens"] == approx([1 / 16, 1 / 16], abs=1e-10)
    assert points["bautin"] == approx([3 / 256, 9 / 256], abs=1e-10)
    for row in rows("bifurcation-F-k-fold.csv"):
        assert float(row["F"]) == approx(4 * (float(row["F"]) + float(row["k"])) ** 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bifurcate allee", "one or two"),
        ("bifurcate allee --vary q=0:1 --vary s=1:2 --vary c=0:1", "one or two"),
        ("bifurcate allee --vary q", "name=low:high"),
        ("bifurcate allee --vary q=0:1:5", "name=low:high"),
        ("bifurcate allee --vary q=0:nan", "finite"),
        ("bifurcate allee --vary q=1:0", "lower end first"),
        ("bifurcate allee --vary q=0:1 --vary q=1:2", "twice"),
        ("bifurcate allee --vary gama=0:1", "'gamma'"),
        ("bifurcate allee --vary d2=-2:-1", "diffusion"),
        ("bifurcate allee --vary q=0:1 --format jpg", "format"),
        ("phase allee --start 1", "each species"),
        ("phase allee --start u=1,w=1", "'w' is not a species"),
        ("phase allee --start u=1,u=2", "once"),
        ("phase allee --start 1,-1", "negative"),
        ("phase allee --start 1,x", "finite"),
        ("phase allee --until 0", "above zero"),
        ("phase allee --window w=0:1", "'w' is not a species"),
        ("phase allee --set q=0.01*x", "varies in space"),
    ],
)
def test_bad_input(cli, arguments, message):
    outcome = cli(*arguments.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert not Path("outputs").exists()


def test_counted_ranges():
    s, q = parse_ranges(["s=1.6:2:5", " q = -0.3:0.1:5"], counted=True)
    assert (s.name, s.values()) == ("s", [1.6, 1.7, 1.8, 1.9, 2.0])
    assert (q.name, q.values()) == ("q", [-0.3, -0.2, -0.1, 0.0, 0.1])
    for text in ("s=1:2", "s=1:2:1", "s=1:2:2.5", "s=1:2:1e9"):
        with pytest.raises(InputError, match="count"):
            parse_ranges([text], counted=True)
