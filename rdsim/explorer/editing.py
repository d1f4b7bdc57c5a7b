"""Turn the page's text into a scenario, by the parser that files go through."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from rdsim.base.errors import InputError
from rdsim.explorer.document import table_of
from rdsim.explorer.messages import as_one_of, as_string
from rdsim.model.expressions.operators import all_leaves
from rdsim.model.expressions.tokens import is_name, spelled_out, tokenize
from rdsim.model.scenario.datafiles import data_entries, is_data
from rdsim.model.scenario.loading import builtin_names, load
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.trees import Tree, leaves

OWN_NAME = "my-model"
# The domains that a new model can begin with.
SPACES: dict[str, dict[str, Any] | None] = {
    "plane": {"size": [50, 50], "cells": [192, 192]},
    "line": {"size": [100], "cells": [1024]},
    "box": {"size": [20, 20, 20], "cells": [48, 48, 48]},
    "cylindrical": {"size": [50], "cells": [512], "geometry": "cylindrical"},
    "spherical": {"size": [50], "cells": [512], "geometry": "spherical"},
    "well-mixed": None,
}

_NAMED_BY_USER = (("parameters",), ("species",), ("meanings",), ("equilibrium",), ("kernels",))
_WORDS = ("name", "description", "meanings")  # the keys that hold prose
_LISTS = ("domain.size", "domain.cells")
_EDITED = "-edited"
_FIRST_END = 100  # of a new model
_NEXT_DECLARATION = re.compile(r"[;\n]|,(?=\s*\w+\s*=(?!=)|\s*$)")
_NUMBER = re.compile(r"-?([0-9]{1,15}(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NEXT_ENTRY = re.compile(r",(?![^()]*\))")


def formulas(model: Scenario) -> dict[str, str]:
    """Return the text of each box that the page offers for editing, by its dotted key."""
    found: dict[str, Any] = {"name": model.name, "description": model.description}
    for name, entry in model.table["species"].items():
        diffusion = entry.get("diffusion", 0)
        is_row = isinstance(diffusion, dict) and not is_data(diffusion)
        row = {f"diffusion.{of}": d for of, d in diffusion.items()} if is_row else {}
        parts = {"reaction": entry.get("reaction", 0), **(row or {"diffusion": diffusion})}
        if model.domain is None and "diffusion" not in entry:
            del parts["diffusion"]
        parts = {"equation": entry["equation"]} if "equation" in entry else parts
        found[f"meanings.{name}"] = model.meanings.get(name, "")
        parts |= {key: entry[key] for key in ("noise", "noise_length", "initial") if key in entry}
        found |= {f"species.{name}.{part}": value for part, value in parts.items()}
    for name, entry in model.table.get("kernels", {}).items():
        found[f"kernels.{name}"] = entry
        if isinstance(entry, dict):
            found |= {f"kernels.{name}.{key}": text for key, text in entry.items()}
    for index, event in enumerate(model.table.get("events", ())):
        found |= {f"events.{index}.{key}": event[key] for key in ("at", "every") if key in event}
        found |= {f"events.{index}.set.{name}": text for name, text in event["set"].items()}
    for name, tree in model.definitions.items():
        if leaves(tree):
            found[f"parameters.{name}"] = model.table["parameters"][name]
    found |= {f"observables.{k}": text for k, text in model.table.get("observables", {}).items()}
    for key in (*_LISTS, "time.end"):
        table, name = key.split(".")
        if (value := model.table.get(table, {}).get(name)) is not None:
            found[key] = ", ".join(map(str, value)) if isinstance(value, list) else value
    return {key: str(value) for key, value in found.items() if not isinstance(value, dict | list)}


def with_formulas(
    model: Scenario, texts: Any, addition: Any = "", species: Any = "", removal: Any = ""
) -> Scenario:
    """Change the formulas whose ``texts`` are given by key.

    ``addition`` declares parameters, as in "k = 1; h = 2". ``species`` names species to add, and
    ``removal`` those to take out.
    """
    if not isinstance(texts, dict):
        raise InputError("formulas: give the text of each by its key.")
    present = formulas(model)
    given = {as_one_of(k, "formulas", present): as_string(text, k) for k, text in texts.items()}
    changes = {key: _value(key, text) for key, text in given.items() if text != present[key]}
    table = dict(model.table)
    table["parameters"] = {**table.get("parameters", {}), **_declared(addition, model)}
    table["species"] = {**table["species"], **_new_species(species, model.species_names, table)}
    for name in _names(removal):
        as_one_of(name, "species", model.species_names)
        changes = {key: v for key, v in changes.items() if not key.startswith(f"species.{name}.")}
        changes |= {f"{key}.{name}": None for key in ("species", "meanings", "equilibrium")}
    changed = load(table, **changes)
    return load({key: value for key, value in changed.table.items() if value != {}})


def new_model(name: Any, species: Any, space: Any) -> Scenario:
    """Return a model whose species are absent, and as yet do nothing but diffuse."""
    domain = SPACES[as_one_of(space, "space", SPACES)]
    table = {"name": as_string(name, "name").strip() or OWN_NAME, "time": {"end": _FIRST_END}}
    table |= {"domain": domain} if domain else {}
    return load(table | {"species": _new_species(species, (), table)})


def _value(key: str, text: str) -> Any:
    """Return a box's text as a file would have it. No text can become a table, as a file's is."""
    if key.partition(".")[0] in _WORDS:
        return text.strip() or (OWN_NAME if key == "name" else None)
    if key not in _LISTS:
        return _number_or_formula(text)
    entries = [_number_or_formula(entry) for entry in _NEXT_ENTRY.split(text.strip("[] "))]
    if key == "domain.size":
        return entries
    return entries if len(entries) > 1 else entries[0] or None


def _number_or_formula(text: str) -> int | float | str:
    text = text.strip()
    if not _NUMBER.fullmatch(text):
        return text
    return int(text) if text.lstrip("-").isdigit() else float(text)


def _declared(addition: Any, model: Scenario) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for declaration in filter(str.strip, _NEXT_DECLARATION.split(as_string(addition, "addition"))):
        name, equals, text = (part.strip() for part in declaration.partition("="))
        if not (equals and is_name(name)):
            raise InputError("parameters: write a name and its value, as in k = 1; h = 0.5.")
        if name in found:
            raise InputError(f"parameters.{name}: this is given twice. Keep one.")
        for old, value in model.table.get("parameters", {}).items():
            if spelled_out(old) == spelled_out(name):
                has = "" if isinstance(value, dict) else f", with the value {value}"
                raise InputError(
                    f"parameters.{old}: this exists already{has}. Change it in its own box, or "
                    "give the new parameter another name."
                )
        found[name] = _number_or_formula(text)
    return found


def _names(text: Any) -> list[str]:
    return re.findall(r"[^\s,;]+", as_string(text, "species"))


def _new_species(text: Any, existing: tuple[str, ...], table: Mapping[str, Any]) -> dict[str, Any]:
    names = _names(text)
    for name in names:
        if name in existing or names.count(name) > 1:
            raise InputError(f"species: there is a species {name} already. Choose another name.")
    moves = {"diffusion": 1} if "domain" in table else {}
    return {name: {"reaction": "0", **moves, "initial": 0} for name in names}


def as_own(stem: str, old: Scenario, new: Scenario) -> Scenario:
    """Take from a built-in whose equations have changed the words that are no longer true of it.

    ``stem`` is the name under which it was opened. A species has been replaced if its reaction
    keeps less than half of its parameters.
    """
    rates = [[(species.name, species.rate) for species in each.species] for each in (old, new)]
    if stem not in builtin_names() or rates[0] == rates[1]:
        return new
    builtin, kept = load(stem), set[str]()
    before = {species.name: _parameters_in(species.source) for species in builtin.species}
    for species in new.species:
        used = before.get(species.name)
        if used is not None and 2 * len(used & _parameters_in(species.source)) >= len(used):
            kept |= {species.name, *_parameters_in(species.rate)}
    stale = {name for s in new.species for name in (s.name, *_parameters_in(s.rate))} - kept
    changes: dict[str, Any] = {
        f"meanings.{name}": None
        for name in stale & new.meanings.keys()
        if new.meanings[name] == builtin.meanings.get(name)
    }
    if new.name in (stem, stem + _EDITED):
        changes["name"] = stem + _EDITED if kept else OWN_NAME
    if new.description in (builtin.description, f"Changed from {stem}"):
        changes["description"] = f"Changed from {stem}" if kept else None
    return load(new, **changes)


def _parameters_in(tree: Tree) -> set[str]:
    return {leaf[1] for leaf in all_leaves(tree) if leaf[0] == "parameter"}


def idle_parameters(model: Scenario) -> set[str]:
    """Return the parameters that nothing in the scenario depends on."""
    spellings = {spelled_out(name): name for name in model.definitions}
    used = {name for species in model.species for name in _parameters_in(species.rate)}
    # The rates are known as trees, but sizes and times only as text.
    pending = [v for key, v in model.table.items() if key not in (*_WORDS, "parameters")]
    while pending:
        value = pending.pop()
        if isinstance(value, dict | list):
            pending += value.values() if isinstance(value, dict) else value
        elif isinstance(value, str):
            words = (spelled_out(token.text) for token in tokenize(value) if token.kind == "name")
            used |= {spellings[word] for word in words if word in spellings}
    while more := {n for name in used for n in _parameters_in(model.definitions[name])} - used:
        used |= more
    return model.definitions.keys() - used


def from_text(text: Any, first: Scenario) -> Scenario:
    """Return a whole scenario, which may name no file but those that the ``first`` one has."""
    table = table_of(as_string(text, "scenario"))
    if "extends" in table and table["extends"] not in builtin_names():
        raise InputError("extends: the page can name no file. Give the name of a built-in.")
    # An array goes by its printed form, and a variable may be a path within a store.
    known = [
        (str(entry["file"]), entry.get("variable"), entry["file"])
        for _, entry in data_entries(first.table)
    ]
    for key, entry in _file_entries(table):
        same = [own for *name, own in known if name == [entry["file"], entry.get("variable")]]
        if not same:
            raise InputError(
                f"{key}: the page can name no file but those that the scenario had. Put it in a "
                "scenario file, and start the explorer with that."
            )
        entry["file"] = same[0]
    return load(table)


def _file_entries(table: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield every table with the key ``file``, also where a scenario could not use one."""
    pending: list[tuple[tuple[str, ...], Any]] = [((), table)]
    while pending:
        key, value = pending.pop()
        if isinstance(value, dict):
            is_named = key in _NAMED_BY_USER or (key[::2] == ("events", "set") and len(key) == 3)
            if "file" in value and not is_named:
                yield ".".join(key) or "file", value
            pending += [((*key, name), entry) for name, entry in value.items()]
        elif isinstance(value, list):
            pending += [((*key, str(index)), entry) for index, entry in enumerate(value)]
