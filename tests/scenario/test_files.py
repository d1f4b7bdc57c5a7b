import copy
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rdsim
from rdsim.model.scenario.loading import builtin_names, with_settings
from support import RDSIM, shell

TEXT = """# Modèle de densité
[species.u]
reaction = "r*u*(1 - u)"
diffusion = 0.5
[parameters]
r = 1.5
"""


def written(tmp_path, content, name="m.toml"):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_loads_as_the_clean_file(tmp_path, encoding, newline):
    clean = rdsim.load(written(tmp_path, TEXT))
    assert rdsim.load(written(tmp_path, TEXT.replace("\n", newline).encode(encoding))) == clean
    assert clean.parameters == {"r": 1.5}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5", "1,5", "line 6.*decimal point"),
        ("0.5", ".5", "line 4.*digit before"),
        ('"r*u*(1 - u)"', "“r*u*(1 - u)”", "line 3.*curly"),
        ("1.5", "2*pi", "line 6.*in quotes"),
        ("r = 1.5", "r = 1\nr = 2", "line 7.*twice"),
        ("r = 1.5", "α = 1", "line 6.*in quotes"),
        ("# Mod", "```toml\n#", "line 1.*Delete the lines"),
        ("1.5", "−1.5", "line 6.*hyphen"),
    ],
)
def test_a_slip_names_its_line_and_cause(tmp_path, old, new, message):
    with pytest.raises(rdsim.InputError, match=message):
        rdsim.load(written(tmp_path, TEXT.replace(old, new)))


def test_a_code_page_outside_a_comment_is_not_guessed(tmp_path):
    with pytest.raises(rdsim.InputError, match=r"line 3.*UTF-8"):
        rdsim.load(written(tmp_path, TEXT.replace("r*u", "r×u").encode("cp1252")))


def test_a_lost_letter_is_borne_in_prose_and_refused_in_a_path(tmp_path):
    text = 'description = "Densité"\n' + TEXT
    with pytest.warns(rdsim.RdsimWarning, match="line 1: description.*save it as UTF-8"):
        scenario = rdsim.load(written(tmp_path, text.encode("cp1252")))
    assert (scenario.description, scenario.parameters) == ("Densit\ufffd", {"r": 1.5})
    path = written(tmp_path, TEXT.replace("1.5", '{ file = "é.csv" }').encode("cp1252"))
    with pytest.raises(rdsim.InputError, match=r"line 6: parameters\.r\.file.*save it as UTF-8"):
        rdsim.load(path)


def test_extends_inherits_and_overrides(tmp_path):
    written(
        tmp_path, 'extends = "allee"\n[parameters]\ns = "2*c"\n[solver]\ndt = 1', "base/é m.toml"
    )
    text = 'extends = "base/é m.toml"\n[species.v]\ndiffusion = 3\n[solver]\ntolerance = 1e-3'
    scenario = rdsim.load(written(tmp_path, text), c=2, **{"time.end": "10*s"})
    assert (scenario.name, scenario.parameters["s"], scenario.time.end) == ("m", 4, 40)
    assert scenario.diffusion_matrix().tolist() == [[0.015, 0], [0, 3]]
    assert (scenario.solver.dt, scenario.solver.tolerance) == (None, 1e-3)


def test_extends_has_limits(tmp_path):
    for i in range(20):
        written(tmp_path, f'extends = "{i + 1}.toml"', f"{i}.toml")
    written(tmp_path, 'extends = "19.toml"', "20.toml")
    with pytest.raises(rdsim.InputError, match="circle"):
        rdsim.load(tmp_path / "18.toml")
    with pytest.raises(rdsim.InputError, match="more than 16"):
        rdsim.load(tmp_path / "0.toml")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("ss=2", "Did you mean 's'"),
        ("time.ende=2", "time.ende: unknown key. Did you mean 'end'"),
        ("domain.boundary=periodc", "Did you mean 'periodic'"),
        ("species.u.boundary={lefft={value=1}}", "Did you mean 'left'"),
        ("species.u.boundary.left={valeu=1}", "Did you mean 'value'"),
        ("species.u.boundary.back={value=1}", "boundary.back: unknown key"),
        ("d1=-1", "species.u.diffusion: 'd1' is -1, a negative diffusivity"),
        ("species.u.diffusion={u=1,v=2} species.v.diffusion={u=2,v=1}", "ill-posed"),
        ("species.u.initial=1+u", "'u' is a species"),
        ("species.u.reaction=u/q q=0", "divides by zero with q = 0"),
        ("s=q q=s", "in terms of itself"),
        ("s=2,5", "decimal mark"),
        ("s=nan", "finite"),
        ("s=z", "2 dimension"),
        ("time.frames=1000000", "1 to 100000"),
        ("domain.cells=[64,64,64]", "domain.size has 2"),
        ("domain.cells=2000000", "GB of memory"),
        ("solver.dt=1 solver.tolerance=1e-3", "both given"),
        ("solver.scheme=rkc solver.method=spectral", "belongs to the method 'fd'"),
        ("solver.order=3", "2, 4, 6"),
        ("solver.method=spectral domain.mask=x>5", "the domain has a mask"),
        ("domain.mask=x<0", "no cell is inside"),
        (
            "domain.mask=x<1 domain.cells=8 solver.sampling=centres",
            "give more domain.cells",
        ),
        ("d2=1e300", "between 1e-50 and 1e+50"),
        ("d2=1e12 solver.scheme=euler domain.cells=32", "over 1e+12 steps"),
        ("species.u.initial=log(x-5)", r"species.u.initial: the value at x ="),
        (
            "solver.scheme=euler solver.dt=0.1 domain.cells=256",
            "stability limit of explicit Euler on this grid, 0.01504",
        ),
        ("name=../up", "cannot name a folder"),
        ("s", "write key=value"),
    ],
)
def test_bad_input_is_refused_before_any_computing(cli, tmp_path, assignment, message):
    outcome = cli("run", "allee", *(f"--set={part}" for part in assignment.split()))
    assert outcome.status == 2 and message in outcome.err and not outcome.out
    assert not list(tmp_path.rglob("*.toml")) + list(tmp_path.rglob("*.zarr"))


def test_too_many_species_and_exploding_parameters_are_refused():
    with pytest.raises(rdsim.InputError, match="limit is 32"):
        rdsim.load({"species": {f"u{i}": {"reaction": "0"} for i in range(33)}})
    doubling = {"p0": "x", **{f"p{i + 1}": f"p{i}*p{i}" for i in range(60)}}
    with pytest.raises(rdsim.InputError, match="over 5000 terms"):
        rdsim.load({"species": {"u": {"reaction": "p60"}}, "parameters": doubling})


@pytest.mark.parametrize("name", builtin_names())
def test_show_gives_a_complete_file(cli, tmp_path, name):
    text = cli("show", name).out
    assert "extends" not in tomllib.loads(text)
    assert rdsim.load(written(tmp_path, text, f"{name}.toml")) == rdsim.load(name)


def test_list_names_every_builtin(cli):
    assert [entry["name"] for entry in cli("list", "--json").json["scenarios"]] == builtin_names()


def test_a_console_that_is_not_utf8(tmp_path):
    path = written(
        tmp_path, 'extends = "allee"\ndescription = "α [bold]x[/bold] \\u001b[31m"', "é d/m.toml"
    )
    narrow = {"PYTHONIOENCODING": "ascii"}
    result = shell(*RDSIM, "analyze", path, env=narrow, cwd=tmp_path)
    assert (
        result.returncode == 0
        and "? [bold]x[/bold]" in result.stdout
        and "\x1b" not in result.stdout
    )
    shown = shell(*RDSIM, "show", path, env=narrow)
    assert tomllib.loads(shown.stdout)["description"].startswith("α")


BASE = rdsim.load("allee").table
KEYS = [
    *(
        "name",
        "description",
        "extends",
        "equilibrium",
        "equilibrium.u",
        "species",
        "species.u",
        "species.w",
        "parameters",
        "parameters.s",
        "meanings.s",
        "domain",
        "time",
        "solver",
        "format_version",
    ),
    *(
        f"species.u.{key}"
        for key in ("reaction", "diffusion", "initial", "signed", "boundary", "boundary.left")
    ),
    *(f"domain.{key}" for key in ("size", "cells", "boundary", "mask")),
    *("time.end", "time.frames"),
    *(
        f"solver.{key}"
        for key in ("method", "scheme", "order", "tolerance", "dt", "seed", "threads")
    ),
]
WORDS = st.sampled_from(
    [
        "u",
        "v",
        "file",
        "value",
        "flux",
        "transfer",
        "left",
        "range",
        "x",
        "t",
        "s",
        "fd",
        "",
        "\0",
        "allee",
    ]
)
ANY = st.recursive(
    st.one_of(
        st.booleans(),
        st.integers(),
        st.just(10**400),
        st.floats(),
        st.dates(),
        WORDS,
        st.text(max_size=5),
    ),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=4,
)


@settings(max_examples=800)
@given(st.sampled_from(KEYS), ANY)
def test_any_value_under_any_key_loads_or_is_refused(key, value):
    table = entry = copy.deepcopy(BASE)
    *parents, last = key.split(".")
    for parent in parents:
        entry = entry.setdefault(parent, {})
    entry[last] = value
    try:
        scenario = rdsim.load(table)
    except rdsim.InputError as error:
        assert ":" in str(error) or " is missing" in str(error)
    else:
        assert rdsim.load(tomllib.loads(scenario.to_toml())) == scenario


@settings(max_examples=300)
@given(st.integers(0, len(TEXT)), st.binary(max_size=4), st.integers(0, 3))
def test_a_damaged_file_loads_or_is_refused(tmp_path_factory, place, junk, removed):
    data = TEXT.encode()
    path = written(tmp_path_factory.getbasetemp(), data[:place] + junk + data[place + removed :])
    try:
        assert rdsim.load(path).species
    except rdsim.InputError as error:
        assert str(error)


ROBIN = {"transfer": 2, "value": 1}
PICTURE = {"file": "/maps/a.png", "range": [1, 2], "classes": {"1": 5, "2": 6}}


@pytest.mark.parametrize(
    ("key", "old", "changes", "new"),
    [
        ("boundary.left", ROBIN, {"value": 3}, {"transfer": 2, "value": 3}),
        ("boundary.left", ROBIN, {"flux": 3, "transfer": 4}, ROBIN | {"flux": 3, "transfer": 4}),
        ("boundary.left", ROBIN, {"transfer": None}, {"value": 1}),
        ("boundary.left", {"flux": 1}, {"value": 3}, {"value": 3}),
        ("diffusion", "d1", {"u": 0.001}, {"v": "d1", "u": 0.001}),
        ("diffusion", PICTURE, {"invert": True}, PICTURE | {"invert": True}),
        ("initial", PICTURE, {"file": "/maps/b.png"}, PICTURE | {"file": "/maps/b.png"}),
        ("initial", PICTURE, {"classes.2": 7}, PICTURE | {"classes": {"1": 5, "2": 7}}),
    ],
)
def test_a_dotted_key_changes_only_itself(key, old, changes, new):
    key = f"species.v.{key}"
    changed = rdsim.load(
        rdsim.load("allee", **{key: old}), **{f"{key}.{k}": v for k, v in changes.items()}
    )
    assert changed.table == rdsim.load("allee", **{key: new}).table


def test_settings_are_written_in_as_overrides_would_be():
    scenario = rdsim.load("allee", **{"solver.dt": "1/l", "solver.seed": 3})
    keys = {"method": "fd", "scheme": "rk4", "order": 4, "dt": None, "tolerance": 1e-4}
    changes = {f"solver.{key}": value for key, value in keys.items()} | {"domain.cells": [9, 7]}
    quick, whole = with_settings(scenario, (9, 7), **keys), rdsim.load(scenario, **changes)
    assert quick == whole and quick.table == whole.table
