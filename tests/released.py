"""List the names, flags and keys that the manual lets a program rely on.

The list of a release is made once, from an empty folder, with that release's checkout
installed for editing:

    python tests/released.py > tests/release/VERSION.json
"""

import contextlib
import inspect
import io
import json
import re
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import typer

import rdsim
import rdsim.cli

SMALL = {"domain.size": [13, 11], "domain.cells": [45, 39], "time.end": 40, "time.frames": 4}
CONTINUUM = {"species": {"u": {"reaction": "-u*v"}, "v": {"reaction": "u*v"}}}
REQUIRED = "required"


def results():
    """One object of each kind that the functions hand out, under a name that is no class's."""
    scenario = rdsim.load("allee", **SMALL)
    theory, run = rdsim.analyze(scenario), rdsim.simulate(scenario)
    state, verification = theory.reference, rdsim.verify(scenario)
    portrait = rdsim.phase("rosenzweig-macarthur", [[0.5, 0.5]], until=5)
    diagram = rdsim.bifurcate("allee", {"q": (0.2, 0.6)}, cycles=False)
    with ThreadPoolExecutor(1) as executor:
        sweep = rdsim.sweep(scenario, {"s": [3]}, executor=executor)
    return {
        "scenario": scenario,
        "scenario.domain": scenario.domain,
        "scenario.time": scenario.time,
        "scenario.solver": run.scenario.solver,
        "scenario.species[0]": scenario.species[0],
        "theory": theory,
        "theory.allee_effects[u]": theory.allee_effects["u"],
        "theory.continua[0]": rdsim.analyze(CONTINUUM).continua[0],
        "equilibrium": state,
        "equilibrium.dispersion": state.dispersion,
        "equilibrium.turing_conditions[0]": state.turing_conditions[0],
        "equilibrium.amplitude_equations": state.amplitude_equations,
        "equilibrium.lyapunov()": state.lyapunov(),
        "run": run,
        "failure": rdsim.RunFailed("", run),
        "pattern": rdsim.measure(np.cos(np.arange(40.0)), [40]),
        "verification": verification,
        "verification.modes[0]": verification.modes[0],
        "portrait": portrait,
        "portrait.orbits[0]": portrait.orbits[0],
        "portrait.cycles[0]": portrait.cycles[0],
        "diagram": diagram,
        "diagram.points[0]": diagram.points[0],
        "diagram.branches[0]": diagram.branches[0],
        "sweep": sweep,
    }


def public_names(thing):
    inherited = dir(Exception) if isinstance(thing, Exception) else dir(tuple)
    own = getattr(thing, "__dict__", ())
    return [n for n in dir(thing) if not n.startswith("_") and (n in own or n not in inherited)]


def signature(function):
    return [
        f"{p.name} {p.kind.name} {REQUIRED if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def python_interface(objects):
    """The names, and the signature of each that can be called."""
    names, signatures = [], {}
    for name in rdsim.__all__:
        names.append(f"rdsim.{name}")
        thing = getattr(rdsim, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            names += [f"rdsim.{name} is a {base.__name__}" for base in thing.__mro__[1:-2]]
        if inspect.isfunction(thing) or name in ("Dispersion", "Simulation"):
            signatures[f"rdsim.{name}"] = signature(thing)
        if inspect.isclass(thing):
            names += [f"{k} is a rdsim.{name}" for k, v in objects.items() if isinstance(v, thing)]
            names += [
                f"rdsim.{name}.{n}" for n in dir(thing) if n[0] != "_" and n not in dir(Exception)
            ]
    for label, thing in objects.items():
        for name in public_names(thing):
            names.append(f"{label}.{name}")
            if inspect.isfunction(inspect.getattr_static(thing, name)):
                signatures[f"{label}.{name}"] = signature(getattr(thing, name))
        if hasattr(thing, "to_dict"):
            names += keys(thing.to_dict(), f"{label}.to_dict()")
    return sorted(set(names)), signatures


def keys(value, path):
    """The path of every key in some JSON, with [] for the items of a list."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from keys(item, f"{path}.{key}")
    elif isinstance(value, list | tuple):
        for item in value:
            yield from keys(item, f"{path}[]")


def flags():
    for name, command in typer.main.get_command(rdsim.cli.app).commands.items():
        yield name
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        yield f"{name} needs {sum(p.required for p in command.params)} arguments"
        yield from (f"{name} argument {i + 1}" for i in range(len(arguments)))
        for option in (p for p in command.params if p not in arguments):
            takes = "" if option.is_flag else " VALUE..." if option.multiple else " VALUE"
            for flag in (*option.opts, *option.secondary_opts):
                yield f"{name} {flag}{takes}, by default {option.default}"


def builtins():
    for entry in printed("list")["scenarios"]:
        scenario = rdsim.load(entry["name"])
        yield f"{scenario.name}: species {', '.join(scenario.species_names)}"
        yield from (f"{scenario.name}: parameter {name}" for name in scenario.parameters)


def printed(*words):
    out = io.StringIO()
    with contextlib.redirect_stdout(out):
        try:
            rdsim.cli.main([*words, "--json"])
        except SystemExit as stop:
            assert not stop.code, words
    return json.loads(out.getvalue())


COMMANDS = {
    "list": "list",
    "show": "show allee",
    "analyze": "analyze allee --out analyze",
    "run": "run small.toml --out run",
    "resume": "resume run --set time.end=50",
    "render": "render run",
    "export": "export run export/frames.csv",
    "verify": "verify small.toml --out verify",
    "sweep": "sweep small.toml --vary s=3:3.1:2 --out sweep",
    "phase": "phase rosenzweig-macarthur --format png --out phase",
    "bifurcate": "bifurcate allee --vary q=0.2:0.6 --format png --out bifurcate",
    "bifurcate-2": "bifurcate gray-scott --vary k=0.05:0.07 --vary F=0.04:0.08 --format png "
    "--out bifurcate-2",
}


def outputs():
    """The keys that each command prints, and the files it writes with their keys or columns."""
    Path("small.toml").write_text(rdsim.load("allee", **SMALL).to_toml(), "utf-8")
    for name, line in COMMANDS.items():
        yield from keys(printed(*line.split()), f"{name} --json")
    for path in Path().glob("*/[!.]*"):
        name = path.as_posix()
        yield name
        if path.suffix in (".json", ".toml"):
            parse = json.loads if path.suffix == ".json" else tomllib.loads
            yield from keys(parse(path.read_text("utf-8")), f"{name}: ")
        elif path.suffix == ".csv":
            header = path.read_text("utf-8-sig").splitlines()[0]
            yield from (f"{name}: column {column}" for column in header.split(","))


def manual_words():
    """Every word that the manual sets as code, or lists in its Python reference."""
    root = Path(rdsim.__file__).parents[1]
    pages = [root / "README.md", *root.glob("docs/**/*.md")]
    code = re.findall(r"```.*?```|`[^`]+`", "".join(p.read_text("utf-8") for p in pages), re.S)
    code.append((root / "docs/api.md").read_text("utf-8"))
    return {*re.findall(r"\w+", " ".join(code)), *rdsim.__all__}


if __name__ == "__main__":
    words = manual_words()

    def documented(entries):
        return sorted({e for e in entries if set(re.findall(r"\w+", e.split()[-1])[1:]) <= words})

    names, signatures = python_interface(results())
    release = {
        "names": documented(names),
        "signatures": {name: signatures[name] for name in documented(signatures)},
        "flags": sorted(set(flags())),
        "builtins": sorted(set(builtins())),
        "outputs": documented(outputs()),
    }
    print(json.dumps(release, indent=1))
